"""Protected packets and backpressure that come from a neighbour."""

from cpnd.engine.context import Context
from cpnd.engine.forwarding.destination import Destination
from cpnd.engine.forwarding.multipath import Multipath
from cpnd.engine.forwarding.route import came_by, hop_after, hop_before, route_end
from cpnd.engine.forwarding.run import Run
from cpnd.engine.linklayer.constants import SPILL_S
from cpnd.engine.linklayer.neighbour import Neighbour, Neighbours
from cpnd.engine.linklayer.packet import Packet, new_packet
from cpnd.engine.wire import (
    BULK,
    CLASS_OFFSET,
    CONGESTED,
    ECN_MASK,
    FLAGS_OFFSET,
    HAS_SPARE,
    HOPS_OFFSET,
    LIGHT,
    PAYLOAD_OVERHEAD,
    POSITION_OFFSET,
    PRESSURE,
    PRESSURE_BYTES,
    PROMPT,
    RETURNED,
    STAMPED,
    TRAILER_BYTES,
    TRANSPORT,
    TRIMMED_BYTES,
    TTL_UNIT_S,
)
from cpnd.native.buffer import Buffer

PRESSURE_INTERVAL_S = 0.005  # for each link


class ProtectedTransit:
    def __init__(
        self,
        context: Context,
        neighbours: Neighbours,
        multipath: Multipath,
        destination: Destination,
    ) -> None:
        self._context, self._neighbours = context, neighbours
        self._multipath, self._destination = multipath, destination

    def receive(self, came: Neighbour, header: Buffer, payload: Buffer) -> bool:
        """False if its header is wrong, or it is damaged."""
        context, flags, end = self._context, header.u8(FLAGS_OFFSET), route_end(header)
        is_whole = payload.size == TRIMMED_BYTES or payload.size > PAYLOAD_OVERHEAD
        is_sealed = is_whole and payload.u8(0) == TRANSPORT
        if not is_sealed or flags & STAMPED or not end or header.size != end + TRAILER_BYTES:
            context.drop("malformed_frame")
            return False
        if not came_by(header, context.node, came.link.hop, flags & RETURNED != 0):
            context.drop("off_route")
            return False
        first, second = header.u32(end), header.u24(end + 4)
        number, marks = first >> 16, first & 0xFFFF
        distance, ttl_s = second >> 8, (second & 0xFF) * TTL_UNIT_S
        if context.is_congested and marks & ECN_MASK:
            marks |= CONGESTED
        if payload.size != TRIMMED_BYTES and not self._admit(header, payload, marks):
            payload.narrow(0, TRIMMED_BYTES)  # it still gets its receipt, or it would come again
        if flags & RETURNED or header.u8(POSITION_OFFSET) < header.u8(HOPS_OFFSET):
            route, kept = header.copy(0, end), payload.copy(0, payload.size)
            packet = new_packet(route, kept, marks, distance, context.now + ttl_s)
            if flags & RETURNED:
                self._pass_back(packet)
            elif context.may_relay:
                self._relay(came, packet)
            else:
                context.drop("relay_refused")
        elif not self._destination.receive_protected(
            came.link, header, payload, distance, ttl_s, marks & ECN_MASK == CONGESTED
        ):
            return False  # with no receipt, it is sent again
        came.confirm(number, 1, flags & PROMPT != 0)
        return True

    def receive_run(self, came: Neighbour, run: Run) -> None:
        done = 1
        if self.receive(came, run.header(0), run.payload(0)) and run.count > 1:
            done += self._receive_rest(came, run)
        for index in range(done, run.count):
            self.receive(came, run.header(index), run.payload(index))

    def _receive_rest(self, came: Neighbour, run: Run) -> int:
        """Those after the first, as far as they need no decision of their own. Returns how many."""
        context, header, count = self._context, run.header(1), run.count - 1
        end, size = header.size - TRAILER_BYTES, count * run.payload(1).size
        marks, distance = header.u16(end + 2), header.u16(end + 4)
        is_for_us = header.u8(POSITION_OFFSET) == header.u8(HOPS_OFFSET)
        if (
            context.is_congested
            or marks & ECN_MASK == CONGESTED
            or not (is_for_us or context.may_relay)
        ):
            return 0
        if not context.overload.admits_received(header.u16(CLASS_OFFSET), size, context.now):
            return 0
        if is_for_us:
            count = self._destination.receive_in_order(header, run) if distance <= 1 else 0
        else:
            expires_at = context.now + header.u8(end + 6) * TTL_UNIT_S
            packet = new_packet(header.copy(0, end), run.joined(1), marks, distance, expires_at)
            packet.divide(count, run.payload(1).size)
            self._relay(came, packet)
        if count:
            came.confirm(header.u16(end), count, header.u8(FLAGS_OFFSET) & PROMPT != 0)
        return count

    def _admit(self, header: Buffer, payload: Buffer, marks: int) -> bool:
        context = self._context
        if context.is_congested and not marks & ECN_MASK:  # RFC 6040, 4.2
            context.drop("congestion_mark")
            return False
        if not context.overload.admits_received(
            header.u16(CLASS_OFFSET), payload.size, context.now
        ):
            context.drop("overload")
            return False
        return True

    def _pass_back(self, packet: Packet) -> None:
        packet.marks &= ~HAS_SPARE
        if packet.position:
            packet.position -= 1
            self._neighbours.offer(hop_before(packet.route, packet.position + 1), packet)
        elif packet.expires_at > self._context.now:
            self._multipath.reroute(packet)

    def _relay(self, came: Neighbour, packet: Packet) -> None:
        context, position, marks = self._context, packet.position, packet.marks
        context.relayed_packets += 0 if packet.is_trimmed() else packet.count
        packet.position += 1
        onward = self._neighbours.offer(hop_after(packet.route, position), packet)
        is_steered = not marks & LIGHT or packet.flags & BULK
        if onward is None or not marks & HAS_SPARE or not is_steered:
            return
        wait_s = onward.sender.wait_s()
        if wait_s > SPILL_S / 2 and context.now - onward.pressed_at >= PRESSURE_INTERVAL_S:
            onward.pressed_at, body = context.now, context.scratch()
            body.extend(packet.route)
            body.set8(0, PRESSURE)
            body.set8(POSITION_OFFSET, position - 1)
            body.add16(int(min(wait_s, 60.0) * 1000))
            body.add32(int(min(onward.sender.schedule.rate(context.now) / 1000 + 1, 1e9)))
            came.link.send_control(body)

    def receive_pressure(self, came: Neighbour, body: Buffer) -> None:
        context, end = self._context, route_end(body)
        if not end or body.size != end + PRESSURE_BYTES:
            context.drop("malformed_frame")
        elif not came_by(body, context.node, came.link.hop, True):
            context.drop("off_route")
        elif position := body.u8(POSITION_OFFSET):
            body.set8(POSITION_OFFSET, position - 1)
            if (back := self._neighbours.get(hop_before(body, position))) is None:
                context.drop("no_next_link")
            else:
                back.link.send_control(body)
        else:
            wait_s, rate = body.u16(end) / 1000, 1000.0 * max(body.u32(end + 2), 1)
            body.narrow(0, end)
            self._multipath.on_pressure(body, wait_s, rate)
