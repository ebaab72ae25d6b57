"""How much of each link a run used."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from cpnd.config import Network
from cpnlab.lines import Shape
from cpnlab.lines.traces import read_capacity
from cpnlab.scenario import Scenario

Way = tuple[str, str, int]
"""One direction of a link: its sender, its receiver and its number."""


def link_use(
    scenario: Scenario, network: Network, carried_bytes: Mapping[Way, int]
) -> list[dict[str, Any]]:
    """The `links` of a result: both directions of each link, in the network's order."""
    changes: dict[tuple[str, frozenset[str], int | None], list[tuple[float, float]]]
    changes = defaultdict(list)
    for event in sorted(scenario.events, key=lambda event: event.at):
        if event.at < scenario.seconds and (rate := event.shape_changes().get("rate_mbps")):
            for link in event.links_in(network):
                for near in event.senders(link):
                    changes[near, frozenset(link.between), link.number].append((event.at, rate))
    rows = []
    for link in network.all_links():
        for near, far in link.between, link.between[::-1]:
            rates = changes.get((near, frozenset(link.between), link.number), [])
            capacity = _capacity_mbps(Shape.of(link, near), rates, scenario.seconds)
            mbps = carried_bytes[near, far, link.number or 0] * 8e-6 / scenario.seconds
            share = round(100 * mbps / capacity, 2) if capacity else None
            names = {"from": near, "to": far, "number": link.number or 0}
            rows.append(names | {"mbps": round(mbps, 6), "utilisation_percent": share})
    return rows


def _capacity_mbps(
    shape: Shape, rates: Sequence[tuple[float, float]], seconds: float
) -> float | None:
    """The mean over the run, or None if it ever had no limit."""
    if shape.capacity_trace:
        return read_capacity(shape.capacity_trace).bytes_between(0, seconds) * 8e-6 / seconds
    steps = pairwise([(0, shape.rate_mbps), *rates, (seconds, None)])
    spans = [(end - start, rate) for (start, rate), (end, _) in steps if end > start]
    if not all(rate for _, rate in spans):
        return None
    return sum(span_s * (rate or 0) for span_s, rate in spans) / seconds
