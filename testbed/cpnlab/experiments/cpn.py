"""The Cognitive Packet Network: loss and delay against load, for three goals."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from cpnd.routing.goals import DEFAULT_GOAL
from cpnlab.experiments import Claim, Curve, Document, Estimate, Options, Table, estimate
from cpnlab.experiments.cpn_testbed import (
    OURS,
    PER_ROUTE,
    PUBLISHED,
    ROUTINGS,
    Testbed,
    Trial,
    load_testbeds,
    pps_of,
    run_trial,
    side_by_side,
)
from cpnlab.experiments.verdicts import (
    MARGIN_PERCENT,
    MARGIN_POINTS,
    Test,
    above,
    all_of,
    any_of,
    below,
    judge,
    signed,
)
from cpnlab.report.document import Cell
from cpnlab.sweep.command import link_layer_note
from cpnlab.sweep.statistics import difference

GOALS = ("delay", "loss", "delay+loss")
METRICS = {"loss_percent": "Loss", "delay_ms": "Delay"}
# The goal delay ignores loss, so it is the same however loss is counted.
CASES = [*itertools.product(ROUTINGS, GOALS), *((PER_ROUTE, goal) for goal in GOALS[1:])]
WARM_UP_S = 1.0
PEAK_MBPS = (11, 12)
SHARED_FLOWS, SHARED_MBPS, SHARED_MOST_LOSS_PERCENT = 8, 15, 1


class Effort(NamedTuple):
    seeds: int
    loads_mbps: Sequence[float]
    seconds: float
    shared_seconds: float


QUICK = Effort(seeds=3, loads_mbps=(2, 6, 11.5, 14), seconds=3, shared_seconds=10)
FULL = Effort(10, loads_mbps=(2, 4, 6, 8, 10, 11, 12, 13, 14), seconds=10, shared_seconds=30)


def reproduce(options: Options) -> Document:
    effort = FULL if options.full else QUICK
    seeds = options.seed_range(effort.seeds)
    document = Document("Reproduction: Gelenbe et al., goals under load", seeds=seeds)
    for testbed in load_testbeds(options):
        sweep = _Sweep(options, testbed, effort, seeds)
        document.tables += [sweep.table(metric) for metric in METRICS]
        document.tables.append(sweep.means())
        document.curves += [sweep.curve(*each) for each in itertools.product(METRICS, ROUTINGS)]
        document.claims += sweep.claims()
        table, claim = _share_load(options, testbed, effort, seeds)
        document.tables.append(table)
        document.claims.append(claim)
        document.notes.append(testbed.describe())
    document.notes += [
        f"The paper's claims are judged on {PUBLISHED}. As in its section 2, the GA is off. Each "
        f"run warms up for {WARM_UP_S:g} s and measures {effort.seconds:g} s. Intervals are 95%, "
        f"over {len(seeds)} seeds. Load counts payload alone.",
        f"{PER_ROUTE} has our rule, loss_per_route: a source's counts of packets and ACKs start "
        "again with each route, where section 2.1 keeps them for each destination.",
        f"Without the link layer, {OURS} keeps each flow on one path, so that it stays in order: "
        "a single flow cannot exceed one link's rate. "
        f"The {SHARED_FLOWS} flows run for {effort.shared_seconds:g} s "
        "with default settings, and are counted from their first packet.",
        link_layer_note(options.link_layer),
    ]
    return document


class _Sweep:
    def __init__(self, options: Options, testbed: Testbed, effort: Effort, seeds: range) -> None:
        self._name, self._loads, self._seeds = testbed.name, effort.loads_mbps, seeds
        keys = [
            (routing, goal, load, seed)
            for (routing, goal), load, seed in itertools.product(CASES, self._loads, seeds)
            if routing != OURS or seed in seeds[: effort.seeds]  # it bears on no claim here
        ]
        trials = [
            Trial(testbed, routing, goal, False, pps_of(load), effort.seconds, seed, WARM_UP_S)
            for routing, goal, load, seed in keys
        ]
        self._outcomes = dict(zip(keys, options.map(run_trial, trials, "one flow"), strict=True))

    def _samples(self, metric: str, routing: str, goal: str, *loads: float) -> list[float]:
        """Each seed's mean over these loads; by default over all."""
        return [
            estimate(
                getattr(self._outcomes.get((routing, goal, load, seed)), metric, None)
                for load in loads or self._loads
            ).mean
            for seed in self._seeds
        ]

    def _figure(self, metric: str, routing: str, goal: str, *loads: float) -> Estimate:
        return estimate(self._samples(metric, routing, goal, *loads))

    def table(self, metric: str) -> Table:
        rows: list[list[Cell]] = [
            [load, goal, *(self._figure(metric, routing, goal, load) for routing in ROUTINGS)]
            for load, goal in itertools.product(self._loads, GOALS)
        ]
        columns = ["load_mbps", "goal", *(f"{routing}_{metric}" for routing in ROUTINGS)]
        return Table(f"{METRICS[metric]} of one flow on {self._name}", columns, rows)

    def curve(self, metric: str, routing: str) -> Curve:
        series = {
            f"goal {goal}": [(x, self._figure(metric, routing, goal, x)) for x in self._loads]
            for goal in GOALS
        }
        title = f"{METRICS[metric]} under {routing} on {self._name}"
        return Curve(title, "load_mbps", metric, series)

    def means(self) -> Table:
        rows: list[list[Cell]] = [
            [*case, *(self._figure(metric, *case) for metric in METRICS)] for case in CASES
        ]
        return Table(f"Means over the loads on {self._name}", ["routing", "goal", *METRICS], rows)

    def claims(self) -> list[Claim]:
        return [
            self._least_loss(PUBLISHED, "The goal loss gives the least loss"),
            self._least_loss(PER_ROUTE, "It does so with our rule, which counts for each route"),
            self._least_delay(),
            self._delay_peak(),
        ]

    def _gap(self, metric: str, routing: str, goal: str, other: str) -> Estimate:
        def samples(goal: str) -> list[float]:
            return self._samples(metric, routing if (routing, goal) in CASES else PUBLISHED, goal)

        return difference(samples(goal), samples(other))

    def _least_loss(self, routing: str, text: str) -> Claim:
        gaps = {g: self._gap("loss_percent", routing, "loss", g) for g in GOALS if g != "loss"}
        words = (f"{signed(gap)} points against {goal}" for goal, gap in gaps.items())
        return judge(
            text, ", ".join(words), all_of(below(gap, 0, MARGIN_POINTS) for gap in gaps.values())
        )

    def _margin_ms(self, goal: str, *loads: float) -> float:
        return self._figure("delay_ms", PUBLISHED, goal, *loads).mean * MARGIN_PERCENT / 100

    def _least_delay(self) -> Claim:
        gaps = {g: self._gap("delay_ms", PUBLISHED, g, "loss") for g in GOALS if g != "loss"}
        return judge(
            "The goal delay, or delay+loss, gives the least delay",
            "against loss: " + ", ".join(f"{goal} {signed(gap)} ms" for goal, gap in gaps.items()),
            any_of(below(gap, 0, self._margin_ms("loss")) for gap in gaps.values()),
        )

    def _delay_peak(self) -> Claim:
        low, high = PEAK_MBPS
        inside = [load for load in self._loads if low <= load <= high]
        outside = [load for load in self._loads if load not in inside]

        def rise(goal: str, start: float, end: float) -> Estimate:
            return difference(
                *(self._samples("delay_ms", PUBLISHED, goal, x) for x in (end, start))
            )

        def peaks(goal: str) -> Test:
            return any_of(
                all_of(above(rise(goal, x, peak), 0, self._margin_ms(goal, x)) for x in outside)
                for peak in inside
            )

        goals, ends = ("delay", "loss"), (inside[-1], outside[-1])
        rises = ", ".join(f"{goal} {signed(rise(goal, *ends))} ms" for goal in goals)
        return judge(
            f"Under the goals delay and loss, delay peaks at {low} to {high} Mbit/s and then falls",
            f"from {ends[0]:g} to {ends[1]:g} Mbit/s: {rises}",
            all_of(map(peaks, goals)),
        )


def _share_load(
    options: Options, testbed: Testbed, effort: Effort, seeds: range
) -> tuple[Table, Claim]:
    """More load than any one path can carry, in flows that each fit."""
    keys = list(itertools.product(ROUTINGS, seeds))
    pps, seconds = pps_of(SHARED_MBPS), effort.shared_seconds
    trials = [
        Trial(testbed, routing, DEFAULT_GOAL, True, pps, seconds, seed, flows=SHARED_FLOWS)
        for routing, seed in keys
    ]
    outcomes = dict(zip(keys, options.map(run_trial, trials, f"{SHARED_FLOWS} flows"), strict=True))

    def figure(routing: str, metric: str) -> Estimate:
        return estimate(getattr(outcomes[routing, seed], metric) for seed in seeds)

    metrics = (*METRICS, "reordered_percent")
    flows = f"{SHARED_FLOWS} flows totalling {SHARED_MBPS} Mbit/s"
    rows: list[list[Cell]] = [[r, *(figure(r, metric) for metric in metrics)] for r in ROUTINGS]
    claim = judge(
        f"Ours, not the paper's: under {OURS}, {flows} lose under {SHARED_MOST_LOSS_PERCENT}%",
        side_by_side(lambda routing: f"{figure(routing, 'loss_percent')}%"),
        below(figure(OURS, "loss_percent"), SHARED_MOST_LOSS_PERCENT),
    )
    return Table(f"{flows} on {testbed.name}", ["routing", *metrics], rows), claim
