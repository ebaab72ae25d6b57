"""One node of a run on several machines: its daemon, its links, and its ends of the flows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Protocol, TypeVar

from cpnd.config import LinkConfig, LinkKey, Network
from cpnlab.lines import Shape
from cpnlab.netns import LabError
from cpnlab.netns.daemon import Daemon, Routes
from cpnlab.netns.testbed import MAX_AWAITED_LOSS_PERCENT, START_TIMEOUT_S, Testbed
from cpnlab.records import record_for
from cpnlab.remote import messages
from cpnlab.remote.beacons import Beacons
from cpnlab.remote.links import (
    Addresses,
    RealLink,
    ShapedLink,
    open_free_port,
    socket_address,
)
from cpnlab.remote.shaping import TRACE_KEYS, first_shapes, shaped_links
from cpnlab.scenario import Event, Scenario
from cpnlab.utilisation import Way

M = TypeVar("M", bound=messages.Message)


class Controller(Protocol):
    def send(self, message: messages.Message) -> None: ...

    def receive(self, kind: type[M]) -> M: ...


class Station(Testbed):
    def __init__(
        self, plan: messages.Plan, addresses: Mapping[str, Addresses], controller: Controller
    ) -> None:
        self.scenario = Scenario.model_validate(plan.scenario)
        super().__init__(Network.model_validate(plan.network), self.scenario.seed, self.scenario.ga)
        self.name, self._plan, self._addresses = plan.node, plan, addresses
        self._controller = controller
        self._links: dict[LinkKey, RealLink] = {}
        self._destinations = {flow.destination for flow in self.scenario.flows}
        self._routes: Routes = {}
        self.beacons: Beacons | None = None

    def _start(self) -> None:
        host = self.hosts[self.name] = self.rig.namespace(self.name)
        daemon = self.nodes[self.name] = Daemon(self.name, host, ["--engine", self._plan.engine])
        self._open_links()
        clock = open_free_port(self._plan.first_port)
        ports = [(link.peer, link.number, link.port) for link in self._links.values()]
        self._controller.send(messages.Opened(ports, clock.getsockname()[1]))

        far = self._controller.receive(messages.Connect)
        neighbours = {
            self._id(name): (name, socket_address(clock, self._addresses[name].far, port))
            for name, port in far.clock_ports.items()
        }
        self.beacons = Beacons(clock, far.token, self._id(self.name), neighbours)
        daemon.sockets = [link.daemon_socket for link in self._links.values()]
        daemon.configure(self._connected(far), self._plan.private_key)
        daemon.start(self._ga)
        self._wait_until_up(daemon)

    def _id(self, name: str) -> int:
        return self.network.node(name).id or 0

    def _open_links(self) -> None:
        shaped = shaped_links(self.scenario, self.network)
        for index, config in enumerate(self.network.all_links(), 1):
            if self.name not in config.between:
                continue
            key, sock = config.key, open_free_port(self._plan.first_port)
            shapes = first_shapes(self.scenario, config)
            if key in shaped and config.between[0] == self.name:
                shapes = list(map(self._with_own_traces, shapes))
                host = self.hosts[self.name]
                self._links[key] = ShapedLink(config, shapes, sock, host, self.rig.wire, index)
            else:
                self._links[key] = RealLink(config, self.name, shapes, sock)

    def _with_own_traces(self, shape: Shape) -> Shape:
        paths: dict[str, Any] = {}
        for key in TRACE_KEYS:
            if original := getattr(shape, key):
                copy = self.rig.directory / f"trace-{list(self._plan.traces).index(original)}"
                copy.write_text(self._plan.traces[original], encoding="utf-8")
                paths[key] = str(copy)
        return replace(shape, **paths)

    def _connected(self, far: messages.Connect) -> Network:
        """The daemon's file, which lists only its own links, and none of their delays."""
        links = []
        for peer, number, port in far.link_ports:
            link = self._links[frozenset((self.name, peer)), number]
            links.append(
                LinkConfig(
                    between=(self.name, peer),
                    number=number,
                    endpoints=link.connect(self._addresses[peer], port),
                    rate_mbps=link.config.leaving(self.name).rate_mbps,
                )
            )
        nodes = [node.model_copy(update={"endpoint": None}) for node in self.network.nodes]
        return self.network.replace(nodes=nodes, links=links, tcp_links=False)

    def _wait_until_up(self, daemon: Daemon) -> None:
        awaited = [
            link
            for link in self._links.values()
            if all(shape.loss_percent <= MAX_AWAITED_LOSS_PERCENT for shape in link.shapes)
        ]
        try:
            daemon.wait_until_ready(len(awaited), START_TIMEOUT_S)
        except LabError:
            daemon.check()
            up = {
                (row["peer"], row["number"]) for row in daemon.query("links")["links"] if row["up"]
            }
            for link in awaited:
                if (link.peer, link.number) not in up:
                    raise LabError(
                        f"the link from UDP port {link.port} to {link.peer} at {link.remote} did "
                        f"not come up in {START_TIMEOUT_S} s. Check both firewalls, and give each "
                        "host an `endpoint` that the other reaches, with a port to fix the ports"
                    ) from None
            raise

    def add_flows(self, origins: Mapping[str, float]) -> None:
        self.restart_clock(origins[self.name])
        for flow in self.scenario.played_flows():
            # UDP goes by the sender's clock, so that both ends put a packet in the same bin.
            origin = origins[flow.source if flow.protocol == "udp" else self.name]
            self.add_flow(flow, record_for(flow, origin))

    def _change_links(self, event: Event) -> None:
        for config in event.links_in(self.network) if event.shape_changes() else ():
            if link := self._links.get(config.key):
                link.change(event)

    def note_paths(self) -> None:
        """A route may go hop by hop, so only the controller can put it together."""
        daemon = self.nodes[self.name]
        daemon.check()
        routes = {key: path for key, path in daemon.paths().items() if key[0] in self._destinations}
        if routes != self._routes:
            self._routes = routes
            listed = [(*key, path) for key, path in routes.items()]
            self._controller.send(messages.RoutesSeen(self.now, listed))

    def carried_bytes(self) -> dict[Way, int]:
        counts = self.nodes[self.name].bytes_received()
        links = self._links.values()
        return {
            (each.peer, self.name, each.number): counts[each.peer, each.number] for each in links
        }

    def dropped(self) -> int:
        return sum(link.dropped() for link in self._links.values())
