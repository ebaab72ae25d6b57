"""How much of each link a run used."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from cpnd.config import LinkKey, Network
from cpnlab.lines import Shape
from cpnlab.lines.traces import read_capacity
from cpnlab.scenario import Scenario

Way = tuple[str, str, int]
"""One direction of a link: its sender, its receiver and its number."""
_Change = tuple[float, dict[str, Any]]


def link_use(
    scenario: Scenario, network: Network, carried_bytes: Mapping[Way, int]
) -> list[dict[str, Any]]:
    """The `links` of a result: both directions of each link, in the network's order."""
    changes: dict[tuple[str, LinkKey], list[_Change]] = defaultdict(list)
    for event in sorted(scenario.events, key=lambda event: event.at):
        if event.at < scenario.seconds and (fields := event.shape_changes()):
            for link in event.links_in(network):
                for near in event.senders(link):
                    changes[near, link.key].append((event.at, fields))
    rows = []
    for link in network.all_links():
        for near, far in link.between, link.between[::-1]:
            shape = replace(Shape.of(link, near), background_mbps=scenario.background_mbps)
            later = changes.get((near, link.key), [])
            capacity, background = _mean_mbps(shape, later, scenario.seconds)
            mbps = carried_bytes[near, far, link.number or 0] * 8e-6 / scenario.seconds
            share = min(100.0, round(100 * (mbps + background) / capacity, 2)) if capacity else None
            rows.append(
                {
                    "from": near,
                    "to": far,
                    "number": link.number or 0,
                    "mbps": round(mbps, 6),
                    "background_mbps": round(background, 6),
                    "utilisation_percent": share,
                }
            )
    return rows


def _mean_mbps(
    shape: Shape, changes: Sequence[_Change], seconds: float
) -> tuple[float | None, float]:
    """The capacity, or None if it ever had no limit; and the background traffic that fits in it."""
    if shape.capacity_trace:
        return read_capacity(shape.capacity_trace).bytes_between(0, seconds) * 8e-6 / seconds, 0
    capacity = background = start = 0.0
    for end, fields in (*changes, (seconds, {})):
        if end > start:
            share = (end - start) / seconds
            capacity += share * (shape.rate_mbps or math.inf)
            background += share * min(shape.background_mbps, shape.rate_mbps or 0)
        start, shape = end, replace(shape, **fields)
    return capacity if capacity < math.inf else None, background
