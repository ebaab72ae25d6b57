"""Reads the IP packets that the overlay carries: their addresses, class and flow."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

from cpnd.engine.interface import ClassRule, WirePrefix

MAX_EXTENSION_HEADERS = 8
_WITH_PORTS = frozenset({6, 17, 33, 132, 136})  # TCP, UDP, DCCP, SCTP, UDP-Lite
_OPTIONS = frozenset({0, 43, 60})  # hop-by-hop, routing, destination
_FRAGMENT = 44


class InnerPacket(NamedTuple):
    source: bytes
    destination: bytes
    dscp: int
    protocol: int
    ports: bytes  # empty for any fragment, so that all of a datagram takes one path
    header_bytes: int

    @property
    def is_multicast(self) -> bool:
        return self.destination[0] >= (224 if len(self.destination) == 4 else 255)

    @property
    def flow(self) -> int:
        """Never 0. Its lowest byte is the flow's bucket."""
        return zlib.crc32(self.source + self.destination + self.ports, self.protocol) or 1


def parse(packet: bytes) -> InnerPacket | None:
    """None unless it is a whole IPv4 or IPv6 packet."""
    size = len(packet)
    if size >= 20 and packet[0] >> 4 == 4:
        start = (packet[0] & 15) * 4
        if not 20 <= start <= size or packet[2] << 8 | packet[3] != size:
            return None
        source, destination = packet[12:16], packet[16:20]
        dscp, protocol = packet[1] >> 2, packet[9]
        fragment = bool(packet[6] & 0x3F or packet[7])
    elif size >= 40 and packet[0] >> 4 == 6:
        if (packet[4] << 8 | packet[5]) + 40 != size:
            return None
        source, destination = packet[8:24], packet[24:40]
        dscp, protocol = (packet[0] & 15) << 2 | packet[1] >> 6, packet[6]
        start, fragment = 40, False
        for _ in range(MAX_EXTENSION_HEADERS):
            if fragment or (protocol not in _OPTIONS and protocol != _FRAGMENT):
                break
            if start + 8 > size:
                return None
            fragment = protocol == _FRAGMENT
            protocol, start = packet[start], start + (8 if fragment else 8 + 8 * packet[start + 1])
        if start > size:
            return None
    else:
        return None
    has_ports = protocol in _WITH_PORTS and not fragment and start + 4 <= size
    ports = packet[start : start + 4] if has_ports else b""
    return InnerPacket(source, destination, dscp, protocol, ports, start)


def classify(rules: Sequence[ClassRule], packet: InnerPacket) -> int:
    for rule in rules:
        if (
            (not rule.dscp or packet.dscp in rule.dscp)
            and (not rule.protocols or packet.protocol in rule.protocols)
            and (not rule.ports or _has_port(rule.ports, packet.ports))
            and (not rule.sources or _within(rule.sources, packet.source))
            and (not rule.destinations or _within(rule.destinations, packet.destination))
        ):
            return rule.class_id
    return 0


def _has_port(ranges: Sequence[tuple[int, int]], ports: bytes) -> bool:
    both = (int.from_bytes(ports[:2]), int.from_bytes(ports[2:])) if ports else ()
    return any(low <= port <= high for low, high in ranges for port in both)


def _leading_bits(address: bytes, length: int) -> int:
    return int.from_bytes(address) >> (8 * len(address) - length)


def _within(prefixes: Sequence[WirePrefix], address: bytes) -> bool:
    return any(
        len(network) == len(address)
        and _leading_bits(network, length) == _leading_bits(address, length)
        for network, length in prefixes
    )


class PrefixTable:
    """Finds the node that owns an address, by longest prefix."""

    def __init__(self, owners: Sequence[tuple[WirePrefix, int]] = ()) -> None:
        self._levels: dict[int, dict[int, dict[int, int]]] = {4: {}, 16: {}}
        for (network, length), node in sorted(owners, key=lambda owner: -owner[0][1]):
            level = self._levels[len(network)].setdefault(8 * len(network) - length, {})
            level[_leading_bits(network, length)] = node

    def owner(self, address: bytes) -> int:
        """0 if there is none."""
        value = int.from_bytes(address)
        for shift, level in self._levels[len(address)].items():
            if node := level.get(value >> shift):
                return node
        return 0
