"""Why a line loses packets: by chance, which is worth repair, or because we send too much.

A full queue shows itself by dropping only when at its longest. A policer has no queue to show, but
loses more than chance explains. We then try a lower pace, and keep it if the loss goes away.
"""

import math

LEAST_BRIM_S = 0.001  # less is the noise of clocks
BRIM = 0.7  # of the longest queue of late; and of recent losses, more than chance would put there
BUSY_SHARE = 0.2  # of the time; a line with a queue less often only sees bursts pass
PEAK_MEMORY_S, BRIM_MEMORY_S = 2.0, 20.0
PERIOD_ROUNDS, PERIOD_S, PERIOD_BYTES = 2.0, 0.2, 48_000  # a period has at least all three
LEAST_EXCESS = 0.03
LEAST_GAPS = 3  # fewer runs of loss are a line's dropouts, however long
SHORT_QUEUE_S = 0.02  # a longer one can hold a window's queue, and needs no pace
STEP = 0.25  # the most by which a period lowers the pace
LEAST_GROWTH = 0.02  # of the pace; it doubles with each period that loses little
STRIKES = 3  # periods in a row in which a lower pace did not help
INFINITY = math.inf


class Losses:
    def __init__(self) -> None:
        self.pace = INFINITY  # bytes a second
        self.chance = 0.0  # the share that is lost however little we send
        self._began_at, self._acked, self._lost, self._gaps, self._acked_bytes = 0.0, 0, 0, 0, 0
        self._slowed_at = self._growth = 0.0
        self._excess = 0.0  # the last period's loss, if chance cannot explain it
        self._strikes, self._has_helped = 0, False
        self._queue_s = self._peak_s = self._brim_share = self._busy_share = self._heard_at = 0.0

    def is_at_brim(self) -> bool:
        return self._brim_share > BRIM

    def is_flooded(self) -> bool:
        return self._excess > 0 and self.is_at_brim()

    def is_policed(self) -> bool:
        return self.pace < INFINITY and self._has_helped

    def on_queue(self, now: float, queue_s: float, is_after_gap: bool, is_held: bool) -> None:
        """A queue that the window holds is always as long, so its length then says nothing."""
        elapsed_s, around_s = now - self._heard_at, max(self._queue_s, queue_s)
        busy_s = min(queue_s, elapsed_s) - self._busy_share * elapsed_s
        self._busy_share += busy_s / (PERIOD_S + elapsed_s)
        self._heard_at, self._queue_s, self._peak_s = now, queue_s, max(self._peak_s, queue_s)
        if is_after_gap:
            is_longest = around_s > max(BRIM * self._peak_s, LEAST_BRIM_S)
            is_full = is_longest and self._busy_share > BUSY_SHARE and not is_held
            # The more a line loses by chance, the more losses in a row chance puts at the brim.
            weight = 1 / (6 + 1000 * self.chance * is_full)
            self._brim_share += (is_full - self._brim_share) * weight
            self._gaps += 1

    def on_loss(self, sent_at: float) -> None:
        self._lost += sent_at > self._slowed_at

    def on_acked(
        self, now: float, round_trip_s: float, count: int, size: int, is_bulk: bool
    ) -> None:
        """A pace is tried only on bulk, as a stream would merely be late."""
        self._acked, self._acked_bytes = self._acked + count, self._acked_bytes + size
        elapsed_s, sent = now - self._began_at, self._lost + self._acked
        is_long = elapsed_s > max(PERIOD_ROUNDS * round_trip_s, PERIOD_S)
        if not is_long or self._acked_bytes < PERIOD_BYTES:
            return
        self._peak_s *= PEAK_MEMORY_S / (PEAK_MEMORY_S + elapsed_s)
        self._brim_share *= BRIM_MEMORY_S / (BRIM_MEMORY_S + elapsed_s)
        rate, share = self._acked_bytes / elapsed_s, self._lost / sent
        likely = 1.5 * self.chance + 2 * math.sqrt(self.chance / sent) + LEAST_EXCESS
        if share > likely and self._gaps >= LEAST_GAPS:
            self._slow_down(rate, share, is_bulk)
            self._slowed_at = now if self.pace < INFINITY else self._slowed_at
        else:
            self._speed_up(rate, 0.0 if self.is_at_brim() else min(share, self._gaps / sent))
        self._began_at, self._acked, self._lost, self._gaps, self._acked_bytes = now, 0, 0, 0, 0

    def _slow_down(self, rate: float, share: float, is_bulk: bool) -> None:
        if not is_bulk or (self._peak_s > SHORT_QUEUE_S and self._brim_share > 1 - BRIM):
            self.pace = INFINITY
        elif self.pace < INFINITY:
            self._strikes, self._growth = self._strikes + 1, 0.0
            self.pace = (1 - LEAST_GROWTH) * max(rate, (1 - STEP) * self.pace)
            if self._strikes == STRIKES:  # the loss does not follow our load
                self.pace, self.chance = INFINITY, share
        elif self._excess:
            # It may be only bursts that overflow, so this first pace grows quickly.
            self.pace, self._growth, self._strikes, self._has_helped = rate, STEP, 0, False
        self._excess = share

    def _speed_up(self, rate: float, share: float) -> None:
        self.chance += (share - self.chance) / (4 if share < self.chance else 16)
        if self._excess and not self._has_helped:
            self._has_helped = share < self._excess / 4
            if not self._has_helped and self.pace < INFINITY:
                self.pace, self.chance = INFINITY, (share + self._excess) / 2
        self._excess, self._strikes = 0.0, 0
        self._growth = min(max(2 * self._growth, LEAST_GROWTH), 1.0)
        self.pace = self.pace * (1 + self._growth) if self.pace < 2 * rate else INFINITY
