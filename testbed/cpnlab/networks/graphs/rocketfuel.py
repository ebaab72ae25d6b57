"""Reads Rocketfuel's latency files: a line for each direction of a link, with its delay in ms."""

import io
import re

from cpnlab.networks.draft import Draft, Edge, Node, TopologyError

# A router is named after its city, with + for a space, and then its number.
_LINE = re.compile(r"\s*([^\s\d#]\S{0,100}\d)\s+(\S{1,100}\d)\s+(\d{1,9}(?:\.\d{1,20})?)\s*")


def is_rocketfuel(start: str) -> bool:
    lines = [line for line in start.split("\n")[:20] if line.strip() and line[0] != "#"]
    links = [match for line in lines if (match := _LINE.fullmatch(line))]
    has_cities = any(re.search(r"[^\W\d][,+]+[^\W\d]", link[1] + link[2]) for link in links)
    return has_cities and 2 * len(links) > len(lines)


def read_rocketfuel(text: str, draft: Draft, holds_weights: bool) -> None:
    """A file of routing weights looks the same, so only its name tells."""
    for number, line in enumerate(io.StringIO(text), 1):
        if not line.strip() or line[0] == "#":
            continue
        if not (link := _LINE.fullmatch(line)):
            raise TopologyError("expected two routers and a latency, as in Rocketfuel's", number)
        for name in link[1], link[2]:
            if name not in draft.nodes:
                draft.add_node(name, Node(), number)
        figures = {} if holds_weights else {"delay_ms": float(link[3])}
        draft.add_edge(Edge((link[1], link[2]), figures, number))
    meaning = "weights, which are no delays" if holds_weights else "latencies, one-way in ms"
    draft.assume(f"these are Rocketfuel's {meaning}")
    draft.join_directions()
