"""What a sender knows of its segments: which came, how fast, and which are lost (RFC 8985)."""

import math
from heapq import heappop, heappush
from typing import Final

NONE: Final = -1
NEVER: Final = math.inf
DUPLICATES: Final = 3  # SACKed segments that prove a loss, until reordering has been seen
WIDE_RECOVERIES: Final = 16  # for which a widened reordering window lasts


class Sent:
    """A segment's last sending. Those in flight are linked by number, in order of time."""

    def __init__(self) -> None:
        self.sent_at = self.delivered_at = self.first_sent_at = 0.0
        self.delivered = self.order = self.earlier = self.later = self.sacked_to = 0
        self.is_lost = self.is_repeated = self.is_starved = False


class Scoreboard:
    """It counts in segments."""

    def __init__(self) -> None:
        self._ring = [Sent() for _ in range(16)]
        self._lost: list[int] = []  # a heap, from which some may since have been delivered
        self._oldest = self._newest = NONE
        self.unacked = self.next = self.in_flight = self.sacked = 0
        self.sendings = self.delivered = self.losses = 0  # totals
        self.least_round_trip_s = math.inf
        self._delivered_at = self._first_sent_at = self._rack_round_trip_s = 0.0
        self._rack_order = self._highest = self._starved_until = 0
        self._has_reordering = False
        self._reordering_steps, self._widened_at, self._wide_for = 1, 0, 0
        self.begin_ack()

    def begin_ack(self) -> None:
        """The fields below tell of one ACK."""
        self.newly_delivered = self.newly_lost = 0
        self.longest_sample_s = self.sample_s = 0.0  # round trips; 0 for none
        self.rate = 0.0  # segments a second, as Linux's tcp_rate.c takes it
        self.prior_delivered = NONE  # the total, as the newest of these segments left
        self.is_starved = False  # then the sender lacked data, and the rate may be too low

    def _at(self, number: int) -> Sent:
        return self._ring[number & (len(self._ring) - 1)]

    # Sending

    def next_lost(self) -> int:
        while self._lost:
            number = heappop(self._lost)
            if number >= self.unacked and self._at(number).is_lost:
                return number
        return NONE

    def on_sent(self, number: int, now: float) -> None:
        if self.unacked == self.next:
            self._first_sent_at = self._delivered_at = now
        if number - self.unacked == len(self._ring):
            self._grow()
        sent = self._at(number)
        sent.is_repeated = number < self.next
        if not sent.is_repeated:
            self.next += 1
        elif not sent.is_lost:
            self._unlink(sent)
        self.sendings += 1
        sent.sacked_to, sent.order, sent.sent_at = 0, self.sendings, now
        sent.delivered, sent.delivered_at = self.delivered, self._delivered_at
        sent.first_sent_at = self._first_sent_at
        sent.is_starved = self.delivered < self._starved_until
        self._link(number, self._newest)

    def on_starved(self) -> None:
        self._starved_until = self.delivered + self.in_flight + 1

    def _grow(self) -> None:
        size = 2 * len(self._ring)
        ring = [Sent() for _ in range(size)]
        for number in range(self.unacked, self.next):
            ring[number % size] = self._at(number)
        self._ring = ring

    def _link(self, number: int, after: int) -> None:
        self.in_flight += 1
        sent = self._at(number)
        sent.is_lost, sent.earlier = False, after
        if after == NONE:
            sent.later, self._oldest = self._oldest, number
        else:
            sent.later, self._at(after).later = self._at(after).later, number
        if sent.later == NONE:
            self._newest = number
        else:
            self._at(sent.later).earlier = number

    def _unlink(self, sent: Sent) -> None:
        self.in_flight -= 1
        if sent.earlier == NONE:
            self._oldest = sent.later
        else:
            self._at(sent.earlier).later = sent.later
        if sent.later == NONE:
            self._newest = sent.earlier
        else:
            self._at(sent.later).earlier = sent.earlier

    # ACKs

    def acknowledge(self, end: int, now: float) -> None:
        while self.unacked < min(end, self.next):
            if self._at(self.unacked).sacked_to:
                self.sacked -= 1
            else:
                self._deliver(self.unacked, now)
            self.unacked += 1

    def sack(self, start: int, end: int, now: float) -> None:
        number = first = max(start, self.unacked)
        end = min(end, self.next)
        while number < end:
            sent = self._at(number)
            if not sent.sacked_to:
                self._deliver(number, now)
                self.sacked += 1
                sent.sacked_to = number + 1
            number = sent.sacked_to
        if first < end:
            self._at(first).sacked_to = number  # the next report of this block skips it

    def _deliver(self, number: int, now: float) -> None:
        sent = self._at(number)
        if not sent.is_lost:
            self._unlink(sent)
        sent.is_lost = False
        self.delivered += 1
        self.newly_delivered += 1
        self._delivered_at, round_trip_s = now, max(now - sent.sent_at, 1e-6)
        if not sent.is_repeated:
            self._has_reordering = self._has_reordering or number < self._highest
            self.longest_sample_s = max(self.longest_sample_s, round_trip_s)
            self.sample_s = round_trip_s
            self.least_round_trip_s = min(self.least_round_trip_s, round_trip_s)
        self._highest = max(self._highest, number)
        if round_trip_s >= self.least_round_trip_s and sent.order > self._rack_order:
            self._rack_order, self._rack_round_trip_s = sent.order, round_trip_s
        if sent.delivered >= self.prior_delivered:
            self.prior_delivered, self.is_starved = sent.delivered, sent.is_starved
            self._first_sent_at = sent.sent_at
            interval_s = max(sent.sent_at - sent.first_sent_at, now - sent.delivered_at)
            is_valid = interval_s >= self.least_round_trip_s
            self.rate = (self.delivered - sent.delivered) / interval_s if is_valid else 0.0

    def on_duplicate(self) -> None:
        """A repeat was needless. Widen the reordering window, once in each round."""
        self._has_reordering, self._wide_for = True, WIDE_RECOVERIES
        if self.unacked >= self._widened_at:
            self._reordering_steps += 1
            self._widened_at = self.next

    def on_recovered(self) -> None:
        self._wide_for -= 1
        if self._wide_for <= 0:
            self._reordering_steps = 1

    # Losses

    def find_losses(self, now: float, smoothed_s: float, is_recovering: bool) -> float:
        """Returns when to look again."""
        while self._oldest != NONE and self._at(self._oldest).order < self._rack_order:
            window_s = min(self._reordering_steps * self.least_round_trip_s / 4, smoothed_s)
            if not self._has_reordering and (is_recovering or self.sacked >= DUPLICATES):
                window_s = 0.0
            lost_at = self._at(self._oldest).sent_at + self._rack_round_trip_s + window_s
            if lost_at > now + 1e-9:
                return lost_at
            self._lose_oldest()
        return NEVER

    def lose_all(self) -> None:
        while self._oldest != NONE:
            self._lose_oldest()

    def _lose_oldest(self) -> None:
        sent = self._at(self._oldest)
        heappush(self._lost, self._oldest)
        self._unlink(sent)
        sent.is_lost = True
        self.losses += 1
        self.newly_lost += 1

    def forgive(self) -> None:
        """The segments that wait to be sent again were only late: they are in flight after all."""
        last, number = NONE, self.next_lost()
        while number != NONE:
            self._link(number, last)
            last, number = number, self.next_lost()
