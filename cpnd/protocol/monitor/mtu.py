"""Finds the largest datagram that crosses a link, by probing and without ICMP (after RFC 8899).

A full queue loses probes too. So a repeated probe is followed by *controls*: small probes with as
many bytes in all. A size has failed only when it is lost and all its controls arrive.
"""

import math
from collections.abc import Callable

from cpnd.engine.wire import MIN_DATAGRAM_BYTES
from cpnd.protocol.monitor import constants as k

ETHERNET_MTU = 1500


def wanted_bytes(tunnel_mtu: int, outer_bytes: int) -> int:
    usual = ETHERNET_MTU - outer_bytes
    return usual if tunnel_mtu + k.HEADROOM_BYTES <= usual else tunnel_mtu + 2 * k.HEADROOM_BYTES


class MtuSearch:
    """It searches when a link comes up, and after that only while large frames use the link."""

    def __init__(self, send_probe: Callable[[int], object]) -> None:
        self.size = k.FIRST_GUESS_BYTES
        self.unanswered = 0  # in all; the peer counts these as lost, and the meter must not
        self.large_at = -math.inf  # when a large frame last left
        self._send_probe = send_probe
        self._trying = self._attempts = self._strikes = self._works = self._fails = 0
        self._controls: set[int] = set()  # the sizes of those that are not yet answered
        self._searched_at = self._sent_at = -math.inf
        self._is_suspect = False

    @property
    def searching(self) -> bool:
        return bool(self._trying)

    def restart(self) -> None:
        self._trying, self._searched_at = 0, -math.inf

    def suspect(self) -> None:
        self._is_suspect = True

    def step(self, asked_at: float, now: float, wanted: Callable[[], int]) -> None:
        """A ping that left at `asked_at` is answered, so earlier probes are answered or lost."""
        if not self._trying:
            is_used = self.large_at > self._searched_at or self._searched_at == -math.inf
            if is_used and now - self._searched_at >= k.MEMORY_S:
                self._searched_at = now
                self._begin(wanted(), now)
            elif self._is_suspect and now - self._sent_at >= k.FRESH_S:
                self._begin(self.size, now)
        elif asked_at > self._sent_at:
            self._strikes += self._attempts > 1 and not self._controls
            if self._strikes >= k.STRIKES:
                self._fails = self._trying
                if self.size >= self._fails:
                    self.size = self._works  # fragments are better than a black hole
                self._narrow(now)
            elif self._attempts < k.MAX_ATTEMPTS:
                self._probe(now)
            else:
                self._trying = 0

    def on_reply(self, size: int, now: float) -> None:
        self.unanswered -= 1
        self._controls.discard(size)
        if size == self._trying:
            # A size that was found before and still holds needs only the next step up tried.
            held = size == self.size != k.FIRST_GUESS_BYTES
            self._works, self.size = size, max(self.size, size)
            if held and size + k.RESOLUTION_BYTES < self._fails:
                self._try(size + k.RESOLUTION_BYTES, now)
            else:
                self._narrow(now)

    def _begin(self, size: int, now: float) -> None:
        self._works, self._fails = MIN_DATAGRAM_BYTES, size + 1
        self._try(size, now)

    def _narrow(self, now: float) -> None:
        if self._works < self.size < self._fails:
            self._try(self.size, now)
        elif self._fails - self._works > k.RESOLUTION_BYTES:
            self._try((self._works + self._fails) // 2, now)
        else:
            self._trying, self._is_suspect = 0, False

    def _try(self, size: int, now: float) -> None:
        self._trying, self._attempts, self._strikes = size, 0, 0
        self._probe(now)

    def _probe(self, now: float) -> None:
        count = math.ceil(self._trying / (MIN_DATAGRAM_BYTES - 8)) if self._attempts else 0
        # Each has a size of its own, by which its answer is known and which keeps it unbatched.
        least = MIN_DATAGRAM_BYTES - count * (1 + self._attempts % 2)
        self._controls = set(range(least, least + count))
        self._attempts += 1
        self.unanswered += 1 + count
        self._sent_at = now
        for size in self._trying, *sorted(self._controls):
            self._send_probe(size)
