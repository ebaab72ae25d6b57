"""Decides which addresses lie inside the tunnel, and which stay outside."""

from collections.abc import Iterable
from dataclasses import dataclass
from ipaddress import ip_network

from cpnd.config import Prefix
from cpnd.host.guard.survey import Survey
from cpnd.host.netlink import MAIN_TABLE, UNICAST, KernelRoute
from cpnd.host.routes import METRIC, Host, Tunnel, within

# These never pass a router.
_ON_LINK = [ip_network(p) for p in ("224.0.0.0/4", "255.255.255.255/32", "fe80::/10", "ff00::/8")]


@dataclass(frozen=True)
class Split:
    """The longest of these prefixes decides. With an exit, all that none matches is inside."""

    tunnel: Tunnel
    inside: set[Prefix]
    outside: set[Prefix]
    elsewhere: set[Prefix]  # outside only for what the host's own rules send to another table
    attached: list[KernelRoute]
    overruled: list[KernelRoute]  # a neighbour's, which would lead around the tunnel
    has_ways_around: bool  # callers from outside may have addresses that lie inside

    @classmethod
    def of(cls, tunnel: Tunnel, survey: Survey, is_running: bool) -> "Split":
        """A daemon that is not running cannot know which networks the host will be attached to."""
        claimed = {*tunnel.overlay, *tunnel.subnets}
        attached, kept, overruled = [], [], []
        for route in survey.routes:
            if not route.prefix.prefixlen:
                continue
            if survey.is_attached(route):
                attached.append(route)
            elif not survey.is_owners(route):
                overruled.append(route)
            elif route.prefix not in claimed or (route.metric < METRIC and route.kind == UNICAST):
                kept.append(route)
        outside = {route.prefix for route in (*attached, *kept) if route.table == MAIN_TABLE}
        outside |= {*tunnel.own_subnets, *_ON_LINK}
        elsewhere = {route.prefix for route in (*attached, *kept)} - outside
        contested = within(tunnel.members, outside | elsewhere)
        pushed = {route.prefix for route in overruled}
        pushed = (pushed if tunnel.uses_exit else within(pushed, claimed)) - within(pushed, outside)
        overruled = [route for route in overruled if route.prefix in pushed]
        has_clash = bool(within(outside, tunnel.overlay))
        return cls(
            tunnel,
            claimed - outside | contested,
            outside - contested,
            elsewhere - contested,
            attached,
            overruled,
            tunnel.uses_exit or bool(tunnel.subnets) or has_clash or not is_running,
        )

    def source(self, version: int, hosts: Iterable[Host]) -> Host | None:
        """The address from which this host sends into the tunnel."""
        own = (each.ip for each in self.tunnel.addresses if each.version == version)
        return next(own, None) or next(filter(self.is_announced, hosts), None)

    def is_announced(self, host: Host) -> bool:
        return any(host in prefix for prefix in self.tunnel.own_subnets)
