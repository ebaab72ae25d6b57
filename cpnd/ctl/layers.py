"""Scapy layers for cpnd. Import this module, and `rdpcap` dissects two kinds of file.

One is from `cpnctl capture`: frames without their link encryption. The other is from tcpdump on
the underlay, where only a datagram's header is in the clear.
"""

# Scapy reads each layer's fields from a list on its class.
# ruff: noqa: RUF012

from typing import Any

import msgspec
from scapy.fields import (
    ByteEnumField,
    ByteField,
    ConditionalField,
    FieldLenField,
    FieldListField,
    FlagsField,
    IntField,
    LongField,
    PacketLenField,
    PacketListField,
    ShortField,
    StrField,
    ThreeBytesField,
    XShortField,
    XStrField,
    XStrLenField,
)
from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import CookedLinux
from scapy.packet import Packet, bind_bottom_up, bind_layers

from cpnd.config import DEFAULT_PORT
from cpnd.ctl.commands.capture import FRAME_ETHERTYPE
from cpnd.engine import wire
from cpnd.protocol import messages

_TYPES = {wire.INITIATION: "initiation", wire.RESPONSE: "response", wire.TRANSPORT: "transport"}
_KINDS = {
    wire.DUMB: "dumb",
    wire.FRAGMENT: "fragment",
    wire.NODE: "node",
    wire.ROUTING: "routing",
    wire.COUNTED_ROUTING: "counted routing",
    wire.CARRIER: "carrier",
    wire.RECEIPT: "receipt",
    wire.POLL: "poll",
    wire.PRESSURE: "pressure",
    wire.PARITY: "parity",
    wire.QUEUE: "queue",
    wire.CROWDED: "crowded",
}
_decode_node_message = messages.decoder_for(*messages.NODE_MESSAGES)


class Datagram(Packet):
    name = "cpnd datagram"
    fields_desc = [ByteEnumField("type", wire.TRANSPORT, _TYPES), ThreeBytesField("index", 0)]


class Initiation(Packet):
    fields_desc = [
        ShortField("sender", 0),
        ByteField("link", 0),
        LongField("incarnation", 0),
        IntField("attempt", 0),
        XStrField("sealed", b""),
    ]


class Response(Packet):
    fields_desc = [IntField("initiator_index", 0), XStrField("sealed", b"")]


class Transport(Packet):
    fields_desc = [
        IntField("counter", 0),
        FieldLenField("length", None, length_of="sealed"),
        XStrLenField("sealed", b"", length_from=lambda packet: packet.length),
    ]


class EndToEnd(Packet):
    name = "cpnd end-to-end payload"
    fields_desc = [
        ByteEnumField("type", wire.TRANSPORT, _TYPES),
        ThreeBytesField("index", 0),
        ConditionalField(IntField("counter", 0), lambda packet: packet.type == wire.TRANSPORT),
        XStrField("sealed", b""),
    ]


class Body(Packet):
    fields_desc = [ByteEnumField("kind", wire.DUMB, _KINDS)]


class Hop(Packet):
    fields_desc = [ByteField("link", 0), ShortField("node", 0)]

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s


def _is_stamped(packet: Packet) -> bool:
    return bool(packet.flags & wire.STAMPED)


def _is_protected(packet: Packet) -> bool:
    return bool(packet.flags & wire.PROTECTED)


class Dumb(Packet):
    fields_desc = [
        FlagsField("flags", 0, 8, ["stamped", "protected", "returned", "moved", "prompt"]),
        ShortField("class_id", 0),
        ByteField("tag", 0),
        ByteField("position", 0),
        FieldLenField("hops", None, count_of="path", fmt="B"),
        ShortField("source", 0),
        PacketListField("path", [], Hop, count_from=lambda packet: packet.hops),
        ConditionalField(IntField("sequence", 0), _is_stamped),
        ConditionalField(
            FieldListField("stamps", [], IntField("", 0), count_from=lambda packet: packet.hops),
            _is_stamped,
        ),
        ConditionalField(ShortField("number", 0), _is_protected),
        ConditionalField(XShortField("marks", 0), _is_protected),
        ConditionalField(ShortField("distance", 0), _is_protected),
        ConditionalField(ByteField("life", 0), _is_protected),
    ]

    def mysummary(self) -> str:
        path = " > ".join(map(str, [self.source, *(hop.node for hop in self.path)]))
        return f"dumb {path}, class {self.class_id}, position {self.position}"


class Fragment(Packet):
    fields_desc = [ShortField("id", 0), ByteField("index", 0), ByteField("count", 0)]


class Counts(Packet):
    fields_desc = [IntField("expected", 0), IntField("received", 0)]


class _PackedField(StrField):
    def i2repr(self, pkt: Any, x: bytes) -> str:
        return repr(pkt.value)


class Message(Packet):
    """A routing algorithm's message, or a carrier. `value` lists its tag and then its fields."""

    fields_desc = [_PackedField("packed", b"")]

    @property
    def value(self) -> Any:
        try:
            return msgspec.msgpack.decode(self.packed)
        except (ValueError, RecursionError):
            return self.packed

    def mysummary(self) -> str:
        return f"{self.value!r:.100}"


class NodeMessage(Message):
    """`value` is one of `cpnd.protocol.messages`, with named fields."""

    @property
    def value(self) -> Any:
        return _decode_node_message(self.packed) or super().value


class Frame(Packet):
    """A record of `cpnctl capture`. The layer below it tells the direction."""

    name = "cpnd frame"
    fields_desc = [
        ByteField("link", 0),
        ShortField("peer", 0),
        FieldLenField("length", None, length_of="body"),
        PacketLenField("body", Body(), Body, length_from=lambda packet: packet.length),
    ]

    def mysummary(self) -> str:
        is_outgoing = self.underlayer is not None and self.underlayer.pkttype == 4
        body = self.body.lastlayer().mysummary() or self.body.summary()
        return f"{'to' if is_outgoing else 'from'} node {self.peer}: {body}"


bind_layers(CookedLinux, Frame, proto=FRAME_ETHERTYPE)
bind_layers(CookedLinux, IPv6, proto=0x86DD)
bind_layers(Frame, EndToEnd)
bind_layers(Body, Dumb, kind=wire.DUMB)
bind_layers(Body, Fragment, kind=wire.FRAGMENT)
bind_layers(Body, NodeMessage, kind=wire.NODE)
bind_layers(Body, Counts, kind=wire.COUNTED_ROUTING)
bind_bottom_up(Body, Message, kind=wire.CARRIER)
bind_layers(Body, Message, kind=wire.ROUTING)
bind_layers(Counts, Message)

bind_bottom_up(UDP, Datagram, sport=DEFAULT_PORT)
bind_layers(UDP, Datagram, dport=DEFAULT_PORT)
bind_layers(Datagram, Initiation, type=wire.INITIATION)
bind_layers(Datagram, Response, type=wire.RESPONSE)
bind_layers(Datagram, Transport, type=wire.TRANSPORT)
bind_layers(Transport, EndToEnd)
