"""A network file running for real: a namespace and a cpnd for each node."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from cpnd.config import DEFAULT_CLASS, DEFAULT_PORT, LinkConfig, Network, NodeConfig, split_endpoint
from cpnd.files import InputError
from cpnd.keys import encode_key
from cpnlab.generate import Marking, complete
from cpnlab.netns.daemon import Daemon
from cpnlab.netns.links import Link
from cpnlab.netns.process import Process
from cpnlab.netns.testbed import MAX_AWAITED_LOSS_PERCENT, START_TIMEOUT_S, Testbed, follow
from cpnlab.netns.underlay import Underlay
from cpnlab.scenario import Event, Flow
from cpnlab.utilisation import Way

MAX_NODES = 250  # each daemon takes some 100 MB with its GA
START_S_PER_NODE = 3
DRAIN_S = 1.0


class Lab(Testbed):
    """A host's file lists only its own links, and none of their delays.

    Only `adjustable` links are sure to accept delay, jitter or loss later.
    """

    def __init__(
        self,
        network: Network,
        *,
        seed: int = 1,
        ga: bool = True,
        engine: str = "auto",
        ipv6: bool = False,
        adjustable: bool | Collection[LinkConfig] = True,
        background_mbps: float = 0,
        arguments: Sequence[str] = (),
    ) -> None:
        if len(network.nodes) > MAX_NODES:
            raise InputError(
                f"{len(network.nodes)} nodes are too many for real daemons on one machine "
                f"(the most is {MAX_NODES}); use `cpnlab sim`"
            )
        self._ipv6 = ipv6
        self._arguments = ["--engine", engine, *arguments]
        self._underlay_options: dict[str, Any] = {
            "ipv6": ipv6,
            "adjustable": adjustable,
            "background_mbps": background_mbps,
        }
        network, self.keys = complete(network, seed)
        super().__init__(network, seed, ga)

    def _start(self) -> None:
        self.underlay = Underlay(self.rig, **self._underlay_options)
        self.hosts = self.underlay.hosts
        self._deploy()
        self.wait_until_up()

    def _change_links(self, event: Event) -> None:
        self.underlay.apply(event)

    def carried_bytes(self) -> dict[Way, int]:
        return self.underlay.carried_bytes()

    def _deploy(self) -> None:
        """Build what is new in the network, write every host's files, and start new daemons."""
        self.underlay.build(self.network)
        for node in self.network.nodes:
            name = node.name
            daemon = self.nodes.get(name) or Daemon(name, self.hosts[name], self._arguments)
            if node.subnets:
                self.hosts[name].forward()
            if not self.network.links or self.underlay.nats.lans:
                self._route_mesh(node)
            daemon.configure(self._file_of(name), encode_key(self.keys[name]))
            if name not in self.nodes:
                self.nodes[name] = daemon
                daemon.start(self._ga)

    def _file_of(self, name: str) -> Network:
        if not self.network.links:
            nodes = [
                n.model_copy(update={"endpoint": self._endpoint(n)}) for n in self.network.nodes
            ]
            return self.network.replace(nodes=nodes)
        hidden = self.underlay.nats.lans.keys()  # these call their peers' own endpoints
        nodes = [
            n if hidden else n.model_copy(update={"endpoint": None}) for n in self.network.nodes
        ]
        links = []
        for link in self.network.links_of(name):
            near, far = (end.endpoint(DEFAULT_PORT) for end in self.underlay.ends(link))
            known = link.leaving(name).model_dump(include={"between", "number", "rate_mbps"})
            endpoints = (near, far) if hidden.isdisjoint(link.between) else None
            links.append(LinkConfig(endpoints=endpoints, **known))
        return self.network.replace(nodes=nodes, links=links)

    def _endpoint(self, node: NodeConfig) -> str | None:
        if node.endpoint and self._ipv6:
            return f"[2001:db8:0:1::{node.id:x}]:{DEFAULT_PORT}"
        return node.endpoint

    def _route_mesh(self, node: NodeConfig) -> None:
        """In a full mesh, a node has one endpoint, which each of its links leads to."""
        own = self._endpoint(node)
        commands = [f"address replace {split_endpoint(own)[0]} dev lo"] if own else []
        for link in self.network.links_of(node.name):
            far = int(link.between[0] == node.name)
            lan = self.underlay.nats.lans.get(link.between[far])
            endpoint = lan.address if lan else self._endpoint(self.network.node(link.between[far]))
            if endpoint:
                via = self.underlay.ends(link)[far].address
                commands.append(f"route replace {split_endpoint(endpoint)[0]} via {via}")
        self.underlay.edge(node.name).ip(*commands)

    def wait_until_up(self) -> None:
        """Wait for every running daemon, and for each of its links that can carry a packet."""
        timeout_s = START_TIMEOUT_S + START_S_PER_NODE * len(self.nodes)
        for node in self.network.nodes:
            daemon = self.nodes[node.name]
            usable = sum(map(self._usable, self.network.links_of(node.name)))
            if daemon.running:
                daemon.wait_until_ready(usable, timeout_s)

    def _usable(self, link: LinkConfig) -> bool:
        shapes = self.link(*link.between, link.number or 0).shapes
        passes = all(
            shape.up and shape.loss_percent <= MAX_AWAITED_LOSS_PERCENT for shape in shapes
        )
        return passes and all(self.nodes[name].running for name in link.between)

    @property
    def daemons(self) -> dict[str, Process]:
        return {name: node.process for name, node in self.nodes.items() if node.process}

    def link(self, a: str, b: str, number: int = 0) -> Link:
        return self.underlay.link(a, b, number)

    def address(self, name: str, ipv6: bool = False) -> str:
        """A node's address inside the overlay."""
        addresses = self.network.node(name).addresses
        return next(each.partition("/")[0] for each in addresses if (":" in each) == ipv6)

    def socket_path(self, name: str) -> Path:
        return self.nodes[name].socket_path

    def query(self, name: str, topic: str, **arguments: Any) -> dict[str, Any]:
        return self.nodes[name].query(topic, **arguments)

    def path(self, source: str, destination: str, class_name: str = DEFAULT_CLASS) -> list[str]:
        """The route in use, or none. Where data goes hop by hop, each node's likeliest hop."""
        return follow(lambda name: self.nodes[name].paths(), source, destination, class_name)

    def reload(self, network: Network) -> None:
        """Move to another network. A node that it lacks runs on, with its old file."""
        reloading = [node.name for node in network.nodes if node.name in self.nodes]
        self.network, self.keys = complete(network, self._seed)
        self._deploy()
        for name in reloading:
            if self.nodes[name].running:
                self.nodes[name].wait_until_ready(0, START_TIMEOUT_S)
                self.query(name, "reload")

    def _marking(self, flow: Flow) -> Marking:
        marking = super()._marking(flow)
        if not flow.outside:
            return marking
        near, far = self.underlay.link(flow.source, flow.destination).ends
        near, far = (near, far) if near.namespace is self.hosts[flow.source] else (far, near)
        return marking._replace(source=near.address, destination=far.address)

    def drain(self) -> None:
        """Stop all flows, and wait for the packets that are still on their way."""
        shapes = [shape for link in self.underlay.links.values() for shape in link.shapes]
        slowest_ms = max((shape.slowest_ms for shape in shapes), default=0)
        self.traffic.drain(DRAIN_S + 2 * slowest_ms / 1e3)
