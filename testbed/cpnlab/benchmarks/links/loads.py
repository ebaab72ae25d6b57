"""What a trial sends through a tunnel, and the figures that it takes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from cpnlab.benchmarks.links.settings import RealSetting, Setting
from cpnlab.flows import Flow
from cpnlab.netns import LabError
from cpnlab.results import FlowRecord, TransferRecord
from cpnlab.scenario import Event

WARM_UP_S = 3  # of a load that fills a line, left out of its figures
ON_TIME_MS = 100
STREAM_BYTES = 1024
STOP_EVERY_S = 0.1
PINGS_PER_S = 5
SETTLED_S = 20  # by then a tunnel has done what it does once, at its start
MONTH_S = 30 * 86_400
CUT_BEFORE_S = 2  # so late that no keepalive is likely to have found it
WAKE_LIMIT_S = 5
WAKE_STEP_S = 0.005

CALL = {"pps": 50, "bytes": 160}
GAME = {"pps": 60, "bytes": 1200}
VIDEO = {"pps": 210, "bytes": 1200, "frame_packets": 7}
TCP = {"protocol": "tcp"}

Figures = dict[str, float | None]


def flow(kind: dict[str, Any], source: str = "a", destination: str = "b", **keys: Any) -> Flow:
    return Flow(source=source, destination=destination, **kind, **keys)


@dataclass(frozen=True)
class Mix:
    """Flows and events, as in a scenario. Of the figures that apply, it takes those named."""

    flows: Sequence[Flow]
    figures: Sequence[str]
    events: Sequence[Event] = ()
    stopped_s: float = 0  # the last node's tunnel gets no processor for this long in every 0.1 s

    @property
    def has_tcp(self) -> bool:
        return any(each.protocol == "tcp" for each in self.flows)

    def play(self, run: Setting) -> list[FlowRecord]:
        records = [run.start(each) for each in self.flows]
        steps: list[tuple[float, Event | None]] = [(event.at, event) for event in self.events]
        if self.stopped_s:
            steps += [(STOP_EVERY_S * n, None) for n in range(1, int(run.seconds / STOP_EVERY_S))]
        for at, event in sorted(steps, key=lambda step: step[0]):
            if at < run.seconds:
                run.wait_until(at)
                run.apply(event) if event else run.stop_tunnel("b", self.stopped_s)
        run.finish()
        return records

    def __call__(self, run: Setting) -> Figures:
        before = run.carried_bytes()
        records = self.play(run)
        carried = {way: size - before[way] for way, size in run.carried_bytes().items()}
        transfers = [each for each in records if isinstance(each, TransferRecord)]
        inside = [each for each in transfers if not each.flow.outside]
        found: Figures = {
            "goodput_mbps": goodput_mbps(run, (r for r in inside if r.flow.destination == "b")),
            "download_mbps": goodput_mbps(run, (r for r in inside if r.flow.source == "b")),
            "outside_mbps": goodput_mbps(run, (r for r in transfers if r.flow.outside)),
            "line_mb": sum(carried.values()) / 1e6,
            "relayed_mb": carried.get(("m", "b", 0), 0) / 1e6,
            "repeats": run.repeats("a") if "repeats" in self.figures else None,
        }
        if stream := next((each for each in records if each not in transfers), None):
            on_time = stream.received_count - stream.later_than(ON_TIME_MS)
            found |= {
                "p95_ms": stream.percentile_ms(0.95),
                "loss_percent": stream.summary()["loss_percent"],
                "on_time_percent": 100 * on_time / stream.sent_count,
                "latest_ms": stream.percentile_ms(1),
            }
        return {name: found[name] for name in self.figures}


def goodput_mbps(run: Setting, records: Iterable[FlowRecord]) -> float:
    """What these flows deliver together, after the warm-up."""
    total = 0.0
    for record in records:
        if isinstance(record, TransferRecord):
            total += record.goodput_mbps(WARM_UP_S, run.seconds)
        else:
            total += _counted(record)[1] * record.flow.bytes * 8e-6 / (run.seconds - WARM_UP_S)
    return total


def _counted(record: FlowRecord) -> tuple[int, int]:
    points = [point for point in record.summary()["timeline"] if point["at"] >= WARM_UP_S]
    return sum(point["sent"] for point in points), sum(point["received"] for point in points)


QUALITY = "p95_ms", "loss_percent"
PROBE = Mix([flow({"pps": 100, "bytes": 160})], ["on_time_percent", "latest_ms"])
CALL_ALONE = Mix([flow(CALL)], QUALITY)
UPLOAD = Mix([flow(TCP)], ["goodput_mbps"])
SHARE = Mix([flow(TCP, outside=True), flow(TCP)], ["goodput_mbps", "outside_mbps"])


def beside_uploads(kind: dict[str, Any], count: int = 1, events: Sequence[Event] = ()) -> Mix:
    flows = flow(kind, start=WARM_UP_S), flow(TCP, connections=count)
    return Mix(flows, ["goodput_mbps", *QUALITY], events)


def even(mbps: float, *ends: str) -> Flow:
    return flow({"pps": mbps * 125_000 / STREAM_BYTES, "bytes": STREAM_BYTES}, *ends)


def stream(sent_flow: Flow, run: Setting) -> Figures:
    """One even UDP flow. It is counted only after the warm-up."""
    record = run.start(sent_flow)
    run.finish()
    sent, received = _counted(record)
    return {
        "loss_percent": 100 * (sent - received) / sent if sent else None,
        "reordered_packets": record.reordered,
        "duplicate_packets": record.duplicates,
    }


def fill_wire(run: Setting) -> Figures:
    assert isinstance(run, RealSetting)
    rig = run.site.underlay.rig
    before_s = rig.wire_cpu_s()
    return UPLOAD(run) | {"wire_cpu_percent": 100 * (rig.wire_cpu_s() - before_s) / run.seconds}


def pings(run: Setting) -> Figures:
    assert isinstance(run, RealSetting)
    count = round(PINGS_PER_S * (SETTLED_S + run.seconds))
    command = "ping", "-q", "-i", 1 / PINGS_PER_S, "-c", count, run.site.addresses("a", "b")[1]
    ping = run.site.underlay.hosts["a"].spawn(*command)
    rate = _settled_bytes_per_s(run)
    if ping.wait(run.seconds + 15):
        raise LabError(f"no ping was answered: {ping.output().strip()}")
    return {"bytes_per_s": rate}


def idle(run: Setting) -> Figures:
    """What the average node sends and receives."""
    per_node = 2 * _settled_bytes_per_s(run) / len(run.network.nodes)
    return {"gb_a_month": per_node * MONTH_S / 1e9}


def _settled_bytes_per_s(run: Setting) -> float:
    run.wait_until(SETTLED_S)
    before = sum(run.carried_bytes().values())
    run.wait_until(SETTLED_S + run.seconds)
    return (sum(run.carried_bytes().values()) - before) / run.seconds


def wake(run: Setting) -> Figures:
    """A flow learns the quick path and ends. That path dies, and another flow starts."""
    run.start(flow({}, stop=1))
    run.wait_until(run.seconds - CUT_BEFORE_S)
    run.apply(Event(link=("m", "b"), state="down"))
    run.wait_until(run.seconds)
    record = run.start(flow({}, start=run.seconds, stop=run.seconds + WAKE_LIMIT_S))
    for step in range(round(WAKE_LIMIT_S / WAKE_STEP_S)):
        run.wait_until(run.seconds + step * WAKE_STEP_S)
        if record.received_count:
            return {"first_arrival_s": step * WAKE_STEP_S}
    return {"first_arrival_s": None}
