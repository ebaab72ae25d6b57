"""A protected packet while a node holds it, and the fields of its trailer."""

import struct
from dataclasses import dataclass

from cpnd.engine import wire

TRAILER = struct.Struct("!HHHB")  # number on this link, marks and flow, distance, life left
LIFE_UNIT_S = 0.004
MAX_DISTANCE = 0xFFFF

# The marks, above the flow.
FLOW_MASK = 0x03FF
ECN_SHIFT = 10
ECN_MASK = CONGESTED = 3 << ECN_SHIFT
LIGHT = 0x1000  # its flow is too thin to fill a line, and never waits for room
HAS_SPARE = 0x2000  # its source has another path
SPARE_HAS_ROOM = 0x4000  # so a wait is the source's choice, and no sign of congestion
SPILT = 0x8000  # its first path was full

TRIMMED_BYTES = wire.PAYLOAD_HEADER.size
BOOKKEEPING_BYTES = 100  # what a packet in memory takes beyond its size


@dataclass(slots=True, eq=False)
class Packet:
    route: bytes  # the dumb header without its trailer
    marks: int
    distance: int  # in end-to-end counters, back to the packet that it must follow; 0 for none
    expires_at: float
    payload: bytes
    queued_at: float = 0.0
    is_copied: bool = False

    @classmethod
    def unpack(cls, header: bytes, payload: bytes, now: float) -> "Packet":
        _, marks, distance, life = TRAILER.unpack_from(header, len(header) - TRAILER.size)
        return cls(header[: -TRAILER.size], marks, distance, now + life * LIFE_UNIT_S, payload)

    def header(self, number: int, now: float, is_prompt: bool = False) -> bytes:
        life = int((self.expires_at - now) / LIFE_UNIT_S + 0.5) if self.expires_at > now else 0
        route = self.route
        if is_prompt != bool(route[1] & wire.PROMPT):
            route = route[:1] + bytes([route[1] ^ wire.PROMPT]) + route[2:]
        return route + TRAILER.pack(number & 0xFFFF, self.marks, self.distance, life)

    @property
    def size(self) -> int:
        return len(self.route) + len(self.payload) + TRAILER.size + wire.FRAME_OVERHEAD

    @property
    def class_id(self) -> int:
        return self.route[2] << 8 | self.route[3]

    @property
    def counter(self) -> int:
        return int.from_bytes(self.payload[4:8])

    @property
    def is_trimmed(self) -> bool:
        return len(self.payload) == TRIMMED_BYTES

    @property
    def is_returned(self) -> bool:
        return bool(self.route[1] & wire.RETURNED)

    def trim(self) -> None:
        """Keep only what tells the destination not to wait for this packet."""
        self.payload = self.payload[:TRIMMED_BYTES]

    def is_followed_by(self, other: "Packet") -> bool:
        return (
            not (self.is_copied or other.is_copied)
            and other.counter - other.distance == self.counter
            and other.payload[:4] == self.payload[:4]
            and other.route[7:9] == self.route[7:9]
        )
