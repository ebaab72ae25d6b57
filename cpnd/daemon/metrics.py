"""Serves /metrics for Prometheus, from the event loop, where the node's state can be read."""

import asyncio
import contextlib
import ipaddress
import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from cpnd.daemon.client import DaemonError, Json

MAX_CLIENTS = 16
MAX_REQUEST_BYTES = 8192
CLIENT_TIMEOUT_S = 5.0
MAX_BUSY_SHARE = 0.02  # of the time; scrapes that come faster get the last page again

# A row's field: the metric's name, the factor to its unit, and its help.
_Fields = Mapping[str, tuple[str, float, str]]
_QUALITY: _Fields = {
    "delay_ms": ("delay_seconds", 1e-3, "One-way delay"),
    "jitter_ms": ("jitter_seconds", 1e-3, "Variation of the delay"),
    "loss_percent": ("loss_ratio", 1e-2, "Share of packets lost"),
}
_LINK: _Fields = {
    "up": ("up", 1, "Whether both directions work"),
    **_QUALITY,
    "measured_s_ago": ("measurement_age_seconds", 1, "Age of the delay, jitter and loss"),
    "doubt_percent": ("doubt_ratio", 1e-2, "Chance of an outage, judging by the recent ones"),
    "layered": ("layered", 1, "Whether it runs the link layer"),
    "load_mbps": ("load_bytes_per_second", 125_000, "What this node has lately sent"),
    "rate_mbps": ("rate_bytes_per_second", 125_000, "What it delivers when full"),
    "queue_ms": ("queue_seconds", 1e-3, "Wait in this node's queue"),
    "queue_bytes": ("queue_bytes", 1, "Bytes in this node's queue"),
    "line_queue_ms": ("line_queue_seconds", 1e-3, "Delay on the line that this node causes"),
    "lost_packets": ("lost_packets_total", 1, "Packets that the line lost"),
    "repeats": ("repeats_total", 1, "Packets sent again"),
    "copies": ("copies_total", 1, "Packets also sent by another path while it was in doubt"),
    "marked_packets": ("marked_packets_total", 1, "Packets that the queue marked as congested"),
    "dropped_packets": ("dropped_packets_total", 1, "Packets that the queue dropped"),
    "mtu": ("mtu_bytes", 1, "Largest outer packet that passes"),
    "failures": ("failures_total", 1, "Times that it went down"),
    "data_bytes": ("data_bytes_total", 1, "Data sent"),
    "control_bytes": ("control_bytes_total", 1, "Control traffic sent"),
    "received_bytes": ("received_bytes_total", 1, "All that was received"),
}
_ROUTE: _Fields = {
    **_QUALITY,
    "hops": ("hops", 1, "Links crossed"),
    "packets": ("packets_total", 1, "Packets sent"),
}
_STATUS: _Fields = {
    "nodes": ("nodes", 1, "Nodes in the network file"),
    "sessions": ("sessions", 1, "Sessions at both layers"),
    "state_entries": ("state_entries", 1, "Entries in the routing algorithm's tables"),
    "problems": ("problems", 1, "Problems that `cpnctl status` lists"),
}

log = logging.getLogger(__name__)


class NodeCollector:
    def __init__(self, snapshot: Callable[[], Json]) -> None:
        self._snapshot = snapshot

    def collect(self) -> Iterator[Metric]:
        state = self._snapshot()
        status = state["status"] | {"problems": len(state["status"]["problems"]), "info": 1}
        about = {"info": ("info", 1.0, "What runs here")}
        yield from _families("cpnd", about, [status], ("name", "version", "routing", "engine"))
        yield from _families("cpnd", _STATUS, [status], ())
        yield from _families("cpnd_link", _LINK, state["links"], ("peer", "number"))
        # A class may use several paths. Its first is its main one.
        routes = {(row["destination"], row["class"]): row for row in reversed(state["routes"])}
        yield from _families("cpnd_route", _ROUTE, routes.values(), ("destination", "class"))
        for name, label, counts, text in (
            ("cpnd_counts_total", "name", state["counters"], "Packets, bytes and events"),
            ("cpnd_drops_total", "reason", state["drops"], "Packets dropped"),
        ):
            family = CounterMetricFamily(name, text, labels=[label])
            for key, count in counts.items():
                family.add_metric([key], count)
            yield family


def _families(
    prefix: str, fields: _Fields, rows: Iterable[Json], labels: tuple[str, ...]
) -> Iterator[Metric]:
    for field, (name, factor, text) in fields.items():
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        family = kind(f"{prefix}_{name}", text, labels=labels)
        for row in rows:
            if row.get(field) is not None:
                family.add_metric(
                    [str(row[each]) for each in labels], round(row[field] * factor, 9)
                )
        yield family


class _Exporter:
    def __init__(self, snapshot: Callable[[], Json]) -> None:
        self._registry = CollectorRegistry()
        self._registry.register(NodeCollector(snapshot))
        ProcessCollector(registry=self._registry)
        self._clients = 0
        self._page, self._fresh_until = b"", 0.0

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients += 1
        try:
            with contextlib.suppress(
                OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError
            ):
                async with asyncio.timeout(CLIENT_TIMEOUT_S):
                    if self._clients <= MAX_CLIENTS:
                        response = self._respond(await reader.readuntil(b"\r\n\r\n"))
                        if not writer.is_closing():
                            writer.write(response)
                            writer.close()
                            await writer.wait_closed()
        finally:
            self._clients -= 1
            writer.transport.abort()

    def _respond(self, request: bytes) -> bytes:
        method, _, rest = request.partition(b" ")
        if method not in (b"GET", b"HEAD"):
            status, body = "405 Method Not Allowed\r\nAllow: GET, HEAD", b""
        elif rest.partition(b" ")[0].partition(b"?")[0] != b"/metrics":
            status, body = "404 Not Found", b"See /metrics\n"
        else:
            status, body = "200 OK", self._current_page()
        head = (
            f"HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
            f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        )
        return head.encode() + (b"" if method == b"HEAD" else body)

    def _current_page(self) -> bytes:
        if (now := time.monotonic()) >= self._fresh_until:
            cpu_s = time.thread_time()
            self._page = generate_latest(self._registry)
            self._fresh_until = now + (time.thread_time() - cpu_s) / MAX_BUSY_SHARE
        return self._page


async def start_metrics(address: tuple[str, int], snapshot: Callable[[], Json]) -> asyncio.Server:
    host, port = address
    try:
        server = await asyncio.start_server(
            _Exporter(snapshot).serve, host, port, limit=MAX_REQUEST_BYTES
        )
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise DaemonError(f"--metrics: cannot listen on {host} port {port}: {cause}") from None
    reach = "" if ipaddress.ip_address(host).is_loopback else ", to anyone who can reach it"
    log.info("serving metrics on %s port %d%s", host, port, reach)
    return server
