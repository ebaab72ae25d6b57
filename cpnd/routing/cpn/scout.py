"""The source's random neural network, which decides where a smart packet is best spent.

Each node near the route is a neuron. It is excited from outside by what is at stake on its links,
which ACKs teach: how lately each was measured, how often it has changed, and how much of the
route's cost it could move. Spikes pass along the links, so a node that leads to much is excited.
The packet goes to the most excited neighbour, whose links then excite nothing more.
"""

import math

from cpnd.routing.cpn import constants as k
from cpnd.routing.cpn.composing import Reach, Tree
from cpnd.routing.cpn.decision import Forecast
from cpnd.routing.paths import NODE_MASK, Path

SETTLING_STEPS = 6


class _Neuron:
    def __init__(self, node: int) -> None:
        self.node, self.is_visited = node, False
        self.hops: dict[_Neuron, int] = {}  # that are up, by the neuron that each reaches
        self.stakes: dict[_Neuron, float] = {}  # of each link; with itself, of those unknown
        self.weight = 0.0  # of the spikes that come back over any of its hops
        self.excitation = self.q = self.arriving = 0.0


class Scout:
    def __init__(self, forecast: Forecast, path: Path, out: Tree, back: Tree, now: float) -> None:
        """`out` and `back` hold the best paths from the two ends of the `path` in use."""
        self._pool, self._rules, self._cost = forecast.pool, forecast.rules, forecast.cost(path)
        self._out, self._back, self._now = out, back, now
        self._has_choice = self._pool.size > 2 * (len(path) - 1)
        self._source, self._destination = _Neuron(path[0]), _Neuron(path[-1] & NODE_MASK)
        self._neurons = {path[0]: self._source, path[-1] & NODE_MASK: self._destination}
        self._add_neurons()

    def _add_neurons(self) -> None:
        pool, avoided, detours = self._pool, self._rules.avoid_nodes, []
        for node, reach in self._out.items():
            beyond = self._back.get(node)
            if beyond is not None and node not in avoided and node not in pool.relays:
                detours.append((reach.cost + beyond.cost, node))
        for _, node in sorted(detours)[: k.MAX_SCOUT_NEURONS]:
            if node not in self._neurons:
                self._neurons[node] = _Neuron(node)
        for node, neuron in self._neurons.items():
            if node in self._out and node in self._back:
                self._wire(neuron, self._out[node], self._back[node])

    def _wire(self, neuron: _Neuron, reach: Reach, beyond: Reach) -> None:
        node, pool, cost, rules = neuron.node, self._pool, self._cost, self._rules
        if neuron is not self._source and node not in pool.visited_at:
            neuron.stakes[neuron] = k.UNSEEN_STAKE * min(1.0, cost / (reach.cost + beyond.cost))
        came_by = reach.path[-2] if len(reach.path) > 1 else 0
        for hop, entry in pool.entries.get(node, {}).items():
            peer = hop & NODE_MASK
            other, onward = self._neurons.get(peer), self._back.get(peer)
            is_barred = entry.backup or (rules.avoid_links and (node, peer) in rules.avoid_links)
            if other is None or onward is None or is_barred:
                continue
            if entry.up:
                neuron.hops[other] = hop
            is_backward = other is self._source or neuron is self._destination or peer == came_by
            if is_backward or not self._has_choice:
                continue
            own = rules.goal(entry.record.quality)
            slack = max(0.0, reach.cost + own + onward.cost - cost)
            # A link can win back its own cost at most, but its neighbours may change too.
            stake = min(1.0, own / cost) * math.exp(-slack / (k.NEAR_ROUTE * cost + own / 2))
            stake *= pool.chance_of_change(entry, self._now)
            neuron.stakes[other] = other.stakes[neuron] = max(neuron.stakes.get(other, 0.0), stake)
        if neuron is not self._destination:  # where a packet ends, so that nothing lies beyond
            neuron.weight = k.SPIKES_PASSED / max(1, len(neuron.hops))

    def plan(self, max_hops: int, credit: float) -> Path:
        """The hops that gain most, less the price of the links that they wake; past the `credit`,
        most for each link, as a debt holds up later walks. Empty if none is worth its price."""
        highest = 1e-9
        for neuron in self._neurons.values():
            neuron.excitation = sum(neuron.stakes.values())
            highest = max(highest, neuron.excitation)
        scale = (1 - k.SPIKES_PASSED) / highest  # no neuron saturates
        walk: list[int] = []
        here, gain, links, best_worth, best_hops = self._source, 0.0, 0, 0.0, 0
        while True:
            gain += here.excitation
            links += self._pool.links_woken_at(here.node)
            worth = (gain - k.LOOK_PRICE * links) / max(1.0, links, credit)
            if walk and worth > best_worth:
                best_worth, best_hops = worth, len(walk)
            here.is_visited, here.q = True, 0.0
            for neuron, stake in here.stakes.items():
                neuron.excitation -= stake
            choices = [neuron for neuron in here.hops if not neuron.is_visited]
            if here is self._destination or not choices or len(walk) >= max_hops:
                return tuple(walk[:best_hops])
            self._settle(scale)
            chosen = choices[0]
            for neuron in choices:
                if neuron.q > chosen.q:
                    chosen = neuron
            walk.append(here.hops[chosen])
            here = chosen

    def _settle(self, scale: float) -> None:
        """Equation 1 with firing rates of 1 and no inhibition, iterated from the last state."""
        neurons = [neuron for neuron in self._neurons.values() if not neuron.is_visited]
        for _ in range(SETTLING_STEPS):
            for neuron in neurons:
                neuron.arriving = 0.0
                for other in neuron.hops:
                    neuron.arriving += other.q
            for neuron in neurons:
                neuron.q = neuron.weight * neuron.arriving + scale * neuron.excitation
