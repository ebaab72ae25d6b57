"""What a trial sends through a tunnel, and the figures that it takes."""

import time
from typing import Any, NamedTuple

from cpnlab.benchmarks.links.tunnels import Site
from cpnlab.flows import Flow
from cpnlab.generate import FIRST_SOURCE_PORT, FLOW_PORT, Marking
from cpnlab.netns import LabError
from cpnlab.netns.traffic import Traffic
from cpnlab.netns.transfers import Transfers
from cpnlab.results import FlowRecord, TransferRecord

WARM_UP_S = 3  # of a load that fills a line, left out of its figures
ON_TIME_MS = 100
DRAIN_S = 1.5
CALL = {"pps": 50, "bytes": 160}
STREAM_BYTES = 1024
PINGS_PER_S = 5
SETTLED_S = 20  # by then a tunnel has done what it does once, at its start
MONTH_S = 30 * 86_400
CUT_BEFORE_S = 2  # so late that no keepalive is likely to have found it
WAKE_LIMIT_S = 5

Figures = dict[str, float | None]


class Setting(NamedTuple):
    """One run of a trial. `origin` is its time 0."""

    site: Site
    traffic: Traffic
    transfers: Transfers
    origin: float
    seconds: float
    congestion_control: str | None

    def send(self, start: float = 0, stop: float = 0, **keys: Any) -> FlowRecord:
        record = FlowRecord(self._flow(start, stop, **keys), self.origin)
        marking = self._marking(self.site.addresses, len(self.traffic.records))
        self.traffic.add(record, self.site.client, self.site.server, marking)
        return record

    def upload(self, outside: bool = False) -> TransferRecord:
        site = self.site
        flow = self._flow(protocol="tcp", congestion_control=self.congestion_control)
        record = TransferRecord(flow, self.origin)
        marking = self._marking(site.outside_addresses if outside else site.addresses, outside)
        self.transfers.add(record, site.client, site.server, marking, site.multipath)
        return record

    def _flow(self, start: float = 0, stop: float = 0, **keys: Any) -> Flow:
        return Flow(source="a", destination="b", start=start, stop=stop or self.seconds, **keys)

    @staticmethod
    def _marking(addresses: tuple[str, str], number: int) -> Marking:
        return Marking(*addresses, 0, FLOW_PORT, FIRST_SOURCE_PORT + number)

    def wait_until(self, seconds: float) -> None:
        time.sleep(max(0.0, self.origin + seconds - time.monotonic()))

    def finish(self) -> None:
        self.wait_until(self.seconds + 0.05)
        self.traffic.drain(DRAIN_S)

    def goodput_mbps(self, record: TransferRecord) -> float:
        return record.goodput_mbps(WARM_UP_S, self.seconds)


def probe(run: Setting) -> Figures:
    record = run.send(pps=100, bytes=160)
    run.finish()
    on_time = record.received_count - record.later_than(ON_TIME_MS)
    return {
        "on_time_percent": 100 * on_time / record.sent_count,
        "latest_ms": record.percentile_ms(1),
    }


def call(run: Setting) -> Figures:
    record = run.send(**CALL)
    run.finish()
    return _quality(record)


def _quality(record: FlowRecord) -> Figures:
    return {"p95_ms": record.percentile_ms(0.95), "loss_percent": record.summary()["loss_percent"]}


def stream(mbps: float, run: Setting) -> Figures:
    """One even UDP flow. It is counted only after the warm-up."""
    record = run.send(pps=mbps * 125_000 / STREAM_BYTES, bytes=STREAM_BYTES)
    run.finish()
    counted = [point for point in record.summary()["timeline"] if point["at"] >= WARM_UP_S]
    sent, received = (sum(point[key] for point in counted) for key in ("sent", "received"))
    return {
        "loss_percent": 100 * (sent - received) / sent if sent else None,
        "reordered_packets": record.reordered,
        "duplicate_packets": record.duplicates,
    }


def upload(run: Setting) -> Figures:
    transfer = run.upload()
    run.finish()
    return {"goodput_mbps": run.goodput_mbps(transfer)}


def fill_wire(run: Setting) -> Figures:
    rig = run.site.underlay.rig
    before_s = rig.wire_cpu_s()
    figures = upload(run)
    return figures | {"wire_cpu_percent": 100 * (rig.wire_cpu_s() - before_s) / run.seconds}


def upload_and_call(run: Setting) -> Figures:
    record = run.send(start=WARM_UP_S, **CALL)
    return upload(run) | _quality(record)


def share(run: Setting) -> Figures:
    stranger = run.upload(outside=True)
    return upload(run) | {"outside_mbps": run.goodput_mbps(stranger)}


def pings(run: Setting) -> Figures:
    count = round(PINGS_PER_S * (SETTLED_S + run.seconds))
    command = "ping", "-q", "-i", 1 / PINGS_PER_S, "-c", count, run.site.addresses[1]
    ping = run.site.client.spawn(*command)
    rate = _settled_bytes_per_s(run)
    if ping.wait(run.seconds + 15):
        raise LabError(f"no ping was answered: {ping.output().strip()}")
    return {"bytes_per_s": rate}


def idle(run: Setting) -> Figures:
    """What the average node sends and receives."""
    per_node = 2 * _settled_bytes_per_s(run)
    return {"gb_a_month": per_node / len(run.site.underlay.hosts) * MONTH_S / 1e9}


def _settled_bytes_per_s(run: Setting) -> float:
    run.wait_until(SETTLED_S)
    before = run.site.underlay.sent_bytes()
    run.wait_until(SETTLED_S + run.seconds)
    return (run.site.underlay.sent_bytes() - before) / run.seconds


def wake(run: Setting) -> Figures:
    """A flow learns the quick path and ends. That path dies, and another flow starts."""
    run.send(stop=1)
    run.wait_until(run.seconds - CUT_BEFORE_S)
    run.site.underlay.link("m", "b").set(up=False)
    run.wait_until(run.seconds)
    record = run.send(start=run.seconds, stop=run.seconds + WAKE_LIMIT_S)
    while not record.received_count:
        if time.monotonic() > run.origin + run.seconds + WAKE_LIMIT_S:
            return {"first_arrival_s": None}
        time.sleep(0.005)
    return {"first_arrival_s": time.monotonic() - run.origin - run.seconds}
