"""Reads ndnSIM's annotated topologies: a `router` section, and then a `link` section."""

import re

from cpnlab.networks.attributes import read_figures
from cpnlab.networks.draft import Draft, Edge, Node, TopologyError
from cpnlab.networks.graphs.words import lines_of_words, number
from cpnlab.networks.quantities import Column

PACKET_BYTES = 1500

# To ns-3, a bare rate is in bit/s, and a bare time in seconds.
_RATE, _DELAY = Column("bandwidth", "rate_mbps", 1e-6), Column("delay", "delay_ms", 1e3)
_ERROR_UNITS = {"packet": 1, "byte": PACKET_BYTES, "bit": 8 * PACKET_BYTES}


def is_ndnsim(text: str) -> bool:
    lines = (" ".join(words).lower() for _, words in lines_of_words(text))
    return next(lines, "") == "router" and "link" in lines


def read_ndnsim(text: str, draft: Draft) -> None:
    lines = lines_of_words(text)
    next(lines)
    for line, words in lines:
        if " ".join(words).lower() == "link":
            break
        draft.add_node(words[0], Node(), line)  # the rest places it in a drawing
    listed = set()
    for line, words in lines:
        if len(words) < 2:
            raise TopologyError("expected FROM TO BANDWIDTH METRIC DELAY QUEUE ERRORS", line)
        near, far, rate, _, delay, queue, errors, *_ = words + [""] * 5
        if (far, near) in listed:
            draft.assume("a link's reverse is the same link")
            continue
        listed.add((near, far))
        figures = read_figures(draft, [(_RATE, rate), (_DELAY, delay)], line)
        _add_queue(figures, queue, draft, line)
        _add_loss(figures, errors, draft, line)
        draft.add_edge(Edge((near, far), figures, line))


def _add_queue(figures: dict[str, float], queue: str, draft: Draft, line: int) -> None:
    if queue.startswith("ns3::"):
        draft.assume("ns-3's queue classes are ignored")
    elif queue and "rate_mbps" in figures:
        draft.assume(f"a queue holds packets of {PACKET_BYTES:,} bytes")
        bits = number(queue.removesuffix("p"), line) * 8 * PACKET_BYTES
        figures["queue_ms"] = bits / figures["rate_mbps"] / 1000


def _add_loss(figures: dict[str, float], errors: str, draft: Draft, line: int) -> None:
    rate = re.search(r"^ns3::RateErrorModel\b.*\bErrorRate=([^,]*)", errors)
    if not rate:
        if errors:
            draft.assume("error models other than RateErrorModel are ignored")
        return
    if not 0 <= (chance := number(rate[1], line)) <= 1:
        raise TopologyError("ErrorRate must be from 0 to 1", line)
    unit = re.search(r"ERROR_UNIT_(PACKET|BYTE|BIT)", errors)
    figures["loss_percent"] = 100 * (
        1 - (1 - chance) ** _ERROR_UNITS[unit[1].lower() if unit else "byte"]
    )
