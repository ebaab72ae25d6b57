"""Puts protected packets on a route's paths, and moves them off a link that fails them."""

from cpnd.engine.context import Context
from cpnd.engine.forwarding.peers import Peer, Peers, RouteEntry
from cpnd.engine.forwarding.route import hop_after, hop_before
from cpnd.engine.interface import DEFAULT_REPAIR_MS
from cpnd.engine.ip.header import Header
from cpnd.engine.linklayer.neighbour import Neighbours
from cpnd.engine.linklayer.packet import Packet, new_packet
from cpnd.engine.linklayer.steering import FlowState, SourceRoute, Steering
from cpnd.engine.table import Table
from cpnd.engine.wire import (
    BARE_ACK,
    BULK,
    CLASS_OFFSET,
    ECN_SHIFT,
    FLOW_MASK,
    FRAME_OVERHEAD,
    HAS_SPARE,
    LIGHT,
    MOVED,
    PAYLOAD_OVERHEAD,
    RETURNED,
    TCP,
    TRAILER_BYTES,
)
from cpnd.native.buffer import Buffer

FLOW_SLOTS = 16384
QUIC_PORT = 443
SMALL_BYTES = 600  # calls and games send less, and would sooner have a gap than a wait


class Multipath:
    def __init__(self, context: Context, neighbours: Neighbours, peers: Peers) -> None:
        self._context, self._neighbours, self._peers = context, neighbours, peers
        self._steering, self._flows = Steering(context, neighbours), Table()

    def send(
        self,
        peer: Peer,
        entry: RouteEntry,
        header: Header,
        flow: int,
        inner: Buffer,
        payload: Buffer,
        count: int,
    ) -> None:
        """If `takes_run` has agreed, `payload` may hold several, and `header` is the first's."""
        # A later ACK says all that an earlier one did, so they are a flow of their own.
        state = self._state_of(flow ^ header.is_bare_ack, peer.node)
        now, path = self._context.now, entry.paths[0]
        size = payload.size - count * PAYLOAD_OVERHEAD
        marks = state.flow & FLOW_MASK | header.ecn << ECN_SHIFT | state.weigh(size, now)
        tier = _tier_of(header)
        if len(entry.paths) > 1 and not entry.is_duplicated:
            if marks & LIGHT and tier != BULK:  # a light stream always fits the first path
                marks |= HAS_SPARE
            else:
                best = self._steering.choose(entry.paths, marks, tier, False, None)
                path, marks = path if best is None else best, self._steering.marks
        ttl_s = (self._context.treatments.repair_ms(entry.class_id) or DEFAULT_REPAIR_MS) / 1000
        is_ordered = header.size >= SMALL_BYTES or (header.protocol == TCP and tier == BULK)
        distance = state.follow(payload.u32(4), count, path.tag, is_ordered, ttl_s, now)
        for index in range(len(entry.paths) if entry.is_duplicated else 1):
            if index:
                path = entry.paths[index]
            packet = new_packet(path.header, payload, marks, distance, now + ttl_s)
            packet.flags |= tier | MOVED if now - state.moved_at < ttl_s else tier
            if count > 1:
                packet.divide(count, header.size + PAYLOAD_OVERHEAD)
            if header.is_bare_ack:
                packet.tcp_header = inner.copy(header.transport_at, header.size)
            self._launch(peer, path, packet)

    def takes_run(self, entry: RouteEntry, payloads_bytes: int, count: int) -> bool:
        """Whether each of so many packets would leave at once, by the first path."""
        if not entry.is_protected:
            return False
        path = entry.paths[0]
        neighbour = self._neighbours.get(path.first_hop)
        size = payloads_bytes + count * (path.header.size + TRAILER_BYTES + FRAME_OVERHEAD)
        if neighbour is None or path.free_at > self._context.now:
            return False
        return neighbour.sender.has_room_for(size, count, self._context.now)

    def _state_of(self, flow: int, destination: int) -> FlowState:
        state: FlowState | None = self._flows.get(flow & FLOW_SLOTS - 1)
        if state is None or state.flow != flow or state.destination != destination:
            state = FlowState(flow, destination)
            self._flows.put(flow & FLOW_SLOTS - 1, state)
        return state

    def _launch(self, peer: Peer, path: SourceRoute, packet: Packet) -> None:
        path.charge(packet.size, self._context.now)
        self._neighbours.offer(path.first_hop, packet)
        if not packet.has_replaced:  # or routing would take thinned ACKs for loss
            peer.sent_by_tag.add(path.tag, packet.count)

    def divert(self, packet: Packet) -> bool:
        """Send a copy of a packet that is about to leave by another path, or back to its source."""
        return self._divert(packet)  # senders hold this as a value, which a C method cannot be

    def _divert(self, packet: Packet) -> bool:
        position = packet.position - 1
        if packet.expires_at <= self._context.now or packet.is_trimmed():
            return False
        if not position:
            return self.reroute(packet)
        back, marks = hop_before(packet.route, position), packet.marks & ~HAS_SPARE
        if back == hop_after(packet.route, position):
            return False
        copy = new_packet(packet.route, packet.payload, marks, packet.distance, packet.expires_at)
        copy.flags, copy.position = packet.flags | RETURNED | MOVED, position - 1
        self._neighbours.offer(back, copy)
        return True

    def reroute(self, packet: Packet) -> bool:
        """Send a copy of one of this node's own packets by another path, if there is one."""
        entry = self._entry_of(packet.route)
        if entry is None or not entry.is_protected:
            return False
        taken = entry.path_of(packet.route)
        if taken is not None and packet.flags & RETURNED:
            taken.returned_at = self._context.now
        path = self._steering.choose(entry.paths, packet.marks, packet.flags, True, taken)
        if path is None:
            return False
        marks = self._steering.marks
        copy = new_packet(path.header, packet.payload, marks, packet.distance, packet.expires_at)
        copy.flags |= MOVED | packet.flags & (BULK | BARE_ACK)
        self._launch(self._peers.get(packet.route.u16(packet.route.size - 2)), path, copy)
        return True

    def on_pressure(self, route: Buffer, wait_s: float, rate: float) -> None:
        entry = self._entry_of(route)
        path = None if entry is None else entry.path_of(route)
        if path is not None:
            path.on_pressure(wait_s, rate, self._context.now)

    def _entry_of(self, route: Buffer) -> RouteEntry | None:
        peer = self._peers.find(route.u16(route.size - 2))
        entry: RouteEntry | None = (
            None if peer is None else peer.routes.get(route.u16(CLASS_OFFSET))
        )
        return entry


def _tier_of(header: Header) -> int:
    """TCP and QUIC take what is left. All else may be a stream, which cannot slow down."""
    if header.is_bare_ack:
        return BARE_ACK
    is_quic = header.source_port == QUIC_PORT or header.destination_port == QUIC_PORT
    return BULK if header.protocol == TCP or is_quic else 0
