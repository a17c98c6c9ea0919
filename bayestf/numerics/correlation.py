"""Correlation matrices and stable polynomials from partial correlations, which are free within (-1, 1)."""

from collections.abc import Callable

import numpy as np

from bayestf.core.arrays import Array
from bayestf.numerics.linalg import cholesky


class PartialCorrelations:
    """Entry (i, j), j < i, is the correlation of series i and j given the series before j."""

    def __init__(self, size: int) -> None:
        self._identity = np.eye(size)
        self.pairs = np.tril_indices(size, -1)
        self._flat = np.ravel_multi_index(self.pairs, (size, size))
        self._before = np.triu(np.ones((size, size)), 1)

    def covariance(self, log_sd: Array, z: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Ω for partial correlations tanh(z/2), and the map from a gradient in Ω to one in (log_sd, z)."""
        partial, log_left = self._identity.copy(), np.zeros_like(self._identity)
        below = np.tanh(z / 2)
        partial.put(self._flat, below)
        log_left.put(self._flat, -np.log(np.cosh(z / 2)))
        reach = np.exp(log_sd[:, None] + log_left @ self._before)
        factor = partial * reach

        def pullback(grad_cov: Array) -> Array:
            grad_factor = 2 * grad_cov @ factor
            grad_log = grad_factor * factor
            later = (grad_log @ self._before.T).take(self._flat)
            grad_z = 0.5 * ((grad_factor * reach).take(self._flat) * (1 - below**2) - below * later)
            return np.concatenate([grad_log.sum(axis=1), grad_z])

        return factor @ factor.T, pullback

    def of(self, correlation: Array) -> Array:
        """The partial correlations of a correlation matrix."""
        factor = cholesky(correlation)
        remaining = 1 - factor**2 @ self._before
        return factor[self.pairs] / np.sqrt(remaining[self.pairs])


def stable_coefficients(z: Array) -> tuple[Array, Array]:
    """c for the partial autocorrelations tanh(z/2), by Durbin and Levinson's recursion, and dc/dz."""
    partial = np.tanh(z / 2)
    coefficients, slopes = partial.copy(), np.eye(len(z))
    for k in range(1, len(z)):
        slopes[:k] = slopes[:k] - partial[k] * slopes[k - 1 :: -1]
        slopes[:k, k] = -coefficients[k - 1 :: -1]
        coefficients[:k] = coefficients[:k] - partial[k] * coefficients[k - 1 :: -1]
    return coefficients, slopes * (1 - partial**2) / 2


def partial_autocorrelations(values: Array, order: int) -> Array:
    """Yule and Walker's estimates for a series with mean zero."""
    size = len(values)
    cov = np.array([values[lag:] @ values[: max(size - lag, 0)] for lag in range(order + 1)])
    toeplitz = cov[np.abs(np.subtract.outer(np.arange(order), np.arange(order)))] + 1e-9 * cov[0] * np.eye(order)
    return np.array([np.linalg.solve(toeplitz[:k, :k], cov[1 : k + 1])[-1] for k in range(1, order + 1)])
