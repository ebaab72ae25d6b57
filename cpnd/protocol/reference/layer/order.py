"""Restores each flow's order at its destination, with no table of flows.

A packet names the one that it must follow, by how far back its end-to-end counter lies. It is held
until that one has been released, or until its own life is over.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from cpnd.protocol.reference.layer.packet import BOOKKEEPING_BYTES

WINDOW = 0x10000  # counters
MAX_HELD_BYTES = 8 << 20  # from all sources
SWEEP_SPACING_S = 0.002  # a sweep visits every held packet


@dataclass(slots=True, eq=False)
class _Held:
    counter: int
    follows: int
    expires_at: float
    packet: bytes  # empty if it was lost on the way


class Budget:
    held_bytes = 0


class Order:
    """One source's packets."""

    def __init__(self, budget: Budget, deliver: Callable[[bytes], object]) -> None:
        self._budget, self._deliver = budget, deliver
        self._released = bytearray(WINDOW)
        self._next = -1  # past the highest counter; -1 before the first
        self._by_counter: dict[int, _Held] = {}
        self._by_follows: dict[int, _Held] = {}
        self.deadline = math.inf

    def add(self, counter: int, distance: int, expires_at: float, packet: bytes) -> None:
        if counter >= self._next or self._next - counter > WINDOW:
            self._move_to(counter)
        if held := self._by_counter.get(counter):
            if held.packet or not packet:
                return
            self._take(held)  # this is a copy of one that was given up
            distance, expires_at = counter - held.follows, held.expires_at
        follows, size = counter - distance, len(packet) + BOOKKEEPING_BYTES
        is_awaited = 0 < distance <= counter and self._next - follows <= WINDOW
        if not is_awaited or self._released[follows % WINDOW]:
            self._release(counter, packet)
        elif follows in self._by_follows or self._budget.held_bytes + size > MAX_HELD_BYTES:
            self._give_up(self._by_counter.get(follows))
            self._release(counter, packet)
        else:
            held = _Held(counter, follows, expires_at, packet)
            self._by_counter[counter] = self._by_follows[follows] = held
            self._budget.held_bytes += size
            self.deadline = min(self.deadline, expires_at)

    def _move_to(self, counter: int) -> None:
        if self._next < 0 or not 0 <= counter - self._next < WINDOW:  # the source has restarted
            self._released = bytearray(WINDOW)
        else:
            for each in range(self._next, counter + 1):
                self._released[each % WINDOW] = 0
        self._next = counter + 1

    def _release(self, counter: int, packet: bytes) -> None:
        while True:
            if 0 < self._next - counter <= WINDOW:
                self._released[counter % WINDOW] = 1
            if packet:
                self._deliver(packet)
            if (held := self._by_follows.get(counter)) is None:
                return
            counter, packet = self._take(held)

    def _take(self, held: _Held) -> tuple[int, bytes]:
        del self._by_counter[held.counter], self._by_follows[held.follows]
        self._budget.held_bytes -= len(held.packet) + BOOKKEEPING_BYTES
        return held.counter, held.packet

    def _give_up(self, held: _Held | None) -> None:
        """Release it, after those that it waits behind."""
        while held and (earlier := self._by_counter.get(held.follows)):
            held = earlier
        if held:
            self._release(*self._take(held))

    def tick(self, now: float) -> None:
        for counter in sorted(c for c, held in self._by_counter.items() if held.expires_at <= now):
            self._give_up(self._by_counter.get(counter))
        soonest = min((each.expires_at for each in self._by_counter.values()), default=math.inf)
        self.deadline = max(soonest, now + SWEEP_SPACING_S)
