"""How a link treats the packets that go one way."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cpnd.config import LinkConfig


@dataclass(eq=False)
class Shape:
    """The fields are the network file's keys, but for those with a comment."""

    delay_ms: float = 0
    jitter_ms: float = 0
    loss_percent: float = 0
    rate_mbps: float | None = None
    queue_ms: float = 100
    background_mbps: float = 0  # Poisson traffic of others, which needs a rate to matter
    up: bool = True  # a link that is down keeps its carrier
    remote_queue: bool = False  # it stands in a modem, where the host can neither see nor jump it
    loss_burst_ms: float = 0
    dropout_ms: float = 0
    dropout_every_s: float = 1
    stall_ms: float = 0
    stall_every_s: float = 1
    wander_ms: float = 0
    wander_every_s: float = 1
    capacity_trace: str = ""
    delay_trace: str = ""
    loss_trace: str = ""
    trace_step_ms: float = 10
    policer_mbps: float = 0
    policer_kb: float = 50
    reorder_percent: float = 0
    reorder_ms: float = 0
    aggregation_ms: float = 0
    bottleneck: str = ""

    @classmethod
    def of(cls, link: "LinkConfig", sender: str) -> "Shape":
        shape = cls(**shape_fields(link.leaving(sender).model_dump(exclude_none=True)))
        shape.bottleneck = shape.bottleneck.strip().casefold()
        is_inherited = link.back is None or link.back.bottleneck is None
        if shape.bottleneck and sender != link.between[0] and is_inherited:
            shape.bottleneck += " "  # the ways back have a queue of their own, which none can name
        return shape

    @property
    def needs_wire(self) -> bool:
        """Whether it asks for more than a veth pair with a token bucket can do."""
        steady = self.delay_ms, self.jitter_ms, self.loss_percent, self.remote_queue
        timed = self.dropout_ms, self.stall_ms, self.wander_ms, self.aggregation_ms
        traces = self.capacity_trace, self.delay_trace, self.loss_trace
        others = self.policer_mbps, self.reorder_ms, self.bottleneck
        return any((*steady, *timed, *traces, *others, self.rate_mbps and self.background_mbps))

    @property
    def slowest_ms(self) -> float:
        """About the longest that a packet can take, but for a trace of delays."""
        queue_ms = self.queue_ms if self.rate_mbps or self.capacity_trace else 0
        held_ms = self.stall_ms + self.reorder_ms + 10 * self.aggregation_ms
        return self.delay_ms + self.wander_ms + held_ms + queue_ms


FIELDS = frozenset(field.name for field in fields(Shape))


def shape_fields(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of `Shape` that a link's or an event's keys set."""
    found = {key: value for key, value in keys.items() if key in FIELDS}
    if keys.get("capacity_mbps"):
        found |= {"rate_mbps": keys["capacity_mbps"], "remote_queue": True}
    if keys.get("capacity_trace"):
        found |= {"rate_mbps": None, "remote_queue": True}
    return found
