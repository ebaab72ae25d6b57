"""Decides when a link's silence means that it is dead.

Each ping is a question, whose answer is due a round trip after it could have left the line's
queue. A link is dead when answers are overdue for longer than a stall explains, and more are
missing than its loss explains.
"""

import math
from collections import deque

from cpnd.protocol.monitor import constants as k

MAX_QUESTIONS = 256  # 5 s of the quickest pings


class Liveness:
    def __init__(self) -> None:
        self.round_trip_s = 0.0
        self.answered_at = -math.inf  # a pong or a receipt, which proves both directions
        self.heard_at = -math.inf  # any frame
        self.complained_at = -math.inf  # the peer said that it hears nothing
        self._questions: deque[tuple[float, float]] = deque(maxlen=MAX_QUESTIONS)  # sent, queued
        self._lateness_s = self._late_at = 0.0

    @property
    def is_waiting(self) -> bool:
        return bool(self._questions)

    def ask(self, now: float, queued_s: float) -> None:
        """`queued_s` is how long our own data may hold this ping up."""
        self._questions.append((now, min(queued_s, k.MAX_SILENCE_S)))

    def on_pong(self, sent_at: float, round_trip_s: float, now: float) -> None:
        if self.round_trip_s:
            lateness_s = now - sent_at - self.round_trip_s
            if lateness_s > self._lateness(now):
                self._lateness_s, self._late_at = lateness_s, now
        self.round_trip_s += (round_trip_s - self.round_trip_s) / (4 if self.round_trip_s else 1)
        self._settle(sent_at, now)

    def on_proof(self, at: float) -> None:
        """Something other than a pong has shown that both directions work."""
        if at > self.answered_at:
            self._settle(at - self.round_trip_s, at)

    def _settle(self, sent_by: float, now: float) -> None:
        while self._questions and self._questions[0][0] <= sent_by + 1e-5:
            self._questions.popleft()
        self.answered_at, self.heard_at = now, max(now, self.heard_at)

    def _lateness(self, now: float) -> float:
        """The most that an answer has lately been late by."""
        if not self._lateness_s:
            return 0.0
        return float(self._lateness_s * 0.5 ** ((now - self._late_at) / k.LATENESS_HALF_LIFE_S))

    def due_at(self) -> float:
        if not self._questions:
            return math.inf
        sent_at, queued_s = self._questions[0]
        return max(sent_at + self.round_trip_s, self.answered_at) + queued_s

    def late_at(self, now: float) -> float:
        """When to ask again. It leaves time for enough tries before the link could fail."""
        return self.due_at() + min(self._lateness(now), k.SILENCE_S / 4)

    def is_hearing(self, now: float) -> bool:
        return now - self.heard_at < k.SILENCE_S / 2

    def is_dead(self, loss: float, now: float) -> bool:
        due_at = self.due_at()
        # While frames flow in and the peer misses nothing, its answer is behind them in a queue.
        is_flowing = self.is_hearing(now) and self.complained_at < due_at
        stall_s = math.inf if is_flowing else k.LATENESS_MARGIN * self._lateness(now)
        if now - due_at < min(max(k.SILENCE_S, stall_s), k.MAX_SILENCE_S):
            return False
        fails = 1 - (1 - min(0.9, loss)) ** 2
        least, most = k.MISSES
        needed = min(max(math.log(k.FALSE_ALARMS, fails) if fails > 0 else 0, least), most)
        # Counting pings, and not only time, also rides out a stall of this node's own.
        return sum([at + self.round_trip_s < now for at, _ in self._questions]) >= needed
