"""The few figures by which whole runs are compared."""

from collections.abc import Sequence

from cpnlab.results import Result, is_tcp

Measures = dict[str, float | None]

MEASURES = {
    "delay_ms": "Mean delay (ms)",
    "p99_ms": "Worst flow's 99th percentile (ms)",
    "jitter_ms": "Jitter (ms)",
    "loss_percent": "Loss (%)",
    "throughput_mbps": "Throughput (Mbit/s)",
    "reordered_percent": "Reordered (%)",
    "switches": "Route switches",
    "control_percent": "Control bytes (% of data)",
}


def measure(result: Result) -> Measures:
    """Means are over delivered packets, so a busy flow weighs more than a quiet one."""
    flows = result["flows"]
    streams = [flow for flow in flows if not is_tcp(flow)]
    sent, received = (sum(flow[key] for flow in streams) for key in ("sent", "received"))
    sizes = (flow["bytes"] for flow in result["scenario"]["flow"])
    payload_bytes = sum(
        flow["bytes"] if is_tcp(flow) else flow["received"] * size
        for flow, size in zip(flows, sizes, strict=True)
    )
    tails = [flow["delay_ms"]["p99"] for flow in streams if flow["received"]]
    return {
        "delay_ms": _weighted([(flow["delay_ms"]["mean"], flow["received"]) for flow in flows]),
        "p99_ms": max(tails, default=None),
        "jitter_ms": _weighted([(flow["jitter_ms"], flow["received"]) for flow in flows]),
        "loss_percent": _percent(sent - received, sent),
        "throughput_mbps": payload_bytes * 8e-6 / result["seconds"],
        "reordered_percent": _percent(sum(flow["reordered"] for flow in flows), received),
        "switches": sum(flow["switches"] for flow in flows),
        "control_percent": _percent(result["control_bytes"], result["data_bytes"]),
    }


def _weighted(samples: Sequence[tuple[float | None, int]]) -> float | None:
    known = [(value, weight) for value, weight in samples if value is not None and weight]
    total = sum(weight for _, weight in known)
    return sum(value * weight for value, weight in known) / total if total else None


def _percent(part: float, whole: float) -> float | None:
    return 100 * part / whole if whole else None
