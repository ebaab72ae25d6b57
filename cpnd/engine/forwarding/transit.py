"""Dumb packets that the link layer does not protect, from hop to hop."""

from cpnd.engine.context import Context
from cpnd.engine.events import Arrived, Stranded
from cpnd.engine.forwarding.destination import Destination
from cpnd.engine.forwarding.route import came_by, hop_after, route_end, stamped_of
from cpnd.engine.interface import CONTROL, DATA
from cpnd.engine.linklayer.neighbour import Neighbours
from cpnd.engine.links.link import Link
from cpnd.engine.wire import (
    CE,
    CLASS_OFFSET,
    FLAGS_OFFSET,
    HOPS_OFFSET,
    PAYLOAD_OVERHEAD,
    POSITION_OFFSET,
    SOURCE_OFFSET,
    STAMP_BYTES,
    STAMPED,
    TRANSPORT,
    stamp_of,
)
from cpnd.native.buffer import Buffer


class Transit:
    def __init__(self, context: Context, neighbours: Neighbours, destination: Destination) -> None:
        self._context, self._neighbours, self._destination = context, neighbours, destination

    def send(self, header: Buffer, payload: Buffer, priority: int, ecn: int) -> None:
        """Send on the hop after the header's position. It stamps and advances the header."""
        context, position = self._context, header.u8(POSITION_OFFSET)
        neighbour = self._neighbours.get(hop_after(header, position))
        if header.u8(FLAGS_OFFSET) & STAMPED:
            if neighbour is None or not neighbour.link.is_up:
                context.output.report(Stranded(stamped_of(header, not payload.size)))
            stamp_at = route_end(header) + STAMP_BYTES * (position + 1)
            header.set32(stamp_at, stamp_of(context.now))
        if neighbour is None:
            context.drop("no_next_link")
        else:
            header.set8(POSITION_OFFSET, position + 1)
            neighbour.link.send(header, payload, priority, ecn, False)

    def receive(self, link: Link, header: Buffer, payload: Buffer) -> None:
        context, end = self._context, route_end(header)
        if not end:
            context.drop("malformed_frame")
            return
        position, hops = header.u8(POSITION_OFFSET), header.u8(HOPS_OFFSET)
        stamp_bytes = STAMP_BYTES * (hops + 1) if header.u8(FLAGS_OFFSET) & STAMPED else 0
        is_data = payload.size > PAYLOAD_OVERHEAD and payload.u8(0) == TRANSPORT
        if not position or header.size < end + stamp_bytes:
            context.drop("malformed_frame")
        elif not came_by(header, context.node, link.hop, False):
            context.drop("off_route")
        # Shedding here, after the link has counted the frame, keeps it from looking like a fault.
        elif is_data and not context.overload.admits_received(
            header.u16(CLASS_OFFSET), payload.size, context.now
        ):
            context.drop("overload")
        elif position < hops and not context.may_relay:
            context.drop("relay_refused")
        elif position < hops:
            context.relayed_packets += is_data
            # Only the destination can tell whether the packet's transport understands the mark.
            ecn = CE if is_data and context.is_congested else 0
            self.send(header, payload, DATA if is_data else CONTROL, ecn)
        else:
            is_probe = not payload.size
            if is_data:
                self._destination.receive_data(link, header, payload)
            elif not is_probe:
                self._destination.receive(header.u16(SOURCE_OFFSET), payload, header)
            if stamp_bytes:
                context.output.report(Arrived(stamped_of(header, is_probe)))
