"""An agent that sees the whole network picks each connection's path, step by step."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path as FilePath
from typing import Any, NamedTuple

import gymnasium
import networkx
import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from cpnd.config import Network, class_id
from cpnd.files import InputError
from cpnd.routing.paths import MAX_HOPS, Path, edges_of, make_hop, node_of, reverse
from cpnd.routing.registry import add_algorithm
from cpnlab.generate import with_addresses
from cpnlab.gym.steered import Steered
from cpnlab.scenario import load_scenario
from cpnlab.sim import FlowStep, Run

ROUTING = "steered"
MAX_PATHS = 64
MAX_MS, MAX_MBPS = 60_000.0, 1e7

Observation = dict[str, NDArray[np.float32]]


class Connection(NamedTuple):
    """The flows that share a route."""

    source: str
    destination: str
    class_name: str


class RoutingEnv(gymnasium.Env[Observation, NDArray[np.int64]]):
    """`options` override the scenario's keys, as in `load_scenario`. Raises InputError."""

    def __init__(
        self,
        scenario: str | FilePath,
        *,
        step_s: float = 0.5,
        paths: int = 4,
        loss_ms: float = 200.0,
        **options: Any,
    ) -> None:
        if not (step_s > 0 and 1 <= paths <= MAX_PATHS and loss_ms >= 0):
            raise InputError(f"give step_s above 0, loss_ms from 0, and 1 to {MAX_PATHS} paths")
        add_algorithm(ROUTING, Steered)
        options |= {"routing": ROUTING, "ga": False, "warmup_s": 0}
        self.scenario, network = load_scenario(scenario, **options)
        self._network, self._step_s, self._loss_ms = with_addresses(network), step_s, loss_ms
        self._names = {node.id or 0: node.name for node in self._network.nodes}
        flows = self.scenario.flows
        self._owners = [
            None if f.outside else Connection(f.source, f.destination, f.class_name) for f in flows
        ]
        self.connections = list(dict.fromkeys(filter(None, self._owners)))
        if not self.connections:
            raise InputError(f"{scenario}: there is no flow to route")
        self._edges = _edges(self._network)
        self._paths = _candidates(self._network, self._edges, self.connections, paths)
        self.links = [(self._names[near], self._names[node_of(hop)]) for near, hop in self._edges]
        self.paths = [[[self._names[node_of(h)] for h in p] for p in own] for own in self._paths]
        self.action_space = spaces.MultiDiscrete([len(each) for each in self._paths])
        self.observation_space = spaces.Dict(  # type: ignore[assignment]
            links=_box([len(self.links)], MAX_MS, 1, MAX_MBPS),
            paths=_box([len(self.connections), paths], MAX_MS, 1, MAX_MBPS),
            flows=_box([len(self.connections)], MAX_MS, 1, MAX_MBPS),
        )
        self._width = paths
        self.run: Run

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        scenario = self.scenario.replace(seed=int(self.np_random.integers(1 << 31)))
        self.run = Run(scenario, self._network)
        return self._observe([FlowStep(0, 0, 0.0, None)] * len(self._owners)), {"time": 0.0}

    def step(
        self, action: NDArray[np.int64]
    ) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        if not self.action_space.contains(np.asarray(action)):
            raise InputError(f"the action {action!r:.80} is not in {self.action_space}")
        chosen = [own[index] for own, index in zip(self._paths, action, strict=True)]
        classes = [class_id(each.class_name) for each in self.connections]
        # Answers and handshakes return the same way, unless that direction has its own choice.
        routes = {
            (node_of(p[-1]), p[0], c): reverse(p) for p, c in zip(chosen, classes, strict=True)
        }
        routes |= {(p[0], node_of(p[-1]), c): p for p, c in zip(chosen, classes, strict=True)}
        for (source, destination, number), path in routes.items():
            node = self.run.simulation.nodes.get(self._names[source])
            if node and isinstance(node.algorithm, Steered):
                node.algorithm.steer(destination, number, path)
        steps = self.run.step(self._step_s)
        routed = [step for step, owner in zip(steps, self._owners, strict=True) if owner]
        info = {"time": self.run.now, "flows": steps}
        return self._observe(steps), -self._cost_ms(routed), False, self.run.done, info

    def _cost_ms(self, steps: Sequence[FlowStep]) -> float:
        """A packet on its way counts as lost, and the step in which it arrives repays that."""
        sent, received, delay_ms = _sums(steps)
        return (delay_ms + self._loss_ms * (sent - received)) / max(1, sent)

    def _observe(self, steps: Sequence[FlowStep]) -> Observation:
        links = {edge: self._measured(*edge) for edge in self._edges}
        paths = np.zeros((len(self.connections), self._width, 3))
        paths[:, :, 1] = 1  # a path that does not exist loses all
        for row, own in enumerate(self._paths):
            for column, path in enumerate(own):
                delays, losses, loads = zip(*(links[edge] for edge in edges_of(path)), strict=True)
                paths[row, column] = sum(delays), 1 - math.prod(1 - x for x in losses), max(loads)
        by_owner: dict[Connection | None, list[FlowStep]] = {}
        for owner, step in zip(self._owners, steps, strict=True):
            by_owner.setdefault(owner, []).append(step)
        flows = [_figures(by_owner[each]) for each in self.connections]
        parts = {"links": list(links.values()), "paths": paths, "flows": flows}
        highest = MAX_MS, 1, MAX_MBPS
        return {name: np.clip(part, 0, highest).astype(np.float32) for name, part in parts.items()}  # type: ignore[call-overload]

    def _measured(self, near: int, hop: int) -> tuple[float, float, float]:
        """As the node at its start has measured it, and not as the file says."""
        node = self.run.simulation.nodes.get(self._names[near])
        link = node.algorithm.router.links.get(hop) if node else None
        if not link or not link.up:
            return 0, 1, 0
        return link.quality.delay_ms, link.quality.loss, link.load_bps / 1e6


def _sums(steps: Sequence[FlowStep]) -> tuple[int, int, float]:
    delay_ms = sum(step.received * (step.delay_ms or 0) for step in steps)
    return sum(step.sent for step in steps), sum(step.received for step in steps), delay_ms


def _figures(steps: Sequence[FlowStep]) -> tuple[float, float, float]:
    sent, received, delay_ms = _sums(steps)
    loss = 1 - received / sent if sent else 0
    return delay_ms / max(1, received), loss, sum(step.mbps for step in steps)


def _box(shape: list[int], *highest: float) -> spaces.Box:
    high = np.broadcast_to(np.array(highest, np.float32), (*shape, len(highest)))
    return spaces.Box(0, high.copy())


def _edges(network: Network) -> dict[tuple[int, int], float]:
    """Each direction of each link, as its node and its hop, with its delay in the file."""
    edges = {}
    for link in network.all_links():
        for near, far in link.between, link.between[::-1]:
            hop = make_hop(network.node(far).id or 0, link.number or 0)
            edges[network.node(near).id or 0, hop] = link.leaving(near).delay_ms
    return edges


def _candidates(
    network: Network,
    edges: dict[tuple[int, int], float],
    connections: Sequence[Connection],
    count: int,
) -> list[list[Path]]:
    """The quickest loop-free paths of each. A link is a vertex too, so parallel ones differ."""
    graph: networkx.DiGraph[Any] = networkx.DiGraph()
    graph.add_nodes_from(node.id for node in network.nodes)
    for edge, delay_ms in edges.items():
        graph.add_edge(edge[0], edge, weight=delay_ms + 1e-6)  # of equal paths, the shortest
        graph.add_edge(edge, node_of(edge[1]), weight=0)
    found = []
    for source, destination, _ in connections:
        ends = network.node(source).id or 0, network.node(destination).id or 0
        walks = networkx.shortest_simple_paths(graph, *ends, weight="weight")
        walks = itertools.islice(walks, count if networkx.has_path(graph, *ends) else 0)  # type: ignore[assignment]
        paths = [(ends[0], *(hop for _, hop in walk[1::2])) for walk in walks]
        if not (paths := [path for path in paths if len(path) <= MAX_HOPS + 1]):
            raise InputError(f"no path leads from {source!r} to {destination!r}")
        found.append(paths)
    return found
