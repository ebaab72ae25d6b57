"""One flow, and the rules that carry it along a path."""

from dataclasses import dataclass, field
from typing import NamedTuple

from cpnd.sdn.fabric.topology import LinkFilter, Path, Port
from cpnd.sdn.flows.classes import TrafficClass, along, hosts_of, is_neighbour_traffic
from cpnd.sdn.openflow.frames import Frame
from cpnd.sdn.openflow.messages import UNTAGGED, Match, Rule, Slot

TAGS = (1, 2)

Placed = tuple[int, Rule]
"""A rule, after the switch that holds it."""


class Route(NamedTuple):
    path: Path
    tag: int


def other_tag(tag: int) -> int:
    return TAGS[tag == TAGS[0]]


@dataclass(eq=False)
class Flow:
    number: int
    match: Match
    traffic_class: TrafficClass
    source: Port
    destination: Port
    route: Route | None = None  # None until the first is in place
    arriving: list[Placed] | None = None  # the next route's rules, while they go in
    draining: list[Placed] = field(default_factory=list)  # the last route's, until they go
    waiting: list[Frame] = field(default_factory=list)
    pin: tuple[int, ...] = ()
    moved_at: float = float("-inf")
    restored_at: float = float("-inf")
    moves: int = 0
    ended: bool = False

    def __post_init__(self) -> None:
        self.hosts = hosts_of(self.match)
        self.is_neighbour_traffic = is_neighbour_traffic(self.match)

    @property
    def path(self) -> Path:
        return self.route.path if self.route else ()

    @property
    def ends(self) -> tuple[int, int]:
        return self.source.switch, self.destination.switch

    @property
    def is_settled(self) -> bool:
        """Whether it has a route, and the other tag is free for the next."""
        return self.route is not None and self.arriving is None and not self.draining

    def link_filter(self) -> LinkFilter:
        if self.is_neighbour_traffic:  # all classes depend on it, so no class's policy binds it
            return lambda _: True
        return along(self.pin) if self.pin else self.traffic_class.link_filter(*self.ends)

    def rules(self, route: Route | None = None) -> list[Placed]:
        """From the first switch to the last; by default those of the present route."""
        route = route or self.route
        if route is None:
            return []
        entries = [self.source, *(link.target for link in route.path)]
        exits = [*(link.source for link in route.path), self.destination]
        tags = [UNTAGGED, *(route.tag for _ in route.path), UNTAGGED]
        cookie = self.traffic_class.cookie
        return [
            (at.switch, Rule(Slot(self.match, at.number, tags[i]), out.number, tags[i + 1], cookie))
            for i, (at, out) in enumerate(zip(entries, exits, strict=True))
        ]
