"""Writes results as one HTML page, as CSV, or as plots. See docs/research/reports.md."""

import importlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from cpnd.files import InputError
from cpnlab.report.document import Document
from cpnlab.results import Result

_WRITERS = {".html": "page", ".htm": "page", ".csv": "sheet"}
_WRITERS |= dict.fromkeys((".svg", ".png", ".pdf"), "plots")


def check_reports(paths: list[Path] | None) -> list[Path] | None:
    """Refuse a report that cannot be written, before the run and not after it."""
    for path in paths or ():
        if path.suffix.lower() not in _WRITERS:
            raise InputError(f"--report {path}: end the name in .html, .csv, .svg, .png or .pdf")
        if path.is_dir():
            raise InputError(f"--report {path}: this is a folder")
        if not path.parent.is_dir():
            raise InputError(f"--report {path}: there is no folder {path.parent}")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"--report {path}: no permission to write it")
    return paths


ReportOption = Annotated[
    list[Path] | None,
    typer.Option(
        "--report",
        metavar="FILE",
        callback=check_reports,
        help="Write a report: .html, .csv, .svg, .png or .pdf. May be repeated.",
    ),
]


def write_reports(paths: Sequence[Path] | None, findings: Result | Document) -> None:
    """Write one run's result, or a document, to each path in the format that its suffix names."""
    for path in paths or ():
        from cpnlab.report.runs import run_document

        document = findings if isinstance(findings, Document) else run_document(findings)
        writer = importlib.import_module(f"{__name__}.{_WRITERS[path.suffix.lower()]}")
        try:
            written = writer.write(path, document)
        except OSError as error:
            raise InputError(f"--report {path}: {error.strerror}") from None
        typer.echo(f"Wrote {', '.join(map(str, written))}", err=True)
