"""What the peer says of its other neighbours: whether they meet our queue, and what all deliver."""

import math

REPORT_S = 0.2
MEMORY_S = 5.0  # a short queue is not reported
INFINITY = math.inf


class Fellows:
    def __init__(self) -> None:
        self.rate = self.kept_rate = 0.0  # of all that the peer receives; the most of late
        self._reported_at = self._asked_at = self._answered_at = -INFINITY

    def are_known(self, now: float) -> bool:
        return now - self._answered_at < MEMORY_S

    def takes_report(self, round_trip_s: float, now: float) -> bool:
        """Whether to report the queue now. No answer means that it is not the peer's."""
        if now - self._reported_at < REPORT_S:
            return False
        if self._asked_at <= self._answered_at:
            self._asked_at = now
        elif now - self._asked_at > round_trip_s + 2 * REPORT_S:
            self._answered_at = -INFINITY
        self._reported_at = now
        return True

    def on_answer(self, rate: float, now: float) -> None:
        self.kept_rate = max(self.kept_rate, rate) if self.are_known(now) else rate
        self.rate, self._answered_at = rate, now
