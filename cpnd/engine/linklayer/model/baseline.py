"""What a line takes with no queue: the least that packets have met in the last minute or two."""

import math

from cpnd.engine.wire import signed32

MEMORY_S = 60.0  # longer than a stranger's queue stands, and too short for clocks to drift
INFINITY = math.inf


class Baseline:
    def __init__(self) -> None:
        self._least_s = self._least_before_s = INFINITY
        self._reading = self._reading_before = 0
        self._ends_at = -INFINITY

    def round_trip_s(self) -> float:
        return min(self._least_s, self._least_before_s)

    def shift(self, longer_s: float) -> None:
        """The way out has become so much longer."""
        self._least_s, self._least_before_s = self.round_trip_s() + longer_s, INFINITY
        if signed32(self._reading_before - self._reading) < 0:
            self._reading = self._reading_before
        self._reading = self._reading_before = self._reading + int(longer_s * 1e6)

    def excess_s(self, now: float, round_trip_s: float, reading: int) -> float:
        """A packet's wait on the way out. `reading` is the peer's clock less ours."""
        if now >= self._ends_at:
            is_stale = now >= self._ends_at + MEMORY_S
            self._least_before_s = INFINITY if is_stale else self._least_s
            self._reading_before = reading if is_stale else self._reading
            self._least_s, self._reading, self._ends_at = INFINITY, reading, now + MEMORY_S
        self._least_s = min(self._least_s, round_trip_s)
        if signed32(reading - self._reading) < 0:
            self._reading = reading
        excess = max(signed32(reading - self._reading), signed32(reading - self._reading_before))
        if excess / 1e6 > round_trip_s:  # the peer's clock has started anew
            self._reading = self._reading_before = reading
            return 0.0
        return excess / 1e6
