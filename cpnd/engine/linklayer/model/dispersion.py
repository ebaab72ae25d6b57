"""The rate at which a line serves a burst, which shows before any queue has stood on it."""

import math

from cpnd.engine.linklayer.constants import PACKET_BYTES
from cpnd.engine.wire import signed32

MEMORY_S = 0.05  # of the time for which the line was busy
PEAK_MEMORY_S = 5.0  # likewise
LEAST_BUSY_S = 0.002  # less would measure the hosts, and not the line
LEAST_BURST_BYTES = 3200
SAME_RATE = 1.25  # a burst that was paced at the limit meets no queue, and refutes nothing
INFINITY = math.inf


class Dispersion:
    def __init__(self) -> None:
        self.peak = 0.0  # bytes a second: the line has lately served a burst at least so fast
        self.limit = INFINITY  # the peak, if that burst had to queue
        self._busy_s = self._busy_bytes = self._burst_s = self._burst_bytes = 0.0
        self._stamp = self._unstamped_bytes = 0  # what has arrived since that stamp
        self._oldest_sent_at = INFINITY  # of those

    def on_acked(self, oldest_sent_at: float, size: int) -> None:
        self._oldest_sent_at = min(self._oldest_sent_at, oldest_sent_at)
        self._unstamped_bytes += size

    def on_arrival(self, stamp: int, sent_at: float, wait_s: float) -> None:
        """If a packet was waiting when the last stamped one left, the line was busy in between."""
        gap_s, size = signed32(stamp - self._stamp) / 1e6, self._unstamped_bytes
        if 0 <= gap_s <= wait_s + LEAST_BUSY_S / 2:
            kept = MEMORY_S / (MEMORY_S + gap_s)
            self._busy_s = kept * self._busy_s + gap_s
            self._busy_bytes = kept * self._busy_bytes + size
        longest_s = sent_at - self._oldest_sent_at + wait_s  # that the line can have spent on them
        if 0 <= gap_s <= longest_s:
            self._burst_s, self._burst_bytes = self._burst_s + gap_s, self._burst_bytes + size
        else:  # a packet that sets the baseline hides its own time on the line
            self._burst_bytes = size if wait_s else max(0.0, size - PACKET_BYTES)
            self._burst_s = longest_s
        if self._burst_bytes >= LEAST_BURST_BYTES:
            self._end_burst(wait_s > LEAST_BUSY_S)
        self._stamp, self._unstamped_bytes, self._oldest_sent_at = stamp, 0, INFINITY

    def _end_burst(self, has_queued: bool) -> None:
        rate = self._burst_bytes / (self._burst_s + LEAST_BUSY_S / 8)
        if has_queued:
            self.peak *= PEAK_MEMORY_S / (PEAK_MEMORY_S + self._burst_s)
        if rate >= self.peak:
            is_limit = has_queued or rate < SAME_RATE * self.limit < INFINITY
            self.peak, self.limit = rate, rate if is_limit else INFINITY
        self._burst_s = self._burst_bytes = 0.0

    def rate(self) -> float:
        """The mean. 0 until it is known. A line that sends in bursts seems faster than it is."""
        return self._busy_bytes / self._busy_s if self._busy_s > LEAST_BUSY_S else 0.0
