"""Reads an IP packet's addresses, protocol and ports, and marks congestion on it."""

from cpnd.engine.wire import CE, TCP
from cpnd.native.buffer import Buffer, buffer_of
from cpnd.native.checksum import crc32

_MAX_EXTENSION_HEADERS = 8
_IPV6_FRAGMENT = 44


class Header:
    """It is filled anew for each packet. An address is two halves; IPv4 has only the low one."""

    def __init__(self) -> None:
        self.version = self.protocol = self.dscp = self.ecn = self.size = 0
        self.source_high = self.source_low = self.destination_high = self.destination_low = 0
        self.transport_at = 0
        self.has_ports, self.source_port, self.destination_port = False, 0, 0
        self.is_fragment, self.fragment_offset, self.fragment_id = False, 0, 0
        self.is_bare_ack = False  # of TCP

    def parse(self, packet: Buffer) -> bool:
        """False unless it is a whole IPv4 or IPv6 packet."""
        self.size = packet.size
        self.version = packet.u8(0) >> 4 if self.size >= 20 else 0
        if not (self._parse_ipv4(packet) if self.version == 4 else self._parse_ipv6(packet)):
            return False
        at = self.transport_at
        self.has_ports = (
            self.protocol in (6, 17, 33, 132, 136)  # TCP, UDP, DCCP, SCTP, UDP-Lite
            and not self.fragment_offset
            and at + 4 <= self.size
        )
        ports = packet.u32(at) if self.has_ports else 0
        self.source_port, self.destination_port = ports >> 16, ports & 0xFFFF
        self.is_bare_ack = False
        if self.has_ports and self.protocol == TCP and at + 20 <= self.size <= at + 60:
            word = packet.u16(at + 12)
            is_only_ack = word & 0x17 == 0x10  # of ACK, RST, SYN and FIN
            self.is_bare_ack = is_only_ack and self.size == at + 4 * (word >> 12)
        return True

    def _parse_ipv4(self, packet: Buffer) -> bool:
        first, second = packet.u32(0), packet.u32(4)
        self.transport_at, self.protocol = 4 * (first >> 24 & 15), packet.u8(9)
        self.dscp, self.ecn = first >> 18 & 63, first >> 16 & CE
        self.fragment_id, self.fragment_offset = second >> 16, 8 * (second & 0x1FFF)
        self.is_fragment = second & 0x3FFF != 0
        self.source_high, self.source_low = 0, packet.u32(12)
        self.destination_high, self.destination_low = 0, packet.u32(16)
        return 20 <= self.transport_at <= self.size and first & 0xFFFF == self.size

    def _parse_ipv6(self, packet: Buffer) -> bool:
        if self.version != 6 or packet.u16(4) + 40 != self.size:
            return False
        first, protocol, at = packet.u16(0), packet.u8(6), 40
        self.dscp, self.ecn = first >> 6 & 63, first >> 4 & CE
        self.source_high, self.source_low = packet.u64(8), packet.u64(16)
        self.destination_high, self.destination_low = packet.u64(24), packet.u64(32)
        self.is_fragment, self.fragment_offset, self.fragment_id = False, 0, 0
        for _ in range(_MAX_EXTENSION_HEADERS):
            # Hop-by-hop, routing, fragment and destination options.
            if self.fragment_offset or protocol not in (0, 43, 44, 60):
                break
            if at + 8 > self.size:
                return False
            if protocol == _IPV6_FRAGMENT:
                self.is_fragment, self.fragment_id = True, packet.u32(at + 4)
                self.fragment_offset = packet.u16(at + 2) & 0xFFF8
                protocol, at = packet.u8(at), at + 8
            else:
                protocol, at = packet.u8(at), at + 8 + 8 * packet.u8(at + 1)
        self.protocol, self.transport_at = protocol, at
        return at <= self.size

    def is_multicast(self) -> bool:
        if self.version == 4:
            return self.destination_low >> 24 >= 224
        return self.destination_high >> 56 == 255

    def flow(self, is_reversed: bool) -> int:
        """A hash of the addresses and ports, which is never 0. Its lowest byte is the bucket."""
        crc = self._add_address(self.protocol, not is_reversed)
        crc = self._add_address(crc, is_reversed)
        if self.has_ports and is_reversed:
            crc = crc32(crc, self.destination_port << 16 | self.source_port, 4)
        elif self.has_ports:
            crc = crc32(crc, self.source_port << 16 | self.destination_port, 4)
        return crc or 1

    def _add_address(self, crc: int, is_source: bool) -> int:
        low = self.source_low if is_source else self.destination_low
        if self.version == 4:
            return crc32(crc, low, 4)
        return crc32(
            crc32(crc, self.source_high if is_source else self.destination_high, 8), low, 8
        )

    @property
    def source(self) -> bytes:
        return _packed(self.version, self.source_high, self.source_low)

    @property
    def destination(self) -> bytes:
        return _packed(self.version, self.destination_high, self.destination_low)


def _packed(version: int, high: int, low: int) -> bytes:
    return low.to_bytes(4) if version == 4 else high.to_bytes(8) + low.to_bytes(8)


def parse(packet: bytes) -> Header | None:
    header = Header()
    return header if header.parse(buffer_of(packet)) else None


def mark_congestion(packet: Buffer) -> bool:
    """False if it is an IP packet whose transport understands only a loss."""
    word = packet.u16(0) if packet.size >= 20 else 0
    if word >> 12 == 6:
        if not word >> 4 & CE:
            return False
        packet.set16(0, word | CE << 4)
    elif word >> 12 == 4:
        if not word & CE:
            return False
        total = (packet.u16(10) ^ 0xFFFF) + (word | CE) - word  # RFC 1624
        packet.set16(0, word | CE)
        packet.set16(10, ~(total + (total >> 16)))
    return True
