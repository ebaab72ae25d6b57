"""Which record a flow needs, and those of flows that count frames or whole transfers."""

from collections.abc import Callable

from cpnd.config import DEFAULT_CLASS
from cpnd.routing.paths import MAX_HOPS
from cpnlab.flows import DEFAULT_DEADLINE_MS, Flow
from cpnlab.results import FlowRecord, Result, TransferRecord
from cpnlab.tally import UNCOUNTED

MAX_OPEN_FRAMES = 4096  # past this, the oldest that lacks a packet is given up


class StreamRecord(FlowRecord):
    """A frame takes from its first packet's sending to its last one's arrival."""

    def __init__(self, flow: Flow, origin: float = 0.0) -> None:
        super().__init__(flow, origin)
        self._size = flow.frame_packets or 1
        self._frames = FlowRecord(flow, origin)
        self._open: dict[int, tuple[int, float]] = {}  # its packets so far, and when it left

    def sent(self, now: float) -> int:
        sequence = super().sent(now)
        if sequence != UNCOUNTED and sequence % self._size == 0:
            self._frames.sent(now)
        return sequence

    def received(self, sequence: int, sent_at: float, now: float) -> None:
        before = self.received_count
        super().received(sequence, sent_at, now)
        if self.received_count == before:
            return
        frame = sequence // self._size
        count, left_at = self._open.pop(frame, (0, sent_at))
        left_at = min(left_at, sent_at)
        if count + 1 == self._size:
            self._frames.received(frame, left_at, now)
        else:
            self._open[frame] = count + 1, left_at
            if len(self._open) > MAX_OPEN_FRAMES:
                del self._open[next(iter(self._open))]

    def frames(self, deadline_ms: float | None = None) -> Result:
        frames = self._frames
        deadline_ms = deadline_ms or self.flow.deadline_ms or DEFAULT_DEADLINE_MS
        sent, on_time = frames.sent_count, frames.received_count - frames.later_than(deadline_ms)
        return {
            "sent": sent,
            "whole": frames.received_count,
            "on_time": on_time,
            "on_time_percent": round(100 * on_time / sent, 4) if sent else None,
            "deadline_ms": deadline_ms,
        }

    def export(self) -> Result:
        return super().export() | {"frames": self._frames.export()}

    def absorb(self, part: Result) -> None:
        super().absorb(part)
        self._frames.absorb(part["frames"])

    def summary(self) -> Result:
        return super().summary() | {"frames": self.frames()}


class ShortTransfersRecord(TransferRecord):
    def __init__(self, flow: Flow, origin: float = 0.0) -> None:
        super().__init__(flow, origin)
        self._times = FlowRecord(flow, origin)

    def completed(self, opened_at: float, now: float) -> None:
        """The sender has learnt that all of a transfer arrived."""
        self._times.received(self._times.sent(opened_at), opened_at, now)

    def export(self) -> Result:
        return super().export() | {"transfers": self._times.export()}

    def absorb(self, part: Result) -> None:
        super().absorb(part)
        self._times.absorb(part["transfers"])

    def summary(self) -> Result:
        times = self._times
        transfers = {
            "completed": times.received_count,
            "mean_ms": times.summary()["delay_ms"]["mean"],
            "p50_ms": times.percentile_ms(0.5),
            "p95_ms": times.percentile_ms(0.95),
        }
        return super().summary() | {"transfers": transfers}


def record_for(flow: Flow, origin: float = 0.0) -> FlowRecord:
    if flow.protocol == "tcp":
        return (ShortTransfersRecord if flow.transfer_bytes else TransferRecord)(flow, origin)
    return (StreamRecord if flow.frame_packets or flow.deadline_ms else FlowRecord)(flow, origin)


def walk(
    route_at: Callable[[str, str], list[str] | None], source: str, destination: str, class_name: str
) -> list[str]:
    """A flow's path, or none. `route_at(node, class)` is a node's route to the destination."""
    names = [source]
    while names[-1] != destination:
        path = route_at(names[-1], class_name)
        if path is None:
            # An algorithm that goes hop by hop may keep one table for all classes.
            path = route_at(names[-1], DEFAULT_CLASS) or []
            if len(path) > 2 or path == [source, destination]:
                return []
        if len(path) < 2 or len(names) > MAX_HOPS:
            return []
        names += path[1:]
    return names
