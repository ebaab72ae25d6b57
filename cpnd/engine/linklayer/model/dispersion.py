"""The rate at which a line serves a burst, which shows before any queue has stood on it."""

from cpnd.engine.wire import signed32

MEMORY_S = 0.05  # of the time for which the line was busy
LEAST_BUSY_S = 0.002  # less would measure the hosts, and not the line


class Dispersion:
    def __init__(self) -> None:
        self._busy_s = self._busy_bytes = 0.0
        self._stamp = self.unstamped_bytes = 0  # what has arrived since that stamp

    def on_arrival(self, stamp: int, wait_s: float) -> None:
        """If a packet was waiting when the last stamped one left, the line was busy in between."""
        gap_s = signed32(stamp - self._stamp) / 1e6
        if 0 <= gap_s <= wait_s + LEAST_BUSY_S / 2:
            kept = MEMORY_S / (MEMORY_S + gap_s)
            self._busy_s = kept * self._busy_s + gap_s
            self._busy_bytes = kept * self._busy_bytes + self.unstamped_bytes
        self._stamp, self.unstamped_bytes = stamp, 0

    def rate(self) -> float:
        """0 until it is known. A line that sends in bursts seems faster than it is."""
        return self._busy_bytes / self._busy_s if self._busy_s > LEAST_BUSY_S else 0.0
