"""A source's choices for a protected packet: its path, and the packet that it must follow."""

import math

from cpnd.engine.context import Context
from cpnd.engine.linklayer.constants import QUEUE_TARGET_S, SPILL_S
from cpnd.engine.linklayer.neighbour import Neighbours
from cpnd.engine.wire import (
    HAS_SPARE,
    LIGHT,
    MAX_DISTANCE,
    ROUTE_OFFSET,
    SPARE_HAS_ROOM,
    SPILT,
    TAG_OFFSET,
)
from cpnd.native.buffer import Buffer

LIGHT_BYTES_PER_S = 32_000.0  # several calls' worth, and too little to fill a line
LIGHT_BURST_BYTES = 4000.0
PRESSURE_MEMORY_S = 0.5
RETURN_MEMORY_S = 0.05
INFINITY = math.inf


class SourceRoute:
    """One path of a route, at its source."""

    def __init__(self, header: Buffer, delay_s: float) -> None:
        self.header, self.delay_s = header, delay_s  # the header has no trailer
        self.tag, self.first_hop = header.u8(TAG_OFFSET), header.u24(ROUTE_OFFSET)
        # What its relays have said: a queue that empties at `free_at`, and a link that is suspect.
        self.free_at = self._pressed_at = self.returned_at = -INFINITY
        self._rate = 0.0

    def inherit(self, before: "SourceRoute") -> None:
        self.free_at, self._pressed_at = before.free_at, before._pressed_at
        self.returned_at, self._rate = before.returned_at, before._rate

    def on_pressure(self, wait_s: float, rate: float, now: float) -> None:
        # The news is a round trip old, so it corrects our own reckoning and does not replace it.
        self.free_at = (max(self.free_at, now) + now + wait_s) / 2
        self._rate, self._pressed_at = rate, now

    def charge(self, size: int, now: float) -> None:
        if now - self._pressed_at < PRESSURE_MEMORY_S:
            self.free_at = min(max(self.free_at, now) + size / self._rate, now + PRESSURE_MEMORY_S)


class Steering:
    def __init__(self, context: Context, neighbours: Neighbours) -> None:
        self._context, self._neighbours = context, neighbours
        self.marks = 0  # for the packet of the last `choose`

    def choose(self, paths: list[SourceRoute], marks: int) -> SourceRoute | None:
        """The path by which a packet arrives first. None if all are suspect."""
        now, best_s, least_wait_s, usable = self._context.now, INFINITY, INFINITY, 0
        best: SourceRoute | None = None
        first: SourceRoute | None = None
        for path in paths:
            neighbour = self._neighbours.get(path.first_hop)
            if neighbour is None:
                continue
            sender = neighbour.sender
            if sender.is_suspect:
                sender.keep_polling(now)
                self._context.timers.touch(neighbour)
            elif now - path.returned_at >= RETURN_MEMORY_S:
                first = path if first is None else first
                wait_s = 0.0 if marks & LIGHT else sender.wait_s() + max(0.0, path.free_at - now)
                later_s = max(0.0, path.delay_s - first.delay_s) + usable * SPILL_S
                later_s += sender.line_wait_s() if wait_s > 0 else 0.0
                if wait_s + later_s < best_s:
                    best, best_s = path, wait_s + later_s
                least_wait_s, usable = min(least_wait_s, wait_s), usable + 1
        marks &= ~(HAS_SPARE | SPARE_HAS_ROOM | SPILT)
        if len(paths) > 1:
            marks |= HAS_SPARE
        if usable > 1 and least_wait_s < QUEUE_TARGET_S:
            marks |= SPARE_HAS_ROOM
        self.marks = marks if best is first else marks | SPILT
        return best


class FlowState:
    def __init__(self, flow: int, destination: int) -> None:
        self.flow, self.destination = flow, destination
        self._counter = self._tag = 0
        self._sent_at = self.moved_at = -INFINITY
        self._burst_bytes = 0.0

    def weigh(self, size: int, now: float) -> int:
        """Count a packet. Returns LIGHT or 0."""
        drained = LIGHT_BYTES_PER_S * min(now - self._sent_at, 1.0)
        self._burst_bytes = min(max(0.0, self._burst_bytes - drained) + size, 2 * LIGHT_BURST_BYTES)
        return LIGHT if self._burst_bytes <= LIGHT_BURST_BYTES else 0

    def follow(self, counter: int, tag: int, is_stream: bool, ttl_s: float, now: float) -> int:
        """Returns the packet's distance."""
        distance, is_recent = counter - self._counter, now - self._sent_at < ttl_s
        if tag != self._tag and is_recent:
            self.moved_at = now
        self._counter, self._tag, self._sent_at = counter, tag, now
        must_follow = is_recent and (is_stream or now - self.moved_at < ttl_s)
        return distance if must_follow and 0 < distance <= MAX_DISTANCE else 0
