"""What a run measured, in the one form that real daemons and the simulator share."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

from cpnd import __version__
from cpnd.config import FORMAT, Network
from cpnlab.flows import DEFAULT_CONGESTION_CONTROL, Flow
from cpnlab.scenario import Scenario
from cpnlab.tally import DELAY_SUM, RECEIVED, SENT, Tally

Result = dict[str, Any]

MAX_PATH_CHANGES = 1000  # the newest are kept
QUANTILES = (0, 0.01, *(step / 20 for step in range(1, 20)), 0.98, 0.99, 0.995, 0.999, 1)
_OVERALL_KEYS = ("sent", "received", "reordered", "duplicates", "loss_percent", "delay_ms")
_COUNTERS = ("sent_count", "received_count", "reordered", "duplicates", "_variation_s")


class Totals(NamedTuple):
    """A flow so far. Two of them give any interval's figures."""

    sent: int = 0
    received: int = 0
    payload_bytes: float = 0  # that arrived
    delays: float = 0  # how many one-way delays are in the sum
    delay_s: float = 0.0


class FlowRecord(Tally):
    """One flow's packets and paths, and what a result says of them."""

    def __init__(self, flow: Flow, origin: float = 0.0) -> None:
        super().__init__(flow, origin)
        self.flow, self.switches = flow, 0
        self.clock_error_s = 0.0  # how far off a delay may be, where the ends have two clocks
        self._paths: deque[tuple[float, list[str]]] = deque(maxlen=MAX_PATH_CHANGES)
        self._last_path: list[str] = []

    def path_seen(self, now: float, names: Sequence[str]) -> None:
        """Note the route in use; empty if there is none. Only changes are kept."""
        path = list(names)
        if path != (self._paths[-1][1] if self._paths else []):
            self._paths.append((now - self.origin, path))
            if path:
                self.switches += bool(self._last_path) and path != self._last_path
                self._last_path = path

    def totals(self) -> Totals:
        delay_s = sum(counts[DELAY_SUM] for counts in self._bins.values())
        received = self.received_count
        return Totals(self.sent_count, received, received * self.flow.bytes, received, delay_s)

    def export(self) -> Result:
        """What one machine saw of the flow, as JSON for `absorb`."""
        return {
            "counts": {name: getattr(self, name) for name in _COUNTERS},
            "buckets": list(self._buckets.items()),
            "bins": list(self._bins.items()),
            "bin_s": self._bin_s,
        }

    def absorb(self, part: Result) -> None:
        """Add what one end saw, where the flow's ends are on two machines."""
        self.add_packets(part["counts"], part["buckets"])
        while self._bin_s < part["bin_s"]:
            self._widen_bins()
        self._add_bins(part["bins"], round(self._bin_s / part["bin_s"]))

    def add_packets(
        self, counts: Mapping[str, Any], buckets: Iterable[tuple[int, list[float]]]
    ) -> None:
        for name in _COUNTERS:
            setattr(self, name, getattr(self, name) + counts[name])
        for key, (count, total) in buckets:
            bucket = self._buckets.setdefault(key, [0, 0.0])
            bucket[0] += count
            bucket[1] += total

    def percentile_ms(self, fraction: float) -> float | None:
        return self._percentiles_ms([fraction])[0]

    def _percentiles_ms(self, fractions: Sequence[float]) -> list[float | None]:
        buckets = [bucket for _, bucket in sorted(self._buckets.items())]
        ranks = list(accumulate(count for count, _ in buckets))
        if not ranks:
            return [None] * len(fractions)
        found = (buckets[bisect_left(ranks, fraction * ranks[-1])] for fraction in fractions)
        return [_mean_ms(total, count) for count, total in found]

    def later_than(self, limit_ms: float) -> int:
        """How many of the packets that arrived took longer."""
        buckets = list(self._buckets.values())
        return int(sum(count for count, total in buckets if 1000 * total > limit_ms * count))

    def summary(self) -> Result:
        total_delay = sum(total for _, total in list(self._buckets.values()))
        quantiles = dict(zip(QUANTILES, self._percentiles_ms(QUANTILES), strict=True))
        indexes = range(min(self._bins), max(self._bins) + 1) if self._bins else ()
        return {
            "from": self.flow.source,
            "to": self.flow.destination,
            "class": self.flow.class_name,
            "protocol": self.flow.protocol,
            "sent": self.sent_count,
            "received": self.received_count,
            "reordered": self.reordered,
            "duplicates": self.duplicates,
            "loss_percent": _loss_percent(self.sent_count, self.received_count),
            "delay_ms": {
                "mean": _mean_ms(total_delay, self.received_count),
                "p50": quantiles[0.5],
                "p99": quantiles[0.99],
            },
            "clock_error_ms": _error_ms(self.clock_error_s),
            "delay_quantiles": [
                {"percent": round(100 * share, 1), "delay_ms": delay_ms}
                for share, delay_ms in quantiles.items()
                if delay_ms is not None
            ],
            "jitter_ms": _mean_ms(self._variation_s, self.received_count - 1),
            "path": self._paths[-1][1] if self._paths else [],
            "switches": self.switches,
            "paths": [{"at": round(at, 4), "path": path} for at, path in self._paths],
            "timeline": [self._timeline_point(index) for index in indexes],
        }

    def _timeline_point(self, index: int) -> Result:
        sent, received, delay_sum, delay_max = self._bins.get(index, (0, 0, 0, 0))
        return {
            "at": round(index * self._bin_s, 4),
            "sent": sent,
            "received": received,
            "loss_percent": _loss_percent(sent, received),
            "delay_ms": _mean_ms(delay_sum, received),
            "max_delay_ms": _mean_ms(delay_max, 1) if received else None,
            "throughput_mbps": round(received * self.flow.bytes * 8e-6 / self._bin_s, 6),
        }


class TcpCounts(NamedTuple):
    """Segments with data, by TCP's own count."""

    sent: int = 0
    received: int = 0
    retransmitted: int = 0


class TransferRecord(FlowRecord):
    """A TCP flow. Its bins go by the time of arrival, and hold bytes and round trips."""

    def __init__(self, flow: Flow, origin: float = 0.0) -> None:
        super().__init__(flow, origin)
        self.counts = TcpCounts()
        self.stops_at = origin + (flow.stop or math.inf)
        self._bin(origin + flow.counted_from)

    def counted(self, before: TcpCounts, after: TcpCounts) -> None:
        """One connection's counts have moved on."""
        rows = zip(self.counts, before, after, strict=True)
        self.counts = TcpCounts(*(total + new - old for total, old, new in rows))

    def delivered(self, size: int, now: float) -> None:
        if self._is_counting(now):
            self._bin(now)[SENT] += size

    def round_trip_seen(self, round_trip_s: float, now: float) -> None:
        if self._is_counting(now):
            counts = self._bin(now)
            counts[RECEIVED] += 1
            counts[DELAY_SUM] += round_trip_s

    def _is_counting(self, now: float) -> bool:
        if -math.inf < self._counts_from <= now:  # the warm-up has just ended
            self._counts_from, self.counts = -math.inf, TcpCounts()
        return now >= self._counts_from

    def totals(self) -> Totals:
        size, trips, total_s, _ = map(sum, zip(*self._bins.values(), strict=True))
        return Totals(self.counts.sent, self.counts.received, size, trips, total_s / 2)

    def export(self) -> Result:
        return super().export() | {"segments": self.counts}

    def absorb(self, part: Result) -> None:
        super().absorb(part)
        self.counts = TcpCounts(*map(sum, zip(self.counts, part["segments"], strict=True)))

    def goodput_mbps(self, start: float, stop: float) -> float:
        """Between two times of the run. A bin that is partly between them counts in part."""
        total = 0.0
        for index, counts in list(self._bins.items()):
            begins = max(index * self._bin_s, self.flow.counted_from)
            ends = min((index + 1) * self._bin_s, self.flow.stop or math.inf)
            if (inside_s := min(ends, stop) - max(begins, start)) > 0:
                total += counts[SENT] * inside_s / (ends - begins)
        return total * 8e-6 / (stop - start)

    def summary(self) -> Result:
        flow = self.flow
        stop = flow.stop or (max(self._bins) + 1) * self._bin_s
        self._bin(self.origin + max(flow.counted_from, stop - 1e-3))
        bins = list(self._bins.values())
        size, samples, total_s = (sum(b[i] for b in bins) for i in (SENT, RECEIVED, DELAY_SUM))
        return super().summary() | {
            "sent": self.counts.sent,
            "received": self.counts.received,
            "retransmitted": self.counts.retransmitted,
            "congestion_control": flow.congestion_control or DEFAULT_CONGESTION_CONTROL,
            "bytes": int(size),
            "goodput_mbps": round(size * 8e-6 / (stop - flow.counted_from), 4) if size else 0.0,
            "round_trip_ms": _mean_ms(total_s, samples),
        }

    def _timeline_point(self, index: int) -> Result:
        size, samples, total_s, _ = self._bins.get(index, (0, 0, 0, 0))
        return dict.fromkeys(("loss_percent", "delay_ms", "max_delay_ms")) | {
            "at": round(index * self._bin_s, 4),
            "sent": 0,
            "received": 0,
            "throughput_mbps": round(size * 8e-6 / self._bin_s, 6),
            "round_trip_ms": _mean_ms(total_s, samples),
        }


def overall(records: Sequence[FlowRecord]) -> Result | None:
    """The packets of all UDP flows, taken together."""
    streams = [record for record in records if record.flow.protocol == "udp"]
    if not streams:
        return None
    whole = FlowRecord(streams[0].flow)
    for record in streams:
        whole.add_packets(
            {name: getattr(record, name) for name in _COUNTERS}, record._buckets.items()
        )
    summary, gaps = whole.summary(), sum(max(0, each.received_count - 1) for each in streams)
    return {key: summary[key] for key in _OVERALL_KEYS} | {
        "clock_error_ms": _error_ms(max(record.clock_error_s for record in streams)),
        "jitter_ms": _mean_ms(whole._variation_s, gaps),
        "switches": sum(record.switches for record in streams),
    }


def _error_ms(error_s: float) -> float:
    return math.ceil(1e7 * error_s) / 1e4


def _mean_ms(total_s: float, count: float) -> float | None:
    return round(1000 * total_s / count, 4) if count > 0 else None


def _loss_percent(sent: float, received: float) -> float | None:
    return round(100 * (sent - received) / sent, 4) if sent else None


def build_result(
    scenario: Scenario,
    network: Network,
    records: Sequence[FlowRecord],
    *,
    engine: str,
    data_bytes: int,
    control_bytes: int,
    **extra: Any,
) -> Result:
    """The JSON object of `run` and `sim`. `engine` is "compiled", "python" or "simulator"."""
    written = scenario.model_dump(mode="json", by_alias=True, exclude_none=True)
    node_fields = {"name", "area", "latitude", "longitude"}
    return {
        "format": FORMAT,
        "version": __version__,
        "engine": engine,
        "routing": network.routing,
        "seed": scenario.seed,
        "seconds": scenario.seconds,
        "flows": [record.summary() for record in records],
        "overall": overall(records),
        "data_bytes": data_bytes,
        "control_bytes": control_bytes,
        "hosts": [],
        **extra,
        "events": [event for event in written["event"] if event["at"] <= scenario.seconds],
        "scenario": written,
        "topology": {
            "nodes": [n.model_dump(include=node_fields, exclude_none=True) for n in network.nodes],
            "links": [
                link.model_dump(mode="json", exclude={"endpoints"}, exclude_none=True)
                for link in network.all_links()
            ],
        },
    }


def host_notes(result: Result) -> list[str]:
    """What a reader must know of a run on several machines."""
    return [
        f"{host['node']} could not shape its links fast enough, and lost {host['dropped']:,} "
        "packets that the scenario does not explain."
        for host in result.get("hosts", ())
        if host["dropped"]
    ]


def is_tcp(flow: Result) -> bool:
    return flow.get("protocol") == "tcp"


def flow_path(flow: Result) -> str:
    return " → ".join(flow["path"]) or "no path"


def flow_label(flow: Result) -> str:
    marks = [flow["class"]] if flow["class"] != "default" else []
    marks += [f"TCP {flow['congestion_control']}"] if is_tcp(flow) else []
    return f"{flow['from']} → {flow['to']}" + (f" ({', '.join(marks)})" if marks else "")
