"""cpnlab bench nat: which pairs of NATs a direct link crosses, and how soon."""

import itertools
import statistics
from typing import Annotated, Any

import typer

from cpnlab import flags
from cpnlab.netns.lab import Lab
from cpnlab.networks import sketch
from cpnlab.report.document import Cell, Document, Table
from cpnlab.report.terminal import print_document
from cpnlab.scenario import Flow

EXAMPLE = "sudo cpnlab bench nat --rounds 3"
RELAY_DELAY_MS = 10
PATIENCE_S = 6.0
LOOK_S = 0.05
PPS = 100

NATS = (("masquerade",), ("firewall",), ("masquerade", "masquerade"), ("random",))
Side = dict[str, Any]
"""A node's keys `nat` and `lan`."""


def command(
    rounds: Annotated[int, typer.Option(min=1, max=100, help="Tries for each pair.")] = 3,
    as_json: flags.Json = False,
) -> None:
    """Measure how soon two nodes behind each pair of NATs send on a link of their own."""
    pairs: list[tuple[Side, Side]] = [({"nat": NATS[0], "lan": "home"}, {"lan": "home"})]
    pairs += [({"nat": a}, {"nat": b}) for a, b in itertools.combinations_with_replacement(NATS, 2)]
    rows: list[list[Cell]] = []
    for near, far in pairs:
        trials = [trial(near, far) for _ in range(rounds)]
        times = [seconds for seconds, _ in trials if seconds is not None]
        figures = [round(each(times), 2) if times else None for each in (statistics.median, max)]
        names = [" + ".join(side.get("nat", ["the same"])) for side in (near, far)]
        rows.append([*names, f"{len(times)} of {rounds}", *figures, sum(n for _, n in trials)])
    columns = ["sender", "receiver", "direct", "median_s", "worst_s", "lost_packets"]
    table = Table("Direct links through NAT", columns, rows)
    print_document(Document(table.title, [table]), as_json)


def trial(near: Side, far: Side) -> tuple[float | None, int]:
    """The seconds from a flow's first packet until its route is direct, and the packets lost."""
    nodes: list[str | Side] = ["relay", {"name": "a", **near}, {"name": "b", **far}]
    network = sketch("a-relay b-relay", {"delay_ms": RELAY_DELAY_MS}, nodes, mesh=True)
    with Lab(network, ga=False) as lab:
        start, seconds = lab.now, None
        record = lab.add_flow(Flow(source="a", destination="b", pps=PPS, start=start))
        while seconds is None and lab.now - start < PATIENCE_S:
            lab.run(LOOK_S)
            seconds = lab.now - start if lab.path("a", "b") == ["a", "b"] else None
        lab.run(0.5)
        lab.drain()
    return seconds, record.sent_count - record.received_count
