"""Goals: what a class of traffic wants least of. Equations are those of Gelenbe et al."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from importlib.metadata import entry_points
from typing import NamedTuple

from cpnd.files import suggest

DEFAULT_GOAL = "delay+loss"
RETRANSMIT_MS = 1000.0  # T of equation 5: TCP's initial timeout (RFC 6298)
LEAST_LOSS = 1e-5  # ε of equation 11
MOST_LOSS = 0.999
LEAST_COST = 1e-3  # keeps the reward, 1 / cost, finite
_UNLIMITED = 10**9
_new_tuple = tuple.__new__


class Quality(NamedTuple):
    """The measurements of a link or a path, one way. `loss` is a share, from 0 to 1."""

    delay_ms: float = 0.0
    jitter_ms: float = 0.0
    loss: float = 0.0
    hops: int = 1


def make_quality(delay_ms: float, jitter_ms: float, loss: float, hops: int) -> Quality:
    """For inner loops: a NamedTuple's own constructor is a function in Python."""
    return _new_tuple(Quality, (delay_ms, jitter_ms, loss, hops))


def make_limits(
    delay_ms: float | None, jitter_ms: float | None, loss_percent: float | None, hops: int | None
) -> Quality | None:
    """A class's limits, or None if it sets none."""
    if (delay_ms, jitter_ms, loss_percent, hops) == (None,) * 4:
        return None
    return Quality(
        _UNLIMITED if delay_ms is None else delay_ms,
        _UNLIMITED if jitter_ms is None else jitter_ms,
        1.0 if loss_percent is None else loss_percent / 100,
        _UNLIMITED if hops is None else hops,
    )


Goal = Callable[[Quality], float]
"""Gives a cost above zero, which must not fall when a measurement rises."""


OUTAGE = Quality(RETRANSMIT_MS, RETRANSMIT_MS / 2, 0.5, 60)
"""What a path that fails a packet is taken to be like, so that every goal can price a risk."""

MOST_STRAIN_RISK = 20.0  # far above any goal's own say, so that the nearest path wins


def strain(quality: Quality, limits: Quality | None) -> float:
    """The largest share of its limit that any measurement takes. Above 1, a limit is missed."""
    if limits is None:
        return 0.0
    loss = (quality.loss + LEAST_LOSS) / (limits.loss + LEAST_LOSS) if limits.loss < 1 else 0.0
    return max(quality[0] / limits[0], quality[1] / limits[1], loss, quality[3] / limits[3])


def expected_cost(goal: Goal, limits: Quality | None, quality: Quality, risk: float = 0.0) -> float:
    """`risk` is the odds that the path fails a packet. To miss a limit counts as even odds, and
    as more the further it is missed."""
    if limits and (share := strain(quality, limits)) > 1:
        risk += 1 + MOST_STRAIN_RISK * (1 - 1 / (1 + math.log(share)))
    return goal(quality) + risk * goal(OUTAGE) if risk else goal(quality)


def is_sum(goal: str | Mapping[str, float]) -> bool:
    """Whether a shortest-path search finds a goal's best path, or as good as."""
    names = {goal} if isinstance(goal, str) else {name for name in goal if goal[name]}
    return names <= _BUILT_IN.keys() and ("jitter" not in names or len(names) == 1)


def in_series(parts: Iterable[Quality]) -> Quality:
    """A path's quality from its links': delays add, variances add, and delivery multiplies."""
    delay = variance = 0.0
    delivered, hops = 1.0, 0
    for delay_ms, jitter_ms, loss, links in parts:
        delay += delay_ms
        variance += jitter_ms * jitter_ms
        delivered *= 1 - loss
        hops += links
    return make_quality(delay, math.sqrt(variance), 1 - delivered, hops)


def forward_loss(sent: float, acknowledged: float) -> float:
    """Equation 8, with ACKs as likely to be lost as the packets that they answer."""
    return 1 - math.sqrt(min(1.0, acknowledged / sent)) if sent > 0 else 0.0


def _delay(quality: Quality) -> float:
    return max(LEAST_COST, quality.delay_ms)


def _jitter(quality: Quality) -> float:
    return max(LEAST_COST, quality.jitter_ms)


def _loss(quality: Quality) -> float:
    return 100 * (quality.loss + LEAST_LOSS)


def _hops(quality: Quality) -> float:
    return max(LEAST_COST, quality.hops)


def _delay_and_loss(quality: Quality) -> float:
    loss = min(quality.loss, MOST_LOSS)
    return max(LEAST_COST, quality.delay_ms + RETRANSMIT_MS * loss / (1 - loss))


_BUILT_IN: dict[str, Goal] = {
    "delay": _delay,
    "jitter": _jitter,
    "loss": _loss,
    "hops": _hops,
    "delay+loss": _delay_and_loss,
}


@cache
def _named_goal(name: str) -> Goal:
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    plugins = entry_points(group="cpnd.goals")
    if name not in plugins.names:
        raise ValueError(f"unknown goal {name!r}{suggest(name, [*_BUILT_IN, *plugins.names])}")
    plugin: Goal = plugins[name].load()
    return lambda quality: max(LEAST_COST, plugin(quality))


def make_goal(goal: str | Mapping[str, float]) -> Goal:
    """A goal from its name, or from a table of names and weights. Raises ValueError."""
    if isinstance(goal, str):
        return _named_goal(goal)
    weights = goal.values()
    if not all(isinstance(w, int | float) and 0 <= w <= 1e9 for w in weights) or not any(weights):
        raise ValueError("weights are numbers from 0 to 1e9, and at least one is above 0")
    terms = [(weight, _named_goal(name)) for name, weight in goal.items()]
    return lambda quality: sum(weight * term(quality) for weight, term in terms)
