"""The sending end of a link: what it sends, what was lost, and whether the link answers."""

import math
from collections.abc import Callable

from cpnd.engine.context import Context
from cpnd.engine.events import Suspicion
from cpnd.engine.interface import CONTROL, DATA, LinkModel
from cpnd.engine.linklayer.backlog import Backlog
from cpnd.engine.linklayer.constants import (
    FIRST_ROUND_TRIP_S,
    MAX_RECEIPT_DELAY_S,
    OWN_QUEUE_S,
    PACKET_BYTES,
)
from cpnd.engine.linklayer.history import History, SentPacket
from cpnd.engine.linklayer.model.line import Line
from cpnd.engine.linklayer.model.reordering import Reordering
from cpnd.engine.linklayer.packet import Packet
from cpnd.engine.linklayer.receipts import Arrivals
from cpnd.engine.linklayer.redundancy import Redundancy
from cpnd.engine.linklayer.schedule import Schedule
from cpnd.engine.links.link import Link
from cpnd.engine.wire import (
    BULK,
    BUNDLE_BYTES,
    CODED,
    ECN_MASK,
    ECN_SHIFT,
    FRAME_OVERHEAD,
    HAS_SPARE,
    LIGHT,
    POLL,
    PROMPT,
    QUEUE,
    RANGE_BYTES,
    RECEIPT_BYTES,
    RETURNED,
    SPARE_HAS_ROOM,
)
from cpnd.native.buffer import Buffer, allocate, buffer_of

LOADED_BYTES = 4500  # of TCP in flight; less makes no queue
OVERFLOW_WAIT_S = 0.05  # what it counts as, that a line drops where another would queue
FORGET_S = 3.0
SUSPECT_MARGIN_S = 0.01
MOST_LATENESS_S, LATENESS_MEMORY_S = 0.08, 10.0  # of receipts that came after all
OUTAGE_S = 0.3  # a briefer suspicion is not why packets have waited
MAX_POLL_INTERVAL_S = 0.1
GAUGE_POLLS, GAUGE_BYTES = 5, 1150  # even a very short queue takes so many
RETRANSMIT_SHARE = 0.2  # of what is sent
MAX_RETRANSMIT_CREDIT = 300.0
BATCH_STRIKES = 8  # chance would not do that in years, even where half is lost
INFINITY = math.inf


class Sender:
    """`divert` sends a copy of a packet by another path, and says whether there was one."""

    def __init__(self, context: Context, link: Link, divert: Callable[[Packet], bool]) -> None:
        self._context, self._link, self._divert = context, link, divert
        self.line, self.queue, self._history = Line(), Backlog(context), History(context)
        self.redundancy, self.arrivals = Redundancy(), Arrivals()
        self.schedule = Schedule(self.line, self._history)
        self.is_on = False
        self.is_suspect = False  # a receipt is overdue
        self._acked_end = 0  # past the highest number that was acknowledged
        self._reordering = Reordering()
        self._credit = MAX_RETRANSMIT_CREDIT
        self._answered_at = self._sent_at = self._offered_at = self._suspected_at = -INFINITY
        self._sure_since = self._outage_until = -INFINITY
        self._lateness_s = self._late_at = 0.0
        self._lost = self._retransmits = self._copies = 0
        self._batch_strikes, self._has_lost_batch = 0, False

    def model(self, now: float) -> LinkModel:
        line = self.line
        is_full = now - line.filled_at < 1.0
        own_s = max(0.0, line.standing_s - line.foreign_s) if is_full else 0.0
        if self._history.in_flight - self._history.streams_in_flight > LOADED_BYTES:
            # TCP's queue comes and goes between readings, and would follow it to any path.
            peak_s = max(line.latest_round_trip_s, line.round_trip_s) + 2 * line.variation_s
            own_s = max(own_s, peak_s - line.least_round_trip_s() - line.foreign_s)
        totals = self._lost, self._retransmits, self._copies, self.queue.marked, self.queue.dropped
        state = self.queue.size, self.wait_s(), self._answered_at, self.is_suspect
        losses = line.has_bulk(now), line.losses.unprovoked
        rate_bps = 8 * self.schedule.pacer.rate
        return LinkModel(rate_bps, is_full, line.round_trip_s, own_s, *state, *totals, *losses)

    def wait_s(self) -> float:
        return self.wait_for_s(BULK)

    def wait_for_s(self, flags: int) -> float:
        """Here, for a packet with these flags."""
        return self.schedule.wait_s(self.queue.ahead_bytes(flags), self._context.now)

    def line_wait_s(self, now: float) -> float:
        """What our packets wait on the line, which a path's delay leaves out."""
        history, line = self._history, self.line
        own_s = 0.0
        if line.is_congested(now):  # so it is used last, and not past its pipe
            is_full = history.in_flight >= line.capacity * line.least_round_trip_s()
            own_s = OVERFLOW_WAIT_S * (1 + is_full)
        elif not line.is_held and line.losses.room_s < INFINITY:  # a burst would overflow it again
            most = line.capacity * (line.path_s + line.losses.room_s) + PACKET_BYTES
            own_s = 2 * OVERFLOW_WAIT_S * (history.in_flight >= most)
        oldest = max(self._acked_end, history.first)
        if oldest == history.end or not line.round_trip_s:
            return own_s
        # To relieve an open line at once would hide whose queue it has.
        allowed_s = 0.0 if line.is_held else 2 * OWN_QUEUE_S
        own_s = max(own_s, line.standing_s - line.foreign_s - allowed_s)
        # A line that has slowed shows it first by the receipts that do not come.
        overdue_s = now - history.at(oldest).sent_at - line.round_trip_s - MAX_RECEIPT_DELAY_S
        return own_s + max(0.0, overdue_s)

    # Queueing

    def has_room_for(self, size: int, count: int, now: float) -> bool:
        """Whether a run can leave whole, as none of its packets would wait or need parity."""
        queue = self.queue
        if not self.is_on or self.is_suspect or queue.size or now < queue.skipped_until:
            return False
        size += count * self._link.outer_bytes
        return self.redundancy.encoder.loss == 0 and self.schedule.takes_run(size, now)

    def offer(self, packet: Packet, now: float) -> None:
        if packet.count > 1 and not self.has_room_for(packet.size, packet.count, now):
            for index in range(packet.count):
                self.offer(packet.part(index, index + 1), now)
            return
        if not self.is_on:
            self._put(packet, 0, now, _priority_of(packet), False)
            return
        queue, schedule, self._offered_at = self.queue, self.schedule, now
        if now < queue.skipped_until:
            queue.pass_over_skipped(packet)
        schedule.on_offered(packet, now)
        if self.is_suspect:
            self._copy(packet)
        if (packet.is_light() and not queue.holds(packet)) or (
            not queue.size and schedule.has_room(packet.is_stream(), now)
        ):
            self._send(packet, now, _priority_of(packet))
            return
        self.line.filled_at = now
        queue.push(packet, schedule.hoped_rate(), self.line.round_trip_s, now)
        self._serve(now)

    def _serve(self, now: float) -> None:
        queue, schedule = self.queue, self.schedule
        sure_since = INFINITY if self.is_suspect else self._sure_since
        outage_until = self._outage_end(INFINITY, now)
        while queue.size:
            is_stream = queue.is_streams_turn(schedule.is_flooded(now))
            if not schedule.has_room(is_stream, now):
                break
            if queue.urgent and not is_stream:
                self._send(queue.pop_urgent(), now, CONTROL)
                continue
            self.line.filled_at, may_signal = now, schedule.is_outgrown(queue.size)
            packet = queue.pop(is_stream, self.line.round_trip_s, outage_until, may_signal, now)
            if packet is not None:
                if packet.queued_at >= sure_since:
                    packet.expires_at += now - packet.queued_at  # its whole flow has waited alike
                self._send(packet, now, _priority_of(packet))
        while queue.trimmed:
            self._send(queue.trimmed.pop(0), now, CONTROL)

    def _send(self, packet: Packet, now: float, priority: int) -> None:
        history, size = self._history, packet.size + packet.count * self._link.outer_bytes
        ttl_s = self._context.treatments.repair_ms(packet.class_id) / 1000
        is_coded = self.redundancy.plan(packet, self.line, ttl_s, now)
        if priority == DATA:
            self._credit = min(
                self._credit + packet.count * RETRANSMIT_SHARE, MAX_RETRANSMIT_CREDIT
            )
        before, self._sent_at = history.newest, now
        sent = history.add(packet, size, now)
        self.schedule.on_sent(packet, sent, self.queue.size != 0, now)
        if self._put(packet, sent.number, now, priority, is_coded):
            sent.is_batched = True
            if packet.count == 1:  # it has joined the one before
                before.is_batched = True
        if is_coded:
            self._send_parity(now)

    def _put(self, packet: Packet, number: int, now: float, priority: int, is_coded: bool) -> bool:
        is_stuck = self.queue.size and self._history.in_flight >= self.schedule.limit()
        body, flags = self._context.scratch(), PROMPT if is_stuck else 0
        packet.write_header(body, number, now, flags | CODED if is_coded else flags)
        if is_coded:
            self.redundancy.encoder.add(number, body, packet.payload, self.redundancy.span_s, now)
        ecn = (packet.marks & ECN_MASK) >> ECN_SHIFT
        if packet.count == 1:
            receipt = self._receipt_for(packet, now)
            if receipt is not None:
                return self._link.send_bundle(receipt, body, packet.payload, priority, ecn)
            return self._link.send(body, packet.payload, priority, ecn, False)
        payload, stride, is_batched = Buffer(), packet.stride, False
        for index in range(packet.count):
            body.set16(packet.route.size, number + index)
            end = min(index * stride + stride, packet.payload.size)
            payload.view(packet.payload, index * stride, end)
            is_batched |= self._link.send(body, payload, priority, ecn, False)
        return is_batched

    def _receipt_for(self, packet: Packet, now: float) -> Buffer | None:
        """One that can share the packet's frame, for a sixth of the bytes of its own."""
        size = self.arrivals.owed_bytes(now) if self.redundancy.is_on else 0
        fits = packet.size + BUNDLE_BYTES + size <= self._link.max_datagram
        if not size or not fits or self._context.treatments.has_dscp:
            return None
        receipt = allocate(size)
        self.arrivals.write_receipt(receipt, now)
        return receipt

    def _send_parity(self, now: float) -> None:
        body = self.redundancy.encoder.parity(now)
        if body is not None:
            self.schedule.on_parity(body.size, now)
            self.redundancy.on_parity(body.size, self.line, now)
            self._link.send_control(body)

    def _repairs(self, packet: Packet) -> bool:
        return self._context.treatments.repair_ms(packet.class_id) != 0

    # Receipts

    def on_receipt(self, body: Buffer, now: float) -> None:
        history, acked, acked_bytes = self._history, 0, 0
        newest: SentPacket | None = None
        oldest_sent_at, overtaken = now, self._acked_end
        round_trip_s = self.line.latest_round_trip_s
        for index in range((body.size - RECEIPT_BYTES) // RANGE_BYTES):
            at = RECEIPT_BYTES + index * RANGE_BYTES
            stop = history.end - ((history.end - 1 - body.u16(at)) & 0xFFFF)
            start = stop - body.u16(at + 2)
            self._reordering.on_range(now, start, stop, round_trip_s)
            number = max(history.first, start)
            while number < stop:
                sent = history.between(number, stop)
                number += sent.count
                if not sent.is_settled:
                    acked, acked_bytes = acked + sent.count, acked_bytes + sent.weight
                    self._acked_end = max(self._acked_end, number)
                    oldest_sent_at = min(oldest_sent_at, sent.sent_at)
                    if sent.number < overtaken:
                        self._reordering.on_late(now, now - sent.sent_at - round_trip_s)
                    elif number == stop and not index:
                        newest = sent
                    self._judge_batching(sent, True)
                    history.settle(sent)
        if not acked:
            return
        self._answered_at = now
        self.line.on_receipt(now, oldest_sent_at, acked, acked_bytes)
        if newest is not None:
            self._measure(newest, body.u32(1), max(0, self._acked_end - overtaken - acked), now)
        if self.is_suspect:
            late_s = now - self._suspected_at + self._patience_s(self._suspected_at)
            if oldest_sent_at < self._suspected_at and late_s < MOST_LATENESS_S:
                self._lateness_s, self._late_at = late_s, now
            self._outage_until, self._sure_since = self._outage_end(now, now), now
            self.is_suspect = False
            self._context.output.report(Suspicion(self._link.hop, False))
        self._find_losses(now)
        self._serve(now)

    def _measure(self, sent: SentPacket, stamp: int, missing: int, now: float) -> None:
        ownership = self.schedule.ownership
        is_stalled = self.is_suspect or sent.sent_at < self._sure_since
        if self.line.measure(now, sent, stamp, missing, is_stalled):
            ownership.on_round(now)
            if self.redundancy.is_on and ownership.takes_report(now):
                body = self._context.scratch()
                body.add8(QUEUE)
                body.add16(int(min(self.line.standing_s, 60.0) * 1000))
                self._link.send_control(body)
        ownership.on_measured(now, stamp, sent.is_draining, is_stalled)

    def _judge_batching(self, sent: SentPacket, has_arrived: bool) -> None:
        """Some drivers accept a batch of datagrams and deliver none. The sign is that lost batches
        and single datagrams that arrive take turns."""
        if sent.is_batched == has_arrived:
            self._batch_strikes = 0
        elif has_arrived and self._has_lost_batch:
            self._batch_strikes += 1
            if self._batch_strikes == BATCH_STRIKES:
                self._context.output.stop_batching()
        self._has_lost_batch = sent.is_batched and not has_arrived

    def _lost_at(self, sent: SentPacket) -> float:
        """An overtaken packet may only be late."""
        window_s = self._reordering.window_s(self.line.least_round_trip_s())
        return sent.sent_at + self.line.latest_round_trip_s + window_s

    def _find_losses(self, now: float) -> None:
        history = self._history
        history.advance()
        while history.first < self._acked_end and self._lost_at(history.at(history.first)) <= now:
            number, sent = history.first, history.between(history.first, history.first + 1)
            self._judge_batching(sent, False)
            self._reordering.on_lost(now, number, sent.sent_at)
            self.line.on_loss(sent, now)
            packet = history.settle_first()
            self._lost += 1
            self.redundancy.on_loss(number, self.line, now)
            if packet is not None and packet.expires_at > now:
                self._retransmit(packet, now)
        self.redundancy.encoder.on_settled(history.first, now)

    def _retransmit(self, packet: Packet, now: float) -> None:
        # TCP must learn of a full line. A stream could not act on it, and only a flood is left out.
        is_elastic = not packet.is_stream() or self.schedule.is_flooded(now)
        is_congestion = is_elastic and self.line.overflows() and not packet.marks & LIGHT
        may_repair = self._credit >= 1 and self._repairs(packet)
        if is_congestion and may_repair and packet.marks & SPARE_HAS_ROOM:  # the route is not full
            self._credit -= self._copy(packet)
        queue_s = self.line.latest_round_trip_s - self.line.least_round_trip_s()
        if is_congestion or packet.expires_at < now + queue_s or not may_repair:
            if packet.is_copied or (is_congestion and not packet.distance):
                return  # a copy takes its place, or its flow keeps no order on this link
            packet.trim()
        elif not packet.is_trimmed():
            self._credit -= 1
            self._retransmits += 1
        if not is_elastic or packet.is_light() or self.schedule.has_room(False, now):
            self._send(packet, now, CONTROL)
        else:
            self.queue.push_urgent(packet)

    # Time

    def _suspect_at(self) -> float:
        oldest = max(self._acked_end, self._history.first)
        if oldest == self._history.end:
            return INFINITY
        due_at = self._history.at(oldest).sent_at + (self.line.round_trip_s or FIRST_ROUND_TRIP_S)
        return max(due_at, self._answered_at) + self._patience_s(self._answered_at)

    def _patience_s(self, now: float) -> float:
        usual_s = MAX_RECEIPT_DELAY_S + max(4 * self.line.variation_s, SUSPECT_MARGIN_S)
        kept = LATENESS_MEMORY_S / (LATENESS_MEMORY_S + max(0.0, now - self._late_at))
        return max(usual_s, 1.25 * kept * self._lateness_s)

    def _outage_end(self, if_out: float, now: float) -> float:
        """When the last outage ended, or `if_out` during one."""
        is_out = self.is_suspect and now - self._suspected_at > OUTAGE_S
        return if_out if is_out else self._outage_until

    def _poll_at(self) -> float:
        if self._sent_at - self._offered_at > FORGET_S:
            return INFINITY
        interval_s = max(OWN_QUEUE_S, (self._sent_at - self._suspected_at) / 8)
        return self._sent_at + min(interval_s, MAX_POLL_INTERVAL_S)

    def next_deadline(self) -> float:
        history = self._history
        deadline = self._poll_at() if self.is_suspect else self._suspect_at()
        if history.first < history.end:
            first, is_overtaken = history.at(history.first), history.first < self._acked_end
            settled_at = self._lost_at(first) if is_overtaken else first.sent_at + FORGET_S
            deadline = min(deadline, settled_at)
        if self.queue.size:
            now, schedule = self._context.now, self.schedule
            is_stream = self.queue.is_streams_turn(schedule.is_flooded(now))
            deadline = min(deadline, schedule.wake_at(is_stream, now))
        return min(deadline, self.redundancy.encoder.next_deadline())

    def expire(self, now: float) -> None:
        history = self._history
        self._find_losses(now)
        if not self.is_suspect and self._suspect_at() <= now:
            self.is_suspect, self._suspected_at = True, now
            self._context.output.report(Suspicion(self._link.hop, True))
            self._copy_all()
        while history.first < history.end and history.at(history.first).sent_at + FORGET_S <= now:
            history.settle_first()
        if self.is_suspect and self._poll_at() <= now:
            self._poll(self._context.nothing, now)
        self._serve(now)
        self._send_parity(now)

    # Failover

    def keep_polling(self, now: float) -> None:
        """Traffic would use this link if it answered."""
        self._offered_at = now

    def gauge(self, now: float) -> None:
        """Send a burst of padded polls, which shows the line's rate before traffic needs it."""
        self.keep_polling(now)  # or the loss of the last would leave an idle link suspect
        for _ in range(GAUGE_POLLS):
            self._poll(buffer_of(bytes(GAUGE_BYTES)), now)

    def _poll(self, padding: Buffer, now: float) -> None:
        body, self._sent_at = self._context.scratch(), now
        body.add8(POLL)
        body.add16(self._history.end)
        size = FRAME_OVERHEAD + body.size + padding.size + self._link.outer_bytes
        self._history.add(None, size if padding.size else 0, now)
        self._link.send(body, padding, CONTROL, 0, False)

    def _copy(self, packet: Packet) -> bool:
        if not packet.marks & HAS_SPARE or packet.is_copied or not self._divert(packet):
            return False
        packet.is_copied = True
        self._copies += 1
        return True

    def _copy_all(self) -> None:
        waiting, now = self.queue.packets(), self._context.now
        for packet in waiting:
            if packet.marks & HAS_SPARE and packet.queued_at >= self._sure_since:
                packet.expires_at += now - packet.queued_at  # as if it left now
        for packet in self._history.kept() + waiting:
            self._copy(packet)

    def clear(self) -> None:
        self._history.advance()
        while self._history.first < self._history.end:
            self._history.settle_first()
        self.queue.clear()
        unprovoked, ceiling = self.line.losses.unprovoked, self.schedule.ceiling
        self.line, self.is_suspect = Line(), False
        self.schedule = Schedule(self.line, self._history)
        self.line.losses.unprovoked, self.schedule.ceiling = unprovoked, ceiling


def _priority_of(packet: Packet) -> int:
    return CONTROL if packet.is_trimmed() or packet.flags & RETURNED else DATA
