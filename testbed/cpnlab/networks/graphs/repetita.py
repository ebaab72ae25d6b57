"""Reads REPETITA's .graph and .demands files. Both name a node by its place, from 0."""

import itertools
import re

from cpnlab.networks.draft import Demand, Draft, Edge, Node, TopologyError
from cpnlab.networks.graphs.words import lines_of_words, number

_COLUMNS = {
    "nodes": "label x y",
    "edges": "label src dest weight bw delay",
    "demands": "label src dest bw",
}
_KBPS = 1e-3

_Rows = list[tuple[int, list[str]]]


def is_repetita(start: str) -> bool:
    return bool(re.match(r"(NODES|DEMANDS)\s+\d+\s*\n\s*label\s", start, re.IGNORECASE))


def read_repetita(text: str, draft: Draft) -> None:
    sections = _sections(text)
    _add_nodes(sections.get("nodes", []), draft)
    _add_edges(sections.get("edges", []), draft)
    draft.numbered = True
    for line, (_, source, destination, kbps) in sections.get("demands", []):
        draft.add_demand(Demand(source, destination, number(kbps, line) * _KBPS, line))


def _sections(text: str) -> dict[str, _Rows]:
    """Each has a line with its name and length, a line of headings, and its rows."""
    sections, lines = {}, lines_of_words(text)
    for line, words in lines:
        name = words[0].lower()
        if name not in _COLUMNS or len(words) != 2 or not re.fullmatch(r"\d{1,9}", words[1]):
            raise TopologyError("expected NODES, EDGES or DEMANDS, and their number", line)
        columns, length = _COLUMNS[name], int(words[1])
        at, headings = next(lines, (line, []))
        if " ".join(headings).lower() != columns:
            raise TopologyError(f"expected the headings `{columns}`", at)
        sections[name] = rows = list(itertools.islice(lines, length))
        for at, row in rows:
            if len(row) != len(headings):
                raise TopologyError(f"expected {length:,} {name}, each as `{columns}`", at)
        if len(rows) < length:
            raise TopologyError(f"the file ends after {len(rows):,} of these {name}", line)
    return sections


def _add_nodes(rows: _Rows, draft: Draft) -> None:
    places = [(number(y, line), number(x, line)) for line, (_, x, y) in rows]
    on_earth = all(abs(north) <= 90 and abs(east) <= 180 for north, east in places)
    for index, ((line, row), place) in enumerate(zip(rows, places, strict=True)):
        draft.add_node(str(index), Node(row[0], place if on_earth and any(place) else None), line)


def _add_edges(rows: _Rows, draft: Draft) -> None:
    # Delays are in µs, but the Rocketfuel and synthetic sets, which came from DEFO, keep its ms.
    # The Zoo's set, where a city's links are as short as that in µs, labels them edge_N.
    in_ms = all(not row[0].startswith("edge_") and number(row[5], line) < 100 for line, row in rows)
    draft.assume(f"'bw' is in kbit/s, and 'delay' in {'ms' if in_ms else 'µs'}")
    for line, (_, source, destination, _, kbps, delay) in rows:
        figures = {"delay_ms": number(delay, line) / (1 if in_ms else 1000)}
        if rate_mbps := number(kbps, line) * _KBPS:
            figures["rate_mbps"] = rate_mbps
        draft.add_edge(Edge((source, destination), figures, line))
    draft.join_directions()
