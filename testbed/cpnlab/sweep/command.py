"""What `sweep`, `compare` and `reproduce` share as commands."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from cpnd.routing.registry import find_algorithm
from cpnlab.report import write_reports
from cpnlab.report.document import Document
from cpnlab.report.terminal import print_document
from cpnlab.sweep.parameters import Point

MAX_FAILURES_SHOWN = 20

JournalOption = Annotated[
    Path | None,
    typer.Option("--journal", metavar="FILE", help="Keep finished runs here, and resume from it."),
]
LinkLayerOption = Annotated[
    bool,
    typer.Option("--link-layer", help="Let cpn and cpn-areas use the link layer; no rival has it."),
]


def link_layer_note(is_on: bool) -> str:
    if is_on:
        return "cpn and cpn-areas have the link layer and the others do not, so not all are alike."
    return "All run without the link layer, so that only routing is compared; see --link-layer."


def cold_start_notes(points: Sequence[Point]) -> list[str]:
    cold = {
        point.network.routing for point in points if not point.scenario.prelude_s(point.network)
    }
    return [
        f"{name} starts cold. Its paper first gives it {own_s:g} s, as --settle paper does."
        for name in sorted(cold)
        if (own_s := find_algorithm(name).settle_s)
    ]


def wants_replays(reports: Sequence[Path] | None) -> bool:
    """Whether a report will show single runs, which are too large to fetch for nothing."""
    return any(
        path.suffix.lower().startswith(".htm") or "{}" in path.name for path in reports or ()
    )


def conclude(
    document: Document, failures: Sequence[str], reports: Sequence[Path] | None, as_json: bool
) -> None:
    document.notes += failures[:MAX_FAILURES_SHOWN]
    print_document(document, as_json)
    write_reports(reports, document)
    if failures:
        typer.echo(f"cpnlab: {len(failures)} of the runs failed; the notes say why", err=True)
        raise typer.Exit(1)
