"""The sending end: when a segment leaves, recovery and its undoing, and the timers (RFC 6298)."""

import math
from collections.abc import Callable
from typing import Final

from cpnlab.sim.clock import Clock
from cpnlab.sim.tcp.bbr import burst_of
from cpnlab.sim.tcp.congestion import Reno
from cpnlab.sim.tcp.scoreboard import Scoreboard
from cpnlab.sim.tcp.segments import Segment, Writer, stamp_of

NEVER: Final = math.inf
SEND_BUFFER_BYTES: Final = 4 << 20  # the most that tcp_wmem allows
FIRST_TIMEOUT_S: Final = 1.0
LEAST_MARGIN_S: Final = 0.2  # of a timeout over the round trip
LONGEST_TIMEOUT_S: Final = 120.0
OPEN: Final = 0
RECOVERING: Final = 1
TIMED_OUT: Final = 2


class Sender:
    """It sends `total` bytes, in segments of `size`, and calls `on_done` when all have come."""

    def __init__(
        self,
        clock: Clock,
        writer: Writer,
        send: Callable[[bytes], object],
        control: Reno,
        size: int,
        total: int,
        on_done: Callable[[], object],
    ) -> None:
        self._clock, self._writer, self._send, self._control = clock, writer, send, control
        self._size, self._total, self._on_done = size, total, on_done
        self.board, self._segment = Scoreboard(), Segment()
        self.round_trip_s = self._variation_s = 0.0  # 0 until it is connected
        self.repeats = self._echo = self._backoff = 0
        self._state, self._recovered_by = OPEN, 0
        self._first_repeat_stamp = self._unexplained = 0  # repeats that may not have been needless
        self._can_undo = self._has_probed = self.is_closed = False
        self._quiet_since = self._free_at = 0.0
        self._look_at = self._armed_at = self._pace_at = NEVER

    def connect(self) -> None:
        now = self._quiet_since = self._clock.now
        self._send(self._writer.syn(False, now, 0))
        self._arm()

    # ACKs

    def receive(self, packet: bytes) -> None:
        segment, board, size = self._segment, self.board, self._size
        now, before = self._clock.now, board.unacked
        segment.read(packet, before * size)
        self._echo = segment.stamp
        if segment.is_syn:
            if not self.round_trip_s:
                self._measure(
                    now - (segment.echo / 1000 if self._backoff else self._quiet_since) + 1e-6
                )
                self._backoff = 0
                self._transmit(now)
            return
        if segment.ack >= self._total:
            self._on_done()
            return
        board.begin_ack()
        board.acknowledge(segment.ack // size, now)
        for place in range(segment.blocks):
            start, end = segment.block_start(place), segment.block_end(place)
            if place == 0 and self._is_duplicate(start, end):
                board.on_duplicate()
                self._unexplained -= 1
            else:
                board.sack(start // size, (end + size - 1) // size, now)
        if board.longest_sample_s:
            self._measure(board.longest_sample_s)
        has_moved = board.unacked > before
        if has_moved:
            self._quiet_since, self._backoff, self._has_probed = now, 0, False
        self._end_recovery(has_moved)
        self._find_losses(now)
        if board.newly_delivered:
            self._control.on_ack(board, now, self._state == RECOVERING, has_moved)
        self._transmit(now)

    def _is_duplicate(self, start: int, end: int) -> bool:
        segment = self._segment
        return end <= segment.ack or (
            segment.blocks > 1 and segment.block_start(1) <= start and end <= segment.block_end(1)
        )

    def _measure(self, sample_s: float) -> None:
        if self.round_trip_s:
            error_s = abs(sample_s - self.round_trip_s)
            # As in Linux, the variation falls by a quarter in a round, and not with each ACK.
            rounds = 1 if error_s > self._variation_s else max(1, self.board.in_flight // 2)
            self._variation_s += (error_s - self._variation_s) / (4 * rounds)
            self.round_trip_s += (sample_s - self.round_trip_s) / 8
        else:
            self.round_trip_s, self._variation_s = sample_s, sample_s / 2

    # Recovery

    def _find_losses(self, now: float) -> None:
        board = self.board
        self._look_at = board.find_losses(now, self.round_trip_s, self._state != OPEN)
        if board.newly_lost and self._state == OPEN:
            self._begin_recovery()

    def _begin_recovery(self) -> None:
        self._state, self._recovered_by, self._can_undo = RECOVERING, self.board.next, True
        self._first_repeat_stamp = self._unexplained = 0
        self._control.on_loss(self.board)

    def _end_recovery(self, has_moved: bool) -> None:
        """It is undone if the first sending turns out to have arrived (RFC 3522, RFC 3708)."""
        was_late = has_moved and self._segment.echo < self._first_repeat_stamp
        if self._can_undo and self._first_repeat_stamp and (was_late or not self._unexplained):
            self._control.undo()
            self.board.forgive()
            self._state, self._can_undo = OPEN, False
        elif self._state != OPEN and self.board.unacked >= self._recovered_by:
            self._control.on_recovered(self._state == TIMED_OUT)
            self.board.on_recovered()
            self._state = OPEN

    # Sending

    def _has_new_data(self) -> bool:
        board, size = self.board, self._size
        is_buffered = (board.next - board.unacked) * size < SEND_BUFFER_BYTES
        return is_buffered and board.next * size < self._total

    def _transmit(self, now: float) -> None:
        board, control = self.board, self._control
        burst = burst_of(control.pace) if self._free_at <= now else 0
        while board.in_flight < control.window:
            if control.pace and not burst:
                self._pace_at = self._free_at
                break
            number = board.next_lost()
            if number < 0 and not self._has_new_data():
                board.on_starved()
                break
            self._emit(board.next if number < 0 else number, now)
            if control.pace:
                burst -= 1
                self._free_at = max(self._free_at, now) + 1 / control.pace
        self._arm()

    def _emit(self, number: int, now: float) -> None:
        board, start = self.board, number * self._size
        if number == board.unacked:
            self._quiet_since = now
        if number < board.next:
            self.repeats += 1
            self._unexplained += 1
            self._first_repeat_stamp = self._first_repeat_stamp or stamp_of(now)
        board.on_sent(number, now)
        self._send(self._writer.data(start, min(self._size, self._total - start), now, self._echo))

    # Time

    def _timeout_at(self) -> float:
        if self.round_trip_s and self.board.unacked == self.board.next:
            return NEVER
        timeout_s = FIRST_TIMEOUT_S
        if self.round_trip_s:
            timeout_s = self.round_trip_s + max(4 * self._variation_s, LEAST_MARGIN_S)
        return self._quiet_since + min(timeout_s * (1 << self._backoff), LONGEST_TIMEOUT_S)

    def _probe_at(self) -> float:
        """A tail loss probe (RFC 8985). A lone segment's ACK may have been delayed."""
        board = self.board
        if self._state != OPEN or self._has_probed or board.sacked or not board.in_flight:
            return NEVER
        margin_s = LEAST_MARGIN_S if board.in_flight == 1 else 0.002
        return min(self._quiet_since + 2 * self.round_trip_s + margin_s, self._timeout_at())

    def _arm(self) -> None:
        """A timer that moves later is left to wake early, which saves an event for each ACK."""
        due_at = min(self._pace_at, self._look_at, self._probe_at(), self._timeout_at())
        if due_at < self._armed_at:
            self._armed_at = due_at
            self._clock.call_at(due_at, self._wake, due_at)

    def _wake(self, due_at: float) -> None:
        if due_at == self._armed_at and not self.is_closed:
            self._armed_at = self._pace_at = NEVER
            self._on_time(self._clock.now)

    def _on_time(self, now: float) -> None:
        board = self.board
        board.begin_ack()
        if self._look_at <= now:
            self._find_losses(now)
            if board.newly_lost:
                self._control.on_ack(board, now, self._state == RECOVERING, False)
        elif self._probe_at() <= now:
            self._has_probed, self._quiet_since = True, now
            self._emit(board.next if self._has_new_data() else board.next - 1, now)
        elif self._timeout_at() <= now:
            self._backoff = min(self._backoff + 1, 10)
            if not self.round_trip_s:
                self.connect()
                return
            if self._state == OPEN:
                self._begin_recovery()
            self._state, self._recovered_by, self._quiet_since = TIMED_OUT, board.next, now
            board.lose_all()
            self._control.on_timeout(board, now)
        self._transmit(now)
