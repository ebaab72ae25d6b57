"""A queue for each flow, served in turns with new flows first, after FQ-CoDel (RFC 8290)."""

import math
from collections import deque
from dataclasses import dataclass, field

from cpnd.protocol.reference.layer.packet import FLOW_MASK, SPARE_HAS_ROOM, Packet

QUANTUM_BYTES = 1500
# Above CoDel's 5 ms: the wait delays only its own flow, and lets TCP halve and still fill the line.
TARGET_S = 0.02
INTERVAL_S = 0.12  # and the link's round trip


@dataclass(slots=True, eq=False)
class Flow:
    packets: deque[Packet] = field(default_factory=deque)
    bytes: int = 0
    deficit: int = 0
    is_listed: bool = False
    signals: int = 0
    signal_at: float = 0.0  # 0 while it is not standing
    signalled_at: float = -math.inf

    def is_due_a_signal(self, packet: Packet, round_trip_s: float, now: float) -> bool:
        """CoDel's control law, for the packet that has just left this flow's queue."""
        target_s, interval_s = max(TARGET_S, round_trip_s / 4), INTERVAL_S + round_trip_s
        is_short = now - packet.queued_at < target_s or self.bytes <= QUANTUM_BYTES
        if is_short or packet.marks & SPARE_HAS_ROOM:
            self.signal_at = 0.0
        elif not self.signal_at:
            self.signal_at = now + interval_s
            is_relapse = now - self.signalled_at < 4 * interval_s
            self.signals = max(0, self.signals - 2) if is_relapse else 0
        elif now >= self.signal_at and not packet.is_trimmed:
            self.signals += 1
            self.signal_at, self.signalled_at = now + interval_s / math.sqrt(self.signals), now
            return True
        return False


class FairQueue:
    def __init__(self) -> None:
        self.flows: dict[int, Flow] = {}
        self.bytes = 0
        self._new: deque[Flow] = deque()
        self._old: deque[Flow] = deque()

    def holds(self, marks: int) -> bool:
        flow = self.flows.get(marks & FLOW_MASK)
        return bool(flow and flow.packets)

    def push(self, packet: Packet) -> None:
        key = packet.marks & FLOW_MASK
        flow = self.flows.get(key) or self.flows.setdefault(key, Flow())
        flow.packets.append(packet)
        flow.bytes += packet.size
        self.bytes += packet.size
        if not flow.is_listed:
            flow.is_listed, flow.deficit = True, QUANTUM_BYTES
            self._new.append(flow)

    def next_flow(self) -> Flow:
        """Whose turn it is. The queue must not be empty."""
        while True:
            turn = self._new or self._old
            flow = turn[0]
            if flow.deficit > 0 and flow.packets:
                return flow
            turn.popleft()
            if flow.deficit <= 0:
                flow.deficit += QUANTUM_BYTES
            elif turn is self._old:
                flow.is_listed = False
                continue
            self._old.append(flow)

    def listed(self) -> list[Flow]:
        return [*self._new, *self._old]

    def pop(self, flow: Flow) -> Packet:
        packet = flow.packets.popleft()
        flow.bytes -= packet.size
        self.bytes -= packet.size
        return packet
