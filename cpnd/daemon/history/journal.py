"""Gathers a node's samples, events and spells until they are written. It does no I/O."""

import json
from collections.abc import Collection, Iterator

from cpnd.daemon.client import Json
from cpnd.daemon.history.samples import Reading, Sample, Sampler, Subject
from cpnd.daemon.history.spells import Spell, Spells
from cpnd.daemon.history.store import Batch
from cpnd.engine.core import Engine
from cpnd.protocol.node import Node
from cpnd.routing.naming import hop_name

MAX_WAITING = 10_000  # of each kind, while the disk is slow or full
MAX_EVENT_CHARACTERS = 4000
SPELL_WRITE_S, WRITE_S, IDLE_WRITE_S = 5.0, 60.0, 600.0  # each write wears a flash card
MAX_SPREAD_S = 30
BUSY_FRAMES = 20  # in one sample, which keepalives alone never reach


class Journal:
    """Its times are the wall clock's, as events have them."""

    def __init__(self, node: Node, engine: Engine, now: float) -> None:
        self._node, self._sampler, self._spells = node, Sampler(node, engine), Spells()
        self._batch = Batch()
        self._looked_at = now
        self._has_news = False  # more than keepalives
        self.dropped = 0

    @property
    def ongoing(self) -> list[Spell]:
        return list(self._spells.open.values())

    @property
    def patience_s(self) -> float:
        """How long after the last write the next may come. A crash loses what waits."""
        if self._batch.spells or len(self._batch) > MAX_WAITING // 4:
            return SPELL_WRITE_S
        return WRITE_S if self._has_news or self._spells.open else IDLE_WRITE_S

    def add_event(self, event: Json) -> None:
        if event["event"] == "link_up":
            self._sampler.forget(event["peer"])
            self._spells.link_up(Subject("link", event["peer"]), event["time"])
        elif event["event"] == "link_down":
            self._spells.link_down(Subject("link", event["peer"]), event["time"])
        if len(json.dumps(event)) > MAX_EVENT_CHARACTERS:
            event = {"time": event["time"], "event": event["event"][:100]}
        self._batch.events.append(event)
        self._has_news = True
        self._bound()

    def look(self, now: float) -> bool:
        """Take a sample of each link and route that has news. Returns whether any is busy."""
        readings = self._sampler.look()
        began, self._looked_at = min(self._looked_at, now), now
        for reading in readings:
            self._batch.samples += _spread(reading, began, now)
            self._spells.add(reading, began, now)
        self._batch.spells += self._spells.take_ended(now, self._failed_links())
        self._bound()
        is_busy = any(r.sample.data_bytes or r.sample.expected > BUSY_FRAMES for r in readings)
        self._has_news |= is_busy
        return is_busy

    def _failed_links(self) -> Collection[str]:
        """A laptop that is away is no outage."""
        if not self._spells.open:
            return ()
        router, network = self._node.algorithm.router, self._node.network
        present = {link.peer for link in router.links.values() if link.up}
        return {
            hop_name(router, link.hop)
            for link in router.links.values()
            if not link.up
            and (link.peer in present or not network.node(router.names[link.peer]).may_be_away)
        }

    def take(self) -> Batch:
        batch, self._batch, self._has_news = self._batch, Batch(), False
        batch.spells += [Spell(**vars(each)) for each in self.ongoing if each.end > each.start]
        return batch

    def put_back(self, batch: Batch) -> None:
        """It could not be written."""
        newer, self._batch = self._batch, batch
        batch.samples += newer.samples
        batch.events += newer.events
        spells = {(s.subject, s.trouble, s.start): s for s in batch.spells + newer.spells}
        batch.spells = list(spells.values())
        self._bound()

    def _bound(self) -> None:
        for waiting in self._batch.samples, self._batch.events, self._batch.spells:
            if (excess := len(waiting) - MAX_WAITING) > 0:
                del waiting[:excess]
                self.dropped += excess


def _spread(reading: Reading, start: float, end: float) -> Iterator[tuple[float, Subject, Sample]]:
    """Several seconds' bytes, if they stood in one, would show as a load that never was."""
    subject, sample = reading[:2]
    parts = max(1, min(round(end - start), MAX_SPREAD_S)) if sample.data_bytes else 1
    share, rest = divmod(sample.data_bytes, parts)
    part_s = (end - start) / parts
    for part in range(parts - 1):
        yield start + (part + 0.5) * part_s, subject, Sample(data_bytes=share)
    yield end - part_s / 2, subject, sample._replace(data_bytes=share + rest)
