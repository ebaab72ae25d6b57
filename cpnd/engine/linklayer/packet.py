"""A protected packet while a node holds it."""

from cpnd.engine.interface import PACKET_OVERHEAD_BYTES
from cpnd.engine.wire import (
    BARE_ACK,
    BULK,
    CLASS_OFFSET,
    CODED,
    FLAGS_OFFSET,
    FRAME_OVERHEAD,
    LIGHT,
    POSITION_OFFSET,
    PROMPT,
    SOURCE_OFFSET,
    TRAILER_BYTES,
    TRIMMED_BYTES,
    TTL_UNIT_S,
)
from cpnd.native.buffer import Buffer


class Packet:
    """Copies share `route` and `payload`, so neither is ever written to. See `new_packet`.

    While nothing holds it up, one may stand for a run: `count` payloads that share their header.
    """

    def fill(
        self, route: Buffer, payload: Buffer, marks: int, distance: int, expires_at: float
    ) -> None:
        self.route = route  # the dumb header without its trailer
        self.flags, self.position = route.u8(FLAGS_OFFSET), route.u8(POSITION_OFFSET)
        self.class_id = route.u16(CLASS_OFFSET)
        self.payload, self.marks, self.expires_at = payload, marks, expires_at
        self.distance = distance  # in end-to-end counters, back to the one that it must follow
        self.size = route.size + payload.size + TRAILER_BYTES + FRAME_OVERHEAD
        self.count, self.stride = 1, payload.size
        self.queued_at, self.is_copied = 0.0, False
        self.tcp_header: Buffer | None = None  # of a bare ACK, at its source
        self.has_replaced = False  # an earlier ACK that still waited

    def divide(self, count: int, stride: int) -> None:
        """Its `payload` holds so many, each of this size but the last."""
        self.size += (count - 1) * (self.size - self.payload.size)
        self.count, self.stride = count, stride

    def part(self, start: int, end: int) -> "Packet":
        """Some of a run."""
        first, last = start * self.stride, min(end * self.stride, self.payload.size)
        if end - start == 1:  # it may be kept for long, and must not keep the whole run
            payload = self.payload.copy(first, last)
        else:
            payload = Buffer()
            payload.view(self.payload, first, last)
        part = new_packet(self.route, payload, self.marks, self.distance, self.expires_at)
        part.flags, part.position = self.flags, self.position
        part.divide(end - start, self.stride)
        return part

    def write_header(self, body: Buffer, number: int, now: float, link_flags: int) -> None:
        body.extend(self.route)
        body.set8(FLAGS_OFFSET, self.flags & ~(PROMPT | CODED) | link_flags)
        body.set8(POSITION_OFFSET, self.position)
        body.add32((number & 0xFFFF) << 16 | self.marks)
        body.add16(self.distance)
        ttl = int((self.expires_at - now) / TTL_UNIT_S + 0.5) if self.expires_at > now else 0
        body.add8(min(ttl, 255))

    def counter(self) -> int:
        return self.payload.u32(4)

    def memory_bytes(self) -> int:
        return self.size + self.count * PACKET_OVERHEAD_BYTES

    def is_stream(self) -> bool:
        return not self.flags & (BULK | BARE_ACK)

    def is_light(self) -> bool:
        """Whether it never waits. Thin TCP does: a hundred such flows fill a line."""
        return self.marks & LIGHT != 0 and self.is_stream()

    def is_trimmed(self) -> bool:
        return self.payload.size == TRIMMED_BYTES

    def trim(self) -> None:
        """Keep only what tells the destination not to wait for this packet."""
        self.size -= self.payload.size - TRIMMED_BYTES
        self.payload = self.payload.copy(0, TRIMMED_BYTES)

    def is_followed_by(self, other: "Packet") -> bool:
        return (
            not (self.is_copied or other.is_copied)
            and other.counter() - other.distance == self.counter()
            and other.payload.u32(0) == self.payload.u32(0)
            and other.route.u16(SOURCE_OFFSET) == self.route.u16(SOURCE_OFFSET)
        )


def new_packet(
    route: Buffer, payload: Buffer, marks: int, distance: int, expires_at: float
) -> Packet:
    """Compiled, a constructor would make a Python object of each number."""
    packet = Packet.__new__(Packet)
    packet.fill(route, payload, marks, distance, expires_at)
    return packet
