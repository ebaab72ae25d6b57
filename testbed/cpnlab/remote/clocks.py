"""How far the hosts' clocks are apart, and how sure that is.

No message arrives before it was sent. So its time of arrival less its time of sending is an upper
bound on how far the receiver's clock is ahead, and a message the other way gives a lower bound. The
estimate is the middle, and the error half the distance: it holds however uneven the two ways are.
"""

from collections.abc import Iterable
from typing import NamedTuple

import networkx as nx

MAX_DRIFT = 100e-6  # between two clocks; a computer's crystal is rated within 50 ppm
CONTROLLER = ""  # no node has this name


class Offset(NamedTuple):
    ahead_s: float
    error_s: float


class Clocks:
    """`now` is the controller's time."""

    def __init__(self) -> None:
        self._bounds: dict[tuple[str, str], tuple[float, float]] = {}  # and when each was taken

    def note(
        self, sender: str, receiver: str, sent_at: float, arrived_at: float, now: float
    ) -> None:
        way, bound = (sender, receiver), arrived_at - sent_at
        if way not in self._bounds or bound <= self._bound(way, now):
            self._bounds[way] = bound, now

    def _bound(self, way: tuple[str, str], now: float) -> float:
        bound, taken_at = self._bounds[way]
        return bound + MAX_DRIFT * abs(now - taken_at)

    def offsets(self, references: Iterable[str], now: float) -> dict[str, dict[str, Offset]]:
        """For each reference, every clock against it, by the surest chain of pairs."""
        graph: nx.DiGraph[str] = nx.DiGraph()
        for near, far in self._bounds:
            if (far, near) in self._bounds:
                most, least = self._bound((near, far), now), -self._bound((far, near), now)
                graph.add_edge(near, far, ahead_s=(most + least) / 2, weight=abs(most - least) / 2)
        return {reference: _against(graph, reference) for reference in references}


def _against(graph: "nx.DiGraph[str]", reference: str) -> dict[str, Offset]:
    before, errors = nx.dijkstra_predecessor_and_distance(graph, reference)
    offsets = {reference: Offset(0.0, 0.0)}
    for name, error_s in errors.items():  # nearest first
        if name != reference:
            last = before[name][0]
            offsets[name] = Offset(offsets[last].ahead_s + graph[last][name]["ahead_s"], error_s)
    return offsets
