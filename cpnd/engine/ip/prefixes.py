"""Finds the owner of an address, by longest prefix."""

from collections.abc import Sequence

from cpnd.engine.interface import WirePrefix
from cpnd.engine.ip.header import Header
from cpnd.engine.ip.ranges import RANGE_BYTES, pack_ranges
from cpnd.native.buffer import buffer_of


class PrefixTable:
    """An owner of 0 is none."""

    def __init__(self, owners: Sequence[tuple[WirePrefix, int]] = ()) -> None:
        self._ipv4 = buffer_of(pack_ranges(owners, 4))
        self._ipv6 = buffer_of(pack_ranges(owners, 16))

    def of_source(self, header: Header) -> int:
        return self._owner(header.version, header.source_high, header.source_low)

    def of_destination(self, header: Header) -> int:
        return self._owner(header.version, header.destination_high, header.destination_low)

    def _owner(self, version: int, high: int, low: int) -> int:
        ranges = self._ipv4 if version == 4 else self._ipv6
        first, end = 0, ranges.size // RANGE_BYTES
        while end - first > 1:
            middle = first + end >> 1
            start_high = 0 if version == 4 else ranges.u64(middle * RANGE_BYTES)
            if start_high < high or (
                start_high == high and ranges.u64(middle * RANGE_BYTES + 8) <= low
            ):
                first = middle
            else:
                end = middle
        return ranges.u32(first * RANGE_BYTES + 16)
