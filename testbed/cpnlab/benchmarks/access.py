"""What access rules cost a TCP stream. The same two daemons take turns with and without them."""

import statistics
from typing import Annotated, Any

import typer

from cpnlab import flags
from cpnlab.benchmarks.forwarding import loads
from cpnlab.benchmarks.forwarding.tunnels import lab_tunnel
from cpnlab.netns.lab import Lab
from cpnlab.netns.process import tool
from cpnlab.networks import sketch
from cpnlab.report.document import Claim, Document, Table
from cpnlab.report.terminal import print_document

IPERF_PORT = 5201
LEAST_SHARE = 0.95


def command(
    rules: Annotated[int, typer.Option(min=1, max=10_000, help="How many.")] = 1000,
    rounds: Annotated[int, typer.Option(min=1, max=99, help="Take the median of this many.")] = 9,
    seconds: Annotated[int, typer.Option(min=1, max=600, help="For each stream.")] = 2,
    as_json: flags.Json = False,
) -> None:
    """Measure TCP with many access rules, and with none. Needs root."""
    tool("iperf3")
    networks = {0: (bare := sketch("a-b")), rules: bare.replace(rules=_rules(rules))}
    streams: dict[int, list[loads.Stream]] = {count: [] for count in networks}
    with Lab(bare, ga=False, adjustable=False) as lab:
        for number in range(rounds):
            typer.echo(f"Round {number + 1} of {rounds}", err=True)
            for count in sorted(networks, reverse=bool(number % 2)):
                lab.reload(networks[count])
                streams[count].append(loads.tcp(lab_tunnel(lab), seconds))
    document = Document("Access rules")
    rows = [[n, *map(statistics.median, zip(*each, strict=True))] for n, each in streams.items()]
    columns = ["rules", "tcp_gbps", "cpu_s_per_gbit"]
    document.tables.append(Table(f"Two hosts: medians of {rounds}", columns, rows))
    shares = [ruled.gbps / free.gbps for free, ruled in zip(*streams.values(), strict=True)]
    share = statistics.median(shares)
    claim = f"With {rules:,} rules, TCP keeps {LEAST_SHARE:.0%} of its speed"
    found = f"{share:.1%}; the rounds gave {min(shares):.1%} to {max(shares):.1%}"
    document.claims.append(Claim(claim, found, share >= LEAST_SHARE))
    print_document(document, as_json)


def _rules(count: int) -> list[dict[str, Any]]:
    """Each of the others misses the stream by one field, and the one that allows it comes last."""
    wanted = {"from": "a", "to": "b", "protocol": "tcp", "ports": IPERF_PORT}
    rules: list[dict[str, Any]] = []
    for n in range(count - 1):
        prefix = f"fd00:{n + 1:x}::/{32 + n % 97}" if n % 2 else f"172.16.{n % 256}.0/24"
        key, value = [("ports", str(10_000 + 2 * n)), ("from", prefix), ("to", prefix)][n % 3]
        rules.append(wanted | {key: value})
    return [*rules, wanted]
