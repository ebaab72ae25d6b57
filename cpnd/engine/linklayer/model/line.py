"""What receipts show of one direction of a line: its round trip, its queue and its losses."""

import math

from cpnd.engine.linklayer.constants import (
    LEAST_ROUND_S,
    LONGEST_ROUND_S,
    OWN_QUEUE_S,
    PACKET_BYTES,
)
from cpnd.engine.linklayer.history import SentPacket
from cpnd.engine.linklayer.model.baseline import Baseline
from cpnd.engine.linklayer.model.dispersion import Dispersion
from cpnd.engine.linklayer.model.losses import Losses
from cpnd.engine.linklayer.model.round import Round
from cpnd.engine.linklayer.model.spacing import Spacing
from cpnd.engine.wire import stamp_of

ROUND_BYTES = 9000  # enough packets that the least of their waits shows little jitter
IDLE_S = 10.0  # a round with such a pause in it says nothing
LONGEST_PACKET_S = 0.015  # to send, at 0.8 Mbit/s. A capacity may be far too low while it is new
BULK_MEMORY_S = 1.0
CONGESTION_ROUNDS = 12  # TCP fills a line again about so often
BUSY = 0.25  # of packets; a line where fewer meet a queue only sees bursts pass
INFINITY = math.inf


class Line:
    def __init__(self) -> None:
        self.round_trip_s = self.variation_s = self.latest_round_trip_s = 0.0
        self.path_s = 0.0  # the round trip, less the queue on the way out
        self.queue_s = self.noise_s = 0.0  # the last packet's wait, and how much such waits differ
        self.standing_s = 0.0  # the least wait of the last round
        self.foreign_s = 0.0  # the queue that stays when we hold back
        self.busy_share = 0.0  # of recent packets, those that met a queue
        self.in_flight = 0  # bytes, as the last packet left
        self.capacity = 0.0  # bytes a second; 0 until it is known
        self.is_held = False  # to a pace
        self.is_shared = False  # it is open, as holding back has not helped
        self.filled_at = self.bulk_at = -INFINITY  # when a packet last waited; when TCP last sent
        self._congested_at = -INFINITY
        self.baseline, self.losses = Baseline(), Losses()
        self.spacing, self.dispersion = Spacing(), Dispersion()
        self.last_round, self._round = Round(), Round()

    def least_round_trip_s(self) -> float:
        return self.baseline.round_trip_s()

    def has_bulk(self, now: float) -> bool:
        return now - self.bulk_at < BULK_MEMORY_S + self.round_trip_s

    def may_be_flooded(self) -> bool:
        """Whether only its losses could show it. A long queue that drops may be a stranger's."""
        return self.losses.is_heavy() and self.standing_s < 3 * OWN_QUEUE_S

    def overflows(self) -> bool:
        """Whether a loss now is likely to be a full queue's or a policer's."""
        losses = self.losses
        if self.is_shared and (self.standing_s > OWN_QUEUE_S or losses.excess > 0):
            return True
        return losses.is_at_brim() or losses.is_policed() or self.spacing.is_overrun()

    def is_congested(self, now: float) -> bool:
        """Whether it has lately had such a loss."""
        return now - self._congested_at < CONGESTION_ROUNDS * self.round_trip_s

    def has_overflowed(self, now: float) -> bool:
        """Whether its queue has lately been seen to drop at its brim."""
        return now - self.losses.overflowed_at < BULK_MEMORY_S + 4 * self.round_trip_s

    def on_loss(self, sent: SentPacket, now: float) -> None:
        # A packet that was alone on the line has filled nothing.
        is_loaded = self.has_bulk(now) and sent.in_flight > sent.weight
        self.spacing.on_loss(sent.number, sent.is_spaced, self.losses.is_at_brim())
        self.losses.on_loss(sent.sent_at, is_loaded, self.spacing.chance_losses)
        if self.overflows():
            self._congested_at = now

    def on_receipt(self, now: float, oldest_sent_at: float, count: int, size: int) -> None:
        self._round.acked_bytes += size
        self.dispersion.on_acked(oldest_sent_at, size)
        self._round.oldest_s = max(self._round.oldest_s, now - oldest_sent_at)
        may_pace = (self.has_bulk(now) or self.may_be_flooded()) and not self.is_shared
        self.losses.on_acked(now, oldest_sent_at, self.round_trip_s, count, size, may_pace)

    def measure(
        self, now: float, sent: SentPacket, stamp: int, missing: int, is_stalled: bool
    ) -> bool:
        """`stamp` is the peer's clock as the packet came, after so many `missing` ones.

        True if it ends a round.
        """
        round_trip_s = max(now - sent.sent_at, 1e-6)
        if self.round_trip_s:
            self.variation_s += (abs(round_trip_s - self.round_trip_s) - self.variation_s) / 4
            self.round_trip_s += (round_trip_s - self.round_trip_s) / 8
        else:
            self.round_trip_s, self.variation_s = round_trip_s, round_trip_s / 8
            self.path_s = round_trip_s
        self.latest_round_trip_s, self.in_flight = round_trip_s, sent.in_flight
        queue_s = self.baseline.excess_s(now, round_trip_s, stamp - stamp_of(sent.sent_at))
        self.path_s += (max(round_trip_s - queue_s, 1e-6) - self.path_s) / 8
        self.dispersion.on_arrival(stamp, sent.sent_at, queue_s)
        if self.capacity:  # its own bytes take time too
            own_s = min(sent.weight / sent.count / self.capacity, LONGEST_PACKET_S)
            queue_s = max(0.0, queue_s - own_s)
        self._note_queue(now, queue_s, missing, is_stalled)
        self._round.has_dropout |= is_stalled and missing > 0
        return self._extend_round(now, sent, stamp)

    def _note_queue(self, now: float, queue_s: float, missing: int, is_stalled: bool) -> None:
        before_s, self.queue_s = self.queue_s, queue_s
        step_s = min(abs(queue_s - before_s), OWN_QUEUE_S + self.noise_s)
        self.noise_s += (step_s - self.noise_s) / 16
        self.busy_share += ((queue_s > OWN_QUEUE_S / 4 + self.noise_s) - self.busy_share) / 64
        # A queue that we have filled stands out from the noise, and holds a packet of ours.
        spacing_s = PACKET_BYTES * self.latest_round_trip_s / (self.in_flight + 1)
        least_brim_s = max(1.5 * self.noise_s + OWN_QUEUE_S / 10, spacing_s)
        queue_s = min(queue_s, before_s) if is_stalled else queue_s
        self.losses.on_queue(now, queue_s, least_brim_s, self.busy_share > BUSY, missing)

    def _extend_round(self, now: float, sent: SentPacket, stamp: int) -> bool:
        stretch = self._round
        stretch.add(sent.sent_at, stamp, sent.offset, self.queue_s)
        stretch.has_waited |= sent.has_waited
        stretch.has_overflowed |= self.losses.overflowed_at == now
        if not 0 <= stretch.arrived_s < IDLE_S or stretch.sent_s > IDLE_S:
            stretch.begin(sent.sent_at, stamp, sent.offset)
            self.standing_s = 0.0
            return False
        if stretch.arrived_s < LONGEST_ROUND_S and (
            stretch.sent_bytes < ROUND_BYTES
            or stretch.arrived_s < max(LEAST_ROUND_S, self.path_s / 4)
        ):
            return False
        self._round, self.last_round, self.standing_s = self.last_round, stretch, stretch.least_s
        self._round.begin(sent.sent_at, stamp, sent.offset)
        return True
