"""The random neural network, and the reinforcement learning that trains it (equations 1 to 3)."""

from array import array
from collections.abc import Sequence
from typing import Any

EXCITATION = 0.375  # every q then starts at 0.5 = (0.25 + 0.375) / (1 + 0.25)
THRESHOLD_MEMORY = 0.8  # a of equation 3
MAX_NEURONS = 32  # weights grow with the square of this
MAX_ITERATIONS = 100
TOLERANCE = 1e-6


class RandomNeuralNetwork:
    """One neuron for each choice. The most excited neuron is the decision."""

    def __init__(self, size: int, memory: float = THRESHOLD_MEMORY) -> None:
        self.size = size
        self.threshold = 0.0
        self._memory = memory
        # Row i holds w+(i, *) and then w-(i, *). Each row sums to 1, so every firing rate is 1.
        rows = [[(i != j) / (2 * max(1, size - 1)) for j in range(size)] * 2 for i in range(size)]
        self._weights = array("d", [weight for row in rows for weight in row])
        self._solution: list[float] | None = [0.5] * size
        self._q, self._previous_q = array("d", self._solution), array("d", self._solution)

    @property
    def q(self) -> list[float]:
        """Each neuron's probability of being excited."""
        if self._solution is None:
            self._solution = self._solve()
        return self._solution

    def best(self, allowed: Sequence[int]) -> list[int]:
        """The most excited of the allowed neurons: several, when they tie."""
        q = self.q
        top = max([q[neuron] for neuron in allowed])
        return [neuron for neuron in allowed if q[neuron] >= top - TOLERANCE]

    def learn(self, chosen: int, reward: float, step: float | None = None) -> None:
        """Reward or punish a decision. Weights move by `step`, which by default is the reward."""
        if self.size > 1:
            self._move_weights(chosen, reward >= self.threshold, reward if step is None else step)
            self._solution = None
        self.threshold = self._memory * self.threshold + (1 - self._memory) * reward

    def _move_weights(self, chosen: int, is_reward: bool, step: float) -> None:
        size, weights = self.size, self._weights
        own, others = 0 if is_reward else size, size if is_reward else 0
        for i in range(size):
            row = 2 * size * i
            for j in range(size):
                if j == chosen != i:
                    weights[row + own + j] += step
                elif j != i:  # no neuron signals itself
                    weights[row + others + j] += step / max(1, size - 2)
            rate = 0.0
            for j in range(2 * size):
                rate += weights[row + j]
            for j in range(2 * size):
                weights[row + j] /= rate

    def _solve(self) -> list[float]:
        size, weights, q, previous = self.size, self._weights, self._q, self._previous_q
        for _ in range(MAX_ITERATIONS):
            change = 0.0
            for i in range(size):
                previous[i] = q[i]
            for j in range(size):
                excitation = inhibition = 0.0
                for i in range(size):
                    excitation += previous[i] * weights[2 * size * i + j]
                    inhibition += previous[i] * weights[2 * size * i + size + j]
                q[j] = min(1.0, (excitation + EXCITATION) / (1 + inhibition))
                change = max(change, abs(q[j] - previous[j]))
            if change < TOLERANCE:
                break
        return [q[i] for i in range(size)]

    def describe(self) -> dict[str, Any]:
        size, weights = self.size, list(self._weights)
        halves = [weights[at : at + size] for at in range(0, len(weights), size or 1)]
        return {
            "q": list(self.q),
            "threshold": self.threshold,
            "excitatory": halves[::2],
            "inhibitory": halves[1::2],
        }
