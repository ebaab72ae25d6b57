"""Finds out whether a neighbour can be reached without its link, by tracing the route to it.

An algorithm that cannot price doubt is kept off a flapping link by holding the link down. That is
right only while another way works.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from cpnd.protocol.monitor import constants as k
from cpnd.protocol.timers import Timers
from cpnd.routing.base import Link
from cpnd.routing.paths import Path, node_of

Follow = Callable[[int, Callable[[Path], object]], object]
"""Traces the route to a node, and calls back with as much of it as answered."""


@dataclass(slots=True)
class _Detour:
    found_at: float = -math.inf
    asked_at: float = -math.inf


class Detours:
    def __init__(self, timers: Timers, links: Mapping[int, Link], follow: Follow) -> None:
        self._timers, self._links, self._follow = timers, links, follow
        self._known: dict[int, _Detour] = {}  # by the hop that it avoids

    def exists(self, link: Link) -> bool:
        """What is known now. Asking about a link that is down keeps the answer current."""
        if not any(other.up for other in self._links.values()):
            return False
        detour, now = self._known.setdefault(link.hop, _Detour()), self._timers.now
        if now - detour.asked_at >= k.STEADY_S:
            if detour.found_at < detour.asked_at:
                detour.found_at = -math.inf
            detour.asked_at = now
            self._follow(link.peer, lambda walked: self._note(link, detour, walked))
        return now - detour.found_at < k.MEMORY_S

    def _note(self, link: Link, detour: _Detour, walked: Path) -> None:
        if len(walked) > 1 and walked[1] != link.hop and node_of(walked[-1]) == link.peer:
            detour.found_at = self._timers.now

    def on_link_down(self, link: Link) -> None:
        """Any other link's detour may have begun with this one."""
        self._known = {hop: each for hop, each in self._known.items() if hop == link.hop}
