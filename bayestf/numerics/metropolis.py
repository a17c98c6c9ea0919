"""The size of a Metropolis or Hamiltonian step, and its chance of acceptance."""

import math

import numpy as np


class StepSize:
    """Of Hamiltonian steps. While it is tuned, it moves towards where four in five are accepted."""

    def __init__(self, size: float, target: float = 0.8) -> None:
        self.size, self._target, self._updates = size, target, 0

    def jittered(self, rng: np.random.Generator) -> float:
        return self.size * (0.5 + 0.7 * rng.random())

    def tune(self, acceptance: float) -> None:
        self._updates += 1
        self.size = min(self.size * math.exp(2 * (acceptance - self._target) / self._updates**0.6), 1.5)


def acceptance_of(log_ratio: float) -> float:
    return math.exp(min(log_ratio, 0.0)) if math.isfinite(log_ratio) else 0.0
