"""The fixed parts of the wire format. docs/internals/wire-format.md describes them."""

import struct
from typing import NamedTuple

from cpnd.routing.paths import MAX_HOPS, Path

# The first byte of a datagram, and of an end-to-end payload: the version, then the type.
INITIATION = 0x11
RESPONSE = 0x12
TRANSPORT = 0x13

# The first byte of a frame's body.
DUMB = 1
FRAGMENT = 2
NODE = 3  # a message between the two nodes themselves
ROUTING = 4  # a message of the routing algorithm
COUNTED_ROUTING = 5  # the same, after this link's receive counts
CARRIER = 6  # parcels
RECEIPT = 7  # which protected packets came
POLL = 8  # asks for a receipt
PRESSURE = 9  # from a relay to a source: the queue for the next link
PARITY = 10  # rebuilds a protected packet that the link lost
BUNDLE = 11  # a receipt's length and body, and then a protected packet
QUEUE = 12  # the queue that stands on the way to the receiver, in ms
CROWDED = 13  # answers that: another neighbour meets as much; and the kB/s that all deliver

SIGNAL = 0x01  # the first byte of an opened payload that is for the node itself, and no IP packet

# The flags of a dumb packet.
STAMPED = 0x01
PROTECTED = 0x02  # the link layer's trailer follows the route
RETURNED = 0x04  # it goes back to its source, which has another path
MOVED = 0x08  # its flow has lately changed path, so it may have overtaken an earlier packet
PROMPT = 0x10  # the last node has packets that wait for its receipt
BULK = 0x20  # its flow takes whatever room is left
BARE_ACK = 0x40  # of TCP
CODED = 0x80  # on this link, parity frames cover it

# Of IP.
TCP, UDP = 6, 17
CE = 3  # in the ECN field: congestion experienced (RFC 3168)

TAG_BYTES = 16
MAX_INDEX = 0xFFFFFF
MAX_COUNTER = 0xFFFFFFFF
MAX_HANDSHAKE_BYTES = 512
MAX_FRAGMENTS = 64
MAX_FRAME_BYTES = 20_000  # body and payload, before fragmenting
MIN_DATAGRAM_BYTES = 512

FRAME_HEADER = struct.Struct("!IIH")  # type and receiver's index, counter, length of sealed body
PAYLOAD_HEADER = struct.Struct("!II")  # type and receiver's index, counter
DUMB_HEADER = struct.Struct("!BBHBBBH")  # kind, flags, class, tag, position, hops, source
FRAGMENT_HEADER = struct.Struct("!BHBB")  # kind, id, index, count
COUNTS = struct.Struct("!BII")  # kind, frames expected, frames received
FRAME_HEADER_BYTES, PAYLOAD_HEADER_BYTES = FRAME_HEADER.size, PAYLOAD_HEADER.size
FRAGMENT_HEADER_BYTES = FRAGMENT_HEADER.size
FLAGS_OFFSET, CLASS_OFFSET, TAG_OFFSET, POSITION_OFFSET, HOPS_OFFSET = 1, 2, 4, 5, 6
SOURCE_OFFSET, ROUTE_OFFSET = 7, DUMB_HEADER.size
HOP_BYTES = 3
STAMP_BYTES = 4
FRAME_OVERHEAD = FRAME_HEADER.size + TAG_BYTES
PAYLOAD_OVERHEAD = PAYLOAD_HEADER.size + TAG_BYTES

# The link layer's.
TRAILER = struct.Struct("!HHHB")  # number on this link, marks and flow, distance, time to live
TRAILER_BYTES = TRAILER.size
TTL_UNIT_S = 0.004
MAX_DISTANCE = 0xFFFF
TRIMMED_BYTES = PAYLOAD_HEADER_BYTES
PRESSURE_BYTES = 6  # after the route: the wait in ms (2), and the rate in kB/s (4)
RECEIPT_BYTES = 5  # kind, and the clock as the newest frame came
RANGE_BYTES = 4  # the last number, and how many came in a row up to it
MAX_RANGES = 32
BUNDLE_BYTES = 2  # kind, and the receipt's length

# The trailer's marks, above the flow.
FLOW_MASK = 0x03FF
ECN_SHIFT = 10
ECN_MASK = CONGESTED = 3 << ECN_SHIFT
LIGHT = 0x1000  # its flow is too thin to fill a line, and never waits for room
HAS_SPARE = 0x2000  # its source has another path
SPARE_HAS_ROOM = 0x4000  # so a wait is the source's choice, and no sign of congestion
SPILT = 0x8000  # its first path was full


class DumbHeader(NamedTuple):
    path: Path
    position: int  # the place in the path of the node that it goes to
    class_id: int
    tag: int
    sequence: int | None  # None unless it is stamped
    stamps: tuple[int, ...]


def outer_bytes(address: str) -> int:
    """The IP and UDP headers around a datagram to this address."""
    return 48 if ":" in address else 28


def stamp_of(now: float) -> int:
    microseconds = int(now * 1e6)
    return microseconds - (microseconds >> 32 << 32)


def signed32(difference: int) -> int:
    """The difference of two 32-bit counters or clock readings that may have wrapped."""
    return difference - ((difference >> 31) + 1 >> 1 << 32)


def pack_dumb(path: Path, class_id: int, tag: int = 0, sequence: int | None = None) -> bytes:
    """A header as it stands at the source, at position 0."""
    hops = len(path) - 1
    flags = 0 if sequence is None else STAMPED
    header = DUMB_HEADER.pack(DUMB, flags, class_id, tag, 0, hops, path[0])
    header += b"".join([hop.to_bytes(HOP_BYTES) for hop in path[1:]])
    if sequence is not None:
        header += (sequence & 0xFFFFFFFF).to_bytes(STAMP_BYTES) + bytes(STAMP_BYTES * hops)
    return header


def unpack_dumb(body: bytes) -> DumbHeader:
    """Raises ValueError. Bytes after the known fields belong to later versions."""
    if len(body) < DUMB_HEADER.size:
        raise ValueError("short header")
    _, flags, class_id, tag, position, hops, source = DUMB_HEADER.unpack_from(body)
    end = DUMB_HEADER.size + HOP_BYTES * hops
    stamp_bytes = STAMP_BYTES * (hops + 1) if flags & STAMPED else 0
    if not 0 < hops <= MAX_HOPS or position > hops or len(body) < end + stamp_bytes:
        raise ValueError("bad route")
    starts = range(DUMB_HEADER.size, end, HOP_BYTES)
    path = (source, *[int.from_bytes(body[at : at + HOP_BYTES]) for at in starts])
    if not stamp_bytes:
        return DumbHeader(path, position, class_id, tag, None, ())
    sequence, *stamps = struct.unpack_from(f"!{position + 1}I", body, end)
    return DumbHeader(path, position, class_id, tag, sequence, tuple(stamps))
