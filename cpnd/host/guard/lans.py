"""Tells a gateway's LANs from the subnets that lie beyond its default router.

A LAN that is unplugged loses its route, and its traffic would then go to the provider.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from ipaddress import ip_network
from pathlib import Path
from typing import NamedTuple

from cpnd.config import Prefix
from cpnd.host.guard.survey import PRIVATE, Survey
from cpnd.host.kept import Kept
from cpnd.host.netlink import UNICAST, KernelRoute
from cpnd.host.routes import covering, in_order, of_family, within
from cpnd.host.rtnetlink import FAMILIES

MAX_LANS = 4096  # that are remembered
_WIDEST_SITE = 7  # a wider route, such as 0.0.0.0/1, is a default route by another name


@dataclass(frozen=True)
class Lans:
    """Traffic for `confined` leaves by a provider only where that has a route of its own to it."""

    confined: set[Prefix] = field(default_factory=set)
    providers: dict[int, set[Prefix]] = field(default_factory=dict)  # devices with a default route
    lost: set[Prefix] = field(default_factory=set)  # confined, and with no route now
    unplugged: set[Prefix] = field(default_factory=set)  # where a route has gone
    devices: dict[Prefix, set[int]] = field(default_factory=dict)  # for each shared subnet


class _Known(NamedTuple):
    lans: list[str]
    beyond: list[str]


class LanFinder:
    def __init__(self, path: Path | None) -> None:
        self._kept = Kept(path, _Known, _Known([], []))
        try:
            self._lans, self._beyond = (set(map(ip_network, each)) for each in self._kept.value)
        except ValueError:
            self._lans, self._beyond = set(), set()

    def find(self, own: frozenset[Prefix], shared: frozenset[Prefix], survey: Survey) -> Lans:
        unicast = [route for route in survey.routes if route.kind == UNICAST] if own else []
        providers = {route.device for route in unicast if route.prefix.prefixlen < _WIDEST_SITE}
        routes = [route for route in unicast if route.prefix.prefixlen >= _WIDEST_SITE]
        prefixes = {route.prefix for route in routes}
        upstream = {route.prefix for route in routes if route.device in providers}
        attached = {r.prefix for r in routes if survey.is_attached(r)} - upstream
        lans = within(own, prefixes) | within(attached, own)
        lans |= set(sorted(within(self._lans, own) - lans, key=in_order)[:MAX_LANS])
        beyond = (self._beyond & own | _beyond_the_router(own, survey, providers, routes)) - lans
        for version in filter(survey.is_public, FAMILIES):
            beyond -= within(of_family(version, beyond), PRIVATE)
        self._lans, self._beyond = lans, beyond
        self._kept.store(_Known(_texts(lans), _texts(beyond)))

        confined = lans | own - beyond
        held = {ip_network(host) for hosts in survey.working_hosts().values() for host in hosts}
        lost = confined - within(confined, prefixes) - covering(confined, prefixes | held)
        devices = {subnet: _devices_to(subnet, routes) for subnet in shared - beyond}
        near = within(prefixes, confined) | covering(prefixes, confined)
        ways = {d: near & {r.prefix for r in routes if r.device == d} for d in sorted(providers)}
        return Lans(
            confined, ways, lost, covering(lost & own, lans) | within(lost, beyond), devices
        )


def _beyond_the_router(
    own: frozenset[Prefix], survey: Survey, providers: set[int], routes: list[KernelRoute]
) -> set[Prefix]:
    """Those that hold the router's own network; or all, if no port could be an unplugged LAN's."""
    ports = {device.number for device in survey.devices if device.is_port} - providers
    outer = {ip_network(each.address.ip) for each in survey.addresses if each.device in providers}
    found = covering(own, outer)
    for version in FAMILIES:
        used = {route.device for route in routes if route.prefix.version == version}
        if of_family(version, outer) and ports <= used:
            found |= of_family(version, own)
    return found


def _devices_to(subnet: Prefix, routes: list[KernelRoute]) -> set[int]:
    near = [r for r in routes if r.prefix.version == subnet.version and r.prefix.overlaps(subnet)]
    longest = max(
        (r.prefix.prefixlen for r in near if r.prefix.prefixlen <= subnet.prefixlen), default=0
    )
    return {route.device for route in near if route.prefix.prefixlen >= longest}


def _texts(prefixes: Iterable[Prefix]) -> list[str]:
    return sorted(map(str, prefixes))
