"""How long an overtaken packet may still come: RACK's window (RFC 8985), sized by measurement."""

MARGIN = 1.25
LONGEST_S = 0.1  # a repeat after a longer wait would come too late
MEMORY_S = 60.0
NONE = -1


class Reordering:
    def __init__(self) -> None:
        self._late_s = self._late_at = 0.0
        # One packet that was given up is watched, in case it turns up after all.
        self._watched, self._watched_sent_at = NONE, 0.0

    def window_s(self, least_round_trip_s: float) -> float:
        return max(least_round_trip_s / 4, MARGIN * self._late_s)

    def on_late(self, now: float, late_s: float) -> None:
        """An overtaken packet's receipt has come this much later than a round trip."""
        if late_s > self._late_s:
            self._late_s, self._late_at = min(late_s, LONGEST_S), now

    def on_lost(self, now: float, number: int, sent_at: float) -> None:
        self._late_s *= MEMORY_S / (MEMORY_S + now - self._late_at)
        self._late_at = now
        if self._watched == NONE or sent_at > self._watched_sent_at + LONGEST_S:
            self._watched, self._watched_sent_at = number, sent_at

    def on_range(self, now: float, start: int, stop: int, round_trip_s: float) -> None:
        if max(start, 0) <= self._watched < stop:
            self._watched = NONE
            self.on_late(now, now - self._watched_sent_at - round_trip_s)
