"""The pace that keeps a line busy, and our queue off it.

While a queue stands on a line, what the line delivers is its capacity. The pace is a little above
or below that, so that the queue tends to an allowance.
"""

import math

from cpnd.engine.linklayer.constants import (
    LEAST_ROUND_S,
    LEAST_WINDOW_BYTES,
    LONGEST_ROUND_S,
    OWN_QUEUE_S,
    PACKET_BYTES,
)
from cpnd.engine.linklayer.model.line import Line

LEAST_CAPACITY = 2000.0  # bytes a second
MOST_CHANCE = 0.1  # a higher share of losses is no reason to think that a line has room
RATE_MEMORY_S = 0.05
SETTLE_ROUNDS = 1.5  # in which the pace is to mend an error in the queue; fewer would swing
LEAST_GAIN, MOST_GAIN = 0.5, 1.25  # of the capacity, before growth
FIRST_GROWTH = 1 / 8  # it doubles with each round trip for which the line runs empty
MOST_SLACK_S, SLACK_MEMORY_S = 0.02, 3.0
PATH_SHARE, MOST_OWN_S = 1 / 8, 0.05  # on a long line the pace lags, and needs more queue
SHY, MOST_SHY, SHY_MEMORY_S = 0.8, 0.3, 10.0  # what an overflow leaves of the room; the least
FOREIGN_GAIN = 2.0  # a drain sees the least of a delay that may be twice as long
SPARE_SHARE = 0.7  # of the allowance: a spare must give way where it shares a bottleneck
BACK_OFF = 0.7  # what is left of CUBIC's window after a signal
INFINITY = math.inf


class Pacer:
    def __init__(self, line: Line) -> None:
        self._line = line
        self.pace = self.window = INFINITY  # bytes a second, and in flight
        self.growth = 0.0  # a share of the capacity, on top of the pace
        self.full_rate = 0.0  # what the last round delivered, if it filled the line
        self.rate = 0.0  # the capacity, when our traffic last filled a line that was held
        self.is_spare = False  # the line carries only what other paths have no room for
        self._lag_s = 0.0  # how long receipts take at most, less the queue
        self._slack_s = 0.0  # more allowance, for a line that varies
        self._room_share = 1.0  # less, on a line that overflows although it is held
        self._over_s = 0.0  # for how long the queue has been a little above the allowance

    def own_s(self) -> float:
        """The queue that we want. Half a packet is worth more to a sender with a small share, so
        the shares of several senders even out."""
        line = self._line
        packet_s = PACKET_BYTES / line.capacity if line.capacity else 0.0
        own_s = min(max(OWN_QUEUE_S, PATH_SHARE * line.path_s), MOST_OWN_S) + self._slack_s
        own_s += line.noise_s / 2 + min(packet_s / 2, OWN_QUEUE_S)
        return min(own_s, self._room_share * line.losses.room_s)

    def allowance_s(self) -> float:
        foreign_s = self._line.foreign_s
        if self.is_spare:
            return SPARE_SHARE * self.own_s() + FOREIGN_GAIN * max(0.0, foreign_s - OWN_QUEUE_S)
        return self.own_s() + FOREIGN_GAIN * foreign_s

    def is_starting(self) -> bool:
        """Whether it doubles with each round trip, as nothing has yet filled the line."""
        return self.growth == 1.0 and not self.rate

    def is_defied(self) -> bool:
        return self._line.standing_s > self.allowance_s() + self.own_s()

    def is_outgrown(self, waiting: int) -> bool:
        """Whether flows should slow down, which they may not while the line could have room."""
        line = self._line
        if not line.is_held or self.growth > FIRST_GROWTH or self.is_defied():
            return False
        return BACK_OFF * waiting > (1 - BACK_OFF) * line.capacity * line.path_s

    def hold(self, growth: float, now: float) -> None:
        line = self._line
        line.is_held, line.is_shared, line.filled_at, self.growth = True, False, now, growth
        self.steer()

    def release(self) -> None:
        self._line.is_held, self.pace, self.window, self.growth = False, INFINITY, INFINITY, 0.0

    def on_round(self, is_drained: bool) -> None:
        """A round that a drain held back, or a dropout cut short, says nothing of the capacity."""
        line, stretch = self._line, self._line.last_round
        before_s = self._lag_s or line.path_s
        lag_s = min(stretch.oldest_s - stretch.least_s, 1.25 * before_s + 3 * OWN_QUEUE_S)
        self._lag_s = before_s + (lag_s - before_s) / (2 if lag_s > before_s else 8)
        self._slack_s *= SLACK_MEMORY_S / (SLACK_MEMORY_S + stretch.arrived_s)
        if line.is_held and stretch.has_overflowed and stretch.has_waited:
            self._room_share = max(SHY * self._room_share, MOST_SHY)
        else:
            self._room_share = min(self._room_share + stretch.arrived_s / SHY_MEMORY_S, 1.0)
        if not is_drained and not stretch.has_dropout:
            self._learn(min(stretch.arrived_s, LONGEST_ROUND_S))
        if line.is_held:
            self.steer()

    def _learn(self, elapsed_s: float) -> None:
        line, stretch, allowance_s = self._line, self._line.last_round, self.allowance_s()
        empty_s = allowance_s
        if stretch.has_waited:
            empty_s = FOREIGN_GAIN * line.foreign_s + self.own_s() / 4 + line.noise_s / 2
        rate = stretch.served_rate()
        is_dropping = stretch.has_overflowed or line.losses.pace < INFINITY
        if is_dropping or not empty_s < line.standing_s < allowance_s:
            rate = min(rate, stretch.delivered_rate() / (1 - min(line.losses.chance, MOST_CHANCE)))
        if stretch.has_overflowed and line.standing_s <= empty_s:  # a burst; the line also idled
            most = line.capacity if line.is_held else INFINITY
            rate = max(rate, min(line.dispersion.rate(), most))
        if line.standing_s > empty_s or stretch.has_overflowed:
            self._follow(rate, elapsed_s)
        else:
            self.full_rate = 0.0
            line.capacity += max(0.0, min(rate, stretch.offered_rate()) - line.capacity) / 2
            if line.is_held and stretch.has_waited:
                self._grow(stretch.most_s < allowance_s + 3 * line.noise_s, elapsed_s)
        over_s = line.standing_s - allowance_s
        is_over = line.is_held and stretch.has_waited and 0 < over_s < MOST_SLACK_S / 2
        self._over_s = self._over_s + elapsed_s if is_over else 0.0
        if self._over_s > 3 * self._settle_s():  # jitter, as a queue would have gone by now
            self._slack_s, self._over_s = min(self._slack_s + 2 * over_s, MOST_SLACK_S), 0.0

    def _follow(self, rate: float, elapsed_s: float) -> None:
        line = self._line
        memory_s = RATE_MEMORY_S + 8 * line.noise_s
        is_calm = not (self.growth or self.is_defied() or line.last_round.has_overflowed)
        if line.is_held and is_calm:  # or senders that share the line would swing
            memory_s += 2 * (line.round_trip_s + LEAST_ROUND_S)
        weight = elapsed_s / (elapsed_s + memory_s) if line.capacity else 1.0
        line.capacity += (rate - line.capacity) * weight
        self.full_rate, self.growth = rate, 0.0
        if line.is_held:
            self.rate = line.capacity

    def _grow(self, is_smooth: bool, elapsed_s: float) -> None:
        """The pace has let the line run empty. The longer it does, the more the line has grown."""
        if not is_smooth:  # bursts fill it already
            self.growth /= 2
            return
        if not self.growth and not self.is_spare:  # a spare is fed in bursts
            self._slack_s = min(1.5 * self._slack_s + OWN_QUEUE_S / 3, MOST_SLACK_S)
        turns = min(1.0, elapsed_s / max(self._line.round_trip_s, 2 * LEAST_ROUND_S))
        self.growth = min(1.0, self.growth + 0.7 * turns * (self.growth + FIRST_GROWTH))

    def _settle_s(self) -> float:
        round_s = min(max(self._line.last_round.arrived_s, LEAST_ROUND_S), 2 * LONGEST_ROUND_S)
        return SETTLE_ROUNDS * (self._line.round_trip_s + round_s)

    def steer(self) -> None:
        line = self._line
        least = LEAST_WINDOW_BYTES / line.path_s if self.is_starting() else LEAST_CAPACITY
        line.capacity, allowance_s = max(line.capacity, least), self.allowance_s()
        gain = 1 + (allowance_s - line.standing_s) / self._settle_s()
        self.pace = (min(max(LEAST_GAIN, gain), MOST_GAIN) + self.growth) * line.capacity
        # The window binds only when receipts are late, as they are on a line that has slowed.
        most = max(self.pace, line.capacity) * ((self._lag_s or line.path_s) + allowance_s)
        self.window = max(most + PACKET_BYTES, LEAST_WINDOW_BYTES)
