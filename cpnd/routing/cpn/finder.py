"""Finds a connection's best path and its spares, sharing one search where it can."""

import math
from functools import partial

from cpnd.routing.base import RELAYS_NEVER
from cpnd.routing.cpn import constants as k
from cpnd.routing.cpn.composing import (
    SHARED_LINK,
    Reach,
    Shunned,
    Tree,
    best_path,
    grow_tree,
    kept_apart,
    overlap,
    same_uplinks,
)
from cpnd.routing.cpn.connection import Connection
from cpnd.routing.cpn.decision import Forecast
from cpnd.routing.cpn.pool import HopPool
from cpnd.routing.cpn.relay import Relay
from cpnd.routing.goals import expected_cost, strain
from cpnd.routing.paths import Path, edges_of, nodes_of
from cpnd.routing.policy import pinned_nodes
from cpnd.routing.tables import LruTable, TokenBucket


class Finder:
    def __init__(self, node: Relay, pool: HopPool) -> None:
        self.node, self.router, self.pool = node, node.router, pool
        self._results = LruTable[object, tuple[int, int, float, Tree]](k.MAX_SEARCHES_KEPT)
        self._rough_hops = TokenBucket(*k.ROUGH_HOPS)

    def forget(self) -> None:
        """Make the next searches see the very latest figures."""
        self._results.clear()

    def forecast(
        self, connection: Connection, moving_bps: float = 0.0, now_on: Path = ()
    ) -> Forecast:
        return Forecast(
            self.pool,
            self.router.classes[connection.class_id],
            2 ** round(math.log2(1 + connection.packet_bits)),  # so that like sizes share a search
            moving_bps if self.node.parameters.spread else 0.0,
            frozenset(edges_of(now_on)),
            connection.suspicion(self.router.now),
            connection.route.protected and connection.is_heavy,
        )

    def _kept(self, key: object, steady: bool, rough: bool) -> Tree | None:
        """An earlier search's result, or None if it is time to search again.

        A `steady` result depends on nothing but the pool. A `rough` one may be old, or empty.
        """
        pool, now = self.pool, self.router.now
        version, shape, at, result = self._results.get(key) or (-1, -1, -math.inf, {})
        interval_s = max(k.TICK_S, pool.size / k.HOPS_SEARCHED_A_SECOND)
        is_due = now - at >= interval_s * (k.SPARE_SLOWDOWN if rough else 1)
        is_stale = shape != pool.shape or (is_due and not (steady and version == pool.version))
        return None if is_stale and (not rough or self._rough_hops.take(now, pool.size)) else result

    def _keep(self, key: object, result: Tree) -> Tree:
        self._results[key] = (self.pool.version, self.pool.shape, self.router.now, result)
        return result

    def tree(self, forecast: Forecast, root: int, hopeful: bool = False) -> Tree:
        """The best paths from a node by the goal alone, for traffic too light to matter."""
        rules, bits = forecast.rules, forecast.packet_bits
        key = (rules.id, root, bits, hopeful)
        tree = self._kept(key, True, hopeful or root != self.router.id)
        if tree is None:
            plain = Forecast(self.pool, rules, bits, hopeful=hopeful, root=root)
            tree = self._keep(key, grow_tree(plain, root, rules.goal, {}))
        return tree

    def permits(self, connection: Connection, path: Path) -> bool:
        rules = self.router.classes[connection.class_id]
        if self.pool.relays and self.pool.reluctance(path) >= RELAYS_NEVER:
            return False
        if pinned := pinned_nodes(rules, self.router.id, connection.destination):
            return tuple(nodes_of(path)) == pinned
        return rules.allows(path)

    def best(self, connection: Connection, forecast: Forecast, shunned: Shunned) -> Path:
        """Empty if there is none. The GA's paths are priced afresh, so stale ones cannot win."""
        if self.node.parameters.compose:
            paths = self._compose(connection.destination, forecast, shunned)
        else:
            paths = list(connection.candidates)
        paths += connection.proposals + [way.path for way in connection.ways()]
        paths = [path for path in dict.fromkeys(paths) if self.pool.steps(path)]
        if len(paths) > 1:
            ranks = [
                (overlap(path, shunned), round(forecast.cost(path), 6), len(path), turn)
                for turn, path in enumerate(paths)
            ]
            paths = [paths[rank[-1]] for rank in sorted(ranks)]
        for path in paths:
            if self.permits(connection, path):
                return path
        return ()

    def _compose(self, target: int, forecast: Forecast, shunned: Shunned) -> list[Path]:
        source, rules = self.router.id, forecast.rules
        reach = self.tree(forecast, source).get(target)
        if reach and not rules.path and not overlap(reach.path, shunned):
            outlook = forecast.path(reach.path)
            is_clear = outlook and not outlook.overflow and strain(outlook[0], rules.limits) <= 1
            if is_clear and forecast.suspicion.keys().isdisjoint(nodes_of(reach.path)):
                return [reach.path]
        size = round(4 * math.log1p(forecast.moving_bps))
        key = (rules.id, target, size, forecast.carrying, *shunned, *forecast.suspicion)
        found = self._kept(key, not forecast.moving_bps and not forecast.suspicion, bool(shunned))
        if found is None:
            found = self._keep(key, self._search(target, forecast, shunned))
        return [reach.path for reach in found.values()]

    def _search(self, target: int, forecast: Forecast, shunned: Shunned) -> Tree:
        rules = forecast.rules
        goals = [rules.goal]
        if rules.limits:  # neither search is exact, but the second meets any single limit
            priced = partial(expected_cost, rules.goal, rules.limits)
            goals = [priced, partial(strain, limits=rules.limits)]
        paths = [best_path(forecast, self.router.id, target, shunned, goal) for goal in goals]
        return {turn: Reach(0.0, path) for turn, path in enumerate(paths)}

    def spares(self, connection: Connection) -> list[Path]:
        """The next best path that shares least with the one in use; then, while the traffic fills
        those, others that go round the tightest link of each."""
        pool, forecast, lane = self.pool, self.forecast(connection), connection.lanes[0]
        paths, room_bps = [lane.path], 0.0
        while len(paths) <= k.MAX_SPARES:
            room_bps += pool.room_bps(paths[-1])
            has_room = lane.rate_bps < room_bps / 2 and not connection.is_spilling()
            if len(paths) > 1 and (has_room or not connection.route.protected):
                break
            apart = same_uplinks(pool, paths) | kept_apart(*paths)
            path = self.best(connection, forecast, apart)
            for way in connection.spares[len(paths) - 1 : len(paths)]:
                # A change of spare gains next to nothing, so the present one stays if it can.
                if way.path == path:
                    break
                is_near = forecast.cost(way.path) < (1 + k.NEAR_ROUTE) * forecast.cost(path)
                is_apart = overlap(way.path, apart) <= overlap(path, apart)
                if is_near and is_apart and self.permits(connection, way.path):
                    path = way.path
            if not path or path in paths or (paths[1:] and self._share_tightest(paths, path)):
                break
            paths.append(path)
        return paths[1:]

    def _share_tightest(self, paths: list[Path], path: Path) -> bool:
        """Whether `path` takes the tightest link of any of `paths`."""
        tightest = {min(self.pool.steps(p), key=lambda step: step[1].room_bps)[0] for p in paths}
        return not tightest.isdisjoint(edges_of(path))

    def disjoint_pair(self, connection: Connection, best: Path) -> tuple[Path, Path] | None:
        """The best path can block every second one. Leaving out one of its links frees them."""
        forecast, edges = self.forecast(connection), edges_of(best)[1:-1]
        for edge in edges[:: 1 + 2 * len(edges) // k.MAX_KEPT]:
            first = self.best(connection, forecast, {edge: SHARED_LINK})
            second = self.best(connection, forecast, kept_apart(first))
            if second and overlap(second, kept_apart(first)) < SHARED_LINK:
                return first, second
        return None
