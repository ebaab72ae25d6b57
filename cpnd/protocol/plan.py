"""What one node takes from the network file: its own links, the directory and the classes."""

import ipaddress
import itertools
from collections.abc import Iterator
from typing import NamedTuple

from cpnd.access.policy import Policy
from cpnd.config import (
    DEFAULT_CLASS,
    ClassConfig,
    LinkConfig,
    Network,
    NodeConfig,
    Prefix,
    class_id,
    port_range,
    split_endpoint,
)
from cpnd.engine.interface import FIRST_GROUP, ClassRule, Treatment, WirePrefix
from cpnd.keys import decode_key
from cpnd.routing.base import RELAYS_FREELY, RELAYS_LAST, RELAYS_NEVER, TrafficClass
from cpnd.routing.goals import make_goal, make_limits
from cpnd.routing.paths import make_hop

EVERYWHERE: tuple[WirePrefix, ...] = ((bytes(4), 0), (bytes(16), 0))


class LinkPlan(NamedTuple):
    hop: int
    peer: int
    peer_name: str
    remote: tuple[str, int] | None  # as written: the host may be a name
    local: tuple[str, int] | None
    rate_bps: float | None
    device: str = ""  # this node's uplink for it
    backup: bool = False  # at either end


class DirectPlan(NamedTuple):
    """The links to one peer that neither end can call, so that both must find them."""

    peer_name: str = ""
    plans: tuple[LinkPlan, ...] = ()
    beside: tuple[int, ...] = ()  # the hops of the pair's other links
    obstacle: str | None = None  # why there are no plans


class LinkPlans:
    """One node's links: each of the file's, once for each pair of the two ends' uplinks."""

    def __init__(self, network: Network, name: str) -> None:
        self._network, self._own = network, network.node(name)
        by_peer: dict[str, list[LinkConfig]] = {}
        for link in network.links_of(name):
            by_peer.setdefault(link.between[link.between[0] == self._own.name], []).append(link)
        self.listed: list[LinkPlan] = []
        self._by_peer: dict[int, tuple[list[int], list[LinkPlan]]] = {}
        for peer, links in by_peer.items():
            stride = max(link.number or 0 for link in links) + 1
            hops, uncallable = self._by_peer[network.node(peer).id or 0] = [], []
            for link in links:
                for way, plan in enumerate(self._ways(link, stride)):
                    if way and not (plan.local or plan.remote):
                        uncallable.append(plan)
                    else:
                        self.listed.append(plan)
                        hops.append(plan.hop)

    def plan_direct(self, peer_id: int) -> DirectPlan:
        network, own = self._network, self._own
        name = Directory.of(network).names.get(peer_id, own.name)
        if name == own.name:
            return DirectPlan()
        hops, plans = self._by_peer.get(peer_id, ([], []))
        if not hops and network.is_mesh:
            plans = list(self._ways(LinkConfig(between=(own.name, name), number=0), 1))
        if plans and not all(each.direct_links for each in (network, own, network.node(name))):
            return DirectPlan(name, (), tuple(hops), "the network file has direct_links = false")
        return DirectPlan(name, tuple(plans), tuple(hops))

    def _ways(self, link: LinkConfig, stride: int) -> Iterator[LinkPlan]:
        """In an order that both ends share. A node's endpoint is on its first uplink."""
        own, side = self._own, link.between.index(self._own.name)
        peer = self._network.node(link.between[1 - side])
        local = link.endpoints[side] if link.endpoints else own.endpoint
        remote = link.endpoints[1 - side] if link.endpoints else peer.endpoint
        rate_mbps = link.leaving(own.name).rate_mbps
        ours, theirs = devices_of(own) or ("",), devices_of(peer) or ("",)
        ways = list(itertools.product(range(len(ours)), range(len(theirs))))
        ways.sort(key=lambda way: (max(way), way if own.name < peer.name else way[::-1]))
        for way, (near, far) in enumerate(ways):
            yield LinkPlan(
                make_hop(peer.id or 0, (link.number or 0) + way * stride),
                peer.id or 0,
                peer.name,
                split_endpoint(remote) if remote and not far else None,
                split_endpoint(local) if local and not near else None,
                rate_mbps * 1e6 if rate_mbps else None,
                ours[near],
                ours[near] in own.backup_uplinks or theirs[far] in peer.backup_uplinks,
            )


def link_plans(network: Network, name: str) -> list[LinkPlan]:
    return LinkPlans(network, name).listed


def relays(network: Network, name: str) -> int:
    """A mesh's node with no endpoint is often a laptop, on a battery or a metered line."""
    own = network.node(name)
    if own.relay is not None:
        return RELAYS_FREELY if own.relay else RELAYS_NEVER
    return RELAYS_LAST if network.is_mesh and not own.endpoint else RELAYS_FREELY


def devices_of(node: NodeConfig) -> tuple[str, ...]:
    return (*node.uplinks, *node.backup_uplinks)


class Ownership(NamedTuple):
    """Which node, or which group of gateways, has each prefix."""

    owners: tuple[tuple[WirePrefix, int], ...]
    groups: dict[int, tuple[int, ...]]  # the members of each. Each has one prefix


class Directory:
    """The same for every node, so the nodes of a simulation share one."""

    _latest: "Directory | None" = None

    def __init__(self, network: Network) -> None:
        self.network = network
        nodes = {node.id or 0: node for node in network.nodes if not node.wireguard_gateway}
        self.names = {id_: node.name for id_, node in nodes.items()}
        self.areas = {id_: node.area or 0 for id_, node in nodes.items()}
        self.keys = {id_: decode_key(node.public_key or "") for id_, node in nodes.items()}
        self._holders: dict[WirePrefix, tuple[int, ...]] = {}
        for node in sorted(network.nodes, key=lambda each: each.id or 0):
            id_ = network.gateway_of(node).id or 0
            for prefix in map(wire_prefix, node.prefixes):
                self._holders[prefix] = (*self._holders.get(prefix, ()), id_)
        self._common = _ownership(self._holders)
        self.policy = Policy(network) if network.rules else None
        self.rules = class_rules(network)
        classes = [ClassConfig(name=DEFAULT_CLASS), *network.classes]
        self.treatments = {
            class_id(each.name): Treatment(each.repair_ms, each.outer_dscp) for each in classes
        }
        self.classes = {class_id(each.name): _traffic_class(network, each) for each in classes}

    def ownership(self, name: str) -> Ownership:
        """Only an exit, and a node that uses one, sees anything that the others do not."""
        own = self.network.node(name)
        names = (own.name,) if own.exit else own.use_exit
        exits = tuple(sorted({self.network.node(each).id or 0 for each in names}))
        if not exits:
            return self._common
        return _ownership(self._holders | dict.fromkeys(EVERYWHERE, exits))

    @classmethod
    def of(cls, network: Network) -> "Directory":
        if cls._latest is None or cls._latest.network is not network:
            cls._latest = cls(network)
        return cls._latest


def _ownership(holders: dict[WirePrefix, tuple[int, ...]]) -> Ownership:
    shared = (prefix for prefix, nodes in holders.items() if len(nodes) > 1)
    numbers = {prefix: number for number, prefix in enumerate(shared, FIRST_GROUP)}
    owners = tuple((prefix, numbers.get(prefix, nodes[0])) for prefix, nodes in holders.items())
    return Ownership(owners, {number: holders[prefix] for prefix, number in numbers.items()})


def wire_prefix(prefix: Prefix | str) -> WirePrefix:
    network = ipaddress.ip_network(prefix) if isinstance(prefix, str) else prefix
    return network.network_address.packed, network.prefixlen


def class_rules(network: Network) -> tuple[ClassRule, ...]:
    return tuple(class_rule(each) for each in network.classes if each.takes_packets)


def class_rule(config: ClassConfig) -> ClassRule:
    return ClassRule(
        class_id(config.name),
        config.dscp,
        config.protocol,
        tuple(map(port_range, config.ports)),
        tuple(map(wire_prefix, config.sources)),
        tuple(map(wire_prefix, config.destinations)),
    )


def _traffic_class(network: Network, config: ClassConfig) -> TrafficClass:
    def id_of(name: str) -> int:
        return network.node(name).id or 0

    pairs = [(id_of(near), id_of(far)) for near, far in config.avoid_links]
    return TrafficClass(
        class_id(config.name),
        config.name,
        make_goal(config.goal),
        config.copies,
        frozenset(map(id_of, config.avoid_nodes)),
        frozenset([*pairs, *(pair[::-1] for pair in pairs)]),
        tuple(map(id_of, config.path)),
        make_limits(
            config.max_delay_ms, config.max_jitter_ms, config.max_loss_percent, config.max_hops
        ),
        config.goal,
        config.repair_ms,
    )
