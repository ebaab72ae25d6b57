"""The packets that a link has sent, until each is acknowledged or given up."""

from cpnd.engine.context import Context
from cpnd.engine.interface import PACKET_OVERHEAD_BYTES
from cpnd.engine.linklayer.constants import MAX_KEPT_BYTES, MAX_UNACKED
from cpnd.engine.linklayer.packet import Packet
from cpnd.engine.wire import BARE_ACK, BULK


class SentPacket:
    def __init__(self) -> None:
        self.sent_at = 0.0
        self.weight = 0  # its bytes, if it counts against the window
        self.in_flight = 0  # as it left
        self.packet: Packet | None = None  # a copy, for retransmission
        self.is_settled = self.is_draining = self.is_batched = self.is_stream = False


class History:
    """A ring of records, which are used again. It holds the numbers from `first` up to `end`."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._ring: list[SentPacket] = []
        self.first = self.end = self.in_flight = self.streams_in_flight = 0

    def at(self, number: int) -> SentPacket:
        return self._ring[number & len(self._ring) - 1]

    def add(self, packet: Packet | None, weight: int, now: float) -> SentPacket:
        if self.end - self.first == MAX_UNACKED:
            self.settle_first()
        elif self.end - self.first == len(self._ring):
            self._grow()
        sent = self.at(self.end)
        self.end, self.in_flight = self.end + 1, self.in_flight + weight
        sent.sent_at, sent.weight, sent.in_flight = now, weight, self.in_flight
        sent.is_settled = sent.is_draining = sent.is_batched = False
        sent.is_stream = packet is not None and not packet.flags & (BULK | BARE_ACK)
        self.streams_in_flight += weight * sent.is_stream
        if packet is not None:
            kept_bytes = self._context.kept_bytes + packet.size + PACKET_OVERHEAD_BYTES
            if kept_bytes <= MAX_KEPT_BYTES:
                self._context.kept_bytes, sent.packet = kept_bytes, packet
        return sent

    def _grow(self) -> None:
        ring = [SentPacket() for _ in range(max(1, 2 * len(self._ring)))]
        for number in range(self.first, self.end):
            ring[number & len(ring) - 1] = self.at(number)
        self._ring = ring

    def settle(self, sent: SentPacket) -> Packet | None:
        """Returns its copy."""
        packet, sent.packet, sent.is_settled = sent.packet, None, True
        self.in_flight -= sent.weight
        self.streams_in_flight -= sent.weight * sent.is_stream
        if packet is not None:
            self._context.kept_bytes -= packet.size + PACKET_OVERHEAD_BYTES
        return packet

    def advance(self) -> None:
        while self.first < self.end and self.at(self.first).is_settled:
            self.first += 1

    def settle_first(self) -> Packet | None:
        packet = self.settle(self.at(self.first))
        self.advance()
        return packet

    def kept(self) -> list[Packet]:
        packets = []
        for number in range(self.first, self.end):
            if (packet := self.at(number).packet) is not None:
                packets.append(packet)
        return packets
