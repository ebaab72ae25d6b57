"""The Python engine's lower half: sealed frames between neighbours, and their fragments."""

from collections.abc import Callable

from cpnd.engine import wire
from cpnd.engine.events import Confirmed, Frame, Handshake, LinkBusy
from cpnd.engine.interface import (
    DROP_REASONS,
    LINK_WINDOW,
    MAX_REASSEMBLIES,
    Address,
    Layer,
    LinkCounts,
    Priority,
)
from cpnd.engine.wire import FRAGMENT_HEADER, FRAME_HEADER, FRAME_OVERHEAD, TAG_BYTES
from cpnd.protocol.ciphers import Suite
from cpnd.protocol.reference.state import LinkEntry, Output, ReplayWindow, Session

_HEADER_BYTES = FRAME_HEADER.size
_DATA = Priority.DATA


class Links:
    def __init__(self, suite: Suite, output: Output, clock: Callable[[], float]) -> None:
        self._suite = suite
        self._output = output
        self._clock = clock
        self._links: dict[int, LinkEntry] = {}
        self._link_sessions: dict[int, Session] = {}
        self._drops = dict.fromkeys(DROP_REASONS, 0)
        self._data_bytes = self._control_bytes = 0
        self._outer_dscps: dict[int, int] = {}  # by class
        self._is_congested = False  # the outer header of the datagram in hand says so

    def set_link(self, hop: int, max_datagram: int, up: bool) -> None:
        link = self._links.setdefault(hop, LinkEntry(hop, max_datagram, up))
        link.max_datagram, link.up = max(max_datagram, wire.MIN_DATAGRAM_BYTES), up

    def set_link_addresses(self, hop: int, remote: Address, local: Address) -> None:
        if link := self._links.get(hop):
            link.remote, link.local, link.outer_bytes = remote, local, wire.outer_bytes(remote[0])

    def link_addresses(self, hop: int) -> tuple[Address, Address] | None:
        link = self._links.get(hop)
        return (link.remote, link.local) if link and link.remote else None

    def link_counts(self, hop: int) -> LinkCounts:
        link = self._links.get(hop)
        if link is None:
            return LinkCounts()
        return LinkCounts(
            link.expected,
            link.received,
            link.received_bytes,
            link.data_packets,
            link.data_bytes,
            link.control_packets,
            link.control_bytes,
        )

    def watch_link(self, hop: int) -> None:
        if link := self._links.get(hop):
            link.watched = True

    def remove_link(self, hop: int) -> None:
        self._links.pop(hop, None)
        self._link_sessions = {i: s for i, s in self._link_sessions.items() if s.peer != hop}

    def drops(self) -> dict[str, int]:
        return dict(self._drops)

    def _new_session(
        self, index: int, layer: Layer, peer: int, remote: int, keys: tuple[bytes, bytes], size: int
    ) -> Session:
        sender, receiver = map(self._suite.cipher, keys)
        first_word = wire.TRANSPORT << 24 | remote
        return Session(index, layer, peer, first_word, sender, receiver, ReplayWindow(size))

    def _add_link_session(
        self, index: int, hop: int, remote: int, keys: tuple[bytes, bytes]
    ) -> None:
        if hop in self._links:
            session = self._new_session(index, Layer.LINK, hop, remote, keys, LINK_WINDOW)
            self._link_sessions[index] = session

    def send_datagram(self, datagram: bytes, remote: Address, local: Address) -> None:
        self._control_bytes += len(datagram) + wire.outer_bytes(remote[0])
        self._output.datagram(datagram, remote, local, Priority.CONTROL)

    def send_frame(self, hop: int, body: bytes, priority: Priority, whole: bool = False) -> None:
        link = self._links.get(hop)
        if link is None:
            self._drops["no_next_link"] += 1
        else:
            self._transmit(link, body, b"", priority, whole)

    def _transmit(
        self,
        link: LinkEntry,
        body: bytes,
        payload: bytes,
        priority: Priority,
        whole: bool = False,
        tos: int = 0,
    ) -> None:
        session = link.session
        if self._outer_dscps and len(body) >= wire.DUMB_HEADER.size and body[0] == wire.DUMB:
            tos |= self._outer_dscps.get(body[2] << 8 | body[3], 0) << 2
        size = len(body) + len(payload) + FRAME_OVERHEAD
        if session is None or link.remote is None:
            self._drops["no_link_session"] += 1
        elif size - FRAME_OVERHEAD > wire.MAX_FRAME_BYTES:
            self._drops["too_big"] += 1
        elif size > link.max_datagram and not whole:
            self._fragment(link, len(body).to_bytes(2) + body + payload, priority, tos)
        elif (counter := session.sent) >= wire.MAX_COUNTER:
            self._drops["session_exhausted"] += 1
        else:
            session.sent = counter + 1
            size += link.outer_bytes
            if priority is _DATA:
                link.data_packets += 1
                link.data_bytes += size
                self._data_bytes += size
                if link.watched:
                    link.watched = False
                    self._output.event(LinkBusy(link.hop))
            else:
                link.control_packets += 1
                link.control_bytes += size
                self._control_bytes += size
            self._seal_and_send(link, session, counter, body, payload, size, priority, tos)

    def _seal_and_send(
        self,
        link: LinkEntry,
        session: Session,
        counter: int,
        body: bytes,
        payload: bytes,
        outer_size: int,
        priority: Priority,
        tos: int,
    ) -> None:
        assert link.remote
        header = FRAME_HEADER.pack(session.first_word, counter, len(body) + TAG_BYTES)
        sealed = session.sender.seal(counter, body, header + payload[-TAG_BYTES:])
        self._output.datagram(header + sealed + payload, link.remote, link.local, priority, tos)

    def _fragment(self, link: LinkEntry, whole: bytes, priority: Priority, tos: int) -> None:
        room = link.max_datagram - FRAME_OVERHEAD - FRAGMENT_HEADER.size
        starts = range(0, len(whole), room)
        link.fragment_id = (link.fragment_id + 1) & 0xFFFF
        for index, start in enumerate(starts):
            header = FRAGMENT_HEADER.pack(wire.FRAGMENT, link.fragment_id, index, len(starts))
            self._transmit(link, header + whole[start : start + room], b"", priority, False, tos)

    def receive_datagram(
        self, datagram: bytes, remote: Address, local: Address, tos: int = 0
    ) -> None:
        size, self._is_congested = len(datagram), tos & 3 == 3
        if size <= FRAME_OVERHEAD or datagram[0] != wire.TRANSPORT:
            is_handshake = size > FRAME_OVERHEAD and datagram[0] in (wire.INITIATION, wire.RESPONSE)
            if is_handshake and size <= wire.MAX_HANDSHAKE_BYTES:
                self._output.event(Handshake(datagram, remote, local))
            else:
                self._drops["malformed_datagram"] += 1
            return
        first_word, counter, sealed_bytes = FRAME_HEADER.unpack_from(datagram)
        end = _HEADER_BYTES + sealed_bytes
        if sealed_bytes <= TAG_BYTES or end > size or size - FRAME_OVERHEAD > wire.MAX_FRAME_BYTES:
            self._drops["malformed_datagram"] += 1
            return
        session = self._link_sessions.get(first_word & wire.MAX_INDEX)
        if session is None:
            self._drops["unknown_link_session"] += 1
            return
        payload = datagram[end:]
        associated = datagram[:_HEADER_BYTES] + payload[-TAG_BYTES:]
        body = session.receiver.open(counter, datagram[_HEADER_BYTES:end], associated)
        if body is None:
            self._drops["link_authentication"] += 1
        else:
            self._accept(session, counter, body, payload, size, remote, local)

    def _accept(
        self,
        session: Session,
        counter: int,
        body: bytes,
        payload: bytes,
        size: int,
        remote: Address,
        local: Address,
    ) -> None:
        """Take a frame that has been authenticated."""
        window = session.window
        expected = window.next
        if counter == expected:
            window.next = counter + 1
        elif not window.accept(counter):
            self._drops["link_replay"] += 1
            return
        link = self._links[session.peer]
        if counter >= expected:
            link.expected += counter + 1 - expected
            if remote != link.remote or local != link.local:
                self.set_link_addresses(link.hop, remote, local)
            if not expected:
                self._output.event(Confirmed(session.index))
        link.received += 1
        link.received_bytes += size + link.outer_bytes
        if body[0] == wire.FRAGMENT:
            self._reassemble(link, body)
        else:
            self._dispatch(link, body, payload)

    def _reassemble(self, link: LinkEntry, body: bytes) -> None:
        if len(body) <= FRAGMENT_HEADER.size or not body[3] < body[4] <= wire.MAX_FRAGMENTS:
            self._drops["malformed_frame"] += 1
            return
        _, identity, index, count = FRAGMENT_HEADER.unpack_from(body)
        pieces = link.reassemblies.get(identity)
        if pieces is None:
            if len(link.reassemblies) == MAX_REASSEMBLIES:
                del link.reassemblies[next(iter(link.reassemblies))]
                self._drops["fragment_lost"] += 1
            pieces = link.reassemblies[identity] = [None] * count
        held = sum(len(piece) for piece in pieces if piece) + len(body) - FRAGMENT_HEADER.size
        if len(pieces) != count or pieces[index] or held > wire.MAX_FRAME_BYTES + 2:
            del link.reassemblies[identity]
            self._drops["malformed_frame"] += 1
            return
        pieces[index] = body[FRAGMENT_HEADER.size :]
        if all(pieces):
            del link.reassemblies[identity]
            whole = b"".join(filter(None, pieces))
            end = 2 + int.from_bytes(whole[:2])
            if 2 < end <= len(whole) and whole[2] != wire.FRAGMENT:
                self._dispatch(link, whole[2:end], whole[end:])
            else:
                self._drops["malformed_frame"] += 1

    def _dispatch(self, link: LinkEntry, body: bytes, payload: bytes) -> None:
        if onward := link.relayed.get(body):
            self._relay(onward, payload)
        elif body[0] == wire.DUMB:
            self._receive_dumb(link, body, payload)
        elif wire.RECEIPT <= body[0] <= wire.PRESSURE:
            self._receive_layer_frame(link, body)
        else:
            self._output.event(Frame(link.hop, body, self._clock()))

    def _receive_layer_frame(self, link: LinkEntry, body: bytes) -> None:
        raise NotImplementedError

    def _relay(self, onward: tuple[int, bytes], payload: bytes) -> None:
        raise NotImplementedError

    def _receive_dumb(self, link: LinkEntry, header: bytes, payload: bytes) -> None:
        raise NotImplementedError
