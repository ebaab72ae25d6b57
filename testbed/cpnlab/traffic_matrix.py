"""A scenario's [[traffic]]: a flow for each pair of nodes in a traffic matrix."""

import heapq
import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from random import Random
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from cpnd.config import Mbps, Name, Network, fold_case
from cpnd.engine import wire
from cpnd.files import InputError, PlaceError, Table
from cpnlab.flows import MAX_PAYLOAD_BYTES, MAX_PROFILE_STEPS, MIN_PAYLOAD_BYTES, Flow, Seconds

GRAVITY = "gravity"
MAX_MATRICES = 64
MAX_FLOWS = 10_000
MAX_DEMANDS = 400_000
MIN_PPS, MAX_PPS = 0.001, 1_000_000

_UDP_BYTES = wire.outer_bytes("0.0.0.0")
_HEADER_BYTES = 2 * _UDP_BYTES + wire.FRAME_OVERHEAD + wire.PAYLOAD_OVERHEAD + wire.DUMB_HEADER.size

Pairs = dict[tuple[str, str], float]
_Series = dict[tuple[str, str], list[float]]  # each pair's Mbit/s in each matrix
_Amount = Annotated[float, Field(ge=0)]
_Amounts = Annotated[tuple[_Amount, ...], Field(min_length=1, max_length=MAX_PROFILE_STEPS)]
_Row = Annotated[int, Field(ge=1)]


class Traffic(Table):
    matrix: Annotated[str, Field(max_length=4096)] = ""
    demands: Annotated[
        tuple[tuple[Name, Name, _Amount | _Amounts], ...], Field(max_length=MAX_DEMANDS)
    ] = ()
    numbered: bool = False
    rows: tuple[_Row, _Row] | None = None
    load_percent: Annotated[float, Field(gt=0, le=10_000)] | None = None
    total_mbps: Mbps | None = None
    largest: Annotated[int, Field(ge=1, le=MAX_FLOWS)] | None = None
    seed: int = 1
    bytes: Annotated[int, Field(ge=MIN_PAYLOAD_BYTES, le=MAX_PAYLOAD_BYTES)] = 1024
    class_name: Name | None = Field(alias="class", default=None)
    start: Seconds = 0
    stop: Seconds | None = None
    pattern: Annotated[Literal["cbr", "poisson"], BeforeValidator(fold_case)] = "poisson"

    @property
    def is_gravity(self) -> bool:
        return self.matrix.strip().lower() == GRAVITY

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.matrix and not self.demands:
            raise ValueError(f'give `matrix`: a file, a built-in name, or "{GRAVITY}"')
        if self.load_percent and self.total_mbps:
            raise PlaceError(["total_mbps"], "give either this or load_percent")
        if self.is_gravity and not (self.load_percent or self.total_mbps):
            raise PlaceError(["matrix"], "a model has no size; give load_percent or total_mbps")
        if self.stop is not None and self.stop <= self.start:
            raise PlaceError(["stop"], f"traffic must stop after its start, at {self.start:g} s")
        if self.rows and self.rows[0] > self.rows[1]:
            raise PlaceError(["rows"], "give the first row, and then the last")
        return self

    def with_demands(self, base: Path) -> "Traffic":
        """With its file read, so that a run on another machine needs none. Raises InputError."""
        from cpnlab.networks.demands import read_demands

        if self.demands or self.is_gravity:
            return self
        draft = read_demands(self.matrix.strip(), base)
        demands = tuple(each[:3] for each in draft.demands)
        return self.model_copy(
            update={"demands": demands, "numbered": self.numbered or draft.numbered}
        )


def read_matrices(tables: Sequence[Traffic], base: Path) -> list[Traffic]:
    """Raises PlaceError."""
    read = []
    for i, table in enumerate(tables):
        try:
            read.append(table.with_demands(base))
        except InputError as error:
            raise PlaceError(("traffic", i, "matrix"), str(error)) from None
    return read


def matrix_flows(tables: Sequence[Traffic], network: Network, room: int) -> list[tuple[int, Flow]]:
    """The flows of these tables, each with its table's index. Raises PlaceError."""
    flows: list[tuple[int, Flow]] = []
    for i, table in enumerate(read_matrices(tables, Path())):
        try:
            series = _given(network, table)
            rates = _packet_rates(table, series, network, room - len(flows))
        except ValueError as error:
            raise PlaceError(("traffic", i), str(error)) from None
        shared = table.model_dump(include={"bytes", "class_name", "start", "stop", "pattern"})
        shared = {key: value for key, value in shared.items() if value is not None}
        for (source, destination), pps in rates.items():
            profile = _profile(series.get((source, destination), []))
            ends = {"source": source, "destination": destination}
            flows.append((i, Flow(pps=pps, profile=profile, traffic=i + 1, **ends, **shared)))
    return flows


def _profile(amounts: list[float]) -> tuple[float, ...] | None:
    if len(amounts) < 2:
        return None
    mean = statistics.fmean(amounts)
    return tuple(round(amount / mean, 4) for amount in amounts)


def _packet_rates(table: Traffic, series: _Series, network: Network, room: int) -> Pairs:
    """Each pair's mean rate."""
    means = {pair: statistics.fmean(amounts) for pair, amounts in series.items()}
    pairs = _gravity(network, table) if table.is_gravity else means
    if table.largest:
        kept = set(heapq.nlargest(table.largest, pairs, key=pairs.__getitem__))
        pairs = {pair: mbps for pair, mbps in pairs.items() if pair in kept}
    if not pairs:
        raise ValueError("no demand between two nodes is above zero")
    if len(pairs) > room:
        raise ValueError(f"these are over {room:,} flows; keep fewer, as with largest = 200")
    scale = 1.0
    if table.total_mbps:
        scale = table.total_mbps / sum(pairs.values())
    elif table.load_percent:
        scale = table.load_percent / 100 / _highest_load(pairs, network, table.bytes)
    rates = {pair: mbps * scale * 1e6 / (8 * table.bytes) for pair, mbps in pairs.items()}
    peaks = (pps * max(series.get(pair, [1])) / means.get(pair, 1) for pair, pps in rates.items())
    if not max(peaks) <= MAX_PPS:
        cause = f"a flow would have over {MAX_PPS:,} packets a second"
        raise ValueError(f"{cause}; scale the matrix with load_percent or total_mbps")
    return {pair: max(MIN_PPS, round(pps, 4)) for pair, pps in rates.items()}


def _given(network: Network, table: Traffic) -> _Series:
    series: _Series = {}
    names = _numbered_nodes(network, table) if table.numbered else {}
    first, last = table.rows or (1, None)
    for source, destination, given in table.demands:
        amounts = given if isinstance(given, tuple) else (given,)
        if last and last > len(amounts):
            raise ValueError(f"rows: there is no matrix {last:,}; the last is {len(amounts):,}")
        amounts = amounts[first - 1 : last]
        near, far = (names.get(end) or network.node(end).name for end in (source, destination))
        if any(amounts) and near != far:
            sums = series.setdefault((near, far), [0.0] * len(amounts))
            if len(sums) != len(amounts):
                raise ValueError(f"the demands from {near!r} to {far!r} differ in length")
            sums[:] = map(sum, zip(sums, amounts, strict=True))
    return series


def _numbered_nodes(network: Network, table: Traffic) -> dict[str, str]:
    """The node at each place: in the network's order, or by number if that is all their names."""
    names = [node.name for node in network.nodes]
    if all(name.isdecimal() for name in names):
        names.sort(key=int)
    places = {str(place): name for place, name in enumerate(names)}
    used = {end for demand in table.demands for end in demand[:2]}
    if any(isinstance(demand[2], tuple) for demand in table.demands) and len(used) != len(names):
        raise ValueError(f"these matrices have {len(used):,} nodes, and the network {len(names):,}")
    if unknown := sorted(used - places.keys()):
        raise ValueError(f"no node has the number {unknown[0]}; they go from 0 to {len(names) - 1}")
    return places


def _gravity(network: Network, table: Traffic) -> Pairs:
    """Each node sends and receives an exponentially distributed share; a pair has the product."""
    random, names = Random(table.seed), [node.name for node in network.nodes]
    out, into = ({name: random.expovariate(1) for name in names} for _ in range(2))
    # The i-th sender and the j-th receiver have at least i * (j - 1) pairs at or above theirs.
    wanted = table.largest or MAX_FLOWS + 1
    senders, receivers = (sorted(names, key=each.__getitem__, reverse=True) for each in (out, into))
    return {
        (source, destination): out[source] * into[destination]
        for rank, source in enumerate(senders, 1)
        for destination in receivers[: wanted // rank + 2]
        if source != destination
    }


def _highest_load(pairs: Pairs, network: Network, payload_bytes: int) -> float:
    """The share of the fullest link that these Mbit/s take, headers and all, on quickest paths."""
    import networkx

    graph: networkx.DiGraph[str] = networkx.DiGraph()
    graph.add_nodes_from(node.name for node in network.nodes)
    for link in network.all_links():
        for near, far in itertools.permutations(link.between):
            way = link.leaving(near)
            delay_ms = way.delay_ms + 1e-6  # of equal paths, the shortest
            edge = graph.get_edge_data(near, far, {"weight": math.inf, "mbps": 0})
            mbps = edge["mbps"] + (way.capacity_mbps or way.rate_mbps or math.inf)
            graph.add_edge(near, far, weight=min(delay_ms, edge["weight"]), mbps=mbps)
    loads: Pairs = defaultdict(float)
    for source, group in itertools.groupby(sorted(pairs), key=lambda pair: pair[0]):
        paths = networkx.single_source_dijkstra_path(graph, source)
        for pair in group:
            if not (path := paths.get(pair[1])):
                raise ValueError(f"no path leads from {source!r} to {pair[1]!r}")
            packet_bytes = payload_bytes + _HEADER_BYTES + wire.HOP_BYTES * (len(path) - 1)
            mbps = pairs[pair] * packet_bytes / payload_bytes
            for near, far in itertools.pairwise(path):
                loads[near, far] += mbps / graph[near][far]["mbps"]
    if not (highest := max(loads.values())):
        raise ValueError("load_percent needs links with rates; give them some, or use total_mbps")
    return highest
