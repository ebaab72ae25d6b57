"""Works out the policy rules and tables that keep traffic in the tunnel, or out of it.

docs/operators/gateways.md shows the result. The main table keeps the routes to nodes and subnets.
A plain mesh needs none of this.
"""

import socket
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from ipaddress import ip_network
from typing import NamedTuple

from cpnd.host.netlink import MAIN_TABLE, THROW, UNREACHABLE, Device, KernelRoute, Rule
from cpnd.host.routes import EVERYWHERE, METRIC, Host, Tunnel, covering
from cpnd.host.rtnetlink import ROUTE_PROTOCOL

MAX_ADDRESSES = 128  # of each family; each needs a few rules

_FIRST_NUMBER = 0x74700000
_WHOLE_MARK = 0xFFFFFFFF
_LAST_PORT = 65534  # that a rule may name


class Numbers(NamedTuple):
    """One daemon's sixteen numbers, which serve as marks, as tables and as a device group."""

    outside: int  # the mark of its sockets, the table of what the tunnel hides, and the TUN's group

    @classmethod
    def of_interface(cls, name: str) -> "Numbers":
        return cls(_FIRST_NUMBER + zlib.crc32(name.encode()) % 1024 * 16)

    @classmethod
    def owning(cls, *numbers: int) -> "Numbers | None":
        found = [each for each in numbers if 0 <= each - _FIRST_NUMBER < 1024 * 16]
        return cls(found[0] & ~15) if found else None

    def uplink(self, position: int) -> int:
        return self.outside + 1 + position

    @property
    def exit(self) -> int:
        return self.outside + 15


class Uplink(NamedTuple):
    device: Device | None  # None while it is unplugged
    hosts: Sequence[Host] = ()
    routes: Sequence[KernelRoute] = ()  # in any table
    is_named: bool = True  # in `uplinks`; otherwise the file gives a link one of its addresses


@dataclass(frozen=True)
class Policy:
    """For one family of addresses."""

    version: int
    numbers: Numbers
    tunnel: Tunnel
    device: int  # the TUN device
    hosts: Sequence[Host]  # the addresses of the other devices
    routes: Sequence[KernelRoute]  # the main table's, but for the tunnel's
    uplinks: Sequence[Uplink]
    endpoints: Sequence[Host]  # of peers
    first_ephemeral_port: int

    @property
    def _has_default(self) -> bool:
        return self.version in self.tunnel.defaults

    @property
    def _hides_routes(self) -> bool:
        return self._has_default or any(p.version == self.version for p in self.tunnel.subnets)

    def _is_inside(self, host: Host) -> bool:
        """Whether the overlay carries packets from this address of ours."""
        return any(host in prefix for prefix in self.tunnel.own_subnets)

    def _tunnel_source(self) -> Host | None:
        addresses = (each.ip for each in self.tunnel.addresses if each.version == self.version)
        return next(addresses, None) or next(filter(self._is_inside, self.hosts), None)

    def rules(self) -> list[Rule]:
        ways_out = [*self._uplink_rules(), *self._outside_rules()]
        if self.version == 6 and self.tunnel.is_sealed:
            ways_out = [each for rule in ways_out for each in self._only_for_answers(rule)]
        return [*ways_out, *self._exit_rules()]

    def _only_for_answers(self, rule: Rule) -> Iterator[Rule]:
        """At a dead end, IPv6 picks any source address and looks again, which would be a leak.

        Such a look has no port yet if it is TCP's, and an ephemeral one if it is UDP's.
        """
        if rule.source is None or self._is_inside(rule.source):
            yield rule
            return
        yield rule._replace(ip_protocol=socket.IPPROTO_TCP, last_port=_LAST_PORT)
        yield rule._replace(ip_protocol=socket.IPPROTO_UDP, last_port=self.first_ephemeral_port - 1)
        yield rule._replace(ip_protocol=socket.IPPROTO_ICMPV6)

    def _to_main(self, source: Host | None, tag: int, suppress_length: int = -1) -> Rule:
        """A mark with no mask selects nothing. It says whose rule this is, and tells it apart."""
        return Rule(self.version, MAIN_TABLE, source, self.numbers.exit - tag, 0, suppress_length)

    def _uplink_rules(self) -> Iterator[Rule]:
        for position, uplink in enumerate(self.uplinks):
            if uplink.is_named:
                number = self.numbers.uplink(position)
                yield Rule(self.version, number, None, number, _WHOLE_MARK)
                yield Rule(self.version, 0, None, number, _WHOLE_MARK)
        # The reverse path filter knows no marks: it asks how we would answer from this address.
        for position, uplink in enumerate(self.uplinks):
            for host in uplink.hosts[:MAX_ADDRESSES]:
                all_but_default = self._to_main(host, tag=2, suppress_length=0)
                if self._is_inside(host):
                    yield all_but_default
                elif not uplink.is_named:
                    yield all_but_default._replace(suppress_group=self.numbers.outside)
                yield Rule(self.version, self.numbers.uplink(position), host)

    def _outside_rules(self) -> Iterator[Rule]:
        """Our own datagrams, and answers from outside addresses, go as if there were no tunnel."""
        if not self._hides_routes:
            return
        number = self.numbers.outside
        hosts = [each for each in self.hosts[:MAX_ADDRESSES] if not self._is_inside(each)]
        for source, mark in (None, number), *((host, 0) for host in hosts):
            rule = Rule(self.version, number, source, mark, _WHOLE_MARK if mark else 0)
            yield rule._replace(table=MAIN_TABLE, suppress_group=number)
            yield rule

    def _exit_rules(self) -> Iterator[Rule]:
        if not self._has_default:
            return
        for host in self.hosts[:MAX_ADDRESSES]:
            if self._is_inside(host) and host != self._tunnel_source():
                yield self._to_main(host, tag=1)
        yield self._to_main(None, tag=0, suppress_length=0)
        yield Rule(self.version, self.numbers.exit)

    def table_routes(self) -> list[KernelRoute]:
        return [*self._uplink_routes(), *self._outside_routes(), *self._exit_routes()]

    def _uplink_routes(self) -> Iterator[KernelRoute]:
        """Each table has its device's routes, and those to the host's own networks."""
        everywhere = EVERYWHERE[self.version]
        devices = {each.device.number for each in self.uplinks if each.device}
        local = [r for r in self.routes if r.prefix.prefixlen and r.device not in devices]
        for position, (device, hosts, routes, is_named) in enumerate(self.uplinks):
            implied = []
            if device and device.is_point_to_point and hosts:
                implied = [KernelRoute(everywhere, device.number, 0)]
            own = sorted(routes, key=lambda route: (route.table != MAIN_TABLE, route.metric))
            own += [*implied, *_by_metric(local)] if is_named else []
            yield from _copies(own, self.numbers.uplink(position))

    def _outside_routes(self) -> Iterator[KernelRoute]:
        if self._hides_routes:
            hidden = covering((route.prefix for route in self.routes), self.tunnel.prefixes)
            routes = _by_metric(route for route in self.routes if route.prefix in hidden)
            yield from _copies(routes, self.numbers.outside)
            yield self._dead_end(self.numbers.outside)

    def _exit_routes(self) -> Iterator[KernelRoute]:
        if not self._has_default:
            return
        table, source = self.numbers.exit, self._tunnel_source()
        if source or not self.tunnel.is_sealed:
            yield KernelRoute(
                EVERYWHERE[self.version], self.device, METRIC, table=table, source=source
            )
        if self.tunnel.is_sealed:
            yield self._dead_end(table)  # it outlasts the TUN device, and so a crash
        else:
            for host in self.endpoints:
                yield KernelRoute(ip_network(host), 0, METRIC, table=table, kind=THROW)

    def _dead_end(self, table: int) -> KernelRoute:
        return KernelRoute(EVERYWHERE[self.version], 0, METRIC + 1, table=table, kind=UNREACHABLE)


def _by_metric(routes: Iterable[KernelRoute]) -> list[KernelRoute]:
    return sorted(routes, key=lambda route: route.metric)


def _copies(routes: Sequence[KernelRoute], table: int) -> Iterator[KernelRoute]:
    """The first route to each prefix."""
    for route in {route.prefix: route for route in reversed(routes)}.values():
        yield route._replace(table=table, metric=METRIC, protocol=ROUTE_PROTOCOL)
