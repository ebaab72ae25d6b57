"""Reno and CUBIC (RFC 9438), with Linux's HyStart and proportional rate reduction (RFC 6937)."""

import math
from typing import Final

from cpnlab.sim.tcp.scoreboard import Scoreboard

FIRST_WINDOW: Final = 10
CUBIC_C: Final = 0.4
CUBIC_BETA: Final = 0.7
HYSTART_WINDOW: Final = 16
HYSTART_SAMPLES: Final = 8
HYSTART_ACK_GAP_S: Final = 0.002


class Reno:
    """Windows count segments. The other controls replace what they do otherwise."""

    def __init__(self) -> None:
        self.window, self.threshold = FIRST_WINDOW, 1 << 30
        self.pace = 0.0  # segments a second; 0 for as fast as the window allows
        self._before = self._threshold_before = self._acked = 0
        self._delivered_before = self._sendings_before = 0

    def on_ack(self, board: Scoreboard, now: float, is_recovering: bool, has_moved: bool) -> None:
        """`has_moved` is whether the cumulative ACK has."""
        if is_recovering:
            self._reduce(board, has_moved)
        elif not board.is_starved:
            self._grow(board, now)

    def _grow(self, board: Scoreboard, now: float) -> None:
        if self.window < self.threshold:
            self.window = min(self.window + board.newly_delivered, self.threshold)
            return
        needed = self._acks_per_step(board, now)
        self._acked = min(self._acked, needed) + board.newly_delivered
        self.window += self._acked // needed
        self._acked %= needed

    def _acks_per_step(self, board: Scoreboard, now: float) -> int:
        return self.window

    def _reduce(self, board: Scoreboard, has_moved: bool) -> None:
        delivered = board.delivered - self._delivered_before
        sent = board.sendings - self._sendings_before
        if board.in_flight > self.threshold:
            count = (self.threshold * delivered + self._before - 1) // self._before - sent
        else:
            count = max(delivered - sent, board.newly_delivered)
            count += has_moved and not board.newly_lost
            count = min(count, self.threshold - board.in_flight)
        self.window = board.in_flight + max(count, 0 if sent else 1)

    def on_loss(self, board: Scoreboard) -> None:
        self._before, self._threshold_before, self._acked = self.window, self.threshold, 0
        self._delivered_before = board.delivered - board.newly_delivered
        self._sendings_before = board.sendings
        self.threshold = max(self._after_loss(), 2)

    def _after_loss(self) -> int:
        return self.window // 2

    def on_timeout(self, board: Scoreboard, now: float) -> None:
        self.window = 1

    def on_recovered(self, by_timeout: bool) -> None:
        if not by_timeout:
            self.window = self.threshold

    def undo(self) -> None:
        self.window = max(self.window, self._before)
        self.threshold = max(self.threshold, self._threshold_before)


class Cubic(Reno):
    def __init__(self) -> None:
        super().__init__()
        self._peak = self._origin = self._reno = self._epoch = self._plateau_s = 0.0
        self._round_ends = self._samples = 0
        self._round_began = self._last_ack_at = self._round_least_s = 0.0

    def _grow(self, board: Scoreboard, now: float) -> None:
        if self.window < self.threshold and board.sample_s and not self._peak:
            self._hystart(board, now)
        Reno._grow(self, board, now)

    def _hystart(self, board: Scoreboard, now: float) -> None:
        """Leave slow start when a round's ACKs span half a round trip, or a queue shows."""
        if board.unacked > self._round_ends:
            self._round_ends, self._samples, self._round_least_s = board.next, 0, math.inf
            self._round_began = self._last_ack_at = now
        if self.window < HYSTART_WINDOW:
            return
        least_s = board.least_round_trip_s
        if now - self._last_ack_at <= HYSTART_ACK_GAP_S:
            self._last_ack_at = now
        self._round_least_s = min(self._round_least_s, board.sample_s)
        self._samples += 1
        is_queued = self._round_least_s > least_s + min(max(least_s / 8, 0.004), 0.016)
        is_long = self._last_ack_at - self._round_began > (least_s + 0.001) / 2
        if is_long or (is_queued and self._samples > HYSTART_SAMPLES):
            self.threshold = self.window

    def _acks_per_step(self, board: Scoreboard, now: float) -> int:
        window = float(self.window)
        if not self._epoch:
            self._epoch, self._reno, self._origin = now, window, max(window, self._peak)
            self._plateau_s = math.cbrt((self._origin - window) / CUBIC_C)
        late_s = now - self._epoch + min(board.least_round_trip_s, 1.0) - self._plateau_s
        self._reno += board.newly_delivered * 3 * (1 - CUBIC_BETA) / (1 + CUBIC_BETA) / window
        target = max(self._origin + CUBIC_C * late_s * late_s * late_s, self._reno)
        ahead = int(target) - self.window
        needed = self.window // ahead if ahead > 0 else 100 * self.window
        return max(needed if self._peak else min(needed, 20), 2)

    def _after_loss(self) -> int:
        is_yielding = self.window < self._peak  # fast convergence
        self._epoch, self._peak = 0.0, self.window * ((1 + CUBIC_BETA) / 2 if is_yielding else 1)
        return int(self.window * CUBIC_BETA)

    def on_timeout(self, board: Scoreboard, now: float) -> None:
        self.window, self._peak, self._epoch, self._round_ends = 1, 0.0, 0.0, 0
