"""Tweedie's distribution for a power between 1 and 2: a Poisson number of gamma amounts.

Its density is a series over that number (Dunn and Smyth, 2005). Only the terms around the largest count. Where those
are many they are bell-shaped, and every few of them, times the stride, give the same sum.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import digamma, gammainc, gammaln

from bayestf.core.arrays import Array, Tensor

_HALF = 28
"""The terms on each side, which reach ten standard deviations."""


def numbers_around(largest: Tensor, variance: Tensor, xp: ModuleType = np) -> tuple[Tensor, Tensor]:
    """The numbers of amounts whose terms count, along a new last axis; and their stride. `xp` may be PyTensor's."""
    stride = xp.maximum(xp.floor(0.7 * xp.sqrt(variance)), 1)[..., None]
    return xp.maximum(xp.round(largest)[..., None] - _HALF * stride, 1) + stride * np.arange(2 * _HALF + 1), stride


def series_terms(y: Tensor, dispersion: Tensor, power: Tensor, xp: ModuleType = np) -> tuple[Tensor, Tensor, Tensor]:
    """For y > 0: the numbers j, their stride, and the log z of the terms zʲ / (j!·Γ(jα)), α = (2 - p)/(p - 1)."""
    shape, largest = (2 - power) / (power - 1), y ** (2 - power) / (dispersion * (2 - power))
    log_z = shape * xp.log(y / (power - 1)) - (1 + shape) * xp.log(dispersion) - xp.log(2 - power)
    return *numbers_around(largest, largest * (power - 1), xp), log_z[..., None]


def log_series(y: Array, dispersion: Array, power: float) -> tuple[Array, Array, Array]:
    """The log density's part that is free of the mean; and its slopes in the log dispersion and in the power."""
    found, positive = np.zeros((3, len(y))), y > 0
    y, dispersion, shape = y[positive], np.broadcast_to(dispersion, len(y))[positive], (2 - power) / (power - 1)
    j, stride, log_z = series_terms(y, dispersion, power)
    is_small = j.max(initial=0) < j.size
    numbers, where = (np.arange(1, j.max() + 1), j.astype(int) - 1) if is_small else (j, ...)
    logs = j * log_z - (gammaln(numbers + 1) + gammaln(numbers * shape))[where]
    largest = logs.max(axis=1, initial=-np.inf)
    terms = np.exp(logs - largest[:, None])
    total, shares = largest + np.log(terms.sum(axis=1)), j * terms / terms.sum(axis=1, keepdims=True)
    number, grad_shape = shares.sum(axis=1), -((power - 1) ** -2)
    grad_log_z = grad_shape * np.log(y / (power - 1) / dispersion) - shape / (power - 1) + 1 / (2 - power)
    grad_power = number * grad_log_z - grad_shape * (shares * digamma(numbers * shape)[where]).sum(axis=1)
    found[:, positive] = total + np.log(stride[:, 0] / y), -(1 + shape) * number, grad_power
    return found[0], found[1], found[2]


@dataclass(frozen=True)
class CompoundPoisson:
    """With what is needed of a SciPy distribution. Its variance is dispersion·meanᵖ."""

    mean: Array
    dispersion: Any
    power: Any

    @property
    def _parts(self) -> list[Array]:
        """The expected number of amounts, and their shape and scale."""
        mean, power = self.mean, self.power
        rate, scale = mean ** (2 - power) / (2 - power), (power - 1) * mean ** (power - 1)
        return list(np.broadcast_arrays(rate / self.dispersion, (2 - power) / (power - 1), self.dispersion * scale))

    def var(self) -> Array:
        return self.dispersion * self.mean**self.power

    def rvs(self, random_state: np.random.Generator, size: Any = None) -> Array:
        rate, shape, scale = self._parts
        return random_state.gamma(shape * random_state.poisson(np.minimum(rate, 1e15), size), scale)

    def cdf(self, y: Array) -> Array:
        rate, shape, scale = self._parts
        (numbers, stride), below = numbers_around(rate, 0.3 * rate), np.exp(-rate)
        for j in np.moveaxis(numbers, -1, 0):
            chance = stride[..., 0] * np.exp(j * np.log(rate) - rate - gammaln(j + 1))
            counts = chance > 1e-12
            below[counts] += chance[counts] * gammainc((j * shape)[counts], (np.maximum(y, 0) / scale)[counts])
        return np.minimum(below, 1) * (y >= 0)
