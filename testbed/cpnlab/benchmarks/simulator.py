"""cpnlab bench simulator: the processor time that whole runs take."""

import statistics
import time
from itertools import permutations
from typing import Annotated, NamedTuple

import typer

from cpnlab import flags
from cpnlab.networks import resolve_network
from cpnlab.report.document import Cell, Document, Table
from cpnlab.report.terminal import print_document
from cpnlab.scenario import Flow
from cpnlab.sim import Simulation

EXAMPLE = "cpnlab bench simulator --rounds 5"
DRAIN_S = 0.5


class Case(NamedTuple):
    network: str
    routing: str
    ends: list[tuple[str, str]] | None  # of each flow; None for every pair of nodes
    pps: int  # of each flow
    seconds: int


CASES = (
    Case("cpn-testbed", "cpn", [("10", "7")] * 4, 200, 5),
    Case("diamond", "cpn", [("a", "d")], 1000, 100),
    Case("cpn-testbed", "cpn-classic", [("10", "7")], 100, 5),
    Case("sndlib/abilene", "cpn", None, 50, 10),
)


def command(
    rounds: Annotated[int, typer.Option(min=1, max=100, help="Give the median of so many.")] = 5,
    as_json: flags.Json = False,
) -> None:
    """Measure how long the simulator takes, and how many link crossings it handles in a second."""
    columns = ["network", "routing", "flows", "pps", "packets", "cpu_s", "crossings_per_s"]
    table = Table("Simulator speed", columns, [_measure(case, rounds) for case in CASES])
    print_document(Document(table.title, [table]), as_json)


def _measure(case: Case, rounds: int) -> list[Cell]:
    network = resolve_network(case.network).replace(routing=case.routing)
    ends = case.ends or list(permutations((node.name for node in network.nodes), 2))
    times_s = []
    for _ in range(rounds):
        began = time.process_time()
        simulation = Simulation(network)
        for source, destination in ends:
            simulation.add_flow(
                Flow(source=source, destination=destination, pps=case.pps, stop=case.seconds)
            )
        simulation.run(case.seconds + DRAIN_S)
        times_s.append(time.process_time() - began)
    cpu_s = statistics.median(times_s)
    packets = sum(record.received_count for record in simulation.records)
    traffic = len(ends), len(ends) * case.pps, packets
    return [case.network, case.routing, *traffic, cpu_s, round(simulation.crossings / cpu_s)]
