"""What a trial's figures are held against."""

import math
import operator
import statistics
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from cpnlab.benchmarks.links.loads import Figures
from cpnlab.benchmarks.links.tunnels import BARE, OURS, PLAIN, WIREGUARD
from cpnlab.report.document import Claim, heading

_TESTS = {
    ">=": ("≥", operator.ge),
    "<=": ("≤", operator.le),
    "<": ("<", operator.lt),
}


class Case(NamedTuple):
    trial: str
    congestion_control: str | None

    def __str__(self) -> str:
        return ", ".join(filter(None, self))


Findings = Mapping[tuple[Case, str], Sequence[Figures]]
"""The figures of each repeat, by case and tunnel."""


class Spread(NamedTuple):
    """A repeat in which nothing arrived counts as infinitely late."""

    median: float
    least: float
    most: float

    @classmethod
    def of(cls, repeats: Sequence[Figures], figure: str) -> "Spread":
        values = [math.inf if (value := each[figure]) is None else value for each in repeats]
        return cls(statistics.median(values), min(values), max(values))

    def __str__(self) -> str:
        median, least, most = map(rounded, self)
        return median if least == most else f"{median} ({least}–{most})"


def rounded(value: float) -> str:
    if value == math.inf:
        return "never"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


class Target(NamedTuple):
    """The limit is `plus`, and `times` the same figure of the tunnel `of`."""

    figure: str
    test: Literal[">=", "<=", "<"]
    plus: float = 0
    times: float = 0
    of: str | None = None
    in_trial: str | None = None  # where `of` is measured, if in another
    tunnel: str = OURS

    def __str__(self) -> str:
        limit = rounded(self.plus)
        if self.of:
            factor = "" if self.times == 1 else f"{self.times:.3g} × "
            limit = f"{factor}{self.in_trial or self.of}"
            limit += f" {'−' if self.plus < 0 else '+'} {abs(self.plus):g}" if self.plus else ""
        subject = "" if self.tunnel == OURS else f"{self.tunnel} "
        return f"{subject}{_TESTS[self.test][0]} {limit}"

    def judge(self, case: Case, findings: Findings) -> Claim | None:
        """None if a figure that it needs was not measured."""
        other = case._replace(trial=self.in_trial or case.trial), self.of or self.tunnel
        if self.of in (BARE, WIREGUARD) and (other[0], PLAIN) in findings:
            other = other[0], PLAIN
        if (case, self.tunnel) not in findings or other not in findings:
            return None
        value = Spread.of(findings[case, self.tunnel], self.figure).median
        limit = self.plus
        if self.of:
            limit += self.times * Spread.of(findings[other], self.figure).median
        holds = math.isfinite(value) and _TESTS[self.test][1](value, limit)
        measured = f"{rounded(value)}, against {rounded(limit)}"
        return Claim(f"{case}: {heading(self.figure)}: {self}", measured, holds)
