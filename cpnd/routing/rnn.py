"""The random neural network, and the reinforcement learning that trains it (equations 1 to 3)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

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
        self._weights = np.tile(1 - np.eye(size), 2) / (2 * max(1, size - 1))
        self._cells = self._weights  # the same, for compiled code to index
        self._q = [0.5] * size
        self._solved = True

    @property
    def q(self) -> list[float]:
        """Each neuron's probability of being excited."""
        if not self._solved:
            self._solve()
        return self._q

    def best(self, allowed: Sequence[int]) -> list[int]:
        """The most excited of the allowed neurons: several, when they tie."""
        q = self.q
        top = max([q[neuron] for neuron in allowed])
        return [neuron for neuron in allowed if q[neuron] >= top - TOLERANCE]

    def learn(self, chosen: int, reward: float, step: float | None = None) -> None:
        """Reward or punish a decision. Weights move by `step`, which by default is the reward."""
        if self.size > 1:
            self._move_weights(chosen, reward >= self.threshold, reward if step is None else step)
            self._solved = False
        self.threshold = self._memory * self.threshold + (1 - self._memory) * reward

    def _move_weights(self, chosen: int, is_reward: bool, step: float) -> None:
        """A loop, as each call into numpy would cost more than a small network's whole lesson."""
        size, weights = self.size, self._cells
        own, others = 0 if is_reward else size, size if is_reward else 0
        for i in range(size):
            for j in range(size):
                if j == chosen != i:
                    weights[i, own + j] += step
                elif j != i:  # no neuron signals itself
                    weights[i, others + j] += step / max(1, size - 2)
            rate = 0.0
            for j in range(2 * size):
                rate += weights[i, j]
            for j in range(2 * size):
                weights[i, j] /= rate

    def _solve(self) -> None:
        size, q = self.size, self._q
        for _ in range(MAX_ITERATIONS):
            arriving = np.dot(q, self._weights).tolist()
            previous = q
            q = [
                min(1.0, (arriving[i] + EXCITATION) / (1 + arriving[size + i])) for i in range(size)
            ]
            if max([abs(new - old) for new, old in zip(q, previous, strict=True)]) < TOLERANCE:
                break
        self._q, self._solved = q, True

    def describe(self) -> dict[str, Any]:
        return {
            "q": list(self.q),
            "threshold": self.threshold,
            "excitatory": self._weights[:, : self.size].tolist(),
            "inhibitory": self._weights[:, self.size :].tolist(),
        }
