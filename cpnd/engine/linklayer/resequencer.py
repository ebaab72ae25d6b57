"""Restores each flow's order at its destination, with no table of flows.

A packet names the one that it must follow, by how far back its end-to-end counter lies. It is held
until that one has been released, or until its own time to live is over.
"""

import math

from cpnd.engine.bits import BitRing
from cpnd.engine.context import Context
from cpnd.engine.interface import PACKET_OVERHEAD_BYTES
from cpnd.engine.ip.delivery import Delivery
from cpnd.engine.linklayer.constants import MAX_HELD_BYTES
from cpnd.engine.timers import Timer
from cpnd.native.buffer import Buffer

WINDOW = 0x10000  # counters
SWEEP_SPACING_S = 0.002  # a sweep visits every held packet


class _Held:
    def __init__(self, counter: int, follows: int, expires_at: float, packet: Buffer) -> None:
        self.counter, self.follows, self.expires_at = counter, follows, expires_at
        self.packet = packet


class Resequencer(Timer):
    """For one source's packets. One that was lost on the way is empty."""

    def __init__(self, context: Context, delivery: Delivery, source: int) -> None:
        super().__init__()
        self._context, self._delivery, self._source = context, delivery, source
        self._released = BitRing(WINDOW)
        self._next = -1  # past the highest counter; -1 before the first
        self._by_counter: dict[int, _Held] = {}
        self._by_follows: dict[int, _Held] = {}
        self._sweep_at = math.inf

    def add(self, counter: int, distance: int, expires_at: float, packet: Buffer) -> None:
        if counter >= self._next or self._next - counter > WINDOW:
            self._move_to(counter)
        held = self._by_counter.get(counter) if self._by_counter else None
        if held is not None:
            if held.packet.size or not packet.size:
                return
            self._take(held)  # this is a copy of one that was given up
            distance, expires_at = counter - held.follows, held.expires_at
        follows, context = counter - distance, self._context
        is_awaited = 0 < distance <= counter and self._next - follows <= WINDOW
        held_bytes = context.held_bytes + packet.size + PACKET_OVERHEAD_BYTES
        if not is_awaited or self._released.get(follows):
            self._release(counter, packet)
        elif follows in self._by_follows or held_bytes > MAX_HELD_BYTES:
            self._give_up(self._by_counter.get(follows))
            self._release(counter, packet)
        else:
            held = _Held(counter, follows, expires_at, packet.copy(0, packet.size))
            self._by_counter[counter] = self._by_follows[follows] = held
            context.held_bytes, self._sweep_at = held_bytes, min(self._sweep_at, expires_at)
            context.timers.touch(self)

    def awaits_only(self, counter: int) -> bool:
        """Whether this is the next, and would be delivered at once behind the one before."""
        return counter == self._next and not self._by_counter and self._released.get(counter - 1)

    def pass_over(self, count: int) -> None:
        """So many from that one on have been delivered."""
        self._released.fill(self._next, self._next + count, True)
        self._next += count

    def _move_to(self, counter: int) -> None:
        if self._next < 0 or not 0 <= counter - self._next < WINDOW:  # the source has restarted
            self._released = BitRing(WINDOW)
        else:
            self._released.fill(self._next, counter + 1, False)
        self._next = counter + 1

    def _release(self, counter: int, packet: Buffer) -> None:
        while True:
            if 0 < self._next - counter <= WINDOW:
                self._released.put(counter, True)
            if packet.size:
                self._delivery.deliver(self._source, packet)
            held = self._by_follows.get(counter) if self._by_follows else None
            if held is None:
                return
            self._take(held)
            counter, packet = held.counter, held.packet

    def _take(self, held: _Held) -> None:
        del self._by_counter[held.counter], self._by_follows[held.follows]
        self._context.held_bytes -= held.packet.size + PACKET_OVERHEAD_BYTES

    def _give_up(self, held: _Held | None) -> None:
        """Release it, after those that it waits behind."""
        if held is not None:
            while held.follows in self._by_counter:
                held = self._by_counter[held.follows]
            self._take(held)
            self._release(held.counter, held.packet)

    def next_deadline(self) -> float:
        return self._sweep_at

    def expire(self, now: float) -> None:
        overdue, soonest = [], math.inf
        for held in self._by_counter.values():
            if held.expires_at <= now:
                overdue.append(held.counter)
        for counter in sorted(overdue):
            self._give_up(self._by_counter.get(counter))
        for held in self._by_counter.values():
            soonest = min(soonest, held.expires_at)
        self._sweep_at = max(soonest, now + SWEEP_SPACING_S)
