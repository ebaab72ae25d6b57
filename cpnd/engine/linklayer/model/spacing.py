"""Whether losses follow our own bursts, as those of a policer or a very short queue do.

Such a line hardly ever loses a *spaced* packet, which left after a pause. Chance takes that like
any other.
"""

import math

SPACED = 0.75  # of the mean gap, so that all packets of a steady stream are
RECENT_PACKETS, LONGEST_GAP_S = 64.0, 0.1
SURE = 8.0  # chance spares so many spaced packets about once in a thousand times
UNPROVEN = 5.0  # a line needs less to be suspected, until it has lost a packet by chance
INFINITY = math.inf


class Spacing:
    def __init__(self) -> None:
        self._sent_at, self._last_lost = -INFINITY, -2
        self._recent_s = self._recent_bytes = 0.0
        self._share = 0.0  # of the recent packets, those that were spaced
        self._spared = UNPROVEN  # how many more of those chance would have taken

    def is_overrun(self) -> bool:
        return self._spared > SURE

    def on_sent(self, size: int, count: int, now: float) -> bool:
        """Whether the first of so many packets is spaced. Parity has a size, but no count."""
        gap_s, self._sent_at = min(now - self._sent_at, LONGEST_GAP_S), now
        weight = 1 / (RECENT_PACKETS + count)
        kept = RECENT_PACKETS * weight
        self._recent_s = kept * self._recent_s + gap_s
        self._recent_bytes = kept * self._recent_bytes + size
        is_spaced = gap_s * self._recent_bytes * count > SPACED * size * self._recent_s
        self._share = kept * self._share + weight * is_spaced
        return is_spaced

    def on_loss(self, number: int, is_spaced: bool, is_explained: bool) -> None:
        """A run of losses is one event, and its first packet tells its cause."""
        is_first, self._last_lost = number != self._last_lost + 1, number
        if is_first and is_spaced:
            self._spared /= 2
        elif is_first and not is_explained:
            self._spared = min(self._spared + self._share, 2 * SURE - 1)  # one such loss clears it
