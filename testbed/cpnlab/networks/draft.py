"""A topology as a file gives it, and the repairs that make a valid network of it."""

import math
import re
import statistics
import unicodedata
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pydantic import ValidationError

from cpnd.config import MAX_LINKS, MAX_PARALLEL_LINKS, Network
from cpnd.files import validation_problems

MAX_NODES = 65_535
MAX_DEMANDS = 400_000
MAX_LABEL_CHARACTERS = 100  # leaves a name room for a suffix
EARTH_RADIUS_KM = 6371.0
FIBRE_KM_PER_MS = 200.0
DEFAULT_DELAY_MS = 1.0

FORMATS = (
    "a network file, an edge list, a matrix, GML, GraphML, DOT, NetJSON, "
    "or a file of SNDlib, Rocketfuel, REPETITA or ndnSIM"
)

Position = tuple[float, float]  # latitude, longitude


class TopologyError(ValueError):
    """A fault in a topology. Whoever catches it adds the file's name."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(f"line {line}: {cause}" if line else cause)


@dataclass
class Node:
    label: str = ""
    position: Position | None = None
    area: int | None = None


@dataclass
class Edge:
    """`figures` holds keys of a [[link]], and perhaps `distance_km`."""

    ends: tuple[str, str]
    figures: dict[str, float]
    line: int | None = None


class Demand(NamedTuple):
    source: str
    destination: str
    mbps: float | tuple[float, ...]  # or one in each matrix of a series
    line: int | None = None


@dataclass
class Draft:
    nodes: dict[str, Node] = field(default_factory=dict)
    edges: list[Edge] = field(default_factory=list)
    demands: list[Demand] = field(default_factory=list)
    numbered: bool = False  # demands give their ends as places in the list of nodes
    assumptions: list[str] = field(default_factory=list)

    def assume(self, text: str) -> None:
        if text not in self.assumptions:
            self.assumptions.append(text)

    def add_node(self, key: str, node: Node, line: int | None = None) -> None:
        if key in self.nodes:
            raise TopologyError(f"two nodes have the id {key!r:.60}", line)
        if len(self.nodes) >= MAX_NODES:
            raise TopologyError(f"there are more than {MAX_NODES:,} nodes", line)
        self.nodes[key] = node

    def add_edge(self, edge: Edge) -> None:
        if len(self.edges) >= MAX_LINKS:
            raise TopologyError(f"there are more than {MAX_LINKS:,} links", edge.line)
        self.edges.append(edge)

    def add_demand(self, demand: Demand) -> None:
        if len(self.demands) >= MAX_DEMANDS:
            raise TopologyError(f"there are more than {MAX_DEMANDS:,} demands", demand.line)
        if not isinstance(demand.mbps, tuple) and demand.mbps < 0:
            raise TopologyError("this demand is negative", demand.line)
        self.demands.append(demand)

    def join_samples(self) -> None:
        """Make one edge of all that were measured in the same direction between two nodes."""
        samples: dict[tuple[str, str], list[Edge]] = defaultdict(list)
        for edge in self.edges:
            samples[edge.ends].append(edge)
        if len(samples) < len(self.edges):
            self.assume("rows of one pair are samples, of which the median is taken")
        for first, *rest in samples.values():
            figures = [each.figures for each in (first, *rest)]
            first.figures = {
                key: statistics.median(each[key] for each in figures if key in each)
                for key in dict.fromkeys(key for each in figures for key in each)
            }
        self.edges = [each[0] for each in samples.values()]
        self.join_directions()

    def join_if_all_reversed(self) -> None:
        directions = Counter(edge.ends for edge in self.edges)
        if all(directions[far, near] == times for (near, far), times in directions.items()):
            self.join_directions()

    def join_directions(self) -> None:
        """Make one link of an edge and its reverse, as a link carries both directions."""
        unpaired: dict[tuple[str, ...], list[Edge]] = defaultdict(list)
        kept = []
        for edge in self.edges:
            if waiting := unpaired[edge.ends[::-1]]:
                figures = waiting.pop().figures
                for key, value in edge.figures.items():
                    figures[key] = (figures.get(key, value) + value) / 2
            else:
                unpaired[edge.ends].append(edge)
                kept.append(edge)
        if len(kept) < len(self.edges):
            self.assume("the two directions of a link are averaged")
        self.edges = kept

    def finish(self, delay_ms: float | None = None, rate_mbps: float | None = None) -> Network:
        """The network. The arguments are for links whose delay or rate is unknown."""
        self._check_edges()
        names = self._unique_names()
        self._fill_delays(delay_ms)
        self._describe_shape()
        nodes = [_node_table(names[key], node) for key, node in self.nodes.items()]
        links = [
            {"between": [names[end] for end in edge.ends], "rate_mbps": rate_mbps}
            | {key: round(value, 6) for key, value in edge.figures.items()}
            for edge in self.edges
        ]
        try:
            return Network.model_validate({"node": nodes, "link": links})
        except ValidationError as error:
            place, cause = validation_problems(error)[0]
            if len(place) > 2 and place[0] == "link":
                edge = self.edges[int(place[1])]
                between = " – ".join(names[end] for end in edge.ends)
                raise TopologyError(f"{between}: {place[2]}: {cause}", edge.line) from None
            raise TopologyError(cause) from None

    def _check_edges(self) -> None:
        for edge in self.edges:
            for end in edge.ends:
                if end not in self.nodes:
                    raise TopologyError(f"no node has the id {end!r:.60}", edge.line)
        edges = [edge for edge in self.edges if edge.ends[0] != edge.ends[1]]
        if loops := len(self.edges) - len(edges):
            self.assume(f"{count(loops, 'self-loop')} dropped")
        self.edges = edges
        for pair, links in Counter(frozenset(edge.ends) for edge in edges).most_common(1):
            if links > MAX_PARALLEL_LINKS:
                between = " and ".join(f"{end!r:.60}" for end in sorted(pair))
                raise TopologyError(f"{between} have more than {MAX_PARALLEL_LINKS} links")
        if not edges:
            # A network file without links would mean a full mesh.
            advice = "; a scenario can take its demands as [[traffic]]" * bool(self.demands)
            raise TopologyError(f"there is no link between two nodes{advice}")

    def _unique_names(self) -> dict[str, str]:
        labels = {key: _tidy(n.label) or _tidy(key) or "node" for key, n in self.nodes.items()}
        reserved = set(labels.values())
        uses: Counter[str] = Counter()
        names = {}
        for key, label in labels.items():
            uses[label] += 1
            if uses[label] > 1:
                while f"{label}-{uses[label]}" in reserved:
                    uses[label] += 1
            names[key] = label if uses[label] == 1 else f"{label}-{uses[label]}"
        if renamed := [name for key, name in names.items() if name != labels[key]]:
            self.assume(f"{count(len(renamed), 'repeated label')} numbered, as in {renamed[0]!r}")
        return names

    def _fill_delays(self, delay_ms: float | None) -> None:
        unknown = []
        for edge in self.edges:
            distance_km = edge.figures.pop("distance_km", None)
            if "delay_ms" in edge.figures:
                continue
            near, far = (self.nodes[end].position for end in edge.ends)
            if distance_km is None and near and far:
                distance_km = great_circle_km(near, far)
            if distance_km is None:
                unknown.append(edge)
            else:
                edge.figures["delay_ms"] = round(distance_km / FIBRE_KM_PER_MS, 3)
                self.assume(f"delay is distance at {FIBRE_KM_PER_MS:g} km/ms")
        if not unknown:
            return
        known = [delay for edge in self.edges if (delay := edge.figures.get("delay_ms"))]
        reason = ", the median of the rest" if known and delay_ms is None else ""
        if delay_ms is None:
            delay_ms = round(statistics.median(known), 3) if known else DEFAULT_DELAY_MS
        for edge in unknown:
            edge.figures["delay_ms"] = delay_ms
        self.assume(f"{delay_ms:g} ms{reason}, for {count(len(unknown), 'link')} of unknown length")

    def _describe_shape(self) -> None:
        # Every simulation comes here, and importing networkx takes longer than a short one.
        if parallel := len(self.edges) - len({frozenset(edge.ends) for edge in self.edges}):
            self.assume(f"{count(parallel, 'parallel link')} kept")
        part_of = {node: [node] for node in self.nodes}
        for edge in self.edges:
            small, large = sorted((part_of[end] for end in edge.ends), key=len)
            if small is not large:
                large += small
                part_of |= dict.fromkeys(small, large)
        if (parts := len({part[0] for part in part_of.values()})) > 1:
            self.assume(f"{parts} separate components left unjoined")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def great_circle_km(near: Position, far: Position) -> float:
    (north_a, east_a), (north_b, east_b) = (map(math.radians, each) for each in (near, far))
    haversine = (
        math.sin((north_b - north_a) / 2) ** 2
        + math.cos(north_a) * math.cos(north_b) * math.sin((east_b - east_a) / 2) ** 2
    )
    return 2 * EARTH_RADIUS_KM * math.asin(math.sqrt(min(1.0, haversine)))


def _tidy(label: str) -> str:
    label = re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", unicodedata.normalize("NFC", label))
    return label.strip()[:MAX_LABEL_CHARACTERS].rstrip()


def _node_table(name: str, node: Node) -> dict[str, Any]:
    latitude, longitude = node.position or (None, None)
    return {"name": name, "area": node.area, "latitude": latitude, "longitude": longitude}
