"""A queue, a transmitter, and the line behind it. It decides when a packet arrives, if ever."""

import math
from collections.abc import Mapping, Sequence
from random import Random
from typing import Any

from cpnlab.lines.bottleneck import LEAST_QUEUE_PACKETS, Bottleneck
from cpnlab.lines.capacity import Capacity, Position
from cpnlab.lines.shape import Shape

LOST = math.inf
LEAST_QUEUE_BYTES = LEAST_QUEUE_PACKETS * 1500
BACKGROUND_BYTES = 1024 + 28  # with IPv4 and UDP
BACKGROUND_MEMORY_S = 0.05  # beyond the queue's length, older background traffic leaves no trace
STALE_GAPS = 10_000  # a random series that nothing has met for so long starts anew


class Line:
    """It has the fields of `Shape`, with 0 for no rate. They may change while it runs; name another
    trace or bottleneck only through `change`. All lines of a run get the same `bottlenecks`.

    Dropouts, stalls, bursts, turns, wander and traces follow from the seed and the time alone, so
    every router meets the same ones, whatever it sends.
    """

    def __init__(
        self,
        seed: str,
        shape: Shape,
        now: float = 0.0,
        bottlenecks: dict[str, Bottleneck] | None = None,
    ) -> None:
        self.delay_ms = self.jitter_ms = self.loss_percent = self.loss_burst_ms = 0.0
        self.rate_mbps = self.queue_ms = self.background_mbps = self.aggregation_ms = 0.0
        self.policer_mbps = self.policer_kb = self.reorder_percent = self.reorder_ms = 0.0
        self.dropout_ms = self.dropout_every_s = self.stall_ms = self.stall_every_s = 0.0
        self.wander_ms = self.wander_every_s = self.trace_step_ms = 0.0
        self.capacity_trace = self.delay_trace = self.loss_trace = self.bottleneck = ""
        self.up = self.remote_queue = False
        self._seed, self.random = seed, Random(seed)
        self._uniform = self.random.random
        self.overflows = 0
        self._last_arrival = 0.0
        self._bottlenecks = {} if bottlenecks is None else bottlenecks
        self._queue = self._own_queue = Bottleneck()
        self._capacity: Capacity | None = None
        self._delays_ms: Sequence[float] = ()
        self._losses: Sequence[float] = ()
        self._burst_random: Random | None = None
        self._turn_random: Random | None = None
        self.change(vars(shape))
        self.restart(now)

    def change(self, fields: Mapping[str, Any]) -> None:
        for name, value in fields.items():
            setattr(self, name, 0.0 if value is None else value)
        self._queue = self._own_queue
        if self.bottleneck:
            self._queue = self._bottlenecks.setdefault(self.bottleneck, Bottleneck())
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
        self._queue.position = Position(-math.inf, 0, 0)
        self._burst_end = self._turn_at = self._wander_turn = -math.inf
        self._burst_percent = self._wander_from = self._wander_to = 0.0
        self._burst_random = self._turn_random = None

    def backlog_bytes(self, now: float) -> float:
        """What the sending host can see."""
        if not self.rate_mbps or self.remote_queue:
            return 0.0
        if self.background_mbps:
            self._add_background(now, self.rate_mbps * 125_000)
        return max(0.0, self._queue.free_at - now) * self.rate_mbps * 125_000

    def arrival(self, size: int, now: float, urgent: bool = False) -> float | None:
        """As `cross`, with None for a packet that is lost."""
        time = self.cross(size, now, urgent)
        return None if time == LOST else time

    def cross(self, size: int, now: float, urgent: bool) -> float:
        """When an IP packet arrives, or `LOST`. An `urgent` one jumps the sending host's queue."""
        if self.policer_mbps and not self._queue.conforms(
            size, now, self.policer_mbps * 125_000, self.policer_kb * 1000
        ):
            self.overflows += 1
            return LOST
        time = self._after_stall(now) if self.stall_ms else now
        urgent = urgent and self.rate_mbps > 0 and not self.remote_queue
        if self._capacity is not None:
            time = self._leave_by_trace(size, time)
        elif self.rate_mbps:
            time = self._leave_at_rate(size, now, time, urgent)
        if time == LOST:
            self.overflows += 1
            return LOST
        if not self.up or self._is_lost(time):
            return LOST
        if self.aggregation_ms:
            time = self._next_turn(time)
        delay_ms = self.delay_ms
        if self.wander_ms:
            delay_ms += self._wander_ms(time)
        if self._delays_ms:
            delay_ms += self._recorded(self._delays_ms, time)
        if self.jitter_ms:
            chance = self._uniform()
            delay_ms = max(0.0, delay_ms + self.jitter_ms * (2 * chance - 1))
        time += delay_ms / 1000
        if not urgent:
            time = self._last_arrival = max(time, self._last_arrival)
        if self.reorder_ms and self._happens(self.reorder_percent):
            time += self.reorder_ms / 1000
        return time

    # The queue

    def _leave_at_rate(self, size: int, now: float, time: float, urgent: bool) -> float:
        queue, bytes_per_s = self._queue, self.rate_mbps * 125_000
        if self.background_mbps:
            self._add_background(now, bytes_per_s)
        start = max(queue.free_at, time)
        wait_s = start - time
        if self.stall_ms:
            wait_s -= self._stalled_s(start) - self._stalled_s(time)
        if not urgent and self._is_full(wait_s, bytes_per_s):
            return LOST
        queue.free_at = start + size / bytes_per_s
        if self.stall_ms:
            queue.free_at = self._after_stall(queue.free_at)
        return time + size / bytes_per_s if urgent else queue.free_at

    def _is_full(self, wait_s: float, bytes_per_s: float) -> bool:
        return wait_s * 1000 > self.queue_ms and wait_s * bytes_per_s > LEAST_QUEUE_BYTES

    def _add_background(self, now: float, bytes_per_s: float) -> None:
        """Queue the background packets that have come since the last call. None is really sent."""
        pps = self.background_mbps * 125_000 / BACKGROUND_BYTES
        service_s, gap = BACKGROUND_BYTES / bytes_per_s, self.random.expovariate
        memory_s = max(BACKGROUND_MEMORY_S, 100 * service_s)
        if pps * service_s > 0.9:
            memory_s += 10 * self.queue_ms / 1000
        at, free_at = max(self._queue.background_at, now - memory_s), self._queue.free_at
        while at <= now:
            if free_at <= at:
                free_at = at + service_s
            elif not self._is_full(free_at - at, bytes_per_s):
                free_at += service_s
            at += gap(pps)
        self._queue.background_at, self._queue.free_at = at, free_at

    def _leave_by_trace(self, size: int, time: float) -> float:
        assert self._capacity is not None
        queue = self._queue
        position = self._capacity.after(queue.position, time - self._origin, size)
        left = self._origin + position.time_s
        crowded = len(queue.departures) == LEAST_QUEUE_PACKETS and queue.departures[0] > time
        if crowded and (left - time) * 1000 > self.queue_ms:
            return LOST
        queue.position = position
        queue.departures.append(left)
        return self._after_stall(left) if self.stall_ms else left

    # What follows from the time. A dropout or a stall fills the end of each period.

    def _after_stall(self, time: float) -> float:
        left_s = self.stall_every_s - (time - self._origin) % self.stall_every_s
        return time + left_s if left_s * 1000 <= self.stall_ms else time

    def _stalled_s(self, time: float) -> float:
        """For how long it has stalled before this time."""
        periods = (time - self._origin) // self.stall_every_s
        into_s = (time - self._origin) % self.stall_every_s
        stall_s = self.stall_ms / 1000
        return periods * stall_s + max(0.0, into_s + stall_s - self.stall_every_s)

    def _next_turn(self, time: float) -> float:
        """A radio wins the air at random times, and then sends all that it has gathered."""
        gap_s = max(self.aggregation_ms, 0.1) / 1000  # so the loop below is short
        if self._turn_random is None:
            self._turn_random = Random(f"{self._seed} turns")
            self._turn_at = min(time, self._origin)
        if time - self._turn_at > STALE_GAPS * gap_s:
            self._turn_at = time
        while self._turn_at < time:
            self._turn_at += self._turn_random.expovariate(1 / gap_s)
        return self._turn_at

    def _is_lost(self, time: float) -> bool:
        if self.dropout_ms:
            left_s = self.dropout_every_s - (time - self._origin) % self.dropout_every_s
            if left_s * 1000 <= self.dropout_ms:
                return True
        if self._losses and self._uniform() < self._recorded(self._losses, time):
            return True
        if self.loss_burst_ms and 0 < self.loss_percent < 100:
            return self._is_in_burst(time)
        return self._happens(self.loss_percent)

    def _happens(self, percent: float) -> bool:
        if not percent:
            return False
        chance = self._uniform()
        return 100 * chance < percent

    def _is_in_burst(self, time: float) -> bool:
        """Bursts have one length, and gaps of exponential length between them."""
        burst_s = max(self.loss_burst_ms, 0.1) / 1000  # so the loop below is short
        if self._burst_random is None:
            self._burst_random = Random(f"{self._seed} bursts")
            self._burst_end, self._burst_percent = min(time, self._origin), self.loss_percent
        mean_gap_s = burst_s * (100 / self.loss_percent - 1)
        is_stale = time - self._burst_end > STALE_GAPS * (burst_s + mean_gap_s)
        if is_stale or self._burst_percent != self.loss_percent:
            self._burst_end, self._burst_percent = time, self.loss_percent
        while self._burst_end <= time:
            self._burst_end += self._burst_random.expovariate(1 / mean_gap_s) + burst_s
        return time >= self._burst_end - burst_s

    def _wander_ms(self, time: float) -> float:
        """It moves evenly from one random level to the next."""
        turns = (time - self._origin) / self.wander_every_s
        turn = turns // 1
        if turn != self._wander_turn:
            self._wander_turn = turn
            self._wander_from = Random(f"{self._seed} wander {turn}").random()
            self._wander_to = Random(f"{self._seed} wander {turn + 1}").random()
        return self.wander_ms * (
            self._wander_from + (turns - turn) * (self._wander_to - self._wander_from)
        )

    def _recorded(self, series: Sequence[float], time: float) -> float:
        return series[int((time - self._origin) * 1000 // self.trace_step_ms) % len(series)]
