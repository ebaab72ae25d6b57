"""What one node takes from the network file: its own links, the directory and the classes."""

import ipaddress
from typing import NamedTuple

from cpnd.config import (
    DEFAULT_CLASS,
    ClassConfig,
    Network,
    Prefix,
    class_id,
    port_range,
    split_endpoint,
)
from cpnd.keys import decode_key
from cpnd.protocol.engine import ClassRule, Treatment, WirePrefix
from cpnd.routing.base import TrafficClass
from cpnd.routing.goals import make_goal
from cpnd.routing.paths import make_hop


class LinkPlan(NamedTuple):
    hop: int
    peer: int
    peer_name: str
    remote: tuple[str, int] | None  # as written: the host may be a name
    local: tuple[str, int] | None
    rate_bps: float | None


def link_plans(network: Network, name: str) -> list[LinkPlan]:
    own, plans = network.node(name), []
    for link in network.links_of(name):
        side = link.between.index(own.name)
        peer = network.node(link.between[1 - side])
        local = link.endpoints[side] if link.endpoints else own.endpoint
        remote = link.endpoints[1 - side] if link.endpoints else peer.endpoint
        plans.append(
            LinkPlan(
                make_hop(peer.id or 0, link.number or 0),
                peer.id or 0,
                peer.name,
                split_endpoint(remote) if remote else None,
                split_endpoint(local) if local else None,
                link.rate_mbps * 1e6 if link.rate_mbps else None,
            )
        )
    return plans


class Directory:
    """The same for every node, so the nodes of a simulation share one."""

    _latest: "Directory | None" = None

    def __init__(self, network: Network) -> None:
        self.network = network
        nodes = {node.id or 0: node for node in network.nodes}
        self.names = {id_: node.name for id_, node in nodes.items()}
        self.areas = {id_: node.area or 0 for id_, node in nodes.items()}
        self.keys = {id_: decode_key(node.public_key or "") for id_, node in nodes.items()}
        self.owners = tuple(
            (_wire_prefix(prefix), id_) for id_, node in nodes.items() for prefix in node.prefixes
        )
        self.rules = tuple(_rule(each) for each in network.classes if not each.is_fallback)
        classes = [ClassConfig(name=DEFAULT_CLASS), *network.classes]
        self.treatments = {
            class_id(each.name): Treatment(each.repair_ms, each.outer_dscp) for each in classes
        }
        self.classes = {class_id(each.name): _traffic_class(network, each) for each in classes}

    @classmethod
    def of(cls, network: Network) -> "Directory":
        if cls._latest is None or cls._latest.network is not network:
            cls._latest = cls(network)
        return cls._latest


def _wire_prefix(prefix: Prefix | str) -> WirePrefix:
    network = ipaddress.ip_network(prefix) if isinstance(prefix, str) else prefix
    return network.network_address.packed, network.prefixlen


def _rule(config: ClassConfig) -> ClassRule:
    return ClassRule(
        class_id(config.name),
        config.dscp,
        config.protocol,
        tuple(map(port_range, config.ports)),
        tuple(map(_wire_prefix, config.sources)),
        tuple(map(_wire_prefix, config.destinations)),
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
    )
