"""Exact draws for a balanced panel with shared drivers, at many values of the hyperparameters at once.

As in `marginal.SharedLikelihood`, the shared columns act only on each period's best average of the series. So the
coefficients need one small matrix for each draw, and leaving a period out needs two leverages: that of the intercepts,
and that of the average.
"""

import numpy as np

from bayestf.core.arrays import Array
from bayestf.numerics.likelihood.reduction import Reduction
from bayestf.numerics.linalg import LOG_2PI
from bayestf.numerics.solvers.base import Layout

_LEAST_KEPT = 1e-6


def shared_draws(
    reduction: Reduction, layout: Layout, covs: Array, variances: Array, rng: np.random.Generator
) -> tuple[Array, Array] | None:
    """The working coefficients and log p(period | other periods), for each Ω in `covs` with its prior `variances`.

    None if some period alone informs a coefficient.
    """
    (periods, series), draws = layout.shape, len(covs)
    grid, n_flat = reduction.data.reshape(periods, series, -1), reduction.n_flat - series
    y, basis, loadings = grid[:, :, -1], np.sqrt(series) * grid[:, 0, series:-1], reduction.loadings / np.sqrt(series)
    roots, within = np.linalg.cholesky(covs), np.linalg.inv(covs)
    noise = 1 / within.sum(axis=(1, 2))[:, None]
    averages = (noise * within.sum(axis=1)) @ y.T
    along = averages @ basis
    total = (loadings * variances[:, None]) @ loadings.T + noise[:, None] * np.eye(len(loadings))
    precision = np.linalg.inv(total)

    # The penalized part is a draw from its prior, corrected by what that misses.
    intercepts = np.sqrt(periods) * _times(roots, rng.standard_normal((draws, series))) @ grid[0, :, :series]
    noisy = along + np.sqrt(noise) * rng.standard_normal(along.shape)
    penalized = np.sqrt(variances) * rng.standard_normal(variances.shape)
    penalized += variances * (_times(precision, noisy[:, n_flat:] - penalized @ loadings.T) @ loadings)
    coefficients = np.hstack([intercepts, np.sqrt(series) * noisy[:, :n_flat], penalized])

    shrunk, kept_apart = basis[:, n_flat:], 1 - 1 / periods
    residuals = averages - along @ basis.T + noise * _times(precision, along[:, n_flat:]) @ shrunk.T
    kept = kept_apart - (basis**2).sum(axis=1) + noise * np.einsum("dtk,tk->dt", shrunk @ precision, shrunk)
    if kept.min() < _LEAST_KEPT:
        return None
    apart = np.einsum("dts,ts->dt", y @ within, y) - averages**2 / noise
    logdet = 2 * np.log(np.einsum("dii->di", roots)).sum(axis=1)[:, None] - (series - 1) * np.log(kept_apart)
    deviance = series * LOG_2PI + logdet - np.log(kept) + apart / kept_apart + residuals**2 / (noise * kept)
    return coefficients, -0.5 * deviance


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
