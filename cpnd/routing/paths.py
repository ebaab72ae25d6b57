"""Hops and paths.

A hop is an integer: the node that it reaches, plus the link's number shifted left by 16. The number
tells apart several links between two nodes, and is the same in both directions. A path is the
source's id followed by its hops, so over single links it is simply the list of nodes.
"""

from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta

MAX_HOPS = 60
NODE_MASK = 0xFFFF

Path = tuple[int, ...]
Edge = tuple[int, int]
"""One direction of a link: the node that it leaves, and the hop."""

# Field types for messages. The decoder refuses values outside these bounds.
NodeId = Annotated[int, Meta(ge=1, le=NODE_MASK)]
Hop = Annotated[int, Meta(ge=1, le=0xFFFFFF)]
WirePath = Annotated[tuple[Hop, ...], Meta(min_length=1, max_length=MAX_HOPS + 1)]
U8 = Annotated[int, Meta(ge=0, le=0xFF)]
U16 = Annotated[int, Meta(ge=0, le=0xFFFF)]
U32 = Annotated[int, Meta(ge=0, le=0xFFFFFFFF)]


def make_hop(node: int, number: int = 0) -> int:
    return node | number << 16


def node_of(hop: int) -> int:
    return hop & 0xFFFF


def nodes_of(path: Sequence[int]) -> list[int]:
    return [node_of(hop) for hop in path]


def edges_of(path: Sequence[int]) -> list[Edge]:
    return [(node_of(path[at - 1]), path[at]) for at in range(1, len(path))]


def hop_back(before: int, hop: int) -> int:
    """The hop that returns to `before` over the link that `hop` took."""
    return before & NODE_MASK | hop & ~NODE_MASK


def reverse(path: Sequence[int]) -> Path:
    back = (hop_back(path[i - 1], path[i]) for i in range(len(path) - 1, 0, -1))
    return (path[-1] & NODE_MASK, *back)


def has_loop(path: Sequence[int]) -> bool:
    return len(set(nodes_of(path))) < len(path)


def loop_free_visits(path: Sequence[int]) -> list[tuple[int, int]]:
    """For each node that loop removal keeps: where in `path` it is reached, and where it is left.

    The scan runs from the destination, and jumps from each node to that node's first visit.
    """
    first: dict[int, int] = {}
    for position, hop in enumerate(path):
        first.setdefault(hop & NODE_MASK, position)
    visits = []
    left = len(path) - 1
    while left >= 0:
        reached = first[path[left] & NODE_MASK]
        visits.append((reached, left))
        left = reached - 1
    return visits[::-1]


def remove_loops(path: Sequence[int]) -> Path:
    if not has_loop(path):
        return tuple(path)
    return tuple([path[reached] for reached, _ in loop_free_visits(path)])
