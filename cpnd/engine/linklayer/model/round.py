"""What receipts say of a short stretch of packets: a few of them, and a part of a round trip."""

import math

from cpnd.engine.wire import signed32

INFINITY = math.inf


class Round:
    def __init__(self) -> None:
        self._first_stamp = self._first_offset = 0
        self.began_at = -INFINITY  # when the packet before its first left
        self.sent_s = self.arrived_s = 0.0  # how long its packets took to leave, and to arrive
        self.sent_bytes = self.acked_bytes = 0
        self.least_s, self.most_s = INFINITY, 0.0  # of their waits on the line
        self.oldest_s = 0.0  # the longest that one was in flight
        self.has_waited = self.has_overflowed = False  # here; on the line
        self.has_dropout = False

    def begin(self, sent_at: float, stamp: int, offset: int) -> None:
        """After the packet that left then, came at that time, and ended so far into the link."""
        self.began_at, self._first_stamp, self._first_offset = sent_at, stamp, offset
        self.acked_bytes, self.least_s, self.most_s, self.oldest_s = 0, INFINITY, 0.0, 0.0
        self.has_waited = self.has_overflowed = self.has_dropout = False

    def add(self, sent_at: float, stamp: int, offset: int, wait_s: float) -> None:
        self.sent_s, self.sent_bytes = sent_at - self.began_at, offset - self._first_offset
        self.arrived_s = signed32(stamp - self._first_stamp) / 1e6
        self.least_s, self.most_s = min(self.least_s, wait_s), max(self.most_s, wait_s)

    def delivered_rate(self) -> float:
        """By the peer's clock, which the way back cannot disturb."""
        return self.acked_bytes / self.arrived_s

    def served_rate(self) -> float:
        """With what was lost, as a packet that chance takes has had its turn on the line."""
        return self.sent_bytes / self.arrived_s

    def offered_rate(self) -> float:
        return self.sent_bytes / self.sent_s if self.sent_s else INFINITY
