"""A queue for each flow, served in turns with new flows first, after FQ-CoDel (RFC 8290)."""

import math
from collections import deque

from cpnd.engine.linklayer.packet import Packet
from cpnd.engine.table import Table
from cpnd.engine.wire import FLOW_MASK, SPARE_HAS_ROOM

QUANTUM_BYTES = 1500
INTERVAL_S = 0.12  # and the link's round trip


class FlowQueue:
    def __init__(self) -> None:
        self.packets: deque[Packet] = deque()
        self.size = self.deficit = self._signals = 0
        self.is_listed = False
        self.skipped: Packet | None = None  # dropped, and not yet followed
        self._signal_at = 0.0  # 0 while it is not standing
        self._signalled_at = -math.inf

    def is_due_a_signal(
        self, packet: Packet, target_s: float, round_trip_s: float, now: float
    ) -> bool:
        """CoDel's control law, for the packet that has just left this flow's queue."""
        interval_s = INTERVAL_S + round_trip_s
        is_short = now - packet.queued_at < target_s or self.size <= QUANTUM_BYTES
        if is_short or packet.marks & SPARE_HAS_ROOM:
            self._signal_at = 0.0
        elif not self._signal_at:
            self._signal_at = now + interval_s
            is_relapse = now - self._signalled_at < 4 * interval_s
            self._signals = max(0, self._signals - 2) if is_relapse else 0
        elif now >= self._signal_at and not packet.is_trimmed():
            self._signals += 1
            self._signal_at, self._signalled_at = now + interval_s / math.sqrt(self._signals), now
            return True
        return False


class FairQueue:
    def __init__(self) -> None:
        self.size = 0  # in bytes
        self._flows = Table()
        self._new: list[FlowQueue] = []
        self._old: list[FlowQueue] = []

    def waiting_flow(self, marks: int) -> FlowQueue | None:
        """The queue of a packet's flow, unless it is empty."""
        flow: FlowQueue | None = self._flows.get(marks & FLOW_MASK) if self.size else None
        return flow if flow is not None and flow.size > 0 else None

    def flow_of(self, packet: Packet) -> FlowQueue:
        flow: FlowQueue | None = self._flows.get(packet.marks & FLOW_MASK)
        if flow is None:
            flow = FlowQueue()
            self._flows.put(packet.marks & FLOW_MASK, flow)
        return flow

    def push(self, flow: FlowQueue, packet: Packet) -> None:
        flow.packets.append(packet)
        flow.size += packet.size
        self.size += packet.size
        if not flow.is_listed:
            flow.is_listed, flow.deficit = True, QUANTUM_BYTES
            self._new.append(flow)

    def next_flow(self) -> FlowQueue:
        """Whose turn it is. The queue must not be empty."""
        while True:
            turn = self._new or self._old
            flow = turn[0]
            if flow.deficit > 0 and flow.size:
                return flow
            turn.pop(0)
            if flow.deficit <= 0:
                flow.deficit += QUANTUM_BYTES
            elif turn is self._old:
                flow.is_listed = False
                continue
            self._old.append(flow)

    def listed_count(self) -> int:
        return len(self._new) + len(self._old)

    def listed(self) -> list[FlowQueue]:
        return self._new + self._old

    def longest_flow(self) -> FlowQueue:
        flows = self.listed()
        longest = flows[0]
        for flow in flows:
            if flow.size > longest.size:
                longest = flow
        return longest

    def take(self, flow: FlowQueue, place: int) -> Packet:
        if place:
            packet = flow.packets[place]
            del flow.packets[place]
        else:
            packet = flow.packets.popleft()
        flow.size -= packet.size
        self.size -= packet.size
        return packet
