"""Builds the answer to a packet that the overlay cannot deliver, or may not."""

import struct

from cpnd.engine.ip.header import parse

_ICMP, _TCP, _UDP, _ICMPV6 = 1, 6, 17, 58
_FIN, _SYN, _RST, _ACK = 1, 2, 4, 16
_TCP_HEADER = struct.Struct("!HHIIBB6x")  # ports, sequence, acknowledgement, length, flags
_CHECKSUM_AT = {_TCP: 16, _UDP: 6}
_NO_HOST, _PROHIBITED = (1, 3), (13, 1)  # codes of "unreachable", in ICMP and in ICMPv6
_IPV4_ERRORS = frozenset({3, 4, 5, 11, 12})
_QUOTED_V4, _QUOTED_V6 = 548, 1232  # fill the least MTUs, as RFC 1812 and RFC 4443 ask


def refusal(packet: bytes) -> bytes | None:
    """TCP gets a reset (RFC 9293, 3.10.7.1), since ICMP does not end an open connection."""
    parsed = parse(packet)
    if not parsed or parsed.protocol != _TCP or len(packet) < parsed.transport_at + 20:
        return unreachable(packet, _PROHIBITED)
    near, far, sequence, ack, length, flags = _TCP_HEADER.unpack_from(packet, parsed.transport_at)
    if flags & _RST:
        return None
    sequence += len(packet) - parsed.transport_at - 4 * (length >> 4)
    sequence += (flags & (_SYN | _FIN)).bit_count()
    rest = (ack, 0, 0x50, _RST) if flags & _ACK else (0, sequence % 2**32, 0x50, _RST | _ACK)
    return ip_packet(parsed.destination, parsed.source, _TCP, _TCP_HEADER.pack(far, near, *rest))


def unreachable(packet: bytes, codes: tuple[int, int] = _NO_HOST) -> bytes | None:
    """None where no error may be sent. It comes from the address that could not be reached,
    since Linux drops a packet that enters with one of the host's own."""
    parsed = parse(packet)
    if parsed is None or parsed.is_multicast() or parsed.fragment_offset or not any(parsed.source):
        return None
    kind = packet[parsed.transport_at : parsed.transport_at + 1] or b"\3"
    ends = parsed.destination, parsed.source
    if len(parsed.source) == 4:
        if parsed.protocol == _ICMP and kind[0] in _IPV4_ERRORS:
            return None
        return ip_packet(*ends, _ICMP, struct.pack("BB6x", 3, codes[0]) + packet[:_QUOTED_V4], 0xC0)
    if parsed.protocol == _ICMPV6 and kind[0] < 128:
        return None
    return ip_packet(*ends, _ICMPV6, struct.pack("BB6x", 1, codes[1]) + packet[:_QUOTED_V6])


def ip_packet(source: bytes, destination: bytes, protocol: int, body: bytes, tos: int = 0) -> bytes:
    """`body` is of ICMP, TCP or UDP, with zeros for its checksum."""
    addresses = source + destination
    pseudo_header = (
        b"" if protocol == _ICMP else addresses + struct.pack("!II", len(body), protocol)
    )
    body = _summed(body, _CHECKSUM_AT.get(protocol, 2), pseudo_header)
    if len(source) == 16:
        return struct.pack("!IHBB", 6 << 28 | tos << 20, len(body), protocol, 64) + addresses + body
    header = struct.pack("!BBHIBBH", 0x45, tos, 20 + len(body), 0, 64, protocol, 0) + addresses
    return _summed(header, 10) + body


def _summed(data: bytes, at: int, pseudo_header: bytes = b"") -> bytes:
    """The data with its Internet checksum written at this offset."""
    covered = pseudo_header + data + bytes(len(data) % 2)
    checksum = -int.from_bytes(covered) % 0xFFFF or 0xFFFF  # to UDP, 0 would mean none
    return data[:at] + checksum.to_bytes(2) + data[at + 2 :]
