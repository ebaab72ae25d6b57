"""Smooth estimates of delay and loss that still follow a real change within a few samples."""

import math

DELAY_MEMORY = 16  # samples
STEP_SAMPLES = 3  # this many outliers in a row, on one side, are a new level
LEAST_STEP_MS = 0.1
LEAST_STEP_SHARE = 0.05
ROUGH_SWINGS = 2  # large changes that turn back, beyond the two of a stall, are a new jitter

LOSS_MEMORY_S = 20.0
KEPT_PACKETS = 200  # so a quiet link's estimate does not fade to nothing
LEAST_PACKETS = 30  # fewer than this would make a short burst look like a dead link
CHANGE_EVIDENCE = 7.0  # a log-likelihood ratio: about three losses in a hundred on a clean link
NOISE_FLOOR = 0.001


class DelayEstimator:
    """A moving mean. `jitter` is the mean difference between successive samples (RFC 3550)."""

    def __init__(self) -> None:
        self.mean = self.jitter = self._last = 0.0
        self._count = self._samples = 0  # since the last step, and in all
        self._outliers: list[float] = []
        self._swings: list[float] = []  # the latest changes, while all are large

    @property
    def unsure(self) -> bool:
        """More samples would settle whether the level has changed."""
        return bool(self._outliers or self._swings[1:]) or self._count < STEP_SAMPLES

    @property
    def bound(self) -> float:
        """A sample further than this from the mean is an outlier."""
        return max(3 * self.jitter, LEAST_STEP_SHARE * self.mean, LEAST_STEP_MS)

    def add(self, sample: float) -> None:
        error, swing, self._last = sample - self.mean, sample - self._last, sample
        change = abs(swing)
        if self._count < DELAY_MEMORY:
            self._count += 1
            self._samples = min(self._samples + 1, DELAY_MEMORY)
        if self._count <= STEP_SAMPLES:
            # Start-up only ever makes a sample late, so the least is the best guess.
            self.mean = sample if self._count == 1 else min(self.mean, sample)
            self.jitter = change if self._count == 2 else min(self.jitter, change)
            return
        self._follow_swings(swing)
        bound = self.bound
        self.jitter += (min(change, bound) - self.jitter) / self._samples
        outliers = self._outliers
        if abs(error) <= bound:
            outliers.clear()
        else:
            if outliers and (outliers[0] > self.mean) != (error > 0):
                outliers.clear()
            outliers.append(sample)
            if len(outliers) == STEP_SAMPLES and outliers[0] - self.mean > 2 * error > 0:
                del outliers[0]  # samples that a stall held up are each less late than the last
            elif len(outliers) == STEP_SAMPLES:
                self.mean = min(outliers) if error > 0 else sorted(outliers)[1]
                self._count = STEP_SAMPLES
                outliers.clear()
                return
            error = math.copysign(bound, error)
        self.mean += error / self._count

    def _follow_swings(self, swing: float) -> None:
        swings = self._swings
        if abs(swing) <= self.bound:
            swings.clear()
        elif swings and (swings[-1] > 0) == (swing > 0):
            swings[-1] = swing
        else:
            swings.append(swing)
        if len(swings) == 2 + ROUGH_SWINGS:
            self.jitter, self._samples = min(map(abs, swings)), len(swings)
            swings.clear()


class _Change:
    """Page's cumulative sum, with the packets counted since it last stood at zero."""

    def __init__(self) -> None:
        self.evidence = 0.0
        self.sent = self.lost = 0

    def add(self, sent: int, lost: int, old: float, new: float) -> float:
        self.evidence += lost * math.log(new / old)
        self.evidence += (sent - lost) * math.log((1 - new) / (1 - old))
        if self.evidence <= 0:
            self.evidence, self.sent, self.lost = 0.0, 0, 0
        else:
            self.sent += sent
            self.lost += lost
        return self.evidence


class LossEstimator:
    """The share lost since the rate last changed. One loss alone counts for nothing."""

    def __init__(self) -> None:
        self.loss = self._sent = self._lost = self._at = 0.0
        self._rise, self._fall = _Change(), _Change()

    def add(self, sent: int, lost: int, now: float) -> None:
        if self._sent > KEPT_PACKETS:
            kept = max(math.exp((self._at - now) / LOSS_MEMORY_S), KEPT_PACKETS / self._sent)
            self._sent *= kept
            self._lost *= kept
        self._at = now
        self._sent += sent
        if not lost and self._lost < 0.1:
            return
        self._lost += lost
        old = min(max(self.loss, NOISE_FLOOR), 0.9)
        if self._rise.add(sent, lost, old, min(max(3 * old, 0.03), 0.95)) > CHANGE_EVIDENCE:
            self._restart(self._rise)
        elif self._fall.add(sent, lost, old, old / 10) > CHANGE_EVIDENCE:
            self._restart(self._fall)
        self.loss = min(1.0, max(0.0, self._lost - 1) / max(self._sent, LEAST_PACKETS))

    def _restart(self, change: _Change) -> None:
        self._sent, self._lost = change.sent, change.lost
        self._rise, self._fall = _Change(), _Change()
