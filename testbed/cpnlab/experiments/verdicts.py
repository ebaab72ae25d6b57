"""Judges a claim by confidence intervals: it holds, it does not, or the data cannot tell.

A claim that stays open is too small to matter if its whole interval lies within a margin of its
bound. The margins are the same for all papers, and were fixed before the runs that they judge.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Final, Literal

from cpnlab.report.document import Claim
from cpnlab.sweep.statistics import CONFIDENCE, Estimate

RISK = 1 - CONFIDENCE
# Looking after every round gives chance many tries, so it takes far more to end a study early
# than to judge a claim at its end (the rule of Haybittle and Peto).
STOPPING_RISK = 0.001

MARGIN_PERCENT = 5  # of the figure that is compared against
MARGIN_POINTS = 2  # where that figure is itself a share, as loss and blocking are
SMALL: Final = "too small to matter"

Finding = bool | Literal["too small to matter"] | None
Test = Callable[[float], Finding]
"""What the data shows at this risk of being wrong; None if it cannot tell."""


@dataclass(frozen=True)
class JudgedClaim(Claim):
    settled: bool = True  # so clear that it needs no more seeds


def judge(text: str, measured: str, test: Test) -> Claim:
    verdict = test(RISK)
    settled = test(STOPPING_RISK) is not None
    return JudgedClaim(
        text, measured, verdict is True, verdict is not None, verdict == SMALL, settled
    )


def is_settled(claim: Claim) -> bool:
    return claim.settled if isinstance(claim, JudgedClaim) else claim.decided


def between(figure: Estimate, low: float, high: float, margin: float = 0) -> Test:
    """True if the whole interval is inside these bounds, and false if none of it is."""

    def test(risk: float) -> Finding:
        if figure.margin is None:
            return None
        interval = figure.at(1 - risk)
        if low < interval.low and interval.high < high:
            return True
        if interval.high <= low or high <= interval.low:
            return False
        reach = (max(bound - interval.low, interval.high - bound) for bound in (low, high))
        return SMALL if min(reach) < margin else None

    return test


def above(figure: Estimate, bound: float = 0, margin: float = 0) -> Test:
    return between(figure, bound, math.inf, margin)


def below(figure: Estimate, bound: float = 0, margin: float = 0) -> Test:
    return between(figure, -math.inf, bound, margin)


def rises(change_percent: Estimate) -> Test:
    return above(change_percent, 0, MARGIN_PERCENT)


def falls(change_percent: Estimate) -> Test:
    return below(change_percent, 0, MARGIN_PERCENT)


def all_of(tests: Iterable[Test]) -> Test:
    """One false part refutes the whole, so the parts share the risk of that (Bonferroni)."""
    parts = list(tests)

    def test(risk: float) -> Finding:
        if any(part(risk / len(parts)) is False for part in parts):
            return False
        findings = {part(risk) for part in parts}
        if not findings or not findings <= {True, SMALL}:
            return None
        return SMALL if SMALL in findings else True

    return test


def any_of(tests: Iterable[Test]) -> Test:
    return _negated(all_of(map(_negated, tests)))


def _negated(test: Test) -> Test:
    return lambda risk: not finding if isinstance(finding := test(risk), bool) else finding


def signed(figure: Estimate, places: int = 1) -> str:
    """A change for people, as in "+3.1 ± 0.8"."""
    return ("+" if figure.mean > 0 else "") + figure.text(places)
