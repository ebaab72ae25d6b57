"""Tells a table of links from the many other tables that have two columns and a number."""

import re
from collections.abc import Sequence

from cpnlab.networks.draft import FORMATS, Draft, TopologyError
from cpnlab.networks.quantities import (
    find_column,
    is_number,
    is_time,
    is_traffic,
    split_number,
    squeeze,
)
from cpnlab.networks.tables.rows import Row

_NOT_LINKS = "this is no table of links"
_WAY_OUT = "a link needs two nodes, in columns headed `a` and `b`"
# Headings of what describes one place or one sample.
_PROPERTY = re.compile(
    "country(code)?|continent|state|provider|isp|status|type|date|time|datetime|timestamp|year"
    "|ip|(ip)?address|lat|latitude|lon|lng|long|longitude|seq|icmpseq|ttl|hop|count|population"
    "|average|avg|mean|median|min|max|value|price"
)
_MOMENT = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?[/.]\d\d?[/.]\d{4}.*|\d\d?:\d\d(:\d\d)?")

# Formats whose lines would pass for links, and give a wrong network.
_LOOKALIKES = re.compile(
    r"^\*vertices +\d"  # Pajek
    r"|^-?\d+ +@\S+ .{0,20}\(\d+\).{0,10}->"  # Rocketfuel's maps
    r"|\A%%MatrixMarket"
    r'|\A"?No\."?,"?Time"?,'  # Wireshark's list of packets
    r"|\A(\d+( [^\n]*)?\n)+#\n\d+ \d+"  # the Trivial Graph Format
    r"|^<NUMBER OF (NODES|ZONES)>",  # TNTP
    re.MULTILINE | re.IGNORECASE,
)


def check_format(text: str) -> None:
    if _LOOKALIKES.search(text.lstrip()[:8192]) or _is_inet(text):
        raise TopologyError(f"this format is not read; give {FORMATS}")


def _is_inet(text: str) -> bool:
    """The counts of nodes and links; each node's number and coordinates; and then the links."""
    if not (counts := re.match(r"\s*(\d{1,6})[ \t]+\d+[ \t]*\n", text)) or int(counts[1]) < 2:
        return False
    nodes = min(int(counts[1]), 100)
    rows = [line.split() for line in text[counts.end() :][:8192].split("\n")[:nodes]]
    is_numbered = all(len(row) == 3 and row[0] == str(i) for i, row in enumerate(rows))
    return is_numbered and text.strip().count("\n") > int(counts[1])


def check_ends(header: Row | None, rows: list[Row], ends: Sequence[int], are_named: bool) -> None:
    """`are_named` says that the headings mark these columns as a link's ends."""
    if not rows:
        return
    near, far = ([row.cell(index) for row in rows] for index in ends)
    headings = [header.cell(index) if header else "" for index in ends]
    is_bipartite = set(near).isdisjoint(far)
    for index, heading, cells, others in zip(ends, headings, (near, far), (far, near), strict=True):
        kind = _kind(cells)
        if kind in ("measurements", "dates or times") and (is_bipartite or not are_named):
            pass
        elif are_named or not is_bipartite:
            continue
        elif _PROPERTY.fullmatch(squeeze(heading)) or find_column(heading):
            kind = "a property of each row"
        elif kind != "fractions" and (kind, _kind(others)) != ("numbers", "names"):
            continue
        column = f"column {index + 1}" + (f", {heading!r:.40}," if heading else "")
        cause = f"{column} holds {kind}, such as {cells[0]!r:.40}, and no nodes"
        raise TopologyError(f"{_NOT_LINKS}: {cause}; {_WAY_OUT}", rows[0].line)


def _kind(cells: list[str]) -> str:
    sample = cells[:200]
    numbers = [number for cell in sample if is_number(cell) and (number := split_number(cell))]
    # Nodes may be named 1s or 2b, so a unit of one letter proves nothing.
    counts = {
        "dates or times": sum(bool(_MOMENT.fullmatch(cell)) for cell in sample),
        "measurements": sum(len(unit) > 1 or unit == "%" for _, unit in numbers),
        "fractions": sum(bool(re.fullmatch(r"-?\d+[.,]\d+", digits)) for digits, _ in numbers),
        "numbers": sum(not unit and digits.count(".") < 2 for digits, unit in numbers),
    }
    return next((kind for kind, count in counts.items() if 2 * count > len(sample)), "names")


def check_not_traffic(headings: Sequence[str], line: int | None) -> None:
    for heading in headings:
        if is_traffic(heading):
            cause = f"{heading!r:.40} is traffic, so this is no network"
            raise TopologyError(f"{cause}; give it to a scenario as [[traffic]]", line)


def check_widths(rows: list[Row]) -> None:
    """With no header, only the rows' agreement says what a column holds."""
    widths = {len(row.cells): row for row in reversed(rows)}
    if len(widths) > 1:
        first, odd = sorted(widths.values(), key=lambda row: row.line)[:2]
        raise TopologyError(
            f"this row has {len(odd.cells)} cells, and line {first.line} has {len(first.cells)}, "
            "as in an adjacency list; write one link in each row, below the header `a b delay_ms`",
            odd.line,
        )


def check_evidence(header: Row, rows: list[Row], ends: Sequence[int]) -> None:
    """Unknown headings leave two signs of links: a time's unit, or a node in both columns."""
    near, far = ({row.cell(index) for row in rows} for index in ends)
    has_figures = any(map(find_column, header.cells)) or is_time(rows[0].cell(2))
    if not has_figures and near.isdisjoint(far):
        cause = "no heading is known, and its first two columns share no name"
        raise TopologyError(f"{_NOT_LINKS}: {cause}; {_WAY_OUT}", header.line)


def check_shape(draft: Draft) -> None:
    """Pairs that are no links make scattered fragments, with hardly a cycle among them."""
    import networkx

    graph = networkx.Graph(edge.ends for edge in draft.edges)
    parts = [len(part) for part in networkx.connected_components(graph)]
    cycles = graph.number_of_edges() - len(graph) + len(parts)
    if len(parts) > max(1, 2 * cycles) and 4 * max(parts) < 3 * len(graph):
        cause = f"its first two columns would make {len(parts):,} unconnected fragments"
        raise TopologyError(f"{_NOT_LINKS}: {cause}; if they are links, head them `a` and `b`")
