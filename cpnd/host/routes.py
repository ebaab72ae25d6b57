"""Works out which routes lead into the TUN device."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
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
    """What the network file asks of one node's TUN device."""

    mtu: int
    addresses: tuple[InterfaceAddress, ...]
    prefixes: frozenset[Prefix]  # for the main table
    subnets: frozenset[Prefix]  # the other nodes', but for default routes
    own_subnets: tuple[Prefix, ...]
    defaults: frozenset[int]  # the IP versions whose default route leads into it
    is_sealed: bool  # the node has asked for an exit, so nothing may go around that

    @classmethod
    def of(cls, network: Network, own: NodeConfig) -> "Tunnel":
        addresses = tuple(ip_interface(address) for address in own.addresses)
        mine = {*own.prefixes, *(EVERYWHERE.values() if own.exit else ())}
        attached = {each.network for each in addresses if each.network.num_addresses > 1}
        foreign = {prefix for node in network.nodes for prefix in node.prefixes} - mine
        subnets = {p for node in network.nodes for p in node.prefixes[len(node.addresses) :]} - mine
        routed = {p for p in foreign if p.prefixlen and not any(_contains(a, p) for a in attached)}
        defaults = {p.version for p in subnets if not p.prefixlen}
        return cls(
            network.mtu,
            addresses,
            frozenset(attached | routed),
            frozenset(prefix for prefix in subnets if prefix.prefixlen),
            tuple(mine),
            frozenset(EVERYWHERE if own.use_exit else defaults),
            bool(own.use_exit),
        )


def covering(outer: Iterable[Prefix], inner: Iterable[Prefix]) -> set[Prefix]:
    """Those of the outer prefixes that hold any of the inner ones."""
    spans = sorted((each.version, int(each.network_address), each.prefixlen) for each in inner)
    found = set()
    for prefix in outer:
        at = bisect_left(spans, (prefix.version, int(prefix.network_address), prefix.prefixlen))
        if at < len(spans) and spans[at][:2] <= (prefix.version, int(prefix.broadcast_address)):
            found.add(prefix)
    return found


def covered_hosts(prefixes: Iterable[Prefix], hosts: Iterable[Host]) -> list[Host]:
    """Those of the hosts that lie in any of the prefixes."""
    starts: dict[tuple[int, int], set[int]] = {}
    for prefix in prefixes:
        key = prefix.version, prefix.max_prefixlen - prefix.prefixlen
        starts.setdefault(key, set()).add(int(prefix.network_address) >> key[1])
    return [
        host
        for host in hosts
        if any(
            version == host.version and int(host) >> host_bits in known
            for (version, host_bits), known in starts.items()
        )
    ]


def exclude_hosts(
    prefixes: Iterable[Prefix], hosts: Iterable[Host], host_routes: Sequence[tuple[Prefix, int]]
) -> set[Prefix]:
    """Split prefixes around each host that they would take from the host's own routes.

    `host_routes` holds prefixes with their metrics. A prefix that already loses to one of them
    stays whole, or its parts would take the rest of that route's addresses too.
    """
    routes = set(prefixes)
    for host in sorted(hosts, key=lambda each: (each.version, int(each))):
        ranks = [(prefix.prefixlen, -metric) for prefix, metric in host_routes if host in prefix]
        best = max(ranks, default=(-1, 0))
        for prefix in [p for p in routes if host in p and (p.prefixlen, -METRIC) >= best]:
            routes.remove(prefix)
            finer = [each for each, _ in host_routes if each.prefixlen > prefix.prefixlen]
            parts = _around(prefix, host)
            routes.update(p for p in parts if not any(_contains(each, p) for each in finer))
    return routes


def _around(prefix: Prefix, host: Host) -> Iterable[Prefix]:
    while prefix.num_addresses > 1:
        low, high = prefix.subnets()
        prefix, other = (low, high) if host in low else (high, low)
        yield other


def _contains(outer: Prefix, inner: Prefix) -> bool:
    return inner.network_address in outer and inner.prefixlen >= outer.prefixlen
