"""What the network file asks of a host, and the arithmetic of prefixes."""

import zlib
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from ipaddress import (
    IPv4Address,
    IPv4Interface,
    IPv6Address,
    IPv6Interface,
    ip_interface,
    ip_network,
)

from cpnd.config import Network, NodeConfig, Prefix

Host = IPv4Address | IPv6Address
InterfaceAddress = IPv4Interface | IPv6Interface

METRIC = 7470  # high, so that a route of the host's own to the same prefix wins
EVERYWHERE: dict[int, Prefix] = {4: ip_network("0.0.0.0/0"), 6: ip_network("::/0")}


@dataclass(frozen=True)
class Tunnel:
    """One node's view of the overlay's addresses."""

    owner: int  # a hash of the node's key
    mtu: int
    addresses: tuple[InterfaceAddress, ...]
    overlay: frozenset[Prefix]  # the networks of those, and each other node's address beyond them
    members: frozenset[Prefix]  # the other nodes' addresses
    subnets: frozenset[Prefix]  # that only other nodes announce
    own_subnets: frozenset[Prefix]
    shared_subnets: frozenset[Prefix]  # own ones that have another gateway too
    uses_exit: bool
    is_exit: bool
    users: frozenset[Prefix]  # the addresses and subnets of those who name it as their exit
    has_rules: bool

    @classmethod
    def of(cls, network: Network, own: NodeConfig) -> "Tunnel":
        addresses = tuple(ip_interface(address) for address in own.addresses)
        attached = {each.network for each in addresses if each.network.num_addresses > 1}
        others = [node for node in network.nodes if node.name != own.name]
        members = {prefix for node in others for prefix in node.prefixes[: len(node.addresses)]}
        announced = {prefix for node in others for prefix in node.prefixes[len(node.addresses) :]}
        own_subnets = frozenset(own.prefixes[len(addresses) :])
        users = (n for n in others if own.name in (network.node(e).name for e in n.use_exit))
        return cls(
            zlib.crc32((own.public_key or "").encode()) >> 8,
            network.mtu,
            addresses,
            frozenset(attached | members - within(members, attached)),
            frozenset(members),
            frozenset(announced - own_subnets),
            own_subnets,
            own_subnets & announced,
            bool(own.use_exit),
            own.exit,
            frozenset(prefix for node in users for prefix in node.prefixes),
            bool(network.rules),
        )

    @property
    def prefixes(self) -> frozenset[Prefix]:
        """For the main table."""
        return self.overlay | self.subnets - within(self.subnets, self.overlay)

    @property
    def own_hosts(self) -> set[Prefix]:
        return {ip_network(each.ip) for each in self.addresses}


def of_family(version: int, prefixes: Iterable[Prefix]) -> set[Prefix]:
    return {each for each in prefixes if each.version == version}


def covering(outer: Iterable[Prefix], inner: Iterable[Prefix]) -> set[Prefix]:
    """Those of the outer prefixes that hold any of the inner ones."""
    starts = sorted(map(in_order, inner))
    found = set()
    for prefix in outer:
        at = bisect_left(starts, in_order(prefix))
        if at < len(starts) and starts[at][:2] <= (prefix.version, int(prefix.broadcast_address)):
            found.add(prefix)
    return found


def within(inner: Iterable[Prefix], outer: Iterable[Prefix]) -> set[Prefix]:
    """Those of the inner prefixes that lie in any of the outer ones."""
    starts: dict[tuple[int, int], set[int]] = {}
    for prefix in outer:
        key = prefix.version, prefix.max_prefixlen - prefix.prefixlen
        starts.setdefault(key, set()).add(int(prefix.network_address) >> key[1])
    return {
        each
        for each in inner
        for (version, host_bits), known in starts.items()
        if version == each.version
        and host_bits >= each.max_prefixlen - each.prefixlen
        and int(each.network_address) >> host_bits in known
    }


def in_order(prefix: Prefix) -> tuple[int, int, int]:
    """A key that sorts each prefix before those that it holds."""
    return prefix.version, int(prefix.network_address), prefix.prefixlen


def spans(chosen: Iterable[Prefix], but: Iterable[Prefix] = ()) -> Iterator[tuple[int, int]]:
    """The first and last of each run of addresses, of one family, whose longest match is chosen."""
    is_chosen = dict.fromkeys(but, False) | dict.fromkeys(chosen, True)
    edges: dict[int, bool] = {}
    around: list[Prefix] = []
    for prefix in *sorted(is_chosen, key=in_order), None:
        while around and (prefix is None or prefix.network_address not in around[-1]):
            end = int(around.pop().broadcast_address) + 1
            edges[end] = bool(around) and is_chosen[around[-1]]
        if prefix:
            edges[int(prefix.network_address)] = is_chosen[prefix]
            around.append(prefix)
    first = None
    for edge in sorted(edges):
        if edges[edge] and first is None:
            first = edge
        elif not edges[edge] and first is not None:
            yield first, edge - 1
            first = None
