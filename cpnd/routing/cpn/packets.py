"""The messages of `cpn`, and the link reports that they carry."""

from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta, Struct

from cpnd.routing.base import Link, Message
from cpnd.routing.cpn.records import pack_links
from cpnd.routing.paths import MAX_HOPS, U8, U16, U32, Hop, NodeId, WirePath

MAX_REPORTED_LINKS = 21  # with their marks, they fill a report's 360 bytes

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


def report_of(links: Sequence[Link], stamp: int, now: float, complete: bool = False) -> Report:
    relays = bytes([link.peer_relays for link in links]).rstrip(b"\0")
    return Report(stamp, pack_links(links, now), complete, relays)
