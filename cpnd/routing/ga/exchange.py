"""The request and the reply of "ga-exchange", which cross the control socket as JSON."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from cpnd.routing.paths import MAX_HOPS, U16, U32, Hop, NodeId, WirePath

EXCHANGE_INTERVAL_S = 0.2
SILENCE_S = 1.0  # after this, the router takes the GA for dead
MAX_MEASUREMENTS = 256  # in one reply
MAX_RANKINGS = 16  # in one request
MAX_RANKED = 6  # paths in one ranking
MAX_COST = 1e30
MAX_PROBLEMS = 4  # in one reply
MAX_PROBLEM_LINKS = 2048  # the nearest to the source

Cost = Annotated[float, Meta(ge=0, le=MAX_COST * MAX_HOPS * 2)]
_Figure = Annotated[float, Meta(ge=0, le=1e12)]
_Limit = Annotated[float, Meta(gt=0, le=1e12)]
_Share = Annotated[float, Meta(ge=0, le=1)]
Origin = Literal["measured", "crossover", "mutation"]


class Individual(Struct, array_like=True):
    path: WirePath
    cost: Cost
    origin: Origin


class Ranking(Struct, array_like=True):
    """The fittest of one population, best first."""

    class_id: U16
    destination: NodeId
    size: U32
    generation: Annotated[int, Meta(ge=0)]
    fittest: Annotated[list[Individual], Meta(max_length=MAX_RANKED)]


class Request(Struct):
    epoch: int = 0  # of the reply that the rankings follow
    hops: U32 = 0  # in the pool
    rankings: Annotated[list[Ranking], Meta(max_length=MAX_RANKINGS)] = []


class Measurement(Struct, array_like=True):
    """A path, and each hop's cost under the class's goal. With no costs, the path is broken."""

    class_id: U16
    destination: NodeId
    path: WirePath
    costs: Annotated[list[Cost], Meta(max_length=MAX_HOPS)]
    age_s: Annotated[float, Meta(ge=0)]


class Problem(Struct):
    """A search that hop costs cannot express, as the goal is no sum or the class has limits."""

    class_id: U16
    destination: NodeId
    goal: str | dict[str, float]
    limits: tuple[_Limit, _Limit, _Figure, _Limit] | None
    # The node that each leaves, its hop, delay, jitter, loss and risk.
    links: Annotated[
        list[tuple[NodeId, Hop, _Figure, _Figure, _Share, _Figure]],
        Meta(max_length=MAX_PROBLEM_LINKS),
    ]
    paths: Annotated[list[WirePath], Meta(min_length=1, max_length=MAX_RANKED)]  # to breed from


class Reply(Struct):
    epoch: int  # changes when what the GA knows no longer holds, as after a restart
    fresh: bool  # whether old measurements expire
    measurements: Annotated[list[Measurement], Meta(max_length=MAX_MEASUREMENTS)] = []
    problems: Annotated[list[Problem], Meta(max_length=MAX_PROBLEMS)] = []
