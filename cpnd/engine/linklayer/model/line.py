"""The model of one direction of a line, and the window that keeps our queue off it.

By Little's law, `in_flight / round_trip` is what the line delivers. So the window that would leave
a queue of `allowance` is that rate times (`round_trip - queue + allowance`). Each receipt gives one
such figure, and the window follows them. A line has a window only while drains show that the queue
is ours. Otherwise it is open, as in a plain tunnel.
"""

import math

from cpnd.engine.linklayer.constants import OWN_QUEUE_S
from cpnd.engine.linklayer.model.baseline import Baseline
from cpnd.engine.linklayer.model.drain import Drain
from cpnd.engine.linklayer.model.losses import Losses

FOREIGN_GAIN = 2.0  # a drain sees the least of a delay that may be twice as long
IDLE_SHARE = 0.07  # of the time, for which gaps between receipts may leave the line idle
KEPT_RATE = 0.9  # of the best; holding back may not cost more beside a foreign queue
GROWTH = 0.125  # of the window, in a round; this much more for each round without a queue
BACK_OFF = 0.7  # what is left of CUBIC's window after a signal
PACKET_BYTES = 1500.0
LEAST_WINDOW_BYTES = 6000.0  # four packets, to keep a slow line busy
LEAST_ROUND_S = 0.02
INTERVAL_S = 0.1  # as in CoDel, a queue that lasts less is a burst
HOLD_MEMORY_S = 10.0  # a window that nothing has filled for this long is forgotten
RATE_MEMORY_S, BEST_MEMORY_S = 0.25, 40.0
REST_ROUNDS, LEAST_REST_S, LONG_REST_S = 12.0, 0.5, 4.0  # between drains
LOSSY_SHARE = 0.001
TRIES = 3  # drains in quick succession, before a queue is left to strangers
INFINITY = math.inf


class Line:
    def __init__(self) -> None:
        self.round_trip_s = self.variation_s = self.latest_round_trip_s = 0.0
        self.standing_s = 0.0  # the least queue of the last round
        self.foreign_s = 0.0  # the queue that stays when we hold back
        self.rate = self.best_rate = 0.0  # bytes a second: while full, and the most of late
        self.window = INFINITY  # bytes
        self.filled_at = self.bulk_at = -INFINITY
        self.is_spare = False  # it carries only what other paths have no room for
        self.drain, self.losses, self._baseline = Drain(), Losses(), Baseline()
        self._queue_s = self._noise_s = self._gap_s = self._short_at = self._heard_at = 0.0
        # Outside drains: bytes, their rate by Little's law, and the round trip less the queue.
        self._in_flight = self._carried = self._path_s = 0.0
        self._round_began, self._round_least_s, self._round_bytes = -INFINITY, INFINITY, 0
        self._flow_rate = self._growth = self._drained_from_s = 0.0
        self._first_standing_s = 0.0  # of the queue that stands now
        self._acked = self._tries = 0
        self._surges = 0  # rounds in a row in which the queue grew fast

    def least_round_trip_s(self) -> float:
        return self._baseline.round_trip_s()

    def limit(self) -> float:
        """How many bytes of heavy flows may be in flight."""
        return self.drain.limit or self.window

    def overflows(self) -> bool:
        """Whether a loss now is likely to be a full queue's or a policer's."""
        return self.losses.is_at_brim() or self.losses.is_policed()

    def is_outgrown(self, waiting: int) -> bool:
        """Whether flows should slow down, which they may not while the line could have room."""
        if self.window == INFINITY or self._growth > 0 or self._is_defied():
            return False
        return BACK_OFF * (self.window + waiting) > self.best_rate * self._path_s

    def _own_s(self) -> float:
        return max(OWN_QUEUE_S, self._gap_s, OWN_QUEUE_S / 2 + 3 * self._noise_s)

    def _allowance_s(self) -> float:
        if self.is_spare:
            # If it shares a bottleneck with the first path, it must give way to that.
            return self._own_s() / 2 + FOREIGN_GAIN * max(0.0, self.foreign_s - OWN_QUEUE_S)
        return self._own_s() + FOREIGN_GAIN * self.foreign_s

    def _is_defied(self) -> bool:
        return self.standing_s > self._allowance_s() + self._own_s() / 2

    def _is_full(self, now: float) -> bool:
        return now - self.filled_at < self.latest_round_trip_s + LEAST_ROUND_S

    def _has_bulk(self, now: float) -> bool:
        return now - self.bulk_at < LEAST_REST_S + self.round_trip_s

    def use_as_spare(self, is_spare: bool, now: float) -> None:
        """A spare starts from what it carries, as it may share the bottleneck that has filled."""
        self.is_spare = is_spare
        if is_spare and self.window == INFINITY:
            is_busy = now - self._heard_at < self.round_trip_s
            self.window = max(self._in_flight if is_busy else 0.0, LEAST_WINDOW_BYTES)
            self.filled_at, self._growth, self.rate = now, 1.0, 0.0

    # Receipts

    def on_receipt(self, now: float, oldest_sent_at: float, count: int, size: int) -> None:
        """Nothing leaves a full window between receipts, so our queue must outlast most gaps."""
        gap_s = now - max(self._heard_at, oldest_sent_at + self.latest_round_trip_s)
        self._heard_at = now
        self._acked, self._round_bytes = self._acked + size, self._round_bytes + size
        self.losses.on_acked(now, self.round_trip_s, count, size, self._has_bulk(now))
        if gap_s > 0 and self._in_flight > LEAST_WINDOW_BYTES:
            idle_s = min(max(0.0, gap_s - self._gap_s), 3 * OWN_QUEUE_S)  # an outage is no gap
            self._gap_s += (idle_s - IDLE_SHARE * min(gap_s, INTERVAL_S)) / 4

    def measure(self, now: float, round_trip_s: float, reading: int, is_after_gap: bool) -> float:
        """Returns a packet's wait on the way out. `reading` is the peer's clock less ours."""
        if self.round_trip_s:
            self.variation_s += (abs(round_trip_s - self.round_trip_s) - self.variation_s) / 4
            self.round_trip_s += (round_trip_s - self.round_trip_s) / 8
        else:
            self.round_trip_s, self.variation_s = round_trip_s, round_trip_s / 8
        self.latest_round_trip_s = round_trip_s
        queue_s = self._baseline.excess_s(now, round_trip_s, reading)
        is_held = self.window < INFINITY and self._is_full(now)
        # On a slow line, a thin stream's packet seems to queue for as long as its own bytes take.
        is_alone = self._carried * queue_s < PACKET_BYTES and not self._has_bulk(now)
        self.losses.on_queue(now, 0.0 if is_alone else queue_s, is_after_gap, is_held)
        return queue_s

    def learn(self, now: float, queue_s: float, in_flight: int, is_drained: bool) -> None:
        """`in_flight` is as the measured packet left, and `is_drained` whether a drain let it."""
        round_trip_s, drain, acked = self.latest_round_trip_s, self.drain, self._acked
        step_s = min(abs(queue_s - self._queue_s), OWN_QUEUE_S + self._noise_s)
        self._noise_s += (step_s - self._noise_s) / 16
        self._queue_s, self._round_least_s = queue_s, min(self._round_least_s, queue_s)
        self._acked = 0
        if queue_s < 1.5 * self._own_s():
            self._short_at = now
        is_drained = is_drained or now - drain.began_at > 2 * round_trip_s  # stalls or not
        if not drain.limit or now - round_trip_s < drain.began_at:
            weight = min(1.0, 3 * acked / in_flight) if self._carried else 1.0
            self._in_flight = in_flight
            self._carried += (in_flight / round_trip_s - self._carried) * weight
            self._path_s += (round_trip_s - queue_s - self._path_s) * weight
            if drain.limit and drain.is_deep() and queue_s > 2 * self._allowance_s():
                drain.slow_to(self._carried)
        elif is_drained and drain.is_over(now, round_trip_s, queue_s, self._noise_s):
            self._judge(now)
        if self.window < INFINITY and not drain.limit and now - round_trip_s > drain.ended_at:
            self._follow(queue_s, acked)
        if now - self._round_began >= max(self.least_round_trip_s(), LEAST_ROUND_S):
            self._end_round(now)

    def _follow(self, queue_s: float, acked: int) -> None:
        allowance_s, round_trip_s = self._allowance_s(), self.latest_round_trip_s
        wanted = self._in_flight * (round_trip_s - queue_s + allowance_s) / round_trip_s
        wanted += PACKET_BYTES  # worth more to a sender with a small share, so shares even out
        # A burst into a half-empty pipe queues behind itself, and says nothing of the window.
        is_used = self._in_flight > 0.75 * self.window
        is_queued = queue_s > allowance_s if is_used else self._is_defied()
        if is_used if wanted > self.window else is_queued:
            weight = min(1.0, acked / min(self.window, self._in_flight)) / 2
            self.window += (wanted - self.window) * weight
        if is_used and not is_queued:
            self.window += acked * max(self._growth, 0.0)
        self.window = max(self.window, LEAST_WINDOW_BYTES)

    def _end_round(self, now: float) -> None:
        elapsed_s, is_full = min(now - self._round_began, HOLD_MEMORY_S), self._is_full(now)
        has_surged = self._round_least_s - self.standing_s > elapsed_s / 10
        self._surges = (self._surges + 1 if self.standing_s else 1) if has_surged else 0
        self.standing_s, rate = self._round_least_s, self._round_bytes / elapsed_s
        if self.standing_s < self._first_standing_s or self._first_standing_s < OWN_QUEUE_S:
            self._first_standing_s = self.standing_s
        if self.standing_s < OWN_QUEUE_S / 3:
            self.foreign_s = min(self.foreign_s, self.standing_s)
            self._tries = 0 if now - self.drain.ended_at > HOLD_MEMORY_S else self._tries
        if not self.drain.limit and self._round_began - self.round_trip_s > self.drain.ended_at:
            weight = elapsed_s / (elapsed_s + RATE_MEMORY_S)
            self._flow_rate += (rate - self._flow_rate) * weight
            if is_full and (self.window < INFINITY or self.losses.is_policed()):
                self.rate += (rate - self.rate) * (weight if self.rate else 1.0)
            # The longer a full window lets the line run empty, the more the line must have grown.
            self._growth = min(1.0, self._growth + GROWTH * min(1.0, elapsed_s / INTERVAL_S))
        empty_s = self.foreign_s + 2 * self._noise_s if self.foreign_s else 0.0  # as a drain saw it
        if self.standing_s > empty_s + self._own_s() / 3 or not is_full:
            self._growth = -GROWTH
        self.best_rate = max(self._flow_rate, self.best_rate * (1 - elapsed_s / BEST_MEMORY_S))
        self._round_began, self._round_least_s, self._round_bytes = now, INFINITY, 0
        if now - self.filled_at > HOLD_MEMORY_S:
            self.window = INFINITY

    # Whose queue is it?

    def keep_time(self, now: float, stamp: int) -> None:
        """`stamp` is the peer's clock in a receipt."""
        tick_s = self.drain.passed_tick_s(stamp + int(self.latest_round_trip_s * 1e6))
        if (tick_s or self._is_urgent(now)) and tick_s >= self._drain_every_s(now):
            self.join_drain(now)

    def _is_flooded(self, now: float) -> bool:
        """Whether streams seem to send more than the line takes, which cannot wait for a tick."""
        is_untried = self.window == INFINITY and not self._tries and not self._has_bulk(now)
        return is_untried and self._surges > 1 and self.standing_s > 1.5 * self._own_s()

    def _is_urgent(self, now: float) -> bool:
        """On a lossy line even a brief queue makes repairs late, so that cannot wait either."""
        is_open = self.window == INFINITY and self._tries < TRIES and self._has_bulk(now)
        is_lossy = is_open and self.losses.chance > LOSSY_SHARE
        return self._is_flooded(now) or (is_lossy and self.standing_s > 1.5 * self._own_s())

    def _has_grown(self) -> bool:
        """A longer path comes in one step, but a queue goes on growing."""
        return self.standing_s > self._first_standing_s + self._own_s() / 2

    def _drain_every_s(self, now: float) -> float:
        least_s, own_s = self.least_round_trip_s(), self._own_s()
        is_queued = now - self._short_at > INTERVAL_S and self.standing_s > 1.5 * own_s
        is_queued = is_queued and self._in_flight > LEAST_WINDOW_BYTES
        soon_s = max(LEAST_REST_S, 3 * least_s)
        if self.window < INFINITY:
            is_slower = self.rate < KEPT_RATE * self.best_rate
            if (is_slower and self.standing_s > self._allowance_s()) or (
                is_queued and self._is_defied()
            ):
                return soon_s
            if is_queued or (self._is_full(now) and self.standing_s > own_s / 3):
                return max(LEAST_REST_S, REST_ROUNDS * (least_s + 4 * (own_s - OWN_QUEUE_S)))
            return INFINITY
        if self._is_urgent(now):
            return 0.0
        # To hold back in slow start would give the line to a stranger who is starting too.
        if not is_queued or (self._surges and self.standing_s < 1.5 * INTERVAL_S):
            return INFINITY
        if not (self._has_bulk(now) or self._has_grown() or self.losses.is_flooded()):
            return INFINITY
        if self._tries >= TRIES:
            return max(LONG_REST_S, 2 * REST_ROUNDS * self.round_trip_s)
        return soon_s if self._tries else 0.0

    def join_drain(self, now: float) -> None:
        """Begin one, if it is due before long."""
        drain, path_s = self.drain, self._path_s
        is_rested = now - drain.began_at > self._drain_every_s(now) / 3
        if drain.limit or not is_rested or now - drain.ended_at < self.round_trip_s:
            return
        self._drained_from_s, is_open = self.standing_s, self.window == INFINITY
        if is_open and not (
            self._has_bulk(now) or self._is_flooded(now) or self.losses.is_flooded()
        ):
            # Streams alone may never have filled the line, and would only be delayed.
            depth_s = max(1.5 * OWN_QUEUE_S, path_s / 8)
            drain.begin(now, max(self._carried, self._flow_rate), path_s, self._queue_s, depth_s)
            return
        if is_open or self._is_defied():
            path_s -= min(path_s / 5, OWN_QUEUE_S)  # it may have slowed since the last receipt
        elif now // HOLD_MEMORY_S == drain.began_at // HOLD_MEMORY_S:
            # A trace of queue keeps the line busy. Now and then none is left, for the baseline.
            path_s += self._noise_s + OWN_QUEUE_S / 5
        from_s = 0.0 if is_open else self.foreign_s
        drain.begin(now, self._carried, path_s, from_s, max(from_s / 4, OWN_QUEUE_S / 2))

    def _judge(self, now: float) -> None:
        before_s, was_foreign_s = self._path_s + self._allowance_s(), self.foreign_s
        self.foreign_s = self.drain.left_s
        after_s = self._path_s + self._allowance_s()
        is_shared = min(was_foreign_s, self.foreign_s) > OWN_QUEUE_S / 5 and not self.is_spare
        if self.window == INFINITY:
            self._tries += 1
            if self._drained_from_s > self._allowance_s() + self.foreign_s:
                self.rate, self.filled_at = self._carried, now
                self.window = max(self.rate * after_s + PACKET_BYTES, LEAST_WINDOW_BYTES)
        elif is_shared and self.rate < KEPT_RATE * self.best_rate:
            self.window, self._tries = INFINITY, max(self._tries, 1)
        else:
            most = max(self.window, 2 * self._carried * after_s)
            self.window = max(min(self.window * after_s / before_s, most), LEAST_WINDOW_BYTES)
            self._tries = self._tries if self.foreign_s else 0
