"""Simulated trials of route quality. Only the judge sees the whole map."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from random import Random
from typing import NamedTuple

import networkx

from cpnd.config import Network
from cpnd.routing.paths import MAX_HOPS
from cpnlab.scenario import Flow
from cpnlab.sim import Simulation

COLD_S = 5
CHANGED_S = 15
CHANGE_FACTOR = 3
LIGHT_PPS, LIGHT_BYTES = 2, 64
STEADY_PPS, STEADY_S = 200, 10
REACH_SPACING_S = 0.1

Pair = tuple[str, str]
Delays = Mapping[tuple[frozenset[str], int], float]  # by a link's two ends and its number


class Batch(NamedTuple):
    """Pairs with different sources, so that no source starts with another pair's knowledge."""

    network: Network
    pairs: list[Pair]
    seed: int


class Stretch(NamedTuple):
    """A route's delay over the least possible; None if there was no route."""

    cold: float | None
    changed: float | None


def graph_of(network: Network, delays: Delays | None = None) -> "networkx.Graph[str]":
    graph: networkx.Graph[str] = networkx.Graph()
    graph.add_nodes_from(node.name for node in network.nodes)
    for (ends, _), delay in sorted((delays or delays_of(network)).items(), key=lambda x: -x[1]):
        graph.add_edge(*sorted(ends), delay=delay)
    return graph


def delays_of(network: Network) -> Delays:
    return {k.key: k.delay_ms for k in network.all_links()}


def largest_part(network: Network) -> list[str]:
    parts = [sorted(part) for part in networkx.connected_components(graph_of(network))]
    return max(parts, key=len)


def batches(network: Network, count: int, seed: int) -> list[Batch]:
    names, random = largest_part(network), Random(seed)
    groups: list[dict[str, str]] = []
    for _ in range(count):
        source, destination = random.sample(names, 2)
        if all(source in group for group in groups):
            groups.append({})
        next(group for group in groups if source not in group)[source] = destination
    return [Batch(network, list(group.items()), seed + i) for i, group in enumerate(groups)]


def add_light_flows(simulation: Simulation, pairs: Iterable[Pair]) -> None:
    for source, destination in pairs:
        flow = Flow(source=source, destination=destination, pps=LIGHT_PPS, bytes=LIGHT_BYTES)
        simulation.add_flow(flow)


def stretches(batch: Batch) -> list[Stretch]:
    simulation, random = Simulation(batch.network, batch.seed), Random(batch.seed)
    delays = dict(delays_of(batch.network))
    add_light_flows(simulation, batch.pairs)
    simulation.run(COLD_S)
    cold = judge(simulation, batch.pairs, delays)
    for ends, number in random.sample(list(delays), len(delays) // 3):
        delays[ends, number] *= CHANGE_FACTOR ** random.choice((-1, 1))
        simulation.set_link(min(ends), max(ends), number, delay_ms=delays[ends, number])
    simulation.run(CHANGED_S)
    return list(map(Stretch, cold, judge(simulation, batch.pairs, delays)))


def judge(simulation: Simulation, pairs: Iterable[Pair], delays: Delays) -> list[float | None]:
    graph, found = graph_of(simulation.network, delays), list[float | None]()
    for source, destination in pairs:
        path = simulation.path(source, destination)
        rows = simulation.query(source, "routes", destination=destination)["routes"]
        if not path:
            found.append(None)
            continue
        if rows and rows[0]["path"] == path:
            links = zip(map(frozenset, pairwise(path)), rows[0]["link_numbers"], strict=True)
            delay = sum(delays[link] for link in links)
        else:
            delay = networkx.path_weight(graph, path, "delay")
        least = networkx.dijkstra_path_length(graph, source, destination, "delay")
        found.append((delay + 1e-9) / (least + 1e-9))
    return found


def control_shares(batch: Batch) -> tuple[float, float, float]:
    """With one steady flow: an idle link's bytes a second each way, and control bytes over data
    bytes, with and without what the idle network sends anyway."""
    simulation = Simulation(batch.network, batch.seed)

    def steady_bytes() -> tuple[int, int]:
        simulation.run(COLD_S)
        data, control = simulation.data_bytes, simulation.control_bytes
        simulation.run(STEADY_S)
        return simulation.data_bytes - data, simulation.control_bytes - control

    _, idle = steady_bytes()
    source, destination = batch.pairs[0]
    simulation.add_flow(
        Flow(source=source, destination=destination, pps=STEADY_PPS, start=simulation.now)
    )
    data, control = steady_bytes()
    idle_per_link = idle / STEADY_S / (2 * len(batch.network.all_links()))
    return idle_per_link, control / max(1, data), (control - idle) / max(1, data)


def reach(network: Network, seed: int) -> tuple[str, Sequence[int], int]:
    """From a node at the network's far edge, send one packet to each node within the hop limit.

    Returns that node, the distance of each destination in hops, and how many packets arrived.
    """
    graph, source = graph_of(network), largest_part(network)[0]
    for _ in range(2):
        distances = networkx.single_source_shortest_path_length(graph, source)
        source = max(sorted(distances), key=distances.__getitem__)
    distances = networkx.single_source_shortest_path_length(graph, source, MAX_HOPS)
    del distances[source]
    simulation, order = Simulation(network, seed), sorted(distances)
    Random(seed).shuffle(order)
    for i, name in enumerate(order):
        start = i * REACH_SPACING_S
        simulation.add_flow(
            Flow(source=source, destination=name, pps=1, start=start, stop=start + 0.5)
        )
    simulation.run(len(order) * REACH_SPACING_S + COLD_S + 1)
    return source, list(distances.values()), sum(r.received_count for r in simulation.records)
