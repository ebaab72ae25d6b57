"""Why a line loses packets: by chance, which is worth repair, or because we send too much.

A full queue shows itself by dropping only when at its longest. A policer has no queue to show, but
loses more than chance explains. We then try a lower pace, and keep it if the loss goes away.
"""

import math

from cpnd.engine.linklayer.constants import OWN_QUEUE_S

BRIM = 0.65  # of the longest queue of late
ROOM = 0.4  # of that queue, which is ours to use once it has overflowed
MEMORY_S, RECENT_PACKETS = 20.0, 40.0
PERIOD_ROUNDS, PERIOD_S, PERIOD_PACKETS = 1.5, 0.15, 30  # a period has at least all three
FIRST_EXCESS, LEAST_EXCESS = 0.1, 0.03  # over chance: to suspect a policer, and on a known one
LEAST_OVERFLOW = 0.02  # over chance, which is a flood's
HEAVY = 0.25  # few lines lose so much by chance
LEAST_GAPS = 3  # fewer runs of loss are a line's dropouts, however long
LEAST_GROWTH = 0.02  # of the pace; it doubles with each period that loses little
STRIKES = 3  # periods in a row in which a lower pace did not help
INFINITY = math.inf


class Losses:
    def __init__(self) -> None:
        self.pace = INFINITY  # bytes a second
        self.chance = 0.0  # the share that is lost however little we send
        self.overflowed_at, self.room_s = -INFINITY, INFINITY  # the queue that is safe to use
        self.unprovoked = 0  # a total of lost packets, without those that our own load has caused
        self._unjudged = 0  # of this period
        self.is_flooded = False  # the queue dropped many in the last period
        self._began_at, self._acked, self._lost, self._gaps, self._acked_bytes = 0.0, 0, 0, 0, 0
        self._slowed_at = self._growth = 0.0
        self._share = self.excess = 0.0  # the last period's loss; and if chance cannot explain it
        self._strikes, self._has_helped = 0, False
        self._queue_s = self._peak_s = self._recent_peak_s = self._brim_share = 0.0
        self._missing = 0.0  # of the recent packets

    def is_at_brim(self) -> bool:
        return self._brim_share > 1 / 2

    def is_policed(self) -> bool:
        return self.pace < INFINITY and self._has_helped

    def is_heavy(self) -> bool:
        """Whether it is worth holding back even streams, which may be a flood."""
        return self._share > self.chance + HEAVY or self.pace < INFINITY

    def on_queue(
        self, now: float, queue_s: float, least_brim_s: float, is_busy: bool, missing: int
    ) -> None:
        around_s, lasting_s = max(self._queue_s, queue_s), min(self._queue_s, queue_s)
        self._queue_s, self._recent_peak_s = queue_s, max(self._recent_peak_s, lasting_s)
        self._peak_s = max(self._peak_s, lasting_s)
        if missing:
            self._missing += missing
            likely = 4 * self.chance + (0.0 if is_busy else FIRST_EXCESS)
            is_many = self._missing > likely * RECENT_PACKETS
            is_full = is_many and around_s > max(BRIM * self._peak_s, least_brim_s)
            # The more a line loses by chance, the more losses in a row chance puts at the brim.
            self._brim_share += (is_full - self._brim_share) / (3 + 200 * self.chance * is_full)
            self._gaps += 1
            if is_full and self.is_at_brim():
                self.overflowed_at, self.room_s = now, ROOM * max(self._peak_s, around_s)

    def on_loss(self, sent_at: float, is_loaded: bool, chance_losses: int) -> None:
        self.unprovoked += 0 if is_loaded else chance_losses
        self._unjudged += chance_losses if is_loaded else 0
        self._lost += sent_at > self._slowed_at

    def on_acked(
        self, now: float, sent_at: float, round_trip_s: float, count: int, size: int, may_pace: bool
    ) -> None:
        """A pace is judged by the packets that were sent at it."""
        self._missing *= RECENT_PACKETS / (RECENT_PACKETS + count)
        if sent_at <= self._slowed_at:
            self._began_at, self._gaps = now, 0
            return
        self._acked, self._acked_bytes = self._acked + count, self._acked_bytes + size
        elapsed_s, sent = now - self._began_at, self._lost + self._acked
        if elapsed_s < max(PERIOD_ROUNDS * round_trip_s, PERIOD_S) or sent < PERIOD_PACKETS:
            return
        rate, share = self._acked_bytes / elapsed_s, self._lost / sent
        likely, self._share = 1.5 * self.chance + 2 * math.sqrt(self.chance / sent), share
        if self.overflowed_at > self._began_at:
            self.is_flooded = share > self.chance + LEAST_OVERFLOW
            self.pace, self.excess = INFINITY, 0.0
        else:
            self.is_flooded = False
            likely += LEAST_EXCESS if self.is_policed() else FIRST_EXCESS
            if share > likely and self._gaps >= LEAST_GAPS:
                self._peak_s = self._recent_peak_s
                self._slow_down(now, rate, share, may_pace)
            else:
                if not self.is_policed():
                    self.unprovoked += min(self._unjudged, self._lost)
                self._speed_up(rate, min(share, self._gaps / sent), sent)
        self._forget(now, elapsed_s)

    def _forget(self, now: float, elapsed_s: float) -> None:
        kept = MEMORY_S / (MEMORY_S + elapsed_s)
        self._brim_share *= kept
        if self._peak_s > 3 * OWN_QUEUE_S:  # a queue that we hold is always as long, and no brim
            self._peak_s *= kept
        if now - self.overflowed_at > MEMORY_S:
            self.room_s = INFINITY
        self._began_at, self._acked, self._lost, self._gaps, self._acked_bytes = now, 0, 0, 0, 0
        self._recent_peak_s, self._unjudged = 0.0, 0

    def _slow_down(self, now: float, rate: float, share: float, may_pace: bool) -> None:
        self._strikes, self._growth = self._strikes + 1, 0.0
        if self._strikes > STRIKES:  # the loss does not follow our load
            self.pace, self.chance, self._strikes, self.excess = INFINITY, share, 0, 0.0
            return
        if not may_pace or not rate:
            self.pace, self._strikes = INFINITY, 0
        elif self.pace < INFINITY:
            self.pace, self._slowed_at = max((1 - LEAST_GROWTH) * rate, self.pace / 2), now
        elif self.excess:
            self.pace, self._slowed_at, self._has_helped = rate, now, False
        self.excess = share

    def _speed_up(self, rate: float, share: float, sent: int) -> None:
        is_paced = self.pace < INFINITY
        if is_paced and self.excess:  # below what the line has just delivered, all loss is chance
            self.chance += (share - self.chance) / 2
            self._has_helped = share < self.excess / 2
            self.pace = self.pace if self._has_helped else INFINITY
        elif not is_paced or share < self.chance:
            self.chance += (share - self.chance) * sent / (sent + 8 * PERIOD_PACKETS)
        self.excess, self._strikes = 0.0, 0
        self._growth = min(max(2 * self._growth, LEAST_GROWTH), 1.0)
        self.pace = self.pace * (1 + self._growth) if self.pace < 2 * rate else INFINITY
