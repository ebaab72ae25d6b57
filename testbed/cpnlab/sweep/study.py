"""Runs every point of a sweep with every seed, and sums up what they measured."""

import json
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from cpnd.files import InputError
from cpnlab.netns import LabError
from cpnlab.remote.hosts import HostError, Machines
from cpnlab.report.document import Cell, Curve, Document, Table, axis_label
from cpnlab.results import Result, host_notes
from cpnlab.sim import simulate
from cpnlab.sweep.journal import resumable_map, run_key
from cpnlab.sweep.measures import MEASURES, Measures, measure
from cpnlab.sweep.parameters import Axis, Point
from cpnlab.sweep.statistics import Estimate, difference, estimate
from cpnlab.sweep.workers import Workers

MAX_RUNS = 100_000
MAX_REPLAYS = 16
OURS = "cpn"
_CHARTED = ("delay_ms", "loss_percent", "throughput_mbps", "control_percent")


@dataclass(frozen=True)
class Run:
    point: Point
    seed: int
    replay: bool  # whether the whole result is wanted, and not only its measures
    machines: Machines | None


@dataclass(frozen=True)
class Outcome:
    measures: Measures
    result: Result | None = None
    failure: str | None = None
    clock_error_ms: float = 0
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Study:
    axes: Sequence[Axis]
    points: Sequence[Point]
    seeds: Sequence[int]
    machines: Machines | None = None  # or the simulator

    def workers(self, jobs: int | None, scheduler: str | None) -> Workers:
        if not self.machines:
            return Workers(jobs, scheduler)
        if scheduler or (jobs or 1) > 1:
            raise InputError("runs on --hosts go one at a time; leave out --jobs and --scheduler")
        from cpnlab.remote.runner import check

        for point in self.points:
            check(point.scenario, point.network, self.machines)
        return Workers(jobs=1)

    def run(
        self, workers: Workers, journal: Path | None, replays: bool = False
    ) -> tuple[Document, list[str]]:
        """The findings, and a line for each run that failed."""
        if (count := len(self.points) * len(self.seeds)) > MAX_RUNS:
            raise InputError(f"this makes {count:,} runs; the limit is {MAX_RUNS:,}")
        runs, keys, hosts = [], [], self.machines and self.machines.hosts
        for number, point in enumerate(self.points):
            scenario = point.scenario.model_dump_json(exclude={"seed"})
            point_key = run_key(scenario, point.network.model_dump_json(), hosts)
            for seed in self.seeds:
                replay = replays and seed == self.seeds[0] and number < MAX_REPLAYS
                runs.append(Run(point, seed, replay, self.machines))
                keys.append(run_key(point_key, seed, replay))
        # A real network changes as time passes, so the runs that a seed pairs follow one another.
        order = sorted(range(len(runs)), key=lambda index: runs[index].seed)
        tasks = [runs[index] for index in order], [keys[index] for index in order]
        done = resumable_map(
            workers, make_run, *tasks, journal, is_final=lambda each: not each.failure
        )
        by_index = dict(zip(order, done, strict=True))
        outcomes = [by_index[index] for index in range(len(runs))]
        failures = [
            f"{self._label(run.point)}, seed {run.seed}, failed: {outcome.failure}"
            for run, outcome in zip(runs, outcomes, strict=True)
            if outcome.failure
        ]
        return self._document(runs, outcomes), failures

    def _document(self, runs: Sequence[Run], outcomes: Sequence[Outcome]) -> Document:
        each = len(self.seeds)
        groups = [outcomes[first : first + each] for first in range(0, len(outcomes), each)]
        means = [{key: estimate(_of(key, group)) for key in MEASURES} for group in groups]
        names = [axis.name for axis in self.axes]
        summary = [
            [*_cells(point), *mean.values()] for point, mean in zip(self.points, means, strict=True)
        ]
        details = [
            [*_cells(run.point), run.seed, *map(outcome.measures.get, MEASURES)]
            for run, outcome in zip(runs, outcomes, strict=True)
        ]
        notes = ["One seed. --seeds 5 would give confidence intervals, and paired differences."]
        if each > 1:
            notes = [f"Means of {each} seeds, with 95% confidence intervals."]
        if self.machines:
            error_ms = max(outcome.clock_error_ms for outcome in outcomes)
            notes.append(
                f"On real machines, whose clocks leave each delay within ±{error_ms:g} ms."
            )
            notes += dict.fromkeys(note for outcome in outcomes for note in outcome.notes)
        return Document(
            tables=[Table("Results", [*names, *MEASURES], summary), *self._differences(groups)],
            details=[Table("Runs", [*names, "seed", *MEASURES], details)],
            curves=[self._curve(key, [mean[key] for mean in means]) for key in _CHARTED],
            notes=notes,
            runs={
                self._label(run.point): outcome.result
                for run, outcome in zip(runs, outcomes, strict=True)
                if outcome.result
            },
            seeds=self.seeds,
            scenario=self.points[0].scenario.model_dump(
                mode="json", by_alias=True, exclude_none=True
            ),
        )

    def _differences(self, groups: Sequence[Sequence[Outcome]]) -> list[Table]:
        """Each point less the one that has the first routing, or the first axis's first value."""
        if len(self.seeds) < 2 or len(self.points) < 2:
            return []
        names = [axis.name for axis in self.axes]
        varied = [i for i, axis in enumerate(self.axes) if len(axis.values) > 1]
        along = min(varied, key=lambda i: names[i].lower() != "routing")
        values = self.axes[along].values
        base = OURS if OURS in values else values[0]
        pairs = list(zip(self.points, groups, strict=True))
        bases = {self._label(p, without=along): g for p, g in pairs if p.values[along] == base}
        rows = [
            [*_cells(point), *(difference(_of(key, group), _of(key, old)) for key in MEASURES)]
            for point, group in pairs
            if point.values[along] != base and (old := bases.get(self._label(point, without=along)))
        ]
        title = f"Paired differences from {_describe(names[along], base)}"
        return [Table(title, [*names, *MEASURES], rows)]

    def _curve(self, key: str, means: Sequence[Estimate]) -> Curve:
        """The first axis of numbers runs along x, and the others make the series."""
        numeric = [all(type(v) in (int, float) for v in axis.values) for axis in self.axes]
        along = numeric.index(True) if any(numeric) else 0
        series: dict[str, list[tuple[float | str, Estimate]]] = {}
        for point, mean in zip(self.points, means, strict=True):
            x = point.values[along] if any(numeric) else self._label(point, only=along)
            series.setdefault(self._label(point, without=along), []).append((x, mean))
        x_label = self.axes[along].name if self.axes else ""
        by = f" by {axis_label(x_label).partition(' (')[0].lower()}" if x_label else ""
        title = MEASURES[key].partition(" (")[0] + by
        return Curve(title, x_label, MEASURES[key], series)

    def _label(self, point: Point, only: int | None = None, without: int | None = None) -> str:
        words = [
            _describe(axis.name, value)
            for index, (axis, value) in enumerate(zip(self.axes, point.values, strict=True))
            if only in (None, index) and index != without
        ]
        return ", ".join(words) or PurePath(point.scenario.network).name


def _of(key: str, group: Sequence[Outcome]) -> list[float | None]:
    return [outcome.measures.get(key) for outcome in group]


def _describe(name: str, value: Any) -> str:
    return (
        value
        if name in ("routing", "network") and isinstance(value, str)
        else f"{name} = {_text(value)}"
    )


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _cells(point: Point) -> list[Cell]:
    return [_text(value) if isinstance(value, list | dict) else value for value in point.values]


def make_run(run: Run) -> Outcome:
    scenario, network = run.point.scenario.replace(seed=run.seed), run.point.network
    try:
        if run.machines:
            from cpnlab.remote import runner

            result = runner.run(scenario, network, run.machines)
        else:
            result = simulate(scenario, network)
    except HostError:
        raise
    except Exception as error:  # one algorithm's fault must not cost the others their results
        frame = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{type(error).__name__} at {PurePath(frame.filename).name}:{frame.lineno}: "
        return Outcome(
            {}, failure=f"{'' if isinstance(error, InputError | LabError) else where}{error}"
        )
    error_ms = (result["overall"] or {}).get("clock_error_ms", 0)
    return Outcome(
        measure(result), result if run.replay else None, None, error_ms, host_notes(result)
    )
