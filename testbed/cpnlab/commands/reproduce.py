"""cpnlab reproduce: run a paper's experiments, and judge its claims."""

import os
from pathlib import Path
from typing import Annotated

import typer

from cpnd.files import InputError
from cpnlab import flags
from cpnlab.report import ReportOption, write_reports
from cpnlab.report.document import Document, Table
from cpnlab.report.terminal import print_document
from cpnlab.sweep.command import JournalOption, LinkLayerOption

FULL_BUDGET_MINUTES = 120


def reproduce(
    name: Annotated[str | None, typer.Argument(help="The experiment; none lists them.")] = None,
    full: Annotated[
        bool,
        typer.Option("--full", help="Run at the paper's size, and add seeds as --budget does."),
    ] = False,
    networks: Annotated[
        list[str] | None,
        typer.Option(
            "--network",
            metavar="NETWORK",
            help="Use this file or built-in network. May be repeated.",
        ),
    ] = None,
    seed: Annotated[int, typer.Option(help="The first seed.")] = 1,
    seeds: Annotated[
        int | None,
        typer.Option(
            min=1, max=1000, help="Run this many seeds; with a budget, at most this many."
        ),
    ] = None,
    budget: Annotated[
        float | None,
        typer.Option(
            metavar="MINUTES",
            min=0,
            help="Add seeds until every claim is decided, or this time is spent. It can resume.",
            show_default=f"{FULL_BUDGET_MINUTES} with --full",
        ),
    ] = None,
    link_layer: LinkLayerOption = False,
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    journal: JournalOption = None,
    report: ReportOption = None,
    as_json: flags.Json = False,
) -> None:
    """Run a paper's experiments, and judge each claim by confidence intervals."""
    from cpnlab.experiments.framework import (
        Options,
        find_experiment,
        list_experiments,
        run_until_decided,
    )
    from cpnlab.sweep.workers import Workers

    if name is None:
        table = Table("Experiments", ["name", "subject"], list(list_experiments().items()))
        print_document(Document(table.title, [table]), as_json)
        return
    experiment = find_experiment(name)
    if full and budget is None:
        budget = FULL_BUDGET_MINUTES
    if budget is not None:
        journal = journal or _usual_journal(name)
    workers = Workers(jobs, scheduler)
    options = Options(full, networks or [], seed, workers, journal, seeds, link_layer)
    if budget is None:
        document = experiment(options)
    else:
        document = run_until_decided(experiment, options, 60 * budget)
    document.title = document.title or f"Reproduction: {name}"
    document.seeds = document.seeds or [seed]
    print_document(document, as_json)
    write_reports(report, document)


def _usual_journal(name: str) -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cpnlab"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; name a journal with --journal") from None
    return folder / f"{name.lower()}.journal"
