"""When a link's next packet may leave: by the pace, the window, and any ceiling."""

import math

from cpnd.engine.linklayer.constants import OWN_QUEUE_S
from cpnd.engine.linklayer.history import History, SentPacket
from cpnd.engine.linklayer.model.line import Line
from cpnd.engine.linklayer.model.ownership import Ownership
from cpnd.engine.linklayer.model.pacer import Pacer
from cpnd.engine.linklayer.packet import Packet
from cpnd.engine.wire import BULK, HAS_SPARE, LIGHT, SPILT

EARLY_S = 0.002  # that a packet may be, so that one wake sends several
MOST_DEBT_S = 0.1  # for which streams may put off the rest
SPARE_AFTER_S = 1.0  # with nothing but what other paths had no room for
SEGMENT_BYTES = 600  # a smaller packet of TCP's is no sign of a transfer
STREAM_GAIN = 1.5  # over the pace. A frame then fits a short queue, and is hardly later
STREAM_MEMORY_S, FLOOD_MEMORY_S = 0.25, 2.0
FLOOD, FLOOD_WHILE_QUEUED = 1.1, 0.97  # of the capacity
OPEN_GAIN = 1.5  # over the rate of what is in flight, so that an open line never limits a flow
RELEASE_GAIN, RELEASE_ROUNDS = 2.0, 4.0  # after a drain: at first, and for each further capacity
# Many light flows together can fill a line. Beyond this they count as heavy.
ALL_LIGHT_BYTES_PER_S, ALL_LIGHT_BURST_S = 128_000.0, 0.25
INFINITY = math.inf


class Schedule:
    """Streams that fit the line are not held back, and the rest gets what they leave."""

    def __init__(self, line: Line, history: History) -> None:
        self._line, self._history, self.pacer = line, history, Pacer(line)
        self.ownership = Ownership(line, self.pacer)
        self.ceiling = INFINITY  # bytes a second, from the network file
        self._free_at = self._stream_free_at = self._own_at = self._light_until = -INFINITY
        self._stream_rate, self._stream_at, self._flooded_at = 0.0, 0.0, -INFINITY

    def _most(self) -> float:
        return min(self.ceiling, self._line.losses.pace)

    def _pace(self, has_backlog: bool, now: float) -> float:
        line, drain, pace = self._line, self.ownership.drain, self.pacer.pace
        if line.is_held:
            return min(pace, self._most())
        if line.dispersion.limit < INFINITY:
            # A burst arrives no sooner for waiting on the line, where it may overflow.
            carried = self._history.in_flight / line.least_round_trip_s()
            pace = max(line.dispersion.limit, OPEN_GAIN * carried)
        if has_backlog and line.capacity:
            # What a drain has held up must not meet an open line all at once.
            rounds = 0.0 if drain.limit else (now - drain.ended_at) / line.round_trip_s
            pace = min(pace, (RELEASE_GAIN + rounds / RELEASE_ROUNDS) * line.capacity)
        return min(pace, self._most())

    def rate(self, now: float) -> float:
        """At which a backlog leaves."""
        line = self._line
        if line.is_held:
            return min(line.capacity, self._most())
        return min(line.dispersion.limit, self._pace(True, now))

    def hoped_rate(self) -> float:
        """By which a backlog is bounded. Nothing is dropped for a line that may have room."""
        if not self._line.is_held or self.pacer.is_starting():
            return self._most()
        return min(self._line.capacity * (1 + self.pacer.growth), self._most())

    def limit(self) -> float:
        """How many bytes may be in flight."""
        return self.ownership.drain.limit or self.pacer.window

    def is_outgrown(self, waiting: int) -> bool:
        """Whether the link surely has no room for what waits, so that flows must slow down."""
        return self._most() < self.pacer.pace or self.pacer.is_outgrown(waiting)

    def is_flooded(self, now: float) -> bool:
        """Whether streams send more than the line takes, and are held back like the rest."""
        return now - self._flooded_at < FLOOD_MEMORY_S

    def fits_streams(self, now: float) -> bool:
        """Whether the line's queue and its losses are no reason to send streams another way."""
        line = self._line
        if line.has_bulk(now):
            return not self.is_flooded(now)
        return not (line.is_held or line.losses.is_flooded) and line.standing_s < 3 * OWN_QUEUE_S

    def on_offered(self, packet: Packet, now: float) -> None:
        if not packet.marks & LIGHT:
            self._own_at = self._own_at if packet.marks & SPILT else now
            self.ownership.use_as_spare(now - self._own_at > SPARE_AFTER_S, now)
        if not packet.is_stream():
            return
        if packet.marks & LIGHT and self._light_until > now + ALL_LIGHT_BURST_S:
            packet.marks &= ~LIGHT
        elif packet.marks & LIGHT:
            rate = min(ALL_LIGHT_BYTES_PER_S, self.ceiling / 2)
            self._light_until = max(self._light_until, now) + packet.size / rate
        self._stream_rate *= STREAM_MEMORY_S / (STREAM_MEMORY_S + now - self._stream_at)
        self._stream_rate, self._stream_at = self._stream_rate + packet.size / STREAM_MEMORY_S, now
        if self._stream_rate > self._stream_room(now):
            self._flooded_at = now

    def _stream_room(self, now: float) -> float:
        line, pacer, is_draining = self._line, self.pacer, self.ownership.drain.limit != 0
        if is_draining and not line.has_bulk(now):
            return 0.0  # there is nothing else to hold back
        if not line.is_held and not is_draining:
            return FLOOD * self._most()
        share = FLOOD_WHILE_QUEUED if pacer.is_spare or pacer.is_defied() else FLOOD
        return share * min(line.capacity, self._most())

    def free_at(self, is_stream: bool, now: float) -> float:
        """When such a packet is due; never, if it must wait for a receipt."""
        if is_stream and not self.is_flooded(now):
            return self._stream_free_at
        # A stream never waits for bulk that has left.
        in_flight = self._history.streams_in_flight if is_stream else self._history.in_flight
        return self._free_at if in_flight < self.limit() else INFINITY

    def has_room(self, is_stream: bool, now: float) -> bool:
        return self.free_at(is_stream, now) <= now + EARLY_S

    def wake_at(self, is_stream: bool, now: float) -> float:
        return self.free_at(is_stream, now) - EARLY_S / 2

    def takes_run(self, size: int, now: float) -> bool:
        is_due = self._free_at + size / self._pace(False, now) <= now + EARLY_S
        return is_due and self._history.in_flight + size < self.limit()

    def wait_s(self, ahead_bytes: int, now: float) -> float:
        paced_s = max(0.0, self._free_at - now - EARLY_S)
        return paced_s + ahead_bytes / self.rate(now) if ahead_bytes else paced_s

    def on_sent(self, packet: Packet, sent: SentPacket, has_backlog: bool, now: float) -> None:
        pace = self._pace(has_backlog, now)
        # A wake that comes late may make up for it, as far as the line's queue has room.
        may_be_late = packet.queued_at != 0 or self._line.is_held
        due_at = max(self._free_at, now - self.pacer.own_s() / 2 if may_be_late else now)
        debt_s = MOST_DEBT_S if pace < INFINITY else 0.0
        self._free_at = min(due_at, now + debt_s) + sent.weight / pace
        if packet.flags & BULK and packet.size > SEGMENT_BYTES:
            self._line.bulk_at = now
        elif packet.is_stream():
            pace = min(self.ceiling, STREAM_GAIN * max(pace, self._stream_rate))
            self._stream_free_at = max(self._stream_free_at, now) + sent.weight / pace
        if packet.marks & HAS_SPARE or (packet.is_stream() and self._line.has_bulk(now)):
            self.ownership.company_at = now
        sent.is_draining = sent.in_flight - sent.weight < self.ownership.drain.limit
        sent.is_spaced = self._line.spacing.on_sent(sent.weight, sent.count, now)
        sent.has_waited = packet.queued_at != 0

    def on_parity(self, size: int, now: float) -> None:
        """Only a ceiling counts it. The line's capacity is what parity leaves."""
        self._free_at += size / self._most()
        self._line.spacing.on_sent(size, 0, now)
