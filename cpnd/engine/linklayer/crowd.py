"""Tells the neighbours that fill this node's downlink that they share one queue.

Each would take the others' packets for a stranger's. Only the receiver hears from them all.
"""

from cpnd.engine.linklayer.constants import OWN_QUEUE_S

MAX_REPORTS = 32  # the newest, one for each peer
FRESH_S = 0.6
ALIKE = 1.5  # reports are of different moments


class Crowd:
    def __init__(self) -> None:
        self._reports: dict[int, tuple[float, float]] = {}  # the queue and when, oldest first
        self._rate = self._counted_at = 0.0
        self._counted = 0

    def rate(self, received_bytes: int, now: float) -> float:
        """Of all that arrives, from its running total."""
        if (elapsed_s := now - self._counted_at) > FRESH_S / 2:
            self._rate = (received_bytes - self._counted) / elapsed_s
            self._counted, self._counted_at = received_bytes, now
        return self._rate

    def shares_queue(self, peer: int, queue_s: float, now: float) -> bool:
        """Take a peer's report. True if another has just met about as long a queue."""
        self._reports.pop(peer, None)
        others = [other_s for other_s, at in self._reports.values() if now - at < FRESH_S]
        if len(self._reports) == MAX_REPORTS:
            del self._reports[next(iter(self._reports))]
        self._reports[peer] = queue_s, now
        return any(max(queue_s, s) < ALIKE * min(queue_s, s) + OWN_QUEUE_S for s in others)
