"""One run: an algorithm meets the paper's four situations in turn, at one level of traffic.

The paper's generator stops when a set share of its packets is lost. So throughput is what an
algorithm carries at that loss, and the load here follows the loss of each time slot.
"""

import copy
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from random import Random
from typing import NamedTuple, cast

import networkx as nx

from cpnd.config import Network
from cpnd.routing.antnet import AntNet
from cpnd.routing.registry import find_algorithm
from cpnlab.experiments.graphs import graph_of
from cpnlab.results import FlowRecord
from cpnlab.scenario import Event, Flow
from cpnlab.sim import Simulation

SITUATIONS = ("transient", "link failure", "node failure", "hot spot")
SLOT_S = 0.25
START_S = 1.0  # the first packets wait for keys and routes, which would look like loss
DOWN_SHARE = 0.6  # of its situation, for which a link or a node is down
STREAMS = 4  # of each pair of nodes, so that algorithms that keep flows whole can spread them
MOST_STEP = 0.15  # by how much the load may change in one slot
HOT_SHARE = 0.25  # of the other traffic
HOT_SOURCES = 4
WIRE_BYTES = 140  # headers, roughly


@dataclass(frozen=True)
class Effort:
    seeds: int
    pairs: int
    packet_bytes: int
    transient_s: float
    situation_s: float


@dataclass(frozen=True)
class Trial:
    network: Network  # with its routing, and a rate on every link
    loss_threshold: float
    seed: int
    effort: Effort


class Figures(NamedTuple):
    throughput_pps: float
    delay_ms: float
    loss_percent: float
    slots_pps: list[float]


class Places(NamedTuple):
    link: tuple[str, str]
    node: str
    hot_spot: str


def places_of(graph: "nx.Graph[str]") -> Places:
    """The most central link and node that the network can do without, and its middle."""
    bridges = {frozenset(edge) for edge in nx.bridges(graph)}
    cuts = set(nx.articulation_points(graph))
    by_link = nx.edge_betweenness_centrality(graph, weight="delay_ms")
    by_node = nx.betweenness_centrality(graph, weight="delay_ms")
    link = max(by_link, key=lambda edge: (frozenset(edge) not in bridges, by_link[edge]))
    node = max(by_node, key=lambda name: (name not in cuts, by_node[name]))
    closeness = nx.closeness_centrality(graph, distance="delay_ms")
    return Places(
        link, node, max((name for name in graph if name != node), key=closeness.__getitem__)
    )


def run_trials(trials: Sequence[Trial]) -> list[dict[str, Figures]]:
    """On one network and routing. They share the ants' time to settle, which is the dear part."""
    first = trials[0]
    if not (settle_s := find_algorithm(first.network.routing).settle_s):
        return [run_trial(trial) for trial in trials]
    settled = Simulation(first.network, first.seed, ga=False)
    settled.run(settle_s)
    return [run_trial(trial, settled) for trial in trials]


def run_trial(trial: Trial, settled: Simulation | None = None) -> dict[str, Figures]:
    """The transient is measured from a cold start, and the rest with the `settled` tables."""
    graph, effort = graph_of(trial.network), trial.effort
    places, random = places_of(graph), Random(trial.seed)
    ends = [name for name in graph if name != places.node]
    pairs = [random.sample(ends, 2) for _ in range(effort.pairs)]
    ends.remove(places.hot_spot)
    hot_sources = random.sample(ends, min(HOT_SOURCES, len(ends)))

    def start(tables: Simulation | None) -> tuple[Simulation, _Traffic, Figures]:
        sim = Simulation(trial.network, trial.seed)
        for name, node in tables.nodes.items() if tables else ():
            old, new = (cast(AntNet, each.algorithm).table for each in (node, sim.nodes[name]))
            new.rows, new.models = copy.deepcopy((old.rows, old.models))
        traffic = _Traffic(sim, trial, _saturating_pps(trial, graph, pairs))
        for source, destination in pairs:
            traffic.add(source, destination, 1)
        return sim, traffic, traffic.measure(effort.transient_s)

    sim, traffic, transient = start(None)
    if settled:
        sim, traffic, _ = start(settled)
    figures = [transient]
    for failure in (Event(link=places.link, state="down"), Event(node=places.node, state="down")):
        sim.apply(failure)
        repair = partial(sim.apply, failure.model_copy(update={"state": "up"}))
        sim.at(sim.now + DOWN_SHARE * effort.situation_s, repair)
        figures.append(traffic.measure(effort.situation_s))
    for source in hot_sources:
        traffic.add(source, places.hot_spot, HOT_SHARE * len(pairs) / len(hot_sources))
    figures.append(traffic.measure(effort.situation_s))
    return dict(zip(SITUATIONS, figures, strict=True))


def _saturating_pps(trial: Trial, graph: "nx.Graph[str]", pairs: list[list[str]]) -> float:
    """Where every algorithm starts: about the pairs' rate at which shortest paths lose enough."""
    paths = [list(pairwise(nx.shortest_path(graph, a, b, weight="delay_ms"))) for a, b in pairs]
    users = Counter(edge for path in paths for edge in path)
    packet_mbit = (trial.effort.packet_bytes + WIRE_BYTES) * 8e-6
    rates: dict[frozenset[str], float] = {
        frozenset(link.between): link.rate_mbps or math.inf for link in trial.network.all_links()
    }
    shares = [min(rates[frozenset(e)] / users[e] for e in path) / packet_mbit for path in paths]
    pps = min(shares)
    while sum(min(1, share / pps) for share in shares) > (1 - trial.loss_threshold) * len(shares):
        pps *= 1.01
    return pps


class _Stream(Flow):
    """A flow whose rate is a share of one that changes."""

    rate: Callable[[], float]

    def time_after(self, now: float, packets: float, origin: float) -> float:
        return now + packets / self.rate()


class _Traffic:
    """Poisson flows that speed up while loss is under the threshold, and slow down above it."""

    def __init__(self, sim: Simulation, trial: Trial, pair_pps: float) -> None:
        self._sim, self._trial, self._pair_pps = sim, trial, pair_pps
        self._records: list[FlowRecord] = []

    def add(self, source: str, destination: str, weight: float) -> None:
        def rate() -> float:
            return self._pair_pps * weight / STREAMS

        flow = _Stream(
            source=source,
            destination=destination,
            pps=rate(),
            rate=rate,
            bytes=self._trial.effort.packet_bytes,
            pattern="poisson",
        )
        self._records += [self._sim.add_flow(flow) for _ in range(STREAMS)]

    def measure(self, seconds: float) -> Figures:
        delay_before = self._total_delay_ms()
        slots = [self._run_slot() for _ in range(round(seconds / SLOT_S))]
        sent, received = map(sum, zip(*slots, strict=True))
        return Figures(
            received / seconds,
            (self._total_delay_ms() - delay_before) / received if received else math.nan,
            100 * (1 - received / sent) if sent else math.nan,
            [count / SLOT_S for _, count in slots],
        )

    def _run_slot(self) -> tuple[int, int]:
        before = self._counts()
        self._sim.run(SLOT_S)
        sent, received = (now - then for now, then in zip(self._counts(), before, strict=True))
        if sent and self._sim.now > START_S:
            step = self._trial.loss_threshold - (1 - received / sent)
            self._pair_pps *= math.exp(min(MOST_STEP, max(-MOST_STEP, step)))
        return sent, received

    def _counts(self) -> tuple[int, int]:
        records = self._records
        return sum(r.sent_count for r in records), sum(r.received_count for r in records)

    def _total_delay_ms(self) -> float:
        return sum(
            (r.summary()["delay_ms"]["mean"] or 0.0) * r.received_count for r in self._records
        )
