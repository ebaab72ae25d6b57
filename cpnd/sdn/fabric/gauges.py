"""What is known of one link, and the arithmetic that turns readings into it."""

import math
from itertools import pairwise
from typing import NamedTuple

from cpnd.routing.goals import Quality

JITTER_GAIN = 0.25
LOSS_MEMORY_S = 30
ASSUMED_CLEAN_PACKETS = 50  # so that one lost probe on an idle link is not 100% loss


class Reading(NamedTuple):
    """The sender's counters, and the receiver's as read once those packets had come."""

    at: float
    offered: int
    sent_bytes: int
    received: int


class Gauge:
    def __init__(self) -> None:
        self.probes = 0
        self.delay_ms = self.jitter_ms = 0.0
        self.least_delay_ms = math.inf
        self.utilisation: float | None = None
        self.probed_at = self.jitter_at = self.counted_at = -math.inf
        self._reading: Reading | None = None
        self._missing = 0.0
        self._has_baseline = False
        self._lost = self._offered = 0.0

    @property
    def is_known(self) -> bool:
        return self.probed_at > -math.inf

    @property
    def knows_jitter(self) -> bool:
        return self.jitter_at > -math.inf

    @property
    def knows_loss(self) -> bool:
        return self._has_baseline

    @property
    def needs_baseline(self) -> bool:
        return self._reading is None

    @property
    def loss(self) -> float:
        return min(1.0, self._lost / (self._offered + ASSUMED_CLEAN_PACKETS))

    @property
    def quality(self) -> Quality:
        return Quality(self.delay_ms, self.jitter_ms, self.loss)

    def add_delays(self, samples_ms: list[float], now: float, *, is_train: bool) -> None:
        """Of a train, the mean counts. Otherwise later samples only check the first."""
        self.delay_ms = sum(samples_ms) / len(samples_ms) if is_train else min(samples_ms)
        self.least_delay_ms = min(self.least_delay_ms, self.delay_ms)
        self.probed_at = now
        if is_train and len(samples_ms) > 1:
            steps = [abs(after - before) for before, after in pairwise(samples_ms)]
            gain = JITTER_GAIN if self.knows_jitter else 1
            self.jitter_ms += gain * (sum(steps) / len(steps) - self.jitter_ms)
            self.jitter_at = now

    def skip_counters(self) -> None:
        """What is lost during an outage says nothing of the link afterwards."""
        self._reading = None

    def start_counters(self, reading: Reading, offered_since: int) -> None:
        """`offered_since` is the sender's count as read after the receiver's.

        No more than its lead can be missing so far, however bursty the traffic between the reads.
        """
        self._reading, self.counted_at = reading, reading.at
        self._missing, self._has_baseline = offered_since - reading.received, False

    def add_counters(self, reading: Reading, rate_bps: float) -> None:
        """Equation 6, and the packets lost in place of equation 7, which is their inverse.

        The receiver has also counted what was sent after the sender was read, so each reading
        understates the packets missing. What exceeds the baseline is thus lost for certain, and
        as losses cannot be undone, the greatest figure yet is the truest.
        """
        before, self._reading, self.counted_at = self._reading, reading, reading.at
        if before is None or any(now < then for now, then in zip(reading, before, strict=True)):
            self.skip_counters()  # they were reset
            return
        missing = reading.offered - reading.received
        elapsed_s, offered = reading.at - before.at, reading.offered - before.offered
        if not elapsed_s:
            return
        self._has_baseline = True
        kept = math.exp(-elapsed_s / LOSS_MEMORY_S)
        # What happened is spread over the time since the last reading, and fades accordingly.
        weight = (1 - kept) * LOSS_MEMORY_S / elapsed_s
        self._lost = kept * self._lost + weight * max(0, missing - self._missing)
        self._offered = kept * self._offered + weight * offered
        self._missing = max(self._missing, missing)
        if rate_bps:
            self.utilisation = 8 * (reading.sent_bytes - before.sent_bytes) / elapsed_s / rate_bps
