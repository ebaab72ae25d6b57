"""What a link's recent outages say of its next one."""

import math

from cpnd.protocol.monitor import constants as k


class Outages:
    """A count that fades. One outage alone predicts nothing, so only the excess over one tells."""

    def __init__(self) -> None:
        self._count = self._cost_s = self._at = 0.0

    def add(self, length_s: float, now: float) -> None:
        self._count, self._at = self._faded(now) + 1, now
        least, most = k.OUTAGE_COST_S
        self._cost_s += (min(max(length_s, least), most) - self._cost_s) / self._count

    def doubt(self, now: float) -> float:
        """The chance of meeting an outage, if they go on at their recent rate."""
        excess = self._faded(now) - 1 if self._count > 1 else 0.0
        return -math.expm1(-excess * self._cost_s / k.MEMORY_S) if excess > 0 else 0.0

    def held_until(self) -> float:
        """For an algorithm that cannot price doubt: when the link has been steady long enough."""
        return self._at + min(k.MEMORY_S / 2, k.HOLD_S * max(0.0, self._count - 1) ** 2)

    def _faded(self, now: float) -> float:
        return self._count * math.exp((self._at - now) / k.MEMORY_S) if self._count else 0.0
