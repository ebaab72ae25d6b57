"""Serves /metrics for Prometheus."""

import asyncio
import ipaddress
import logging
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from socketserver import TCPServer
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler

from prometheus_client import CollectorRegistry, ProcessCollector, make_wsgi_app
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import ThreadingWSGIServer

from cpnd.config import endpoint_text
from cpnd.daemon.client import Json

MAX_CLIENTS = 16
CLIENT_TIMEOUT_S = 5.0
MAX_BUSY_SHARE = 0.02  # of the time; scrapes that come faster wait

# A row's field: the metric's name, the factor to its unit, and its help.
_Fields = Mapping[str, tuple[str, float, str]]
_QUALITY: _Fields = {
    "delay_ms": ("delay_seconds", 1e-3, "One-way delay"),
    "jitter_ms": ("jitter_seconds", 1e-3, "Variation of the delay"),
    "loss_percent": ("loss_ratio", 1e-2, "Share of packets lost"),
}
_LINK: _Fields = {
    "up": ("up", 1, "Whether both directions work"),
    "away": ("away", 1, "Whether its peer is one that may leave, as a laptop does, and has"),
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
    "copies": ("copies_total", 1, "Packets also sent by another path while it was suspect"),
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


class _Handler(WSGIRequestHandler):
    timeout = CLIENT_TIMEOUT_S

    def log_message(self, *_: Any, **__: Any) -> None:
        pass


class Server(ThreadingWSGIServer):
    """prometheus-client's server, with a bound on its threads and its time. Raises OSError."""

    timeout = 0  # it accepts only when the event loop has seen a client
    request_queue_size = MAX_CLIENTS

    def __init__(self, address: tuple[str, int], snapshot: Callable[[], Json]) -> None:
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        super().__init__(address, _Handler)
        self.address = host, port = address[0], self.server_port
        self.url = f"http://{endpoint_text(self.address)}/metrics"
        self._snapshot, self._loop = snapshot, asyncio.get_running_loop()
        self._room, self._turn = threading.Semaphore(MAX_CLIENTS), threading.Lock()
        self._rests_until = self._snapshot_s = 0.0
        registry = CollectorRegistry()
        registry.register(NodeCollector(self._ask_loop))
        ProcessCollector(registry=registry)
        self._app = make_wsgi_app(registry)
        self.set_app(self._paced)
        self._loop.add_reader(self.fileno(), self.handle_request)
        reach = "" if ipaddress.ip_address(host).is_loopback else ", to anyone who can reach it"
        log.info("serving metrics on %s port %d%s", host, port, reach)

    def server_bind(self) -> None:
        """The inherited one looks the host's name up, which would stall the event loop."""
        TCPServer.server_bind(self)
        self.server_name, self.server_port = self.socket.getsockname()[:2]
        self.setup_environ()

    def close(self) -> None:
        self._loop.remove_reader(self.fileno())
        self.server_close()

    def verify_request(self, *_: Any, **__: Any) -> bool:
        return self._room.acquire(blocking=False)

    def process_request_thread(self, *client: Any, **__: Any) -> None:
        try:
            super().process_request_thread(*client)
        finally:
            self._room.release()

    def handle_error(self, *_: Any, **__: Any) -> None:
        log.debug("a client of the metrics failed", exc_info=True)

    def _paced(self, *request: Any) -> Any:
        with self._turn:
            time.sleep(max(0.0, self._rests_until - time.monotonic()))
            began_s = time.thread_time()
            page = self._app(*request)
            cpu_s = time.thread_time() - began_s + self._snapshot_s
            self._rests_until = time.monotonic() + cpu_s / MAX_BUSY_SHARE
            return page

    def _ask_loop(self) -> Json:
        """Only the event loop may read the node."""

        async def snapshot() -> Json:
            began_s = time.thread_time()
            state = self._snapshot()
            self._snapshot_s = time.thread_time() - began_s
            return state

        return asyncio.run_coroutine_threadsafe(snapshot(), self._loop).result(CLIENT_TIMEOUT_S)
