"""The sending end of a link: what may leave now, what was lost, and whether the link answers."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Protocol

from cpnd.engine import wire
from cpnd.engine.interface import LinkModel, Priority
from cpnd.protocol.messages import signed
from cpnd.protocol.reference.layer import receipts
from cpnd.protocol.reference.layer.fair_queue import FairQueue, Flow
from cpnd.protocol.reference.layer.line import OWN_QUEUE_S, Line
from cpnd.protocol.reference.layer.packet import (
    BOOKKEEPING_BYTES,
    CONGESTED,
    ECN_MASK,
    HAS_SPARE,
    LIGHT,
    MAX_DISTANCE,
    SPILT,
    Packet,
)

MAX_UNCONFIRMED = 0x8000  # half of the numbers
MAX_KEPT_BYTES = 8 << 20  # copies for repair, on all links
MAX_QUEUED_BYTES = 8 << 20  # on all links
QUEUE_S = 0.1  # of the line's rate, or its round trip if that is longer
LEAST_QUEUE_BYTES = 32_000
STALE_S = 0.75  # only an outage makes a packet wait so long
SPARE_AFTER_S = 1.0  # with nothing but what other paths had no room for
FORGET_S = 3.0
FIRST_ROUND_TRIP_S = 0.1
DOUBT_MARGIN_S = 0.01
MAX_POLL_INTERVAL_S = 0.1
REPEAT_SHARE = 0.2  # of what is sent
MAX_REPEAT_CREDIT = 300.0
PACING_BURST_S = 0.002
SPARE_PACING_GAIN = 1.25  # above the window's rate, which must stay the limit
# Many light flows together can fill a line. Beyond this they count as heavy.
ALL_LIGHT_BYTES_PER_S, ALL_LIGHT_BURST_S = 128_000.0, 0.25


class Node(Protocol):
    """What a sender needs from its engine. The two totals are shared by all links."""

    kept_bytes: int
    queued_bytes: int

    def put(self, hop: int, body: bytes, packet: Packet | None, priority: Priority) -> None: ...

    def repairs(self, class_id: int) -> bool: ...

    def divert(self, packet: Packet) -> bool:
        """Send a copy by another path, if there is one."""

    def on_doubt(self, hop: int, in_doubt: bool) -> None: ...

    def on_drain(self, now: float) -> None: ...

    def count_drop(self, reason: str) -> None: ...


@dataclass(slots=True, eq=False)
class _Record:
    sent_at: float
    weight: int  # its bytes, if it counts against the window
    in_flight: int
    is_draining: bool
    packet: Packet | None
    is_settled: bool = False


class Sender:
    def __init__(self, node: Node, hop: int) -> None:
        self._node, self._hop = node, hop
        self.is_on, self.ceiling = False, math.inf  # bytes a second
        self._outer_bytes = 0
        self.line, self.queue = Line(), FairQueue()
        self.in_doubt = False
        self._records: deque[_Record] = deque()
        self._first = self._overtaken = 0  # numbers: of the first record, and past the last acked
        self._in_flight = 0
        self._latest_round_trip_s = 0.0
        self._credit = MAX_REPEAT_CREDIT
        self._answered_at = self._sent_at = self._offered_at = self._doubted_at = -math.inf
        self._free_at = self._own_at = self._sure_since = self._light_until = -math.inf
        self._lost = self._repeats = self._copies = self._marked = self._dropped = 0

    def model(self, now: float) -> LinkModel:
        line = self.line
        is_full = now - line.filled_at < 1.0
        own_s = max(0.0, line.standing_s - line.foreign_s) if is_full else 0.0
        totals = self._lost, self._repeats, self._copies, self._marked, self._dropped
        waiting = self.queue.bytes, self.wait_s
        state = self._answered_at, self.in_doubt
        return LinkModel(
            8 * line.rate, is_full, line.round_trip_s, own_s, *waiting, *state, *totals
        )

    @property
    def rate(self) -> float:
        line = self.line
        return min(
            max(line.rate, line.window / (line.round_trip_s or FIRST_ROUND_TRIP_S)), self.ceiling
        )

    @property
    def _pace(self) -> float:
        """A spare is fed in bursts. Unpaced, its waits could not be foreseen, and others' packets
        would stand at the destination behind its own."""
        line = self.line
        if not line.is_spare or not line.round_trip_s:
            return self.ceiling
        return min(self.ceiling, SPARE_PACING_GAIN * line.window / line.round_trip_s)

    @property
    def wait_s(self) -> float:
        return self.queue.bytes / self.rate

    @property
    def line_wait_s(self) -> float:
        """What a full window adds on the line, which a path's delay leaves out."""
        return min(self.line.standing_s, OWN_QUEUE_S) if self._in_flight >= self.line.limit else 0.0

    # Queueing

    def offer(self, packet: Packet, outer_bytes: int, now: float) -> None:
        if not self.is_on:
            self._node.put(self._hop, packet.header(0, now), packet, _priority_of(packet))
            return
        queue, self._offered_at, self._outer_bytes = self.queue, now, outer_bytes
        if self._light_until > now + ALL_LIGHT_BURST_S:
            packet.marks &= ~LIGHT
        if packet.marks & LIGHT:
            rate = min(ALL_LIGHT_BYTES_PER_S, self.ceiling / 2)
            self._light_until = max(self._light_until, now) + packet.size / rate
        else:
            self._own_at = self._own_at if packet.marks & SPILT else now
            self.line.use_as_spare(now - self._own_at > SPARE_AFTER_S, now)
        if self.in_doubt:
            self._copy(packet)
        is_light = packet.marks & LIGHT and not queue.holds(packet.marks)
        if is_light or (not queue.bytes and self._has_room(now)):
            self._send(packet, now, _priority_of(packet))
            return
        self.line.filled_at = packet.queued_at = now
        queue.push(packet)
        self._node.queued_bytes += packet.size + BOOKKEEPING_BYTES
        most = self.rate * max(QUEUE_S, min(self.line.round_trip_s, STALE_S))
        if queue.bytes > max(most, LEAST_QUEUE_BYTES) or self._node.queued_bytes > MAX_QUEUED_BYTES:
            self._shed(queue.bytes - packet.size, now)

    def _shed(self, most_bytes: int, now: float) -> None:
        while self.queue.bytes > most_bytes:
            flow = max(self.queue.listed(), key=lambda each: each.bytes)
            self._discard(flow, self._pop(flow), "link_queue_full", now)

    def _pop(self, flow: Flow) -> Packet:
        packet = self.queue.pop(flow)
        self._node.queued_bytes -= packet.size + BOOKKEEPING_BYTES
        return packet

    def _discard(self, flow: Flow, packet: Packet, reason: str, now: float) -> None:
        """Drop a packet, so that the destination does not wait for it."""
        if not packet.is_trimmed:
            self._dropped += 1
            self._node.count_drop(reason)
        if flow.packets and packet.is_followed_by(after := flow.packets[0]):
            distance = after.distance + packet.distance
            after.distance = distance if packet.distance and distance <= MAX_DISTANCE else 0
        elif packet.expires_at > now and not packet.is_copied:
            packet.trim()
            self._send(packet, now, Priority.CONTROL)

    def _has_room(self, now: float) -> bool:
        return self._in_flight < self.line.limit and self._free_at <= now + PACING_BURST_S

    def _serve(self, now: float) -> None:
        queue = self.queue
        while queue.bytes and self._has_room(now):
            self.line.filled_at = now
            flow = queue.next_flow()
            packet = self._pop(flow)
            # A flow's last packet is no flood, and TCP would wait out its timer without it.
            if now - packet.queued_at > STALE_S and flow.packets:
                self._discard(flow, packet, "stale", now)
                continue
            if flow.is_due_a_signal(packet, self.line.round_trip_s, now):
                if not packet.marks & ECN_MASK:
                    self._discard(flow, packet, "standing_queue", now)
                    continue
                packet.marks |= CONGESTED
                self._marked += 1
            flow.deficit -= packet.size
            if packet.queued_at >= self._sure_since and not self.in_doubt:
                packet.expires_at += now - packet.queued_at  # its whole flow has waited alike
            self._send(packet, now, _priority_of(packet))

    def _send(self, packet: Packet | None, now: float, priority: Priority) -> None:
        """With no packet, it sends a poll."""
        if len(self._records) == MAX_UNCONFIRMED:
            self._settle(self._records[0])
            self._advance()
        node, number, weight, kept = self._node, self._first + len(self._records), 0, None
        if packet:
            is_unrepaired = self.line.is_shallow or not self._node.repairs(packet.class_id)
            if is_unrepaired and not packet.route[1] & wire.MOVED:
                packet.distance = 0  # to wait for a gap would only delay the news of it
            body, size = packet.header(number, now, bool(self.queue.bytes)), packet.size
            weight = 0 if packet.marks & LIGHT else size + self._outer_bytes
            rate = self._pace if weight else self.ceiling
            self._free_at = max(self._free_at, now) + (size + self._outer_bytes) / rate
            if priority is Priority.DATA:
                self._credit = min(self._credit + REPEAT_SHARE, MAX_REPEAT_CREDIT)
            if node.kept_bytes + size + BOOKKEEPING_BYTES <= MAX_KEPT_BYTES:
                node.kept_bytes += size + BOOKKEEPING_BYTES
                kept = packet
        else:
            body = bytes([wire.POLL]) + (number & 0xFFFF).to_bytes(2)
        self._in_flight += weight
        is_draining = bool(weight and self.line.drain_window)
        self._records.append(_Record(now, weight, self._in_flight, is_draining, kept))
        self._sent_at = now
        node.put(self._hop, body, packet, priority)

    # Receipts

    def on_receipt(self, body: bytes, now: float) -> None:
        records, first, line = self._records, self._first, self.line
        end, acked, acked_bytes, newest = first + len(records), 0, 0, None
        for at in range(receipts.RECEIPT.size, len(body), receipts.RANGE.size):
            last, count = receipts.RANGE.unpack_from(body, at)
            stop = end - ((end - 1 - last) & 0xFFFF)
            for number in range(max(first, stop - count), stop):
                if not (record := records[number - first]).is_settled:
                    acked, acked_bytes = acked + 1, acked_bytes + record.weight
                    self._overtaken = max(self._overtaken, number + 1)
                    if number == stop - 1 and at == receipts.RECEIPT.size:
                        newest = record
                    self._settle(record)
        if not acked:
            return
        self._answered_at, was_draining = now, line.drain_window
        if newest:
            self._measure(newest, receipts.RECEIPT.unpack_from(body)[1], acked_bytes, now)
        if line.drain_window and not was_draining:
            self._node.on_drain(now)
        if self.in_doubt:
            self.in_doubt, self._sure_since = False, now
            self._node.on_doubt(self._hop, False)
        self._find_losses(now)
        self._serve(now)

    def _measure(self, record: _Record, stamp: int, acked_bytes: int, now: float) -> None:
        line = self.line
        round_trip_s = self._latest_round_trip_s = max(now - record.sent_at, 1e-6)
        queue_s = line.measure(now, round_trip_s, signed(stamp - wire.stamp_of(record.sent_at)))
        if record.is_draining and record.sent_at >= self._sure_since and not self.in_doubt:
            line.on_drained(now, queue_s)
        if record.weight:
            line.learn(now, round_trip_s, queue_s, record.in_flight, acked_bytes)
        elif not self._in_flight:
            line.standing_s = 0.0

    def _settle(self, record: _Record) -> Packet | None:
        packet, record.packet, record.is_settled = record.packet, None, True
        self._in_flight -= record.weight
        if packet:
            self._node.kept_bytes -= packet.size + BOOKKEEPING_BYTES
        return packet

    def _advance(self) -> None:
        records = self._records
        while records and records[0].is_settled:
            records.popleft()
            self._first += 1

    def _lost_at(self, record: _Record) -> float:
        """An overtaken packet may only be late, by a quarter of a round trip (RFC 8985)."""
        return record.sent_at + self._latest_round_trip_s + self.line.least_round_trip_s / 4

    def _find_losses(self, now: float) -> None:
        self._advance()
        while self._first < self._overtaken and self._lost_at(self._records[0]) <= now:
            packet = self._settle(self._records[0])
            self._advance()
            self._lost += 1
            self.line.on_loss(now)
            if packet and packet.expires_at > now:
                self._repair(packet, now)

    def _repair(self, packet: Packet, now: float) -> None:
        is_congestion = self.line.overflows and not packet.marks & LIGHT
        if is_congestion or self._credit < 1 or not self._node.repairs(packet.class_id):
            if packet.is_copied:
                return
            packet.trim()
        elif not packet.is_trimmed:
            self._credit -= 1
            self._repeats += 1
        self._send(packet, now, Priority.CONTROL)

    # Time

    def _patience_s(self) -> float:
        return receipts.DELAY_S + max(4 * self.line.variation_s, DOUBT_MARGIN_S)

    def _doubt_at(self) -> float:
        if self._first + len(self._records) == max(self._overtaken, self._first):
            return math.inf
        oldest = self._records[max(0, self._overtaken - self._first)]
        due_at = oldest.sent_at + (self.line.round_trip_s or FIRST_ROUND_TRIP_S)
        return max(due_at, self._answered_at) + self._patience_s()

    def _poll_at(self) -> float:
        if self._sent_at - self._offered_at > FORGET_S:
            return math.inf
        interval_s = max(OWN_QUEUE_S, (self._sent_at - self._doubted_at) / 8)
        return self._sent_at + min(interval_s, MAX_POLL_INTERVAL_S)

    def deadline(self) -> float:
        deadline = self._poll_at() if self.in_doubt else self._doubt_at()
        if self._records:
            first = self._records[0]
            is_overtaken = self._first < self._overtaken
            deadline = min(
                deadline, self._lost_at(first) if is_overtaken else first.sent_at + FORGET_S
            )
        if self.queue.bytes and self._in_flight < self.line.limit:
            deadline = min(deadline, self._free_at - PACING_BURST_S / 2)
        return deadline

    def tick(self, now: float) -> None:
        self._find_losses(now)
        if not self.in_doubt and self._doubt_at() <= now:
            self.in_doubt, self._doubted_at = True, now
            self._node.on_doubt(self._hop, True)
            self._copy_all()
        while self._records and self._records[0].sent_at + FORGET_S <= now:
            self._settle(self._records[0])
            self._advance()
        if self.in_doubt and self._poll_at() <= now:
            self._send(None, now, Priority.CONTROL)
        self._serve(now)

    # Doubt

    def keep_asking(self, now: float) -> None:
        """Traffic would use this link if it answered."""
        self._offered_at = now

    def _copy(self, packet: Packet) -> None:
        if packet.marks & HAS_SPARE and not packet.is_copied and self._node.divert(packet):
            packet.is_copied = True
            self._copies += 1

    def _copy_all(self) -> None:
        unconfirmed = [record.packet for record in self._records if record.packet]
        for packet in unconfirmed + [each for flow in self.queue.listed() for each in flow.packets]:
            self._copy(packet)

    def clear(self) -> None:
        for record in self._records:
            if not record.is_settled:
                self._settle(record)
        self._advance()
        while self.queue.bytes:
            self._pop(self.queue.next_flow())
        self.queue, self.line, self.in_doubt = FairQueue(), Line(), False


def _priority_of(packet: Packet) -> Priority:
    return Priority.CONTROL if packet.is_trimmed or packet.is_returned else Priority.DATA
