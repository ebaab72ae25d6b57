"""A queue, a transmitter, and the line behind it. It decides when a packet arrives, if ever."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from functools import lru_cache
from random import Random
from typing import Any

from cpnlab.lines.capacity import Capacity, Position
from cpnlab.lines.shape import Shape

LEAST_QUEUE_PACKETS = 4
LEAST_QUEUE_BYTES = LEAST_QUEUE_PACKETS * 1500
BACKGROUND_BYTES = 1024 + 28  # with IPv4 and UDP
BACKGROUND_MEMORY_S = 0.05  # beyond the queue's length, older background traffic leaves no trace


class Line(Shape):
    """Its fields may change while it runs; name another trace only through `change`.

    Dropouts, stalls, bursts, wander and traces follow from the seed and the time alone, so every
    router meets the same ones, whatever it sends.
    """

    def __init__(self, seed: str, shape: Shape, now: float = 0.0) -> None:
        super().__init__()
        self._seed, self._random = seed, Random(seed)
        self.overflows = 0
        self._free_at = self._last_arrival = self._background_at = 0.0
        self._departures = deque([0.0], maxlen=LEAST_QUEUE_PACKETS)  # under a capacity trace
        self._capacity: Capacity | None = None
        self._delays_ms: Sequence[float] = ()
        self._losses: Sequence[float] = ()
        self.change(vars(shape))
        self.restart(now)

    def change(self, fields: Mapping[str, Any]) -> None:
        for name, value in fields.items():
            setattr(self, name, value)
        self._capacity, self._delays_ms, self._losses = None, (), ()
        if self.capacity_trace or self.delay_trace or self.loss_trace:
            from cpnlab.lines import traces

            if self.capacity_trace:
                self._capacity = traces.read_capacity(self.capacity_trace)
            self._delays_ms = traces.read_delays(self.delay_trace) if self.delay_trace else ()
            self._losses = traces.read_losses(self.loss_trace) if self.loss_trace else ()

    def restart(self, origin: float) -> None:
        """Count periods and traces from this time."""
        self._origin = origin
        self._position = Position(-math.inf, 0, 0)
        self._burst_end, self._burst_percent = -math.inf, 0.0
        self._burst_random: Random | None = None

    def backlog_bytes(self, now: float) -> float:
        """What the sending host can see."""
        if not self.rate_mbps or self.remote_queue:
            return 0.0
        if self.background_mbps:
            self._add_background(now, self.rate_mbps * 125_000)
        return max(0.0, self._free_at - now) * self.rate_mbps * 125_000

    def arrival(self, size: int, now: float, urgent: bool = False) -> float | None:
        """`size` is the IP packet's. An `urgent` one jumps the sending host's queue."""
        time = self._after_stall(now) if self.stall_ms else now
        urgent = urgent and bool(self.rate_mbps) and not self.remote_queue
        if self._capacity or self.rate_mbps:
            if self._capacity:
                left = self._leave_by_trace(self._capacity, size, time)
            else:
                left = self._leave_at_rate(size, now, time, urgent)
            if left is None:
                self.overflows += 1
                return None
            time = left
        if not self.up:
            return None
        if (self.loss_percent or self.dropout_ms or self._losses) and self._is_lost(time):
            return None
        delay_ms = self.delay_ms
        if self.wander_ms:
            delay_ms += self._wander_ms(time)
        if self._delays_ms:
            delay_ms += self._recorded(self._delays_ms, time)
        if self.jitter_ms:
            delay_ms = max(0.0, delay_ms + self.jitter_ms * (2 * self._random.random() - 1))
        time += delay_ms / 1000
        if urgent:
            return time
        if time > self._last_arrival:
            self._last_arrival = time
        return self._last_arrival

    # The queue

    def _leave_at_rate(self, size: int, now: float, time: float, urgent: bool) -> float | None:
        bytes_per_s = (self.rate_mbps or 0) * 125_000
        if self.background_mbps:
            self._add_background(now, bytes_per_s)
        start = self._free_at if self._free_at > time else time
        wait_s = start - time
        if self.stall_ms:
            wait_s -= self._stalled_s(start) - self._stalled_s(time)
        if not urgent and wait_s and self._is_full(wait_s, bytes_per_s):
            return None
        self._free_at = start + size / bytes_per_s
        if self.stall_ms:
            self._free_at = self._after_stall(self._free_at)
        return time + size / bytes_per_s if urgent else self._free_at

    def _is_full(self, wait_s: float, bytes_per_s: float) -> bool:
        return wait_s * 1000 > self.queue_ms and wait_s * bytes_per_s > LEAST_QUEUE_BYTES

    def _add_background(self, now: float, bytes_per_s: float) -> None:
        """Queue the background packets that have come since the last call. None is really sent."""
        pps = self.background_mbps * 125_000 / BACKGROUND_BYTES
        service_s, gap = BACKGROUND_BYTES / bytes_per_s, self._random.expovariate
        memory_s = max(BACKGROUND_MEMORY_S, 100 * service_s)
        if pps * service_s > 0.9:
            memory_s += 10 * self.queue_ms / 1000
        at, free_at = max(self._background_at, now - memory_s), self._free_at
        while at <= now:
            if free_at <= at:
                free_at = at + service_s
            elif not self._is_full(free_at - at, bytes_per_s):
                free_at += service_s
            at += gap(pps)
        self._background_at, self._free_at = at, free_at

    def _leave_by_trace(self, capacity: Capacity, size: int, time: float) -> float | None:
        position = capacity.after(self._position, time - self._origin, size)
        left = self._origin + position.time_s
        crowded = len(self._departures) == LEAST_QUEUE_PACKETS and self._departures[0] > time
        if crowded and (left - time) * 1000 > self.queue_ms:
            return None
        self._position = position
        self._departures.append(left)
        return self._after_stall(left) if self.stall_ms else left

    # What follows from the time. A dropout or a stall fills the end of each period.

    def _after_stall(self, time: float) -> float:
        left_s = self.stall_every_s - (time - self._origin) % self.stall_every_s
        return time + left_s if left_s * 1000 <= self.stall_ms else time

    def _stalled_s(self, time: float) -> float:
        """For how long it has stalled before this time."""
        periods, into_s = divmod(time - self._origin, self.stall_every_s)
        stall_s = self.stall_ms / 1000
        return periods * stall_s + max(0.0, into_s + stall_s - self.stall_every_s)

    def _is_lost(self, time: float) -> bool:
        if self.dropout_ms:
            left_s = self.dropout_every_s - (time - self._origin) % self.dropout_every_s
            if left_s * 1000 <= self.dropout_ms:
                return True
        if self._losses and self._random.random() < self._recorded(self._losses, time):
            return True
        if self.loss_burst_ms and 0 < self.loss_percent < 100:
            return self._is_in_burst(time)
        return bool(self.loss_percent) and 100 * self._random.random() < self.loss_percent

    def _is_in_burst(self, time: float) -> bool:
        """Bursts have one length, and gaps of exponential length between them."""
        burst_s = max(self.loss_burst_ms, 0.1) / 1000  # so the loop below is short
        if self._burst_random is None:
            self._burst_random = Random(f"{self._seed} bursts")
            self._burst_end, self._burst_percent = min(time, self._origin), self.loss_percent
        mean_gap_s = burst_s * (100 / self.loss_percent - 1)
        is_stale = time - self._burst_end > 10_000 * (burst_s + mean_gap_s)
        if is_stale or self._burst_percent != self.loss_percent:
            self._burst_end, self._burst_percent = time, self.loss_percent
        while self._burst_end <= time:
            self._burst_end += self._burst_random.expovariate(1 / mean_gap_s) + burst_s
        return time >= self._burst_end - burst_s

    def _wander_ms(self, time: float) -> float:
        """It moves evenly from one random level to the next."""
        turn, part = divmod((time - self._origin) / self.wander_every_s, 1)
        last, coming = _level(self._seed, turn), _level(self._seed, turn + 1)
        return self.wander_ms * (last + part * (coming - last))

    def _recorded(self, series: Sequence[float], time: float) -> float:
        return series[int((time - self._origin) * 1000 // self.trace_step_ms) % len(series)]


@lru_cache(maxsize=4096)
def _level(seed: str, turn: float) -> float:
    return Random(f"{seed} wander {turn}").random()
