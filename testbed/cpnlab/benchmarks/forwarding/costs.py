"""What one daemon costs: to start, when idle, and for each packet as the network grows."""

import itertools
import statistics
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import typer

from cpnd.config import DEFAULT_PORT, LinkConfig
from cpnd.keys import encode_key
from cpnlab.benchmarks.forwarding import crowd, loads
from cpnlab.benchmarks.forwarding.tunnels import lab_tunnel
from cpnlab.netns import LabError, Process, Rig, wait_until
from cpnlab.netns.daemon import Daemon
from cpnlab.netns.lab import Lab
from cpnlab.networks import sketch
from cpnlab.report.document import Cell, Claim, Document, Table

READY_TARGET_S = 1
MEMORY_TARGET_MB = 80
IDLE_TARGET_PERCENT = 1
GROWTH_TARGET_PERCENT = 25

STARTS = 5
SETTLE_S = 5
IDLE_S = 20
START_TIMEOUT_S = 120
FORWARDER_THREAD = "cpnd-forwarder"

SIZES = ((2, 1), (1000, 1), (1000, 100))  # nodes in the file, and active destinations
LARGEST = (10_000, 1000)
PPS = 30_000
LARGEST_PPS = 2000
WARM_UP_S = 10
BURST_S = 0.001
DISCARD_PORT = 9


class Cpu(NamedTuple):
    all_s: float
    forwarder_s: float


def cpu_of(process: Process) -> Cpu:
    """From the scheduler's own count, which is far finer than the usual ticks."""
    threads = [
        (
            (task / "comm").read_text().strip(),
            int((task / "schedstat").read_text().split()[0]) / 1e9,
        )
        for task in Path(f"/proc/{process.pid}/task").iterdir()
    ]
    forwarder_s = sum(seconds for name, seconds in threads if name == FORWARDER_THREAD)
    return Cpu(sum(seconds for _, seconds in threads), forwarder_s)


def _timed_start(daemon: Daemon) -> tuple[Process, float]:
    began = time.monotonic()
    daemon.start(ga=False)
    daemon.wait_until_ready(0, START_TIMEOUT_S)
    assert daemon.process
    return daemon.process, time.monotonic() - began


def footprint(document: Document) -> None:
    typer.echo("Starting, and idling", err=True)
    with Lab(sketch("a-b"), ga=False, adjustable=False) as lab:
        starts = []
        for _ in range(STARTS):
            lab.stop_node("a")
            process, seconds = _timed_start(lab.nodes["a"])
            starts.append(seconds)
        lab.wait_until_up()
        time.sleep(SETTLE_S)
        before = cpu_of(process)
        time.sleep(IDLE_S)
        idle = 100 * (cpu_of(process).all_s - before.all_s) / IDLE_S
        loads.tcp(lab_tunnel(lab), SETTLE_S)
        ready_s = statistics.median(starts)
        memory_mb = max(each.memory_bytes() for each in lab.daemons.values()) / 1e6
    columns = ["engine", "ready_s", "idle_cpu_percent", "memory_after_tcp_mb"]
    document.tables.append(Table("One daemon", columns, [[lab.engine, ready_s, idle, memory_mb]]))
    for text, figure, limit, unit in (
        ("It is ready within", ready_s, READY_TARGET_S, " s"),
        ("It holds under", memory_mb, MEMORY_TARGET_MB, " MB"),
        ("When idle, its share of a core is under", idle, IDLE_TARGET_PERCENT, "%"),
    ):
        document.claims.append(
            Claim(f"{text} {limit}{unit}", f"{figure:.3g}{unit}", figure < limit)
        )


class Source(NamedTuple):
    daemon: Daemon
    process: Process
    ready_s: float
    addresses: Sequence[str]

    def send(self, pps: int, seconds: float) -> None:
        """To each destination in turn."""
        targets = itertools.cycle([(address, DISCARD_PORT) for address in self.addresses])
        data, sent, began = bytes(loads.UDP_BYTES), 0, time.monotonic()
        with self.daemon.host.socket() as sender:
            while (elapsed := time.monotonic() - began) < seconds:
                for _ in range(min(int(pps * elapsed) - sent, int(2 * pps * BURST_S))):
                    sender.sendto(data, next(targets))
                    sent += 1
                time.sleep(BURST_S)

    def active(self) -> int:
        return len(self.daemon.paths())

    def cost_us(self, pps: int, seconds: float) -> tuple[float, float]:
        """Of the whole daemon, and of its forwarder's thread."""

        def sent() -> int:
            return int(self.daemon.query("counters")["counters"]["sent_packets"])

        self.send(pps, 1)
        sent_before, before = sent(), cpu_of(self.process)
        self.send(pps, seconds)
        after, packets = cpu_of(self.process), sent() - sent_before
        if not packets:
            raise LabError(f"no route was found to any of {len(self.addresses)} destinations")
        return (
            1e6 * (after.all_s - before.all_s) / packets,
            1e6 * (after.forwarder_s - before.forwarder_s) / packets,
        )


@contextmanager
def _source(nodes: int, destinations: int) -> Iterator[Source]:
    network, keys = crowd.directory(nodes)
    with Rig() as rig:
        near, far = rig.connect(rig.namespace("source"), rig.namespace("crowd")).ends
        endpoints = near.endpoint(DEFAULT_PORT), far.endpoint(DEFAULT_PORT)
        link = LinkConfig(between=(crowd.SOURCE, crowd.HUB), endpoints=endpoints)
        daemon = Daemon(crowd.SOURCE, near.namespace, ["--engine", "compiled"])
        daemon.configure(network.replace(links=[link]), encode_key(keys[crowd.SOURCE]))
        try:
            process, ready_s = _timed_start(daemon)
            others = far.namespace.spawn(*crowd.command(destinations))
            wait_until(others.output, "the destinations to start", START_TIMEOUT_S)
            if not others.output().startswith(crowd.READY):
                others.stop()
                raise LabError(f"the destinations did not start:\n{others.output()}")
            daemon.wait_until_ready(1, START_TIMEOUT_S)
            names = crowd.destination_names(destinations)
            addresses = [network.node(name).addresses[0].partition("/")[0] for name in names]
            source = Source(daemon, process, ready_s, addresses)
            source.send(LARGEST_PPS, WARM_UP_S if destinations > 1 else 1)
            yield source
        finally:
            daemon.disconnect()


def scale(document: Document, rounds: int, seconds: int) -> None:
    def row(size: tuple[int, int], source: Source, pps: int, *costs: float) -> list[Cell]:
        memory_mb = source.process.memory_bytes() / 1e6
        return [*size, source.active(), pps, *costs, memory_mb, source.ready_s]

    typer.echo("Cost per packet, by the size of the network", err=True)
    with ExitStack() as stack:
        sources = [stack.enter_context(_source(*size)) for size in SIZES]
        samples = [[source.cost_us(PPS, seconds) for source in sources] for _ in range(rounds)]
        costs = [
            [statistics.median(values) for values in zip(*of_source, strict=True)]
            for of_source in zip(*samples, strict=True)
        ]
        rows = [
            row(size, source, PPS, *cost)
            for size, source, cost in zip(SIZES, sources, costs, strict=True)
        ]
    typer.echo(f"Memory with {LARGEST[0]:,} nodes", err=True)
    with _source(*LARGEST) as source:
        rows.append(row(LARGEST, source, LARGEST_PPS, *source.cost_us(LARGEST_PPS, WARM_UP_S)))
    columns = ["nodes", "destinations", "routes", "pps", "daemon_us", "forwarder_us"]
    title = "A source's CPU time for each packet, and its memory"
    document.tables.append(Table(title, [*columns, "memory_mb", "ready_s"], rows))
    daemon, forwarder = (100 * (b / a - 1) for a, b in zip(costs[0], costs[-1], strict=True))
    document.claims.append(
        Claim(
            f"With {SIZES[-1][0]:,} nodes and {SIZES[-1][1]} active destinations, a packet costs "
            f"within {GROWTH_TARGET_PERCENT}% of what it does with two nodes",
            f"{daemon:+.0f}% for the whole daemon, {forwarder:+.0f}% for its forwarder",
            daemon <= GROWTH_TARGET_PERCENT,
        )
    )
