"""cpnlab compare: run one scenario under every routing algorithm."""

from typing import Annotated

import typer

from cpnd.routing.registry import algorithm_names
from cpnlab import flags
from cpnlab.report import ReportOption
from cpnlab.sweep.command import (
    JournalOption,
    LinkLayerOption,
    cold_start_notes,
    conclude,
    link_layer_note,
    wants_replays,
)


@flags.with_overrides
def compare(
    file: flags.ScenarioFile,
    overrides: flags.Overrides,
    routing: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME,NAME", help="Compare only these.", show_default="all"),
    ] = None,
    seeds: flags.Seeds = 1,
    link_layer: LinkLayerOption = False,
    hosts: flags.Hosts = None,
    ssh: flags.Ssh = None,
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    journal: JournalOption = None,
    report: ReportOption = None,
    as_json: flags.Json = False,
) -> None:
    """Run a scenario under every routing algorithm, and the rivals at their best too."""
    from cpnlab.remote.hosts import load_machines
    from cpnlab.sweep.parameters import Axis, plan_points, with_link_layer
    from cpnlab.sweep.rivals import add_best_rivals
    from cpnlab.sweep.study import Study

    named = [name for text in routing or () for name in text.lower().replace(",", " ").split()]
    axes = [Axis("routing", list(dict.fromkeys(named)) or algorithm_names())]
    points = plan_points(file, axes, **overrides)
    points = with_link_layer(points, link_layer)
    first = points[0].scenario.seed
    study = Study(axes, points, range(first, first + seeds), load_machines(hosts, ssh))
    workers = study.workers(jobs, scheduler)
    document, failures = study.run(workers, journal, wants_replays(report))
    failures = add_best_rivals(document, study, workers, journal) + failures
    document.notes += [link_layer_note(link_layer), *cold_start_notes(points)]
    document.title = f"Routing algorithms on {file.name}"
    conclude(document, failures, report, as_json)
