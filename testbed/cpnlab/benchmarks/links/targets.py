"""What a trial's figures are held against."""

import math
import operator
import statistics
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from cpnlab.benchmarks.links.loads import Figures
from cpnlab.benchmarks.links.tunnels import OURS
from cpnlab.report.document import Claim, heading

_TESTS = {
    ">=": ("at least", operator.ge),
    "<=": ("at most", operator.le),
    "<": ("under", operator.lt),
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

    def judge(self, case: Case, findings: Findings) -> Claim | None:
        """None if a figure that it needs was not measured."""
        other = case._replace(trial=self.in_trial or case.trial), self.of or self.tunnel
        if (case, self.tunnel) not in findings or other not in findings:
            return None
        value = Spread.of(findings[case, self.tunnel], self.figure).median
        limit, wanted = self.plus, rounded(self.plus)
        if self.of:
            limit += self.times * Spread.of(findings[other], self.figure).median
            factor = "" if self.times == 1 else f"{self.times:.2g} × "
            wanted = f"{factor}that of {self.in_trial or self.of}"
            wanted += f" {self.plus:+g}" if self.plus else ""
        words, test = _TESTS[self.test]
        text = f"{case}: {self.tunnel}'s {heading(self.figure)} is {words} {wanted}"
        return Claim(text, f"{rounded(value)}, against {rounded(limit)}", test(value, limit))
