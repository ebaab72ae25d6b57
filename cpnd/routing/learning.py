"""What a node learns from ACKs: an RNN and a mailbox for each class and destination."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from cpnd.routing.base import Link, Router
from cpnd.routing.goals import LEAST_LOSS, Quality
from cpnd.routing.naming import Selection, class_name, hop_name, node_name, quality_fields
from cpnd.routing.rnn import MAX_NEURONS, THRESHOLD_MEMORY, RandomNeuralNetwork
from cpnd.routing.tables import LruTable

MAX_NETWORKS = 4096
MAX_NETWORKS_SHOWN = 256
RELATIVE_STEP = 0.2  # for a reward that equals the threshold; a row of weights sums to 1
MAX_SURPRISE = 4.0
LOSS_BETA = 0.5


class MailboxEntry(NamedTuple):
    """The latest news of the way to a destination through one link."""

    quality: Quality
    reward: float
    at: float


class _Memory:
    __slots__ = ("mailbox", "network", "neurons")

    def __init__(self) -> None:
        self.mailbox: LruTable[int, MailboxEntry] = LruTable(MAX_NEURONS)
        self.neurons: dict[int, int] = {}  # by hop
        self.network: RandomNeuralNetwork


class Learner:
    """Chooses smart packets' links. A class that this node does not know counts as the default."""

    def __init__(self, router: Router, memory: float = THRESHOLD_MEMORY) -> None:
        self._router = router
        self._threshold_memory = memory
        self._memories: LruTable[tuple[int, int], _Memory] = LruTable(MAX_NETWORKS)

    def choose(
        self, class_id: int, destination: int, candidates: Sequence[Link], explore: float
    ) -> Link:
        """The candidate whose neuron is most excited or, with probability `explore`, any one."""
        if len(candidates) == 1:
            return candidates[0]
        random = self._router.random
        memory = self._memories.get((self._known(class_id), destination))
        if memory is None or random.random() < explore:
            return random.choice(candidates)
        if len(memory.neurons) < MAX_NEURONS and any(
            link.hop not in memory.neurons for link in candidates
        ):
            self._rebuild(memory, destination)
        neurons = memory.neurons
        allowed = {neurons[link.hop]: link for link in candidates if link.hop in neurons}
        if not allowed:
            return random.choice(candidates)
        return allowed[random.choice(memory.network.best(list(allowed)))]

    def learn(
        self, class_id: int, destination: int, hop: int, quality: Quality, relative: bool = False
    ) -> None:
        """File the quality of the way to `destination` through `hop`, and train the RNN on it.

        As published, weights move by the reward, so the goal's unit sets the learning rate. With
        `relative` they move by the bounded ratio between the reward and the threshold.
        """
        class_id = self._known(class_id)
        key = (class_id, destination)
        memory = self._memories.get(key)
        if memory is None:
            memory = self._memories[key] = _Memory()
            self._rebuild(memory, destination)
        else:
            self._memories.move_to_end(key)
        rules = self._router.classes[class_id]
        if rules.goal_terms == "loss" and not relative:
            reward = LOSS_BETA / (quality.loss + LEAST_LOSS)  # equation 11
        else:
            reward = 1 / rules.goal(quality)
        memory.mailbox[hop] = MailboxEntry(quality, reward, self._router.now)
        threshold = memory.network.threshold
        if (neuron := memory.neurons.get(hop)) is not None:
            step = _relative_step(reward, threshold) if relative else reward
            memory.network.learn(neuron, reward, step)
        elif len(memory.neurons) < MAX_NEURONS or reward >= threshold:
            self._rebuild(memory, destination)

    def mailbox(self, class_id: int, destination: int) -> Mapping[int, MailboxEntry]:
        """The entries by hop, oldest first."""
        memory = self._memories.get((self._known(class_id), destination))
        return memory.mailbox if memory else {}

    def size(self) -> int:
        return sum(1 + len(memory.mailbox) for memory in self._memories.values())

    def _known(self, class_id: int) -> int:
        return class_id if class_id in self._router.classes else 0

    def _rebuild(self, memory: _Memory, destination: int) -> None:
        """Give the present links neurons, and teach the new network what the mailbox holds."""
        mailbox = memory.mailbox

        def claim(link: Link) -> tuple[bool, float, bool]:
            entry = mailbox.get(link.hop)
            return link.peer == destination, entry.reward if entry else 0.0, link.up

        links = sorted(self._router.links.values(), key=claim, reverse=True)[:MAX_NEURONS]
        memory.neurons = {hop: i for i, hop in enumerate(sorted(link.hop for link in links))}
        memory.network = network = RandomNeuralNetwork(len(links), self._threshold_memory)
        # From worst to best, so that each is a reward and the best counts most.
        for reward, hop in sorted((entry.reward, hop) for hop, entry in mailbox.items()):
            if hop in memory.neurons:
                network.learn(memory.neurons[hop], reward, RELATIVE_STEP)

    def inspect(self, topic: str, arguments: Mapping[str, Any]) -> dict[str, Any] | None:
        """Answers "mailboxes" and "rnn", most recently used first."""
        if topic not in ("mailboxes", "rnn"):
            return None
        selection = Selection(self._router, arguments)
        keys = [key for key in reversed(self._memories) if selection.has(*key)]
        describe = self._entries if topic == "mailboxes" else self._network
        rows = [
            {
                "destination": node_name(self._router, destination),
                "class": class_name(self._router, class_id),
                **row,
            }
            for class_id, destination in keys[:MAX_NETWORKS_SHOWN]
            for row in describe(self._memories[class_id, destination])
        ]
        return {topic: rows, "not_shown": max(0, len(keys) - MAX_NETWORKS_SHOWN)}

    def _entries(self, memory: _Memory) -> Iterator[dict[str, Any]]:
        for hop, entry in reversed(memory.mailbox.items()):
            yield {
                "via": hop_name(self._router, hop),
                **quality_fields(entry.quality),
                "reward": entry.reward,
                "age_s": round(self._router.now - entry.at, 3),
            }

    def _network(self, memory: _Memory) -> Iterator[dict[str, Any]]:
        links = [hop_name(self._router, hop) for hop in memory.neurons]
        yield {"links": links, **memory.network.describe()}


def _relative_step(reward: float, threshold: float) -> float:
    """A far worse outcome moves the weights as much as a far better one."""
    if threshold <= 0:
        return RELATIVE_STEP
    return RELATIVE_STEP * min(MAX_SURPRISE, max(reward / threshold, threshold / reward))
