"""A linear Gaussian state-space system: x[t] = B·x[t-1] + U + w, y[t] = Z·x[t] + A + v, w ~ N(0, Q), v ~ N(0, R)."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array
from bayestf.numerics.linalg import LOG_2PI


class System(NamedTuple):
    """Each matrix is (times, rows, columns), and its last slice serves all later steps."""

    B: Array
    U: Array
    Q: Array
    Z: Array
    A: Array
    R: Array
    x0: Array
    V0: Array
    at_first: bool
    """Whether x0 and V0 belong to the first step, and not to the one before."""

    def propagate(self, start: Array, inputs: Array) -> Array:
        from bayestf.numerics.kalman import kernels

        return kernels.propagate(self.B, start, inputs + along(self.U, len(inputs)), self.at_first)

    def observe(self, states: Array) -> Array:
        """Zx + A, from (steps, m, 1) to (steps, n)."""
        return (along(self.Z, len(states)) @ states + along(self.A, len(states)))[..., 0]

    def simulate(self, steps: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The states (steps, m) and the observations (steps, n)."""

        def noise(cov: Array, size: int) -> Array:
            return along(roots(cov), size) @ rng.standard_normal((size, cov.shape[1], 1))

        states = self.propagate((self.x0 + noise(self.V0, 1))[0], noise(self.Q, steps))
        return states[..., 0], self.observe(states) + noise(self.R, steps)[..., 0]


def along(matrix: Array, steps: int) -> Array:
    """A slice for each step, or one that broadcasts."""
    return matrix if len(matrix) in (1, steps) else matrix[np.minimum(np.arange(steps), len(matrix) - 1)]


def roots(covs: Array, power: float = 0.5) -> Array:
    """For each covariance, which may be singular, F with FF' = cov; or with a power of -0.5, F's inverse."""
    sd = np.sqrt(np.maximum(np.einsum("tii->ti", covs), 1e-300))[..., None]
    values, vectors = np.linalg.eigh(covs / sd / sd.transpose(0, 2, 1))
    sizes = np.where(values > 1e-12, np.maximum(values, 1e-12) ** power, 0)
    symmetric = (vectors * sizes[:, None]) @ vectors.transpose(0, 2, 1)
    return sd * symmetric if power > 0 else symmetric / sd.transpose(0, 2, 1)


class Moments(NamedTuple):
    """Each is (steps, k)."""

    mean: Array
    variance: Array


def _moments(mean: Array, cov: Array) -> Moments:
    return Moments(mean, np.maximum(np.einsum("tii->ti", cov), 0))


class Kalman:
    """The filter's results for y, which is (steps, n) with NaN where it is missing; and on demand the smoother's."""

    def __init__(self, system: System, y: Array) -> None:
        from bayestf.numerics.kalman import kernels

        self.system, self.y, self._kernels = system, y, kernels
        self.loglik, *found = kernels.forward(y, *system)
        self._means, self._covs, self._surprises, self._totals, self.precisions, self._gains = found

    def smooth_into(self, grad: tuple[Array, ...]) -> tuple[Array, ...]:
        """Add the gradient in each of the system's matrices to `grad`."""
        system, filtered = self.system, (self._means, self._covs, self._surprises, self.precisions, self._gains)
        return self._kernels.backward(system.B, system.Z, system.x0, system.V0, system.at_first, filtered, grad)

    @cached_property
    def _smoothed(self) -> tuple[Array, ...]:
        return self.smooth_into(tuple(np.zeros_like(matrix) for matrix in self.system[:8]))

    def states(self, kind: str = "smoothed", rotation: Array | None = None) -> Moments:
        means, covs = self._smoothed[:2] if kind == "smoothed" else (self._means, self._covs)
        if rotation is not None:
            means, covs = rotation.T @ means, rotation.T @ covs @ rotation
        return _moments(means[..., 0], covs)

    def fitted(self, kind: str = "smoothed", *, noisy: bool = False) -> Moments:
        """Of Zx + A, and if `noisy` of a new observation. "ahead" is given the steps before."""
        steps, system = len(self.y), self.system
        loads, noise = along(system.Z, steps), along(system.R, steps)
        if kind == "ahead":
            return _moments(system.observe(self._predicted), self._totals - (not noisy) * noise)
        means, covs = self._smoothed[:2] if kind == "smoothed" else (self._means, self._covs)
        return _moments(system.observe(means), loads @ covs @ loads.transpose(0, 2, 1) + noisy * noise)

    @property
    def _predicted(self) -> Array:
        return self._means - self._gains.transpose(0, 2, 1) @ self._surprises

    def filled(self) -> Moments:
        """Of y itself: a missing value also learns from the noise of the series that were seen."""
        (means, covs, pulls, bends, crosses, _), steps = self._smoothed, len(self.y)
        loads, noise = along(self.system.Z, steps), along(self.system.R, steps)
        cov = (loads @ covs - 2 * noise @ crosses) @ loads.transpose(0, 2, 1) + noise - noise @ bends @ noise
        mean, variance = _moments(self.system.observe(means) + (noise @ pulls)[..., 0], cov)
        return Moments(np.where(np.isnan(self.y), mean, self.y), np.isnan(self.y) * variance)

    def innovations(self) -> Moments:
        """The errors of predicting each step from those before, and their variances."""
        return _moments(np.where(np.isnan(self.y), np.nan, self._surprises[..., 0]), self._totals)

    def shocks(self) -> Array:
        """For each state and step, the z-score of a sudden jump (De Jong and Penzer, 1998)."""
        pull, information = self._smoothed[5].transpose(2, 0, 1)
        return pull / np.sqrt(np.where(information > 0, information, np.nan))

    def left_out(self) -> Array:
        """log p(y[t] | all other steps)"""
        pulls, bends = self._smoothed[2:4]
        unseen = np.einsum("tii->ti", self.precisions) == 0
        padded = bends + unseen[..., None] * np.eye(bends.shape[1])
        square = (pulls * np.linalg.solve(padded, pulls)).sum(axis=(1, 2))
        return 0.5 * (np.linalg.slogdet(padded)[1] - square - (~unseen).sum(axis=1) * LOG_2PI)

    def draw_states(self, rng: np.random.Generator) -> Array:
        """One draw given the data, by Durbin and Koopman's simulation smoother."""
        states, y = self.system.simulate(len(self.y), rng)
        return self.states().mean + states - Kalman(self.system, y + 0 * self.y).states().mean

    @cached_property
    def _seen_totals(self) -> Array:
        seen = ~np.isnan(self.y)
        return self._totals * seen[:, None] * seen[..., None]

    def white_innovations(self) -> Array:
        return (roots(self._seen_totals, -0.5) @ self._surprises)[..., 0] + 0 * self.y

    @cached_property
    def _colours(self) -> Array:
        return roots(self._seen_totals)

    def rebuilt(self, white: Array) -> Array:
        """The data whose `white_innovations` these are (Stoffer and Wall, 1991)."""
        system, surprises = self.system, self._colours @ np.nan_to_num(white)[..., None]
        updates = self._gains.transpose(0, 2, 1) @ surprises
        means = system.propagate(system.x0[0] + system.at_first * updates[0], updates)
        return system.observe(means - updates) + surprises[..., 0] + 0 * self.y
