"""A node's timers, on the clock that its driver passes in."""

import heapq
import itertools
import math
from collections.abc import Callable


class Timer:
    def __init__(self, callback: Callable[[], object], owner: object) -> None:
        self.callback: Callable[[], object] | None = callback
        self.owner = owner

    def cancel(self) -> None:
        self.callback = None


class Timers:
    def __init__(self, now: float) -> None:
        self.now = now
        self._heap: list[tuple[float, int, Timer]] = []
        self._order = itertools.count()

    def after(self, delay: float, callback: Callable[[], object], owner: object = None) -> Timer:
        return self.at(self.now + delay, callback, owner)

    def at(self, time: float, callback: Callable[[], object], owner: object = None) -> Timer:
        timer = Timer(callback, owner)
        heapq.heappush(self._heap, (max(time, self.now), next(self._order), timer))
        return timer

    def cancel_all(self, owner: object = None) -> None:
        """Cancel one owner's timers, or everyone's."""
        for _, _, timer in self._heap:
            if owner is None or timer.owner is owner:
                timer.cancel()

    def next_deadline(self) -> float:
        heap = self._heap
        while heap and heap[0][2].callback is None:
            heapq.heappop(heap)
        return heap[0][0] if heap else math.inf

    def run(self) -> None:
        """Call what is due. Timers that these calls set wait for the next run."""
        heap, newest = self._heap, next(self._order)
        while heap and heap[0][0] <= self.now and heap[0][1] < newest:
            if callback := heapq.heappop(heap)[2].callback:
                callback()
