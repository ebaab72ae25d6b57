"""The types and limits that an engine shares with its node and its driver."""

from enum import IntEnum
from typing import NamedTuple

Address = tuple[str, int]
"""An IP address and a UDP port. In a local address, "" lets the kernel choose the IP address."""

WirePrefix = tuple[bytes, int]
"""A network address of 4 or 16 bytes, and its prefix length."""

MAX_WAITING_PACKETS = 2048  # for each destination
MAX_WAITING_BYTES = 16 << 20  # for all of them
LINK_WINDOW = 8192
END_TO_END_WINDOW = 131072  # classes share a session, yet their paths' delays differ
MAX_REASSEMBLIES = 4  # for each link
DEFAULT_REPAIR_MS = 200
FIRST_GROUP = 0x10000  # an owner of addresses that stands for several nodes; above every node's id
MAX_GATEWAYS = 16  # in a group
CAPTURE_RECORDS, CAPTURE_BYTES = 4096, 8 << 20  # that wait for their reader
PACKET_OVERHEAD_BYTES = 100  # what a packet in memory takes beyond its size
NOTICE_INTERVAL_S = 0.1  # between `UnknownSession` events for one source

DROP_REASONS = (
    "malformed_datagram",
    "unknown_link_session",
    "link_authentication",
    "link_replay",
    "malformed_frame",
    "off_route",
    "no_next_link",
    "no_link_session",
    "too_big",
    "fragment_lost",
    "malformed_payload",
    "unknown_session",
    "payload_authentication",
    "duplicate",
    "spoofed_source",
    "wrong_destination",
    "access_denied",
    "relay_refused",
    "malformed_packet",
    "multicast",
    "foreign_source",
    "no_destination",
    "device_away",
    "waiting_queue_full",
    "session_exhausted",
    "link_queue_full",
    "standing_queue",
    "stale",
    "congestion_mark",
    "first_fragment_missing",
    "tunnel_loop",
    "overload",
)


class Scope(IntEnum):
    """What a session protects."""

    LINK = 0  # its peer is a hop
    END_TO_END = 1  # its peer is a node


class Priority(IntEnum):
    DATA = 0
    CONTROL = 1
    URGENT = 2


DATA, CONTROL, URGENT = Priority


class ClassRule(NamedTuple):
    """A packet matches if it matches one item of each field that is not empty."""

    class_id: int
    dscp: tuple[int, ...] = ()
    protocols: tuple[int, ...] = ()
    ports: tuple[tuple[int, int], ...] = ()  # inclusive ranges, for either of the packet's ports
    sources: tuple[WirePrefix, ...] = ()
    destinations: tuple[WirePrefix, ...] = ()


class LinkCounts(NamedTuple):
    """Totals over all of a link's sessions. Bytes include the outer IP and UDP headers."""

    expected: int = 0  # frames that the peer has sent, judging by their counters
    received: int = 0
    received_bytes: int = 0
    data_packets: int = 0  # sent
    data_bytes: int = 0
    control_packets: int = 0
    control_bytes: int = 0


class Treatment(NamedTuple):
    """How the links carry one class."""

    repair_ms: int = DEFAULT_REPAIR_MS  # how long a lost packet is worth sending again; 0: never
    outer_dscp: int = 0


class LinkModel(NamedTuple):
    """What the link layer knows of one direction of a link, from the peer's receipts."""

    rate_bps: float = 0.0  # what it delivers when full; 0 if our traffic has not filled it
    is_full: bool = False  # our traffic fills it now
    round_trip_s: float = 0.0  # smoothed, and with any queue on the line
    line_queue_s: float = 0.0  # the part of that which our own traffic causes
    waiting_bytes: int = 0  # in this node's queue for the link
    waiting_s: float = 0.0  # how long that takes to leave
    answered_at: float = float("-inf")  # the last receipt, which proves both directions
    is_suspect: bool = False  # a receipt is overdue
    lost: int = 0  # these are totals of packets
    repeats: int = 0
    copies: int = 0  # sent by another path while this link was suspect, or had overflowed
    marked: int = 0
    dropped: int = 0  # from the queue
    has_bulk: bool = False  # TCP or QUIC, which loses packets on any line that it fills
    unprovoked: int = 0  # of `lost`, those that our own bulk did not cause


class Captured(NamedTuple):
    """An inner IP packet, or a frame before sealing or after opening."""

    at: float
    hop: int  # 0 for an inner packet
    outgoing: bool
    data: bytes  # the IP packet, or the frame's body
    payload: bytes  # what followed a frame's body, still sealed end to end
