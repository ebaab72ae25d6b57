"""Splits delimited text into rows, as spreadsheets and people save it."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from cpnd.config import MAX_LINKS
from cpnlab.networks.draft import Draft, TopologyError
from cpnlab.networks.quantities import (
    find_column,
    is_missing,
    is_unit,
    shown_decimals,
    split_number,
    squeeze,
)

MAX_LINES = 2 * MAX_LINKS  # some programs put a blank line after each row
MAX_CELLS = 2_000_000
MAX_TITLE_ROWS = 30
SAMPLE_CHARACTERS = 1 << 16
# Commas and spaces come last, as they also stand inside numbers and names.
DELIMITERS = "\t;|, "
TOTALS = ("total", "sum", "average", "mean")

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


@dataclass
class Row:
    line: int
    cells: list[str]  # trimmed, without the empty ones at the end

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    def check_width(self, header: "Row") -> None:
        if len(self.cells) > len(header.cells):
            cause = f"this row has {len(self.cells)} cells, and the header {len(header.cells)}"
            raise TopologyError(f"{cause}; quote a cell that holds the separator", self.line)


@dataclass
class Sheet:
    rows: list[Row]
    delimiter: str
    decimal: str | None = None  # if the user named it

    def decimal_mark(
        self, draft: Draft, delays: Sequence[str], others: Sequence[str]
    ) -> str | None:
        """The mark by which to read a number such as 1,234; None if nothing tells."""
        if self.decimal:
            return self.decimal
        cells = {*delays, *others}
        if shown := shown_decimals(cells):
            return shown.pop() if len(shown) == 1 else None
        usual = "," if self.delimiter == ";" else "."
        unusual = "." if usual == "," else ","
        if not any(unusual in cell for cell in cells):
            return usual
        # Few links take over a second, so a mark in most delays does not group thousands.
        numbers = [cell for cell in delays if split_number(cell) and cell != "0"]
        if 2 * sum(unusual in cell for cell in numbers) > len(numbers):
            draft.assume(f"{unusual!r} is the decimal mark")
            return unusual
        return None


def sheets(text: str, decimal: str | None) -> Iterator[Sheet]:
    """The text as split by each delimiter that it may be using."""
    if text.count("\n") > MAX_LINES:
        raise TopologyError(f"the file has more than {MAX_LINES:,} lines")
    text = text.translate(_INVISIBLE)
    delimiters = [each for each in DELIMITERS if each in text[:SAMPLE_CHARACTERS]]
    if hint := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):  # Excel's
        text, delimiters = text[hint.end() - 1 :], [hint[1]]
    for delimiter in delimiters:
        rows = _split(text, delimiter)
        if any(len(row.cells) > 1 for row in rows):
            yield Sheet(rows, delimiter, decimal)


def _split(text: str, delimiter: str) -> list[Row]:
    if text.count(delimiter) > MAX_CELLS and (
        delimiter != " " or len(text.split(None, MAX_CELLS)) > MAX_CELLS
    ):
        raise TopologyError(f"the file has more than {MAX_CELLS:,} cells")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line, unpaired_quote = [], 1, text.count('"') % 2
    try:
        for raw in reader:
            if reader.line_num > line and unpaired_quote:
                raise TopologyError("a quotation mark here is never closed", line)
            cells = [_unwrap(cell.strip()) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells and (cells := _uncommented(cells, delimiter)):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise TopologyError(f"not valid CSV: {error}", line) from None
    # A table need not begin in the first column, though its title may.
    wide = [row for row in rows if len(row.cells) > 1]
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in wide), default=0)
    for row in wide:
        del row.cells[:margin]
    return rows


def _unwrap(cell: str) -> str:
    """Spreadsheets write ="007" to keep a cell as text."""
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _uncommented(cells: list[str], delimiter: str) -> list[str]:
    """A comment has no cells, unless it is a header, which is how NumPy writes one."""
    if delimiter == " " and cells[0] == "#":
        cells = [" ".join(cells[:2]), *cells[2:]]
    if not cells[0].startswith(("# ", "//")) and (len(cells) > 1 or cells[0][0] != "#"):
        return cells
    is_header = len(cells) > 2 and all(map(find_column, cells[2:]))
    return [cells[0].lstrip("#/ "), *cells[1:]] if is_header else []


def holds_units(row: Row, name_columns: Sequence[int]) -> bool:
    """Whether this is a row of units, such as stands below some headers."""
    nameless = all(squeeze(row.cell(index)) in ("", "unit", "units") for index in name_columns)
    others = (cell for index, cell in enumerate(row.cells) if index not in name_columns)
    return nameless and all(is_missing(cell) or is_unit(cell) for cell in others)


def without_footer(draft: Draft, rows: list[Row], is_total: Callable[[Row], bool]) -> list[Row]:
    """The rows, less the notes and totals that stand below a table."""
    end = len(rows)
    while end and (len(rows[end - 1].cells) == 1 or is_total(rows[end - 1])):
        end -= 1
    if end < len(rows):
        draft.assume(f"the table ends before line {rows[end].line}")
    return rows[:end]
