"""The packets that a link has sent, until each is acknowledged or given up."""

from cpnd.engine.context import Context
from cpnd.engine.linklayer.constants import MAX_KEPT_BYTES, MAX_UNACKED
from cpnd.engine.linklayer.packet import Packet


class SentPacket:
    """Or a run of them, from this number on."""

    def __init__(self) -> None:
        self.number, self.count = -1, 1
        self.sent_at = 0.0
        self.weight = 0  # its bytes on the line
        self.in_flight = self.offset = 0  # as it left: bytes in flight, and ever sent
        self.packet: Packet | None = None  # a copy, for retransmission
        self.is_settled = self.is_draining = self.is_batched = self.is_stream = False
        self.has_waited = self.is_spaced = False


class History:
    """A ring of records, which are used again. It holds the numbers from `first` up to `end`."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._ring: list[SentPacket] = []
        self.newest = SentPacket()
        self.first = self.end = self.in_flight = self.streams_in_flight = self._offset = 0

    def at(self, number: int) -> SentPacket:
        """The record that covers this number. A run has the slot of its first, and no other."""
        while True:
            sent = self._ring[number & len(self._ring) - 1]
            if sent.number == number or number <= self.first:
                return sent
            number -= 1

    def add(self, packet: Packet | None, weight: int, now: float) -> SentPacket:
        count = 1 if packet is None else packet.count
        while self.end - self.first + count > MAX_UNACKED:
            self.settle_first()
        while self.end - self.first + count > len(self._ring):
            self._grow()
        sent = self.newest = self._claim(self.end, count)
        sent.offset = self._offset = self._offset + weight
        self.end, self.in_flight = self.end + count, self.in_flight + weight
        sent.sent_at, sent.weight, sent.in_flight = now, weight, self.in_flight
        sent.is_settled = sent.is_draining = sent.is_batched = False
        sent.has_waited = sent.is_spaced = False
        sent.is_stream = packet is not None and packet.is_stream()
        self.streams_in_flight += weight * sent.is_stream
        if packet is not None:
            kept_bytes = self._context.kept_bytes + packet.memory_bytes()
            if kept_bytes <= MAX_KEPT_BYTES:
                self._context.kept_bytes, sent.packet = kept_bytes, packet
        return sent

    def _claim(self, number: int, count: int) -> SentPacket:
        sent = self._ring[number & len(self._ring) - 1]
        sent.number, sent.count = number, count
        return sent

    def between(self, start: int, stop: int) -> SentPacket:
        """The record that begins at `start`. A run that reaches past either end is split there."""
        sent = self.at(start)
        if sent.number < start:
            sent = self._split(sent, start - sent.number)
        if start + sent.count > stop:
            self._split(sent, stop - start)
        return sent

    def _split(self, head: SentPacket, count: int) -> SentPacket:
        """Leave it so many, and return the rest."""
        tail, packet = self._claim(head.number + count, head.count - count), head.packet
        tail.weight = head.weight * tail.count // head.count
        if packet is not None:
            head.packet, tail.packet = packet.part(0, count), packet.part(count, head.count)
        tail.sent_at, tail.in_flight, tail.is_stream = head.sent_at, head.in_flight, head.is_stream
        tail.is_settled, tail.is_draining = head.is_settled, head.is_draining
        tail.is_batched, tail.has_waited, head.count = head.is_batched, head.has_waited, count
        tail.offset, tail.is_spaced, head.offset = head.offset, False, head.offset - tail.weight
        head.weight, head.in_flight = head.weight - tail.weight, head.in_flight - tail.weight
        return tail

    def _grow(self) -> None:
        ring = [SentPacket() for _ in range(max(1, 2 * len(self._ring)))]
        for number in range(self.first, self.end):
            ring[number & len(ring) - 1] = self._ring[number & len(self._ring) - 1]
        self._ring = ring

    def settle(self, sent: SentPacket) -> Packet | None:
        """Returns its copy."""
        packet, sent.packet, sent.is_settled = sent.packet, None, True
        self.in_flight -= sent.weight
        self.streams_in_flight -= sent.weight * sent.is_stream
        if packet is not None:
            self._context.kept_bytes -= packet.memory_bytes()
        return packet

    def advance(self) -> None:
        while self.first < self.end:
            sent = self.at(self.first)
            if not sent.is_settled:
                return
            self.first += sent.count

    def settle_first(self) -> Packet | None:
        packet = self.settle(self.between(self.first, self.first + 1))
        self.advance()
        return packet

    def kept(self) -> list[Packet]:
        packets = []
        for number in range(self.first, self.end):
            if (packet := self.between(number, number + 1).packet) is not None:
                packets.append(packet)
        return packets
