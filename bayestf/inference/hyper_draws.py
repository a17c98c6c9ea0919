"""Draws of the hyperparameters from their normal approximation."""

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.hyper import HyperSpace
from bayestf.inference.optimise import Objective, guarded

_REACH = 2.5


class HyperNormal:
    """A variance near zero has no curvature on the log scale, and plain normal draws of it would be absurdly large.

    So each side of a wide axis ends where the objective has fallen as far as a normal's does at 2.5 standard
    deviations, if that comes first.
    """

    def __init__(self, objective: Objective, z: Array, cov: Array, space: HyperSpace) -> None:
        values, vectors = np.linalg.eigh(cov)
        vectors *= z.size and np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(z))])
        self._centre, self._space, self._axes = z, space, (vectors * np.sqrt(np.maximum(values, 0))).T
        self._shares, floor = np.ones((2, len(z))), guarded(objective, z)[0] - _REACH**2 / 2
        for k in np.flatnonzero(values > 0.5):
            for side, sign in enumerate((-1, 1)):
                for _ in range(40):
                    end = z + sign * _REACH * self._shares[side, k] * self._axes[k]
                    if guarded(objective, space.clip(end))[0] >= floor:
                        break
                    self._shares[side, k] *= 0.9

    def draws(self, rng: np.random.Generator, size: int) -> Array:
        scores = rng.standard_normal((size, len(self._centre)))
        shares = np.where(scores < 0, self._shares[0], self._shares[1])
        scores = np.where(shares < 1, shares * np.clip(scores, -_REACH, _REACH), scores)
        return self._space.clip(self._centre + scores @ self._axes)
