"""cpnd beside bare veth and peers. They take turns, to share slow spells."""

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

OURS, PYTHON, VETH = NOT_PEERS = "cpnd", "cpnd-python", "veth"
TITLES = {2: "Two hosts", 3: "Through a relay"}


class Trial(NamedTuple):
    text: str
    to_peers: float  # the least ratio to the best of them that will do, or for a time the most
    more_is_better: bool = True


TCP_TRIALS = {  # by their columns: the number of streams, and the congestion control
    "tcp_gbps": (1, "cubic"),
    "tcp_8_gbps": (8, "cubic"),
    "bbr_gbps": (1, "bbr"),
    "bbr_8_gbps": (8, "bbr"),
}
UDP_TRIALS = {"udp_kpps": 1024, "udp_64_kpps": 64}
TRIALS = {
    **{
        column: Trial(f"TCP, {streams} × {control.upper()}, Gbit/s", 2.0)
        for column, (streams, control) in TCP_TRIALS.items()
    },
    **{
        column: Trial(f"UDP of {size:,} bytes, thousand packets/s", 1.5)
        for column, size in UDP_TRIALS.items()
    },
    "ping_ms": Trial("Idle ping, ms", 1.0, more_is_better=False),
}
HEADLINE = "tcp_gbps", "udp_kpps", "ping_ms"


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
    rows: list[list[Cell]] = [
        [trial.text, *[statistics.median(figures[column]) for figures in samples.values()]]
        for column, trial in TRIALS.items()
    ]
    document.tables.append(Table(f"{title}: every trial", ["trial", *samples], rows))
    document.claims += judge(samples, hosts)


def _sample(tunnel: Tunnel, seconds: int, samples: Samples) -> None:
    tunnel.client.await_contact(tunnel.address)
    streams = {column: loads.tcp(tunnel, seconds, *how) for column, how in TCP_TRIALS.items()}
    figures = {column: each.gbps for column, each in streams.items()}
    figures["ping_ms"] = loads.ping_ms(tunnel)
    floods = {column: loads.udp(tunnel, seconds, size) for column, size in UDP_TRIALS.items()}
    figures |= {column: each.pps / 1e3 for column, each in floods.items()}
    if tunnel.daemons:
        figures["cpu_s_per_gbit"] = streams["tcp_gbps"].cpu_s_per_gbit
        figures["cpu_us_per_datagram"] = floods["udp_kpps"].cpu_us_each
        figures["memory_mb"] = max(daemon.memory_bytes() for daemon in tunnel.daemons) / 1e6
    for column, figure in figures.items():
        samples[column].append(figure)


def _table(title: str, samples: Mapping[str, Samples]) -> Table:
    columns, costs = ["overlay"], ("cpu_s_per_gbit", "cpu_us_per_datagram", "memory_mb")
    for column in HEADLINE:
        columns += [column, column.partition("_")[0] + "_range"]
    rows = []
    for name, figures in samples.items():
        row: list[Cell] = [name]
        for values in (figures[column] for column in HEADLINE):
            row += [statistics.median(values), f"{min(values):.3g}-{max(values):.3g}"]
        rows.append(row + [statistics.median(figures[c]) if c in figures else None for c in costs])
    return Table(title, [*columns, *costs], rows)


def judge(samples: Mapping[str, Samples], hosts: int) -> list[Claim]:
    peers = [name for name in samples if name not in NOT_PEERS]
    if not peers:
        return []
    claims = []
    for column in [each for each in TRIALS if each in samples.get(OURS, ())]:
        text, wanted, more_is_better = TRIALS[column]
        medians = {name: statistics.median(samples[name][column]) for name in samples}
        best = (max if more_is_better else min)(peers, key=medians.__getitem__)
        ratio, bound = medians[OURS] / medians[best], "at least" if more_is_better else "at most"
        claims.append(
            Claim(
                f"{TITLES[hosts]}: {text}: {bound} {wanted:g}× the best peer's",
                f"{ratio:.2f}× that of {best}",
                ratio >= wanted if more_is_better else ratio <= wanted,
            )
        )
    return claims
