"""What all of an engine's parts share: the time, the output, the counters and the memory."""

from collections.abc import Mapping

from cpnd.engine.capture import Capture
from cpnd.engine.interface import DROP_REASONS, Captured, Treatment
from cpnd.engine.output import Output
from cpnd.engine.overload import Overload
from cpnd.engine.timers import Timers
from cpnd.native.buffer import Buffer, allocate

SCRATCH_BYTES = 1024  # above the longest dumb header


class Context:
    def __init__(self, node: int, output: Output) -> None:
        self.node, self.output, self.now = node, output, 0.0
        self.timers, self.overload, self.treatments = Timers(), Overload(), Treatments({})
        self.is_congested = False  # the outer header of the datagram in hand says so
        self.may_relay = True
        self.drops = dict.fromkeys(DROP_REASONS, 0)
        self.sent_packets = self.relayed_packets = self.delivered_packets = 0
        self.data_bytes = self.control_bytes = 0
        self.kept_bytes = self.queued_bytes = self.held_bytes = 0  # over all links and peers
        self.capture: Capture | None = None
        self.nothing, self._scratch = allocate(0), allocate(SCRATCH_BYTES)

    def drop(self, reason: str) -> None:
        self.drops[reason] += 1

    def scratch(self) -> Buffer:
        """Room for the body of the next frame to be sent."""
        self._scratch.narrow(0, 0)
        return self._scratch

    def record(self, hop: int, is_outgoing: bool, data: Buffer, payload: Buffer) -> None:
        if self.capture is not None:
            record = Captured(self.now, hop, is_outgoing, data.to_bytes(), payload.to_bytes())
            self.capture.add(record)


class Treatments:
    """How the links carry each class."""

    def __init__(self, by_class: Mapping[int, Treatment]) -> None:
        self._by_class, self._class_id = dict(by_class), -1
        self._repair_ms = self._outer_dscp = 0
        self.has_dscp = any(each.outer_dscp for each in self._by_class.values())

    def repair_ms(self, class_id: int) -> int:
        self._select(class_id)
        return self._repair_ms

    def outer_dscp(self, class_id: int) -> int:
        self._select(class_id)
        return self._outer_dscp

    def _select(self, class_id: int) -> None:
        if class_id != self._class_id:
            self._class_id = class_id
            self._repair_ms, self._outer_dscp = self._by_class.get(class_id, _USUAL)


_USUAL = Treatment()
