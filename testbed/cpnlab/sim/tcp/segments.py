"""TCP segments as IP packets, with timestamps (RFC 7323). No kernel sees them, so no checksums."""

from typing import Final

HEADER_BYTES: Final = 32
_HEADER_BYTES: Final = HEADER_BYTES  # compiled, this one is a C integer
_SYN: Final = 0x02
_ACK: Final = 0x10
_SEQUENCE_AT: Final = 4
_ACK_AT: Final = 8
_LENGTH_AT: Final = 12
_STAMP_AT: Final = 24
_ECHO_AT: Final = 28
_BLOCKS_AT: Final = 36
_WORD: Final = 0xFFFFFFFF


class Writer:
    """One direction of a connection. A SYN has the number before 0, so bytes count from 0."""

    def __init__(self, ip_header: bytes, source_port: int, port: int) -> None:
        self._start = len(ip_header)
        self._packet = bytearray(ip_header + source_port.to_bytes(2) + port.to_bytes(2))
        self._packet += bytes(10) + b"\xff\xff" + bytes(4) + b"\x01\x01\x08\x0a" + bytes(8)

    def syn(self, is_answer: bool, now: float, echo: int) -> bytes:
        self._begin(_SYN | _ACK if is_answer else _SYN, _HEADER_BYTES, 0, now, echo)
        self._put(_SEQUENCE_AT, -1)
        return self.packet()

    def data(self, sequence: int, size: int, now: float, echo: int) -> bytes:
        self._begin(_ACK, _HEADER_BYTES, size, now, echo)
        self._put(_SEQUENCE_AT, sequence)
        return self.packet()

    def ack(self, number: int, blocks: int, now: float, echo: int) -> None:
        """Call `block` for each SACK block, and then `packet`."""
        self._begin(_ACK, _BLOCKS_AT + 8 * blocks if blocks else _HEADER_BYTES, 0, now, echo)
        self._put(_SEQUENCE_AT, 0)
        self._put(_ACK_AT, number)
        if blocks:
            self._put(_HEADER_BYTES, 0x01010502 + 8 * blocks)

    def block(self, place: int, start: int, end: int) -> None:
        self._put(_BLOCKS_AT + 8 * place, start)
        self._put(_BLOCKS_AT + 8 * place + 4, end)

    def packet(self) -> bytes:
        return bytes(self._packet)

    def _begin(self, flags: int, header_bytes: int, size: int, now: float, echo: int) -> None:
        packet, start = self._packet, self._start
        at, length = 2, start + header_bytes + size
        if length != len(packet):
            packet[start + _HEADER_BYTES :] = bytes(length - start - _HEADER_BYTES)
        if start > 20:  # IPv6 leaves its own header out
            at, length = 4, length - start
        packet[at], packet[at + 1] = length >> 8, length & 0xFF
        self._put(_LENGTH_AT, header_bytes << 26 | flags << 16 | 0xFFFF)
        self._put(_STAMP_AT, stamp_of(now))
        self._put(_ECHO_AT, echo)

    def _put(self, at: int, value: int) -> None:
        for index in range(4):
            self._packet[self._start + at + index] = value >> (24 - 8 * index) & 0xFF


class Segment:
    """The fields of the packet that was last read."""

    def read(self, packet: bytes, near: int) -> None:
        """Of the numbers that end in a field's 32 bits, the one closest to `near` is meant."""
        self._packet, self._near = packet, near
        self._start = 20 if packet[0] >> 4 == 4 else 40
        layout = self._word(_LENGTH_AT)
        header_bytes = layout >> 28 << 2
        self.is_syn = layout >> 16 & _SYN != 0
        self.size = len(packet) - self._start - header_bytes
        self.blocks = max(0, header_bytes - _BLOCKS_AT) >> 3
        self.sequence, self.ack = self._number(_SEQUENCE_AT), self._number(_ACK_AT)
        self.stamp, self.echo = self._word(_STAMP_AT), self._word(_ECHO_AT)

    def block_start(self, place: int) -> int:
        return self._number(_BLOCKS_AT + 8 * place)

    def block_end(self, place: int) -> int:
        return self._number(_BLOCKS_AT + 8 * place + 4)

    def _number(self, at: int) -> int:
        ahead = (self._word(at) - self._near) & _WORD
        return self._near + ahead - (ahead >> 31 << 32)

    def _word(self, at: int) -> int:
        value = 0
        for index in range(4):
            byte = self._packet[self._start + at + index]
            value = value << 8 | byte
        return value


def stamp_of(time: float) -> int:
    return int(time * 1000)
