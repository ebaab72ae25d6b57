"""A scenario's flow of traffic."""

import math
from collections.abc import Iterator
from itertools import repeat
from random import Random
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, StringConstraints, model_validator

from cpnd.config import DEFAULT_CLASS, Name, fold_case
from cpnd.files import PlaceError, Table

MAX_SECONDS = 1_000_000
MAX_PROFILE_STEPS = 100_000
MIN_PAYLOAD_BYTES = 16  # a packet carries its flow, its number and the time
MAX_PAYLOAD_BYTES = 8972  # fills the largest MTU
DEFAULT_DEADLINE_MS = 150.0
DEFAULT_CONGESTION_CONTROL = "cubic"  # most hosts run it, whatever this one does
UDP_KEYS = frozenset({"pps", "bytes", "profile", "frame_packets", "deadline_ms"})
TCP_KEYS = frozenset({"congestion_control", "connections", "transfer_bytes"})

Seconds = Annotated[float, Field(ge=0, le=MAX_SECONDS)]
_Profile = Annotated[
    tuple[Annotated[float, Field(ge=0, le=MAX_PROFILE_STEPS)], ...],
    Field(min_length=1, max_length=MAX_PROFILE_STEPS),
]
_KernelName = Annotated[str, StringConstraints(pattern=r"^\w{1,15}$"), BeforeValidator(fold_case)]


class Flow(Table):
    """UDP packets, each with a payload of `bytes`; or TCP connections that send all they can."""

    source: Name = Field(alias="from")
    destination: Name = Field(alias="to")
    pps: Annotated[float, Field(ge=0.001, le=1_000_000)] = 100
    bytes: Annotated[int, Field(ge=MIN_PAYLOAD_BYTES, le=MAX_PAYLOAD_BYTES)] = 1024
    class_name: Name = Field(alias="class", default=DEFAULT_CLASS)
    start: Seconds = 0
    stop: Seconds | None = None
    pattern: Annotated[Literal["cbr", "poisson"], BeforeValidator(fold_case)] = "cbr"
    profile: _Profile | None = None  # factors of `pps`, for equal parts of its time
    frame_packets: Annotated[int, Field(ge=1, le=1000)] | None = None
    deadline_ms: Annotated[float, Field(gt=0, le=1000 * MAX_SECONDS)] | None = None
    on_s: Annotated[float, Field(ge=0.001, le=MAX_SECONDS)] | None = None
    off_s: Seconds | None = None
    outside: bool | None = None  # of any tunnel
    protocol: Annotated[Literal["udp", "tcp"], BeforeValidator(fold_case)] = "udp"
    congestion_control: _KernelName | None = None
    connections: Annotated[int, Field(ge=1, le=1000)] | None = None
    transfer_bytes: Annotated[int, Field(ge=MIN_PAYLOAD_BYTES, le=1 << 50)] | None = None
    traffic: int | None = None  # the number of the [[traffic]] that made it, and makes it anew

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.stop is not None and self.stop <= self.start:
            raise PlaceError(["stop"], f"a flow must stop after its start, at {self.start:g} s")
        for key in sorted(TCP_KEYS) if self.protocol != "tcp" else ():
            if getattr(self, key):
                raise PlaceError([key], 'this needs protocol = "tcp"')
        for key in sorted(UDP_KEYS) if self.protocol == "tcp" else ():
            if getattr(self, key) != Flow.model_fields[key].default:
                raise PlaceError([key], "this is for UDP; a TCP flow sends all that it can")
        if self.off_s and not (self.on_s or self.transfer_bytes):
            raise PlaceError(["off_s"], "a flow rests only after `on_s` or `transfer_bytes`")
        if self.protocol == "tcp" and self.pattern != "cbr" and not (self.on_s or self.off_s):
            raise PlaceError(["pattern"], "for TCP this draws `on_s` and `off_s`, so it needs one")
        return self

    @property
    def counted_from(self) -> float:
        """A flow that runs through a warm-up starts before time 0."""
        return max(0, self.start)

    def _draw(self, mean: float, random: Random) -> float:
        return mean * random.expovariate(1) if self.pattern == "poisson" else mean

    def draw_on_s(self, random: Random) -> float:
        return self._draw(self.on_s, random) if self.on_s else math.inf

    def draw_off_s(self, random: Random) -> float:
        return self._draw(self.off_s, random) if self.off_s else 0.0

    def send_times(self, first: float, origin: float, random: Random) -> Iterator[float]:
        """When each UDP packet leaves, from `first` on. The run began at `origin`."""
        stop, packets = origin + (self.stop or math.inf) - 1e-6, self.frame_packets or 1
        at, rests_at = self.time_after(first, 0, origin), first + self.draw_on_s(random)
        is_even = packets == 1 and not self.profile and self.pattern != "poisson"
        while at < stop:
            if is_even and at < (end := min(stop, rests_at - 1e-6)):
                gap_s = 1 / self.pps
                while at < end:
                    yield at
                    at += gap_s
            elif at < rests_at - 1e-6:
                yield from repeat(at, packets)
                at = self.time_after(at, self._draw(packets, random), origin)
            else:
                resumes_at = rests_at + self.draw_off_s(random)
                at = self.time_after(resumes_at + max(0.0, at - rests_at), 0, origin)
                rests_at = resumes_at + self.draw_on_s(random)

    def time_after(self, now: float, packets: float, origin: float) -> float:
        """When this many more packets are due; infinity if never. The run began at `origin`."""
        if not self.profile:
            return now + packets / self.pps
        start = origin + self.counted_from
        step_s = (self.stop - self.counted_from) / len(self.profile) if self.stop else 1.0
        if step_s <= 0:  # the run ends before the flow starts
            return math.inf
        for step in range(max(0, int((now - start) / step_s)), len(self.profile)):
            pps, end = self.pps * self.profile[step], start + (step + 1) * step_s
            if packets < pps * (end - now):
                return now + packets / pps
            now, packets = end, packets - pps * (end - now)
        return math.inf
