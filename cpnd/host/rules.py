"""Makes the kernel's rules and our own tables match a policy, and clears away what is left over."""

import contextlib
from collections.abc import Collection, Iterator, Sequence

from cpnd.host.netlink import MAIN_TABLE, Device, KernelRoute, Netlink, Rule
from cpnd.host.policy import Numbers
from cpnd.host.rtnetlink import ROUTE_PROTOCOL


def running_daemons(devices: Sequence[Device]) -> set[Numbers]:
    """A daemon that has rules puts its TUN device in its own group, and that goes when it dies."""
    return {numbers for device in devices if (numbers := Numbers.owning(device.group))}


def _owner(rule: Rule) -> Numbers | None:
    return Numbers.owning(rule.table, rule.mark, rule.suppress_group)


class RuleBook:
    """One family's rules and tables, but for those of `others`, which are daemons that still run.

    Whatever else has our protocol number is this daemon's, or was left by one that was killed.
    """

    def __init__(self, netlink: Netlink, version: int, others: Collection[Numbers]) -> None:
        self._netlink, spared = netlink, (None, *others)
        self.rules = [rule for rule in netlink.rules(version) if _owner(rule) not in spared]
        self._routes = {
            route
            for route in netlink.routes(version, protocol=ROUTE_PROTOCOL)
            if route.table != MAIN_TABLE and Numbers.owning(route.table) not in spared
        }

    def apply(self, rules: Sequence[Rule], routes: Sequence[KernelRoute]) -> list[str]:
        """Add before removing. Returns the routes' problems, and raises OSError for a rule's."""
        problems = list(self._add_routes(routes))
        if self.rules != rules:
            # All have one priority, so their order is that of adding. The old ones go from the
            # last, as no packet may meet a later rule without the exceptions before it.
            for rule in rules:
                self._netlink.add_rule(rule)
            for rule in reversed(self.rules):
                with contextlib.suppress(FileNotFoundError):
                    self._netlink.remove_rule(rule)
        kept = {_place(route) for route in routes}
        for route in self._routes:
            if _place(route) not in kept:
                with contextlib.suppress(OSError):
                    self._netlink.remove_route(route)
        return problems

    def _add_routes(self, routes: Sequence[KernelRoute]) -> Iterator[str]:
        # A gateway must be reachable before a route may name it.
        for route in sorted(set(routes) - self._routes, key=lambda route: route.via):
            try:
                self._netlink.add_route(route)
            except OSError as error:
                yield f"cannot add {route.prefix} to table {route.table}: {error.strerror}"


def _place(route: KernelRoute) -> tuple[object, ...]:
    return route.table, route.prefix, route.metric
