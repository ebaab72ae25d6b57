"""Reads a matrix of round-trip times, of distances, or of adjacency."""

import dataclasses
import math
import re
from collections import defaultdict

from cpnd.config import MAX_LINKS
from cpnd.files import suggest
from cpnlab.networks.draft import Draft, Edge, Node, TopologyError, count
from cpnlab.networks.quantities import Column, find_column, is_missing, is_number, squeeze
from cpnlab.networks.tables import plausible
from cpnlab.networks.tables.rows import (
    MAX_TITLE_ROWS,
    TOTALS,
    Row,
    Sheet,
    holds_units,
    without_footer,
)

MAX_NODES = (1 + math.isqrt(1 + 8 * MAX_LINKS)) // 2

_MARK = Column("the cell", "delay_ms")


def find_matrix(sheet: Sheet, rows: int = MAX_TITLE_ROWS) -> list[Row] | None:
    """The matrix that begins in the first `rows`, with names along its top and its left side."""
    for start, top in enumerate(sheet.rows[:rows]):
        below = sheet.rows[start + 1 :]
        body = [row for row in below[: 2 * MAX_NODES] if len(row.cells) > 1]
        if len(top.cells) < 2 or not body:
            continue
        if _is_bare([top, *body]):
            numbers = [str(number) for number in range(len(top.cells))]
            return _labelled(top.line, numbers, [top, *body])
        if not is_number(top.cells[0]) and _is_bare(body) and len(top.cells) == len(body):
            return _labelled(top.line, top.cells, body)
        side = {row.cells[0] for row in body}
        widest = max(len(row.cells) for row in body)
        if side == set(top.cells) and len(body) == len(top.cells) == widest - 1:
            return [Row(top.line, ["", *top.cells]), *below]  # R writes no corner cell
        if _names_rows(top, body, 0):
            return [top, *below]
        if _names_rows(top, body, last := len(top.cells) - 1):
            return [_from_the_right(row, last) for row in (top, *below)]
    return None


def _names_rows(top: Row, body: list[Row], column: int) -> bool:
    """Whether this column repeats the top row's names, beside cells that are mostly numbers."""
    side = {_key(row.cell(column)) for row in body}
    if is_number(top.cells[column]) or 2 * len(side) <= len(body):
        return False
    names = {_key(cell) for i, cell in enumerate(top.cells[: 2 * MAX_NODES]) if i != column}
    needed = min(len(names), len(side) + 1) / 2 if top.cells[column] else 0
    if len(side & names) <= needed:
        return False
    cells = [cell for row in body[:10] for i, cell in enumerate(row.cells[:100]) if i != column]
    return 2 * sum(is_number(cell) or is_missing(cell) for cell in cells) > len(cells)


def _key(name: str) -> str:
    """Headings get restyled: "us-east-1" may stand under "Us East 1"."""
    return re.sub(r"[\s_.-]+", " ", name[:200].casefold())


def _from_the_right(row: Row, last: int) -> Row:
    return Row(row.line, row.cells[::-1]) if len(row.cells) == last + 1 else row


def _is_bare(rows: list[Row]) -> bool:
    """Whether the rows are a square of numbers with zeros on its diagonal."""
    return all(
        len(row.cells) == len(rows) and not row.cells[i].strip("0.,") and is_number(row.cells[0])
        for i, row in enumerate(rows)
    )


def _labelled(line: int, names: list[str], rows: list[Row]) -> list[Row]:
    body = [Row(row.line, [name, *row.cells]) for name, row in zip(names, rows, strict=True)]
    return [Row(line, ["", *names]), *body]


def read_matrix(sheet: Sheet, rows: list[Row], draft: Draft) -> None:
    top, body = rows[0], [row for row in rows[1:] if row.cells != rows[0].cells]
    if len(top.cells) - 1 > MAX_NODES:
        raise TopologyError(f"a matrix may have at most {MAX_NODES} nodes", top.line)
    units = body.pop(0).cells[-1] if len(body) > 1 and holds_units(body[0], [0]) else ""
    headings = set(map(_key, top.cells[1:]))
    named = [i for i, row in enumerate(body) if _key(row.cells[0]) in headings]
    if not named:
        raise TopologyError("no row of this matrix begins with a name from its header", top.line)
    body[named[-1] + 1 :] = without_footer(draft, body[named[-1] + 1 :], _is_total)
    for row in body:
        _add_row(draft, row, top)
    targets = _add_columns(draft, top, body)
    cells = [row.cell(index) for row in body for index in targets]
    decimal = sheet.decimal_mark(draft, cells, [])
    is_adjacency = not (units or find_column(top.cells[0])) and _are_marks(cells)
    if is_adjacency:
        draft.assume("cells of 0 and 1 only mark the links")
    column = _MARK if is_adjacency else _cell_column(draft, top.cells[0], units)
    order = {name: index for index, name in enumerate(draft.nodes)}
    delays: dict[tuple[int, int], list[float]] = defaultdict(list)
    for near, row in enumerate(body):
        for index, target in targets.items():
            far = order[target]
            try:
                if far != near and (delay := column.read(row.cell(index), decimal)):
                    delays[min(near, far), max(near, far)].append(delay)
            except ValueError as error:
                raise TopologyError(f"{row.cells[0]} to {target}: {error}", row.line) from None
    names = list(order)
    for (near, far), both in sorted(delays.items()):
        figures = {} if is_adjacency else {column.key: sum(both) / len(both)}
        draft.add_edge(Edge((names[near], names[far]), figures, body[near].line))
    if not is_adjacency and (absent := math.comb(len(names), 2) - len(delays)):
        draft.assume(f"no link for {count(absent, 'pair')} with empty or zero cells")


def _are_marks(cells: list[str]) -> bool:
    return all(is_missing(cell) or re.fullmatch(r"[01]([.,]0+(e\+00)?)?", cell) for cell in cells)


def _is_total(row: Row) -> bool:
    return squeeze(row.cells[0]) in TOTALS


def _add_row(draft: Draft, row: Row, top: Row) -> None:
    name = row.cells[0]
    if not name or name in draft.nodes:
        cause = f"repeats the name {name!r:.60}" if name else "has no name"
        raise TopologyError(f"this row {cause}", row.line)
    row.check_width(top)
    if len(draft.nodes) >= MAX_NODES:
        raise TopologyError(f"a matrix may have at most {MAX_NODES} nodes", row.line)
    draft.add_node(name, Node(), row.line)


def _add_columns(draft: Draft, top: Row, body: list[Row]) -> dict[int, str]:
    """The node of each column that holds times."""
    rows = {_key(name): name for name in draft.nodes}
    targets: dict[int, str] = {}
    for index, heading in enumerate(top.cells[1:], 1):
        name = heading if heading in draft.nodes else rows.get(_key(heading), heading)
        cells = [row.cell(index) for row in body if row.cell(index)]
        if name not in draft.nodes and (squeeze(name) in TOTALS or not any(map(is_number, cells))):
            if cells:
                draft.assume(f"ignored {heading!r:.40}")
        elif not name or name in targets.values():
            cause = f"repeats the name {name!r:.60}" if name else "has no name"
            raise TopologyError(f"column {index + 1} {cause}", top.line)
        else:
            targets[index] = name
    rowless = [name for name in targets.values() if name not in draft.nodes]
    strays = [row for row in body if row.cells[0] not in targets.values()]
    # A triangle may leave out its first column and last row, or the reverse.
    if rowless and strays and all(row.cell(1) and row.cell(max(targets)) for row in body):
        name = strays[0].cells[0]
        raise TopologyError(
            f"no column is named {name!r:.60}{suggest(name, rowless)}", strays[0].line
        )
    for name in rowless:
        draft.add_node(name, Node(), top.line)
    return targets


def _cell_column(draft: Draft, corner: str, units: str) -> Column:
    """The corner cell may say what the cells hold, as in "rtt_us" or "one-way delay"."""
    named = find_column(corner)
    plausible.check_not_traffic([corner], None)
    if named and named.key == "distance_km":
        draft.assume(named.assumption("1") or "cells are distances")
        return named
    if named and named.key != "delay_ms":
        raise TopologyError(f"a matrix needs times or distances, and this one has {corner!r:.40}")
    unit = named.unit if named else None
    column = Column("the time", "delay_ms", unit, round_trip=True).with_unit(units)
    if "oneway" in squeeze(corner):
        column = dataclasses.replace(column, round_trip=False)
    kind = "round trips" if column.round_trip else "one-way delays"
    share = "half the mean" if column.round_trip else "the mean"
    kind += "" if column.unit else " in ms"
    draft.assume(f"cells are {kind}; delay is {share} of both directions")
    return column
