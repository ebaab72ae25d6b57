"""Whether losses follow our own bursts, as those of a policer or a very short queue do.

Such a line hardly ever loses a *spaced* packet, which left after a pause. Chance takes that like
any other.
"""

import math

SPACED = 0.75  # of the mean gap, so that all packets of a steady stream are
RECENT_PACKETS, LONGEST_GAP_S = 64.0, 0.1
# Chance spares n spaced packets in a row once in e^n times. A line that has lost none is suspected
# at FIRST_MARGIN; each that it loses adds to the margin, so that a lossy line is never suspected.
FIRST_MARGIN, MARGIN_STEP, MOST_MARGIN = 3.0, 4.0, 24.0
LOSSY_MARGIN = 10.0  # beyond which it has shown that it loses by chance
INFINITY = math.inf


class Spacing:
    def __init__(self) -> None:
        self._sent_at, self._last_lost = -INFINITY, -2
        self._recent_s = self._recent_bytes = 0.0
        self._share = 0.0  # of the recent packets, those that were spaced
        self._margin = FIRST_MARGIN  # how many more of those must be spared
        self.chance_losses = 1  # how many the last loss counts for, as evidence of a lossy line

    def is_overrun(self) -> bool:
        return self._margin < 0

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
        if is_first and self._margin > LOSSY_MARGIN:
            self.chance_losses = 1
        elif is_first:  # a spaced packet also stands for one that was not
            self.chance_losses = (1 + (self._share < 2 / 3)) * is_spaced
        if is_first and is_spaced:
            self._margin = min(self._margin + MARGIN_STEP, MOST_MARGIN)
        elif is_first and not is_explained:
            self._margin = max(self._margin - self._share, -MARGIN_STEP)
