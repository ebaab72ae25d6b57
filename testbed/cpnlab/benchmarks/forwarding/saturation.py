"""A TCP stream at full speed, where a second, equal path tempts the routing to flap."""

import time
from concurrent.futures import ThreadPoolExecutor

import typer

from cpnlab.benchmarks.forwarding import loads
from cpnlab.benchmarks.forwarding.tunnels import lab_tunnel
from cpnlab.netns import program
from cpnlab.netns.lab import Lab
from cpnlab.networks import sketch
from cpnlab.report.document import Claim, Document, Table

DIAMOND = sketch("a-b b-d a-c c-d", nodes="abcd")
SECONDS = 60
SETTLE_S = 3
ASK_EVERY_S = 0.25
RESPONSIVE_MS = 1000


def _total(lab: Lab, counter: str) -> int:
    return sum(lab.query(name, "counters")["counters"].get(counter, 0) for name in lab.nodes)


def saturate(document: Document, seconds: int = SECONDS) -> None:
    typer.echo(f"Saturating a diamond for {seconds} s", err=True)
    with Lab(DIAMOND, adjustable=False) as lab, ThreadPoolExecutor(1) as pool:
        tunnel = lab_tunnel(lab)
        tunnel.client.run("ping", "-i", ASK_EVERY_S, "-w", SETTLE_S, tunnel.address)
        counters = "link_down", "route_switches"
        before = [_total(lab, counter) for counter in counters]
        stream, answers_ms = pool.submit(loads.tcp, tunnel, seconds), []
        time.sleep(ASK_EVERY_S)
        began = time.monotonic()
        tunnel.client.run(*program("cpnctl"), "--socket", lab.socket_path("a"), "status")
        cpnctl_ms = 1e3 * (time.monotonic() - began)
        while not stream.done():
            for name in lab.nodes:
                began = time.monotonic()
                lab.query(name, "status")
                answers_ms.append(1e3 * (time.monotonic() - began))
            time.sleep(ASK_EVERY_S)
        failures, switches = (_total(lab, c) - n for c, n in zip(counters, before, strict=True))
        gbps = stream.result().gbps
    slowest_ms = max(answers_ms, default=cpnctl_ms)
    columns = ["tcp_gbps", "link_failures", "route_changes", "slowest_answer_ms", "cpnctl_ms"]
    row = [gbps, failures, switches, slowest_ms, cpnctl_ms]
    document.tables.append(Table(f"{seconds} s of TCP across a diamond", columns, [row]))
    document.claims += [
        Claim(
            "A saturating stream causes no false link failure and no change of route",
            f"{failures} failures, {switches} changes",
            not failures and not switches,
        ),
        Claim(
            f"Meanwhile every daemon answers within {RESPONSIVE_MS} ms",
            f"{slowest_ms:.0f} ms at most, of {len(answers_ms)} answers",
            slowest_ms < RESPONSIVE_MS,
        ),
    ]
