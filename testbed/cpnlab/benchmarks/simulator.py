"""cpnlab bench simulator: link crossings for each second of processor time."""

import statistics
import time
from typing import Annotated

import typer

from cpnlab import flags
from cpnlab.networks import resolve_network
from cpnlab.report.document import Cell, Document, Table
from cpnlab.report.terminal import print_document
from cpnlab.scenario import Flow
from cpnlab.sim import Simulation

EXAMPLE = "cpnlab bench simulator --rounds 5"
WARM_UP_S, ROUND_S = 2, 2

# The network, its routing, and the ends, number and rate of its flows.
CASES = (
    ("cpn-testbed", "cpn", "10", "7", 4, 200),
    ("diamond", "cpn", "a", "d", 1, 2000),
    ("cpn-testbed", "cpn-classic", "10", "7", 1, 100),
)


def command(
    rounds: Annotated[int, typer.Option(min=1, max=100, help="Give the median of so many.")] = 5,
    as_json: flags.Json = False,
) -> None:
    """Measure how many link crossings the simulator handles in a second."""
    rows: list[list[Cell]] = []
    for name, routing, source, destination, flows, pps in CASES:
        simulation = Simulation(resolve_network(name).replace(routing=routing))
        for _ in range(flows):
            simulation.add_flow(Flow(source=source, destination=destination, pps=pps))
        simulation.run(WARM_UP_S)
        rates = []
        for _ in range(rounds):
            crossings, began = simulation.crossings, time.process_time()
            simulation.run(ROUND_S)
            rates.append((simulation.crossings - crossings) / (time.process_time() - began))
        rows.append([name, routing, flows * pps, round(statistics.median(rates))])
    table = Table("Simulator speed", ["network", "routing", "pps", "crossings_per_s"], rows)
    print_document(Document(table.title, [table]), as_json)
