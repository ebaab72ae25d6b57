"""Sends frames to one neighbour: sealed, counted, and in fragments where they are too large."""

from cpnd.engine.context import Context
from cpnd.engine.events import LinkBusy
from cpnd.engine.interface import CONTROL, DATA, LinkCounts
from cpnd.engine.links.session import Session
from cpnd.engine.output import Ends
from cpnd.engine.wire import (
    BUNDLE,
    BUNDLE_BYTES,
    CLASS_OFFSET,
    DUMB,
    FRAGMENT,
    FRAGMENT_HEADER_BYTES,
    FRAME_OVERHEAD,
    MAX_FRAME_BYTES,
    MIN_DATAGRAM_BYTES,
    ROUTE_OFFSET,
    TAG_BYTES,
)
from cpnd.native.buffer import Buffer, allocate


class Link:
    def __init__(self, context: Context, hop: int) -> None:
        self._context, self.hop = context, hop
        self.max_datagram, self.is_up = MIN_DATAGRAM_BYTES, False
        self.session: Session | None = None
        self.ends: Ends | None = None
        self.outer_bytes = 28
        self.is_watched = False
        self.expected = self.received = self.received_bytes = 0
        self._data_packets = self._data_bytes = self._control_packets = self._control_bytes = 0
        self._fragment_id = 0

    def move_to(self, ends: Ends) -> None:
        self.ends, self.outer_bytes = ends, ends.outer_bytes

    def counts(self) -> LinkCounts:
        data = self._data_packets, self._data_bytes
        control = self._control_packets, self._control_bytes
        return LinkCounts(self.expected, self.received, self.received_bytes, *data, *control)

    def send_control(self, body: Buffer) -> None:
        self.send(body, self._context.nothing, CONTROL, 0, False)

    def send_bundle(
        self, receipt: Buffer, body: Buffer, payload: Buffer, priority: int, ecn: int
    ) -> bool:
        """Two frames in one, which must fit a datagram."""
        context, bundle = self._context, allocate(BUNDLE_BYTES + receipt.size + body.size)
        if self.session is None or self.ends is None:
            context.drop("no_link_session")
            return False
        context.record(self.hop, True, receipt, context.nothing)
        context.record(self.hop, True, body, payload)
        bundle.add16(BUNDLE << 8 | receipt.size)
        bundle.extend(receipt)
        bundle.extend(body)
        return self._seal(self.session, self.ends, bundle, payload, priority, ecn)

    def send(self, body: Buffer, payload: Buffer, priority: int, ecn: int, is_whole: bool) -> bool:
        """`is_whole` forbids fragments. Returns what `Output.send` does."""
        context, size, tos = self._context, body.size + payload.size, ecn
        if context.treatments.has_dscp and body.size >= ROUTE_OFFSET and body.u8(0) == DUMB:
            tos |= context.treatments.outer_dscp(body.u16(CLASS_OFFSET)) << 2
        if context.capture is not None and self.session is not None:
            context.record(self.hop, True, body, payload)
        if self.session is None or self.ends is None:
            context.drop("no_link_session")
        elif size > MAX_FRAME_BYTES:
            context.drop("too_big")
        elif size + FRAME_OVERHEAD > self.max_datagram and not is_whole:
            return self._send_fragments(self.session, self.ends, body, payload, priority, tos)
        else:
            return self._seal(self.session, self.ends, body, payload, priority, tos)
        return False

    def _send_fragments(
        self, session: Session, ends: Ends, body: Buffer, payload: Buffer, priority: int, tos: int
    ) -> bool:
        whole = allocate(2 + body.size + payload.size)
        whole.add16(body.size)
        whole.extend(body)
        whole.extend(payload)
        room = self.max_datagram - FRAME_OVERHEAD - FRAGMENT_HEADER_BYTES
        count, is_batched = (whole.size + room - 1) // room, False
        self._fragment_id += 1
        for index in range(count):
            fragment = allocate(FRAGMENT_HEADER_BYTES + room)
            fragment.add8(FRAGMENT)
            fragment.add16(self._fragment_id)
            fragment.add8(index)
            fragment.add8(count)
            fragment.extend(whole.copy(index * room, min(index * room + room, whole.size)))
            is_batched |= self._seal(session, ends, fragment, self._context.nothing, priority, tos)
        return is_batched

    def _seal(
        self, session: Session, ends: Ends, body: Buffer, payload: Buffer, priority: int, tos: int
    ) -> bool:
        context, counter = self._context, session.take_counter()
        if counter < 0:
            context.drop("session_exhausted")
            return False
        datagram = context.output.reserve(FRAME_OVERHEAD + body.size + payload.size)
        datagram.add32(session.first_word)
        datagram.add32(counter)
        datagram.add16(body.size + TAG_BYTES)
        session.sealer.seal(counter, datagram, 0, body, payload)
        datagram.extend(payload)
        self._count(datagram.size + self.outer_bytes, priority)
        is_bulk = priority == DATA and context.overload.is_bulk
        return context.output.send(datagram, ends, priority, tos, is_bulk)

    def _count(self, size: int, priority: int) -> None:
        if priority != DATA:
            self._control_packets += 1
            self._control_bytes += size
            self._context.control_bytes += size
            return
        self._data_packets += 1
        self._data_bytes += size
        self._context.data_bytes += size
        if self.is_watched:
            self.is_watched = False
            self._context.output.report(LinkBusy(self.hop))
