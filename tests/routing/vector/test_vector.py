"""`distance-vector` and `load-balancing`, on simulated nodes."""

import networkx as nx
import pytest
from pytest import approx

from cpnlab.experiments.graphs import graph_of
from cpnlab.networks import resolve_network
from cpnlab.scenario import Flow
from cpnlab.sim import Simulation
from tests.routing.networks import network_of


def distances(sim, name, key):
    return {row["destination"]: row[key] for row in sim.query(name, "state")["distances"]}


@pytest.mark.parametrize(
    "faults", [{}, {"loss_percent": 10}, {"reorder_ms": 60, "reorder_percent": 50}]
)
@pytest.mark.parametrize("seed", [1, 2])
def test_hop_counts_settle_on_the_true_ones_after_a_node_fails(faults, seed):
    network = resolve_network(f"random:12:degree=4:seed={seed}").replace(
        routing="distance-vector", parameters={"distance-vector": {"metric": "hops"}}
    )
    sim, graph = Simulation(network, seed), graph_of(network)
    for link in network.links:
        sim.set_link(*link.between, **faults)
    sim.run(1)
    sim.stop_node("n1")
    graph.remove_node("n1")
    sim.run(15)
    for name in graph:
        assert distances(sim, name, "hops") | {name: 0} == nx.shortest_path_length(graph, name)


def test_the_delay_metric_prefers_two_quick_links_to_a_slow_one():
    sim = Simulation(network_of("a-b:3 b-c:4 a-c:20", "distance-vector"))
    sim.run(1)
    assert distances(sim, "a", "delay_ms") == approx({"b": 3, "c": 7}, abs=0.1)


@pytest.mark.parametrize(("radius", "delay_ms"), [(0, 20), (0.5, 22), (1, 23)])
def test_load_balancing_sends_equal_shares_by_each_node_within_the_radius(radius, delay_ms):
    # Straight to d takes 20 ms, by way of b 24 ms, and by way of c 25 ms.
    links = "a-d:20 a-b:4 b-d:20 a-c:15 c-d:10"
    sim = Simulation(network_of(links, "load-balancing", parameters={"radius": radius}))
    record = sim.add_flow(Flow(source="a", destination="d", pps=200, start=1))
    sim.run(6)
    late = [point["delay_ms"] for point in record.summary()["timeline"][5:-1]]
    assert sum(late) / len(late) == approx(delay_ms, abs=0.25)
