"""Works out the policy rules and tables that keep traffic in the tunnel, or out of it.

docs/operators/gateways.md shows the result. They hold without the firewall, and outlast the daemon.
"""

import socket
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from ipaddress import ip_network
from typing import NamedTuple

from cpnd.config import Prefix
from cpnd.host.guard.split import Split
from cpnd.host.guard.survey import Survey
from cpnd.host.marks import MARK_MASK, Marks, Tables
from cpnd.host.netlink import MAIN_TABLE, THROW, UNREACHABLE, Device, KernelRoute, Rule
from cpnd.host.routes import EVERYWHERE, METRIC, Host, covering, in_order, of_family, within
from cpnd.host.rtnetlink import ROUTE_PROTOCOL

MAX_ADDRESSES = 128  # of each uplink and family; each needs a few rules
# Just before the main table's rule, so that the host's own come first. Several daemons' interleave.
OWN_SOCKETS, FROM_INSIDE, THE_REST = 32763, 32764, 32765

_LAST_PORT = 65534  # that a rule may name
_NO_SOURCE = ip_network("0.0.0.0/32")  # IPv4 looks so for a socket that has no address yet
_IPV6_SOURCES = [ip_network("2000::/3"), ip_network("fc00::/7")]


class Uplink(NamedTuple):
    device: Device | None  # None while it is unplugged
    is_named: bool = True  # in `uplinks`; otherwise the file gives a link one of its addresses


@dataclass(frozen=True)
class Policy:
    """For one family of addresses."""

    version: int
    tables: Tables
    marks: Marks
    split: Split
    survey: Survey
    device: int  # the TUN device, or 0 if there is none that carries this family
    uplinks: Sequence[Uplink]
    is_paused: bool
    first_ephemeral_port: int

    def hosts_of(self, uplink: Uplink) -> list[Host]:
        hosts = self.survey.hosts(self.version, uplink.device.number) if uplink.device else []
        return hosts[:MAX_ADDRESSES]

    def rules(self) -> list[Rule]:
        if not self.split.has_ways_around:
            return [*self._own_sockets(), *self._from_uplinks(), self._to(self.tables.inside)]
        return [
            *self._own_sockets(),
            *self._from_inside(),
            *self._from_uplinks(),
            *self._answers(),
            *self._inward(self._to(0), uses_exit=not self.is_paused),
        ]

    def _to(self, table: int, source: Prefix | None = None, priority: int = THE_REST) -> Rule:
        return Rule(self.version, priority, table, source)

    def _marked(self, mark: int, priority: int) -> Rule:
        return Rule(self.version, priority, 0, None, mark, MARK_MASK)

    def _outward(self, rule: Rule) -> Iterator[Rule]:
        """As if there were no tunnel."""
        yield rule._replace(table=MAIN_TABLE, suppress_group=self.tables.outside)
        yield rule._replace(table=self.tables.outside)

    def _inward(self, rule: Rule, uses_exit: bool = True) -> Iterator[Rule]:
        yield rule._replace(table=self.tables.inside)
        if uses_exit and self.split.tunnel.uses_exit:
            yield rule._replace(table=self.tables.exit)

    def _unreachable(self, rule: Rule) -> Rule:
        """No device is in this group, which only says whose rule it is."""
        return rule._replace(table=0, suppress_group=self.tables.exit)

    def _to_main(self, rule: Rule) -> Rule:
        return self._unreachable(rule)._replace(table=MAIN_TABLE)

    def _own_sockets(self) -> Iterator[Rule]:
        for position, uplink in enumerate(self.uplinks):
            if uplink.is_named:
                rule = self._marked(self.marks.uplink(position), OWN_SOCKETS)
                yield rule._replace(table=self.tables.uplink(position))
                yield self._unreachable(rule)
            else:
                rule = self._marked(self.marks.outside, OWN_SOCKETS)
                yield from self._by_address(position, uplink, rule)
        yield from self._outward(rule := self._marked(self.marks.outside, OWN_SOCKETS))
        yield self._unreachable(rule)

    def _from_inside(self) -> Iterator[Rule]:
        tunnel, to = self.split.tunnel, partial(self._to, 0, priority=FROM_INSIDE)
        if tunnel.uses_exit:
            yield from self._inward(self._marked(self.marks.inward, FROM_INSIDE))
        if self.version == 4:
            yield from self._inward(to(_NO_SOURCE), uses_exit=not self.is_paused)
        for source in sorted(of_family(self.version, tunnel.own_hosts), key=in_order):
            yield from self._inward(to(source))
        for source in sorted(of_family(self.version, tunnel.own_subnets), key=in_order):
            yield from self._inward(to(source), uses_exit=False)

    def _from_uplinks(self) -> Iterator[Rule]:
        """The reverse path filter knows no marks: it asks how we would answer from this address."""
        for position, uplink in enumerate(self.uplinks):
            for rule in self._by_address(position, uplink, self._to(0)):
                yield from self._if_answer(rule) if self.split.tunnel.uses_exit else [rule]

    def _by_address(self, position: int, uplink: Uplink, template: Rule) -> Iterator[Rule]:
        for host in self.hosts_of(uplink):
            rule = template._replace(source=ip_network(host))
            all_but_default = self._to_main(rule)._replace(suppress_length=0)
            if not rule.mark and (self.split.tunnel.is_exit or self.split.is_announced(host)):
                yield all_but_default
            elif not uplink.is_named:
                yield all_but_default._replace(suppress_group=self.tables.outside)
            yield rule._replace(table=self.tables.uplink(position))

    def _answers(self) -> Iterator[Rule]:
        """All else that this host sends from an address of its own. The firewall is stricter."""
        yield from self._outward(self._marked(self.marks.answer, THE_REST))
        for source in _IPV6_SOURCES if self.version == 6 else [None]:
            for rule in self._if_answer(self._to(0, source)._replace(is_local=True)):
                # An exit's users reach its outside addresses through the tunnel.
                is_exit = self.split.tunnel.is_exit
                yield from [self._to_main(rule)] if is_exit else self._outward(rule)

    def _if_answer(self, rule: Rule) -> Iterator[Rule]:
        """At a dead end, IPv6 picks any source address and looks again, which would be a leak.

        Such a look has no port yet if it is TCP's, and an ephemeral one if it is UDP's.
        """
        if self.version == 4:
            yield rule
            return
        yield rule._replace(ip_protocol=socket.IPPROTO_TCP, last_port=_LAST_PORT)
        yield rule._replace(ip_protocol=socket.IPPROTO_UDP, last_port=self.first_ephemeral_port - 1)
        yield rule._replace(ip_protocol=socket.IPPROTO_ICMPV6)

    def routes(self) -> list[KernelRoute]:
        return [*self._uplink_routes(), *self._outside_routes(), *self._inside_routes()]

    def _uplink_routes(self) -> Iterator[KernelRoute]:
        """Each table has its device's routes, and those to the host's own networks."""
        devices = {each.device.number for each in self.uplinks if each.device}
        main = self.survey.main_routes(self.version)
        local = [route for route in main if route.prefix.prefixlen and route.device not in devices]
        for position, uplink in enumerate(self.uplinks):
            own = []
            if device := uplink.device:
                routes = (r for r in self.survey.routes if r.prefix.version == self.version)
                own = [route for route in routes if route.device == device.number]
                own.sort(key=lambda route: (route.table != MAIN_TABLE, route.metric))
                if uplink.is_named and device.is_point_to_point and self.hosts_of(uplink):
                    own.append(KernelRoute(EVERYWHERE[self.version], device.number, 0))
            own += _by_metric(local) if uplink.is_named else []
            yield from _copies(own, self.tables.uplink(position))

    def _outside_routes(self) -> Iterator[KernelRoute]:
        main, table = self.survey.main_routes(self.version), self.tables.outside
        hidden = covering((route.prefix for route in main), self.split.tunnel.prefixes)
        yield from _copies(_by_metric(route for route in main if route.prefix in hidden), table)
        yield signature(self.version, self.tables, self.split.tunnel.owner)

    def _inside_routes(self) -> Iterator[KernelRoute]:
        inside, outside = (
            of_family(self.version, s) for s in (self.split.inside, self.split.outside)
        )
        yield from self._table(self.tables.inside, inside, within(outside, inside))
        if self.split.tunnel.uses_exit:
            yield from self._table(self.tables.exit, {EVERYWHERE[self.version]}, outside)

    def _table(self, table: int, inside: set[Prefix], but: set[Prefix]) -> Iterator[KernelRoute]:
        source = self.split.source(self.version, self.survey.hosts(self.version))
        for prefix in inside:
            # This one outlasts the TUN device.
            yield KernelRoute(prefix, 0, METRIC + 1, table=table, kind=UNREACHABLE)
            if self.device and source:
                # Or `ip route add ... via ROUTER` would seek that router in the tunnel.
                route = KernelRoute(prefix, self.device, METRIC, is_far=self.version == 4)
                yield route._replace(table=table, source=source)
        for prefix in but:
            yield KernelRoute(prefix, 0, METRIC, table=table, kind=THROW)


def signature(version: int, tables: Tables, owner: int) -> KernelRoute:
    """It routes nothing. Its metric tells a node its own tables, should it change its device."""
    metric = METRIC + 1 + owner
    return KernelRoute(EVERYWHERE[version], 0, metric, table=tables.outside, kind=THROW)


def _by_metric(routes: Iterable[KernelRoute]) -> list[KernelRoute]:
    return sorted(routes, key=lambda route: route.metric)


def _copies(routes: Sequence[KernelRoute], table: int) -> Iterator[KernelRoute]:
    """The first route to each prefix."""
    for route in {route.prefix: route for route in reversed(routes)}.values():
        yield route._replace(table=table, metric=METRIC, protocol=ROUTE_PROTOCOL)
