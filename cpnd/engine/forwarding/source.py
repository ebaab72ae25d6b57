"""Seals this host's packets and starts them on their route, or keeps them until there is one."""

from cpnd.engine.context import Context
from cpnd.engine.events import Demand, Sealed
from cpnd.engine.forwarding.multipath import Multipath
from cpnd.engine.forwarding.peers import Peer, RouteEntry
from cpnd.engine.forwarding.route import route_end
from cpnd.engine.forwarding.transit import Transit
from cpnd.engine.interface import DATA, MAX_WAITING_BYTES, MAX_WAITING_PACKETS
from cpnd.engine.ip.header import Header
from cpnd.engine.linklayer.steering import SourceRoute
from cpnd.engine.links.session import Session
from cpnd.engine.wire import MAX_COUNTER, MAX_FRAME_BYTES, PAYLOAD_OVERHEAD
from cpnd.native.buffer import Buffer, allocate, buffer_of
from cpnd.native.segments import Segments
from cpnd.routing.base import FLOW_BUCKETS, HOLD


class Source:
    def __init__(self, context: Context, transit: Transit, multipath: Multipath) -> None:
        self._context, self._transit, self._multipath = context, transit, multipath
        self._waiting_bytes = 0

    def send(self, peer: Peer, class_id: int, packet: Buffer, header: Header, flow: int) -> None:
        if not self._try_send(peer, class_id, packet, header, flow):
            self._wait(peer, class_id, packet, flow)

    def _try_send(
        self, peer: Peer, class_id: int, packet: Buffer, header: Header, flow: int
    ) -> bool:
        """False if the packet must wait."""
        entry: RouteEntry | None = peer.routes.get(class_id)
        if entry is None or peer.session is None:
            return False
        context, bucket = self._context, flow & FLOW_BUCKETS - 1
        choice = entry.buckets[bucket] if not entry.is_protected and entry.buckets else 0
        if choice == HOLD:
            return False
        if entry.is_protected and packet.size > MAX_FRAME_BYTES:
            context.drop("too_big")
            return True
        payload = self.seal(peer.session, packet)
        if payload is None:
            return True
        if entry.is_protected:
            self._multipath.send(peer, entry, header, flow, packet, payload, 1)
        elif not entry.paths:
            context.output.report(Sealed(peer.node, class_id, flow, payload.to_bytes()))
        elif entry.is_duplicated:
            for path in entry.paths:
                self._send_plain(peer, entry, path, payload)
        else:
            self._send_plain(peer, entry, entry.paths[choice], payload)
        context.sent_packets += 1
        entry.count(1, packet.size, bucket)
        return True

    def send_rest(
        self, peer: Peer, class_id: int, run: Segments, header: Header, flow: int
    ) -> bool:
        """Seal the rest of a run into one packet. False if its segments must go one by one."""
        entry: RouteEntry | None = peer.routes.get(class_id)
        session, count, size = peer.session, run.left, run.left_bytes
        if entry is None or session is None or session.counter + count > MAX_COUNTER:
            return False
        payloads_bytes = size + count * PAYLOAD_OVERHEAD
        if header.size > MAX_FRAME_BYTES or not self._multipath.takes_run(
            entry, payloads_bytes, count
        ):
            return False
        payloads = allocate(payloads_bytes)
        while run.advance():
            self._seal_onto(payloads, session, session.take_counter(), run.packet)
        self._multipath.send(peer, entry, header, flow, run.packet, payloads, count)
        self._context.sent_packets += count
        entry.count(count, size, flow & FLOW_BUCKETS - 1)
        return True

    def seal(self, session: Session, packet: Buffer) -> Buffer | None:
        counter = session.take_counter()
        if counter < 0:
            self._context.drop("session_exhausted")
            return None
        payload = allocate(packet.size + PAYLOAD_OVERHEAD)
        self._seal_onto(payload, session, counter, packet)
        return payload

    def _seal_onto(self, payloads: Buffer, session: Session, counter: int, packet: Buffer) -> None:
        start = payloads.size
        payloads.add32(session.first_word)
        payloads.add32(counter)
        session.sealer.seal(counter, payloads, start, packet, self._context.nothing)

    def _send_plain(
        self, peer: Peer, entry: RouteEntry, path: SourceRoute, payload: Buffer
    ) -> None:
        header = self._context.scratch()
        header.extend(path.header)
        if entry.is_stamped:
            header.set32(route_end(header), entry.packets)
        peer.sent_by_tag.add(path.tag, 1)
        self._transit.send(header, payload, DATA, 0)

    # Waiting for a route or for keys

    def _wait(self, peer: Peer, class_id: int, packet: Buffer, flow: int) -> None:
        is_full = sum(map(len, peer.waiting.values())) >= MAX_WAITING_PACKETS
        if is_full or self._waiting_bytes + packet.size > MAX_WAITING_BYTES:
            self._context.drop("waiting_queue_full")
            return
        if class_id not in peer.waiting:
            self._context.output.report(Demand(peer.node, class_id))
        peer.waiting.setdefault(class_id, []).append((packet.to_bytes(), flow))
        self._waiting_bytes += packet.size

    def release(self, peer: Peer, class_id: int) -> None:
        """Send those of the waiting packets that now can go."""
        header = Header()
        for data, flow in peer.waiting.pop(class_id, ()):
            packet = buffer_of(data)
            header.parse(packet)
            if self._try_send(peer, class_id, packet, header, flow):
                self._waiting_bytes -= packet.size
            else:
                peer.waiting.setdefault(class_id, []).append((data, flow))

    def take_waiting(self, peer: Peer, class_id: int) -> list[bytes]:
        packets = [data for data, _ in peer.waiting.pop(class_id, ())]
        self._waiting_bytes -= sum(map(len, packets))
        return packets
