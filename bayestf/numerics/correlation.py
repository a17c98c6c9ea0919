"""Correlation matrices from partial correlations, which can each take any value in (-1, 1)."""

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
