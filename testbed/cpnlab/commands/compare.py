"""cpnlab compare: simulate one scenario under every routing algorithm."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from cpnd.routing.registry import algorithm_names
from cpnlab import flags
from cpnlab.report import ReportOption
from cpnlab.sweep.command import (
    JournalOption,
    LinkLayerOption,
    conclude,
    link_layer_note,
    wants_replays,
)


def compare(
    file: Annotated[Path, typer.Argument(metavar="SCENARIO", help="The scenario file.")],
    routing: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME,NAME", help="Compare only these.", show_default="all"),
    ] = None,
    seeds: flags.Seeds = 1,
    seed: flags.Seed = None,
    seconds: flags.Seconds = None,
    network: flags.NetworkName = None,
    link_layer: LinkLayerOption = False,
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    journal: JournalOption = None,
    report: ReportOption = None,
    as_json: flags.Json = False,
) -> None:
    """Simulate a scenario under every routing algorithm, and the rivals at their best too."""
    from cpnlab.sweep.parameters import Axis, plan_points
    from cpnlab.sweep.rivals import add_best_rivals
    from cpnlab.sweep.study import Study
    from cpnlab.sweep.workers import Workers

    named = [name for text in routing or () for name in text.lower().replace(",", " ").split()]
    axes = [Axis("routing", list(dict.fromkeys(named)) or algorithm_names())]
    points = plan_points(file, axes, seed=seed, seconds=seconds, network=network)
    points = [replace(each, network=each.network.replace(link_layer=link_layer)) for each in points]
    first = points[0].scenario.seed
    study = Study(axes, points, range(first, first + seeds))
    workers = Workers(jobs, scheduler)
    document, failures = study.run(workers, journal, wants_replays(report))
    failures = add_best_rivals(document, study, workers, journal) + failures
    document.notes.append(link_layer_note(link_layer))
    document.title = f"Routing algorithms on {file.name}"
    conclude(document, failures, report, as_json)


def register(app: typer.Typer) -> None:
    example = "cpnlab compare etc/scenarios/failover.toml --seeds 5 --report compare.html"
    app.command(epilog=f"Example: {example}")(compare)
