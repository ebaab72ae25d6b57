"""Finds the owner of an address, by longest prefix."""

from collections.abc import Sequence

from cpnd.engine.interface import WirePrefix
from cpnd.engine.ip.header import Header
from cpnd.engine.ip.ranges import RANGE_BYTES, pack_ranges
from cpnd.native.buffer import Buffer, buffer_of


class PrefixTable:
    """An owner of 0 is none."""

    def __init__(self, owners: Sequence[tuple[WirePrefix, int]] = ()) -> None:
        ipv4, ipv6 = buffer_of(pack_ranges(owners, 4)), buffer_of(pack_ranges(owners, 16))
        self._sources, self._destinations = _Search(ipv4, ipv6), _Search(ipv4, ipv6)

    def of_source(self, header: Header) -> int:
        return self._sources.owner(header.version, header.source_high, header.source_low)

    def of_destination(self, header: Header) -> int:
        return self._destinations.owner(
            header.version, header.destination_high, header.destination_low
        )


class _Search:
    """It remembers its last answer, as packets come in runs."""

    def __init__(self, ipv4: Buffer, ipv6: Buffer) -> None:
        self._ipv4, self._ipv6 = ipv4, ipv6
        self._version = self._high = self._low = self._owner = 0

    def owner(self, version: int, high: int, low: int) -> int:
        if low != self._low or high != self._high or version != self._version:
            self._owner = self._bisect(version, high, low)
            self._version, self._high, self._low = version, high, low
        return self._owner

    def _bisect(self, version: int, high: int, low: int) -> int:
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
