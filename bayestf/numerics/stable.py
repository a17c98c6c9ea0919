"""Stable polynomials 1 - Σ c_k·B^k, from partial autocorrelations, which can each take any value in (-1, 1)."""

import numpy as np

from bayestf.core.arrays import Array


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
