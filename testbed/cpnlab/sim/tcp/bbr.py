"""BBR version 1, with Linux's allowance for bunched ACKs and its watch for policers."""

import math
from random import Random
from typing import Final

from cpnlab.sim.tcp.congestion import Reno
from cpnlab.sim.tcp.scoreboard import Scoreboard

STARTUP: Final = 0
DRAIN: Final = 1
PROBE_RATE: Final = 2
PROBE_ROUND_TRIP: Final = 3
HIGH_GAIN: Final = 2.885
RATE_ROUNDS: Final = 10
PHASES: Final = 8
LEAST_WINDOW: Final = 4
ROUND_TRIP_MEMORY_S: Final = 10.0
PROBE_ROUND_TRIP_S: Final = 0.2
POLICED_LOSS: Final = 0.2
POLICED_ROUNDS: Final = 48


class Policer:
    """Two lossy periods of four rounds or more, at one rate, are taken for a token bucket."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.is_found = self._is_sampling = False
        self.rate = self._began = 0.0
        self._rounds = self._delivered = self._losses = 0

    def watch(self, board: Scoreboard, now: float, is_new_round: bool) -> None:
        self._rounds += is_new_round
        if self.is_found:
            if self._rounds >= POLICED_ROUNDS:
                self.reset()
        elif not self._is_sampling:
            if board.newly_lost:
                self._begin(board, now)
        elif board.is_starved or self._rounds > 16:
            self.reset()
        elif self._rounds >= 4 and board.newly_lost and now > self._began:
            delivered = board.delivered - self._delivered
            if delivered and board.losses - self._losses >= POLICED_LOSS * delivered:
                rate = delivered / (now - self._began)
                self.is_found = abs(rate - self.rate) <= self.rate / 8
                self.rate = (rate + self.rate) / 2 if self.is_found else rate
                self._begin(board, now)

    def _begin(self, board: Scoreboard, now: float) -> None:
        self._is_sampling, self._began, self._rounds = True, now, 0
        self._delivered, self._losses = board.delivered, board.losses


class Bbr(Reno):
    def __init__(self, random: Random) -> None:
        super().__init__()
        self._random, self._policer = random, Policer()
        self._mode, self._phase, self._phase_began = STARTUP, 0, 0.0
        self._round = self._round_ends = self._flat_rounds = 0
        self._rates = [0.0] * RATE_ROUNDS  # the best of each round
        self._best = self._full_rate = self._least_at = self._probe_ends = 0.0
        self._least_s = math.inf
        self._is_conserving = self._is_probed = False
        self._bunch_began = self._bunched = self._extra = self._extra_before = 0.0

    def on_ack(self, board: Scoreboard, now: float, is_recovering: bool, has_moved: bool) -> None:
        is_new_round = board.prior_delivered >= self._round_ends and board.rate > 0
        if is_new_round:
            self._begin_round(board)
        if board.rate > 0:
            self._policer.watch(board, now, is_new_round)
            if board.rate > self._best or not board.is_starved:
                self._note_rate(board.rate)
        self._note_bunch(board, now)
        if self._mode == STARTUP and self._flat_rounds >= 3:
            self._mode = DRAIN
        if self._mode == DRAIN and board.in_flight <= self._target(1.0):
            self._probe_rate(now)
        elif self._mode == PROBE_RATE and self._is_phase_over(board, now):
            self._phase, self._phase_began = (self._phase + 1) % PHASES, now
        self._watch_round_trip(board, now, is_new_round)
        self._set_pace()
        self._set_window(board)

    # The model

    def _rate(self) -> float:
        return self._policer.rate if self._policer.is_found else self._best

    def _target(self, gain: float) -> int:
        if not self._best:
            return self.window
        burst = burst_of(self.pace)
        return int(gain * self._rate() * self._least_s) + 1 + 3 * burst

    def _begin_round(self, board: Scoreboard) -> None:
        self._round_ends, self._is_conserving = board.delivered, False
        self._round += 1
        if not board.is_starved:
            self._rates[self._round % RATE_ROUNDS] = board.rate
            self._best = max(self._rates)
            if self._best >= 1.25 * self._full_rate and self._mode == STARTUP:
                self._full_rate, self._flat_rounds = self._best, 0
            else:
                self._flat_rounds += 1
        if self._round % 5 == 0:
            self._extra_before, self._extra = self._extra, 0.0

    def _note_rate(self, rate: float) -> None:
        best_of_round = self._rates[self._round % RATE_ROUNDS]
        if rate > best_of_round:
            self._rates[self._round % RATE_ROUNDS] = rate
            self._best = max(self._best, rate)

    def _note_bunch(self, board: Scoreboard, now: float) -> None:
        expected = self._rate() * (now - self._bunch_began)
        if self._bunched <= expected:
            self._bunch_began, self._bunched, expected = now, 0.0, 0.0
        self._bunched += board.newly_delivered
        self._extra = max(self._extra, min(self._bunched - expected, self.window))

    def _watch_round_trip(self, board: Scoreboard, now: float, is_new_round: bool) -> None:
        is_stale = self._least_at > 0 and now > self._least_at + ROUND_TRIP_MEMORY_S
        if board.sample_s and (board.sample_s < self._least_s or is_stale):
            self._least_s, self._least_at = board.sample_s, now
        if is_stale and self._mode != PROBE_ROUND_TRIP:
            self._mode, self._probe_ends, self._before = PROBE_ROUND_TRIP, 0.0, self.window
        if self._mode != PROBE_ROUND_TRIP:
            return
        board.on_starved()
        self._is_probed = self._is_probed or is_new_round
        if not self._probe_ends and board.in_flight <= LEAST_WINDOW:
            self._probe_ends, self._is_probed = now + PROBE_ROUND_TRIP_S, False
            self._round_ends = board.delivered
        elif self._probe_ends and self._is_probed and now > self._probe_ends:
            self._least_at, self.window = now, max(self.window, self._before)
            self._mode = STARTUP
            if self._flat_rounds >= 3:
                self._probe_rate(now)

    # The cycle of gains

    def _probe_rate(self, now: float) -> None:
        self._mode, self._phase_began = PROBE_RATE, now
        self._phase = self._random.randrange(2, PHASES + 1) % PHASES

    def _gain(self) -> float:
        if self._mode == STARTUP:
            return HIGH_GAIN
        if self._mode == DRAIN:
            return 1 / HIGH_GAIN
        if self._mode == PROBE_ROUND_TRIP or self._policer.is_found or self._phase > 1:
            return 1.0
        return 0.75 if self._phase else 1.25

    def _is_phase_over(self, board: Scoreboard, now: float) -> bool:
        is_long, gain = now - self._phase_began > self._least_s, self._gain()
        in_flight = board.in_flight + board.newly_delivered
        if gain > 1:
            return is_long and (board.newly_lost > 0 or in_flight >= self._target(gain))
        return is_long or (gain < 1 and in_flight <= self._target(1.0))

    def _set_pace(self) -> None:
        pace = 0.99 * self._gain() * self._rate()
        if not self.pace:
            self.pace = HIGH_GAIN * self.window / self._least_s
        if pace and (self._mode != STARTUP or pace > self.pace):
            self.pace = pace

    def _set_window(self, board: Scoreboard) -> None:
        window = max(self.window - board.newly_lost, 1)
        if self._is_conserving:
            window = max(window, board.in_flight + board.newly_delivered)
        elif self._mode == STARTUP:
            if window < self._target(HIGH_GAIN) or board.delivered < 10:
                window += board.newly_delivered
        else:
            extra = min(max(self._extra, self._extra_before), self._rate() / 10)
            target = self._target(HIGH_GAIN if self._mode == DRAIN else 2.0) + int(extra)
            window = min(window + board.newly_delivered, target)
        if not self._is_conserving:
            window = max(window, LEAST_WINDOW)
        self.window = min(window, LEAST_WINDOW) if self._mode == PROBE_ROUND_TRIP else window

    # Loss

    def on_loss(self, board: Scoreboard) -> None:
        """For one round, it sends only as much as is delivered."""
        is_low = self._mode == PROBE_ROUND_TRIP
        self._before = max(self._before, self.window) if is_low else self.window
        self._is_conserving, self._round_ends = True, board.delivered
        self.window = board.in_flight + max(board.newly_delivered, 1) + board.newly_lost

    def on_timeout(self, board: Scoreboard, now: float) -> None:
        self.window, self._is_conserving, self._full_rate = 1, False, 0.0
        self._policer.watch(board, now, True)

    def on_recovered(self, by_timeout: bool) -> None:
        self.window, self._is_conserving = max(self.window, self._before), False

    def undo(self) -> None:
        self.on_recovered(False)
        self._policer.reset()


def burst_of(pace: float) -> int:
    """Segments that leave together: a millisecond's worth, up to 64 kB, as with TSO."""
    return min(max(int(pace / 1000), 2 if pace > 110 else 1), 45)
