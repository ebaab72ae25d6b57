"""Fills in what a lab network leaves out: ids, keys, addresses, and the marks of a class."""

import hashlib
import itertools
from collections.abc import Callable, Iterator
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from cpnd.config import (
    DEFAULT_CLASS,
    DEFAULT_PORT,
    PROTOCOL_NUMBERS,
    Network,
    NodeConfig,
    class_id,
    port_range,
)
from cpnd.engine.ip.classes import Classifier
from cpnd.engine.ip.header import Header
from cpnd.keys import encode_key, public_key
from cpnd.protocol.plan import class_rules
from cpnlab.flows import Flow

FLOW_PORT = 9000
FIRST_SOURCE_PORT = 20_000
_LATER_PORTS = range(32_768, 61_000)
_OVERLAY_V4 = IPv4Address("10.77.0.0")
_OVERLAY_V6 = IPv6Address("fd77::")
_ENDPOINTS = IPv4Address("198.18.0.0")  # RFC 2544 sets these aside for tests
_classifier = lru_cache(maxsize=1)(Classifier)  # thousands of flows ask about the same rules


class Marking(NamedTuple):
    """The header fields of a flow's packets."""

    source: str
    destination: str
    dscp: int
    port: int
    source_port: int


def complete(
    network: Network, seed: int, public_key_of: Callable[[bytes], bytes] = public_key
) -> tuple[Network, dict[str, bytes]]:
    """A network that daemons can run, and each node's private key.

    Given ids and addresses stay. Keys and endpoints are always new: the lab lacks the real private
    keys, and must never call the real hosts. The keys follow from the seed, so they are no secret.
    """
    nodes, keys = [], {}
    # In a full mesh, the nodes that have endpoints decide which links there are.
    all_listen = bool(network.links) or not any(node.endpoint for node in network.nodes)
    for node in _addressed_nodes(network):
        keys[node.name] = hashlib.sha256(f"{seed} {node.name}".encode()).digest()
        endpoint = f"{_ENDPOINTS + (node.id or 0)}:{DEFAULT_PORT}"
        update = {
            "public_key": encode_key(public_key_of(keys[node.name])),
            "endpoint": endpoint if (all_listen or node.endpoint) and not is_hidden(node) else None,
            "uplinks": (),  # the lab's hosts lack those devices; parallel links stand for them
            "backup_uplinks": (),
            "wireguard_gateway": None,  # in the lab, every node runs cpnd
        }
        nodes.append(NodeConfig.model_validate(node.model_dump() | update))
    links = [link.model_copy(update={"endpoints": None}) for link in network.links]
    return network.replace(nodes=nodes, links=links), keys


def is_hidden(node: NodeConfig) -> bool:
    """Whether the file puts it behind NAT."""
    return bool(node.nat or node.lan)


def with_addresses(network: Network) -> Network:
    """The network with the ids and addresses that `complete` would give it."""
    return network.replace(nodes=list(_addressed_nodes(network)))


def _addressed_nodes(network: Network) -> Iterator[NodeConfig]:
    given_ids = {node.id for node in network.nodes}
    free_ids = (number for number in itertools.count(1) if number not in given_ids)
    taken = {address.partition("/")[0] for node in network.nodes for address in node.addresses}
    for node in network.nodes:
        number = node.id or next(free_ids)
        addresses = node.addresses
        if not addresses:
            offset = next(n for n in itertools.count(number) if taken.isdisjoint(_hosts(n)))
            v4, v6 = _hosts(offset)
            taken |= {v4, v6}
            addresses = (f"{v4}/16", f"{v6}/64")
        yield NodeConfig.model_validate(node.model_dump() | {"id": number, "addresses": addresses})


def _hosts(offset: int) -> tuple[str, str]:
    return str(_OVERLAY_V4 + offset), str(_OVERLAY_V6 + offset)


def flow_marking(network: Network, flow: Flow, number: int = 0) -> Marking:
    """Header fields that put a flow in its class, on a complete network. Raises ValueError.

    Flows with different numbers get different source ports, so that routers can tell them apart.
    """
    for marking in _candidates(network, flow, number):
        if _class_of(network, flow, marking) == flow.class_name:
            return marking
    raise ValueError(
        f"no {flow.protocol.upper()} packet from {flow.source!r} to {flow.destination!r} falls in "
        f"class {flow.class_name!r}; give each class a dscp or ports of its own"
    )


def source_ports(network: Network, marking: Marking) -> Iterator[int]:
    """One for each of a flow's connections, without end. None puts it in another class."""
    ranges = [port_range(ports) for each in network.classes for ports in each.ports]
    yield marking.source_port
    for number in itertools.count(marking.source_port * 1009):  # a prime, to keep flows apart
        yield _unclaimed_port(ranges, _LATER_PORTS.start, number % len(_LATER_PORTS))


def unmarked_class(network: Network, flow: Flow) -> str:
    """The class of a flow that asks for none."""
    return _class_of(network, flow, next(_candidates(network, flow, 0)))


def _candidates(network: Network, flow: Flow, number: int) -> Iterator[Marking]:
    pairs = [
        (source.partition("/")[0], destination.partition("/")[0])
        for source in network.node(flow.source).addresses
        for destination in network.node(flow.destination).addresses
        if (":" in source) == (":" in destination)
    ]
    if not pairs:
        raise ValueError(f"{flow.source!r} and {flow.destination!r} share no version of IP")
    ranges = [port_range(ports) for each in network.classes for ports in each.ports]
    marked = {dscp for each in network.classes for dscp in each.dscp}
    wanted = [each for each in network.classes if each.name == flow.class_name]
    dscps = [min(set(range(64)) - marked, default=0), *(d for each in wanted for d in each.dscp)]
    ports = [_unclaimed_port(ranges, FLOW_PORT, 0)]
    ports += [p for each in wanted for listed in each.ports for p in port_range(listed) if p]
    source_port = _unclaimed_port(ranges, FIRST_SOURCE_PORT, number)
    for pair, dscp, port in itertools.product(pairs, dscps, ports):
        yield Marking(*pair, dscp, port, source_port)


def _unclaimed_port(ranges: list[tuple[int, int]], first: int, skip: int) -> int:
    """The port that comes `skip` places after `first`, counting only those that no class names."""
    port, left = first, skip
    for low, high in sorted(ranges):
        if low > port + left:
            break
        if high >= port:
            port, left = high + 1, left - max(0, low - port)
    return port + left if port + left < 65536 else first + skip


def _class_of(network: Network, flow: Flow, marking: Marking) -> str:
    """The class that the engine will give these packets."""
    header, source = Header(), ip_address(marking.source)
    header.version, header.protocol = source.version, PROTOCOL_NUMBERS[flow.protocol]
    header.source_high, header.source_low = divmod(int(source), 1 << 64)
    destination = int(ip_address(marking.destination))
    header.destination_high, header.destination_low = divmod(destination, 1 << 64)
    header.dscp, header.has_ports = marking.dscp, True
    header.source_port, header.destination_port = marking.source_port, marking.port
    found = _classifier(class_rules(network)).classify(header)
    return next((c.name for c in network.classes if class_id(c.name) == found), DEFAULT_CLASS)
