"""A source's choices for a protected packet: its path, and the packet that it must follow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from cpnd.protocol.reference.layer.fair_queue import TARGET_S
from cpnd.protocol.reference.layer.packet import (
    HAS_SPARE,
    LIGHT,
    MAX_DISTANCE,
    SPARE_HAS_ROOM,
    SPILT,
)
from cpnd.protocol.reference.layer.sender import Sender

FLOW_SLOTS = 16384
LIGHT_BYTES_PER_S = 32_000.0  # several calls' worth, and too little to fill a line
LIGHT_BURST_BYTES = 4000.0
SMALL_BYTES = 600  # calls and games send less, and would sooner have a gap than a wait
SPILL_S = 0.004  # what a later path must save
PRESSURE_MEMORY_S = 0.5
RETURN_MEMORY_S = 0.05
ACK, ACK_SYN_FIN_RST = 0x10, 0x17  # TCP's flags


@dataclass(slots=True, eq=False)
class Way:
    """One path of a protected route."""

    route: bytes  # the header as it leaves, without its trailer
    hop: int
    delay_s: float
    # What its relays have said: a queue that empties at `free_at`, and a link in doubt.
    free_at: float = -math.inf
    rate: float = 0.0
    pressed_at: float = -math.inf
    returned_at: float = -math.inf

    def on_pressure(self, wait_s: float, rate: float, now: float) -> None:
        # The news is a round trip old, so it corrects our own reckoning and does not replace it.
        self.free_at = (max(self.free_at, now) + now + wait_s) / 2
        self.rate, self.pressed_at = rate, now

    def charge(self, size: int, now: float) -> None:
        if now - self.pressed_at < PRESSURE_MEMORY_S:
            self.free_at = min(max(self.free_at, now) + size / self.rate, now + PRESSURE_MEMORY_S)


def choose(
    ways: Sequence[Way], senders: Sequence[Sender | None], marks: int, now: float
) -> tuple[Way | None, int]:
    """The path by which a packet arrives first, and its marks. None if all are in doubt."""
    best, best_s, first, least_wait_s, usable = None, math.inf, None, math.inf, 0
    for way, sender in zip(ways, senders, strict=True):
        if sender and sender.in_doubt:
            sender.keep_asking(now)
        elif sender and now - way.returned_at >= RETURN_MEMORY_S:
            first = first or way
            wait_s = 0.0 if marks & LIGHT else sender.wait_s + max(0.0, way.free_at - now)
            later_s = max(0.0, way.delay_s - first.delay_s) + usable * SPILL_S
            later_s += sender.line_wait_s if wait_s > 0 else 0.0
            if wait_s + later_s < best_s:
                best, best_s = way, wait_s + later_s
            least_wait_s, usable = min(least_wait_s, wait_s), usable + 1
    marks &= ~(HAS_SPARE | SPARE_HAS_ROOM | SPILT)
    if len(ways) > 1:
        marks |= HAS_SPARE
    if usable > 1 and least_wait_s < TARGET_S:
        marks |= SPARE_HAS_ROOM
    return best, marks if best is first else marks | SPILT


@dataclass(slots=True, eq=False)
class FlowState:
    flow: int
    destination: int
    counter: int = 0
    tag: int = 0
    sent_at: float = -math.inf
    moved_at: float = -math.inf
    burst_bytes: float = 0.0

    def weigh(self, size: int, now: float) -> int:
        """Count a packet. Returns LIGHT or 0."""
        drained = LIGHT_BYTES_PER_S * min(now - self.sent_at, 1.0)
        self.burst_bytes = min(max(0.0, self.burst_bytes - drained) + size, 2 * LIGHT_BURST_BYTES)
        return LIGHT if self.burst_bytes <= LIGHT_BURST_BYTES else 0

    def follow(self, counter: int, tag: int, is_stream: bool, life_s: float, now: float) -> int:
        """Returns the packet's distance."""
        distance, is_recent = counter - self.counter, now - self.sent_at < life_s
        if tag != self.tag and is_recent:
            self.moved_at = now
        self.counter, self.tag, self.sent_at = counter, tag, now
        must_follow = is_recent and (is_stream or now - self.moved_at < life_s)
        return distance if must_follow and 0 < distance <= MAX_DISTANCE else 0


def is_tcp(packet: bytes) -> bool:
    return packet[9 if packet[0] >> 4 == 4 else 6] == 6


def is_bare_ack(packet: bytes) -> bool:
    """Of TCP. A later one says all that an earlier one did, so it need never wait for that."""
    start = 4 * (packet[0] & 15) if packet[0] >> 4 == 4 else 40
    if not is_tcp(packet) or len(packet) < start + 20:
        return False
    is_empty = len(packet) == start + 4 * (packet[start + 12] >> 4)
    return is_empty and packet[start + 13] & ACK_SYN_FIN_RST == ACK
