"""Means with confidence intervals."""

import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Estimate:
    """A mean, and the half-width of its 95% confidence interval; None for a single sample."""

    mean: float
    margin: float | None = None
    samples: int = 1

    @property
    def low(self) -> float:
        return self.mean - (self.margin or 0)

    @property
    def high(self) -> float:
        return self.mean + (self.margin or 0)

    def at(self, confidence: float) -> "Estimate":
        """The same mean, with the interval of another confidence."""
        if self.margin is None:
            return self
        scale = _student_t(self.samples - 1, confidence) / _student_t(self.samples - 1)
        return Estimate(self.mean, self.margin * scale, self.samples)

    def __float__(self) -> float:
        return float(self.mean)

    def __str__(self) -> str:
        if self.margin is None:
            return format_number(self.mean)
        return self.text(decimal_places(max(abs(self.mean), self.margin)))

    def text(self, places: int) -> str:
        if not math.isfinite(self.mean):
            return "–"
        return " ± ".join(f"{x:,.{places}f}" for x in (self.mean, self.margin) if x is not None)


def estimate(samples: Iterable[float | None]) -> Estimate:
    """Student's interval over independent samples. None and NaN stand for "not measured"."""
    values = [float(each) for each in samples if each is not None and math.isfinite(each)]
    if len(values) < 2:
        return Estimate(values[0] if values else math.nan, None, len(values))
    error = statistics.stdev(values) / math.sqrt(len(values))
    return Estimate(statistics.fmean(values), _student_t(len(values) - 1) * error, len(values))


def difference(new: Iterable[float | None], old: Iterable[float | None]) -> Estimate:
    """`new` less `old`, where the two samples at each place come from one seed."""
    return estimate(a - b for a, b in _pairs(new, old))


def change_percent(new: Iterable[float | None], old: Iterable[float | None]) -> Estimate:
    """By how much the mean of `new` exceeds that of `old`, from samples paired by seed.

    This is the ratio of the means, by the delta method. A mean of ratios would be ruled by the
    seeds whose `old` is smallest.
    """
    pairs = _pairs(new, old)
    base = statistics.fmean(b for _, b in pairs) if pairs else 0.0
    if not base:
        return estimate(())
    ratio = statistics.fmean(a for a, _ in pairs) / base
    return estimate(100 * (ratio - 1 + (a - ratio * b) / base) for a, b in pairs)


def _pairs(new: Iterable[float | None], old: Iterable[float | None]) -> list[tuple[float, float]]:
    both = zip(new, old, strict=True)
    return [(a, b) for a, b in both if a is not None and b is not None and math.isfinite(a + b)]


def format_number(value: float) -> str:
    """A measured figure for people: about four significant digits, and no exponent."""
    if not math.isfinite(value):
        return "–"
    return f"{value:,.{0 if value == int(value) else decimal_places(value)}f}"


def decimal_places(value: float) -> int:
    if not value or not math.isfinite(value):
        return 0
    digits = 4 if abs(value) >= 10 else 3
    return min(6, max(0, digits - 1 - math.floor(math.log10(abs(value)))))


@cache
def _student_t(freedom: int, confidence: float = CONFIDENCE) -> float:
    """The two-sided critical value."""
    from scipy.special import stdtrit  # slow to import, and most commands need no interval

    return float(stdtrit(freedom, (1 + confidence) / 2))
