"""Reads the route in a dumb packet's header."""

from cpnd.engine import wire
from cpnd.engine.wire import HOP_BYTES, HOPS_OFFSET, POSITION_OFFSET, ROUTE_OFFSET
from cpnd.native.buffer import Buffer
from cpnd.routing.base import Stamped
from cpnd.routing.paths import MAX_HOPS, Path


def route_end(header: Buffer) -> int:
    """Where the route ends, or 0 if the header has no whole one."""
    if header.size < ROUTE_OFFSET:
        return 0
    hops = header.u8(HOPS_OFFSET)
    end = ROUTE_OFFSET + HOP_BYTES * hops
    return end if header.u8(POSITION_OFFSET) <= hops <= MAX_HOPS and end <= header.size else 0


def node_at(header: Buffer, position: int) -> int:
    return header.u16(ROUTE_OFFSET + HOP_BYTES * position - 2)


def hop_after(header: Buffer, position: int) -> int:
    return header.u24(ROUTE_OFFSET + HOP_BYTES * position)


def hop_before(header: Buffer, position: int) -> int:
    """The link by which the node at this position is reached, as that node names it."""
    word = header.u24(ROUTE_OFFSET + HOP_BYTES * (position - 1) - 2)  # a node, and a link's number
    return (word & 0xFF) << 16 | word >> 8


def came_by(header: Buffer, node: int, hop: int, is_returning: bool) -> bool:
    """Whether the header has this node at its position, and names this link as the way there."""
    position = header.u8(POSITION_OFFSET)
    if node_at(header, position) != node:
        return False
    if is_returning:
        return position < header.u8(HOPS_OFFSET) and hop_after(header, position) == hop
    return position > 0 and hop_before(header, position) == hop


def path_of(header: Buffer) -> Path:
    return wire.unpack_dumb(header.to_bytes()).path if header.size else ()


def stamped_of(header: Buffer, is_probe: bool) -> Stamped:
    path, position, class_id, tag, sequence, stamps = wire.unpack_dumb(header.to_bytes())
    return Stamped(path, position, class_id, tag, sequence or 0, stamps, is_probe)
