"""Sums up the runs as tables II and III and the 12 scenarios, and judges the paper's claims."""

import itertools
import math
import statistics
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from cpnlab.experiments import Claim, Curve, Document, Estimate, Table, estimate
from cpnlab.experiments.antnet.paper import (
    IMPROVED,
    LBR,
    LOSS_THRESHOLDS,
    ORIGINAL,
    OSPF,
    PRINTED_TRAFFIC,
    RIP,
    ROUTINGS,
    Backbone,
)
from cpnlab.experiments.antnet.trial import SITUATIONS, SLOT_S, Figures
from cpnlab.experiments.verdicts import (
    MARGIN_PERCENT,
    RISK,
    SMALL,
    Test,
    all_of,
    between,
    falls,
    judge,
    rises,
    signed,
)
from cpnlab.report.document import Cell
from cpnlab.sweep.statistics import change_percent

OURS = "cpn"
TAMED = {f"{routing}, tamed": routing for routing in (ORIGINAL, IMPROVED)}
THROUGHPUT, DELAY, LOSS = "throughput_pps", "delay_ms", "loss_percent"

Scenario = tuple[str, str, str]
"""Network, level of traffic, and situation."""


@dataclass(frozen=True)
class Findings:
    # By network, level of traffic, routing and seed; and then by situation.
    figures: Mapping[tuple[str, str, str, int], Mapping[str, Figures]]
    backbones: Mapping[str, Backbone]
    seeds: Sequence[int]

    def _samples(self, measure: str, scenario: Scenario, routing: str) -> list[float]:
        network, level, situation = scenario
        runs = (self.figures.get((network, level, routing, seed)) for seed in self.seeds)
        return [getattr(run[situation], measure) if run else math.nan for run in runs]

    def of(self, measure: str, scenario: Scenario, routing: str) -> Estimate:
        return estimate(self._samples(measure, scenario, routing))

    def gain(
        self, measure: str, scenarios: Sequence[Scenario], routing: str, base: str
    ) -> Estimate:
        """In percent, over all these scenarios. A run is one sample, paired by its traffic."""

        def means(name: str) -> list[float]:
            return [
                statistics.fmean(run)
                for _, situations in itertools.groupby(scenarios, key=lambda each: each[:2])
                for run in zip(*(self._samples(measure, s, name) for s in situations), strict=True)
            ]

        return change_percent(means(routing), means(base))

    def document(self) -> Document:
        tables = [self._beside_the_paper(network) for network in self.backbones]
        for network in self.backbones:
            tables.append(self._all_scenarios(network, THROUGHPUT, "packets/s"))
            tables.append(self._all_scenarios(network, DELAY, "mean delay in ms"))
        if any(routing in TAMED for _, _, routing, _ in self.figures):
            tables.append(self._tamed())
        return Document(
            title="A New Approach for AntNet Routing (Barán and Sosa)",
            tables=[*tables, self._beside_cpn()],
            claims=self._claims(),
            curves=[self._curve(network) for network in self.backbones],
            seeds=self.seeds,
        )

    def _beside_the_paper(self, network: str) -> Table:
        backbone = self.backbones[network]
        rows: list[list[Cell]] = []
        for situation, printed in backbone.printed.items():
            scenario = (network, PRINTED_TRAFFIC, situation)
            for routing in (*ROUTINGS, OURS):
                throughput, delay = printed.get(routing, (None, None))
                pps, ms, loss = (self.of(m, scenario, routing) for m in (THROUGHPUT, DELAY, LOSS))
                rows.append([situation, routing, throughput, pps, delay, ms, round(loss.mean, 1)])
        columns = ["situation", "routing", "paper_packets", "our_pps", "paper_ms", "our_ms"]
        columns.append("our_loss_percent")
        return Table(
            f"Table {backbone.table} ({backbone.name}), and ours on {network}", columns, rows
        )

    def _all_scenarios(self, network: str, measure: str, unit: str) -> Table:
        rows: list[list[Cell]] = [
            [*scenario[1:], *(self.of(measure, scenario, routing) for routing in ROUTINGS)]
            for scenario in itertools.product([network], LOSS_THRESHOLDS, SITUATIONS)
        ]
        return Table(
            f"The 12 scenarios on {network}: {unit}", ["traffic", "situation", *ROUTINGS], rows
        )

    def _tamed(self) -> Table:
        tamed_original, tamed_improved = TAMED
        pairs = [(IMPROVED, ORIGINAL), (tamed_improved, tamed_original), *TAMED.items()]
        return self._gains("The published rules and ours", pairs)

    def _beside_cpn(self) -> Table:
        return self._gains(OURS, [(OURS, routing) for routing in ROUTINGS])

    def _gains(self, subject: str, pairs: Sequence[tuple[str, str]]) -> Table:
        rows: list[list[Cell]] = []
        for network, pair in itertools.product(self.backbones, pairs):
            scenarios = [(network, PRINTED_TRAFFIC, situation) for situation in SITUATIONS]
            gains = [self.gain(each, scenarios, *pair) for each in (THROUGHPUT, DELAY)]
            rows.append([network, *pair, *gains])
        columns = ["network", "routing", "against", "more_throughput_percent", "more_delay_percent"]
        return Table(
            f"{subject} at {PRINTED_TRAFFIC} traffic, over the four situations", columns, rows
        )

    def _curve(self, network: str) -> Curve:
        series: dict[str, list[tuple[float | str, Estimate]]] = {}
        for routing in (*ROUTINGS, OURS):
            found = (self.figures.get((network, PRINTED_TRAFFIC, routing, s)) for s in self.seeds)
            runs = filter(None, found)
            slots = [[pps for each in SITUATIONS for pps in run[each].slots_pps] for run in runs]
            by_time = enumerate(zip(*slots, strict=True), 1)
            series[routing] = [(slot * SLOT_S, estimate(each)) for slot, each in by_time]
        return Curve(f"{network}: {', '.join(SITUATIONS)}", "seconds", "packets/s", series)

    def _claims(self) -> list[Claim]:
        classics, others = [RIP, OSPF], [RIP, OSPF, ORIGINAL, IMPROVED]
        return [
            *self._orders("AntNet 1.1 carries more than 1.0", THROUGHPUT, IMPROVED, [ORIGINAL]),
            *self._orders("AntNet 1.1 has less delay than 1.0", DELAY, IMPROVED, [ORIGINAL], falls),
            *self._orders("It carries more than RIP and OSPF", THROUGHPUT, IMPROVED, classics),
            *self._orders("It has more delay than they do", DELAY, IMPROVED, classics),
            *self._orders("LBR carries the least", THROUGHPUT, LBR, others, falls),
            self._within(
                "In tables II and III, 1.1 carries 16–33% more than OSPF", THROUGHPUT, 16, 33
            ),
            self._within("In tables II and III, 1.1 has 5–19% more delay than OSPF", DELAY, 5, 19),
        ]

    def _orders(
        self,
        text: str,
        measure: str,
        routing: str,
        others: Sequence[str],
        side: Callable[[Estimate], Test] = rises,
    ) -> list[Claim]:
        """The paper claims each order for every scenario. It may hold only on average."""
        scenarios = {
            network: list(itertools.product([network], LOSS_THRESHOLDS, SITUATIONS))
            for network in self.backbones
        }
        means = {
            f"against {other} on {network}": self.gain(measure, own, routing, other)
            for network, own in scenarios.items()
            for other in others
        }
        tests = [
            all_of(side(self.gain(measure, [each], routing, other)) for other in others)
            for each in itertools.chain(*scenarios.values())
        ]
        counts = Counter(test(RISK) for test in tests)
        return [
            judge(
                f"{text}, on average",
                "; ".join(f"{signed(gain)}% {name}" for name, gain in means.items()),
                all_of(map(side, means.values())),
            ),
            judge(
                f"{text}, in every scenario",
                f"taken singly, {counts[True]} hold, {counts[False]} do not, "
                f"{counts[SMALL]} are too small to matter, and {counts[None]} are undecided",
                all_of(tests),
            ),
        ]

    def _within(self, text: str, measure: str, low: float, high: float) -> Claim:
        gains = {
            f"{network}, {situation}": self.gain(
                measure, [(network, PRINTED_TRAFFIC, situation)], IMPROVED, OSPF
            )
            for network, backbone in self.backbones.items()
            for situation, printed in backbone.printed.items()
            if OSPF in printed
        }
        measured = "; ".join(f"{name}: {signed(gain)}%" for name, gain in gains.items())
        return judge(
            text,
            measured,
            all_of(between(gain, low, high, MARGIN_PERCENT) for gain in gains.values()),
        )
