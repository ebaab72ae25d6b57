"""What a run measured, in the one form that real daemons and the simulator share."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

from rich.cells import cell_len
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from cpnd import __version__
from cpnd.config import FORMAT, Network
from cpnlab.flows import DEFAULT_CONGESTION_CONTROL, Flow
from cpnlab.scenario import Scenario

Result = dict[str, Any]

FIRST_BIN_S = 0.1
MIN_BIN_PACKETS = 4
MAX_BINS = 600  # bins double in width to stay under this
MAX_PATH_CHANGES = 1000  # the newest are kept
DUPLICATE_WINDOW = 1 << 16  # packets
PATH_HEADING = "path at the end"
QUANTILES = (0, 0.01, *(step / 20 for step in range(1, 20)), 0.98, 0.99, 0.995, 0.999, 1)
_BUCKETS_PER_E = 200  # so a percentile is within 0.5%
_SENT, _RECEIVED, _DELAY_SUM, _DELAY_MAX = range(4)
_COUNTERS = ("sent_count", "received_count", "reordered", "duplicates", "_variation_s")


class FlowRecord:
    """One flow's packets, in bounded memory. Times are seconds; `origin` is the run's time 0."""

    def __init__(self, flow: Flow, origin: float = 0.0) -> None:
        self.flow = flow
        self.origin = origin
        self.sent_count = self.received_count = self.reordered = self.duplicates = 0
        self.switches = 0
        self._highest = -1
        self._seen = bytearray(DUPLICATE_WINDOW)
        self._last_delay_s: float | None = None
        self._variation_s = 0.0
        self._buckets: dict[int, list[float]] = {}  # count and sum, by the delay's logarithm
        self._bins: dict[int, list[float]] = {}  # by the time of sending
        self._bin_s = FIRST_BIN_S
        while self._bin_s * flow.pps < MIN_BIN_PACKETS:
            self._bin_s *= 2
        self._paths: deque[tuple[float, list[str]]] = deque(maxlen=MAX_PATH_CHANGES)
        self._last_path: list[str] = []

    def sent(self, now: float) -> int:
        """Count a packet, and return its sequence number."""
        self._bin(now)[_SENT] += 1
        self.sent_count += 1
        return self.sent_count - 1

    def received(self, sequence: int, sent_at: float, now: float) -> None:
        # A slot holds the lap of the window on which it was last seen, so none needs clearing.
        lap, slot = divmod(sequence, DUPLICATE_WINDOW)
        if self._seen[slot] == lap % 255 + 1:
            self.duplicates += 1
            return
        self._seen[slot] = lap % 255 + 1
        self.received_count += 1
        if sequence < self._highest:
            self.reordered += 1
        else:
            self._highest = sequence
        self._note_delay(now - sent_at, sent_at)

    def _note_delay(self, delay: float, sent_at: float) -> None:
        if self._last_delay_s is not None:
            self._variation_s += abs(delay - self._last_delay_s)
        self._last_delay_s = delay
        key = int(math.log(delay * 1e6) * _BUCKETS_PER_E) if delay > 1e-6 else 0
        bucket = self._buckets.get(key) or self._buckets.setdefault(key, [0, 0.0])
        bucket[0] += 1
        bucket[1] += delay
        counts = self._bin(sent_at)
        counts[_RECEIVED] += 1
        counts[_DELAY_SUM] += delay
        if delay > counts[_DELAY_MAX]:
            counts[_DELAY_MAX] = delay

    def path_seen(self, now: float, names: Sequence[str]) -> None:
        """Note the route in use; empty if there is none. Only changes are kept."""
        path = list(names)
        if path != (self._paths[-1][1] if self._paths else []):
            self._paths.append((now - self.origin, path))
            if path:
                self.switches += bool(self._last_path) and path != self._last_path
                self._last_path = path

    def _bin(self, time: float) -> list[float]:
        index = int((time - self.origin) / self._bin_s + 1e-6)
        if counts := self._bins.get(index):
            return counts
        if self._bins and index - next(iter(self._bins)) >= MAX_BINS:
            self._widen_bins()
            return self._bin(time)
        return self._bins.setdefault(index, [0, 0, 0.0, 0.0])

    def _widen_bins(self) -> None:
        narrow, self._bins = self._bins, {}
        self._bin_s *= 2
        self._add_bins(narrow.items(), 2)

    def _add_bins(self, bins: Iterable[tuple[int, list[float]]], to_one: int) -> None:
        for index, counts in bins:
            wide = self._bins.setdefault(index // to_one, [0, 0, 0.0, 0.0])
            for field in (_SENT, _RECEIVED, _DELAY_SUM):
                wide[field] += counts[field]
            wide[_DELAY_MAX] = max(wide[_DELAY_MAX], counts[_DELAY_MAX])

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
        for name in _COUNTERS:
            setattr(self, name, getattr(self, name) + part["counts"][name])
        self._buckets.update(part["buckets"])  # only the receiver has any
        while self._bin_s < part["bin_s"]:
            self._widen_bins()
        self._add_bins(part["bins"], round(self._bin_s / part["bin_s"]))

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
        self._bin(origin + flow.start)

    def counted(self, before: TcpCounts, after: TcpCounts) -> None:
        """One connection's counts have moved on."""
        rows = zip(self.counts, before, after, strict=True)
        self.counts = TcpCounts(*(total + new - old for total, old, new in rows))

    def delivered(self, size: int, now: float) -> None:
        self._bin(now)[_SENT] += size

    def round_trip_seen(self, round_trip_s: float, now: float) -> None:
        counts = self._bin(now)
        counts[_RECEIVED] += 1
        counts[_DELAY_SUM] += round_trip_s

    def export(self) -> Result:
        return super().export() | {"segments": self.counts}

    def absorb(self, part: Result) -> None:
        super().absorb(part)
        self.counts = TcpCounts(*map(sum, zip(self.counts, part["segments"], strict=True)))

    def goodput_mbps(self, start: float, stop: float) -> float:
        """Between two times of the run. A bin that is partly between them counts in part."""
        total = 0.0
        for index, counts in list(self._bins.items()):
            begins = max(index * self._bin_s, self.flow.start)
            ends = min((index + 1) * self._bin_s, self.flow.stop or math.inf)
            if (inside_s := min(ends, stop) - max(begins, start)) > 0:
                total += counts[_SENT] * inside_s / (ends - begins)
        return total * 8e-6 / (stop - start)

    def summary(self) -> Result:
        flow = self.flow
        stop = flow.stop or (max(self._bins) + 1) * self._bin_s
        self._bin(self.origin + max(flow.start, stop - 1e-3))
        bins = list(self._bins.values())
        size, samples, total_s = (sum(b[i] for b in bins) for i in (_SENT, _RECEIVED, _DELAY_SUM))
        return super().summary() | {
            "sent": self.counts.sent,
            "received": self.counts.received,
            "retransmitted": self.counts.retransmitted,
            "congestion_control": flow.congestion_control or DEFAULT_CONGESTION_CONTROL,
            "bytes": int(size),
            "goodput_mbps": round(size * 8e-6 / (stop - flow.start), 4) if size else 0.0,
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
        "data_bytes": data_bytes,
        "control_bytes": control_bytes,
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


def figure(value: float | None, digits: int = 2) -> str:
    """A number for a table, or a dash where nothing was measured."""
    return "–" if value is None else f"{value:,.{digits}f}"


def print_result(result: Result, console: Console | None = None) -> None:
    console = console or Console()
    for flow in result["flows"]:
        if is_tcp(flow):
            console.print(Text(_transfer_line(flow)), soft_wrap=True)
    if flows := [flow for flow in result["flows"] if not is_tcp(flow)]:
        paths = [" → ".join(flow["path"]) or "no path" for flow in flows]
        table = _flow_table(flows)
        spare = console.width - console.measure(table).maximum - 2
        if max(map(cell_len, [PATH_HEADING, *paths])) <= spare:
            console.print(_flow_table(flows, paths))
        else:
            console.print(table, "", Text(PATH_HEADING, "bold"), sep="\n")
            console.print(*map(Text, paths), "", sep="\n", soft_wrap=True)
    for line in filter(None, map(_load_line, result["flows"])):
        console.print(Text(line), soft_wrap=True)
    data, control = result["data_bytes"], result["control_bytes"]
    share = f" ({control / data:.1%} of the data)" if data else ""
    console.print(
        Text(
            f"{result['seconds']:g} s, routing {result['routing']}, engine {result['engine']}, "
            f"seed {result['seed']}: {data:,} data bytes, {control:,} control bytes{share}"
        ),
        soft_wrap=True,
    )


def is_tcp(flow: Result) -> bool:
    return flow.get("protocol") == "tcp"


def flow_label(flow: Result) -> str:
    marks = [flow["class"]] if flow["class"] != "default" else []
    marks += [f"TCP {flow['congestion_control']}"] if is_tcp(flow) else []
    return f"{flow['from']} → {flow['to']}" + (f" ({', '.join(marks)})" if marks else "")


def _transfer_line(flow: Result) -> str:
    return (
        f"{flow_label(flow)}: {figure(flow['goodput_mbps'])} Mbit/s, round trip "
        f"{figure(flow['round_trip_ms'], 1)} ms, {flow['retransmitted']:,} segments sent again, "
        f"{' → '.join(flow['path']) or 'no path'} at the end"
    )


def _load_line(flow: Result) -> str:
    if frames := flow.get("frames"):
        return (
            f"{flow_label(flow)}: {frames['on_time']:,} of {frames['sent']:,} frames whole "
            f"within {frames['deadline_ms']:g} ms"
        )
    if transfers := flow.get("transfers"):
        return (
            f"{flow_label(flow)}: {transfers['completed']:,} transfers, half within "
            f"{figure(transfers['p50_ms'], 0)} ms and 95% within {figure(transfers['p95_ms'], 0)}"
        )
    return ""


def _flow_table(flows: Sequence[Result], paths: Sequence[str] = ()) -> Table:
    numbers = ("sent", "loss %", "reordered", "mean ms", "p99 ms", "switches")
    columns = (Column(name, justify="right", no_wrap=True) for name in numbers)
    table = Table(Column("flow", overflow="fold"), *columns, box=None, pad_edge=False)
    if paths:
        table.add_column(PATH_HEADING)
    for index, flow in enumerate(flows):
        table.add_row(
            Text(flow_label(flow)),
            figure(flow["sent"], 0),
            figure(flow["loss_percent"]),
            figure(flow["reordered"], 0),
            figure(flow["delay_ms"]["mean"]),
            figure(flow["delay_ms"]["p99"]),
            figure(flow["switches"], 0),
            *map(Text, paths[index : index + 1]),
        )
    return table
