"""What the lines that cross one bottleneck have in common."""

import math
from collections import deque

from cpnlab.lines.capacity import Position

LEAST_QUEUE_PACKETS = 4


class Bottleneck:
    """A policer's bucket and a queue. A packet takes its time there at its own line's rate."""

    def __init__(self) -> None:
        self.free_at = self.background_at = 0.0
        self.bucket_full_at = -math.inf
        # Under a capacity trace:
        self.position = Position(-math.inf, 0, 0)
        self.departures = deque([0.0], maxlen=LEAST_QUEUE_PACKETS)

    def conforms(self, size: int, now: float, bytes_per_s: float, bucket_bytes: float) -> bool:
        """Take a packet's tokens, if the bucket has them."""
        full_at = max(self.bucket_full_at, now) + size / bytes_per_s
        if self.bucket_full_at > now and (full_at - now) * bytes_per_s > bucket_bytes:
            return False
        self.bucket_full_at = full_at
        return True
