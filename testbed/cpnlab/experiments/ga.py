"""The genetic algorithm, on and off, at four levels of background traffic."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from cpnlab.experiments import Claim, Curve, Document, Estimate, Options, Table, estimate
from cpnlab.experiments.cpn_testbed import (
    OURS,
    PUBLISHED,
    ROUTINGS,
    Outcome,
    Testbed,
    Trial,
    load_testbeds,
    run_trial,
    side_by_side,
)
from cpnlab.experiments.verdicts import Test, all_of, below, between, falls, judge, rises, signed
from cpnlab.report.document import Cell
from cpnlab.sweep.command import link_layer_note
from cpnlab.sweep.statistics import change_percent

BACKGROUNDS_MBPS = (0, 2.4, 4, 8)
LIGHT_PPS, LOW_PPS = 600, 300  # where the paper sees the GA's gain end: unloaded, and under load
WARM_UP_S = 2.0
LEAST_GAIN_PERCENT = 10  # for the paper's "about 20%"
LITTLE_PERCENT = 10  # for its "little difference"
MOST_HARM_PERCENT = 2

Point = tuple[float, float]  # background in Mbit/s, and packets a second


class Effort(NamedTuple):
    seeds: int
    rates_pps: Sequence[float]
    packets: int


QUICK = Effort(seeds=3, rates_pps=(100, 400, 800), packets=1500)
FULL = Effort(seeds=10, rates_pps=range(100, 900, 100), packets=10_000)


def reproduce(options: Options) -> Document:
    effort = FULL if options.full else QUICK
    seeds = options.seed_range(effort.seeds)
    document = Document("Reproduction: Gelenbe et al., the genetic algorithm", seeds=seeds)
    for testbed in load_testbeds(options):
        sweep = _Sweep(options, testbed, effort, seeds)
        document.tables += [sweep.table(routing) for routing in ROUTINGS]
        document.curves += [sweep.curve(background) for background in BACKGROUNDS_MBPS]
        document.claims += [*sweep.papers_claims(), sweep.never_worse()]
        document.notes.append(testbed.describe())
    document.notes.append(
        f'The paper\'s claims are judged on {PUBLISHED}: "about 20%" as {LEAST_GAIN_PERCENT}% or '
        f'more, and "little difference" as under {LITTLE_PERCENT}%. Its drawing of this '
        "experiment's network is not in its text, so the testbed of its section 2 stands in. The "
        f"goal is delay. Each run warms up for {WARM_UP_S:g} s and measures {effort.packets:,} "
        f"packets. Intervals are 95%, over {len(seeds)} seeds."
    )
    document.notes.append(link_layer_note(options.link_layer))
    return document


class _Sweep:
    def __init__(self, options: Options, testbed: Testbed, effort: Effort, seeds: range) -> None:
        self._name, self._rates, self._seeds = testbed.name, effort.rates_pps, seeds
        self._points = list(itertools.product(BACKGROUNDS_MBPS, self._rates))
        keys = list(itertools.product(ROUTINGS, (False, True), self._points, seeds))
        trials = [
            Trial(testbed, routing, "delay", ga, pps, effort.packets / pps, seed, WARM_UP_S, load)
            for routing, ga, (load, pps), seed in keys
        ]
        self._outcomes = dict(zip(keys, options.map(run_trial, trials), strict=True))

    def _runs(self, routing: str, ga: bool, point: Point) -> list[Outcome]:
        return [self._outcomes[routing, ga, point, seed] for seed in self._seeds]

    def _delay(self, routing: str, ga: bool, point: Point) -> Estimate:
        return estimate(run.delay_ms for run in self._runs(routing, ga, point))

    def _loss(self, routing: str, ga: bool, point: Point) -> float:
        return estimate(run.loss_percent for run in self._runs(routing, ga, point)).mean

    def _change_percent(self, routing: str, *points: Point) -> Estimate:
        """What the GA does to the delay. Each point weighs the same, however slow it is."""

        def relative_delays(ga: bool) -> list[float]:
            usual_ms = [self._delay(routing, False, point).mean for point in points]
            by_seed = zip(*(self._runs(routing, ga, point) for point in points), strict=True)
            return [
                estimate(
                    run.delay_ms and run.delay_ms / ms
                    for run, ms in zip(runs, usual_ms, strict=True)
                ).mean
                for runs in by_seed
            ]

        return change_percent(relative_delays(True), relative_delays(False))

    def table(self, routing: str) -> Table:
        columns = ["background_mbps", "pps", "delay_ms", "with_GA_ms", "change_percent"]
        rows: list[list[Cell]] = [
            [
                *point,
                *(self._delay(routing, ga, point) for ga in (False, True)),
                self._change_percent(routing, point),
                *(round(self._loss(routing, ga, point), 2) for ga in (False, True)),
            ]
            for point in self._points
        ]
        title = f"{routing} on {self._name}, without the GA and with it"
        return Table(title, [*columns, "loss_percent", "with_GA_percent"], rows)

    def curve(self, background: float) -> Curve:
        series = {
            f"{routing}{' with the GA' if ga else ''}": [
                (pps, self._delay(routing, ga, (background, pps))) for pps in self._rates
            ]
            for routing, ga in itertools.product(ROUTINGS, (False, True))
        }
        title = f"Delay with {background:g} Mbit/s of background on {self._name}"
        return Curve(title, "packets/s", "delay_ms", series, log_y=True)

    def papers_claims(self) -> list[Claim]:
        return [
            self._claim(
                f"With no background, under {LIGHT_PPS} packets/s the GA cuts delay by about 20%",
                [(0, pps) for pps in self._rates if pps < LIGHT_PPS],
                lambda change: below(change, -LEAST_GAIN_PERCENT),
            ),
            self._claim(
                f"With 2.4 or 4 Mbit/s of background, it cuts delay up to {LOW_PPS} packets/s",
                [(load, pps) for load in (2.4, 4) for pps in self._rates if pps <= LOW_PPS],
                falls,
            ),
            self._claim(
                f"With 4 Mbit/s of background, it raises delay above {LOW_PPS} packets/s",
                [(4, pps) for pps in self._rates if pps > LOW_PPS],
                rises,
            ),
            self._claim(
                "With 8 Mbit/s of background, it makes little difference",
                [(8, pps) for pps in self._rates],
                lambda change: between(change, -LITTLE_PERCENT, LITTLE_PERCENT),
            ),
        ]

    def _claim(self, text: str, points: list[Point], test: Callable[[Estimate], Test]) -> Claim:
        changes = {routing: self._change_percent(routing, *points) for routing in ROUTINGS}
        measured = side_by_side(lambda routing: f"{signed(changes[routing])}%")
        return judge(text, measured, test(changes[PUBLISHED]))

    def never_worse(self) -> Claim:
        def words(routing: str) -> str:
            changes = {point: self._change_percent(routing, point) for point in self._points}
            (background, pps), change = max(changes.items(), key=lambda each: each[1].mean)
            return f"at worst {signed(change)}% ({background:g} Mbit/s, {pps:g} packets/s)"

        return judge(
            f"Ours, not the paper's: under {OURS}, it adds at most {MOST_HARM_PERCENT}% of delay",
            side_by_side(words),
            all_of(below(self._change_percent(OURS, p), MOST_HARM_PERCENT) for p in self._points),
        )
