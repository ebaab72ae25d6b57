"""What the host has without cpnd: its devices, addresses, routes and marks."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from ipaddress import ip_network
from pathlib import Path

from cpnd.config import Prefix
from cpnd.host.marks import Tables
from cpnd.host.netlink import (
    LOCAL_TABLE,
    MAIN_TABLE,
    UNICAST,
    Device,
    HeldAddress,
    KernelRoute,
    Netlink,
    Rule,
)
from cpnd.host.routes import Host, within
from cpnd.host.rtnetlink import FAMILIES

MAX_ROUTES = 10_000  # of each family; a full BGP table would take seconds to read
PRIVATE: list[Prefix] = [
    ip_network(each)
    for each in (
        *("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "169.254.0.0/16"),
        *("fc00::/7", "fe80::/10"),
    )
]

# From linux/rtnetlink.h: who made a route.
_REDIRECT, _KERNEL, _BOOT, _ADVERTISEMENT, _DHCP = 1, 2, 3, 9, 16
# A server that leases out a wider network of public addresses is after the traffic to them.
_WIDEST_PUBLIC_LAN = {4: 16, 6: 48}
_WIDEST_UNSIGNED_ROUTE = 8
_LISTENING = "0A"


@dataclass(frozen=True)
class Survey:
    devices: list[Device]
    addresses: list[HeldAddress]  # but for loopback and link-local ones
    routes: list[KernelRoute]  # of every table
    rules: list[Rule]

    @classmethod
    def take(cls, netlink: Netlink, tun: int) -> "Survey":
        """It leaves out this device."""
        addresses = [
            each
            for each in netlink.addresses()
            if each.device != tun
            and not (each.address.ip.is_link_local or each.address.ip.is_loopback)
        ]
        routes = [route for version in FAMILIES for route in _routes(version, tun)]
        rules = [rule for version in FAMILIES for rule in _rules(netlink, version)]
        return cls(netlink.devices(), addresses, routes, rules)

    def main_routes(self, version: int) -> list[KernelRoute]:
        return [r for r in self.routes if r.table == MAIN_TABLE and r.prefix.version == version]

    def hosts(self, version: int, device: int = 0) -> list[Host]:
        held = (each.address.ip for each in self.addresses if device in (0, each.device))
        return [host for host in held if host.version == version]

    def working_hosts(self) -> dict[str, list[Host]]:
        """By the name of each working device, its addresses that are fit for new traffic."""
        working = (each for each in self.devices if each.is_running and not each.is_loopback)
        held = ((each.name, self._by_device.get(each.number, ())) for each in working)
        fit = ((name, [each.address.ip for each in some if each.is_fit]) for name, some in held)
        return {name: hosts for name, hosts in fit if hosts}

    def providers(self, version: int) -> set[int]:
        """The devices that have a default route."""
        return {r.device for r in self.main_routes(version) if not r.prefix.prefixlen} - {0}

    def is_public(self, version: int) -> bool:
        """Whether the default route leads straight to the Internet."""
        hosts = {ip_network(h) for d in self.providers(version) for h in self.hosts(version, d)}
        return bool(hosts) and not within(hosts, PRIVATE)

    def running_daemons(self) -> set[Tables]:
        """Each puts its TUN device in its own group, and the device goes when it dies."""
        return {tables for device in self.devices if (tables := Tables.owning(device.group))}

    def is_attached(self, route: KernelRoute) -> bool:
        prefix = route.prefix
        if route.via or route.kind != UNICAST:
            return False
        if prefix.prefixlen < _WIDEST_PUBLIC_LAN[prefix.version] and not within([prefix], PRIVATE):
            return False
        if prefix.version == 4 and route.protocol == _KERNEL:  # it comes only with an address
            return True
        # DHCPv6 leases single addresses, and the router tells their network.
        is_link = prefix.version == 6 and prefix.prefixlen >= 64
        return any(
            each.address.network == prefix or (is_link and each.address.ip in prefix)
            for each in self._by_device.get(route.device, ())
        )

    def is_owners(self, route: KernelRoute) -> bool:
        """Whether the host's owner made it, and not a neighbour by DHCP or an advertisement."""
        if route.protocol != _BOOT:
            return route.protocol not in (_REDIRECT, _KERNEL, _ADVERTISEMENT, _DHCP)
        # This is what `ip route add` gives, in the scripts of dhclient and udhcpc too.
        held = self._by_device.get(route.device, ()) if route.prefix.version == 4 else ()
        is_leased = any(each.is_leased and each.address.version == 4 for each in held)
        return not is_leased and route.prefix.prefixlen >= _WIDEST_UNSIGNED_ROUTE

    @cached_property
    def _by_device(self) -> dict[int, list[HeldAddress]]:
        held: dict[int, list[HeldAddress]] = {}
        for each in self.addresses:
            held.setdefault(each.device, []).append(each)
        return held


def _routes(version: int, tun: int) -> list[KernelRoute]:
    def read(table: int) -> Iterator[KernelRoute]:
        with contextlib.closing(Netlink()) as netlink:
            for route in netlink.routes(version, table):
                is_ours = (tun and route.device == tun) or Tables.owning(route.table)
                is_link = version == 6 and route.prefix.is_link_local
                if not is_ours and not is_link and route.table != LOCAL_TABLE:
                    yield route

    others = (route for route in read(0) if route.table != MAIN_TABLE)
    return list(itertools.islice(itertools.chain(read(MAIN_TABLE), others), MAX_ROUTES + 1))


def _rules(netlink: Netlink, version: int) -> list[Rule]:
    try:
        return netlink.rules(version)
    except OSError:  # the kernel has none for this family
        return []


def listening_ports() -> set[int]:
    """Of TCP."""
    ports = set()
    for name in "tcp", "tcp6":
        with contextlib.suppress(OSError), Path("/proc/thread-self/net", name).open() as lines:
            # The kernel lists the listeners first.
            rows = (line.split() for line in itertools.islice(lines, 1, None))
            for row in itertools.takewhile(lambda row: row[3] == _LISTENING, rows):
                ports.add(int(row[1].rpartition(":")[2], 16))
    return ports
