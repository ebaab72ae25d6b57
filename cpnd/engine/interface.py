"""The interface between a node and its forwarding engine.

An engine does the work of each packet: lookup, sealing and sending. The node fills its tables, and
gets back as an `Event` whatever is not plain forwarding. `reference` is the Python engine, and
the definition of right behaviour for the compiled one.
"""

from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol

from cpnd.routing.base import Route, Usage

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
MAX_REPAIR_MS = 1000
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
    "malformed_packet",
    "multicast",
    "foreign_source",
    "no_destination",
    "waiting_queue_full",
    "session_exhausted",
    "link_queue_full",
    "standing_queue",
    "stale",
)


class Layer(IntEnum):
    LINK = 0  # its peer is a hop
    END_TO_END = 1  # its peer is a node


class Priority(IntEnum):
    DATA = 0
    CONTROL = 1
    URGENT = 2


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
    in_doubt: bool = False  # a receipt is overdue
    lost: int = 0  # these are totals of packets
    repeats: int = 0
    copies: int = 0  # sent by another path while this link was in doubt
    marked: int = 0
    dropped: int = 0  # from the queue


class Engine(Protocol):
    """Calls that name an unknown link, session or route do nothing, or return zeros."""

    def set_prefixes(self, owners: Sequence[tuple[WirePrefix, int]]) -> None:
        """Replace the table of which node owns which addresses. The longest prefix wins."""

    def set_gateways(
        self,
        group: int,
        members: Sequence[int],
        choices: Mapping[int, Sequence[int]],
        held: Sequence[bytes] = (),
    ) -> None:
        """Define an owner that stands for several nodes (see `groups`); with none, remove it.

        `choices` has each class's working gateways, best first. `held` packets, which came as
        `Unroutable` for lack of one, leave before any newer packet.
        """

    def set_classes(self, rules: Sequence[ClassRule]) -> None: ...

    def set_link(self, hop: int, max_datagram: int, up: bool) -> None:
        """Add or change a link. A larger UDP payload goes in fragments. Down links still send."""

    def set_treatments(self, by_class: Mapping[int, Treatment]) -> None:
        """Replace them all. A class that is not named gets `Treatment()`."""

    def set_link_layer(self, hop: int, is_on: bool, ceiling_bps: float = 0.0) -> None:
        """Only for a peer that sends receipts. A ceiling of 0 is none."""

    def link_model(self, hop: int) -> LinkModel: ...

    def set_link_addresses(self, hop: int, remote: Address, local: Address) -> None:
        """The engine itself then follows the newest authenticated frame, at both ends."""

    def link_addresses(self, hop: int) -> tuple[Address, Address] | None: ...

    def link_counts(self, hop: int) -> LinkCounts: ...

    def watch_link(self, hop: int) -> None:
        """Ask for one `LinkBusy`."""

    def remove_link(self, hop: int) -> None:
        """Remove a link and its sessions."""

    def add_session(
        self, index: int, layer: Layer, peer: int, remote_index: int, send: bytes, receive: bytes
    ) -> None:
        """Accept packets for this index, which is unique over both layers."""

    def use_session(self, index: int) -> None:
        """Send with this session from now on."""

    def retire_session(self, index: int) -> None:
        """Stop sending with this session, and go on accepting its packets."""

    def session_sent(self, index: int) -> int: ...

    def remove_session(self, index: int) -> None: ...

    def set_route(self, destination: int, class_id: int, route: Route) -> None: ...

    def remove_route(self, destination: int, class_id: int) -> None: ...

    def usage(self, destination: int, class_id: int) -> Usage: ...

    def sent_on(self, destination: int, tag: int) -> int: ...

    def received_on(self, source: int, tag: int) -> int: ...

    def waiting(self, destination: int, class_id: int) -> int: ...

    def take_waiting(self, destination: int, class_id: int) -> list[bytes]: ...

    def send_datagram(self, datagram: bytes, remote: Address, local: Address) -> None: ...

    def send_frame(self, hop: int, body: bytes, priority: Priority, whole: bool = False) -> None:
        """Seal and send. `whole` forbids fragments, for probing the link's MTU."""

    def send_dumb(self, header: bytes, payload: bytes, priority: Priority) -> None:
        """Send a dumb packet from this node. `header` is from `wire.pack_dumb`."""

    def seal(self, destination: int, packet: bytes) -> bytes | None:
        """An end-to-end payload, or None without a session. An empty packet only confirms it."""

    def open(self, source: int, payload: bytes) -> None:
        """Treat a payload as if a dumb packet had brought it."""

    def write_packet(self, packet: bytes) -> None:
        """Write an IP packet to the TUN device."""

    def counters(self) -> dict[str, int]:
        """`sent_packets`, `relayed_packets`, `delivered_packets`, `data_bytes`, `control_bytes`."""

    def drops(self) -> dict[str, int]:
        """A count for each of DROP_REASONS, and for any reasons of the host's own."""
