"""Turns a link's pongs and receive counts into its quality."""

import math

from cpnd.protocol.messages import signed
from cpnd.routing.estimators import DelayEstimator, LossEstimator
from cpnd.routing.goals import Quality

BASE_WINDOW_S = 60.0
URGENT_SLACK_MS = 5.0


class LinkMeter:
    def __init__(self) -> None:
        self.delay = DelayEstimator()
        self.loss = LossEstimator()
        # The least round trip of this window and of the last, each with its forward reading.
        self._least = self._least_before = (math.inf, 0)
        self._window_ends = -math.inf
        self._counts: tuple[int, int] | None = None

    @property
    def base_delay_ms(self) -> float:
        return min(self._least, self._least_before)[0] / 2000

    def quality(self) -> Quality:
        return Quality(self.delay.mean, self.delay.jitter, self.loss.loss)

    def add_round_trip(
        self, round_trip_us: int, reading: int, own_queue_ms: float, urgent: bool, now: float
    ) -> None:
        """`reading` is the peer's clock at the ping's arrival, less ours at its departure.

        Alone it means nothing. Its change since the fastest round trip shows how much of the
        extra time was spent going out, so a queue counts against its own direction only.
        """
        if now >= self._window_ends:
            self._least_before, self._least = self._least, (math.inf, 0)
            self._window_ends = now + BASE_WINDOW_S
        self._least = min(self._least, (round_trip_us, reading))
        least_us, least_reading = min(self._least, self._least_before)
        outward_us = min(max(0, signed(reading - least_reading)), round_trip_us - least_us)
        sample_ms = least_us / 2000 + max(0.0, outward_us / 1000 - own_queue_ms)
        # An urgent ping passes the queue, so it can show that the delay has risen but not fallen.
        if not urgent or sample_ms > self.delay.mean + self.delay.bound + URGENT_SLACK_MS:
            self.delay.add(sample_ms)

    def add_counts(self, expected: int, lost: int, now: float) -> int:
        """Take the peer's running totals, and return how many frames were newly lost."""
        if self._counts is None:
            self._counts = expected, lost
            return 0
        sent = signed(expected - self._counts[0])
        if sent <= 0:
            return 0
        # A late frame lowers the total again. The peak stands until new losses pass it.
        newly_lost = min(sent, max(0, signed(lost - self._counts[1])))
        self._counts = expected, self._counts[1] + newly_lost
        self.loss.add(sent, newly_lost, now)
        return newly_lost

    def forget_loss(self) -> None:
        self.loss = LossEstimator()

    def skip_counts(self) -> None:
        """What was lost in an outage says nothing of the link that has come back."""
        self._counts = None


def differs_sharply(old: Quality, new: Quality) -> bool:
    return (
        abs(new.delay_ms - old.delay_ms) > max(0.5, 0.2 * old.delay_ms, new.jitter_ms)
        or abs(new.loss - old.loss) > max(0.005, 0.4 * old.loss)
        or abs(new.jitter_ms - old.jitter_ms) > max(1.0, 0.6 * old.jitter_ms)
    )
