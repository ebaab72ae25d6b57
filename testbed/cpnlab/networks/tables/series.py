"""Reads a series of traffic matrices: one in each row, source after source."""

import itertools
import math
import re
from contextlib import suppress

from cpnlab.networks.draft import MAX_DEMANDS, Demand, Draft, TopologyError, count
from cpnlab.networks.quantities import Column, is_infinite, is_number
from cpnlab.networks.tables.rows import MAX_TITLE_ROWS, Row, Sheet

# Zhang's Abilene files follow each of their 144 measurements by four estimates of it.
_ABILENE_WIDTH, _ABILENE_STRIDE = 720, 5
_ABILENE_MBPS = 100 * 8 / 300 / 1e6  # of 100 bytes in five minutes


def read_series(sheet: Sheet, draft: Draft) -> bool:
    """Fill the draft's demands, if the sheet is such a series."""
    corner, rows = _rows_of_numbers(sheet)
    if not rows:
        return False
    width, scale = len(rows[0].cells), 1.0
    if width == _ABILENE_WIDTH:
        picked, scale = slice(0, None, _ABILENE_STRIDE), _ABILENE_MBPS
        draft.assume("these are Abilene's measurements, in 100 bytes per five minutes")
    else:
        has_times = not _pairs(width) or bool(re.match("time|date", corner, re.IGNORECASE))
        picked = slice(int(has_times), None)
    if not (pairs := _pairs(len(rows[0].cells[picked]))):
        return False
    if len(rows) * len(pairs) > MAX_DEMANDS:
        raise TopologyError(f"there are more than {MAX_DEMANDS:,} demands; keep fewer rows")
    decimal = sheet.decimal_mark(draft, [], [c for row in rows[:20] for c in row.cells[picked]])
    matrices = [_amounts(row, picked, width, decimal) for row in rows]
    draft.numbered = True
    for (source, destination), amounts in zip(pairs, zip(*matrices, strict=True), strict=True):
        mbps = tuple(amount * scale for amount in amounts)
        draft.add_demand(Demand(str(source), str(destination), mbps))
    draft.assume(f"{count(len(rows), 'row')} of flattened matrices, in the order of the nodes")
    return True


def _rows_of_numbers(sheet: Sheet) -> tuple[str, list[Row]]:
    """The first column's heading, if any; and the rows below the headers, less the notes."""
    rows = [row for row in sheet.rows if len(row.cells) > 3]
    for start, row in enumerate(rows[:MAX_TITLE_ROWS]):
        cells = row.cells[1:100]
        # pandas numbers its columns, and may leave the first for the index.
        is_header = any(cells == [str(n + i) for i in range(len(cells))] for n in (0, 1))
        if any(map(is_number, cells)) and not is_header:
            headers = [each.cells for each in rows[:start]]
            corner = headers[0][0] if headers else ""
            return corner, [each for each in rows[start:] if each.cells not in headers]
    return "", []


def _pairs(width: int) -> list[tuple[int, int]]:
    """The source and destination of each column, with the diagonal or without."""
    nodes = math.isqrt(width)
    if nodes * nodes == width:
        return list(itertools.product(range(nodes), range(nodes)))
    return list(itertools.permutations(range(nodes + 1), 2)) if nodes * (nodes + 1) == width else []


def _amounts(row: Row, picked: slice, width: int, decimal: str | None) -> list[float]:
    if len(row.cells) != width:
        cause = f"this matrix has {len(row.cells):,} cells, and the first has {width:,}"
        raise TopologyError(cause, row.line)
    try:
        return [_amount(cell, decimal) for cell in row.cells[picked]]
    except ValueError as error:
        raise TopologyError(str(error).partition("; say")[0], row.line) from None


def _amount(cell: str, decimal: str | None) -> float:
    # A week has 300,000 cells, and `float` reads nearly all of them, ten times as fast.
    with suppress(ValueError):
        if decimal == "." and 0 <= (value := float(cell)) < math.inf:
            return value
    if is_infinite(cell):
        raise ValueError("a demand cannot be infinite")
    return Column("the demand", "rate_mbps").read(cell, decimal) or 0
