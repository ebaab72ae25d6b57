"""The source's random neural network, which decides where a smart packet is best spent.

Each node near the route is a neuron. It is excited from outside by what is at stake on its links,
which ACKs teach: how lately each was measured, how often it has changed, and how much of the
route's cost it could move. Spikes pass along the links, so a node that leads to much is excited.
The packet goes to the most excited neighbour, whose links then excite nothing more.
"""

import heapq
import math

import numpy as np

from cpnd.routing.cpn import constants as k
from cpnd.routing.cpn.composing import Tree
from cpnd.routing.cpn.decision import Forecast
from cpnd.routing.paths import NODE_MASK, Path
from cpnd.routing.rnn import settle


class Scout:
    def __init__(self, forecast: Forecast, path: Path, out: Tree, back: Tree, now: float) -> None:
        """`out` and `back` hold the best paths from the two ends of the `path` in use."""
        self._pool = pool = forecast.pool
        rules, cost = forecast.rules, forecast.cost(path)
        is_only_way = pool.size <= 2 * (len(path) - 1)
        detours = {node: out[node].cost + back[node].cost for node in out.keys() & back.keys()}
        allowed = detours.keys() - rules.avoid_nodes - pool.relays.keys()
        nodes = heapq.nsmallest(k.MAX_SCOUT_NEURONS, allowed, key=lambda n: (detours[n], n))
        self._nodes = nodes = list(dict.fromkeys([path[0], path[-1] & NODE_MASK, *nodes]))
        neuron_of = {node: neuron for neuron, node in enumerate(nodes)}
        self._hops: list[dict[int, int]] = [{} for _ in nodes]  # by the neuron that each reaches
        stakes = [[0.0] * len(nodes) for _ in nodes]  # of each link; on the diagonal, unknown
        weights = [[0.0] * len(nodes) for _ in nodes]
        for i, node in enumerate(nodes):
            if node not in detours:
                continue
            if i and node not in pool.visited_at:
                stakes[i][i] = k.UNSEEN_STAKE * min(1.0, cost / detours[node])
            for hop, entry in pool.entries.get(node, {}).items():
                peer, record = hop & NODE_MASK, entry.record
                j = neuron_of.get(peer)
                is_barred = record.backup or (node, peer) in rules.avoid_links
                if j is None or peer not in back or is_barred:
                    continue
                if record.up:
                    self._hops[i][j] = hop
                    weights[j][i] = 1.0
                if is_only_way or j == 0 or i == 1 or out[node].path[-2:-1] == (peer,):
                    continue  # there is no choice to make, or no route takes it in this direction
                own = rules.goal(record.quality)
                slack = max(0.0, out[node].cost + own + back[peer].cost - cost)
                # A link can win back its own cost at most, but its neighbours may change too.
                stake = min(1.0, own / cost) * math.exp(-slack / (k.NEAR_ROUTE * cost + own / 2))
                stake *= pool.chance_of_change(entry, now)
                stakes[i][j] = stakes[j][i] = max(stakes[i][j], stake)
        self._stakes, self._weights = np.array(stakes), np.array(weights)
        self._weights *= k.SPIKES_PASSED / np.maximum(1.0, self._weights.sum(axis=0))
        self._weights[:, 1] = 0.0  # a packet ends at its destination, so nothing lies beyond

    def plan(self, max_hops: int, credit: float) -> Path:
        """The hops that gain most, less the price of the links that they wake; past the `credit`,
        most for each link, as a debt holds up later walks. Empty if none is worth its price."""
        stakes, weights = self._stakes, self._weights
        excitation, q = stakes.sum(axis=1), np.zeros(len(stakes))
        scale = (1 - k.SPIKES_PASSED) / max(1e-9, excitation.max())  # no neuron saturates
        walk: list[int] = []
        visited, here, gain, links, best = set[int](), 0, 0.0, 0, (0.0, 0)
        while True:
            visited.add(here)
            gain += excitation[here]
            links += self._pool.links_woken_at(self._nodes[here])
            worth = (gain - k.LOOK_PRICE * links) / max(1.0, links, credit)
            best = max(best, (worth, -len(walk))) if walk else best
            excitation -= stakes[here]
            excitation[here] = weights[here] = weights[:, here] = 0.0
            choices = [neuron for neuron in self._hops[here] if neuron not in visited]
            if here == 1 or not choices or len(walk) >= max_hops:
                return tuple(walk[: -best[1]])
            q = settle(weights, scale * excitation, q)
            chosen = max(choices, key=q.__getitem__)
            walk.append(self._hops[here][chosen])
            here = chosen
