"""Ethernet frames: those of hosts, and the engine's own LLDP frames and probes."""

import hmac
import struct
from typing import NamedTuple

from cpnd.sdn.openflow.messages import UNTAGGED

IPV4, ARP, VLAN, IPV6, LLDP = 0x0800, 0x0806, 0x8100, 0x86DD, 0x88CC
PROBE = 0x07C3  # section VI.A of the paper
SERVICE_VLAN = 0x88A8
LEAST_ETHERTYPE = 0x0600  # below it, the field is an 802.3 length
LEAST_FRAME_BYTES = 60
MAX_FRAME_BYTES = 16_384
TOKEN_BYTES = 8
SIGNATURE_BYTES = 16
LLDP_LIFETIME_S = 120
ARP_REQUEST = 1

_NEAREST_BRIDGE = bytes.fromhex("0180c200000e")
_CHASSIS_ID, _PORT_ID, _TIME_TO_LIVE, _DESCRIPTION = 1, 2, 3, 4
_LOCALLY_ASSIGNED = b"\x07"
_ARP_OVER_ETHERNET = bytes.fromhex("000108000604")
_ORIGIN = struct.Struct("!QId")  # switch, port, time of sending


class Frame(NamedTuple):
    destination: bytes
    source: bytes
    tag: int | None  # None without a VLAN header
    ethertype: int
    payload: bytes

    @property
    def is_multicast(self) -> bool:
        return bool(self.destination[0] & 1)

    @property
    def is_link_local(self) -> bool:
        """Addressed to a group that IEEE 802.1D forbids a bridge to forward."""
        return self.destination[:5] == _NEAREST_BRIDGE[:5] and self.destination[5] < 16

    def to_bytes(self, tag: int = UNTAGGED) -> bytes:
        header = struct.pack("!HH", VLAN, tag) if tag else b""
        return self.destination + self.source + header + self.ethertype.to_bytes(2) + self.payload


class Arp(NamedTuple):
    operation: int
    sender: bytes
    target: bytes


def parse(data: bytes) -> Frame | None:
    if not 18 <= len(data) <= MAX_FRAME_BYTES:
        return None
    ethertype, control, inner = struct.unpack_from("!HHH", data, 12)
    if ethertype in (VLAN, SERVICE_VLAN):
        return Frame(data[:6], data[6:12], control & 0xFFF, inner, data[18:])
    return Frame(data[:6], data[6:12], None, ethertype, data[14:])


def parse_arp(frame: Frame) -> Arp | None:
    body = frame.payload
    if frame.ethertype != ARP or len(body) < 28 or not body.startswith(_ARP_OVER_ETHERNET):
        return None
    return Arp(int.from_bytes(body[6:8]), body[14:18], body[24:28])


def probe(source: bytes, destination: bytes, token: bytes) -> bytes:
    return Frame(destination, source, None, PROBE, token).to_bytes().ljust(LEAST_FRAME_BYTES, b"\0")


def lldp(source: bytes, switch: int, port: int, now: float, secret: bytes) -> bytes:
    """The port description holds the origin and its signature, so a host cannot invent a link."""
    origin = _ORIGIN.pack(switch, port, now)
    fields = (
        (_CHASSIS_ID, _LOCALLY_ASSIGNED + b"dpid:%016x" % switch),
        (_PORT_ID, _LOCALLY_ASSIGNED + b"%d" % port),
        (_TIME_TO_LIVE, LLDP_LIFETIME_S.to_bytes(2)),
        (_DESCRIPTION, (origin + _sign(origin, secret)).hex().encode()),
        (0, b""),
    )
    body = b"".join((kind << 9 | len(value)).to_bytes(2) + value for kind, value in fields)
    return Frame(_NEAREST_BRIDGE, source, None, LLDP, body).to_bytes()


def lldp_origin(frame: Frame, secret: bytes) -> tuple[int, int, float] | None:
    """The switch, port and time of an LLDP frame that was signed with this secret."""
    body = frame.payload
    for _ in range(_DESCRIPTION - 1):
        body = body[2 + (int.from_bytes(body[:2]) & 0x1FF) :]
    try:
        signed = bytes.fromhex(body[2 : 2 + 2 * (_ORIGIN.size + SIGNATURE_BYTES)].decode())
    except ValueError:
        return None
    origin, signature = signed[: _ORIGIN.size], signed[_ORIGIN.size :]
    if not hmac.compare_digest(signature, _sign(origin, secret)):
        return None
    switch, port, sent_at = _ORIGIN.unpack(origin)
    return switch, port, sent_at


def _sign(data: bytes, secret: bytes) -> bytes:
    return hmac.digest(secret, data, "sha256")[:SIGNATURE_BYTES]
