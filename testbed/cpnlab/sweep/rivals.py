"""Runs the rivals of `cpn` with other settings too, so that defaults alone judge none."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from cpnd.routing.goals import DEFAULT_GOAL, Quality, make_goal
from cpnlab.report.document import Cell, Document, Table
from cpnlab.scenario import bind
from cpnlab.sweep.measures import MEASURES
from cpnlab.sweep.parameters import Axis, Point
from cpnlab.sweep.statistics import Estimate
from cpnlab.sweep.study import Study
from cpnlab.sweep.workers import Workers

AS_GIVEN = "as above"
_QUICK_ANTS = {"ant_interval_s": 0.05, "unvisited_only": True, "max_reward": 0.9}
TUNINGS: dict[str, list[dict[str, Any]]] = {
    "link-state": [{"metric": "goal"}],
    "distance-vector": [{"update_interval_s": 1}],
    "load-balancing": [{"update_interval_s": 1}],
    "antnet": [_QUICK_ANTS, _QUICK_ANTS | {"data_exponent": 4}],
    "antnet-1.0": [_QUICK_ANTS],
    "ant-colony": [{"backtracking": True}],
    "cpn-classic": [{"loss_per_route": True}],
}


def add_best_rivals(
    document: Document, study: Study, workers: Workers, journal: Path | None
) -> list[str]:
    """Add a table to the document of a study by routing. Returns a line for each failed run."""
    points = [tuned for point in study.points for tuned in _tuned(point)]
    if not points:
        return []
    axes = [Axis(name, [p.values[i] for p in points]) for i, name in enumerate(("routing", "with"))]
    found, failures = replace(study, axes=axes, points=points).run(workers, journal)
    tried = found.tables[0]
    best = [
        min([[routing, AS_GIVEN, *figures], *own], key=_cost)
        for routing, *figures in document.tables[0].rows
        if (own := [row for row in tried.rows if row[0] == routing])
    ]
    document.tables.insert(1, Table("Rivals at their best", tried.columns, best))
    document.details.append(Table("Settings tried", tried.columns, tried.rows))
    document.notes.append(
        f"A rival's best is that of the settings tried, by the goal {DEFAULT_GOAL}. "
        "A key that the files set is left as it is."
    )
    return failures


def _tuned(point: Point) -> list[Point]:
    routing, scenario = point.network.routing, point.scenario
    given = point.network.parameters.get(routing, {})
    points = {}
    for tuning in TUNINGS.get(routing, ()):
        if changes := {key: value for key, value in tuning.items() if key not in given}:
            label = ", ".join(f"{key} = {json.dumps(value)}" for key, value in changes.items())
            changed = scenario.replace(parameters=scenario.parameters | {routing: given | changes})
            points[label] = Point((routing, label), *bind(changed, point.network))
    return list(points.values())


def _cost(row: Sequence[Cell]) -> float:
    figures = dict(zip(MEASURES, row[2:], strict=True))
    delay, loss = figures["delay_ms"], figures["loss_percent"]
    if not (isinstance(delay, Estimate) and isinstance(loss, Estimate) and delay.samples):
        return math.inf
    return make_goal(DEFAULT_GOAL)(Quality(delay.mean, loss=loss.mean / 100))
