"""The Python engine's upper half: dumb packets at their source, relays and destination."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache

from cpnd.engine import wire
from cpnd.engine.events import (
    Arrived,
    Confirmed,
    Demand,
    Envelope,
    Note,
    Sealed,
    Stranded,
    UnknownSession,
    Unroutable,
)
from cpnd.engine.interface import (
    END_TO_END_WINDOW,
    MAX_WAITING_BYTES,
    MAX_WAITING_PACKETS,
    NOTICE_INTERVAL_S,
    ClassRule,
    Layer,
    Priority,
    WirePrefix,
)
from cpnd.engine.wire import HOP_BYTES, PAYLOAD_HEADER, POSITION_OFFSET, STAMP_BYTES
from cpnd.protocol import inner
from cpnd.protocol.ciphers import Suite
from cpnd.protocol.groups import Choices, GroupTable
from cpnd.protocol.reference.layer.protection import Protection
from cpnd.protocol.reference.state import LinkEntry, Output, PeerEntry, RouteEntry, Session
from cpnd.routing.base import FLOW_BUCKETS, HOLD, Route, Stamped, Usage
from cpnd.routing.paths import MAX_HOPS, NODE_MASK

MAX_RELAYED_HEADERS = 256  # remembered for each link

_ROUTE_OFFSET = wire.DUMB_HEADER.size
_DATA, _CONTROL = Priority.DATA, Priority.CONTROL
_BYTE = [bytes([value]) for value in range(256)]
_prefix_table = lru_cache(1)(inner.PrefixTable)  # the nodes of a simulation share one


class ReferenceEngine(Protection):
    """An `Engine` that its driver feeds through `receive_packet` and `receive_datagram`."""

    def __init__(self, node: int, suite: Suite, output: Output, clock: Callable[[], float]) -> None:
        super().__init__(node, suite, output, clock)
        self._prefixes = inner.PrefixTable()
        self._groups = GroupTable(clock)
        self._rules: Sequence[ClassRule] = ()
        self._peers = defaultdict(PeerEntry)
        self._sessions: dict[int, Session] = {}
        self._waiting_bytes = 0
        self._sent = self._delivered = 0

    # Tables

    def set_prefixes(self, owners: Sequence[tuple[WirePrefix, int]]) -> None:
        self._prefixes = _prefix_table(tuple(owners))

    def set_gateways(
        self, group: int, members: Sequence[int], choices: Choices, held: Sequence[bytes] = ()
    ) -> None:
        self._groups.set(group, members, choices)
        for packet in held:
            self.receive_packet(packet)

    def set_classes(self, rules: Sequence[ClassRule]) -> None:
        self._rules = tuple(rules)

    def add_session(
        self, index: int, layer: Layer, peer: int, remote_index: int, send: bytes, receive: bytes
    ) -> None:
        if layer == Layer.LINK:
            self._add_link_session(index, peer, remote_index, (send, receive))
        else:
            self._sessions[index] = self._new_session(
                index, layer, peer, remote_index, (send, receive), END_TO_END_WINDOW
            )

    def use_session(self, index: int) -> None:
        if session := self._link_sessions.get(index):
            self._links[session.peer].session = session
        elif session := self._sessions.get(index):
            peer = self._peers[session.peer]
            # Counters go on across a change of keys, as the far end orders packets by them.
            if peer.session and session.sent < peer.session.sent < wire.MAX_COUNTER // 2:
                session.skipped += peer.session.sent - session.sent
                session.sent = peer.session.sent
            peer.session = session
            for class_id in sorted(peer.waiting):
                self._release(session.peer, class_id)

    def session_sent(self, index: int) -> int:
        session = self._link_sessions.get(index) or self._sessions.get(index)
        return session.sent - session.skipped if session else 0

    def remove_session(self, index: int) -> None:
        self.retire_session(index)
        self._link_sessions.pop(index, None)
        self._sessions.pop(index, None)

    def retire_session(self, index: int) -> None:
        if session := self._link_sessions.get(index) or self._sessions.get(index):
            is_link = session.layer == Layer.LINK
            owner = self._links[session.peer] if is_link else self._peers[session.peer]
            if owner.session is session:
                owner.session = None

    def set_route(self, destination: int, class_id: int, route: Route) -> None:
        entry = self._peers[destination].routes.setdefault(class_id, RouteEntry(route))
        entry.route = route = route._replace(tags=route.tags or (0,) * len(route.paths))
        entry.headers = [
            wire.pack_dumb(path, class_id, tag, 0 if route.stamped else None)
            for path, tag in zip(route.paths, route.tags, strict=True)
        ]
        self._set_ways(entry)
        self._release(destination, class_id)

    def remove_route(self, destination: int, class_id: int) -> None:
        self._peers[destination].routes.pop(class_id, None)

    def usage(self, destination: int, class_id: int) -> Usage:
        entry = self._peers[destination].routes.get(class_id)
        return Usage(entry.packets, entry.bytes, dict(entry.bucket_bytes)) if entry else Usage()

    def sent_on(self, destination: int, tag: int) -> int:
        return self._peers[destination].sent_by_tag[tag] & 0xFFFFFFFF

    def received_on(self, source: int, tag: int) -> int:
        return self._peers[source].received_by_tag[tag] & 0xFFFFFFFF

    def waiting(self, destination: int, class_id: int) -> int:
        return len(self._peers[destination].waiting.get(class_id, ()))

    def take_waiting(self, destination: int, class_id: int) -> list[bytes]:
        packets = [packet for packet, _ in self._peers[destination].waiting.pop(class_id, ())]
        self._waiting_bytes -= sum(map(len, packets))
        return packets

    def counters(self) -> dict[str, int]:
        return {
            "sent_packets": self._sent,
            "relayed_packets": self._relayed,
            "delivered_packets": self._delivered,
            "data_bytes": self._data_bytes,
            "control_bytes": self._control_bytes,
        }

    # At the source

    def receive_packet(self, packet: bytes) -> None:
        """Take an IP packet from the TUN device."""
        parsed, includes = inner.parse(packet), self._groups.includes
        if parsed is None:
            self._drops["malformed_packet"] += 1
        elif parsed.is_multicast:
            self._drops["multicast"] += 1
        elif not includes(self._prefixes.owner(parsed.source), self._node):
            self._drops["foreign_source"] += 1
        elif not (owner := self._prefixes.owner(parsed.destination)) or includes(owner, self._node):
            self._drops["no_destination"] += 1
            self._output.event(Unroutable(packet))
        else:
            class_id, flow = inner.classify(self._rules, parsed), parsed.flow
            if not (destination := self._groups.choose(owner, class_id, parsed)):
                self._output.event(Unroutable(packet))
            elif not self._send_packet(destination, class_id, packet, flow):
                self._wait(destination, class_id, packet, flow)

    def _wait(self, destination: int, class_id: int, packet: bytes, flow: int) -> None:
        waiting = self._peers[destination].waiting
        if (
            sum(map(len, waiting.values())) >= MAX_WAITING_PACKETS
            or self._waiting_bytes + len(packet) > MAX_WAITING_BYTES
        ):
            self._drops["waiting_queue_full"] += 1
            return
        if class_id not in waiting:
            self._output.event(Demand(destination, class_id))
        waiting.setdefault(class_id, []).append((packet, flow))
        self._waiting_bytes += len(packet)

    def _release(self, destination: int, class_id: int) -> None:
        waiting = self._peers[destination].waiting
        for packet, flow in waiting.pop(class_id, ()):
            if self._send_packet(destination, class_id, packet, flow):
                self._waiting_bytes -= len(packet)
            else:
                waiting.setdefault(class_id, []).append((packet, flow))

    def _send_packet(self, destination: int, class_id: int, packet: bytes, flow: int) -> bool:
        """False if the packet must wait."""
        peer = self._peers[destination]
        entry = peer.routes.get(class_id)
        if entry is None or peer.session is None:
            return False
        route, bucket = entry.route, flow % FLOW_BUCKETS
        choice = route.buckets[bucket] if route.buckets and not entry.ways else 0
        if choice == HOLD:
            return False
        if entry.ways and len(packet) > wire.MAX_FRAME_BYTES:
            self._drops["too_big"] += 1
            return True
        payload = self.seal(destination, packet)
        if payload is None:
            return True
        if not route.paths:
            self._output.event(Sealed(destination, class_id, flow, payload))
        elif entry.ways:
            self._send_protected(destination, entry, packet, flow, payload)
        else:
            for index in range(len(route.paths)) if route.duplicate else (choice,):
                header = entry.headers[index]
                if route.stamped:
                    at = _ROUTE_OFFSET + HOP_BYTES * header[6]
                    header = _overwrite(header, at, entry.packets & 0xFFFFFFFF)
                peer.sent_by_tag[route.tags[index]] += 1
                self.send_dumb(header, payload, _DATA)
        self._sent += 1
        entry.packets += 1
        entry.bytes += len(packet)
        entry.bucket_bytes[bucket] += len(packet)
        return True

    def seal(self, destination: int, packet: bytes) -> bytes | None:
        session = self._peers[destination].session
        if session is None:
            return None
        counter = session.sent
        if counter >= wire.MAX_COUNTER:
            self._drops["session_exhausted"] += 1
            return None
        session.sent = counter + 1
        header = PAYLOAD_HEADER.pack(session.first_word, counter)
        return header + session.sender.seal(counter, packet, header)

    def send_dumb(self, header: bytes, payload: bytes, priority: Priority) -> None:
        """Send on the hop after the header's position. Relays do the same."""
        position = header[POSITION_OFFSET]
        at = _ROUTE_OFFSET + HOP_BYTES * position
        link = self._links.get(header[at] << 16 | header[at + 1] << 8 | header[at + 2])
        if header[1] & wire.STAMPED:
            if link is None or not link.up:
                self._output.event(Stranded(stamped_of(header, not payload)))
            at = _ROUTE_OFFSET + HOP_BYTES * header[6] + STAMP_BYTES * (position + 1)
            header = _overwrite(header, at, wire.stamp_of(self._clock()))
        if link is None:
            self._drops["no_next_link"] += 1
        else:
            header = header[:POSITION_OFFSET] + _BYTE[position + 1] + header[POSITION_OFFSET + 1 :]
            self._transmit(link, header, payload, priority)

    # At a relay

    def _receive_dumb(self, link: LinkEntry, header: bytes, payload: bytes) -> None:
        if len(header) < _ROUTE_OFFSET:
            self._drops["malformed_frame"] += 1
            return
        _, flags, _, _, position, hops, source = wire.DUMB_HEADER.unpack_from(header)
        if flags & wire.PROTECTED:
            self._receive_protected(link, header, payload)
            return
        stamp_bytes = STAMP_BYTES * (hops + 1) if flags & wire.STAMPED else 0
        needed = _ROUTE_OFFSET + HOP_BYTES * hops + stamp_bytes
        if not 0 < position <= hops <= MAX_HOPS or len(header) < needed:
            self._drops["malformed_frame"] += 1
            return
        # These five bytes are the node before, the link's number, and the node that it reaches.
        at = _ROUTE_OFFSET + HOP_BYTES * position
        step = (link.hop & NODE_MASK) << 24 | link.hop & ~NODE_MASK | self._node
        is_data = len(payload) > wire.PAYLOAD_OVERHEAD and payload[0] == wire.TRANSPORT
        if int.from_bytes(header[at - 5 : at]) != step:
            self._drops["off_route"] += 1
        elif position < hops and not stamp_bytes and len(header) == needed:
            if len(link.relayed) >= MAX_RELAYED_HEADERS:
                link.relayed.clear()
            moved = header[:POSITION_OFFSET] + _BYTE[position + 1] + header[POSITION_OFFSET + 1 :]
            link.relayed[header] = (int.from_bytes(header[at : at + HOP_BYTES]), moved)
            self._relay(link.relayed[header], payload)
        elif position < hops:
            self._relayed += is_data
            self.send_dumb(header, payload, _DATA if is_data else _CONTROL)
        else:
            if is_data:
                if packet := self._open_data(link, source, payload, header):
                    self._deliver(source, packet)
            elif payload:
                self.open(source, payload, header)
            if stamp_bytes:
                self._output.event(Arrived(stamped_of(header, not payload)))

    def _relay(self, onward: tuple[int, bytes], payload: bytes) -> None:
        """Pass on a packet whose header has been checked before, and is ready for the next hop."""
        is_data = len(payload) > wire.PAYLOAD_OVERHEAD and payload[0] == wire.TRANSPORT
        self._relayed += is_data
        if link := self._links.get(onward[0]):
            self._transmit(link, onward[1], payload, _DATA if is_data else _CONTROL)
        else:
            self._drops["no_next_link"] += 1

    # At the destination

    def open(self, source: int, payload: bytes, header: bytes = b"") -> None:
        if packet := self._unseal(source, payload, header):
            self._deliver(source, packet)

    def _open_data(
        self, link: LinkEntry, source: int, payload: bytes, header: bytes
    ) -> bytes | None:
        """Like `_unseal`. Damage counts as loss: of the path, and of a direct link."""
        packet = self._unseal(source, payload, header)
        if packet is not None:
            self._peers[source].received_by_tag[header[wire.TAG_OFFSET]] += 1
        elif header[wire.HOPS_OFFSET] == 1:
            link.received -= 1
        return packet

    def _is_session_of(self, source: int, payload: bytes) -> bool:
        session = self._sessions.get(int.from_bytes(payload[1:4]))
        return session is not None and session.peer == source

    def _unseal(self, source: int, payload: bytes, header: bytes) -> bytes | None:
        """The inner packet, which is empty if there is none to deliver. None if it is damaged."""
        size = len(payload)
        if size < wire.PAYLOAD_OVERHEAD or payload[0] != wire.TRANSPORT:
            fits = wire.PAYLOAD_OVERHEAD <= size <= wire.MAX_HANDSHAKE_BYTES
            if fits and payload[0] in (wire.INITIATION, wire.RESPONSE):
                self._output.event(Envelope(source, payload, path_of(header)))
            else:
                self._drops["malformed_payload"] += 1
            return b""
        first_word, counter = PAYLOAD_HEADER.unpack_from(payload)
        session = self._sessions.get(first_word & wire.MAX_INDEX)
        if session is None or session.peer != source:
            self._drops["unknown_session"] += 1
            peer, now = self._peers[source], self._clock()
            if now - peer.noticed_at >= NOTICE_INTERVAL_S:
                peer.noticed_at = now
                self._output.event(UnknownSession(source, path_of(header)))
            return b""
        start = PAYLOAD_HEADER.size
        packet = session.receiver.open(counter, payload[start:], payload[:start])
        if packet is None:
            self._drops["payload_authentication"] += 1
            return None
        is_first = not session.window.next
        if not session.window.accept(counter):
            self._drops["duplicate"] += 1
            return b""
        if is_first:
            self._output.event(Confirmed(session.index))
        return packet

    def _deliver(self, source: int, packet: bytes) -> None:
        parsed = inner.parse(packet)
        if packet[0] == wire.NOTE:
            self._output.event(Note(source, packet))
        elif parsed is None:
            self._drops["malformed_packet"] += 1
        elif not self._groups.includes(owner := self._prefixes.owner(parsed.source), source):
            self._drops["spoofed_source"] += 1
        elif not self._groups.includes(self._prefixes.owner(parsed.destination), self._node):
            self._drops["wrong_destination"] += 1
        else:
            self._groups.learn(owner, source, parsed)
            self._delivered += 1
            self._output.packet(packet)

    def write_packet(self, packet: bytes) -> None:
        self._output.packet(packet)


def _overwrite(header: bytes, at: int, word: int) -> bytes:
    return header[:at] + word.to_bytes(STAMP_BYTES) + header[at + STAMP_BYTES :]


def path_of(header: bytes) -> tuple[int, ...]:
    return wire.unpack_dumb(header).path if header else ()


def stamped_of(header: bytes, is_probe: bool) -> Stamped:
    path, position, class_id, tag, sequence, stamps = wire.unpack_dumb(header)
    return Stamped(path, position, class_id, tag, sequence or 0, stamps, is_probe)
