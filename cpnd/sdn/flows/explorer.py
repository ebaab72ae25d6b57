"""A flow's random neural networks: one for each switch, with a neuron for each of its links."""

from collections.abc import Callable
from random import Random

from cpnd.routing.goals import Goal, Quality, in_series
from cpnd.routing.rnn import MAX_NEURONS, THRESHOLD_MEMORY, RandomNeuralNetwork
from cpnd.routing.tables import LruTable
from cpnd.sdn.fabric.topology import Link, LinkFilter, Path, Topology

MAX_NETWORKS = 64
STEP = 0.2  # for a reward equal to the threshold. The reward itself would tie learning to its unit
MAX_STEP = 0.8
MS_PER_S = 1000  # the paper names no unit for its reward, and does better in seconds than in ms


class Explorer:
    def __init__(self, topology: Topology, random: Random, source: int, destination: int) -> None:
        self._topology, self._random = topology, random
        self._source, self._destination = source, destination
        self.networks: LruTable[int, tuple[list[Link], RandomNeuralNetwork]] = LruTable(
            MAX_NETWORKS
        )
        self._threshold = 0.0  # γ of equation 3

    def walk(self, usable: LinkFilter, explore: float) -> Path | None:
        """Follow the most excited neurons, but choose at random with probability `explore`.

        The walk never returns to a switch, and backs out of dead ends.
        """
        hops = self._topology.hops_to(self._destination, usable)
        path: list[Link] = []
        here, visited = self._source, {self._source}
        while here != self._destination:
            choices = [
                link
                for link in self._topology.leaving(here)
                if link.target.switch in hops and link.target.switch not in visited and usable(link)
            ]
            if choices:
                path.append(self._choose(here, choices, hops, explore))
                here = path[-1].target.switch
                visited.add(here)
            elif path:
                here = path.pop().source.switch
            else:
                return None
        return tuple(path)

    def _choose(self, here: int, choices: list[Link], hops: dict[int, int], explore: float) -> Link:
        if self._random.random() < explore:
            return self._random.choice(choices)
        if here in self.networks:
            links, network = self.networks[here]
            if allowed := [i for i, link in enumerate(links) if link in choices]:
                choices = [links[i] for i in network.best(allowed)]
        nearest = min(hops[link.target.switch] for link in choices)
        return self._random.choice([c for c in choices if hops[c.target.switch] == nearest])

    def learn(self, path: Path, quality: Callable[[Link], Quality], goal: Goal) -> None:
        """Train each switch's network on the rest of the path, which is all that it decided."""
        rest = Quality(hops=0)
        for link in reversed(path):
            rest = in_series((quality(link), rest))
            links, network = self._network(link)
            reward, threshold = 1 / goal(rest), network.threshold
            surprise = max(reward / threshold, threshold / reward) if threshold else 1
            network.learn(links.index(link), reward, min(MAX_STEP, STEP * surprise))

    def learn_as_published(
        self, path: Path, quality: Callable[[Link], Quality], goal: Goal
    ) -> None:
        """Equations 3 to 5: the whole path's reward moves every network's weights by itself."""
        reward = MS_PER_S / goal(in_series(map(quality, path)))
        self._threshold = THRESHOLD_MEMORY * self._threshold + (1 - THRESHOLD_MEMORY) * reward
        for link in path:
            links, network = self._network(link)
            network.threshold = self._threshold
            network.learn(links.index(link), reward)

    def _network(self, link: Link) -> tuple[list[Link], RandomNeuralNetwork]:
        here = link.source.switch
        entry = self.networks.get(here)
        if entry is None or link not in entry[0]:
            others = [each for each in self._topology.leaving(here) if each != link]
            links = sorted([link, *others][:MAX_NEURONS])
            entry = links, RandomNeuralNetwork(len(links))
        self.networks[here] = entry
        return entry
