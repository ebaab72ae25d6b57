"""Writes a document as CSV: one file for each table."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from cpnlab.report.document import Cell, Document, Table
from cpnlab.report.names import part_paths
from cpnlab.sweep.statistics import Estimate

_FLOW = ("from", "to", "class")
_POINT = (
    *("at", "sent", "received", "loss_percent", "delay_ms", "max_delay_ms"),
    *("throughput_mbps", "round_trip_ms"),
)
_QUANTILE = ("percent", "delay_ms")
_WAY = ("from", "to", "number", "mbps", "background_mbps", "utilisation_percent")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")


def write(path: Path, document: Document) -> list[Path]:
    tables = list(_tables(document)) or [Table("", [], [])]
    paths = part_paths(path, [table.title for table in tables])
    for each, table in zip(paths, tables, strict=True):
        rows = list(_rows(table))
        # Without the byte-order mark, Excel reads UTF-8 in the local code page.
        is_ascii = all(cell.isascii() for row in rows for cell in row)
        with each.open("w", encoding="utf-8" if is_ascii else "utf-8-sig", newline="") as file:
            csv.writer(file).writerows(rows)
    return paths


def _tables(document: Document) -> Iterator[Table]:
    yield from document.tables
    yield from document.details
    if document.claims:
        claims = [(each.text, each.measured, each.holds, each.verdict) for each in document.claims]
        yield Table("Claims", ["claim", "measured", "holds", "verdict"], claims)
    points: list[Sequence[Cell]] = [
        (curve.title, name, curve.x_label, x, curve.y_label, y)
        for curve in document.curves
        for name, series in curve.series.items()
        for x, y in series
    ]
    if points:
        yield Table("Curves", ["chart", "series", "x_label", "x", "y_label", "y"], points)
    yield from _per_flow(document, "Timeline", "timeline", _POINT)
    yield from _per_flow(document, "Delays", "delay_quantiles", _QUANTILE)
    links: list[Sequence[Cell]] = [
        (label, *(way[key] for key in _WAY))
        for label, result in document.runs.items()
        for way in result.get("links", ())
    ]
    if links:
        yield Table("Links", ["run", *_WAY], links)


def _per_flow(document: Document, title: str, field: str, keys: Sequence[str]) -> Iterator[Table]:
    rows: list[Sequence[Cell]] = [
        (label, number, *(flow[key] for key in _FLOW), *map(point.get, keys))
        for label, result in document.runs.items()
        for number, flow in enumerate(result["flows"], 1)
        for point in flow.get(field, ())
    ]
    if rows:
        yield Table(title, ["run", "flow", *_FLOW, *keys], rows)


def _rows(table: Table) -> Iterator[list[str]]:
    """A column that has confidence intervals becomes two: NAME, and NAME_ci95 for the margin."""
    doubled = [
        any(_margin(row[index]) is not None for row in table.rows)
        for index in range(len(table.columns))
    ]

    def widen(cells: Sequence[Cell], margins: Sequence[Cell]) -> list[str]:
        pairs = zip(cells, margins, doubled, strict=True)
        return [_text(each) for cell, margin, two in pairs for each in (cell, margin)[: 1 + two]]

    yield widen(table.columns, [f"{column}_ci95" for column in table.columns])
    for row in table.rows:
        yield widen(row, [_margin(cell) for cell in row])


def _margin(cell: Cell) -> float | None:
    return cell.margin if isinstance(cell, Estimate) else None


def _text(cell: Cell) -> str:
    if isinstance(cell, str):
        # The apostrophe makes a spreadsheet show a formula as text, and not run it.
        return f"'{cell}" if _FORMULA.match(cell) else cell
    if isinstance(cell, int):
        return str(cell).lower()
    return "" if cell is None or not math.isfinite(float(cell)) else f"{float(cell):.10g}"
