"""Scenario 2: how many probes, and how long, it takes to find the best path after a load arrives.

As in the paper's table I, probes are counted from a flow's start until its last path change.
"""

import statistics
from itertools import combinations, pairwise
from random import Random
from typing import NamedTuple

import networkx as nx

from cpnd.config import ClassConfig, Network
from cpnd.sdn.settings import Search, Settings
from cpnlab.experiments.graphs import graph_of
from cpnlab.netns import LabError
from cpnlab.sdn.fabric import Fabric, settings_for
from cpnlab.sdn.model import Model
from cpnlab.sdn.real import RealFabric

RUN_S, INTERVAL_S = 90, 5  # the paper's
# As long as the engine's slowest round, so that its timing cannot be lucky. Probing everything
# then takes five rounds on average, as it does in table I.
LOAD_AT_S = (7.5, 27.5)
QUEUEING_MS = (10, 50)
POLL_S = 0.1
PING_INTERVAL_S = 2
LAST_PINGS = 5


class Case(NamedTuple):
    source: str
    destination: str
    load_at_s: float
    hit_at: float  # how far along the path in use, from 0 to 1
    hit_ms: float
    queues_ms: dict[frozenset[str], float]
    seed: int


class Trial(NamedTuple):
    network: Network
    case: Case
    search: Search
    relative_rewards: bool = False


class Outcome(NamedTuple):
    probes: int
    probes_in_all: int
    found_after_s: float  # the load
    round_trip_ms: float  # of the last paths, by the links' true delays
    optimum_ms: float
    ping_ms: float | None

    @property
    def excess_percent(self) -> float:
        return 100 * (self.round_trip_ms / self.optimum_ms - 1) if self.optimum_ms else 0.0


def draw_cases(network: Network, count: int, loaded_share: float, seed: int) -> list[Case]:
    """Different random pairs. The paper does not say what its load was.

    Ours adds a queue to one link of the path in use, and to a share of all other links.
    """
    graph, random = graph_of(network), Random(seed)
    pairs = list(combinations(graph, 2))
    return [
        Case(
            *pair,
            load_at_s=random.uniform(*LOAD_AT_S),
            hit_at=random.random(),
            hit_ms=random.uniform(*QUEUEING_MS),
            queues_ms={
                frozenset(ends): random.uniform(*QUEUEING_MS)
                for ends in graph.edges
                if random.random() < loaded_share
            },
            seed=random.getrandbits(32),
        )
        for pair in random.sample(pairs, min(count, len(pairs)))
    ]


def on_model(trial: Trial) -> Outcome:
    return _observe(Model(trial.network, _settings(trial), trial.case.seed), trial)


def on_switches(trial: Trial) -> Outcome:
    hosts = trial.case.source, trial.case.destination
    with RealFabric(trial.network, _settings(trial), hosts, seed=trial.case.seed) as fabric:
        return _observe(fabric, trial)


def _settings(trial: Trial) -> Settings:
    network = trial.network.replace(classes=[ClassConfig(name="default", goal="delay")])
    # The controller that knows everything takes the optimum at once, however small the gain.
    eager = (
        {"margin_percent": 0, "noise_ms": 0, "hold_s": 0} if trial.search == "exhaustive" else {}
    )
    return settings_for(
        network,
        search=trial.search,
        interval_s=INTERVAL_S,
        relative_rewards=trial.relative_rewards,
        **eager,
    )


def _observe(fabric: Fabric, trial: Trial) -> Outcome:
    case, started_at = trial.case, fabric.now
    pings = fabric.start_ping(case.source, case.destination, PING_INTERVAL_S)
    fabric.run(case.load_at_s)
    paths, (changes, probes) = _paths(fabric), _counts(fabric)
    if len(paths) != 2:
        raise LabError(f"no ping has passed between {case.source} and {case.destination}")
    graph, in_use = graph_of(trial.network), list(pairwise(min(paths)))
    hit = frozenset(in_use[int(case.hit_at * len(in_use))])
    for (a, b), queue_ms in (case.queues_ms | {hit: case.hit_ms}).items():
        graph.edges[a, b]["delay_ms"] += queue_ms
        fabric.set_link(a, b, delay_ms=graph.edges[a, b]["delay_ms"])
    loaded_at = found_at = fabric.now
    while fabric.now < started_at + RUN_S - POLL_S:
        fabric.run(POLL_S)
        if (latest := _counts(fabric))[0] != changes:
            (changes, probes), found_at = latest, fabric.now
    return Outcome(
        probes,
        _counts(fabric)[1],
        found_at - loaded_at,
        sum(nx.path_weight(graph, path, "delay_ms") for path in _paths(fabric)),
        2 * nx.shortest_path_length(graph, case.source, case.destination, weight="delay_ms"),
        statistics.median(ping.round_trip_ms for ping in pings[-LAST_PINGS:]) if pings else None,
    )


def _paths(fabric: Fabric) -> list[list[str]]:
    return [row["path"] for row in fabric.query("paths")["paths"]]


def _counts(fabric: Fabric) -> tuple[int, int]:
    counters = fabric.query("counters")["counters"]
    return counters.get("path_changes", 0), counters.get("probes", 0)
