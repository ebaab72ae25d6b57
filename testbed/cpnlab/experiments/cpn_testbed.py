"""One simulated run on the testbed of Gelenbe et al., for the experiments `cpn` and `ga`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import networkx as nx

from cpnd.config import DEFAULT_CLASS, ClassConfig, Network
from cpnlab.experiments import Options
from cpnlab.experiments.graphs import connected_network, graph_of
from cpnlab.scenario import Flow, Scenario, bind
from cpnlab.sim import simulate

TESTBED = "cpn-testbed"
PUBLISHED, OURS = ROUTINGS = ("cpn-classic", "cpn")
PER_ROUTE = "cpn-classic-per-route"  # with our rule: loss counts start again with each route
LINK_MBPS = 10
PACKET_BYTES = 1024
LEAST_NODES = 3


class Testbed(NamedTuple):
    name: str
    network: Network
    source: str
    destination: str

    def describe(self) -> str:
        ends = f"from {self.source} to {self.destination} of {self.name}"
        text = f"CBR packets of {PACKET_BYTES:,} bytes go {ends}, on links of {LINK_MBPS} Mbit/s."
        if self.name == TESTBED:
            text += (
                " The paper's text gives the nodes but not the links: here each node links to the"
                " nearest rows of the next column, with 0.1 ms of delay and a queue of 100 ms."
            )
        return text


@dataclass(frozen=True)
class Trial:
    testbed: Testbed
    routing: str
    goal: str
    ga: bool
    pps: float  # of all flows together
    seconds: float
    seed: int
    warm_up_s: float = 0  # packets sent before this are not counted
    background_mbps: float = 0
    flows: int = 1


class Outcome(NamedTuple):
    loss_percent: float
    delay_ms: float | None
    reordered_percent: float


def load_testbeds(options: Options) -> list[Testbed]:
    """Each network with the paper's link rate, and two nodes that are the most hops apart."""
    testbeds = []
    for spec in dict.fromkeys(options.networks or [TESTBED]):
        network = connected_network(spec, LEAST_NODES)
        graph = graph_of(network)
        source = nx.periphery(graph)[0]
        hops = nx.single_source_shortest_path_length(graph, source)
        links = [each.model_copy(update={"rate_mbps": LINK_MBPS}) for each in network.all_links()]
        destination = max(hops, key=hops.__getitem__)
        network = network.replace(links=links, link_layer=options.link_layer)
        testbeds.append(Testbed(spec, network, source, destination))
    return testbeds


def pps_of(payload_mbps: float) -> float:
    return payload_mbps * 1e6 / 8 / PACKET_BYTES


def run_trial(trial: Trial) -> Outcome:
    testbed = trial.testbed
    flows = [
        Flow(
            source=testbed.source,
            destination=testbed.destination,
            pps=trial.pps / trial.flows,
            bytes=PACKET_BYTES,
            start=number / trial.pps,
        )
        for number in range(trial.flows)
    ]
    is_per_route = trial.routing == PER_ROUTE
    scenario = Scenario(
        seconds=trial.seconds,
        warmup_s=trial.warm_up_s,
        seed=trial.seed,
        routing=PUBLISHED if is_per_route else trial.routing,
        parameters={PUBLISHED: {"loss_per_route": is_per_route}},
        ga=trial.ga,
        background_mbps=trial.background_mbps,
        flows=tuple(flows),
    )
    network = testbed.network.replace(classes=[ClassConfig(name=DEFAULT_CLASS, goal=trial.goal)])
    found = simulate(*bind(scenario, network))["overall"]
    return Outcome(
        loss_percent=found["loss_percent"],
        delay_ms=found["delay_ms"]["mean"],
        reordered_percent=100 * found["reordered"] / max(1, found["received"]),
    )


def side_by_side(words: Callable[[str], str]) -> str:
    return "; ".join(f"{routing}: {words(routing)}" for routing in ROUTINGS)
