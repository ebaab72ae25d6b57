"""A link's keys for cpnlab.

A daemon reads none of them. It checks them all the same, so that one file serves both, and so that
no version is signed which another node would refuse.
"""

from typing import Annotated, Self

from pydantic import Field, model_validator

from cpnd.config.values import Mbps, Milliseconds, Percent
from cpnd.files import PlaceError, Table

_Period = Annotated[float, Field(ge=0.001, le=1_000_000)]
_QueueMs = Annotated[float, Field(gt=0, le=3_600_000)]
_TracePath = Annotated[str, Field(max_length=4096)]


class Conditions(Table):
    """How cpnlab makes a line behave."""

    delay_ms: Milliseconds | None = None
    jitter_ms: Milliseconds | None = None
    loss_percent: Percent | None = None
    capacity_mbps: Mbps | None = None
    loss_burst_ms: Milliseconds | None = None
    dropout_ms: Milliseconds | None = None
    dropout_every_s: _Period | None = None
    stall_ms: Milliseconds | None = None
    stall_every_s: _Period | None = None
    wander_ms: Milliseconds | None = None
    wander_every_s: _Period | None = None
    policer_mbps: Annotated[float, Field(ge=0, le=10_000_000)] | None = None
    policer_kb: Annotated[float, Field(gt=0, le=10_000_000)] | None = None
    reorder_percent: Percent | None = None
    reorder_ms: Milliseconds | None = None
    aggregation_ms: Milliseconds | None = None

    @model_validator(mode="after")
    def _check_periods(self) -> Self:
        for fault in ("dropout", "stall"):
            length_ms, every_s = getattr(self, f"{fault}_ms"), getattr(self, f"{fault}_every_s")
            if every_s and length_ms is None:
                raise PlaceError([f"{fault}_every_s"], f"give {fault}_ms too")
            if length_ms and length_ms >= 1000 * (every_s or 0):
                cause = f"give {fault}_every_s too, and make it more than {length_ms / 1000:g}"
                raise PlaceError([f"{fault}_ms"], cause)
        if self.reorder_percent and self.reorder_ms is None:
            raise PlaceError(["reorder_percent"], "give reorder_ms too")
        if self.reorder_ms and self.reorder_percent is None:
            raise PlaceError(["reorder_ms"], "give reorder_percent too")
        return self


class _Recorded(Conditions):
    capacity_trace: _TracePath | None = None
    delay_trace: _TracePath | None = None
    loss_trace: _TracePath | None = None
    trace_step_ms: Annotated[float, Field(ge=0.01, le=3_600_000)] | None = None
    bottleneck: Annotated[str, Field(max_length=255)] | None = None


class Line(_Recorded):
    """A link's own figures, which its `back` may replace."""

    delay_ms: Milliseconds = 0
    jitter_ms: Milliseconds = 0
    loss_percent: Percent = 0
    queue_ms: _QueueMs = 100


class WayBack(_Recorded):
    """What differs from a link's second node to its first."""

    rate_mbps: Mbps | None = None
    queue_ms: _QueueMs | None = None
