"""Authenticates a datagram, and hands its frame to the part that deals with its kind."""

from cpnd.engine.context import Context
from cpnd.engine.events import Confirmed, Frame, Handshake
from cpnd.engine.forwarding.protected import ProtectedTransit
from cpnd.engine.forwarding.run import Run
from cpnd.engine.forwarding.transit import Transit
from cpnd.engine.linklayer.crowd import Crowd
from cpnd.engine.linklayer.neighbour import Neighbour, Neighbours
from cpnd.engine.links.link import Link
from cpnd.engine.links.session import Session
from cpnd.engine.output import Ends
from cpnd.engine.table import Table
from cpnd.engine.wire import (
    BUNDLE,
    BUNDLE_BYTES,
    CODED,
    CROWDED,
    DUMB,
    FLAGS_OFFSET,
    FRAGMENT,
    FRAME_HEADER_BYTES,
    FRAME_OVERHEAD,
    INITIATION,
    MAX_FRAME_BYTES,
    MAX_HANDSHAKE_BYTES,
    MAX_INDEX,
    MAX_RANGES,
    PARITY,
    POLL,
    PRESSURE,
    PROTECTED,
    QUEUE,
    RANGE_BYTES,
    RECEIPT,
    RECEIPT_BYTES,
    RESPONSE,
    TAG_BYTES,
    TRAILER_BYTES,
    TRANSPORT,
)
from cpnd.native.buffer import Buffer
from cpnd.routing.paths import node_of


class Inbound:
    def __init__(
        self,
        context: Context,
        neighbours: Neighbours,
        transit: Transit,
        protected: ProtectedTransit,
    ) -> None:
        self._context, self._neighbours = context, neighbours
        self._transit, self._protected, self._crowd = transit, protected, Crowd()
        self.sessions = Table()  # of links, by index
        self._datagram, self._body, self._run = Buffer(), Buffer(), Run()
        self._run_from: Neighbour | None = None
        self._received_bytes = 0  # on all links

    def receive(self, merged: Buffer, size: int, ends: Ends) -> None:
        """Datagrams in a row, each of this size but the last."""
        datagram, body, run, at = self._datagram, self._body, self._run, 0
        may_gather = merged.size > size and self._context.capture is None
        run.count = 0
        while True:
            end = min(at + size, merged.size)
            datagram.view(merged, at, end)
            neighbour = self._open(datagram, ends)
            if neighbour is not None and not (
                run.count and neighbour is self._run_from and run.extend(body, datagram)
            ):
                self._end_run()
                if may_gather and run.begin(body, datagram):
                    self._run_from = neighbour
                elif body.u8(0) == FRAGMENT:
                    self._reassemble(neighbour, body)
                elif body.u8(0) == BUNDLE:
                    self._unbundle(neighbour, body, datagram)
                else:
                    self._dispatch(neighbour, body, datagram)
            if end == merged.size:
                break
            at = end
        self._end_run()

    def _end_run(self) -> None:
        if self._run.count and self._run_from is not None:
            self._protected.receive_run(self._run_from, self._run)
            self._run.count = 0

    def _open(self, datagram: Buffer, ends: Ends) -> Neighbour | None:
        """Whom it is from. Its body is then in `_body`, and its payload is all that it has left."""
        context, size = self._context, datagram.size
        first_word = datagram.u32(0) if size > FRAME_OVERHEAD else 0
        if first_word >> 24 != TRANSPORT:
            if first_word >> 24 in (INITIATION, RESPONSE) and size <= MAX_HANDSHAKE_BYTES:
                context.output.report(Handshake(datagram.to_bytes(), ends.remote, ends.local))
            else:
                context.drop("malformed_datagram")
            return None
        counter, end = datagram.u32(4), FRAME_HEADER_BYTES + datagram.u16(8)
        if not FRAME_OVERHEAD < end <= size <= MAX_FRAME_BYTES + FRAME_OVERHEAD:
            context.drop("malformed_datagram")
            return None
        session: Session | None = self.sessions.get(first_word & MAX_INDEX)
        neighbour = None if session is None else self._neighbours.get(session.peer)
        if session is None or neighbour is None:
            context.drop("unknown_link_session")
        elif not session.opener.open(counter, datagram, FRAME_HEADER_BYTES, end):
            context.drop("link_authentication")
        elif self._accept(neighbour, session, counter, size, ends):
            self._body.view(datagram, FRAME_HEADER_BYTES, end - TAG_BYTES)
            datagram.narrow(end, size)
            return neighbour
        return None

    def _accept(
        self, neighbour: Neighbour, session: Session, counter: int, size: int, ends: Ends
    ) -> bool:
        """Count an authenticated frame, and follow its addresses if it is the newest."""
        link, expected = neighbour.link, session.window.next
        if not session.window.accept(counter):
            self._context.drop("link_replay")
            return False
        if counter >= expected:
            link.expected += counter + 1 - expected
            if ends is not link.ends:
                link.move_to(ends)
            if not expected:
                self._context.output.report(Confirmed(session.index, ends.remote))
        link.received += 1
        self._received_bytes += size
        link.received_bytes += size + link.outer_bytes
        return True

    def _reassemble(self, neighbour: Neighbour, fragment: Buffer) -> None:
        whole = neighbour.reassembly.add(fragment)
        if whole is None:
            return
        end = 2 + whole.u16(0) if whole.size > 2 else 0
        if 2 < end <= whole.size and whole.u8(2) != FRAGMENT:
            self._body.view(whole, 2, end)
            whole.narrow(end, whole.size)
            self._dispatch(neighbour, self._body, whole)
        else:
            self._context.drop("malformed_frame")

    def _unbundle(self, neighbour: Neighbour, body: Buffer, payload: Buffer) -> None:
        end = BUNDLE_BYTES + body.u8(1) if body.size > BUNDLE_BYTES else body.size
        is_whole = BUNDLE_BYTES < end < body.size
        if not is_whole or body.u8(BUNDLE_BYTES) != RECEIPT or body.u8(end) != DUMB:
            self._context.drop("malformed_frame")
            return
        self._dispatch(neighbour, body.copy(BUNDLE_BYTES, end), self._context.nothing)
        body.narrow(end, body.size)
        self._dispatch(neighbour, body, payload)

    def _dispatch(self, neighbour: Neighbour, body: Buffer, payload: Buffer) -> None:
        context, kind = self._context, body.u8(0)
        if context.capture is not None:
            context.record(neighbour.link.hop, False, body, payload)
        if kind == DUMB:
            flags = body.u8(FLAGS_OFFSET) if body.size > FLAGS_OFFSET else 0
            if flags & PROTECTED and flags & CODED and body.size > TRAILER_BYTES:
                number = body.u16(body.size - TRAILER_BYTES)
                neighbour.decoder.add(number, body, payload, context.now)
                self._protected.receive(neighbour, body, payload)
                self._take_rebuilt(neighbour)
            elif flags & PROTECTED:
                self._protected.receive(neighbour, body, payload)
            else:
                self._transit.receive(neighbour.link, body, payload)
        elif kind == RECEIPT and _is_receipt(body):
            neighbour.on_receipt(body)
        elif kind == POLL and body.size == 3:
            neighbour.confirm(body.u16(1), 1, True)
        elif kind == PRESSURE:
            self._protected.receive_pressure(neighbour, body)
        elif kind == PARITY and neighbour.decoder.on_parity(body, context.now):
            self._take_rebuilt(neighbour)
        elif kind == QUEUE and body.size == 3:
            self._answer_queue(neighbour.link, body.u16(1) / 1000)
        elif kind == CROWDED and body.size == 5:
            neighbour.sender.schedule.ownership.fellows.on_answer(1e3 * body.u32(1), context.now)
        elif kind in (RECEIPT, POLL, PARITY, QUEUE, CROWDED):
            context.drop("malformed_frame")
        else:
            context.output.report(Frame(neighbour.link.hop, body.to_bytes(), context.now))

    def _answer_queue(self, link: Link, queue_s: float) -> None:
        rate = self._crowd.rate(self._received_bytes, self._context.now)
        if self._crowd.shares_queue(node_of(link.hop), queue_s, self._context.now):
            body = self._context.scratch()
            body.add8(CROWDED)
            body.add32(int(min(rate / 1000, 1e9)))
            link.send_control(body)

    def _take_rebuilt(self, neighbour: Neighbour) -> None:
        self._context.timers.touch(neighbour)
        self._context.is_congested = False  # that was said of another datagram
        while neighbour.decoder.rebuilt:
            body, payload = neighbour.decoder.rebuilt.pop(0)
            if body.size > FLAGS_OFFSET and body.u8(0) == DUMB:
                neighbour.is_rebuilding = True
                self._protected.receive(neighbour, body, payload)
                neighbour.is_rebuilding = False


def _is_receipt(body: Buffer) -> bool:
    size = body.size - RECEIPT_BYTES
    return 0 < size <= MAX_RANGES * RANGE_BYTES and not size % RANGE_BYTES
