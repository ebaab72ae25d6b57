"""Switches, the links between them, and paths over those. A link goes one way."""

import heapq
import itertools
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from cpnd.routing.goals import Goal, Quality, in_series
from cpnd.sdn.fabric.switch import Switch


class Port(NamedTuple):
    switch: int
    number: int


class Link(NamedTuple):
    source: Port
    target: Port

    @property
    def reverse(self) -> "Link":
        return Link(self.target, self.source)


Path = tuple[Link, ...]
LinkFilter = Callable[[Link], bool]


class Topology:
    def __init__(self, names: dict[int, str]) -> None:
        self.switches: dict[int, Switch] = {}
        self._names = names
        self._leaving: dict[int, dict[int, Link]] = {}

    def name(self, switch: int) -> str:
        if switch in self.switches:
            return self.switches[switch].name
        return self._names.get(switch) or f"{switch:016x}"

    def find(self, name: str) -> int | None:
        names = self._names | {each.id: each.name for each in self.switches.values()}
        return next((i for i, each in names.items() if each.casefold() == name.casefold()), None)

    def is_named(self, switch: int) -> bool:
        return switch in self._names

    def port_name(self, port: Port) -> str:
        return f"{self.name(port.switch)}:{port.number}"

    def link_name(self, link: Link) -> str:
        return f"{self.port_name(link.source)} > {self.port_name(link.target)}"

    def path_names(self, source: int, path: Path) -> list[str]:
        return [self.name(source), *(self.name(link.target.switch) for link in path)]

    def add(self, link: Link) -> None:
        self._leaving.setdefault(link.source.switch, {})[link.source.number] = link

    def remove(self, link: Link) -> None:
        leaving = self._leaving[link.source.switch]
        del leaving[link.source.number]
        if not leaving:
            del self._leaving[link.source.switch]

    def link_from(self, port: Port) -> Link | None:
        return self._leaving.get(port.switch, {}).get(port.number)

    def has(self, link: Link) -> bool:
        return self.link_from(link.source) == link

    def is_intact(self, path: Path) -> bool:
        return all(map(self.has, path))

    def leaving(self, switch: int) -> list[Link]:
        return list(self._leaving.get(switch, {}).values())

    def links(self) -> Iterator[Link]:
        for leaving in self._leaving.values():
            yield from leaving.values()

    def hops_to(self, destination: int, usable: LinkFilter) -> dict[int, int]:
        """For each switch that can reach the destination, the fewest links that it takes."""
        arriving: dict[int, list[int]] = {}
        for link in filter(usable, self.links()):
            arriving.setdefault(link.target.switch, []).append(link.source.switch)
        hops, queue = {destination: 0}, deque([destination])
        while queue:
            here = queue.popleft()
            for before in arriving.get(here, ()):
                if before not in hops:
                    hops[before] = hops[here] + 1
                    queue.append(before)
        return hops

    def best_path(
        self,
        source: int,
        destination: int,
        usable: LinkFilter,
        quality: Callable[[Link], Quality] = lambda _: Quality(),
        goal: Goal = lambda quality: quality.hops,
    ) -> Path | None:
        """Dijkstra's search, by default for the fewest hops. Exact for a goal on one quantity."""
        order = itertools.count()
        heap: list[tuple[float, int, int, int, Quality, Path]]
        heap = [(0.0, 0, next(order), source, Quality(hops=0), ())]
        settled = set()
        while heap:
            *_, here, so_far, path = heapq.heappop(heap)
            if here == destination:
                return path
            if here in settled:
                continue
            settled.add(here)
            for link in self.leaving(here):
                there = link.target.switch
                if there not in settled and usable(link):
                    total = in_series((so_far, quality(link)))
                    entry = (goal(total), total.hops, next(order), there, total, (*path, link))
                    heapq.heappush(heap, entry)
        return None
