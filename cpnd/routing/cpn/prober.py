"""Measures paths end to end, with dumb packets that carry nothing."""

import math

from cpnd.routing.cpn import constants as k
from cpnd.routing.cpn.connection import Candidate, Connection
from cpnd.routing.cpn.decision import Fading
from cpnd.routing.cpn.finder import Finder
from cpnd.routing.cpn.packets import Ack
from cpnd.routing.paths import nodes_of
from cpnd.routing.tables import TokenBucket

WORD = 0xFFFFFFFF


class Prober:
    def __init__(self, finder: Finder) -> None:
        self._router, self._pool, self._finder = finder.router, finder.pool, finder
        self._sequence = self._router.random.getrandbits(8)
        self._trials = TokenBucket(*k.TRIALS)

    def _send(self, connection: Connection, way: Candidate) -> None:
        router = self._router
        self._sequence = self._sequence + 1 & WORD
        sent = router.sent_on(connection.destination, way.tag)
        connection.probes[self._sequence] = (way, way.tag, sent)
        router.count("probes")
        router.probe(way.path, connection.class_id, way.tag, self._sequence)

    def watch(self, connection: Connection, elapsed_s: float) -> None:
        """Probe the route's paths as often as its traffic pays for."""
        if not connection.is_busy(self._router.now):
            self.ask(connection, connection.lanes[0].way, k.FORGET_S / 3)  # to keep it in the pool
            return
        interval_s = min(k.SLOWEST_PROBE_S, k.PACKETS_PER_PROBE / max(connection.pps, 1.0))
        for lane in connection.lanes:
            self.ask(connection, lane.way, interval_s)
        for way in connection.spares:
            backups = [entry for _, entry in self._pool.steps(way.path) if entry.backup]
            if not backups and not self._pool.reluctance(way.path):
                slowdown = 1 if connection.route.duplicate else k.SPARE_SLOWDOWN
                self.ask(connection, way, slowdown * interval_s)
        self._nurse_hope(connection, elapsed_s)

    def ask(self, connection: Connection, way: Candidate, interval_s: float) -> None:
        """Probe a path when that is due, and suspect its relays when it has gone silent."""
        router, now = self._router, self._router.now
        if len(way.path) == 2:  # with no relay to judge, the link's own pings tell all
            link = router.links.get(way.path[1])
            if link and link.up:
                way.answered_at = now
                if now - way.probed_at >= interval_s:
                    way.probed_at = now
                    router.wake(link)
            return
        if not self._pool.steps(way.path):
            way.unanswered, way.asking_since, way.counts = 0, math.inf, None  # no relay's fault
        elif self.is_silent(way):
            self._suspect(connection, way, 1.0)
        elif now - way.asking_since > self._round_trip_s(way) + k.TICK_S / 2:
            interval_s = min(interval_s, k.TICK_S / 2)
        if now - way.probed_at >= 0.9 * interval_s and (way.tag or self._trials.take(now)):
            way.probed_at, way.asking_since = now, min(now, way.asking_since)
            way.unanswered += 1
            self._send(connection, way)

    def _round_trip_s(self, way: Candidate) -> float:
        """With half as much again, as the way back may be slower."""
        quality = self._pool.quality(way.path)
        return 3 * quality.delay_ms / 1000 if quality else 0.0

    def is_silent(self, way: Candidate) -> bool:
        if way.unanswered < k.SILENT_PROBES or not (quality := self._pool.quality(way.path)):
            return False
        by_chance: float = (1 - (1 - quality.loss) ** 2) ** way.unanswered
        waited_s = way.probed_at - way.asking_since - self._round_trip_s(way)
        return waited_s > k.SILENCE_S and by_chance < 1 - k.MOST_DOUBT

    def _suspect(self, connection: Connection, way: Candidate, share: float) -> None:
        """One of its relays drops this share, though not one that carries other traffic well."""
        sound = [lane.way for lane in connection.lanes if lane.way is not way]
        cleared = {n for w in sound if not self.is_silent(w) for n in nodes_of(w.path)}
        for node in set(nodes_of(way.path)[1:-1]) - cleared:
            evidence = connection.suspects.get(node) or Fading(k.SUSPICION_HALF_LIFE_S)
            evidence.renew(share, self._router.now)
            connection.suspects[node] = evidence

    def on_ack(self, connection: Connection, ack: Ack) -> None:
        way, tag, sent = connection.probes.pop(ack.sequence, (None, 0, 0))
        if way is None or way.path != ack.path:
            return
        if self.is_silent(way) and not way.leak:
            for node in nodes_of(way.path):
                connection.suspects.pop(node, None)
        way.answered_at, way.unanswered, way.asking_since = self._router.now, 0, math.inf
        if tag and tag == way.tag:
            self._count(connection, way, sent, ack.received)

    def _count(self, connection: Connection, way: Candidate, sent: int, received: int) -> None:
        """Hold the links' own account against what really arrived, in two windows running."""
        sent_before, received_before = way.counts = way.counts or (sent, received)
        packets, arrived = sent - sent_before & WORD, received - received_before & WORD
        quality, steps = self._pool.quality(way.path), self._pool.steps(way.path)
        if packets < k.WINDOW_PACKETS or quality is None:
            return
        # A well-filled link holds and drops data that probes pass, which its loss does not show.
        # Reports of load lag, so our own traffic counts at once.
        own_bps = sum([lane.rate_bps for lane in connection.lanes])
        full = [
            e
            for _, e in steps
            if e.record.layered and max(e.record.load_bps, own_bps) > e.room_bps / 2
        ]
        lost = packets * (quality.loss + sum([entry.doubt for _, entry in steps]))
        unexplained = (packets - arrived - 1.5 * lost - 3 * math.sqrt(lost)) / packets
        leak = unexplained if unexplained > k.LEAK and not full else 0.0
        if leak and way.leak:
            self._suspect(connection, way, min(leak, way.leak))
        way.counts, way.leak = (sent, received), leak

    def _nurse_hope(self, connection: Connection, elapsed_s: float) -> None:
        """A link's loss shows only in traffic, so send some over a path that lost out by it."""
        now, finder = self._router.now, self._finder
        pps = min(connection.pps, k.PACKETS_PER_PROBE / k.TICK_S)
        connection.hope_credit += elapsed_s * pps / k.PACKETS_PER_HOPE
        count, connection.hope_credit = divmod(connection.hope_credit, 1)
        if not count or now - self._pool.loss_seen_at > k.FORGET_S:
            return
        forecast = finder.forecast(connection)
        hope = finder.tree(forecast, self._router.id, hopeful=True).get(connection.destination)
        if not hope or hope.path in [lane.path for lane in connection.lanes]:
            return
        to_beat = min(forecast.cost(connection.lanes[0].path), forecast.cost(hope.path))
        forecast.hopeful = True
        is_promising = forecast.cost(hope.path) < (1 - k.NEAR_ROUTE) * to_beat
        if is_promising and finder.permits(connection, hope.path):
            for _ in range(int(count)):
                if self._trials.take(now):
                    self._send(connection, Candidate(hope.path, "hop pool"))
