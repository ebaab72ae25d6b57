"""Reads a table with one link in each row."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass, field

from cpnd.config import MAX_LINKS
from cpnlab.networks.attributes import read_figures
from cpnlab.networks.draft import Draft, Edge, Node, TopologyError
from cpnlab.networks.quantities import (
    Column,
    find_column,
    is_infinite,
    is_missing,
    is_number,
    is_time,
    squeeze,
)
from cpnlab.networks.tables import plausible, series
from cpnlab.networks.tables.rows import (
    MAX_TITLE_ROWS,
    TOTALS,
    Row,
    Sheet,
    holds_units,
    without_footer,
)

MAX_UNNAMED_COLUMNS = 6

_NOUN = "(?:node|site|city|router|host|region|endpoint|end|pop|switch|vertex|location|name|id|n)*"
_NEAR = re.compile(f"{_NOUN}(?:a|1|u|i|from|source|src|origin|start|head|left){_NOUN}")
_FAR = re.compile(f"{_NOUN}(?:b|z|2|v|j|to|target|dst|dest|destination|end|tail|right|peer){_NOUN}")
_CLOCKS = {"timestamp", "datetime", "epoch"}
_UNNAMED = (Column("column 3", "delay_ms"), Column("column 4", "rate_mbps"))


@dataclass
class Layout:
    """Which column holds what. The links begin at the row `start`."""

    start: int
    header: Row | None = None
    ends: tuple[int, int] = (0, 1)
    columns: dict[int, Column] = field(default_factory=dict)
    names_ends: bool = False


def find_header(sheet: Sheet) -> Layout | None:
    """The layout, if a row near the top has headings that we know."""
    for index, row in enumerate(sheet.rows[:MAX_TITLE_ROWS]):
        headings = row.cells[:100]
        columns = {i: column for i, cell in enumerate(headings) if (column := find_column(cell))}
        rest = {i: squeeze(cell[:40]) for i, cell in enumerate(headings) if i not in columns}
        rest = {i: word for i, word in rest.items() if word}
        # Numbers make it a row of links, though its nodes be named a and b.
        if len(rest) < 2 or any(map(is_number, headings)):
            continue
        near = next((i for i, word in rest.items() if _NEAR.fullmatch(word)), None)
        far = next((i for i, word in rest.items() if _FAR.fullmatch(word) and i != near), None)
        if near is not None and far is not None:
            body = sheet.rows[index + 1 :]
            if columns or not any(headings[i] in each.cells for i in (near, far) for each in body):
                return Layout(index + 1, row, (near, far), columns, names_ends=True)
        elif columns and sheet.delimiter != " " and len(row.cells) >= _usual_width(sheet):
            first, second, *_ = rest
            # A title may mention delay too, but no figures stand right below it.
            layout = Layout(index + 1, row, (first, second), columns)
            if all(_has_figures(each, layout) for each in sheet.rows[index + 1 : index + 2]):
                return layout
    return None


def _has_figures(row: Row, layout: Layout) -> bool:
    cells = [row.cell(index) for index in layout.columns]
    return (
        any(map(is_number, cells)) or all(map(is_missing, cells)) or holds_units(row, layout.ends)
    )


def guess_layout(sheet: Sheet, draft: Draft) -> Layout:
    """Without known headings, the columns are two nodes, a delay and a rate."""
    width = _usual_width(sheet)
    start = next(i for i, row in enumerate(sheet.rows) if len(row.cells) > 1)
    if _counts_rest(sheet.rows[start], sheet.rows[start + 1 :]):
        draft.assume(f"line {sheet.rows[start].line} counts the nodes and links")
        start += 1
    first = sheet.rows[start]
    if width > MAX_UNNAMED_COLUMNS or any(map(find_column, first.cells[:2])):
        if width <= MAX_UNNAMED_COLUMNS:
            plausible.check_ends(first, sheet.rows[start + 1 :] or [first], (0, 1), False)
        if all(map(is_number, first.cells[1:100])) and series.read_series(sheet, Draft()):
            cause = "this is a series of traffic matrices, and no network"
            raise TopologyError(f"{cause}; give it to a scenario as [[traffic]]")
        raise TopologyError(
            "this is neither an edge list, with the columns a,b,delay_ms, "
            "nor a matrix, whose rows have the names of its columns",
            first.line,
        )
    draft.assume("the first two columns are a link's ends")
    if any(not is_number(cell) and not is_missing(cell) for cell in first.cells[2:3]):
        return Layout(start + 1, first, columns={2: Column(first.cells[2][:60], "delay_ms")})
    draft.assume("there is no header")
    return Layout(start, columns=dict(enumerate(_UNNAMED[: max(0, width - 2)], 2)))


def _counts_rest(row: Row, rest: list[Row]) -> bool:
    nodes = {cell for each in rest for cell in each.cells[:2]}
    return row.cells == [str(len(nodes)), str(len(rest))] and bool(rest)


def _usual_width(sheet: Sheet) -> int:
    widths = Counter(len(row.cells) for row in sheet.rows if len(row.cells) > 1)
    return max(widths, key=lambda width: (widths[width], width))


def read_edge_list(sheet: Sheet, layout: Layout, draft: Draft) -> None:
    header = layout.header
    rows = [row for row in sheet.rows[layout.start :] if not header or row.cells != header.cells]
    if len(rows) > MAX_LINKS:
        raise TopologyError(f"there are more than {MAX_LINKS:,} links")
    rows = without_footer(draft, rows, is_total)
    columns = _chosen_columns(layout, rows, draft)
    if header and rows and holds_units(rows[0], layout.ends):
        units = rows.pop(0)
        columns = {index: column.with_unit(units.cell(index)) for index, column in columns.items()}
    _tidy_numbered_nodes(rows, layout.ends)
    plausible.check_ends(header, rows, layout.ends, layout.names_ends)
    if not header and sheet.delimiter == " ":
        plausible.check_widths(rows)
    if header and not any(map(find_column, header.cells)):
        plausible.check_not_traffic(header.cells, header.line)
    cells: dict[bool, list[str]] = {True: [], False: []}
    for index, column in columns.items():
        cells[column.key == "delay_ms"] += [row.cell(index) for row in rows]
    decimal = sheet.decimal_mark(draft, cells[True], cells[False])
    spellings: dict[str, str] = {}
    for row in rows:
        if header:
            row.check_width(header)
        near, far = (_node(draft, spellings, row, index) for index in layout.ends)
        given = [(column, row.cell(index)) for index, column in columns.items()]
        if any(column.key == "delay_ms" and is_infinite(text) for column, text in given):
            draft.assume("an infinite delay is no link")
            continue
        draft.add_edge(Edge((near, far), read_figures(draft, given, row.line, decimal), row.line))
    if not layout.names_ends:
        plausible.check_shape(draft)
        if header and rows:
            plausible.check_evidence(header, rows, layout.ends)
    if header and _CLOCKS & set(map(squeeze, header.cells)):
        draft.join_samples()
    draft.join_if_all_reversed()


def is_total(row: Row) -> bool:
    words = [cell for cell in row.cells if cell and not is_number(cell)]
    return len(words) == 1 and squeeze(words[0]) in TOTALS and "" in row.cells


def _tidy_numbered_nodes(rows: list[Row], ends: tuple[int, int]) -> None:
    """Programs that keep a table as floats write node 3 as 3.0 or 3.000e+00."""
    whole = {}
    for name in {row.cell(index) for row in rows for index in ends}:
        if not re.fullmatch(r"(?!0\d)\d{1,9}([.,]\d{1,20})?([eE][+-]?0?\d)?", name):
            return
        whole[name] = float(name.replace(",", "."))
    if all(number.is_integer() for number in whole.values()):
        for row, index in itertools.product(rows, ends):
            row.cells[index] = str(int(whole[row.cells[index]]))


def _chosen_columns(layout: Layout, rows: list[Row], draft: Draft) -> dict[int, Column]:
    columns = dict(layout.columns)
    headings = dict(enumerate(layout.header.cells if layout.header else ()))
    unused = {i: n for i, n in headings.items() if n and i not in (*columns, *layout.ends)}
    has_delay = any(column.key in ("delay_ms", "distance_km") for column in columns.values())
    if not has_delay and (found := _unnamed_delay(unused, rows)):
        index, columns[index] = found
        del unused[index]
    if unused:
        draft.assume(f"ignored {', '.join(f'{name!r:.40}' for name in list(unused.values())[:8])}")
    return columns


def _unnamed_delay(unused: dict[int, str], rows: list[Row]) -> tuple[int, Column] | None:
    """The column that holds delays, though its heading does not say so."""
    words = {squeeze(name): index for index, name in reversed(unused.items())}
    if "avg" in words and words.keys() & {"mdev", "stddev"}:  # ping's summary
        return words["avg"], Column(unused[words["avg"]], "delay_ms", round_trip=True)
    timed = [i for i in unused if rows and all(is_time(row.cell(i)) for row in rows[:100])]
    weights = [i for i, name in unused.items() if squeeze(name) in ("weight", "cost", "metric")]
    for index in weights or timed * (len(timed) == 1):
        return index, Column(unused[index], "delay_ms")
    return None


def _node(draft: Draft, spellings: dict[str, str], row: Row, index: int) -> str:
    written = " ".join(row.cell(index).split())
    if not written:
        raise TopologyError(f"a link needs two nodes, and column {index + 1} is empty", row.line)
    if row.cell(index).count("\n") > 1:
        raise TopologyError("a quotation mark here is never closed", row.line)
    name = spellings.setdefault(written.casefold(), written)
    if name != written:
        draft.assume("names that differ only in letter case are one node")
    if name not in draft.nodes:
        draft.add_node(name, Node(), row.line)
    return name
