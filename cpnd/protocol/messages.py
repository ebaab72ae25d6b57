"""The messages between two nodes themselves, and the MessagePack codec of all control frames."""

import functools
import operator
from collections.abc import Sequence
from enum import IntFlag
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Raw

from cpnd.routing.base import RELAYS_FREELY, Message, Parcel
from cpnd.routing.paths import U8, U16, U32, NodeId, WirePath

MAX_PARCELS = 256  # in one carrier
WORD = 0xFFFFFFFF


class Feature(IntFlag):
    """What a node supports, as its handshakes tell."""

    NONE = 0
    LINK_LAYER = 1 << 0  # always set: its engine answers with receipts, and idle links rest
    MEMBERSHIP = 1 << 1  # node messages 16 to 23
    DIRECT_LINKS = 1 << 2  # node messages 24 to 31
    TCP_LINKS = 1 << 3  # node message 32
    PARITY = 1 << 4  # frame kinds 10 to 13: parity, bundles, and those of a shared queue


class Ping(Message, tag=1):
    stamp: U32
    urgent: bool = False  # it passed the queue, so its delay says nothing of data's
    relays: U8 = RELAYS_FREELY


class Pong(Message, tag=2):
    echo: U32
    urgent: bool
    arrived: U32  # the answering node's clock
    held_us: U32
    expected: U32
    received: U32
    relays: U8 = RELAYS_FREELY


class MtuProbe(Message, tag=3):
    padding: bytes


class MtuReply(Message, tag=4):
    size: U16


class Goodbye(Message, tag=5):
    pass


class Trace(Message, tag=6):
    """Follows a route. Every node that it reaches answers, with the figures of the last link."""

    id: U32
    destination: NodeId
    class_id: U16
    route: WirePath  # as far as it is known
    position: U8
    figures: tuple[U32, U32, U32]  # delay and jitter in µs, and loss in millionths


class TraceReply(Message, tag=7):
    id: U32
    walked: WirePath
    position: U8
    figures: tuple[U32, U32, U32]


class SharedKey(Message, tag=8):
    """The sender hears the receiver's key from two hosts."""

    hosts: Annotated[list[Annotated[str, Meta(max_length=64)]], Meta(max_length=2)]


class HearingPing(Ping, tag=9):
    """Its sender misses answers, yet frames do reach it. So both directions work, under load."""


NODE_MESSAGES = (Ping, HearingPing, Pong, MtuProbe, MtuReply, Goodbye, Trace, TraceReply, SharedKey)


class Carrier(msgspec.Struct, array_like=True, gc=False):
    parcels: Annotated[list[Parcel], Meta(max_length=MAX_PARCELS)]
    label: Raw = Raw(b"\xc0")  # nil, or a message of the routing algorithm


encode = msgspec.msgpack.Encoder().encode


class Decoder:
    def __init__(self, types: Sequence[Any]) -> None:
        self._decode = msgspec.msgpack.Decoder(
            functools.reduce(operator.or_, types, type(None))
        ).decode

    def __call__(self, data: bytes | Raw) -> Any:
        """None for what is malformed, or of a type that only later releases know."""
        try:
            return self._decode(data)
        except (msgspec.DecodeError, RecursionError, UnicodeDecodeError):
            return None


@functools.cache
def decoder_for(*types: Any) -> Decoder:
    return Decoder(types)
