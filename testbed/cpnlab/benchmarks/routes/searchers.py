"""What the neural network and the genetic algorithm each add, by paired seeds."""

import statistics
from collections.abc import Mapping, Sequence

from cpnd.config import Network
from cpnlab.benchmarks.routes import drift, limits
from cpnlab.experiments.verdicts import below, judge, signed
from cpnlab.report.document import Cell, Document, Table
from cpnlab.sweep.statistics import change_percent, estimate
from cpnlab.sweep.workers import Workers

RNN_TARGET_PERCENT, LIMITS_TARGET_PERCENT = 30, 2


def add_steering(
    document: Document, networks: Mapping[str, Network], seeds: Sequence[int], workers: Workers
) -> None:
    rows: list[list[Cell]] = []
    for name, network in networks.items():
        excess = {}
        for steering, parameters in drift.STEERINGS.items():
            steered = network.replace(parameters={"cpn": parameters})
            runs = workers.map(drift.measure, [(steered, seed) for seed in seeds], name)
            rows.append([name, steering, *map(estimate, zip(*runs, strict=True))])
            excess[steering] = [run.excess_percent for run in runs]
        change = change_percent(excess["rnn"], excess["random"])
        text = f"{name}: the RNN leaves {RNN_TARGET_PERCENT}% less excess delay than chance does"
        document.claims.append(
            judge(text, f"{signed(change)}%", below(change, -RNN_TARGET_PERCENT))
        )
    columns = ["network", "steering", *drift.Drift._fields]
    document.tables.append(Table("While links keep changing", columns, rows))


def add_limits(
    document: Document, networks: Mapping[str, Network], seeds: Sequence[int], workers: Workers
) -> None:
    rows: list[list[Cell]] = []
    for name, network in networks.items():
        for kind in limits.KINDS:
            for ga in (True, False):
                tasks = [limits.Task(network, kind, seed, ga) for seed in seeds]
                runs = workers.map(limits.measure, tasks, name)
                excess = estimate(statistics.fmean(o.excess_percent for o in run) for run in runs)
                outside = sum(not outcome.is_within for run in runs for outcome in run)
                rows.append([name, kind, "with" if ga else "without", excess, outside])
                if ga:
                    text = f"{name}, {kind}: within {LIMITS_TARGET_PERCENT}% of the least cost"
                    measured = f"{excess.text(2)}%, with {outside} routes outside their limits"
                    test = below(excess, LIMITS_TARGET_PERCENT)
                    document.claims.append(judge(text, measured, test))
    columns = ["network", "class", "ga", "excess_percent", "outside_limits"]
    document.tables.append(Table("Classes with limits", columns, rows))
