"""The messages of `cpn`, and the link reports that they carry."""

import math
import struct
from collections.abc import Iterator, Sequence
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from cpnd.routing.base import Link, Message
from cpnd.routing.goals import MOST_LOSS, Quality
from cpnd.routing.paths import MAX_HOPS, U8, U16, U32, Hop, NodeId, WirePath

MAX_REPORTED_LINKS = 21  # with their marks, they fill a report's 360 bytes

# The link's number and peer, then half floats: delay, base delay, jitter, loss, load and capacity.
_RECORD = struct.Struct("!BH6e")
# After the records come three zeros, which begin no record, and two bytes of marks for each link.
_MARKS = bytes(3)
_TOP, _LAYERED, _BACKUP, _MOST_AGE = 0x80, 0x40, 0x20, 0x1F  # the first byte; the age is in seconds
_MOST_DOUBT = 0x7F  # the second holds the doubt's square root
_LARGEST = 65504.0
_DOWN = 1.0  # as a loss
_Ms = Annotated[float, Meta(ge=0, le=1e12)]
_Share = Annotated[float, Meta(ge=0, le=1)]


class Report(Struct, array_like=True, omit_defaults=True, gc=False):
    """What one node says of its own links. The link that the packet took comes first."""

    stamp: U32
    links: Annotated[bytes, Meta(max_length=360)]
    complete: bool = False  # any link that it leaves out is down
    relays: Annotated[bytes, Meta(max_length=MAX_REPORTED_LINKS)] = b""  # each link's peer_relays


class Smart(Message, tag=32):
    class_id: U16
    destination: NodeId
    path: WirePath  # so far
    guide: Annotated[tuple[Hop, ...], Meta(max_length=MAX_HOPS)] = ()  # to take before searching
    max_hops: U8 = MAX_HOPS


class Flood(Message, tag=33):
    class_id: U16
    destination: NodeId
    serial: U32
    path: WirePath
    fan_out: U16
    by_hops: bool = False  # pass on later copies too, if they took fewer hops


class Ack(Message, tag=34):
    """Returns along `path`, gaining a report at each node. It may come from a dead end."""

    kind: U8
    class_id: U16
    destination: NodeId
    path: WirePath
    reports: Annotated[list[Report], Meta(max_length=MAX_HOPS + 1)]  # last node first
    sequence: U32 = 0  # of a probe
    received: U32 = 0  # data packets with the probe's tag
    onward: tuple[_Ms, _Ms, _Share] | None = None  # delay, jitter and loss to the destination


OF_PROBE, OF_SMART, OF_FLOOD = range(3)


class Notice(Message, tag=35):
    """Tells a source at once that a link which it uses has changed."""

    path: WirePath  # from the source to the node that reports
    position: U8
    report: Report


class Record(NamedTuple):
    hop: int
    up: bool
    quality: Quality
    base_delay_ms: float
    load_bps: float
    capacity_bps: float  # 0 if unknown
    layered: bool = False
    backup: bool = False
    doubt: float = 0.0
    age_s: float = 0.0  # of the figures


def record_of(link: Link, now: float) -> Record:
    capacity_bps = min(filter(None, (link.rate_bps, link.capacity_bps)), default=0.0)
    figures = (link.quality, link.base_delay_ms, link.load_bps, capacity_bps)
    age_s = now - link.measured_at if link.up and link.measured_at > -math.inf else 0.0
    return Record(link.hop, link.up, *figures, link.layered, link.backup, link.doubt, age_s)


def report_of(links: Sequence[Link], stamp: int, now: float, complete: bool = False) -> Report:
    relays = bytes(link.peer_relays for link in links).rstrip(b"\0")
    return Report(stamp, pack_links(links, now), complete, relays)


def pack_links(links: Sequence[Link], now: float = 0.0) -> bytes:
    records = [record_of(link, now) for link in links]
    marks = b"".join(map(_pack_marks, records))
    return b"".join(map(_pack_record, records)) + (_MARKS + marks if marks.strip(b"\x80") else b"")


def _pack_record(record: Record) -> bytes:
    delay_ms, jitter_ms, loss, _ = record.quality
    loss = min(loss, 0.99) if record.up else _DOWN
    rates = (record.load_bps / 1e6, record.capacity_bps / 1e6)
    figures = (min(x, _LARGEST) for x in (delay_ms, record.base_delay_ms, jitter_ms, loss, *rates))
    return _RECORD.pack(record.hop >> 16, record.hop & 0xFFFF, *figures)


def _pack_marks(record: Record) -> bytes:
    age = min(_MOST_AGE, int(record.age_s))
    flags = _LAYERED * record.layered | _BACKUP * record.backup
    return bytes([_TOP | flags | age, _TOP | round(_MOST_DOUBT * math.sqrt(record.doubt))])


def unpack_links(links: bytes) -> Iterator[Record]:
    """Skips records that no honest node could have written."""
    size = _RECORD.size
    starts = range(0, len(links) + 1, size)
    end = next((at for at in starts if links.startswith(_MARKS, at)), starts[-1])
    marks = iter(links[end + len(_MARKS) :])
    for number, peer, *figures in _RECORD.iter_unpack(links[:end]):
        flags, doubt = next(marks, 0), ((next(marks, 0) & _MOST_DOUBT) / _MOST_DOUBT) ** 2
        if peer and min(figures) >= 0 and math.isfinite(sum(figures)):
            delay_ms, base_ms, jitter_ms, loss, load, capacity = figures
            quality = Quality(delay_ms, jitter_ms, min(loss, MOST_LOSS))
            head = (number << 16 | peer, loss < _DOWN, quality, base_ms, load * 1e6, capacity * 1e6)
            yield Record(*head, flags & _LAYERED > 0, flags & _BACKUP > 0, doubt, flags & _MOST_AGE)
