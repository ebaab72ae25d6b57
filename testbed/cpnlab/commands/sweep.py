"""cpnlab sweep: run a scenario over ranges of parameters and seeds."""

from pathlib import Path
from typing import Annotated

import typer

from cpnd.files import InputError
from cpnlab import flags
from cpnlab.report import ReportOption
from cpnlab.sweep.command import (
    LinkLayerOption,
    cold_start_notes,
    conclude,
    link_layer_note,
    wants_replays,
)


@flags.with_overrides
def sweep(
    file: flags.ScenarioFile,
    overrides: flags.Overrides,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUES",
            help="Such as routing=cpn,antnet or flow.pps=100..800:100. May be repeated.",
        ),
    ] = None,
    seeds: flags.Seeds = 5,
    link_layer: LinkLayerOption = False,
    hosts: flags.Hosts = None,
    ssh: flags.Ssh = None,
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    journal: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Keep finished runs here, and resume from it.",
            show_default="SCENARIO.sweep.jsonl, in this folder",
        ),
    ] = None,
    report: ReportOption = None,
    as_json: flags.Json = False,
) -> None:
    """Run every combination of some parameters, with confidence intervals."""
    from cpnlab.remote.hosts import load_machines
    from cpnlab.sweep.parameters import parse_axis, plan_points, with_link_layer
    from cpnlab.sweep.study import Study

    axes = [parse_axis(text) for text in vary or ()]
    points = plan_points(file, axes, **overrides)
    notes = cold_start_notes(points)
    has_rivals = len({point.network.routing for point in points}) > 1
    if any(axis.name.lower() == "link_layer" for axis in axes):
        if link_layer:
            raise InputError("give either --link-layer or --vary link_layer, not both")
    elif has_rivals or link_layer:
        points = with_link_layer(points, link_layer)
        notes = [link_layer_note(link_layer), *notes] if has_rivals else notes
    first = points[0].scenario.seed
    study = Study(axes, points, range(first, first + seeds), load_machines(hosts, ssh))
    journal = journal or Path(f"{file.stem}.sweep.jsonl")
    document, failures = study.run(study.workers(jobs, scheduler), journal, wants_replays(report))
    document.notes += notes
    document.title = f"Sweep of {file.name}"
    conclude(document, failures, report, as_json)
