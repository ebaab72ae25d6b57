"""Reads what a node's links and routes did since the last look. It does no I/O."""

from collections.abc import Iterator
from typing import NamedTuple

from cpnd.engine.core import Engine
from cpnd.protocol.node import Node
from cpnd.routing.base import Router
from cpnd.routing.naming import class_name, hop_name, node_name
from cpnd.routing.paths import nodes_of


class Subject(NamedTuple):
    kind: str  # "link" or "route"
    name: str  # the peer, as in "paris#1", or the destination
    class_name: str = ""


class Sample(NamedTuple):
    """Counts are of the time since the last sample. A route's losses are its routing's estimate."""

    delay_ms: float | None = None
    sent: int = 0
    lost: float = 0
    expected: int = 0  # from the peer
    missed: int = 0  # of those
    data_bytes: int = 0
    repeats: int = 0
    copies: int = 0


class Reading(NamedTuple):
    subject: Subject
    sample: Sample
    least_delay_ms: float | None = None  # where the node knows it
    is_own: bool = True  # false for a route of one hop, whose troubles are its link's


class _Seen(NamedTuple):
    measured_at: float
    activity: tuple[int, int]
    totals: tuple[int, ...]  # of a sample's counts


class Sampler:
    def __init__(self, node: Node, engine: Engine) -> None:
        self._node, self._engine = node, engine
        self._links: dict[str, _Seen] = {}
        self._routes: dict[tuple[int, int], tuple[int, int]] = {}
        self._sent = 0

    def forget(self, peer: str) -> None:
        """The link came up. What the peer sent into its outage is no loss of the line's."""
        self._links.pop(peer, None)

    def look(self) -> list[Reading]:
        router = self._node.algorithm.router
        readings = list(self._read_links(router))
        # Some algorithms list a route to every node, so ask only if this node has sent something.
        if (sent := self._engine.counters()["sent_packets"]) != self._sent:
            self._sent = sent
            readings += self._read_routes(router)
        return readings

    def _read_links(self, router: Router) -> Iterator[Reading]:
        earlier, self._links = self._links, {}
        for link in router.links.values():
            if not link.up:
                continue
            name, counts = hop_name(router, link.hop), self._engine.link_counts(link.hop)
            seen = earlier.get(name)
            is_fresh = not seen or seen.measured_at != link.measured_at
            if seen and not is_fresh and seen.activity == (counts.expected, counts.data_bytes):
                self._links[name] = seen
                continue
            model, missed = self._engine.link_model(link.hop), counts.expected - counts.received
            # A late frame lowers that total again. The peak stands until new losses pass it.
            missed = max(missed, seen.totals[3]) if seen else missed
            frames = *self._node.frames(link.hop), counts.expected, missed
            totals = *frames, counts.data_bytes, model.repeats, model.copies
            self._links[name] = _Seen(
                link.measured_at, (counts.expected, counts.data_bytes), totals
            )
            changes = (
                max(0, b - a) for a, b in zip(seen.totals if seen else totals, totals, strict=True)
            )
            sample = Sample(link.quality.delay_ms if is_fresh else None, *changes)
            yield Reading(Subject("link", name), sample, link.base_delay_ms)

    def _read_routes(self, router: Router) -> Iterator[Reading]:
        earlier, self._routes = self._routes, {}
        for route in self._node.algorithm.routes():
            if (key := (route.destination, route.class_id)) in self._routes:
                continue  # a class may use several paths, and its first is its main one
            self._routes[key] = packets, size = router.usage(*key)[:2]
            before = earlier.get(key, (0, 0))
            if packets >= before[0]:  # or the route was made anew
                packets, size = packets - before[0], size - before[1]
            if packets:
                names = node_name(router, route.destination), class_name(router, route.class_id)
                delay_ms, _, loss, _ = route.quality or (None, 0, 0, 0)
                sample = Sample(delay_ms, packets, packets * loss, data_bytes=size)
                is_direct = nodes_of(route.path[1:]) == [route.destination]
                yield Reading(Subject("route", *names), sample, None, not is_direct)
