"""Virtual time: a queue of calls, made in order."""

from collections.abc import Callable
from typing import Any


class _Call:
    def fill(
        self, time: float, order: int, function: Callable[[Any], object], argument: Any
    ) -> None:
        self.time, self.order, self.function, self.argument = time, order, function, argument

    def is_before(self, other: "_Call") -> bool:
        return self.time < other.time or (self.time == other.time and self.order < other.order)


class Clock:
    """Its queue is a binary heap. With heapq, each step would compare tuples of Python numbers."""

    def __init__(self) -> None:
        self.now, self._count = 0.0, 0
        self._heap: list[_Call] = []

    def call_at(self, time: float, function: Callable[[Any], object], argument: Any = None) -> None:
        call, heap = _Call.__new__(_Call), self._heap
        call.fill(max(time, self.now), self._count, function, argument)
        self._count, at = self._count + 1, len(heap)
        heap.append(call)
        while at:
            parent = heap[at - 1 >> 1]
            if not call.is_before(parent):
                break
            heap[at], at = parent, at - 1 >> 1
        heap[at] = call

    def run_until(self, end: float) -> None:
        while self._heap:
            call = self._heap[0]
            if call.time > end:
                break
            self._remove_first()
            self.now = call.time
            call.function(call.argument)
        self.now = max(self.now, end)

    def _remove_first(self) -> None:
        heap, at = self._heap, 0
        last = heap.pop()
        while 2 * at + 1 < len(heap):
            below = 2 * at + 1
            child = heap[below]
            if below + 1 < len(heap):
                other = heap[below + 1]
                if other.is_before(child):
                    below, child = below + 1, other
            if last.is_before(child):
                break
            heap[at], at = child, below
        if heap:
            heap[at] = last
