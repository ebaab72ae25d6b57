"""A pool for searches in which a path's cost is not the sum of its hops' costs."""

import heapq
from random import Random

from cpnd.routing.ga.exchange import MAX_COST, Problem
from cpnd.routing.ga.pool import HopPool
from cpnd.routing.goals import LEAST_COST, Quality, expected_cost, in_series, make_goal
from cpnd.routing.paths import MAX_HOPS, Path, edges_of, has_loop, node_of, nodes_of


class WholePathPool(HopPool):
    """Raises ValueError for a goal that is not installed here, or a path that is none."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        if any(len(path) < 2 or has_loop(path) for path in problem.paths):
            raise ValueError("a problem's path is empty, or has a loop")
        self.seeds, self._goal, self._limits = problem.paths, make_goal(problem.goal), None
        if problem.limits:
            self._limits = Quality(*problem.limits[:3], max(1, int(problem.limits[3])))
        self._links: dict[tuple[int, int], tuple[Quality, float]] = {}
        for node, hop, delay_ms, jitter_ms, loss, risk in problem.links:
            self._links[node, hop] = (Quality(delay_ms, jitter_ms, loss), risk)
            self._costs.setdefault(node, {})[hop] = delay_ms

    def cost(self, path: Path) -> float | None:
        try:
            qualities, risks = zip(*(self._links[edge] for edge in edges_of(path)), strict=True)
        except KeyError:
            return None
        cost = expected_cost(self._goal, self._limits, in_series(qualities), sum(risks))
        return min(MAX_COST, cost)

    def reroute(self, path: Path, random: Random) -> Path | None:
        """A mutation that reaches further than a walk: replace a stretch of the path with the
        shortest way under a random blend of delay, jitter, loss and hops."""
        start, end = sorted(random.sample(range(len(path)), 2))
        if random.random() < 0.5:
            start, end = 0, len(path) - 1
        whole = in_series(self._links[edge][0] for edge in edges_of(path))
        sizes = (whole.delay_ms, whole.jitter_ms**2, whole.loss, whole.hops)
        a, b, c, d = (random.random() ** 3 / max(LEAST_COST, size) for size in sizes)
        target, reached = node_of(path[end]), set(nodes_of(path[:start] + path[end + 1 :]))
        heap: list[tuple[float, Path]] = [(0.0, path[: start + 1])]
        while heap:
            length, way = heapq.heappop(heap)
            if (node := node_of(way[-1])) == target:
                mutant = way + path[end + 1 :]
                return mutant if len(mutant) <= MAX_HOPS + 1 else None
            if node not in reached:
                reached.add(node)
                for hop in self.leaving(node):
                    if node_of(hop) not in reached:
                        link, risk = self._links[node, hop]
                        step = a * link[0] + b * link[1] ** 2 + c * link[2] + d + risk
                        heapq.heappush(heap, (length + step, (*way, hop)))
        return None
