"""Prints a document."""

import json
from collections.abc import Iterator, Sequence

import rich.table
from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.text import Text

from cpnlab.report.document import Document, Table, heading

PIPE_WIDTH = 200  # a file or a pipe has no edge at which to fold a table
MAX_TEXT_WIDTH = 24  # longer text may wrap


def print_document(document: Document, as_json: bool = False) -> None:
    if as_json:
        print(json.dumps(document.to_json(), allow_nan=False))
        return
    console = Console()
    if not console.is_terminal:
        console.width = PIPE_WIDTH
    for table in document.tables:
        console.print(Text(table.title, "bold"), *_fitted(table, console.width), sep="\n")
    for claim in document.claims:
        colour = "green" if claim.holds else "red" if claim.is_refuted else "yellow"
        verdict = (claim.verdict, f"bold {colour}")
        line = Text.assemble(verdict, f": {claim.text}\n  measured: {claim.measured}")
        console.print(line, soft_wrap=True)
    if document.claims:
        console.print()
    for note in document.notes:
        console.print(Text(note, "dim"), soft_wrap=True)


def _fitted(table: Table, width: int) -> Iterator[RenderableType]:
    """The table; if need be in parts, one below another, rather than fold a number in two."""
    texts, columns = table.texts(), range(len(table.columns))
    needs = [_least_width(table.columns[i], [row[i] for row in texts]) for i in columns]

    def fits(part: Sequence[int], gap: int) -> bool:
        return sum(needs[i] + gap for i in part) - gap <= width

    gap = 1 if fits(columns, 1) and not fits(columns, 2) else 2
    # Every part repeats the leading columns that tell the rows apart.
    labels = next((n for n in columns[1:] if len({row[:n] for row in texts}) == len(texts)), 1)
    parts = [list(columns[:labels])]
    for column in columns[labels:]:
        if len(parts[-1]) > labels and not fits([*parts[-1], column], gap):
            parts.append(list(columns[:labels]))
        parts[-1].append(column)
    for part in parts:
        is_tight = sum(max(needs[i], len(heading(table.columns[i]))) + gap for i in part) > width
        shown = rich.table.Table(box=None, pad_edge=False, padding=(0, gap, 0, 0))
        for i in part:
            shown.add_column(
                Text(heading(table.columns[i])),
                justify="right" if table.is_numeric(i) else "left",
                width=needs[i] if is_tight and table.is_numeric(i) else None,
                overflow="fold",
            )
        for row in texts:
            shown.add_row(*(Text(row[i]) for i in part))
        yield from (shown, "")


def _least_width(column: str, texts: Sequence[str]) -> int:
    cells = min(MAX_TEXT_WIDTH, max(map(cell_len, texts), default=0))
    return max([cells, *map(cell_len, heading(column).split())])
