"""The model of one direction of a line, and the window that keeps our queue off it.

By Little's law, `in_flight / round_trip` is what the line delivers. So the window that would leave
a queue of `allowance` is that rate times (`round_trip - queue + allowance`). Each receipt gives one
such figure, and the window follows them. Delay that stays when we hold back is not ours, and is
added to the allowance.
"""

import math

from cpnd.engine.linklayer.constants import OWN_QUEUE_S
from cpnd.engine.wire import signed32

FOREIGN_GAIN = 2.0  # a mean hides peaks of twice itself; beside a stranger, it wins about half
LEAST_WINDOW_BYTES = 6000.0  # four packets, which bring a receipt at once
LEAST_DRAIN_BYTES = 3000.0  # two; four would stand in the queue of a slow line, and seem foreign
LEAST_ROUND_S = 0.02
BASE_MEMORY_S = 60.0  # longer than a stranger's queue stands, and too short for clocks to drift
HOLD_MEMORY_S = 10.0  # a window that nothing has filled for this long is forgotten
RATE_MEMORY_S = 0.25
PEAK_MEMORY_S = 2.0
LEAST_BRIM_S = 0.001  # less is the noise of clocks
BRIM_SHARE = 0.7  # of recent losses; chance would not put so many at the peak
DRAIN_TO = 0.6  # of what the line holds with no queue
LEAST_REST_ROUNDS, REST_ROUNDS = 4, 50  # between drains: if the queue defies the window, or else
INFINITY = math.inf


class Line:
    def __init__(self) -> None:
        self.round_trip_s = self.variation_s = 0.0
        self.standing_s = 0.0  # the least queue of the last round
        self.foreign_s = 0.0  # the queue that stays when we hold back
        self.rate = 0.0  # bytes a second, while full
        self.window = INFINITY  # bytes
        self.drain_window = 0.0  # not 0 while draining
        self.filled_at = self.drained_at = -INFINITY
        self.is_spare = False  # it carries only what other paths have no room for
        self._least_s = self._least_before_s = INFINITY
        self._base = self._base_before = 0  # clock readings with no queue
        self._base_ends = -INFINITY
        self._round_began, self._round_least_s, self._round_bytes = -INFINITY, INFINITY, 0
        self._first_standing_s = 0.0
        self._queued_at = -INFINITY
        self._is_foreign_unsure = False
        self._drained_s = 0.0  # the least that this drain may leave of `foreign_s`
        self._in_flight = 0.0
        self._latest_s = self._recent_s = self._peak_s = 0.0  # queues: the last, of two, of many
        self._brim_share = 0.0
        self._settles_at = -INFINITY  # receipts tell of the drain until then

    def least_round_trip_s(self) -> float:
        return min(self._least_s, self._least_before_s)

    def limit(self) -> float:
        """How many bytes of heavy flows may be in flight."""
        return self.drain_window or max(self.window, LEAST_WINDOW_BYTES)

    def allowance_s(self) -> float:
        if self.is_spare:
            # If it shares a bottleneck with the first path, it must give way to that.
            return OWN_QUEUE_S / 2 + FOREIGN_GAIN * max(0.0, self.foreign_s - OWN_QUEUE_S)
        return OWN_QUEUE_S + FOREIGN_GAIN * self.foreign_s

    def _least_rest_s(self) -> float:
        return LEAST_REST_ROUNDS * max(self.round_trip_s, LEAST_ROUND_S)

    def overflows(self) -> bool:
        """Whether a loss now is likely to be a full queue's, which the window will not shorten."""
        return min(self.standing_s, self.allowance_s()) > 2 * OWN_QUEUE_S or self.is_shallow()

    def is_shallow(self) -> bool:
        return self._brim_share > BRIM_SHARE

    def measure(self, now: float, round_trip_s: float, reading: int) -> float:
        """Returns a packet's wait on the way out. `reading` is the peer's clock less ours."""
        if self.round_trip_s:
            self.variation_s += (abs(round_trip_s - self.round_trip_s) - self.variation_s) / 4
            self.round_trip_s += (round_trip_s - self.round_trip_s) / 8
        else:
            self.round_trip_s, self.variation_s = round_trip_s, round_trip_s / 8
        if now >= self._base_ends:
            is_stale = now >= self._base_ends + BASE_MEMORY_S
            self._least_before_s = INFINITY if is_stale else self._least_s
            self._base_before = reading if is_stale else self._base
            self._least_s, self._base, self._base_ends = INFINITY, reading, now + BASE_MEMORY_S
        self._least_s = min(self._least_s, round_trip_s)
        if signed32(reading - self._base) < 0:
            self._base = reading
        queue_s = max(signed32(reading - self._base), signed32(reading - self._base_before)) / 1e6
        if queue_s > round_trip_s:  # the peer's clock has started anew
            self._base = self._base_before = reading
            return 0.0
        return queue_s

    def learn(
        self, now: float, round_trip_s: float, queue_s: float, in_flight: int, acked: int
    ) -> None:
        """`in_flight` is as the measured packet left, and `acked` what this receipt confirms."""
        allowance_s = self.allowance_s()
        self._in_flight = in_flight
        self._round_least_s = min(self._round_least_s, queue_s)
        self._round_bytes += acked
        self._recent_s, self._latest_s = max(self._latest_s, queue_s), queue_s
        self._peak_s = max(self._peak_s, queue_s)
        wanted = in_flight * (round_trip_s - queue_s + allowance_s) / round_trip_s
        is_full = now - self.filled_at < round_trip_s + LEAST_ROUND_S
        if queue_s > OWN_QUEUE_S / 3 or not is_full:
            self._queued_at = now
        if self.window < INFINITY and not self.drain_window and now >= self._settles_at:
            if wanted > self.window or queue_s > allowance_s:
                self.window += (wanted - self.window) * min(1.0, acked / self.window) / 2
            # The longer a full window meets no queue, the more the line must have grown.
            self.window += acked * min(1.0, (now - self._queued_at) / (4 * round_trip_s))
            self.window = max(self.window, LEAST_WINDOW_BYTES)
        round_s = max(self.least_round_trip_s(), LEAST_ROUND_S)
        if now - self._round_began >= round_s:
            self._end_round(now, round_s, is_full, in_flight / round_trip_s)

    def _end_round(self, now: float, round_s: float, is_full: bool, rate: float) -> None:
        elapsed_s, self.standing_s = now - self._round_began, self._round_least_s
        if is_full and not self.drain_window and elapsed_s < HOLD_MEMORY_S:
            weight = elapsed_s / (elapsed_s + RATE_MEMORY_S) if self.rate else 1.0
            self.rate += (self._round_bytes / elapsed_s - self.rate) * weight
        self._round_began, self._round_least_s, self._round_bytes = now, INFINITY, 0
        self._brim_share *= HOLD_MEMORY_S / (HOLD_MEMORY_S + min(elapsed_s, HOLD_MEMORY_S) / 8)
        self._peak_s *= PEAK_MEMORY_S / (PEAK_MEMORY_S + min(elapsed_s, HOLD_MEMORY_S))
        if now - self.filled_at > HOLD_MEMORY_S:
            self.window, self.drain_window = INFINITY, 0.0
        if self.window < INFINITY:
            is_unsure = (
                self._is_foreign_unsure or self.standing_s > self.allowance_s() + OWN_QUEUE_S / 2
            )
            rest_s = max(REST_ROUNDS * round_s, 4 * self._least_rest_s())
            is_due = now - self.drained_at > (self._least_rest_s() if is_unsure else rest_s)
            if is_due and (is_full or self.standing_s > 2 * OWN_QUEUE_S):
                self.drain(now)
        elif self.standing_s <= OWN_QUEUE_S:
            self._first_standing_s = 0.0
        elif not self._first_standing_s:
            self._first_standing_s = self.standing_s
        elif self.standing_s > self._first_standing_s + OWN_QUEUE_S / 2:
            self._hold(now, rate)  # a longer path comes in one step, but a queue goes on growing

    def on_loss(self, now: float) -> None:
        if self.standing_s > 2 * OWN_QUEUE_S and self.window == INFINITY:
            self._hold(now, self._in_flight / self.round_trip_s)
        # A queue too short to hold our window shows itself by dropping only when at its longest.
        is_short = self._peak_s < (2 if self.window == INFINITY else 1) * OWN_QUEUE_S
        is_at_brim = is_short and self._recent_s > max(self._peak_s / 2, LEAST_BRIM_S)
        self._brim_share += (is_at_brim - self._brim_share) / 8

    def use_as_spare(self, is_spare: bool, now: float) -> None:
        """A spare starts small, as it may share the bottleneck that has just filled."""
        self.is_spare = is_spare
        if is_spare and self.window == INFINITY:
            self.window, self.filled_at, self.drained_at = LEAST_WINDOW_BYTES, now, now
            self._queued_at, self.rate = -INFINITY, 0.0

    def _hold(self, now: float, rate: float) -> None:
        if self._in_flight > LEAST_WINDOW_BYTES:
            self.rate, self.filled_at = rate, now
            self._first_standing_s, self._queued_at = 0.0, now
            self.window = max(
                rate * (self.least_round_trip_s() + self.allowance_s()), LEAST_WINDOW_BYTES
            )
            self.drain(now)

    # Whose queue is it?

    def drain(self, now: float) -> None:
        """Hold back until a packet has crossed with none of ours ahead of it."""
        if self.window < INFINITY and self.round_trip_s and not self.drain_window:
            round_trip_s = max(self.round_trip_s, self.least_round_trip_s() + self.standing_s)
            pipe = self._in_flight * self.least_round_trip_s() / round_trip_s
            self.drain_window, self.drained_at = max(DRAIN_TO * pipe, LEAST_DRAIN_BYTES), now

    def join_drain(self, now: float) -> None:
        if now - self.drained_at > self._least_rest_s():
            self.drain(now)

    def on_drained(self, now: float, queue_s: float) -> None:
        """A packet that left during a drain, and met no stall, has met this queue."""
        before_s = self.least_round_trip_s() + self.allowance_s()
        if self.drain_window:
            self._drained_s = self.foreign_s / 2  # one drain may have been lucky
            self.foreign_s = max(self._drained_s, queue_s)
            self.drain_window, self.drained_at = 0.0, now
            self._settles_at = now + 2 * self.round_trip_s
        else:
            self.foreign_s = max(self._drained_s, min(self.foreign_s, queue_s))
        has_faded = queue_s < self._drained_s / 4 - OWN_QUEUE_S / 8
        self._is_foreign_unsure = has_faded or queue_s > 4 * self._drained_s + 2 * OWN_QUEUE_S
        after_s = self.least_round_trip_s() + self.allowance_s()
        self.window = max(self.window * after_s / before_s, LEAST_WINDOW_BYTES)
        self._queued_at = now
