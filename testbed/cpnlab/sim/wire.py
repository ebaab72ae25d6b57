"""One direction of a simulated link."""

import math
from collections.abc import Callable

from cpnlab.lines import Bottleneck, Shape
from cpnlab.lines.line import Line
from cpnlab.sim.clock import Clock

OUTER_BYTES = 28  # IPv4 and UDP
NEVER = math.inf


class Wire(Line):
    """A line in virtual time, with a few more faults. The fields may change while it runs."""

    def __init__(
        self,
        clock: Clock,
        seed: str,
        shape: Shape,
        deliver: Callable[[bytes], object],
        bottlenecks: dict[str, Bottleneck] | None = None,
    ) -> None:
        super().__init__(seed, shape, clock.now, bottlenecks)
        self._clock, self.deliver = clock, deliver
        self.mtu = 1 << 16  # larger packets vanish
        self.duplicate_percent, self.honours_urgency = 0.0, True
        self.crossings = self.carried_bytes = 0

    def queued_bytes(self) -> float:
        return self.backlog_bytes(self._clock.now)

    def send(self, datagram: bytes, size: int, urgent: bool) -> None:
        """`size` includes the outer headers."""
        clock = self._clock
        time = self.cross(size, clock.now, urgent and self.honours_urgency)
        if time == NEVER or size > self.mtu:
            return
        self.crossings += 1
        self.carried_bytes += size
        clock.call_at(time, self.deliver, datagram)
        if self.duplicate_percent and 100 * self.random.random() < self.duplicate_percent:
            clock.call_at(time + self.random.random() / 100, self.deliver, datagram)
