"""The entries of the Python engine's tables."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Protocol

from cpnd.engine.events import Event
from cpnd.engine.interface import Address, Layer, Priority
from cpnd.protocol.ciphers import Cipher
from cpnd.protocol.reference.layer.order import Order
from cpnd.protocol.reference.layer.receipts import Arrivals
from cpnd.protocol.reference.layer.sender import Sender
from cpnd.protocol.reference.layer.steering import Way
from cpnd.routing.base import Route


class Output(Protocol):
    """Where the engine's work goes. These must not call back into the engine or its node."""

    def datagram(
        self, data: bytes, remote: Address, local: Address, priority: Priority, tos: int = 0
    ) -> None: ...

    def packet(self, packet: bytes) -> None: ...

    def event(self, event: Event) -> None: ...

    def wake_at(self, deadline: float) -> None:
        """The engine wants its `tick` then, which is sooner than it did."""


class ReplayWindow:
    """Accepts each counter once, if it is less than `size` behind the highest so far.

    A counter that equals `next` may be accepted by adding 1 to that, without a call.
    """

    __slots__ = ("_blocks", "_marked", "_size", "next")

    def __init__(self, size: int) -> None:
        self._size = size
        self._blocks: dict[int, int] = {}
        self.next = self._marked = 0  # all from `_marked` to `next` came in order

    def accept(self, counter: int) -> bool:
        if counter == self.next:
            self.next += 1
            return True
        self._mark(max(self._marked, self.next - self._size), self.next)
        if counter > self.next:
            self._marked, self.next = counter, counter + 1
            return True
        self._marked = self.next
        if (
            self.next - counter > self._size
            or self._blocks.get(counter >> 6, 0) >> counter % 64 & 1
        ):
            return False
        self._mark(counter, counter + 1)
        return True

    def _mark(self, start: int, end: int) -> None:
        blocks = self._blocks
        while start < end:
            count = min(end - start, 64 - start % 64)
            blocks[start >> 6] = blocks.get(start >> 6, 0) | (1 << count) - 1 << start % 64
            start += count
        if len(blocks) > self._size >> 5:
            oldest = (self.next - self._size) >> 6
            self._blocks = {at: bits for at, bits in blocks.items() if at >= oldest}


@dataclass(slots=True, eq=False)
class Session:
    index: int
    layer: Layer
    peer: int
    first_word: int  # of what it sends: the type, and the peer's index
    sender: Cipher
    receiver: Cipher
    window: ReplayWindow
    sent: int = 0  # the next counter
    skipped: int = 0  # counters that it never used, to follow on from the session before it


@dataclass(slots=True, eq=False)
class LinkEntry:
    hop: int
    max_datagram: int
    up: bool
    session: Session | None = None
    remote: Address | None = None
    local: Address = ("", 0)
    outer_bytes: int = 28
    watched: bool = False
    fragment_id: int = 0
    reassemblies: dict[int, list[bytes | None]] = field(default_factory=dict)
    relayed: dict[bytes, tuple[int, bytes]] = field(default_factory=dict)  # checked headers
    expected: int = 0
    received: int = 0
    received_bytes: int = 0
    data_packets: int = 0
    data_bytes: int = 0
    control_packets: int = 0
    control_bytes: int = 0
    sender: Sender | None = None
    arrivals: Arrivals = field(default_factory=Arrivals)
    deadline: float = math.inf
    pressed_at: float = -math.inf


@dataclass(slots=True, eq=False)
class RouteEntry:
    route: Route
    headers: list[bytes] = field(default_factory=list)
    ways: list[Way] = field(default_factory=list)  # if it is protected
    packets: int = 0
    bytes: int = 0
    bucket_bytes: Counter[int] = field(default_factory=Counter)


@dataclass(slots=True, eq=False)
class PeerEntry:
    """A node at the far end of routes."""

    session: Session | None = None
    routes: dict[int, RouteEntry] = field(default_factory=dict)
    waiting: dict[int, list[tuple[bytes, int]]] = field(default_factory=dict)  # packets and flows
    sent_by_tag: Counter[int] = field(default_factory=Counter)
    received_by_tag: Counter[int] = field(default_factory=Counter)
    order: Order | None = None
    noticed_at: float = float("-inf")
