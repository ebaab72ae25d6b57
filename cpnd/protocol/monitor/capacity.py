"""Learns what a link can carry, from what it delivered while a queue stood on it.

Without the link layer, a longer delay alone proves nothing, as the path below may have changed.
It was a queue only if it goes when the load does.
"""

import math

from cpnd.engine.interface import LinkModel
from cpnd.protocol.monitor import constants as k
from cpnd.protocol.monitor.load import Load
from cpnd.routing.base import Link


class CapacityMeter:
    def __init__(self) -> None:
        self._received, self._window_began = 0, -math.inf
        self._delivered_bps = self._peak_load_bps = 0.0
        self._loaded_at = self._trusted_until = -math.inf
        self._trust_s, self._overflowed = 0.0, False
        self._backlog_share, self._signals, self._looked_at = 0.0, 0, -math.inf

    def observe_backlog(self, link: Link, model: LinkModel, load: Load, now: float) -> None:
        """With the link layer, the queue is ours to see. A burst's is too brief to give a rate."""
        weight = -math.expm1(-min(now - self._looked_at, k.LOAD_MEMORY_S) / (2 * k.LOAD_MEMORY_S))
        self._backlog_share += weight * (bool(model.waiting_bytes) - self._backlog_share)
        signals = model.dropped + model.marked + model.lost  # the line may overflow first
        is_overloaded, self._signals, self._looked_at = signals > self._signals, signals, now
        # A full window alone shows no capacity, as a spare's starts small.
        is_line_full = link.capacity_bps or 1000 * model.line_queue_s > k.LEAST_QUEUE_MS
        if is_line_full and model.waiting_bytes and (is_overloaded or self._backlog_share > 1 / 2):
            # The model's rate leaves out light flows, and both it and the load count idle time.
            known_bps = 0.0 if is_overloaded else link.capacity_bps or 0.0
            link.capacity_bps = max(model.rate_bps, load.bps, known_bps)
            self._trusted_until = now + k.TRUST_S[1]
        elif now > self._trusted_until or k.RELIEF * load.bps > (link.capacity_bps or 0):
            link.capacity_bps = None

    def observe(self, link: Link, received: int, frame_bits: float, now: float) -> bool:
        """Without the link layer. True when congestion has just ended."""
        delivered_bps, elapsed = 0.0, now - self._window_began
        if elapsed >= k.CAPACITY_WINDOW_S:
            if elapsed < 4 * k.CAPACITY_WINDOW_S and received > self._received:
                delivered_bps = (received - self._received) * frame_bits / elapsed
            self._received, self._window_began = received, now
        queue_ms = link.quality.delay_ms - link.base_delay_ms
        if queue_ms > k.LEAST_QUEUE_MS + link.quality.jitter_ms * (not self._peak_load_bps):
            self._delivered_bps = max(self._delivered_bps, delivered_bps)
            self._peak_load_bps = max(self._peak_load_bps, link.load_bps)
            self._overflowed |= link.quality.loss > 0.01
            if link.load_bps > k.RELIEF * self._peak_load_bps:
                self._loaded_at = now
            return False
        if now > self._trusted_until or delivered_bps > 1.1 * (link.capacity_bps or math.inf):
            link.capacity_bps = None
        drained = (
            self._delivered_bps > 0
            and link.load_bps < k.RELIEF * self._peak_load_bps
            and now - self._loaded_at < k.MAX_SILENCE_S
        )
        if drained:
            first_s, after_loss_s, most_s = k.TRUST_S
            again = now - self._trusted_until < most_s
            least_s = after_loss_s if self._overflowed else first_s
            self._trust_s = min(most_s, max(least_s, 4 * self._trust_s * again))
            link.capacity_bps, self._trusted_until = self._delivered_bps, now + self._trust_s
        self._delivered_bps, self._peak_load_bps, self._overflowed = 0.0, 0.0, False
        return drained
