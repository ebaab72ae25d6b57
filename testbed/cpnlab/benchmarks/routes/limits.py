"""Classes whose best path no shortest-path search finds, against an exhaustive search."""

import heapq
import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from random import Random
from typing import Any, NamedTuple

import networkx

from cpnd.config import ClassConfig, Network
from cpnd.routing.goals import Quality, in_series, make_goal, make_limits, strain
from cpnlab.benchmarks.routes import trials
from cpnlab.scenario import Flow
from cpnlab.sim import Simulation

PAIRS, PPS, SECONDS = 6, 20, 20  # each pair has a class of its own
DELAYS_MS = (1.0, 40.0)


class Task(NamedTuple):
    network: Network
    kind: str  # of KINDS
    seed: int
    ga: bool


class Outcome(NamedTuple):
    excess_percent: float  # of the cost, over the least of any path within the limits
    is_within: bool


def _midway(front: list[Quality], field: str) -> float:
    """A limit that the path best by the goal misses, and that no path is at the edge of."""
    values = sorted({getattr(each, field) for each in front})
    low, high = values[max(0, len(values) // 2 - 1) :][:2] if values[1:] else values * 2
    return float(low + high) / 2 if high > low else float(1.1 * low)


KINDS: dict[str, Callable[[list[Quality]], dict[str, Any]]] = {
    "least delay within a limit of hops": lambda front: {
        "goal": "delay",
        "max_hops": int(_midway(front, "hops")),
    },
    "fewest hops within a limit of delay": lambda front: {
        "goal": "hops",
        "max_delay_ms": _midway(front, "delay_ms"),
    },
}


def measure(task: Task) -> list[Outcome]:
    """Links get random delays, as on a map the quickest path mostly has the fewest hops too."""
    random, (least, most) = Random(f"limits {task.seed}"), DELAYS_MS
    clean = {"jitter_ms": 0, "loss_percent": 0, "rate_mbps": None}
    links = [
        link.model_copy(update={**clean, "delay_ms": least * (most / least) ** random.random()})
        for link in task.network.all_links()
    ]
    network = task.network.replace(links=links)
    graph = trials.graph_of(network)
    fronts = dict(_far_pairs(graph, random))
    classes = [
        ClassConfig(name=f"pair-{i}", dscp=[i + 1], **KINDS[task.kind](front))
        for i, front in enumerate(fronts.values())
    ]
    simulation = Simulation(network.replace(classes=classes), task.seed, task.ga)
    for (source, destination), rules in zip(fronts, classes, strict=True):
        simulation.add_flow(
            Flow(source=source, destination=destination, pps=PPS, bytes=64, class_name=rules.name)
        )
    simulation.run(SECONDS)
    return [
        _judge(graph, simulation.path(*pair, rules.name), rules, front)
        for (pair, front), rules in zip(fronts.items(), classes, strict=True)
    ]


def _far_pairs(
    graph: "networkx.Graph[str]", random: Random
) -> Iterator[tuple[trials.Pair, list[Quality]]]:
    """From each of some sources, the destination with most ways to trade delay for hops."""
    for source in random.sample(sorted(graph), min(PAIRS, len(graph))):
        if fronts := undominated(graph, source):
            destination = max(sorted(fronts), key=lambda node: len(fronts[node]))
            yield (source, destination), fronts[destination]


def undominated(graph: "networkx.Graph[str]", source: str) -> dict[str, list[Quality]]:
    """For each other node, every path that no other beats in both delay and hops. The best path
    under any goal and limits is among them, so this equals a search of all paths."""
    fronts: dict[str, list[Quality]] = {}
    heap = [(0.0, 0, source)]
    while heap:
        delay_ms, hops, node = heapq.heappop(heap)
        front = fronts.setdefault(node, [])
        if not front or hops < front[-1].hops:
            front.append(Quality(delay_ms, hops=hops))
            for peer, link in graph[node].items():
                heapq.heappush(heap, (delay_ms + link["delay"], hops + 1, peer))
    del fronts[source]
    return fronts


def _judge(
    graph: "networkx.Graph[str]", path: list[str], rules: ClassConfig, front: list[Quality]
) -> Outcome:
    if not path:
        return Outcome(math.nan, False)
    goal, limits = (
        make_goal(rules.goal),
        make_limits(rules.max_delay_ms, None, None, rules.max_hops),
    )
    quality = in_series(Quality(graph[a][b]["delay"]) for a, b in pairwise(path))
    least = min(goal(each) for each in front if strain(each, limits) <= 1)
    return Outcome(100 * max(0.0, goal(quality) / least - 1), strain(quality, limits) <= 1)
