"""The receiving end: delayed ACKs, SACK (RFC 2018) and reports of duplicates (RFC 2883)."""

from bisect import bisect_right
from collections.abc import Callable
from typing import Final

from cpnlab.sim.clock import Clock
from cpnlab.sim.tcp.segments import Segment, Writer

DELAYED_ACK_S: Final = 0.04
QUICK_ACKS: Final = 16  # at the start, and after each sign of trouble
MAX_BLOCKS: Final = 3  # beside timestamps


class Receiver:
    """`total` is the transfer's bytes."""

    def __init__(
        self,
        clock: Clock,
        writer: Writer,
        send: Callable[[bytes], object],
        total: int,
    ) -> None:
        self._clock, self._writer, self._send = clock, writer, send
        self._total = total
        self._segment = Segment()
        self.delivered = self.segments = 0  # bytes in order; all segments with data
        self._starts: list[int] = []  # of the runs of bytes beyond a gap, in order
        self._ends: list[int] = []
        self._recent: list[int] = []  # a byte of each run that last grew, the newest first
        self._owed = self._echo = 0
        self._quick = QUICK_ACKS
        self._due_at = 0.0
        self._is_armed = False
        self.is_closed = False

    def receive(self, packet: bytes) -> None:
        segment = self._segment
        segment.read(packet, self.delivered)
        if segment.is_syn:
            self._send(self._writer.syn(True, self._clock.now, segment.stamp))
            return
        self.segments += 1
        start, end = segment.sequence, segment.sequence + segment.size
        if start <= self.delivered and not self._owed:
            self._echo = segment.stamp
        if start != self.delivered or self._starts:
            self._take_out_of_order(start, end)
        else:
            self.delivered = end
            self._owed += 1
            if self._quick or self._owed > 1 or end == self._total:
                self._acknowledge(0, 0)
            else:
                self._due_at = self._clock.now + DELAYED_ACK_S
                self._arm()

    def _take_out_of_order(self, start: int, end: int) -> None:
        starts, ends = self._starts, self._ends
        self._quick = QUICK_ACKS
        index = bisect_right(starts, start)
        if end <= self.delivered or (index and end <= ends[index - 1]):
            self._acknowledge(start, end)
            return
        if index and ends[index - 1] == start:
            index -= 1
            ends[index] = end
        else:
            starts.insert(index, start)
            ends.insert(index, end)
        if index + 1 < len(starts) and starts[index + 1] == end:
            del starts[index + 1], ends[index]
        if start == self.delivered:
            del starts[0]
            self.delivered = ends.pop(0)
        first, last = (starts[index], ends[index]) if start > self.delivered else (0, 0)
        recent = [start] if last else []
        for byte in self._recent:
            if byte > self.delivered and not first <= byte < last and len(recent) < MAX_BLOCKS:
                recent.append(byte)
        self._recent = recent
        self._acknowledge(0, 0)

    def _acknowledge(self, duplicate_start: int, duplicate_end: int) -> None:
        self._owed, self._quick = 0, max(0, self._quick - 1)
        writer, first = self._writer, 1 if duplicate_end else 0
        blocks = min(first + len(self._recent), MAX_BLOCKS)
        writer.ack(self.delivered, blocks, self._clock.now, self._echo)
        if first:
            writer.block(0, duplicate_start, duplicate_end)
        for place in range(first, blocks):
            index = bisect_right(self._starts, self._recent[place - first]) - 1
            writer.block(place, self._starts[index], self._ends[index])
        self._send(writer.packet())

    def _arm(self) -> None:
        if not self._is_armed:
            self._is_armed = True
            self._clock.call_at(self._due_at, self._wake)

    def _wake(self, _: None) -> None:
        self._is_armed = False
        if self._owed and not self.is_closed:
            if self._clock.now < self._due_at:
                self._arm()
            else:
                self._acknowledge(0, 0)
