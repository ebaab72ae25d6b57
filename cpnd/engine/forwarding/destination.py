"""Opens the payloads that have come to the end of their route."""

from cpnd.engine.context import Context
from cpnd.engine.events import Confirmed, Envelope, UnknownSession
from cpnd.engine.forwarding.peers import Peers
from cpnd.engine.forwarding.route import path_of
from cpnd.engine.forwarding.run import Run
from cpnd.engine.interface import NOTICE_INTERVAL_S
from cpnd.engine.ip.delivery import Delivery
from cpnd.engine.ip.header import mark_congestion
from cpnd.engine.linklayer.resequencer import Resequencer
from cpnd.engine.links.link import Link
from cpnd.engine.links.session import Session
from cpnd.engine.table import Table
from cpnd.engine.wire import (
    HOPS_OFFSET,
    INITIATION,
    MAX_HANDSHAKE_BYTES,
    MAX_INDEX,
    PAYLOAD_HEADER_BYTES,
    PAYLOAD_OVERHEAD,
    RESPONSE,
    SOURCE_OFFSET,
    TAG_BYTES,
    TAG_OFFSET,
    TRANSPORT,
    TRIMMED_BYTES,
)
from cpnd.native.buffer import Buffer


class Destination:
    """A payload is opened in place, and becomes its IP packet: empty if none is for delivery."""

    def __init__(self, context: Context, peers: Peers, delivery: Delivery) -> None:
        self._context, self._peers, self._delivery = context, peers, delivery
        self.sessions = Table()  # end to end, by index

    def receive(self, source: int, payload: Buffer, header: Buffer) -> None:
        """A handshake, a confirmation, or data that came with no route."""
        if self._open(source, payload, header) and payload.size:
            self._delivery.deliver(source, payload)

    def receive_data(self, link: Link, header: Buffer, payload: Buffer) -> None:
        source = header.u16(SOURCE_OFFSET)
        if self._open_data(link, source, payload, header) and payload.size:
            if self._context.is_congested and not mark_congestion(payload):
                self._context.drop("congestion_mark")
            else:
                self._delivery.deliver(source, payload)

    def receive_protected(
        self, link: Link, header: Buffer, payload: Buffer, distance: int, ttl_s: float, is_ce: bool
    ) -> bool:
        """False if it is damaged."""
        source, counter = header.u16(SOURCE_OFFSET), payload.u32(4)
        if payload.size == TRIMMED_BYTES:
            if self._session_of(source, payload) is None:
                return True
            payload.narrow(0, 0)
        elif not self._open_data(link, source, payload, header):
            return False
        elif not payload.size:
            return True
        elif is_ce and not mark_congestion(payload):
            self._context.drop("congestion_mark")
            payload.narrow(0, 0)
        peer = self._peers.get(source)
        if peer.resequencer is None:
            peer.resequencer = Resequencer(self._context, self._delivery, source)
        peer.resequencer.add(counter, distance, self._context.now + ttl_s, payload)
        return True

    def receive_in_order(self, header: Buffer, run: Run) -> int:
        """Deliver a run's packets after the first, while each is the next. Returns how many."""
        source, first_word = header.u16(SOURCE_OFFSET), run.payload(1).u32(0)
        peer, session = self._peers.get(source), self._session_of(source, run.payload(1))
        if session is None or peer.resequencer is None:
            return 0
        window, count = session.window, 0
        if not window.next or not peer.resequencer.awaits_only(window.next):
            return 0
        while count + 1 < run.count:
            payload = run.payload(count + 1)
            if payload.u32(0) != first_word or payload.u32(4) != window.next:
                break
            if not session.opener.open(window.next, payload, PAYLOAD_HEADER_BYTES, payload.size):
                break  # and it fails again by itself, where that is counted
            window.next, count = window.next + 1, count + 1
            payload.narrow(PAYLOAD_HEADER_BYTES, payload.size - TAG_BYTES)
            self._delivery.deliver(source, payload)
        peer.resequencer.pass_over(count)
        peer.received_by_tag.add(header.u8(TAG_OFFSET), count)
        return count

    def _open_data(self, link: Link, source: int, payload: Buffer, header: Buffer) -> bool:
        """Damage counts as loss: of the path, and of a direct link."""
        if self._open(source, payload, header):
            self._peers.get(source).received_by_tag.add(header.u8(TAG_OFFSET), 1)
            return True
        link.received -= header.u8(HOPS_OFFSET) == 1
        return False

    def _session_of(self, source: int, payload: Buffer) -> Session | None:
        session: Session | None = self.sessions.get(payload.u32(0) & MAX_INDEX)
        return session if session is not None and session.peer == source else None

    def _open(self, source: int, payload: Buffer, header: Buffer) -> bool:
        """False if it is damaged."""
        context, size = self._context, payload.size
        if size < PAYLOAD_OVERHEAD or payload.u8(0) != TRANSPORT:
            self._report_handshake(source, payload, header)
        elif (session := self._session_of(source, payload)) is None:
            self._report_unknown_session(source, header)
        else:
            counter, is_first = payload.u32(4), session.window.next == 0
            if not session.opener.open(counter, payload, PAYLOAD_HEADER_BYTES, size):
                context.drop("payload_authentication")
                return False
            if session.window.accept(counter):
                if is_first:
                    context.output.report(Confirmed(session.index))
                payload.narrow(PAYLOAD_HEADER_BYTES, size - TAG_BYTES)
                return True
            context.drop("duplicate")
        payload.narrow(0, 0)
        return True

    def _report_handshake(self, source: int, payload: Buffer, header: Buffer) -> None:
        fits = PAYLOAD_OVERHEAD <= payload.size <= MAX_HANDSHAKE_BYTES
        if fits and payload.u8(0) in (INITIATION, RESPONSE):
            self._context.output.report(Envelope(source, payload.to_bytes(), path_of(header)))
        else:
            self._context.drop("malformed_payload")

    def _report_unknown_session(self, source: int, header: Buffer) -> None:
        context, peer = self._context, self._peers.get(source)
        context.drop("unknown_session")
        if context.now - peer.noticed_at >= NOTICE_INTERVAL_S:
            peer.noticed_at = context.now
            context.output.report(UnknownSession(source, path_of(header)))
