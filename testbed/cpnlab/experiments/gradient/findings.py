"""Sums up the runs as parts A and B, and judges the paper's claims by paired seeds."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

from cpnd.routing.paths import MAX_HOPS
from cpnlab.experiments import Claim, Curve, Document, Estimate, Table, estimate
from cpnlab.experiments.gradient import paper
from cpnlab.experiments.gradient.paper import PART_A, TOP_LOAD, WEIGHTS
from cpnlab.experiments.gradient.trial import LIMIT_DIAMETERS, Figures
from cpnlab.experiments.verdicts import (
    MARGIN_PERCENT,
    MARGIN_POINTS,
    Test,
    above,
    all_of,
    below,
    between,
    judge,
    signed,
)
from cpnlab.report.document import Cell
from cpnlab.sweep.statistics import change_percent, difference

LIMITS = {  # on a path's length, in diameters of the network
    "gradient, limit 1 diameter": 1.0,
    "gradient": LIMIT_DIAMETERS,
    f"gradient, limit {MAX_HOPS} hops": float(MAX_HOPS),
}
MAIN_MEASURES = ("blocking", "throughput_mbps", "balance", "fairness", "path_ratio")
NEAR_BLOCKING = 0.05  # how near ours must be, to count as the paper's figure
SIMILAR_BLOCKING = MARGIN_POINTS / 100


@dataclass(frozen=True)
class Findings:
    figures: Mapping[tuple[str, str, int, int], Figures]  # by network, routing, load and seed
    sizes: Mapping[str, int]
    loads: Sequence[int]
    seeds: Sequence[int]

    def _samples(
        self, measure: str, network: str, routing: str, load: int = TOP_LOAD
    ) -> list[float]:
        runs = (self.figures.get((network, routing, load, seed)) for seed in self.seeds)
        return [getattr(run, measure) if run else math.nan for run in runs]

    def of(self, measure: str, network: str, routing: str, load: int = TOP_LOAD) -> Estimate:
        return estimate(self._samples(measure, network, routing, load))

    def _excess(self, measure: str, network: str, routing: str, other: str) -> Estimate:
        """By how much a routing exceeds another. For balance, in its distance from 1."""
        samples = [self._samples(measure, network, each) for each in (routing, other)]
        if measure == "balance":
            samples = [[abs(value - 1) for value in each] for each in samples]
        return difference(*samples)

    def document(self) -> Document:
        return Document(
            title="Parameterised Gradient Based Routing (Balasubramaniam et al.)",
            tables=[
                *(self._table(f"Part A: {load} requests/s", PART_A, load) for load in self.loads),
                self._table(f"Part B: {TOP_LOAD} requests/s", list(WEIGHTS), TOP_LOAD),
                self._beside_the_paper(),
                self._limits(),
            ],
            claims=[*self._part_a_claims(), *self._part_b_claims()],
            curves=[self._curve(measure) for measure in MAIN_MEASURES],
            seeds=self.seeds,
        )

    def _table(self, title: str, routings: Sequence[str], load: int) -> Table:
        rows: list[list[Cell]] = [
            [network, routing, *(self.of(each, network, routing, load) for each in MAIN_MEASURES)]
            for network in self.sizes
            for routing in routings
        ]
        return Table(title, ["network", "routing", *MAIN_MEASURES], rows)

    def _beside_the_paper(self) -> Table:
        periods = ("blocking", "start_blocking", "steady_blocking")
        rows = [
            [network, routing, printed.get(size), *(self.of(m, network, routing) for m in periods)]
            for network, size in self.sizes.items()
            for routing, printed in paper.BLOCKING.items()
        ]
        title = f"Blocking at {TOP_LOAD} requests/s, beside the paper's"
        return Table(
            title, ["network", "routing", "paper", "ours", "at_start", "when_steady"], rows
        )

    def _limits(self) -> Table:
        def gain(measure: str, network: str, routing: str) -> Estimate:
            samples = (self._samples(measure, network, each) for each in (routing, "ant-colony"))
            return change_percent(*samples)

        rows: list[list[Cell]] = [
            [
                network,
                routing,
                self.of("blocking", network, routing),
                self.of("path_ratio", network, routing),
                gain("throughput_mbps", network, routing),
                gain("steady_throughput_mbps", network, routing),
            ]
            for network in self.sizes
            for routing in LIMITS
        ]
        columns = ["blocking", "path_ratio", "carried_over_ANTS_percent", "when_steady_percent"]
        title = f"Our limit on a path's length, at {TOP_LOAD} requests/s"
        return Table(title, ["network", "routing", *columns], rows)

    def _curve(self, measure: str) -> Curve:
        series = {
            routing: [(network, self.of(measure, network, routing)) for network in self.sizes]
            for routing in dict.fromkeys([*PART_A, *WEIGHTS])
        }
        name = measure.replace("_", " ")
        return Curve(f"{name.capitalize()} at {TOP_LOAD} requests/s", "network", name, series)

    def _claim(
        self,
        text: str,
        measure: str,
        pairs: Sequence[tuple[str, str]],
        test: Callable[..., Test],
        sizes: Callable[[int], bool] = lambda size: True,
    ) -> list[Claim]:
        """A claim on each pair's difference, on every network of these sizes."""
        networks = [network for network, size in self.sizes.items() if sizes(size)]
        gaps = {pair: [self._excess(measure, each, *pair) for each in networks] for pair in pairs}
        listed = "; ".join(
            f"{a} less {b}: {', '.join(signed(gap, 0 if 'mbps' in measure else 3) for gap in row)}"
            for (a, b), row in gaps.items()
        )
        whole = all_of(
            test(gap, margin=self._margin(measure, network, other))
            for (_, other), row in gaps.items()
            for network, gap in zip(networks, row, strict=True)
        )
        return [judge(text, f"On {', '.join(networks)}. {listed}", whole)] if networks else []

    def _margin(self, measure: str, network: str, routing: str) -> float:
        if measure.endswith("blocking"):
            return SIMILAR_BLOCKING
        return self.of(measure, network, routing).mean * MARGIN_PERCENT / 100

    def _near_the_paper(self) -> list[Claim]:
        printed = paper.BLOCKING["gradient"]
        misses = [
            estimate(each - printed[size] for each in self._samples("blocking", name, "gradient"))
            for name, size in self.sizes.items()
            if size in printed
        ]
        claim = judge(
            f"PGBR blocks 0.175, 0.13, 0.10 and 0.12 of requests (to within {NEAR_BLOCKING})",
            "ours less the paper's: " + ", ".join(signed(miss, 3) for miss in misses),
            all_of(between(miss, -NEAR_BLOCKING, NEAR_BLOCKING) for miss in misses),
        )
        return [claim] if misses else []

    def _part_a_claims(self) -> list[Claim]:
        gradient, ants, shortest = PART_A
        both = [(gradient, ants), (gradient, shortest)]
        ratios = [self.of("path_ratio", network, gradient) for network in self.sizes]
        return [
            *self._near_the_paper(),
            *self._claim("PGBR blocks less than ANTS", "blocking", both[:1], below),
            *self._claim("ANTS blocks more at the start", "start_blocking", both[:1], below),
            *self._claim(
                "Shortest path blocks most",
                "blocking",
                [(shortest, gradient), (shortest, ants)],
                above,
            ),
            *self._claim("PGBR carries more than ANTS", "throughput_mbps", both[:1], above),
            *self._claim("PGBR's balance is nearest to 1", "balance", both, below),
            *self._claim("PGBR's paths are the longest", "path_ratio", both, above),
            judge(
                "They are up to 1.5 times the shortest",
                ", ".join(map(str, ratios)),
                all_of(below(ratio, 1.5, 1.5 * MARGIN_PERCENT / 100) for ratio in ratios),
            ),
        ]

    def _part_b_claims(self) -> list[Claim]:
        high, middle, low = WEIGHTS
        return [
            *self._claim(
                f"Up to 100 nodes, the weights hardly change blocking (by {SIMILAR_BLOCKING})",
                "blocking",
                list(combinations(WEIGHTS, 2)),
                lambda gap, margin: between(gap, -margin, margin),
                lambda size: size <= 100,
            ),
            *self._claim(
                "On larger networks, γ = 0.6 blocks least",
                "blocking",
                [(high, middle), (high, low)],
                below,
                lambda size: size > 100,
            ),
            *self._claim(
                "With γ = 0.4, balance is nearest to 1",
                "balance",
                [(low, high), (low, middle)],
                below,
            ),
            *self._claim("Paths grow as γ falls", "path_ratio", list(pairwise(WEIGHTS)), below),
        ]
