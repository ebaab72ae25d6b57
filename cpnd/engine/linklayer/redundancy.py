"""What a link does about a loss that a retransmission would mend too late, or not at all.

It sends parity where that helps. Where nothing will mend a loss, no packet is made to wait for it.
"""

import math

from cpnd.engine.linklayer.constants import MAX_RECEIPT_DELAY_S, OWN_QUEUE_S
from cpnd.engine.linklayer.fec import Encoder
from cpnd.engine.linklayer.model.line import Line
from cpnd.engine.linklayer.packet import Packet
from cpnd.engine.wire import BARE_ACK, BULK, HOPS_OFFSET, LIGHT, MOVED, SPARE_HAS_ROOM

FOUND_AFTER = 1.25  # round trips, until a loss is known
TRIES = 2  # retransmissions that must fit in a packet's time, or it gets parity
MAX_SPAN_S = 0.1  # of a window: what a rebuilt packet may be late by
MAX_CODED_BYTES = 9200  # above a packet of the largest MTU
LOSSY_S = 10.0  # after a loss
MOST_BUSY = 0.4  # bulk gets no parity where more of its packets meet a queue
FULL_LINE_SHARE, MOST_DEBT_S = 0.03, 1.0  # what parity for streams may take of a full line
INFINITY = math.inf


class Redundancy:
    def __init__(self) -> None:
        self.is_on = False  # the peer knows parity frames, and bundles
        self.encoder = Encoder()
        self.span_s = 0.0  # for the last packet that was to be coded
        self._lost_at = -INFINITY
        self._paid_at = -INFINITY  # when that share will have paid for the parity that has left

    def on_loss(self, number: int, line: Line, now: float) -> None:
        self._lost_at = now
        if not line.overflows():
            self.encoder.on_loss(number)

    def on_parity(self, size: int, line: Line, now: float) -> None:
        if line.capacity:
            paid_at = max(self._paid_at, now) + size / (FULL_LINE_SHARE * line.capacity)
            self._paid_at = min(paid_at, now + MOST_DEBT_S)

    def plan(self, packet: Packet, line: Line, ttl_s: float, now: float) -> bool:
        """Whether parity is to cover a packet that leaves now. `ttl_s` is its class's, or 0."""
        is_mended = ttl_s > 0 and (packet.marks & LIGHT != 0 or not line.overflows())
        left_s = packet.expires_at - now
        retransmit_s = FOUND_AFTER * line.round_trip_s + MAX_RECEIPT_DELAY_S
        is_coded = is_mended and self.encoder.loss > 0 and self._helps(packet, line, ttl_s, now)
        if is_coded:
            self.span_s = min(ttl_s / 2, MAX_SPAN_S)
        is_mended |= ttl_s > 0 and packet.marks & SPARE_HAS_ROOM != 0  # by another path
        if (is_mended and retransmit_s < max(left_s, ttl_s)) or packet.flags & MOVED:
            return is_coded
        # On a link that loses nothing, a wait costs nothing, and another hop may need it.
        if not ttl_s or now - self._lost_at < LOSSY_S or packet.route.u8(HOPS_OFFSET) == 1:
            if is_coded:
                packet.expires_at = min(packet.expires_at, now + FOUND_AFTER * self.span_s)
            else:
                packet.distance = 0
        return is_coded

    def _helps(self, packet: Packet, line: Line, ttl_s: float, now: float) -> bool:
        if not self.is_on or TRIES * FOUND_AFTER * line.least_round_trip_s() < ttl_s:
            return False
        if packet.flags & BARE_ACK or packet.is_trimmed() or packet.size > MAX_CODED_BYTES:
            return False
        # On a full line, parity would take the place of what it protects.
        is_full = line.standing_s > OWN_QUEUE_S or line.busy_share > MOST_BUSY
        is_full |= line.is_congested(now)
        if packet.flags & BULK:
            return not is_full
        # A stream's own bursts look the same, on a line that has room.
        is_full &= line.has_bulk(now) or line.losses.room_s < INFINITY or line.losses.is_policed()
        if is_full and self._paid_at > now + MAX_SPAN_S:
            return False
        return not packet.queued_at or now - packet.queued_at < OWN_QUEUE_S
