"""cpnlab bench areas: control traffic and state as a network grows. See docs/research/areas.md."""

import math
from random import Random
from typing import Annotated

import typer

from cpnd.config import Network
from cpnd.files import InputError, suggest
from cpnd.routing.registry import algorithm_names
from cpnlab import flags
from cpnlab.areas import split_into_areas
from cpnlab.experiments.areas.sessions import Overhead, Run, run_sessions, warmed_up, with_routing
from cpnlab.networks import resolve_network
from cpnlab.report.document import Cell, Document, Table
from cpnlab.report.terminal import print_document
from cpnlab.sim import Simulation
from cpnlab.sweep.workers import Workers

EXAMPLE = "cpnlab bench areas --network gabriel/100/0:areas=5"
NETWORKS = [f"random:{nodes}:degree=3:delay_ms=0.1..1:rate_mbps=100" for nodes in (100, 1000)]
ROUTINGS = ["link-state", "cpn-areas", "cpn-classic", "cpn"]
NODES_PER_SOURCE = 4
LINKS_CUT = 4
CUT_SPACING_S = 0.5
SETTLE_S = 2.5  # long enough to notice that an idle link has died, or returned
COLUMNS = [
    "routing",
    "mean_entries",
    "most_entries",
    "start_kB_per_node",
    "kB_per_link_change",
    "kB_per_session",
    "delivered_percent",
    "median_delay_ms",
]


def command(
    networks: Annotated[
        list[str] | None,
        typer.Option("--network", metavar="NETWORK", help="Use this network. May be repeated."),
    ] = None,
    routings: Annotated[
        list[str] | None,
        typer.Option("--routing", metavar="NAME", help="Measure this algorithm. May be repeated."),
    ] = None,
    seed: Annotated[int, typer.Option(help="The seed of each run.")] = 1,
    jobs: flags.Jobs = None,
    as_json: flags.Json = False,
) -> None:
    """Measure control traffic and state per node, with and without areas, at 100 and 1,000 nodes.

    A network without areas is split into as many as the square root of its nodes.
    """
    names = list(dict.fromkeys(name.strip().lower() for name in routings or ROUTINGS))
    for name in names:
        if name not in algorithm_names():
            known = algorithm_names()
            raise InputError(f"--routing: unknown routing {name!r}{suggest(name, known)}")
    loaded = {spec: _in_areas(spec) for spec in networks or NETWORKS}
    runs = [
        Run(with_routing(network, name), max(1, len(network.nodes) // NODES_PER_SOURCE), 1, seed)
        for network in loaded.values()
        for name in names
    ]
    rows = iter(Workers(jobs).map(measure, runs))
    tables = [
        Table(_title(spec, network), COLUMNS, [next(rows) for _ in names])
        for spec, network in loaded.items()
    ]
    note = (
        "Bytes are summed over every link crossed. Only those of the start include handshakes and "
        f"link monitoring. One node in {NODES_PER_SOURCE} has a session with a random other."
    )
    print_document(
        Document("Areas as a network grows", tables, notes=[note], seeds=[seed]), as_json
    )


def _in_areas(spec: str) -> Network:
    network = resolve_network(spec)
    if not network.all_links():
        raise InputError(f"--network {spec}: it has no links")
    if any(node.area for node in network.nodes):
        return network
    return split_into_areas(network, round(math.sqrt(len(network.nodes))))


def _title(spec: str, network: Network) -> str:
    areas = len({node.area for node in network.nodes})
    return (
        f"{spec}: {len(network.nodes):,} nodes, {len(network.all_links()):,} links, {areas} areas"
    )


def measure(run: Run) -> list[Cell]:
    simulation = warmed_up(run)
    start_bytes = sum(host.bytes_sent()[1] for host in simulation.hosts.values())
    change_bytes = _bytes_per_link_change(simulation, Random(run.seed))
    outcome = run_sessions(run, simulation)
    return [
        run.network.routing,
        outcome.mean_state,
        outcome.largest_state,
        start_bytes / len(simulation.hosts) / 1000,
        change_bytes / 1000,
        outcome.session_bytes / 1000,
        outcome.delivered_percent,
        outcome.median_delay_ms,
    ]


def _bytes_per_link_change(simulation: Simulation, random: Random) -> float:
    """Cut a few links, one after another, and then mend them."""
    links = simulation.network.all_links()
    chosen, overhead = random.sample(links, min(LINKS_CUT, len(links))), Overhead(simulation)
    for state in ("down", "up"):
        for link in chosen:
            simulation.set_link(*link.between, link.number, state=state)
            simulation.run(CUT_SPACING_S)
        simulation.run(SETTLE_S)
    return overhead.bytes / (2 * len(chosen))
