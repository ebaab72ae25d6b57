"""cpnd beside release 1, bare veth and its peers. They take turns, to share any slow spells."""

import statistics
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack
from typing import NamedTuple

import typer

from cpnlab.benchmarks.forwarding import loads
from cpnlab.benchmarks.forwarding.tunnels import Tunnel
from cpnlab.netns import LabError
from cpnlab.report.document import Cell, Claim, Document, Table

Setup = Callable[[int], AbstractContextManager[Tunnel]]
Samples = dict[str, list[float]]

OURS, PYTHON, RELEASE_1, VETH = NOT_PEERS = "cpnd", "cpnd-python", "release-1", "veth"
TITLES = {2: "Two hosts", 3: "Through a relay"}


class Target(NamedTuple):
    column: str
    text: str
    ratios: Mapping[int, float]  # to the best peer, by the number of hosts
    gain: float  # over release 1
    more_is_better: bool = True


TARGETS = (
    Target("tcp_gbps", "TCP throughput", {2: 2.5, 3: 2.0}, 1.35),
    Target("udp_kpps", "1,024-byte UDP packets delivered", {2: 1.5, 3: 1.5}, 1.2),
    Target("ping_ms", "idle ping time", {2: 1.0, 3: 1.0}, 1.0, more_is_better=False),
)


def compare(
    document: Document, setups: Mapping[str, Setup], hosts: int, rounds: int, seconds: int
) -> None:
    title = TITLES[hosts]
    samples: dict[str, Samples] = {name: defaultdict(list) for name in setups}
    failed: set[str] = set()
    with ExitStack() as stack:
        tunnels: dict[str, Tunnel] = {}
        for number in range(rounds):
            for name in [name for name in setups if name not in failed]:
                typer.echo(f"{title}, round {number + 1} of {rounds}: {name}", err=True)
                try:
                    if name not in tunnels:
                        tunnels[name] = stack.enter_context(setups[name](hosts))
                    _sample(tunnels[name], seconds, samples[name])
                except LabError as error:
                    if name in NOT_PEERS:
                        raise
                    failed.add(name)
                    document.notes.append(f"{title}: {name} failed in round {number + 1}: {error}")
    samples = {name: figures for name, figures in samples.items() if figures}
    document.tables.append(_table(f"{title}: medians of {rounds}, and their range", samples))
    document.claims += judge(samples, hosts)


def _sample(tunnel: Tunnel, seconds: int, samples: Samples) -> None:
    loads.await_contact(tunnel)
    stream = loads.tcp(tunnel, seconds)
    figures = {"tcp_gbps": stream.gbps, "ping_ms": loads.ping_ms(tunnel)}
    datagrams = loads.udp(tunnel, seconds)
    figures["udp_kpps"] = datagrams.pps / 1e3
    if tunnel.daemons:
        figures["cpu_s_per_gbit"] = stream.cpu_s_per_gbit
        figures["cpu_us_per_datagram"] = datagrams.cpu_us_each
        figures["memory_mb"] = max(daemon.memory_bytes() for daemon in tunnel.daemons) / 1e6
    for column, figure in figures.items():
        samples[column].append(figure)


def _table(title: str, samples: Mapping[str, Samples]) -> Table:
    columns, costs = ["overlay"], ("cpu_s_per_gbit", "cpu_us_per_datagram", "memory_mb")
    for target in TARGETS:
        columns += [target.column, target.column.partition("_")[0] + "_range"]
    rows = []
    for name, figures in samples.items():
        row: list[Cell] = [name]
        for values in (figures[target.column] for target in TARGETS):
            row += [statistics.median(values), f"{min(values):.3g}-{max(values):.3g}"]
        rows.append(row + [statistics.median(figures[c]) if c in figures else None for c in costs])
    return Table(title, [*columns, *costs], rows)


def judge(samples: Mapping[str, Samples], hosts: int) -> list[Claim]:
    peers = [name for name in samples if name not in NOT_PEERS]
    claims = []
    for target in TARGETS if OURS in samples else ():
        medians = {name: statistics.median(samples[name][target.column]) for name in samples}
        rivals = [(RELEASE_1, "release 1's", target.gain)] if RELEASE_1 in samples else []
        if peers:
            best = (max if target.more_is_better else min)(peers, key=medians.__getitem__)
            rivals.append((best, "the best peer's", target.ratios[hosts]))
        bound = "at least" if target.more_is_better else "at most"
        for rival, whose, wanted in rivals:
            ratio = medians[OURS] / medians[rival]
            claims.append(
                Claim(
                    f"{TITLES[hosts]}: {target.text}, {bound} {wanted:g}× {whose}",
                    f"{ratio:.2f}× that of {rival}",
                    ratio >= wanted if target.more_is_better else ratio <= wanted,
                )
            )
    return claims
