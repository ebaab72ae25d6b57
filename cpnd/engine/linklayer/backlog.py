"""What waits for a link, in three tiers: streams, TCP's ACKs, and bulk.

A stream cannot slow down, and an ACK holds up the other direction, so they go before bulk, which
takes what is left. A flood cannot starve it: while a lower tier waits, it earns a share of all that
leaves. Within a tier, flows take turns.
"""

from collections import deque

from cpnd.engine.context import Context
from cpnd.engine.linklayer.constants import MAX_QUEUED_BYTES
from cpnd.engine.linklayer.fair_queue import FairQueue, FlowQueue
from cpnd.engine.linklayer.packet import Packet
from cpnd.engine.linklayer.tcp_acks import supersedes
from cpnd.engine.wire import BARE_ACK, BULK, CONGESTED, ECN_MASK, HAS_SPARE, MAX_DISTANCE

STREAM_SHARE = 0.7  # of the line, for a flood, while TCP waits; with headers TCP keeps a quarter
FRAME_S = 0.05  # of the line, which streams may save
ACK_SHARE = 0.25  # of TCP's part, at most, while bulk waits. ACKs that wait are thinned
ACK_BURST_BYTES = 1500.0
# A flow's own wait delays no other. That of bulk lets TCP back off, or the line grow, and still
# keeps the line full; a longer one would set off TCP's timeouts. Each figure gives way to its
# multiple of the round trip, if that is longer.
TARGET_S, TARGET_ROUNDS = 0.05, 0.5
BOUND_S, BOUND_ROUNDS = 0.1, 1.25  # at the line's rate
LEAST_QUEUE_BYTES = 15_000.0  # TCP's first window
ALIKE_BYTES = 3000  # flows whose queues differ by less are as long
STALE_S = 0.75  # for a packet that an outage has held


class Backlog:
    """A packet that it drops goes to `trimmed`, if the destination would wait for it."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._streams, self._acks, self._bulk = FairQueue(), FairQueue(), FairQueue()
        self.size = self.marked = self.dropped = 0
        self.trimmed: list[Packet] = []
        self.urgent: deque[Packet] = deque()  # retransmissions, which go before ACKs and bulk
        self._stream_credit = self._most_credit = LEAST_QUEUE_BYTES
        self._ack_credit = ACK_BURST_BYTES
        self.skipped_until = 0.0  # a flow's next packet may follow a dropped one

    def _tier_of(self, packet: Packet) -> FairQueue:
        if packet.flags & BARE_ACK:
            return self._acks
        return self._bulk if packet.flags & BULK else self._streams

    def holds(self, packet: Packet) -> bool:
        """Whether its flow has packets here."""
        return self._tier_of(packet).waiting_flow(packet.marks) is not None

    def ahead_bytes(self, flags: int) -> int:
        """About how much would leave before a packet with these flags."""
        if flags & BULK:
            return self.size
        return self._acks.size if flags & BARE_ACK else self._streams.size

    def push(self, packet: Packet, rate: float, round_trip_s: float, now: float) -> None:
        context, tier, packet.queued_at = self._context, self._tier_of(packet), now
        flow = None if packet.tcp_header is None else tier.waiting_flow(packet.marks)
        if flow is not None:
            self._thin(flow, packet)
        tier.push(tier.flow_of(packet), packet)
        self._count(packet, 1)
        # A lone transfer needs more, as no other fills the line while it backs off.
        bound_s = BOUND_S * (1 + 1 / tier.listed_count()) if tier is self._bulk else BOUND_S
        most = rate * max(bound_s, BOUND_ROUNDS * round_trip_s)
        # With ECN, marks must have time to act before anything is dropped.
        most = max(most, LEAST_QUEUE_BYTES) * (2 if packet.marks & ECN_MASK else 1)
        self._most_credit = max(min(rate * FRAME_S, MAX_QUEUED_BYTES), LEAST_QUEUE_BYTES)
        before, lacks_memory = tier.size - packet.size, context.queued_bytes > MAX_QUEUED_BYTES
        while tier.size > before and (tier.size > most or lacks_memory):
            flow, own = tier.longest_flow(), tier.waiting_flow(packet.marks)
            if own is not None and own.size + ALIKE_BYTES >= flow.size:
                flow = own
            # TCP's oldest packet is often a retransmission, and a stream's is the least use.
            place = len(flow.packets) - 1 if tier is self._bulk else 0
            self._discard(flow, self._take(tier, flow, place), place, "link_queue_full", now)

    def pass_over_skipped(self, packet: Packet) -> None:
        """A packet that follows a dropped one takes its place in the order, which saves a trim."""
        flow = self._tier_of(packet).flow_of(packet)
        skipped, flow.skipped = flow.skipped, None
        if skipped is not None and skipped.is_followed_by(packet):
            _pass_over(skipped, packet)
        elif skipped is not None and skipped.expires_at > self._context.now:
            self.trimmed.append(skipped)

    def push_urgent(self, packet: Packet) -> None:
        self.urgent.append(packet)
        self._count(packet, 1)

    def pop_urgent(self) -> Packet:
        packet: Packet = self.urgent.popleft()
        self._count(packet, -1)
        return packet

    def _thin(self, flow: FlowQueue, ack: Packet) -> None:
        last = flow.packets[-1]
        if last.tcp_header is None or ack.tcp_header is None or last.route is not ack.route:
            return
        if not last.is_copied and supersedes(ack.tcp_header, last.tcp_header):
            if last.is_followed_by(ack):
                _pass_over(last, ack)
            self._take(self._acks, flow, len(flow.packets) - 1)
            ack.has_replaced = True

    def _count(self, packet: Packet, sign: int) -> None:
        self.size += sign * packet.size
        self._context.queued_bytes += sign * packet.memory_bytes()

    def _take(self, tier: FairQueue, flow: FlowQueue, place: int) -> Packet:
        packet = tier.take(flow, place)
        self._count(packet, -1)
        return packet

    def _discard(
        self, flow: FlowQueue, packet: Packet, place: int, reason: str, now: float
    ) -> None:
        """`place` is where it stood in its flow's queue."""
        if not packet.is_trimmed():
            self.dropped += 1
            self._context.drop(reason)
        after = flow.packets[place] if place < len(flow.packets) else None
        if after is not None and packet.is_followed_by(after):
            _pass_over(packet, after)
        elif packet.expires_at > now and not packet.is_copied:
            packet.trim()
            if after is None and flow.skipped is None and not packet.marks & HAS_SPARE:
                flow.skipped, self.skipped_until = packet, packet.expires_at + STALE_S
            else:
                self.trimmed.append(packet)

    def is_streams_turn(self, is_flooded: bool) -> bool:
        waiting = self._streams.size
        return waiting > 0 and (not is_flooded or self._stream_credit > 0 or waiting == self.size)

    def pop(
        self, is_stream: bool, round_trip_s: float, out_until: float, may_signal: bool, now: float
    ) -> Packet | None:
        """The next to leave. None if that one was dropped. It must not be empty.

        The link's last outage lasted until `out_until`.
        """
        if is_stream:
            tier = self._streams
        elif self._acks.size and (self._ack_credit > 0 or not self._bulk.size):
            tier = self._acks
        else:
            tier = self._bulk
        flow = tier.next_flow()
        packet = self._take(tier, flow, 0)
        # A flow's last packet is no flood, and TCP would wait out its timer without it.
        if packet.queued_at < min(out_until, now - STALE_S) and flow.size:
            self._discard(flow, packet, 0, "stale", now)
            return None
        target_s = max(TARGET_S, TARGET_ROUNDS * round_trip_s)
        # A mark is harmless. TCP without ECN is left to the bound, as early drops cost it goodput.
        may_signal = packet.marks & ECN_MASK != 0 or (may_signal and is_stream)
        if may_signal and flow.is_due_a_signal(packet, target_s, round_trip_s, now):
            if not packet.marks & ECN_MASK:
                self._discard(flow, packet, 0, "standing_queue", now)
                return None
            packet.marks |= CONGESTED
            self.marked += 1
        flow.deficit -= packet.size
        self._charge(tier, packet.size)
        return packet

    def _charge(self, tier: FairQueue, size: int) -> None:
        """What streams leave unused they may save, so that a frame leaves in one burst."""
        if tier is self._streams:
            if self.size > tier.size:
                self._stream_credit = max(self._stream_credit - size, -size)
            return
        earned = size * STREAM_SHARE / (1 - STREAM_SHARE)
        self._stream_credit = min(self._stream_credit + earned, self._most_credit)
        if tier is self._bulk:
            earned = size * ACK_SHARE / (1 - ACK_SHARE)
            self._ack_credit = min(self._ack_credit + earned, ACK_BURST_BYTES)
        elif self._bulk.size:
            self._ack_credit -= size

    def packets(self) -> list[Packet]:
        found = list(self.urgent)
        for flow in self._streams.listed() + self._acks.listed() + self._bulk.listed():
            found.extend(flow.packets)
        return found

    def clear(self) -> None:
        for packet in self.packets():
            self._count(packet, -1)
        self._streams, self._acks, self._bulk = FairQueue(), FairQueue(), FairQueue()
        self.urgent.clear()


def _pass_over(dropped: Packet, after: Packet) -> None:
    """Let a packet follow what the dropped one before it did."""
    distance = after.distance + dropped.distance
    after.distance = distance if dropped.distance and distance <= MAX_DISTANCE else 0
