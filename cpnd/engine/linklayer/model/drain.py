"""A drain holds back, in deepening steps, for as long as the queue follows."""

import math

from cpnd.engine.linklayer.constants import MAX_RECEIPT_DELAY_S

LEAST_BYTES = 3000.0  # two packets; four would stand in the queue of a slow line, and seem foreign
LEAST_NOISE_S = 0.002
FOLLOWS = 0.7  # of a step; beside a stranger, the queue falls only by our share of the line
LEAST_TICK, LONGEST_TICK = 1 << 16, 1 << 25  # µs
INFINITY = math.inf


class Drain:
    def __init__(self) -> None:
        self.limit = 0.0  # bytes in flight; 0 between drains
        self.began_at = self.ended_at = self._stepped_at = -INFINITY
        self.first_s = self.left_s = 0.0  # the queue before it, and the least of this step
        self._rate = self._path_s = self._from_s = self._depth_s = 0.0
        self._judged_at, self._clock = INFINITY, 0
        self._low_s = self._fell_at = INFINITY  # the queue that any packet of this step has met

    def passed_tick_s(self, clock: int) -> float:
        """The period of the rarest tick that the peer's clock has just passed; 0 for none.

        Drains begin on ticks, so all nodes that fill the peer's downlink drain at once, and none
        takes the others for strangers. `clock` is as a packet sent now would arrive.
        """
        if 0 <= self._clock - clock < LONGEST_TICK:
            return 0.0
        changed_bits, self._clock = clock ^ self._clock, clock
        if changed_bits < LEAST_TICK:
            return 0.0
        tick = LONGEST_TICK
        while tick > changed_bits:
            tick >>= 1
        return tick / 1e6

    def begin(
        self, now: float, rate: float, path_s: float, first_s: float, from_s: float, depth_s: float
    ) -> None:
        """`path_s` is the round trip without the queue, which is to go `depth_s` below `from_s`."""
        self.began_at, self._rate, self._path_s, self.first_s = now, rate, path_s, first_s
        self._step(now, from_s, depth_s)

    def _step(self, now: float, from_s: float, depth_s: float) -> None:
        self._stepped_at, self._judged_at, self.left_s = now, INFINITY, INFINITY
        self._low_s = self._fell_at = INFINITY
        self._from_s, self._depth_s = from_s, min(depth_s, from_s)
        self.slow_to(self._rate)

    def covers(self, first_at: float, last_at: float) -> bool:
        """Whether it held back any of the packets that left between these times."""
        return last_at > self.began_at and (self.limit != 0 or first_at < self.ended_at)

    def is_deep(self) -> bool:
        """Whether this step is to leave no queue at all."""
        return self._depth_s == self._from_s

    def slow_to(self, rate: float) -> None:
        self._rate = min(self._rate, rate)
        self.limit = max(self._rate * (self._path_s + self._from_s - self._depth_s), LEAST_BYTES)

    def is_over(
        self, now: float, round_trip_s: float, queue_s: float, noise_s: float, is_within: bool
    ) -> bool:
        """A packet has met this queue. Unless it left within the limit, it counts only once the
        queue has ceased to fall: streams pass the limit, and may alone exceed it."""
        sent_at, noise_s = now - round_trip_s, 2 * noise_s + LEAST_NOISE_S
        if sent_at < self._stepped_at:
            return False
        if (
            queue_s > noise_s
            and round_trip_s - queue_s < self._path_s - noise_s - MAX_RECEIPT_DELAY_S
        ):
            # A queue on the way back has gone, and what the limit left for it now stands in ours.
            self._path_s = round_trip_s - queue_s
            self._step(now, self._from_s, self._depth_s)
            return False
        if queue_s < self._low_s - noise_s:
            self._low_s, self._fell_at = queue_s, now
        if not is_within and now - self._fell_at < round_trip_s:
            return False
        self.left_s = min(self.left_s, queue_s)
        # Others who drain with us may do so later in their round.
        self._judged_at = min(self._judged_at, sent_at + round_trip_s / 2)
        if self.left_s > noise_s:
            if sent_at < self._judged_at:
                return False
            # A queue that falls by far more than we took out has lost a stranger's packets,
            # unless so little is left that one more step will tell.
            fall_s = self._from_s - self.left_s
            has_followed = FOLLOWS * self._depth_s - noise_s < fall_s < 2 * self._depth_s + noise_s
            if (has_followed or self.left_s < self._from_s / 4) and not self.is_deep():
                self._step(now, self.left_s, 4 * self._depth_s)
                return False
            is_first = self._stepped_at == self.began_at or not self._from_s
            has_fallen = is_first and self.left_s < self.first_s / 2
            if self.is_deep() and self._path_s > 0 and (has_followed or has_fallen):
                self._path_s -= self.left_s  # the line may be slower than we think
                self._step(now, self.left_s, self.left_s)
                return False
        self.limit, self.ended_at, self.left_s = 0.0, now, max(0.0, self.left_s - noise_s)
        return True
