"""The router's end of the exchange with the GA. It never waits for the GA."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

import msgspec

from cpnd.files import InputError
from cpnd.routing.base import Router, TrafficClass
from cpnd.routing.ga.exchange import (
    MAX_COST,
    MAX_MEASUREMENTS,
    MAX_PROBLEM_LINKS,
    MAX_PROBLEMS,
    MAX_RANKED,
    SILENCE_S,
    Measurement,
    Problem,
    Ranking,
    Reply,
    Request,
)
from cpnd.routing.goals import Quality, is_sum
from cpnd.routing.naming import Selection, class_name, hop_names, node_name
from cpnd.routing.paths import Path, has_loop, node_of
from cpnd.routing.tables import LruTable

FIFO_PATHS = 1024
MAX_POPULATIONS_SHOWN = 256
SHOWN_FOR_S = 60.0
PROBLEM_INTERVAL_S = 1.0  # for each destination and class


class GaPort:
    """Queues measured paths for the GA, and hands its proposals to `on_proposal`.

    That gets the destination, the class and usable paths, best first. `fresh` tells the GA to let
    old measurements expire, which the published one does not.
    """

    def __init__(
        self, router: Router, on_proposal: Callable[[int, int, list[Path]], object], fresh: bool
    ) -> None:
        self._router, self._on_proposal, self._fresh = router, on_proposal, fresh
        # A newer measurement of a path replaces the one that waits, so no flow crowds out another.
        self._fifo: LruTable[tuple[int, int, Path], tuple[Sequence[Quality], float]]
        self._fifo = LruTable(FIFO_PATHS)
        self._rankings: LruTable[tuple[int, int], tuple[Ranking, float]]
        self._rankings = LruTable(MAX_POPULATIONS_SHOWN)
        self._problems: list[Problem] = []
        self._posed_at: LruTable[tuple[int, int], float] = LruTable(FIFO_PATHS)
        self._heard_at = float("-inf")
        self._pooled_hops = 0
        self._epoch = router.random.getrandbits(31) + 1

    @property
    def alive(self) -> bool:
        return self._router.now - self._heard_at <= SILENCE_S

    def record(
        self, destination: int, class_id: int, path: Path, qualities: Sequence[Quality]
    ) -> None:
        """Queue a path from this node, with the quality of each of its links."""
        if (class_id, destination) in self._posed_at:
            return
        if len(path) > 1 and not has_loop(path) and len(qualities) in (0, len(path) - 1):
            self._fifo[class_id, destination, path] = (qualities, self._router.now)

    def wants_problem(self, destination: int, rules: TrafficClass) -> bool:
        """Whether it is time to `pose` this search."""
        posed_at = self._posed_at.get((rules.id, destination), float("-inf"))
        return (
            self.alive
            and (rules.limits is not None or not is_sum(rules.goal_terms))
            and len(self._problems) < MAX_PROBLEMS
            and self._router.now - posed_at >= PROBLEM_INTERVAL_S * max(1, len(self._posed_at) / 16)
        )

    def pose(
        self,
        destination: int,
        rules: TrafficClass,
        links: Iterable[tuple[int, int, Quality, float]],
        paths: Sequence[Path],
    ) -> None:
        """Have the GA judge whole paths. A link is its node, its hop, its quality and its risk."""
        barred = rules.avoid_nodes - {destination}
        allowed = (
            (node, hop, quality.delay_ms, quality.jitter_ms, quality.loss, risk)
            for node, hop, quality, risk in links
            if node_of(hop) not in barred and (node, node_of(hop)) not in rules.avoid_links
        )
        terms = rules.goal_terms if isinstance(rules.goal_terms, str) else dict(rules.goal_terms)
        given = list(islice(allowed, MAX_PROBLEM_LINKS)), list(paths[:MAX_RANKED])
        limits = (*rules.limits[:3], rules.limits.hops) if rules.limits else None
        self._problems.append(Problem(rules.id, destination, terms, limits, *given))
        self._posed_at[rules.id, destination] = self._router.now

    def record_broken(self, destination: int, class_id: int, path: Path) -> None:
        """Make the GA forget a path's hops until they are measured again."""
        self.record(destination, class_id, path, ())

    def reset(self) -> None:
        """Make the GA start afresh, as it must when goals or constraints have changed."""
        self._epoch += 1
        self._rankings.clear()
        self._posed_at.clear()
        self._problems = []

    def size(self) -> int:
        return len(self._fifo) + len(self._rankings)

    def inspect(self, topic: str, arguments: Mapping[str, Any]) -> dict[str, Any] | None:
        if topic == "ga-exchange":
            return self._exchange(arguments)
        return self._describe(Selection(self._router, arguments)) if topic == "ga" else None

    def _exchange(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        try:
            request = msgspec.convert(arguments, Request)
        except msgspec.ValidationError as error:
            raise InputError(f"ga-exchange: {error}") from None
        self._heard_at, self._pooled_hops = self._router.now, request.hops
        if request.rankings and request.epoch == self._epoch:
            # These rankings were made before the GA heard that a path is broken.
            outdated = {key[:2] for key, (qualities, _) in self._fifo.items() if not qualities}
            for ranking in request.rankings:
                if (ranking.class_id, ranking.destination) not in outdated:
                    self._propose(ranking)
        reply = Reply(self._epoch, self._fresh, self._drain(), self._problems)
        self._problems = []
        answer: dict[str, Any] = msgspec.to_builtins(reply)
        return answer

    def _propose(self, ranking: Ranking) -> None:
        self._rankings[ranking.class_id, ranking.destination] = (ranking, self._router.now)
        if paths := [each.path for each in ranking.fittest if self._usable(ranking, each.path)]:
            self._on_proposal(ranking.destination, ranking.class_id, paths)

    def _usable(self, ranking: Ranking, path: Path) -> bool:
        router = self._router
        traffic_class = router.classes.get(ranking.class_id)
        link = router.links.get(path[1]) if len(path) > 1 else None
        return (
            traffic_class is not None
            and link is not None
            and link.up
            and (path[0], node_of(path[-1])) == (router.id, ranking.destination)
            and not has_loop(path)
            and traffic_class.allows(path)
        )

    def _drain(self) -> list[Measurement]:
        measurements: list[Measurement] = []
        while self._fifo and len(measurements) < MAX_MEASUREMENTS:
            (class_id, destination, path), (qualities, at) = self._fifo.popitem(last=False)
            if traffic_class := self._router.classes.get(class_id):
                costs = [min(MAX_COST, traffic_class.goal(each)) for each in qualities]
                age_s = max(0.0, self._router.now - at)
                measurements.append(Measurement(class_id, destination, path, costs, age_s))
        return measurements

    def _describe(self, selection: Selection) -> dict[str, Any]:
        router = self._router
        populations, individuals = [], []
        for (class_id, destination), (ranking, at) in reversed(self._rankings.items()):
            if selection.has(class_id, destination) and router.now - at <= SHOWN_FOR_S:
                key = {
                    "destination": node_name(router, destination),
                    "class": class_name(router, class_id),
                }
                age_s = round(router.now - at, 3)
                populations.append(
                    {**key, "size": ranking.size, "generation": ranking.generation, "age_s": age_s}
                )
                individuals += [
                    {
                        **key,
                        "path": hop_names(router, each.path),
                        "cost": round(each.cost, 3),
                        "origin": each.origin,
                    }
                    for each in ranking.fittest
                ]
        return {
            "alive": self.alive,
            "queued_paths": len(self._fifo),
            "pooled_hops": self._pooled_hops,
            "populations": populations,
            "fittest": individuals,
        }
