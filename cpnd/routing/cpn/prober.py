"""Measures paths end to end, with dumb packets that carry nothing."""

from cpnd.routing.base import Router
from cpnd.routing.cpn.connection import Connection, Lane
from cpnd.routing.cpn.finder import Finder
from cpnd.routing.cpn.packets import Ack
from cpnd.routing.cpn.pool import HopPool
from cpnd.routing.paths import Path, nodes_of
from cpnd.routing.tables import TokenBucket

WORD = 0xFFFFFFFF
PACKETS_PER_PROBE = 20
PROBE_INTERVAL_S = (0.2, 2.0)
QUICK_LANES = 40  # with more than this, each is probed less often
RETRY_S = 0.15
SILENT_PROBES = 4
SILENCE_S = 0.5  # beyond the round trip
TRIALS = (200.0, 100.0)  # probes of paths not in use: a second, and at once
HOPE_PPS = (5.0, 20.0)  # enough to show within seconds that a loss of 10% has ended
HOPE_INTERVAL_S = 1.0
HOPE_GAIN = 0.9
WINDOW_S, WINDOW_PACKETS = 0.4, 20
LEAK = 0.03  # the share of data that may go missing beyond what the links report
LEAKY_WINDOWS = 2


class Prober:
    def __init__(self, router: Router, pool: HopPool, finder: Finder) -> None:
        self._router, self._pool, self._finder = router, pool, finder
        self._sequence = router.random.getrandbits(8)
        self._trials = TokenBucket(*TRIALS)

    def _send(self, connection: Connection, path: Path, lane: Lane | None) -> None:
        router, tag = self._router, lane.tag if lane else 0
        self._sequence = self._sequence + 1 & WORD
        sent = router.sent_on(connection.destination, tag) if lane else 0
        connection.probes[self._sequence] = (path, lane, sent)
        router.count("probes")
        router.probe(path, connection.class_id, tag, self._sequence)

    def try_path(self, connection: Connection, path: Path) -> bool:
        allowed = self._trials.take(self._router.now)
        if allowed:
            self._send(connection, path, None)
        return allowed

    def patience_s(self, path: Path) -> float:
        quality = self._pool.quality(path)
        return SILENCE_S + (3 * quality.delay_ms / 1000 if quality else 0.0)

    def watch(self, connection: Connection, lane: Lane, lanes: int) -> None:
        """Probe a path in use when that is due, and suspect its relays when it has gone silent."""
        now, (least_s, most_s) = self._router.now, PROBE_INTERVAL_S
        interval_s = PACKETS_PER_PROBE / max(connection.pps, 1.0)
        interval_s = min(most_s, max(least_s * max(1.0, lanes / QUICK_LANES), interval_s))
        if lane.unanswered:
            waited_s, patience_s = now - lane.asking_since, self.patience_s(lane.path)
            if waited_s > patience_s - SILENCE_S + RETRY_S and lane.unanswered <= SILENT_PROBES:
                interval_s = RETRY_S
            if self.is_silent(lane) and not connection.shunned(now).keys() >= set(
                _relays(lane.path)
            ):
                connection.suspect(_relays(lane.path), now)
        if now - lane.probed_at >= 0.9 * interval_s:
            lane.probed_at, lane.asking_since = now, min(now, lane.asking_since)
            lane.unanswered += 1
            self._send(connection, lane.path, lane)

    def is_silent(self, lane: Lane) -> bool:
        if lane.unanswered < SILENT_PROBES:
            return False
        quality = self._pool.quality(lane.path)
        fails = 1 - (1 - quality.loss) ** 2 if quality else 0.0
        waited_s = self._router.now - lane.asking_since
        return waited_s > self.patience_s(lane.path) and fails**lane.unanswered < 1e-3

    def on_ack(self, connection: Connection, ack: Ack) -> None:
        path, lane, sent = connection.probes.pop(ack.sequence, ((), None, 0))
        if path != ack.path:
            return
        connection.candidate(path, "hop pool").answered_at = self._router.now
        if lane is not None and lane.path == path:
            if lane.unanswered >= SILENT_PROBES and not lane.leaky_windows:
                connection.acquit(path)
            lane.unanswered, lane.asking_since = 0, float("inf")
            self._count(connection, lane, sent, ack.received)

    def _count(self, connection: Connection, lane: Lane, sent: int, received: int) -> None:
        """Hold the links' own account against what really arrived."""
        now, quality = self._router.now, self._pool.quality(lane.path)
        sent_before, received_before, began_at = lane.counts = lane.counts or (sent, received, now)
        packets, arrived = sent - sent_before & WORD, received - received_before & WORD
        if packets < WINDOW_PACKETS or now - began_at < WINDOW_S or quality is None:
            return
        lane.counts = (sent, received, now)
        if connection.spares is not None and any(
            entry.record.load_bps > entry.record.capacity_bps / 2 > 0
            for _, entry in self._pool.steps(lane.path)
        ):
            return  # queue control drops packets on a full link
        expected = packets * quality.loss
        if packets - arrived <= 1.5 * expected + 3 * expected**0.5 + LEAK * packets:
            lane.leaky_windows = 0
            if now - lane.since > 4 * WINDOW_S and arrived >= packets:
                connection.acquit(lane.path)
            return
        lane.leaky_windows += 1
        if lane.leaky_windows >= LEAKY_WINDOWS:
            relays = _relays(lane.path)
            if not connection.shunned(now).keys() >= set(relays):
                connection.suspect(relays, now)

    def nurse_hope(self, connection: Connection, elapsed_s: float) -> None:
        """A link's loss shows only in traffic, so send some over a path that lost out by it."""
        now, finder = self._router.now, self._finder
        if now - connection.hoped_at >= HOPE_INTERVAL_S:
            connection.hoped_at, connection.hope = now, ()
            reach = finder.tree(connection, lossless=True).get(connection.destination)
            if reach and all(lane.path != reach.path for lane in connection.lanes):
                pricer = finder.pricer(connection)
                in_use = finder.cost(connection, connection.lanes[0].path, pricer)
                measured = finder.cost(connection, reach.path, pricer)
                if reach.cost < HOPE_GAIN * min(in_use, measured) and finder.permits(
                    connection, reach.path
                ):
                    connection.hope = reach.path
        if connection.hope:
            connection.hope_credit += elapsed_s * min(
                max(connection.pps / 8, HOPE_PPS[0]), HOPE_PPS[1]
            )
            while connection.hope_credit >= 1:
                connection.hope_credit -= 1
                self.try_path(connection, connection.hope)


def _relays(path: Path) -> list[int]:
    return nodes_of(path)[1:-1]
