"""Whose queue is it? A line is held to a pace only while drains show that the queue is ours.

Otherwise it is open, as in a plain tunnel.
"""

import math

from cpnd.engine.linklayer.constants import (
    FIRST_ROUND_TRIP_S,
    LEAST_ROUND_S,
    LEAST_WINDOW_BYTES,
    OWN_QUEUE_S,
)
from cpnd.engine.linklayer.model.drain import Drain
from cpnd.engine.linklayer.model.fellows import Fellows
from cpnd.engine.linklayer.model.line import Line
from cpnd.engine.linklayer.model.pacer import Pacer

INTERVAL_S = 0.1  # as in CoDel, a queue that lasts less is a burst
MOST_WANDER_S = 0.05  # a longer delay is a queue, or another path
COMPANY_S = 2.0
LOSSY_SHARE = 0.001
KEPT_RATE = 0.85  # holding back may not cost more beside a foreign queue
REST_ROUNDS, REST_S = 12.0, 1.0  # between the drains of a line that is held
SOON_S, LONGEST_REST_S = 0.5, 16.0  # an open line rests eight times as long after each try
REST_DRAINS = 12.0  # and at least so many times as long as the try took, which cost its share
LONGEST_TRY_S = 3.0  # a longer one has had a pause in the traffic
CLEARED_S = 3.0  # of drains that find nothing, after which earlier tries no longer count
HOLD_MEMORY_S = 10.0  # a line that nothing has filled for this long opens
STRIKES = 2  # drains that a crowd may make in vain, as one of it may have joined too late
INFINITY = math.inf


class Ownership:
    def __init__(self, line: Line, pacer: Pacer) -> None:
        self._line, self._pacer, self.drain = line, pacer, Drain()
        self.fellows, self._strikes = Fellows(), 0
        self.company_at = -INFINITY  # of the last packet that would gain by a short queue
        self._short_at, self._tried_at = 0.0, -INFINITY
        self._kept_rate = 0.0  # the most that arrived since a drain found the queue to be ours
        self._standing_s = self._first_standing_s = 0.0  # of the queue that stands now
        self._left_s = 0.0  # by the drain before
        self._surges = 0  # rounds in a row in which the queue grew fast
        self._tries = self._steady = 0  # drains in a row: in vain; that left the same
        self._has_stalled = False  # in the last drain, which then proves nothing

    def use_as_spare(self, is_spare: bool, now: float) -> None:
        """A spare starts slowly, as it may be thin, or share the bottleneck that has filled."""
        line, self._pacer.is_spare = self._line, is_spare
        if is_spare and not line.is_held and not self._tries:
            line.path_s, self._kept_rate = line.path_s or FIRST_ROUND_TRIP_S, line.capacity
            self._pacer.hold(1.0, now)

    def on_round(self, now: float) -> None:
        line, drain, pacer, stretch = self._line, self.drain, self._pacer, self._line.last_round
        has_surged = line.standing_s - self._standing_s > stretch.arrived_s / 10
        self._surges, self._standing_s = self._surges + 1 if has_surged else 0, line.standing_s
        if line.standing_s < self._first_standing_s or self._first_standing_s < OWN_QUEUE_S:
            self._first_standing_s = line.standing_s
        if line.standing_s < OWN_QUEUE_S / 3 and now - drain.ended_at > HOLD_MEMORY_S:
            self._tries, line.is_shared = 0, False
        is_drained = drain.covers(stretch.began_at, stretch.began_at + stretch.sent_s)
        pacer.on_round(is_drained)
        self._kept_rate = max(self._kept_rate, min(line.capacity, stretch.delivered_rate()))
        if drain.limit and not is_drained and drain.is_deep() and pacer.is_defied():
            drain.slow_to(min(line.capacity, pacer.full_rate or INFINITY))

    def on_measured(self, now: float, stamp: int, is_draining: bool, is_stalled: bool) -> None:
        """`stamp` is the peer's clock, and `is_draining` whether the packet was within a drain."""
        line, drain, round_trip_s = self._line, self.drain, self._line.latest_round_trip_s
        if self._pacer.is_starting():
            self._pacer.steer()
        if line.queue_s < self._tolerated_s(now):
            self._short_at = now
        if drain.limit:
            self._has_stalled |= is_stalled
            is_within = is_draining and not is_stalled
            if drain.is_over(now, round_trip_s, line.queue_s, line.noise_s, is_within):
                self._judge(now)
        if line.is_held and now - line.filled_at > HOLD_MEMORY_S:
            self._pacer.release()
        tick_s = drain.passed_tick_s(stamp + int(round_trip_s * 1e6))
        if (tick_s or self._is_urgent(now)) and tick_s >= self._drain_every_s(now):
            self.join_drain(now)

    def takes_report(self, now: float) -> bool:
        """Whether to tell the peer of the queue now, which its other neighbours may be filling."""
        line = self._line
        is_queued = line.has_bulk(now) and line.standing_s > 2 * self._pacer.own_s()
        return is_queued and self.fellows.takes_report(line.latest_round_trip_s, now)

    def _is_crowded(self, now: float) -> bool:
        return self.fellows.are_known(now) and self._line.has_bulk(now)

    # When to drain

    def _tolerated_s(self, now: float) -> float:
        """Where nothing would gain by it, a delay that may only wander is not worth the risk."""
        line = self._line
        least_s = line.foreign_s + 1.5 * self._pacer.own_s()
        is_wanted = line.is_held or now - self.company_at < COMPANY_S or self._is_crowded(now)
        return least_s if is_wanted else max(least_s, MOST_WANDER_S)

    def _is_urgent(self, now: float) -> bool:
        """Whether the first drain cannot wait for a tick."""
        line = self._line
        if line.is_held or self._tries or self._is_crowded(now):
            return False
        if not line.has_bulk(now):  # streams seem to outgrow the line
            is_surging = self._surges > 1 and line.in_flight > LEAST_WINDOW_BYTES
            is_wanted = now - self.company_at < COMPANY_S  # or else a stranger may be starting
            least_s = self._tolerated_s(now) if is_wanted else 2 * INTERVAL_S
            return is_surging and line.standing_s > least_s
        # On a lossy line even a brief queue makes repairs late.
        is_queued = line.standing_s > line.foreign_s + 1.5 * self._pacer.own_s()
        return line.has_overflowed(now) or (is_queued and line.losses.chance > LOSSY_SHARE)

    def _drain_every_s(self, now: float) -> float:
        line, pacer, drain = self._line, self._pacer, self.drain
        soon_s, own_s = max(SOON_S, 3 * line.least_round_trip_s()), pacer.own_s()
        is_queued = now - self._short_at > INTERVAL_S and line.in_flight > LEAST_WINDOW_BYTES
        if self._is_crowded(now) and (line.standing_s > 1.5 * own_s if line.is_held else is_queued):
            return REST_S if self._strikes < STRIKES else LONGEST_REST_S / 2  # held or not
        if line.is_held:
            is_losing = self._has_yielded(now) and line.standing_s > pacer.allowance_s()
            if is_losing or (is_queued and pacer.is_defied()):
                return soon_s
            is_full = now - line.filled_at < line.latest_round_trip_s + LEAST_ROUND_S
            is_busy = is_full and line.standing_s > own_s / 3
            return max(REST_S, REST_ROUNDS * line.path_s) if is_busy else INFINITY
        if self._is_urgent(now):
            return 0.0
        if line.has_bulk(now) or line.may_be_flooded():
            is_queued |= line.has_overflowed(now)
        elif not line.losses.is_flooded:
            # A longer path comes in one step, but a queue goes on growing.
            is_queued &= not (self._tries or self._surges)
            is_queued &= line.standing_s > self._first_standing_s + own_s / 2
        # To hold back in slow start would give the line to a stranger who is starting too.
        if not is_queued or (self._surges and line.standing_s < 1.5 * INTERVAL_S):
            return INFINITY
        if not self._tries:
            return soon_s if self._has_stalled else 0.0
        if now - drain.ended_at < REST_DRAINS * min(drain.ended_at - drain.began_at, LONGEST_TRY_S):
            return INFINITY
        return min(soon_s * (1 << 3 * min(self._tries - 1, 2)), LONGEST_REST_S)

    def join_drain(self, now: float) -> None:
        """Begin one, if it is due before long."""
        line, drain, pacer, path_s = self._line, self.drain, self._pacer, self._line.path_s
        is_rested = now - drain.began_at > self._drain_every_s(now) / 3
        if drain.limit or not is_rested or now - drain.ended_at < line.round_trip_s:
            return
        self._has_stalled, carried = False, line.in_flight / line.latest_round_trip_s
        if not line.is_held:
            capacity = line.capacity or carried
            line.capacity = (capacity + pacer.full_rate) / 2 if pacer.full_rate else capacity
            if line.standing_s < OWN_QUEUE_S:  # only bursts have filled it
                line.capacity = max(line.capacity, line.dispersion.rate())
        # Streams may never have filled the line, and strangers would take our place. But small
        # steps show nothing where much of what is in flight has been lost.
        is_gentle = (self._tries or not line.has_bulk(now)) and not line.losses.is_flooded
        is_crowded = self._is_crowded(now)  # then each must take out all that it has there
        if is_gentle and not line.is_held and not is_crowded:
            rate = line.capacity if line.has_overflowed(now) else carried
            depth_s = max(1.5 * OWN_QUEUE_S + 3 * line.noise_s, path_s / 8)
            drain.begin(now, rate, path_s, line.standing_s, line.queue_s, depth_s)
            return
        if not line.is_held or pacer.is_defied():
            path_s -= min(path_s / 5, OWN_QUEUE_S)  # it may have slowed since the last receipt
        elif now // HOLD_MEMORY_S == drain.began_at // HOLD_MEMORY_S:
            # A trace of queue keeps the line busy. Now and then none is left, for the baseline.
            path_s += line.noise_s + OWN_QUEUE_S / 5
        from_s = line.foreign_s if line.is_held and not is_crowded else 0.0
        depth_s = max(from_s / 4, OWN_QUEUE_S / 2)
        drain.begin(now, line.capacity, path_s, line.standing_s, from_s, depth_s)

    # What a drain has shown

    def _has_yielded(self, now: float) -> bool:
        if self._is_crowded(now):
            return self.fellows.rate < KEPT_RATE * self.fellows.kept_rate
        return self._line.is_held and self._line.capacity < KEPT_RATE * self._kept_rate

    def _judge(self, now: float) -> None:
        line, pacer, own_s = self._line, self._pacer, self._pacer.own_s()
        has_overflowed, has_yielded = line.has_overflowed(now), self._has_yielded(now)
        fall_s, left_before_s = self.drain.first_s - self.drain.left_s, self._left_s
        left_s = self._rebase(self.drain.left_s, has_overflowed)
        is_foreign, was_foreign = left_s > own_s / 3, line.foreign_s > own_s / 3
        # A delay that wanders drops nothing, stays short, and costs no more once it is allowed for.
        is_stranger = has_overflowed or left_s > MOST_WANDER_S or (has_yielded and was_foreign)
        if self._is_crowded(now):
            is_vain = is_foreign and (is_stranger or not line.is_held)
            self._strikes = STRIKES if is_foreign and has_yielded else (self._strikes + 1) * is_vain
            self._judge_together(left_s, left_before_s, now)
            return
        line.foreign_s = max(left_s, 0.7 * line.foreign_s if line.is_held else 0.0)
        if is_foreign and line.is_held:
            line.capacity = (line.capacity + self._kept_rate) / 2
        if (is_foreign and is_stranger) or (has_yielded and has_overflowed):
            self._give_way(now)
        elif line.is_held:
            if not is_foreign and not has_overflowed:
                self._kept_rate = line.capacity
            self._tries = 0 if now - self._tried_at > CLEARED_S else self._tries
            pacer.steer()
        elif has_overflowed or fall_s > own_s + left_s:
            line.standing_s, self._kept_rate = left_s, min(line.capacity, self._kept_rate)
            pacer.hold(0.0, now)
        else:
            self._give_way(now)

    def _judge_together(self, left_s: float, left_before_s: float, now: float) -> None:
        line = self._line
        if self._strikes >= STRIKES:
            line.foreign_s = left_s
            self._give_way(now)
        elif line.is_held or not self._strikes:
            # One that allowed for a queue which the others do not would take the whole line.
            line.foreign_s = 0.0 if self._strikes else min(left_s, left_before_s)
            line.standing_s, self._kept_rate, self._tries = left_s, line.capacity, 0
            self._pacer.hold(self._pacer.growth, now)

    def _rebase(self, left_s: float, has_overflowed: bool) -> float:
        """Three drains that leave the same have found a longer path. Returns what is foreign."""
        line = self._line
        is_same = abs(left_s - self._left_s) < line.noise_s + OWN_QUEUE_S / 5
        self._steady = self._steady + 1 if is_same and left_s > self._pacer.own_s() / 3 else 0
        if self._steady > 1 and not has_overflowed:
            line.baseline.shift(left_s)
            line.standing_s = line.foreign_s = left_s = 0.0
        self._left_s = left_s
        return left_s

    def _give_way(self, now: float) -> None:
        self._tries, self._tried_at = self._tries + (not self._has_stalled), now
        self._line.is_shared = self._tries > 0
        self._pacer.release()
