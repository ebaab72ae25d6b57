"""Turns nested prefixes into sorted ranges of addresses.

This module is not compiled: compiled code keeps the GIL, and a large table would stall packets.
"""

from collections.abc import Iterable

from cpnd.engine.interface import WirePrefix

RANGE_BYTES = 20  # its first address (16), and its owner (4)


def pack_ranges(owners: Iterable[tuple[WirePrefix, int]], address_bytes: int) -> bytes:
    """The longest prefix wins, and the later of two equal ones. What none covers has owner 0."""
    bits = 8 * address_bytes
    by_prefix = {
        int.from_bytes(network) >> bits - length << bits - length << 8 | length: owner
        for (network, length), owner in owners
        if len(network) == address_bytes
    }
    ranges, around = {0: 0}, [(1 << bits, 0)]  # the end and the owner of each open prefix
    for key in [*sorted(by_prefix), (1 << bits) - 1 << 8 | 0xFF]:
        while around[-1][0] <= key >> 8:
            end = around.pop()[0]
            ranges[end] = around[-1][1]
        if key in by_prefix:
            ranges[key >> 8] = by_prefix[key]
            around.append(((key >> 8) + (1 << bits - (key & 0xFF)), by_prefix[key]))
    return b"".join(
        [(start << 32 | owner).to_bytes(RANGE_BYTES) for start, owner in ranges.items()]
    )
