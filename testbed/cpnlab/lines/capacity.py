"""A recorded line's capacity, as Mahimahi replays it."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

CHANCE_BYTES = 1500


class Position(NamedTuple):
    """The chance that the last packet ended in, and the bytes that it left unused."""

    time_s: float
    chance: int
    spare_bytes: int


class Capacity:
    """Each time is a chance to send 1,500 bytes, lost if none wait. The last ends the period."""

    def __init__(self, times_ms: Sequence[float]) -> None:
        self._times_ms, self._period_ms = times_ms, times_ms[-1]

    def after(self, last: Position, time_s: float, size: int) -> Position:
        """Where a packet ends that joins the queue at this time."""
        _, chance, spare = last
        if last.time_s < time_s:
            chance, spare = self._first_chance(time_s), CHANCE_BYTES
        chances, spare = divmod(spare - size, CHANCE_BYTES) if size > spare else (0, spare - size)
        laps, index = divmod(chance - chances, len(self._times_ms))
        leaves_s = (laps * self._period_ms + self._times_ms[index]) / 1000
        return Position(leaves_s, chance - chances, spare)

    def bytes_between(self, start_s: float, end_s: float) -> int:
        return CHANCE_BYTES * (self._first_chance(end_s) - self._first_chance(start_s))

    def _first_chance(self, time_s: float) -> int:
        laps, into_ms = divmod(time_s * 1000, self._period_ms)
        return int(laps) * len(self._times_ms) + bisect_left(self._times_ms, into_ms)
