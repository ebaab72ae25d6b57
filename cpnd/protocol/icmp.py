"""Builds "host unreachable" for a packet that the overlay cannot deliver."""

import struct

from cpnd.engine.ip.header import parse

_ICMP, _UDP, _ICMPV6 = 1, 17, 58
_IPV4_ERRORS = frozenset({3, 4, 5, 11, 12})
_QUOTED_V4, _QUOTED_V6 = 548, 1232  # fill the least MTUs, as RFC 1812 and RFC 4443 ask


def unreachable(packet: bytes) -> bytes | None:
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
        return ip_packet(*ends, _ICMP, b"\3\1" + bytes(6) + packet[:_QUOTED_V4], 0xC0)
    if parsed.protocol == _ICMPV6 and kind[0] < 128:
        return None
    return ip_packet(*ends, _ICMPV6, b"\1\3" + bytes(6) + packet[:_QUOTED_V6])


def ip_packet(source: bytes, destination: bytes, protocol: int, body: bytes, tos: int = 0) -> bytes:
    """`body` is an ICMP message or a UDP datagram, with zeros for its checksum."""
    addresses = source + destination
    pseudo_header = (
        b"" if protocol == _ICMP else addresses + struct.pack("!II", len(body), protocol)
    )
    body = _summed(body, 6 if protocol == _UDP else 2, pseudo_header)
    if len(source) == 16:
        return struct.pack("!IHBB", 6 << 28 | tos << 20, len(body), protocol, 64) + addresses + body
    header = struct.pack("!BBHIBBH", 0x45, tos, 20 + len(body), 0, 64, protocol, 0) + addresses
    return _summed(header, 10) + body


def _summed(data: bytes, at: int, pseudo_header: bytes = b"") -> bytes:
    """The data with its Internet checksum written at this offset."""
    covered = pseudo_header + data + bytes(len(data) % 2)
    checksum = -int.from_bytes(covered) % 0xFFFF or 0xFFFF  # to UDP, 0 would mean none
    return data[:at] + checksum.to_bytes(2) + data[at + 2 :]
