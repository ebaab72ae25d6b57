"""Reads a traffic matrix: a graph format's demands, a list, a square table or a series."""

import os
from dataclasses import replace
from pathlib import Path

from cpnd.files import InputError
from cpnlab.networks import built_in
from cpnlab.networks.decoding import read_topology_text
from cpnlab.networks.draft import Demand, Draft, TopologyError
from cpnlab.networks.graphs import read_graph
from cpnlab.networks.quantities import (
    Column,
    find_column,
    is_infinite,
    is_number,
    is_traffic,
    rate_column,
    squeeze,
)
from cpnlab.networks.tables import edge_list, matrix, series
from cpnlab.networks.tables.rows import MAX_TITLE_ROWS, TOTALS, Row, Sheet, holds_units, sheets

_Cell = tuple[str, str, str, int]  # source, destination, amount, line


def read_demands(spec: str, base: Path) -> Draft:
    """A draft with the demands of a file, or of a built-in network. Raises InputError."""
    path, draft = base / os.path.expanduser(spec), Draft()
    try:
        if os.path.exists(path):
            text = read_topology_text(path, None, draft)
            if not read_graph(text, path, draft):
                _read_table(text, draft)
        elif not built_in.build(spec, draft):
            raise TopologyError(
                'there is no such file or built-in network, and it is not "gravity"'
            )
        if not draft.demands:
            raise TopologyError("this has no demands; give SNDlib's, or a table from,to,mbps")
    except ValueError as error:
        raise InputError(f"{path if os.path.exists(path) else spec}: {error}") from None
    return draft


def _read_table(text: str, draft: Draft) -> None:
    for sheet in sheets(text, None):
        layout = edge_list.find_header(sheet)
        square = matrix.find_matrix(sheet, layout.start if layout else MAX_TITLE_ROWS)
        if not (square or layout) and series.read_series(sheet, draft):
            return
        if found := _square_cells(square) if square else _listed_cells(sheet, layout):
            column, cells = found
            decimal = sheet.decimal_mark(draft, [], [cell[2] for cell in cells])
            for source, destination, amount, line in cells:
                try:
                    if is_infinite(amount):
                        raise ValueError("a demand cannot be infinite")
                    mbps = column.read(amount, decimal) or 0
                except ValueError as error:
                    raise TopologyError(str(error).partition("; say")[0], line) from None
                draft.add_demand(Demand(source, destination, mbps, line))
            return


def _square_cells(rows: list[Row]) -> tuple[Column, list[_Cell]]:
    """A row is a source, and a column a destination."""
    top, *body = rows
    column = replace(rate_column(top.cells[0]), name="the demand")
    if body and holds_units(body[0], [0]):
        column = column.with_unit(body.pop(0).cells[-1])
    body = [row for row in body if row.cells != top.cells and squeeze(row.cells[0]) not in TOTALS]
    body = [row for row in body if len(row.cells) > 1]
    for row in body:
        row.check_width(top)
    targets = {
        i: name
        for i, name in enumerate(top.cells)
        if i and squeeze(name) not in TOTALS and any(is_number(row.cell(i)) for row in body)
    }
    return column, [
        (row.cells[0], name, row.cell(i), row.line) for row in body for i, name in targets.items()
    ]


def _listed_cells(
    sheet: Sheet, layout: edge_list.Layout | None
) -> tuple[Column, list[_Cell]] | None:
    if layout and layout.header:
        header, ends, rows = layout.header, layout.ends, sheet.rows[layout.start :]
    else:
        rows = [row for row in sheet.rows if len(row.cells) > 2]
        if 2 * len(rows) <= len(sheet.rows):
            return None
        has_header = not is_number(rows[0].cells[2])
        header, ends = rows.pop(0) if has_header else Row(rows[0].line, ["", "", ""]), (0, 1)
    rows = [row for row in rows if len(row.cells) > 1 and row.cells != header.cells]
    units = rows.pop(0) if rows and holds_units(rows[0], ends) else Row(0, [])
    rows = [row for row in rows if not edge_list.is_total(row)]
    for row in rows:
        row.check_width(header)
    index = _amount_column(header, ends, rows)
    column = rate_column(header.cell(index)).with_unit(units.cell(index))
    return column, [
        (row.cell(ends[0]), row.cell(ends[1]), row.cell(index), row.line) for row in rows
    ]


def _amount_column(header: Row, ends: tuple[int, int], rows: list[Row]) -> int:
    others = [i for i in range(len(header.cells)) if i not in ends]
    headings = {i: header.cells[i] for i in others}
    columns = {i: column for i, name in headings.items() if (column := find_column(name))}
    rates = [i for i, name in headings.items() if is_traffic(name)]
    rates = rates or [i for i, column in columns.items() if column.key == "rate_mbps"]
    others = [i for i in others if i not in columns]
    numeric = [i for i in others if any(is_number(row.cell(i)) for row in rows[:100])]
    if len(found := rates or numeric) != 1:
        raise TopologyError("one column must hold the amounts; head it `mbps`", header.line)
    return found[0]
