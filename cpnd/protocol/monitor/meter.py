"""Turns a link's pongs, receive counts and receipts into its quality."""

import math

from cpnd.engine.interface import LinkModel
from cpnd.engine.wire import signed32
from cpnd.protocol.monitor import constants as k
from cpnd.routing.estimators import DelayEstimator, LossEstimator
from cpnd.routing.goals import Quality, make_quality


class _Tally:
    """A loss rate, from running totals."""

    def __init__(self) -> None:
        self.estimator = LossEstimator()
        self.totals: tuple[int, int] | None = None
        self.counted = 0, 0  # all that the estimator was given, as sent and lost

    def add(self, sent: int, lost: int, now: float) -> int:
        if self.totals is None:
            self.totals = sent, lost
            return 0
        newly_sent = signed32(sent - self.totals[0])
        if newly_sent <= 0:
            return 0
        # A late frame lowers the total again. The peak stands until new losses pass it.
        newly_lost = min(newly_sent, max(0, signed32(lost - self.totals[1])))
        self.totals = sent, self.totals[1] + newly_lost
        self.counted = self.counted[0] + newly_sent, self.counted[1] + newly_lost
        self.estimator.add(newly_sent, newly_lost, now)
        return newly_lost


class LinkMeter:
    def __init__(self) -> None:
        self.delay = DelayEstimator()
        self._frames, self._packets = _Tally(), _Tally()
        # The least round trip of this window and of the last, each with its forward reading.
        self._least = self._least_before = (math.inf, 0)
        self._window_ends = -math.inf
        self._receipt_trip_ms = 0.0

    @property
    def base_delay_ms(self) -> float:
        return min(self._least, self._least_before)[0] / 2000

    @property
    def frames(self) -> tuple[int, int]:
        """Totals of those sent and lost, by the peer's reports, and leaving out outages."""
        return self._frames.counted

    @property
    def base_reading(self) -> int:
        return min(self._least, self._least_before)[1]

    def quality(self) -> Quality:
        loss = max(self._frames.estimator.loss, self._packets.estimator.loss)
        return make_quality(self.delay.mean, self.delay.jitter, loss, 1)

    def add_round_trip(
        self, round_trip_us: int, reading: int, own_queue_ms: float, urgent: bool, now: float
    ) -> None:
        """`reading` is the peer's clock at the ping's arrival, less ours at its departure.

        Alone it means nothing. Its change since the fastest round trip shows how much of the
        extra time was spent going out, so a queue counts against its own direction only.
        """
        if now >= self._window_ends:
            self._least_before, self._least = self._least, (math.inf, 0)
            self._window_ends = now + k.MEMORY_S
        self._least = min(self._least, (round_trip_us, reading))
        least_us, least_reading = min(self._least, self._least_before)
        outward_us = min(max(0, signed32(reading - least_reading)), round_trip_us - least_us)
        sample_ms = least_us / 2000 + max(0.0, outward_us / 1000 - own_queue_ms)
        # An urgent ping passes the queue, so it can show that the delay has risen but not fallen.
        if not urgent or sample_ms > self.delay.mean + self.delay.bound + k.LEAST_QUEUE_MS:
            self.delay.add(sample_ms)

    def add_counts(self, expected: int, lost: int, now: float) -> int:
        """Take the peer's running totals of frames, and return how many were newly lost."""
        return self._frames.add(expected, lost, now)

    def add_receipts(self, model: LinkModel, frames: int, now: float) -> None:
        """Take the link layer's losses, which include packets that came damaged.

        They are a share of all `frames` sent, so that pings dilute them once data has left.
        """
        if not model.is_suspect:  # or its losses are not yet known, and may be an outage's
            self._packets.add(frames, model.unprovoked, now)

    def has_round_trip_moved(self, model: LinkModel) -> bool:
        """Since this last said so, by the receipts, which see it long before the next ping."""
        trip_ms, known_ms = 1000 * (model.round_trip_s - model.line_queue_s), self._receipt_trip_ms
        if abs(trip_ms - known_ms) <= max(known_ms / 4, 2 * self.delay.bound, k.LEAST_QUEUE_MS):
            return False
        self._receipt_trip_ms = trip_ms
        return known_ms > 0

    def forget_loss(self) -> None:
        self._frames.estimator, self._packets.estimator = LossEstimator(), LossEstimator()

    def skip_frames(self) -> None:
        """The peer's counts cannot tell which losses our own load has caused."""
        self._frames.totals = None

    def skip_counts(self) -> None:
        """What was lost in an outage says nothing of the link that has come back."""
        self._frames.totals = self._packets.totals = None


def differs_sharply(old: Quality, new: Quality) -> bool:
    return (
        abs(new.delay_ms - old.delay_ms) > max(0.5, 0.2 * old.delay_ms, new.jitter_ms)
        or abs(new.loss - old.loss) > max(0.005, 0.4 * old.loss)
        or abs(new.jitter_ms - old.jitter_ms) > max(1.0, 0.6 * old.jitter_ms)
    )
