"""What a report says of one link, and its bytes on the wire."""

import math
import struct
from collections.abc import Sequence

from cpnd.routing.base import Link
from cpnd.routing.goals import MOST_LOSS, Quality, make_quality

# The link's number and peer, then half floats: delay, base delay, jitter, loss, load and capacity.
_RECORD = struct.Struct("!BH6e")
# After the records come three zeros, which begin no record, and two bytes of marks for each link.
_MARKS = bytes(3)
_TOP, _LAYERED, _BACKUP, _MOST_AGE = 0x80, 0x40, 0x20, 0x1F  # the first byte; the age is in seconds
_MOST_DOUBT = 0x7F  # the second holds the doubt's square root
_LARGEST = 65504.0
_DOWN = 1.0  # as a loss


class Record:
    """It is never changed once it is made."""

    def __init__(self, hop: int, up: bool, quality: Quality) -> None:
        self.hop, self.up, self.quality = hop, up, quality
        self.base_delay_ms = self.load_bps = self.doubt = 0.0
        self.capacity_bps = 0.0  # if unknown
        self.age_s = 0.0  # of the figures
        self.layered = self.backup = False

    def copy(self, hop: int, up: bool, load_bps: float) -> "Record":
        record = Record(hop, up, self.quality)
        record.base_delay_ms, record.capacity_bps = self.base_delay_ms, self.capacity_bps
        record.load_bps, record.doubt, record.age_s = load_bps, self.doubt, self.age_s
        record.layered, record.backup = self.layered, self.backup
        return record


def record_of(link: Link, now: float) -> Record:
    record = Record(link.hop, link.up, link.quality)
    rate_bps, capacity_bps, measured_at = (
        link.rate_bps or 0,
        link.capacity_bps or 0,
        link.measured_at,
    )
    record.capacity_bps = min(rate_bps or capacity_bps, capacity_bps or rate_bps)
    record.base_delay_ms, record.load_bps = link.base_delay_ms, link.load_bps
    record.layered, record.backup, record.doubt = link.layered, link.backup, link.doubt
    record.age_s = now - measured_at if record.up and measured_at > -math.inf else 0.0
    return record


def pack_links(links: Sequence[Link], now: float = 0.0) -> bytes:
    packed, marks = [], []
    for link in links:
        record = record_of(link, now)
        packed.append(_pack_record(record))
        flags = _LAYERED * record.layered | _BACKUP * record.backup
        marks.append(_TOP | flags | int(min(_MOST_AGE, record.age_s)))
        marks.append(_TOP | round(_MOST_DOUBT * math.sqrt(record.doubt)) if record.doubt else _TOP)
    return b"".join(packed) + (_MARKS + bytes(marks) if marks.count(_TOP) < len(marks) else b"")


def _pack_record(record: Record) -> bytes:
    delay_ms, jitter_ms, loss, _ = record.quality
    return _RECORD.pack(
        record.hop >> 16,
        record.hop & 0xFFFF,
        min(delay_ms, _LARGEST),
        min(record.base_delay_ms, _LARGEST),
        min(jitter_ms, _LARGEST),
        min(loss, 0.99) if record.up else _DOWN,
        min(record.load_bps / 1e6, _LARGEST),
        min(record.capacity_bps / 1e6, _LARGEST),
    )


def unpack_links(links: bytes) -> list[Record]:
    """Skips records that no honest node could have written."""
    records, end, size = [], 0, _RECORD.size
    while end + size <= len(links) and not links.startswith(_MARKS, end):
        end += size
    marks = iter(links[end + len(_MARKS) :])
    for figures in _RECORD.iter_unpack(links[:end]):
        number, peer, delay_ms, base_ms, jitter_ms, loss, load, capacity = figures
        flags, doubt = next(marks, 0), next(marks, 0) & _MOST_DOUBT
        is_finite = math.isfinite(delay_ms + base_ms + jitter_ms + loss + load + capacity)
        if peer and is_finite and min(delay_ms, base_ms, jitter_ms, loss, load, capacity) >= 0:
            quality = make_quality(delay_ms, jitter_ms, min(loss, MOST_LOSS), 1)
            record = Record(number << 16 | peer, loss < _DOWN, quality)
            record.base_delay_ms, record.load_bps = base_ms, load * 1e6
            record.capacity_bps, record.doubt = capacity * 1e6, (doubt / _MOST_DOUBT) ** 2
            record.layered, record.backup = flags & _LAYERED > 0, flags & _BACKUP > 0
            record.age_s = flags & _MOST_AGE
            records.append(record)
    return records
