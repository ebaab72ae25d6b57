"""Composes the best paths out of the hop pool, by Dijkstra's method."""

import heapq
import math

from cpnd.routing.base import RELAYS_NEVER
from cpnd.routing.cpn.decision import Forecast
from cpnd.routing.cpn.pool import HopPool
from cpnd.routing.goals import OUTAGE, Goal, make_quality
from cpnd.routing.paths import MAX_HOPS, NODE_MASK, Edge, Path, edges_of, hop_back, nodes_of
from cpnd.routing.policy import pinned_nodes

TIE_BREAK = 1e-6  # among equals, the least delay and then the fewest hops win
SHARED_LINK, SHARED_NODE = 100, 1  # any number of shared nodes is better than one shared link

Shunned = dict[int | Edge, int]
"""Nodes and links to use as little as can be, whatever the goal says, each with its weight."""


class Reach:
    def __init__(self, cost: float, path: Path) -> None:
        self.cost, self.path = cost, path


Tree = dict[int, Reach]


def kept_apart(*paths: Path) -> dict[int | Edge, int]:
    """What to shun, so as to share no link with these paths and, if that can be, no node."""
    apart: dict[int | Edge, int] = {}
    for path in paths:
        for node in nodes_of(path)[1:-1]:
            apart[node] = SHARED_NODE
        for node, hop in edges_of(path):
            apart[node, hop] = apart[hop & NODE_MASK, hop_back(node, hop)] = SHARED_LINK
    return apart


def same_uplinks(pool: HopPool, paths: list[Path]) -> dict[int | Edge, int]:
    """Where an end has parallel links, those of one number are likely to share a line."""
    shared: dict[int | Edge, int] = {}
    for path in paths:
        for end, taken in (path[0], path[1]), (path[-1] & NODE_MASK, path[-1]):
            hops = pool.entries.get(end)
            if hops and max(hops) > NODE_MASK:
                for hop in [hop for hop in hops if hop ^ taken <= NODE_MASK]:
                    shared[end, hop] = shared[hop & NODE_MASK, hop_back(end, hop)] = SHARED_NODE
    return shared


def overlap(path: Path, shunned: Shunned) -> int:
    weight = 0
    if shunned:
        for edge in edges_of(path):
            weight += shunned.get(edge, 0) + shunned.get(edge[0], 0)
    return weight


def best_path(forecast: Forecast, source: int, target: int, shunned: Shunned, goal: Goal) -> Path:
    """Empty if the pool has none."""
    tree = grow_tree(forecast, source, goal, shunned, target)
    if target not in tree and any(len(reach.path) > MAX_HOPS for reach in tree.values()):
        tree = grow_tree(forecast, source, lambda quality: quality.hops, {}, target)
    return tree[target].path if target in tree else ()


def grow_tree(
    forecast: Forecast, source: int, goal: Goal, shunned: Shunned, target: int = 0
) -> Tree:
    """The best path to each node, as far as `target`. Each label carries its whole path's
    quality, and the goal prices that. This is exact for a goal that is a sum."""
    rules, pool, outage = forecast.rules, forecast.pool, goal(OUTAGE)
    is_for_all = not target and source == pool.router.id  # any node may be a destination
    pinned = pinned_nodes(rules, source, target)
    tree: Tree = {}
    offers: dict[int, tuple[int, float]] = {}
    heap: list[tuple[int, float, Path, tuple[float, ...]]] = [(0, 0, (source,), (0, 0, 1, 0, 0))]
    while heap:
        shared, cost, path, totals = heapq.heappop(heap)
        node, hops = path[-1] & NODE_MASK, len(path)
        if node in tree:
            continue
        tree[node] = Reach(cost, path)
        if node == target:
            break
        if hops > MAX_HOPS or (node in rules.avoid_nodes and node != source and not pinned):
            continue
        if node != source and pool.relays.get(node, 0) >= RELAYS_NEVER:
            continue
        for hop, entry in pool.entries.get(node, {}).items():
            peer, edge = hop & NODE_MASK, (node, hop)
            if peer in tree or not entry.up:
                continue
            if not is_for_all and peer != target and pool.is_dead_end(peer):
                continue
            if peer != pinned[hops] if pinned else (node, peer) in rules.avoid_links:
                continue
            forecast.examine(edge, entry)
            delay_ms, variance = (
                totals[0] + forecast.delay_ms,
                totals[1] + entry.jitter_ms * entry.jitter_ms,
            )
            delivered, risk = totals[2] * (1 - forecast.loss), totals[3] + forecast.risk
            overflow = max(totals[4], forecast.overflow)
            price = goal(make_quality(delay_ms, math.sqrt(variance), 1 - delivered, hops))
            offer = (
                shared + shunned.get(node, 0) + shunned.get(edge, 0) if shunned else 0,
                price + (risk + overflow) * outage + TIE_BREAK * (delay_ms + hops / 100),
            )
            if peer not in offers or offer < offers[peer]:
                offers[peer] = offer
                label = (delay_ms, variance, delivered, risk, overflow)
                heapq.heappush(heap, (*offer, (*path, hop), label))
    return tree
