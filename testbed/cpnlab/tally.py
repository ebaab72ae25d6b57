"""Counts a flow's packets and their delays, in bounded memory."""

import math
from collections.abc import Iterable

from cpnlab.flows import Flow

FIRST_BIN_S = 0.1
MIN_BIN_PACKETS = 4
MAX_BINS = 600  # bins double in width to stay under this
DUPLICATE_WINDOW = 1 << 16  # packets
UNCOUNTED = 0xFFFFFFFF  # the sequence number of a packet of the warm-up
_BUCKETS_PER_E = 200  # so a percentile is within 0.5%
SENT, RECEIVED, DELAY_SUM, DELAY_MAX = range(4)


class Tally:
    """Times are seconds; `origin` is the run's time 0."""

    def __init__(self, flow: Flow, origin: float = 0.0) -> None:
        self.origin = origin
        self.sent_count = self.received_count = self.reordered = self.duplicates = 0
        self._counts_from = origin - 1e-6 if flow.start < 0 else -math.inf
        self._warm_up_packets, self._frame_packets = 0, flow.frame_packets or 1
        self._highest = -1
        self._seen = bytearray()  # it grows to the window, as thousands of flows may be small
        self._last_delay_s: float | None = None
        self._variation_s = 0.0
        self._buckets: dict[int, list[float]] = {}  # count and sum, by the delay's logarithm
        self._bins: dict[int, list[float]] = {}  # by the time of sending
        self._bin_s = FIRST_BIN_S
        while self._bin_s * flow.pps < MIN_BIN_PACKETS:
            self._bin_s *= 2

    def sent(self, now: float) -> int:
        """Count a packet, and return its sequence number."""
        if now < self._counts_from or self._warm_up_packets % self._frame_packets:
            self._warm_up_packets += 1  # to the end of a frame
            return UNCOUNTED
        self._bin(now)[SENT] += 1
        self.sent_count += 1
        return self.sent_count - 1

    def received(self, sequence: int, sent_at: float, now: float) -> None:
        if sequence == UNCOUNTED:
            return
        # A slot holds the lap of the window on which it was last seen, so none needs clearing.
        lap, slot = sequence // DUPLICATE_WINDOW, sequence % DUPLICATE_WINDOW
        if slot >= len(self._seen):
            self._seen.extend(bytes(min(2 * slot + 64, DUPLICATE_WINDOW) - len(self._seen)))
        if self._seen[slot] == lap % 255 + 1:
            self.duplicates += 1
            return
        self._seen[slot] = lap % 255 + 1
        self.received_count += 1
        if sequence < self._highest:
            self.reordered += 1
        else:
            self._highest = sequence
        self._note_delay(now - sent_at, sent_at)

    def _note_delay(self, delay: float, sent_at: float) -> None:
        if self._last_delay_s is not None:
            self._variation_s += abs(delay - self._last_delay_s)
        self._last_delay_s = delay
        key = int(math.log(delay * 1e6) * _BUCKETS_PER_E) if delay > 1e-6 else 0
        bucket = self._buckets.get(key) or self._buckets.setdefault(key, [0, 0.0])
        bucket[0] += 1
        bucket[1] += delay
        counts = self._bin(sent_at)
        counts[RECEIVED] += 1
        counts[DELAY_SUM] += delay
        if delay > counts[DELAY_MAX]:
            counts[DELAY_MAX] = delay

    def _bin(self, time: float) -> list[float]:
        index = int((time - self.origin) / self._bin_s + 1e-6)
        if counts := self._bins.get(index):
            return counts
        if self._bins and index - next(iter(self._bins)) >= MAX_BINS:
            self._widen_bins()
            return self._bin(time)
        return self._bins.setdefault(index, [0, 0, 0.0, 0.0])

    def _widen_bins(self) -> None:
        narrow, self._bins = self._bins, {}
        self._bin_s *= 2
        self._add_bins(narrow.items(), 2)

    def _add_bins(self, bins: Iterable[tuple[int, list[float]]], to_one: int) -> None:
        for index, counts in bins:
            wide = self._bins.setdefault(index // to_one, [0, 0, 0.0, 0.0])
            for field in (SENT, RECEIVED, DELAY_SUM):
                wide[field] += counts[field]
            wide[DELAY_MAX] = max(wide[DELAY_MAX], counts[DELAY_MAX])
