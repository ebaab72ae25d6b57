"""What the engine tells its node: all that is not plain forwarding."""

from typing import NamedTuple

from cpnd.engine.interface import Address
from cpnd.routing.base import Stamped
from cpnd.routing.paths import Path


class Handshake(NamedTuple):
    """A link handshake message, not yet authenticated."""

    datagram: bytes
    remote: Address
    local: Address


class Frame(NamedTuple):
    """An authenticated frame that is not a dumb packet. `body` starts with its kind."""

    hop: int
    body: bytes
    at: float  # when the engine read it


class Confirmed(NamedTuple):
    """A session has authenticated its first packet. This comes before that packet's own event."""

    session: int
    remote: Address | None = None  # on a link, where that packet came from


class LinkBusy(NamedTuple):
    """Data left on a link that `watch_link` named."""

    hop: int


class Suspicion(NamedTuple):
    """A receipt for data on a link has become overdue, or one has come again."""

    hop: int
    is_suspect: bool


class Demand(NamedTuple):
    """A packet began to wait, and no other of its destination and class was waiting."""

    destination: int
    class_id: int


class Sealed(NamedTuple):
    """A packet whose route has no paths, for the routing algorithm to carry."""

    destination: int
    class_id: int
    flow: int
    payload: bytes


class Envelope(NamedTuple):
    """An end-to-end handshake message, not yet authenticated."""

    source: int
    payload: bytes
    path: Path  # that it came by; empty for a parcel


class UnknownSession(NamedTuple):
    """A payload came for a session that this node lacks, as after a restart."""

    source: int
    path: Path


class Arrived(NamedTuple):
    packet: Stamped


class Stranded(NamedTuple):
    packet: Stamped


class Unroutable(NamedTuple):
    """No node owns this packet's destination address, or a group does that lacks a choice."""

    packet: bytes
    group: int = 0
    class_id: int = 0


class Refused(NamedTuple):
    """The access rules stopped this packet. In a flood, only some are reported."""

    packet: bytes
    is_inward: bool


class Signal(NamedTuple):
    """Another node's message, sealed end to end. `body` starts with `wire.SIGNAL`."""

    source: int
    body: bytes


class DeviceDemand(NamedTuple):
    """A packet waits for a WireGuard device that has no session."""

    device: int


class DeviceQuery(NamedTuple):
    """A WireGuard device has sent this packet to its gateway's name server."""

    device: int
    packet: bytes


Event = (
    Handshake
    | Frame
    | Confirmed
    | LinkBusy
    | Suspicion
    | Demand
    | Sealed
    | Envelope
    | UnknownSession
    | Arrived
    | Stranded
    | Unroutable
    | Refused
    | Signal
    | DeviceDemand
    | DeviceQuery
)
