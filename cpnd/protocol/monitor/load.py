"""What a node sends on one link, from its engine's running totals."""

import math

from cpnd.engine.interface import LinkCounts
from cpnd.engine.wire import MIN_DATAGRAM_BYTES, signed32
from cpnd.protocol.monitor import constants as k

LEAST_FRAME_BYTES = 64  # with its outer headers


class Load:
    def __init__(self, now: float) -> None:
        self.bps = self.shed_bps = self.frame_bits = 0.0
        self._shed = (0, now)
        self.counts = self._rated = LinkCounts()
        self._rated_at = now
        self._proven_bps = self._backlog_bits = 0.0
        self._counted_at, self._delivery = now, (0, -math.inf)

    def update(self, counts: LinkCounts, probe_bytes: int, span_s: float, now: float) -> bool:
        """True if a new frame, other than MTU probes, may have been a large one.

        Any new data left within the last `span_s`.
        """
        sent_bytes, frames = _sent_between(self.counts, counts)
        drained_bits = self._line_bps * min(now - self._counted_at, span_s)
        data_bits = 8 * (counts.data_bytes - self.counts.data_bytes)
        self._backlog_bits = max(0.0, self._backlog_bits + data_bits - drained_bits)
        if data_bits:
            self.frame_bits += (8 * sent_bytes / frames - self.frame_bits) / 2
        self.counts, self._counted_at = counts, now
        if (elapsed_s := now - self._rated_at) >= k.URGENT_S:
            rate_bps = 8 * _sent_between(self._rated, counts)[0] / elapsed_s
            self.bps -= math.expm1(-elapsed_s / k.LOAD_MEMORY_S) * (rate_bps - self.bps)
            self._rated, self._rated_at = counts, now
        return sent_bytes - probe_bytes - (frames - 1) * LEAST_FRAME_BYTES > MIN_DATAGRAM_BYTES

    def on_shed(self, dropped: int, now: float) -> None:
        """`dropped` is the link layer's total. Without it, an overload would look like a fit."""
        before, at = self._shed
        if (elapsed_s := now - at) >= k.URGENT_S:
            rate_bps = max(0, dropped - before) * self.frame_bits / elapsed_s
            self.shed_bps -= math.expm1(-elapsed_s / k.LOAD_MEMORY_S) * (rate_bps - self.shed_bps)
            self._shed = dropped, now

    @property
    def _line_bps(self) -> float:
        return max(self._proven_bps, k.LEAST_RATE_BPS)

    def queued_s(self) -> float:
        """How long the data since the last answer could wait, on a line no faster than is known."""
        return self._backlog_bits / self._line_bps

    def on_answer(self, received: int, now: float) -> None:
        """`received` is the peer's count of frames. The round trip now shows any older queue."""
        before, at = self._delivery
        if now - at >= k.URGENT_S:
            self._proven_bps = max(0, signed32(received - before)) * self.frame_bits / (now - at)
            self._delivery = received, now
        self._backlog_bits = 0.0


def _sent_between(old: LinkCounts, new: LinkCounts) -> tuple[int, int]:
    return (
        new.data_bytes + new.control_bytes - old.data_bytes - old.control_bytes,
        new.data_packets + new.control_packets - old.data_packets - old.control_packets,
    )
