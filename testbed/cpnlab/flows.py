"""A scenario's flow of traffic."""

import math
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, StringConstraints, model_validator

from cpnd.config import DEFAULT_CLASS, Name, fold_case
from cpnd.files import PlaceError, Table

MAX_SECONDS = 1_000_000
MAX_PROFILE_STEPS = 100_000
MIN_PAYLOAD_BYTES = 16  # a packet carries its flow, its number and the time
MAX_PAYLOAD_BYTES = 8972  # fills the largest MTU
DEFAULT_CONGESTION_CONTROL = "cubic"  # most hosts run it, whatever this one does
UDP_KEYS = frozenset({"pps", "bytes", "pattern", "profile"})

Seconds = Annotated[float, Field(ge=0, le=MAX_SECONDS)]
_Profile = Annotated[
    tuple[Annotated[float, Field(ge=0, le=MAX_PROFILE_STEPS)], ...],
    Field(min_length=1, max_length=MAX_PROFILE_STEPS),
]
_KernelName = Annotated[str, StringConstraints(pattern=r"^\w{1,15}$"), BeforeValidator(fold_case)]


class Flow(Table):
    """UDP packets, each with a payload of `bytes`; or a TCP connection that sends all it can."""

    source: Name = Field(alias="from")
    destination: Name = Field(alias="to")
    pps: Annotated[float, Field(ge=0.001, le=1_000_000)] = 100
    bytes: Annotated[int, Field(ge=MIN_PAYLOAD_BYTES, le=MAX_PAYLOAD_BYTES)] = 1024
    class_name: Name = Field(alias="class", default=DEFAULT_CLASS)
    start: Seconds = 0
    stop: Seconds | None = None
    pattern: Annotated[Literal["cbr", "poisson"], BeforeValidator(fold_case)] = "cbr"
    profile: _Profile | None = None  # factors of `pps`, for equal parts of its time
    protocol: Annotated[Literal["udp", "tcp"], BeforeValidator(fold_case)] = "udp"
    congestion_control: _KernelName | None = None
    traffic: int | None = None  # the number of the [[traffic]] that made it, and makes it anew

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.stop is not None and self.stop <= self.start:
            raise PlaceError(["stop"], f"a flow must stop after its start, at {self.start:g} s")
        if self.congestion_control and self.protocol != "tcp":
            raise PlaceError(["congestion_control"], 'this needs protocol = "tcp"')
        for key in sorted(UDP_KEYS) if self.protocol == "tcp" else ():
            if getattr(self, key) != Flow.model_fields[key].default:
                raise PlaceError([key], "this is for UDP; a TCP flow sends all that it can")
        return self

    def time_after(self, now: float, packets: float, origin: float) -> float:
        """When this many more packets are due; infinity if never. The run began at `origin`."""
        if not self.profile:
            return now + packets / self.pps
        start = origin + self.start
        step_s = (self.stop - self.start) / len(self.profile) if self.stop else 1.0
        if step_s <= 0:  # the run ends before the flow starts
            return math.inf
        for step in range(max(0, int((now - start) / step_s)), len(self.profile)):
            pps, end = self.pps * self.profile[step], start + (step + 1) * step_s
            if packets < pps * (end - now):
                return now + packets / pps
            now, packets = end, packets - pps * (end - now)
        return math.inf
