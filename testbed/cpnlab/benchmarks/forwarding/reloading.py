"""Whether a call notices that its daemon, whose threads share the GIL, is busy."""

import socket
import statistics
import struct
import threading
import time

import typer

from cpnd.config import DEFAULT_PORT, LinkConfig
from cpnd.daemon.client import Client
from cpnd.keys import encode_key
from cpnlab.benchmarks.forwarding import crowd
from cpnlab.netns import Rig
from cpnlab.netns.daemon import Daemon
from cpnlab.report.document import Claim, Document, Table

NODES = 10_000
LATE_MS = 20
GAP_S = 0.002  # ten times a call's rate, so that no stall falls between two packets
PORT = 5004
TOPICS = "status", "links", "routes", "counters", "doctor"
TIMEOUT_S = 120

_STAMP = struct.Struct("!d152x")


class Call(threading.Thread):
    """Both ends are on this machine, so they share a clock."""

    def __init__(self, sender: socket.socket, receiver: socket.socket, address: str) -> None:
        super().__init__(daemon=True)
        self._sender, self._receiver, self._address = sender, receiver, address
        receiver.bind(("", PORT))
        receiver.settimeout(1)
        self.delays_ms: list[float] = []
        self.lost, self.is_over = 0, False

    def run(self) -> None:
        while not self.is_over:
            self._sender.sendto(_STAMP.pack(time.monotonic()), (self._address, PORT))
            try:
                (sent_at,) = _STAMP.unpack(self._receiver.recv(_STAMP.size))
                self.delays_ms.append(1000 * (time.monotonic() - sent_at))
            except TimeoutError:
                self.lost += 1
            time.sleep(GAP_S)


def call_during_reloads(document: Document, rounds: int) -> None:
    typer.echo(f"A call, while its daemon reloads {NODES:,} nodes", err=True)
    network, keys = crowd.directory(NODES)
    names = crowd.SOURCE, crowd.HUB
    with Rig() as rig:
        ends = rig.connect(rig.namespace(names[0]), rig.namespace(names[1])).ends
        endpoints = ends[0].endpoint(DEFAULT_PORT), ends[1].endpoint(DEFAULT_PORT)
        network = network.replace(links=[LinkConfig(between=names, endpoints=endpoints)])
        daemons = [Daemon(name, end.namespace, []) for name, end in zip(names, ends, strict=True)]
        for daemon, name in zip(daemons, names, strict=True):
            daemon.configure(network, encode_key(keys[name]))
            daemon.start(ga=False)
        for daemon in daemons:
            daemon.wait_until_ready(1, TIMEOUT_S)
        address = network.node(crowd.HUB).addresses[0].partition("/")[0]
        ends[0].namespace.run("ping", "-c", 3, "-i", 0.2, address)
        with (
            ends[0].namespace.socket() as sender,
            ends[1].namespace.socket() as receiver,
            Client(daemons[0].socket_path, TIMEOUT_S) as client,
        ):
            call = Call(sender, receiver, address)
            call.start()
            for _ in range(rounds):
                for topic in "reload", *TOPICS:
                    client.query(topic)
            call.is_over = True
            call.join()
        for daemon in daemons:
            daemon.disconnect()
    worst_ms = max(call.delays_ms)
    row = [len(call.delays_ms), call.lost, statistics.median(call.delays_ms), worst_ms]
    title = f"A call, during {rounds} reloads of {NODES:,} nodes and queries"
    document.tables.append(Table(title, ["packets", "lost", "median_ms", "worst_ms"], [[*row]]))
    holds = worst_ms < LATE_MS and not call.lost
    document.claims.append(Claim(f"No packet is {LATE_MS} ms late", f"{worst_ms:.3g} ms", holds))
