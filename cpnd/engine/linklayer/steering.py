"""A source's choices for a protected packet: its path, and the packet that it must follow."""

import math

from cpnd.engine.context import Context
from cpnd.engine.linklayer.constants import LEAST_ROUND_S, OWN_QUEUE_S, SPILL_S
from cpnd.engine.linklayer.neighbour import Neighbours
from cpnd.engine.wire import (
    BARE_ACK,
    BULK,
    HAS_SPARE,
    HOPS_OFFSET,
    LIGHT,
    MAX_DISTANCE,
    ROUTE_OFFSET,
    SPARE_HAS_ROOM,
    SPILT,
    TAG_OFFSET,
)
from cpnd.native.buffer import Buffer

LIGHT_BYTES_PER_S = 32_000.0  # several calls' worth, and too little to fill a line
LIGHT_BURST_BYTES = 4000.0
PRESSURE_MEMORY_S = 0.5
RETURN_MEMORY_S = 0.05
ROOMY_S = 0.02  # a path with a shorter wait has room
WIDER, FARTHER = 1.5, 2.5  # than the best path: the least rate for its delay, and the most delay
# A spare that is full with less than this share of the first path's load costs more than it adds.
LEAST_SHARE = 1 / 8
TRIAL_S, TRIAL_ROUNDS = 0.25, 4.0  # a period has both
LEAST_GROWTH = 1.1  # from one period to the next, while its pace still grows
FIRST_REST_S, LONGEST_REST_S = 10.0, 320.0
INFINITY = math.inf


class Trial:
    """Whether a spare adds enough to what arrives. One that does not rests, ever longer."""

    def __init__(self) -> None:
        self.rests_until = self._began_at = -INFINITY
        self._rest_s = FIRST_REST_S
        self.is_thin = False  # its first line has shown it, so its pace will not grow enough
        self._offered = self._refused = self._took = self._taken_before = self._first_before = 0

    def note(self, is_full: bool, taken: int, first: int, round_trip_s: float, now: float) -> None:
        """For each packet. `taken` and `first` count those of this path and of the first."""
        self._offered, self._refused = self._offered + 1, self._refused + is_full
        if now - self._began_at < max(TRIAL_S, TRIAL_ROUNDS * round_trip_s):
            return
        before, self._took = self._took, taken - self._taken_before
        if 2 * self._refused > self._offered > 1:
            if self._took >= LEAST_SHARE * (first - self._first_before):
                self._rest_s = FIRST_REST_S
            elif self.is_thin or self._took <= LEAST_GROWTH * before:
                self.rests_until = now + self._rest_s
                self._rest_s = min(2 * self._rest_s, LONGEST_REST_S)
        self._began_at, self._offered, self._refused, self.is_thin = now, 0, 0, False
        self._taken_before, self._first_before = taken, first


class SourceRoute:
    """One path of a route, at its source."""

    def __init__(self, header: Buffer, delay_s: float) -> None:
        self.header, self.delay_s = header, delay_s  # the header has no trailer
        self.tag, self.first_hop = header.u8(TAG_OFFSET), header.u24(ROUTE_OFFSET)
        # What its relays have said: a queue that empties at `free_at`, and a link that is suspect.
        self.free_at = self._pressed_at = self.returned_at = -INFINITY
        self._rate = 0.0
        self.taken = 0  # packets
        self.trial = Trial()

    def inherit(self, before: "SourceRoute") -> None:
        self.free_at, self._pressed_at = before.free_at, before._pressed_at
        self.returned_at, self._rate = before.returned_at, before._rate
        self.taken, self.trial = before.taken, before.trial

    def on_pressure(self, wait_s: float, rate: float, now: float) -> None:
        # The news is a round trip old, so it corrects our own reckoning and does not replace it.
        self.free_at = (max(self.free_at, now) + now + wait_s) / 2
        self._rate, self._pressed_at = rate, now

    def rate(self, first_link_rate: float, now: float) -> float:
        """Of its tightest link, as far as that is known."""
        return self._rate if now - self._pressed_at < PRESSURE_MEMORY_S else first_link_rate

    def charge(self, size: int, now: float) -> None:
        silent_s = now - self._pressed_at
        if silent_s < PRESSURE_MEMORY_S:
            # A relay speaks only while it has a queue, so a long silence means that it has room.
            rate = self._rate * max(1.0, silent_s / (2 * self.delay_s + LEAST_ROUND_S))
            self.free_at = min(max(self.free_at, now) + size / rate, now + PRESSURE_MEMORY_S)


class Steering:
    def __init__(self, context: Context, neighbours: Neighbours) -> None:
        self._context, self._neighbours = context, neighbours
        self.marks = 0  # for the packet of the last `choose`

    def _widest(self, paths: list[SourceRoute]) -> int:
        """The place of the path that bulk takes first.

        TCP that began on a thin quick line would take the wide one's delay for a queue, and leave
        slow start. Only a direct link's rate is known here; of a longer path, only a bound.
        """
        widest, least, longest_s = 0, INFINITY, 0.0
        for place in range(len(paths)):
            path = paths[place]
            neighbour, delay_s = self._neighbours.get(path.first_hop), path.delay_s + OWN_QUEUE_S
            if neighbour is None:
                continue
            dispersion = neighbour.sender.line.dispersion
            worth = dispersion.peak / delay_s
            if not place:
                # Between lines on which no burst has queued, the hosts' noise would decide.
                least, longest_s = WIDER * dispersion.limit / delay_s, FARTHER * delay_s
            elif worth > least and delay_s < longest_s and path.header.u8(HOPS_OFFSET) == 1:
                widest, least = place, worth
        return widest

    def choose(
        self,
        paths: list[SourceRoute],
        marks: int,
        flags: int,
        is_copy: bool,
        failed: SourceRoute | None,
    ) -> SourceRoute | None:
        """The path by which a packet arrives first. None if all are suspect.

        A suspect first path is still tried while it has no backlog, as its sender makes copies.
        A copy avoids the path that has `failed` its packet.
        """
        now, best_s, least_wait_s, usable = self._context.now, INFINITY, INFINITY, 0
        best: SourceRoute | None = None
        first: SourceRoute | None = None
        first_rate, is_stream = 0.0, not flags & (BULK | BARE_ACK)
        widest = self._widest(paths) if flags & BULK else 0
        for turn in range(len(paths)):
            path = paths[turn - (turn <= widest) if turn else widest]  # the others keep their order
            neighbour = self._neighbours.get(path.first_hop)
            if neighbour is None:
                continue
            sender = neighbour.sender
            if sender.is_suspect and (first is not None or sender.queue.size or is_copy):
                sender.keep_polling(now)
                self._context.timers.touch(neighbour)
            elif now - path.returned_at >= RETURN_MEMORY_S:
                if first is None:
                    first, first_rate = path, path.rate(sender.line.capacity, now)
                elif now < path.trial.rests_until:
                    continue
                if path is failed:  # it has only overflowed, so the others stay spares
                    continue
                wait_s = line_s = 0.0
                if not marks & LIGHT or flags & BULK:
                    wait_s = sender.wait_for_s(flags) + max(0.0, path.free_at - now)
                    stays = path is first and is_stream and sender.schedule.fits_streams(now)
                    line_s = 0.0 if sender.is_suspect or stays else sender.line_wait_s(now)
                    if path is not first:
                        is_full = line_s + max(0.0, path.free_at - now) > OWN_QUEUE_S / 3
                        is_full &= path.rate(sender.line.capacity, now) < LEAST_SHARE * first_rate
                        if sender.line.dispersion.limit < LEAST_SHARE * first_rate:
                            is_full = path.trial.is_thin = True
                        round_trip_s = 2 * path.delay_s
                        path.trial.note(is_full, path.taken, first.taken, round_trip_s, now)
                later_s = max(0.0, path.delay_s - first.delay_s) + usable * SPILL_S + line_s
                if wait_s + later_s < best_s:
                    best, best_s = path, wait_s + later_s
                least_wait_s, usable = min(least_wait_s, wait_s + line_s), usable + 1
        if best is not None:
            best.taken += 1
        marks &= ~(HAS_SPARE | SPARE_HAS_ROOM | SPILT)
        if len(paths) > 1:
            marks |= HAS_SPARE
        if usable > 1 and least_wait_s < ROOMY_S:
            marks |= SPARE_HAS_ROOM
        self.marks = marks if best is first else marks | SPILT
        return best


class FlowState:
    def __init__(self, flow: int, destination: int) -> None:
        self.flow, self.destination = flow, destination
        self._counter = self._tag = 0
        self._sent_at = self.moved_at = -INFINITY
        self._burst_bytes = 0.0

    def weigh(self, size: int, now: float) -> int:
        """Count a packet. Returns LIGHT or 0."""
        drained = LIGHT_BYTES_PER_S * min(now - self._sent_at, 1.0)
        self._burst_bytes = min(max(0.0, self._burst_bytes - drained) + size, 2 * LIGHT_BURST_BYTES)
        return LIGHT if self._burst_bytes <= LIGHT_BURST_BYTES else 0

    def follow(
        self, counter: int, count: int, tag: int, is_ordered: bool, ttl_s: float, now: float
    ) -> int:
        """Returns the distance of each of so many packets, from this counter on."""
        distance, is_recent = counter - self._counter, now - self._sent_at < ttl_s
        if tag != self._tag and is_recent:
            self.moved_at = now
        self._counter, self._tag, self._sent_at = counter + count - 1, tag, now
        must_follow = is_recent and (is_ordered or now - self.moved_at < ttl_s)
        return distance if must_follow and 0 < distance <= MAX_DISTANCE else 0
