"""One run: requests for flows arrive at a steady rate, and one algorithm admits or blocks them."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from random import Random
from typing import NamedTuple

import networkx as nx

from cpnd.config import Network
from cpnd.routing.admission.ant_colony import AntColony, AntColonyParameters
from cpnd.routing.admission.discovery import Discovery, PathDiscovery
from cpnd.routing.admission.gradient import Gradient, GradientParameters
from cpnd.routing.base import Link, Router
from cpnd.routing.paths import MAX_HOPS
from cpnlab.experiments.gradient import paper
from cpnlab.experiments.gradient.reservations import ReservedNetwork
from cpnlab.experiments.graphs import graph_of

RUN_S = 600
FORMING_S = 2
START_S = 10  # in which ANTS lays its first trails
FILL_S = 400  # the longest flow's life, after which the load is steady
SAMPLE_INTERVAL_S = 20
NEVER_S = 86_400
LIMIT_DIAMETERS = 2.0  # the path length threshold, which the paper does not give


@dataclass(frozen=True)
class Effort:
    seeds: int
    loads: tuple[int, ...]  # requests a second, as in the paper
    shrink: float  # divides the links' rates and the request rate alike
    ants_per_s: float | None  # from all edge nodes, after the start; None for the paper's rate
    deposit: float


@dataclass(frozen=True)
class Trial:
    network: Network
    routing: str  # "shortest-path", "ant-colony", or a key of `paper.WEIGHTS`
    requests_per_s: float  # as in the paper
    seed: int
    effort: Effort
    limit_diameters: float = LIMIT_DIAMETERS


class Figures(NamedTuple):
    """Over the whole run, from an empty network and untrained tables, unless the name says not."""

    blocking: float
    throughput_mbps: float  # carried, at the paper's size
    balance: float  # the mean of the nodes' loads, over the whole network's load
    fairness: float  # Jain's index of the links' loads
    path_ratio: float  # hops, over the fewest possible
    start_blocking: float  # until START_S
    steady_blocking: float  # from FILL_S
    steady_throughput_mbps: float


class _Request(NamedTuple):
    at: float
    carried_bits: float  # 0 if it was blocked
    path_ratio: float


class ShortestPath(Gradient):
    """The paper's SP: one path of the fewest hops, which has room or does not."""

    backtracks = False

    def on_start(self) -> None:
        """It needs no load adverts."""

    def choose_link(self, search: Discovery, links: list[Link]) -> Link | None:
        best = self.distances.best.get(search.destination)
        return best.link if best and self.has_room(best.link, search) else None


def run_trial(trial: Trial) -> Figures:
    random, count, shrink = Random(trial.seed), len(trial.network.nodes), trial.effort.shrink
    edges = random.sample(range(1, count + 1), paper.edge_nodes(count))
    graph = graph_of(trial.network)
    max_hops = int(min(MAX_HOPS, trial.limit_diameters * nx.diameter(graph, usebounds=True)))
    make = partial(_algorithm, trial, max_hops)
    world = ReservedNetwork(trial.network, edges, paper.LINK_BPS / shrink, trial.seed, make)
    if trial.routing != "ant-colony":  # hop counts spread "when the topology is formed"
        world.run_until(FORMING_S)
    began = world.now
    numbered = nx.relabel_nodes(graph, {name: number for number, name in enumerate(graph, 1)})
    fewest_hops = {edge: nx.shortest_path_length(numbered, edge) for edge in edges}
    balances: list[tuple[float, float]] = []
    for at in range(SAMPLE_INTERVAL_S, RUN_S, SAMPLE_INTERVAL_S):
        world.after(at, lambda: balances.append(_balance(world)))
    if trial.routing == "ant-colony" and trial.effort.ants_per_s:
        world.after(START_S, partial(_thin_ants, world, edges, trial.effort.ants_per_s))

    requests, now = [], 0.0
    arrivals_per_s = trial.requests_per_s / shrink
    while (now := now + random.expovariate(arrivals_per_s)) < RUN_S:
        world.run_until(began + now)
        source, destination = random.sample(edges, 2)
        hold_range, kbps_range = random.choice(paper.TRAFFIC)
        hold_s, rate_bps = random.uniform(*hold_range), 1000 * random.randint(*kbps_range)
        path = world.request(source, destination, rate_bps, hold_s)
        ratio = (len(path) - 1) / fewest_hops[source][destination] if path else math.nan
        requests.append(_Request(now, rate_bps * hold_s if path else 0.0, ratio))
    steady = [each for each in requests if each.at >= FILL_S]
    balance, fairness = map(statistics.fmean, zip(*balances, strict=True))
    return Figures(
        _blocking(requests),
        sum(each.carried_bits for each in requests) / RUN_S * shrink / 1e6,
        balance,
        fairness,
        _mean([each.path_ratio for each in requests if each.carried_bits]),
        _blocking([each for each in requests if each.at < START_S]),
        _blocking(steady),
        sum(each.carried_bits for each in steady) / (RUN_S - FILL_S) * shrink / 1e6,
    )


def _blocking(requests: list[_Request]) -> float:
    return _mean([not each.carried_bits for each in requests])


def _mean(values: Sequence[float]) -> float:
    return statistics.fmean(values) if values else math.nan


def _thin_ants(world: ReservedNetwork, edges: list[int], ants_per_s: float) -> None:
    for edge in edges:
        colony = world.algorithms[edge]
        update = {"ant_interval_s": len(edges) / ants_per_s}
        colony.parameters = colony.parameters.model_copy(update=update)


def _algorithm(trial: Trial, max_hops: int, router: Router) -> PathDiscovery:
    effort = trial.effort
    if trial.routing == "shortest-path":
        return ShortestPath(router, GradientParameters(max_hops=MAX_HOPS))
    if trial.routing == "ant-colony":
        # An ant marks the way to its own source, so only a destination's ants are of any use.
        # They start with the paper's deposit each second, or thinning would slow their learning.
        interval_s = effort.deposit * len(trial.network.nodes) / paper.ANTS_PER_S
        if router.id not in router.names:
            interval_s = NEVER_S
        return AntColony(
            router, AntColonyParameters(ant_interval_s=interval_s, deposit=effort.deposit)
        )
    alpha, beta, gamma = paper.WEIGHTS[trial.routing]
    interval_s = GradientParameters().load_interval_s * effort.shrink
    parameters = GradientParameters(
        alpha=alpha, beta=beta, gamma=gamma, load_interval_s=interval_s, max_hops=max_hops
    )
    return Gradient(router, parameters)


def _balance(world: ReservedNetwork) -> tuple[float, float]:
    by_node = [[link.load_bps for link in r.links.values()] for r in world.routers.values()]
    loads = [load for each in by_node for load in each]
    mean, mean_square = statistics.fmean(loads), statistics.fmean(load**2 for load in loads)
    if not mean:
        return 1.0, 1.0
    return statistics.fmean(map(statistics.fmean, by_node)) / mean, mean**2 / mean_square
