"""The sending end of a link: what may leave now, what was lost, and whether the link answers."""

import math
from collections.abc import Callable

from cpnd.engine.context import Context
from cpnd.engine.events import Doubt
from cpnd.engine.interface import CONTROL, DATA, PACKET_OVERHEAD_BYTES, LinkModel
from cpnd.engine.linklayer.constants import MAX_QUEUED_BYTES, MAX_RECEIPT_DELAY_S, OWN_QUEUE_S
from cpnd.engine.linklayer.fair_queue import FairQueue, FlowQueue
from cpnd.engine.linklayer.history import History, SentPacket
from cpnd.engine.linklayer.line import Line
from cpnd.engine.linklayer.packet import Packet
from cpnd.engine.links.link import Link
from cpnd.engine.wire import (
    CONGESTED,
    ECN_MASK,
    ECN_SHIFT,
    HAS_SPARE,
    LIGHT,
    MAX_DISTANCE,
    MOVED,
    POLL,
    RANGE_BYTES,
    RECEIPT_BYTES,
    RETURNED,
    SPILT,
    stamp_of,
)
from cpnd.native.buffer import Buffer

QUEUE_S = 0.1  # of the line's rate, or its round trip if that is longer
LEAST_QUEUE_BYTES = 32_000
STALE_S = 0.75  # only an outage makes a packet wait so long
SPARE_AFTER_S = 1.0  # with nothing but what other paths had no room for
FORGET_S = 3.0
FIRST_ROUND_TRIP_S = 0.1
SUSPECT_MARGIN_S = 0.01
MAX_POLL_INTERVAL_S = 0.1
RETRANSMIT_SHARE = 0.2  # of what is sent
MAX_RETRANSMIT_CREDIT = 300.0
PACING_BURST_S = 0.002
SPARE_PACING_GAIN = 1.25  # above the window's rate, which must stay the limit
# Many light flows together can fill a line. Beyond this they count as heavy.
ALL_LIGHT_BYTES_PER_S, ALL_LIGHT_BURST_S = 128_000.0, 0.25
BATCH_STRIKES = 8  # chance would not do that in years, even where half is lost
INFINITY = math.inf


class Sender:
    """`divert` sends a copy of a packet by another path, and says whether there was one."""

    def __init__(self, context: Context, link: Link, divert: Callable[[Packet], bool]) -> None:
        self._context, self._link, self._divert = context, link, divert
        self.is_on, self.ceiling = False, INFINITY  # bytes a second
        self.line, self.queue, self._history = Line(), FairQueue(), History(context)
        self.is_suspect = False  # a receipt is overdue
        self._acked_end = 0  # past the highest number that was acknowledged
        self._latest_round_trip_s = 0.0
        self._credit = MAX_RETRANSMIT_CREDIT
        self._answered_at = self._sent_at = self._offered_at = self._suspected_at = -INFINITY
        self._free_at = self._own_at = self._sure_since = self._light_until = -INFINITY
        self._lost = self._retransmits = self._copies = self._marked = self._dropped = 0
        self._batch_strikes, self._has_lost_batch = 0, False

    def model(self, now: float) -> LinkModel:
        line = self.line
        is_full = now - line.filled_at < 1.0
        own_s = max(0.0, line.standing_s - line.foreign_s) if is_full else 0.0
        totals = self._lost, self._retransmits, self._copies, self._marked, self._dropped
        state = self.queue.size, self.wait_s(), self._answered_at, self.is_suspect
        return LinkModel(8 * line.rate, is_full, line.round_trip_s, own_s, *state, *totals)

    def rate(self) -> float:
        line = self.line
        window_rate = line.window / (line.round_trip_s or FIRST_ROUND_TRIP_S)
        return min(max(line.rate, window_rate), self.ceiling)

    def _pace(self) -> float:
        """A spare is fed in bursts. Unpaced, its waits could not be foreseen, and others' packets
        would stand at the destination behind its own."""
        line = self.line
        if not line.is_spare or not line.round_trip_s:
            return self.ceiling
        return min(self.ceiling, SPARE_PACING_GAIN * line.window / line.round_trip_s)

    def wait_s(self) -> float:
        return self.queue.size / self.rate() if self.queue.size else 0.0

    def line_wait_s(self) -> float:
        """What a full window adds on the line, which a path's delay leaves out."""
        is_full = self._history.in_flight >= self.line.limit()
        return min(self.line.standing_s, OWN_QUEUE_S) if is_full else 0.0

    # Queueing

    def offer(self, packet: Packet, now: float) -> None:
        if not self.is_on:
            self._put(packet, 0, now, _priority_of(packet))
            return
        context, queue, self._offered_at = self._context, self.queue, now
        if self._light_until > now + ALL_LIGHT_BURST_S:
            packet.marks &= ~LIGHT
        if packet.marks & LIGHT:
            rate = min(ALL_LIGHT_BYTES_PER_S, self.ceiling / 2)
            self._light_until = max(self._light_until, now) + packet.size / rate
        else:
            self._own_at = self._own_at if packet.marks & SPILT else now
            self.line.use_as_spare(now - self._own_at > SPARE_AFTER_S, now)
        if self.is_suspect:
            self._copy(packet)
        is_light = packet.marks & LIGHT != 0 and not queue.holds(packet.marks)
        if is_light or (not queue.size and self._has_room(now)):
            self._send(packet, now, _priority_of(packet))
            return
        self.line.filled_at = packet.queued_at = now
        queue.push(packet)
        context.queued_bytes += packet.size + PACKET_OVERHEAD_BYTES
        most = self.rate() * max(QUEUE_S, min(self.line.round_trip_s, STALE_S))
        if queue.size > max(most, LEAST_QUEUE_BYTES) or context.queued_bytes > MAX_QUEUED_BYTES:
            self._shed(queue.size - packet.size, now)

    def _shed(self, most_bytes: int, now: float) -> None:
        while self.queue.size > most_bytes:
            flow = self.queue.longest_flow()
            self._discard(flow, self._pop(flow), "link_queue_full", now)

    def _pop(self, flow: FlowQueue) -> Packet:
        packet = self.queue.pop(flow)
        self._context.queued_bytes -= packet.size + PACKET_OVERHEAD_BYTES
        return packet

    def _discard(self, flow: FlowQueue, packet: Packet, reason: str, now: float) -> None:
        """Drop a packet, so that the destination does not wait for it."""
        if not packet.is_trimmed():
            self._dropped += 1
            self._context.drop(reason)
        after = flow.packets[0] if flow.size else None
        if after is not None and packet.is_followed_by(after):
            distance = after.distance + packet.distance
            after.distance = distance if packet.distance and distance <= MAX_DISTANCE else 0
        elif packet.expires_at > now and not packet.is_copied:
            packet.trim()
            self._send(packet, now, CONTROL)

    def _has_room(self, now: float) -> bool:
        is_paced = self._free_at > now + PACING_BURST_S
        return self._history.in_flight < self.line.limit() and not is_paced

    def _serve(self, now: float) -> None:
        while self.queue.size and self._has_room(now):
            self.line.filled_at = now
            flow = self.queue.next_flow()
            packet = self._pop(flow)
            # A flow's last packet is no flood, and TCP would wait out its timer without it.
            if now - packet.queued_at > STALE_S and flow.size:
                self._discard(flow, packet, "stale", now)
                continue
            if flow.is_due_a_signal(packet, self.line.round_trip_s, now):
                if not packet.marks & ECN_MASK:
                    self._discard(flow, packet, "standing_queue", now)
                    continue
                packet.marks |= CONGESTED
                self._marked += 1
            flow.deficit -= packet.size
            if packet.queued_at >= self._sure_since and not self.is_suspect:
                packet.expires_at += now - packet.queued_at  # its whole flow has waited alike
            self._send(packet, now, _priority_of(packet))

    def _send(self, packet: Packet, now: float, priority: int) -> None:
        history, size = self._history, packet.size + self._link.outer_bytes
        is_repaired = self._repairs(packet) and not self.line.is_shallow()
        if not is_repaired and not packet.flags & MOVED:
            packet.distance = 0  # to wait for a gap would only delay the news of it
        weight = 0 if packet.marks & LIGHT else size
        self._free_at = max(self._free_at, now) + size / (self._pace() if weight else self.ceiling)
        if priority == DATA:
            self._credit = min(self._credit + RETRANSMIT_SHARE, MAX_RETRANSMIT_CREDIT)
        sent, self._sent_at = history.add(packet, weight, now), now
        sent.is_draining = weight != 0 and self.line.drain_window != 0
        if self._put(packet, history.end - 1, now, priority):
            sent.is_batched = history.at(history.end - 2).is_batched = True

    def _put(self, packet: Packet, number: int, now: float, priority: int) -> bool:
        body = self._context.scratch()
        packet.write_header(body, number, now, self.queue.size > 0)
        ecn = (packet.marks & ECN_MASK) >> ECN_SHIFT
        return self._link.send(body, packet.payload, priority, ecn, False)

    def _repairs(self, packet: Packet) -> bool:
        return self._context.treatments.repair_ms(packet.class_id) != 0

    # Receipts

    def on_receipt(self, body: Buffer, now: float) -> None:
        history, acked, acked_bytes = self._history, 0, 0
        newest: SentPacket | None = None
        for index in range((body.size - RECEIPT_BYTES) // RANGE_BYTES):
            at = RECEIPT_BYTES + index * RANGE_BYTES
            stop = history.end - ((history.end - 1 - body.u16(at)) & 0xFFFF)
            for number in range(max(history.first, stop - body.u16(at + 2)), stop):
                sent = history.at(number)
                if not sent.is_settled:
                    acked, acked_bytes = acked + 1, acked_bytes + sent.weight
                    self._acked_end = max(self._acked_end, number + 1)
                    if number == stop - 1 and not index:
                        newest = sent
                    self._judge_batching(sent, True)
                    history.settle(sent)
        if not acked:
            return
        self._answered_at = now
        if newest is not None:
            self._measure(newest, body.u32(1), acked_bytes, now)
        if self.is_suspect:
            self.is_suspect, self._sure_since = False, now
            self._context.output.report(Doubt(self._link.hop, False))
        self._find_losses(now)
        self._serve(now)

    def _measure(self, sent: SentPacket, stamp: int, acked_bytes: int, now: float) -> None:
        line = self.line
        round_trip_s = self._latest_round_trip_s = max(now - sent.sent_at, 1e-6)
        queue_s = line.measure(now, round_trip_s, stamp - stamp_of(sent.sent_at))
        if sent.is_draining and sent.sent_at >= self._sure_since and not self.is_suspect:
            line.on_drained(now, queue_s)
        if sent.weight:
            line.learn(now, round_trip_s, queue_s, sent.in_flight, acked_bytes)
        elif not self._history.in_flight:
            line.standing_s = 0.0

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
        """An overtaken packet may only be late, by a quarter of a round trip (RFC 8985)."""
        return sent.sent_at + self._latest_round_trip_s + self.line.least_round_trip_s() / 4

    def _find_losses(self, now: float) -> None:
        history = self._history
        history.advance()
        while history.first < self._acked_end and self._lost_at(history.at(history.first)) <= now:
            self._judge_batching(history.at(history.first), False)
            packet = history.settle_first()
            self._lost += 1
            self.line.on_loss(now)
            if packet is not None and packet.expires_at > now:
                self._retransmit(packet, now)

    def _retransmit(self, packet: Packet, now: float) -> None:
        is_congestion = self.line.overflows() and not packet.marks & LIGHT
        if is_congestion or self._credit < 1 or not self._repairs(packet):
            if packet.is_copied:
                return
            packet.trim()
        elif not packet.is_trimmed():
            self._credit -= 1
            self._retransmits += 1
        self._send(packet, now, CONTROL)

    # Time

    def _suspect_at(self) -> float:
        oldest = max(self._acked_end, self._history.first)
        if oldest == self._history.end:
            return INFINITY
        due_at = self._history.at(oldest).sent_at + (self.line.round_trip_s or FIRST_ROUND_TRIP_S)
        patience_s = MAX_RECEIPT_DELAY_S + max(4 * self.line.variation_s, SUSPECT_MARGIN_S)
        return max(due_at, self._answered_at) + patience_s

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
        if self.queue.size and history.in_flight < self.line.limit():
            deadline = min(deadline, self._free_at - PACING_BURST_S / 2)
        return deadline

    def expire(self, now: float) -> None:
        history = self._history
        self._find_losses(now)
        if not self.is_suspect and self._suspect_at() <= now:
            self.is_suspect, self._suspected_at = True, now
            self._context.output.report(Doubt(self._link.hop, True))
            self._copy_all()
        while history.first < history.end and history.at(history.first).sent_at + FORGET_S <= now:
            history.settle_first()
        if self.is_suspect and self._poll_at() <= now:
            self._poll(now)
        self._serve(now)

    # Failover

    def keep_polling(self, now: float) -> None:
        """Traffic would use this link if it answered."""
        self._offered_at = now

    def _poll(self, now: float) -> None:
        body, self._sent_at = self._context.scratch(), now
        body.add8(POLL)
        body.add16(self._history.end)
        self._history.add(None, 0, now)
        self._link.send_control(body)

    def _copy(self, packet: Packet) -> None:
        if packet.marks & HAS_SPARE and not packet.is_copied and self._divert(packet):
            packet.is_copied = True
            self._copies += 1

    def _copy_all(self) -> None:
        packets = self._history.kept()
        for flow in self.queue.listed():
            packets.extend(flow.packets)
        for packet in packets:
            self._copy(packet)

    def clear(self) -> None:
        self._history.advance()
        while self._history.first < self._history.end:
            self._history.settle_first()
        while self.queue.size:
            self._pop(self.queue.next_flow())
        self.queue, self.line, self.is_suspect = FairQueue(), Line(), False


def _priority_of(packet: Packet) -> int:
    return CONTROL if packet.is_trimmed() or packet.flags & RETURNED else DATA
