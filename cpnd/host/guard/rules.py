"""Makes the kernel's rules and one daemon's tables match a policy."""

import contextlib
from collections.abc import Iterator, Sequence

from cpnd.host.marks import Tables
from cpnd.host.netlink import KernelRoute, Netlink, Rule
from cpnd.host.rtnetlink import ROUTE_PROTOCOL


class RuleBook:
    """One family's rules and routes, of every daemon that runs here or has left its block."""

    def __init__(self, netlink: Netlink, version: int) -> None:
        self._netlink = netlink
        self.rules: dict[Tables, list[Rule]] = {}
        self.routes: dict[Tables, set[KernelRoute]] = {}
        for rule in netlink.rules(version):
            if rule.is_cpnds and (owner := Tables.of_rule(rule)):
                self.rules.setdefault(owner, []).append(rule)
        for route in netlink.routes(version, protocol=ROUTE_PROTOCOL):
            if owner := Tables.owning(route.table):
                self.routes.setdefault(owner, set()).add(route)

    def apply(
        self, owner: Tables, rules: Sequence[Rule], routes: Sequence[KernelRoute]
    ) -> list[str]:
        """Add before removing. Returns the routes' problems, and raises OSError for a rule's."""
        present = self.routes.get(owner, set())
        problems = list(self._add_routes(set(routes) - present))
        old, new = _by_priority(self.rules.get(owner, [])), _by_priority(rules)
        changed = [each for each in sorted({*old, *new}) if old.get(each) != new.get(each)]
        # Within a priority the order is that of adding, and the kernel removes the first match.
        for rule in (rule for each in changed for rule in new.get(each, ())):
            self._netlink.add_rule(rule)
        for rule in (rule for each in reversed(changed) for rule in old.get(each, ())):
            with contextlib.suppress(FileNotFoundError):
                self._netlink.remove_rule(rule)
        kept = {_place(route) for route in routes}
        for route in present:
            if _place(route) not in kept:
                with contextlib.suppress(OSError):
                    self._netlink.remove_route(route)
        return problems

    def _add_routes(self, routes: set[KernelRoute]) -> Iterator[str]:
        # A gateway must be reachable before a route may name it, and a dead end comes last.
        for route in sorted(routes, key=lambda route: (route.metric, route.via)):
            try:
                self._netlink.add_route(route)
            except OSError as error:
                yield f"cannot add {route.prefix} to table {route.table}: {error.strerror}"


def _by_priority(rules: Sequence[Rule]) -> dict[int, list[Rule]]:
    found: dict[int, list[Rule]] = {}
    for rule in rules:
        found.setdefault(rule.priority, []).append(rule)
    return found


def _place(route: KernelRoute) -> tuple[object, ...]:
    return route.table, route.prefix, route.metric
