"""Judges a claim by confidence intervals: it holds, it does not hold, or the data cannot tell."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from cpnlab.report.document import Claim
from cpnlab.sweep.statistics import CONFIDENCE, Estimate

RISK = 1 - CONFIDENCE
# Looking after every round gives chance many tries, so it takes far more to end a study early
# than to judge a claim at its end (the rule of Haybittle and Peto).
STOPPING_RISK = 0.001

Test = Callable[[float], bool | None]
"""True or false, at this risk of being wrong; None if the data cannot tell."""


@dataclass(frozen=True)
class JudgedClaim(Claim):
    settled: bool = True  # so clear that it needs no more seeds


def judge(text: str, measured: str, test: Test) -> Claim:
    verdict = test(RISK)
    settled = test(STOPPING_RISK) is not None
    return JudgedClaim(text, measured, verdict is True, verdict is not None, settled)


def is_settled(claim: Claim) -> bool:
    return claim.settled if isinstance(claim, JudgedClaim) else claim.decided


def between(figure: Estimate, low: float, high: float) -> Test:
    """True if the whole interval is inside these bounds, and false if none of it is."""

    def test(risk: float) -> bool | None:
        if figure.margin is None:
            return None
        interval = figure.at(1 - risk)
        if low < interval.low and interval.high < high:
            return True
        return False if interval.high <= low or high <= interval.low else None

    return test


def above(figure: Estimate, bound: float = 0) -> Test:
    return between(figure, bound, math.inf)


def below(figure: Estimate, bound: float = 0) -> Test:
    return between(figure, -math.inf, bound)


def all_of(tests: Iterable[Test]) -> Test:
    """One false part refutes the whole, so the parts share the risk of that (Bonferroni)."""
    parts = list(tests)

    def test(risk: float) -> bool | None:
        if any(part(risk / len(parts)) is False for part in parts):
            return False
        return True if parts and all(part(risk) for part in parts) else None

    return test


def any_of(tests: Iterable[Test]) -> Test:
    return _negated(all_of(map(_negated, tests)))


def _negated(test: Test) -> Test:
    return lambda risk: None if (verdict := test(risk)) is None else not verdict


def signed(figure: Estimate, places: int = 1) -> str:
    """A change for people, as in "+3.1 ± 0.8"."""
    return ("+" if figure.mean > 0 else "") + figure.text(places)
