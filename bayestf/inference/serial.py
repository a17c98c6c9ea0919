"""Autocorrelation of a series with gaps."""

import numpy as np
import scipy

from bayestf.core.arrays import Array, Index


def ljung_box(values: Array, lags: int, fitted: int = 0) -> tuple[Array, Array, Array]:
    """The autocorrelations, and Q and its p-value up to each lag. `fitted` parameters reduce its degrees of freedom."""
    values = values - np.nanmean(values)
    size, products = np.isfinite(values).sum(), [values[lag:] * values[:-lag] for lag in range(1, lags + 1)]
    correlations = np.array([np.nansum(product) for product in products]) / (np.nansum(values**2) + 1e-300)
    pairs = np.array([np.isfinite(product).sum() for product in products])
    statistics = size * (size + 2) * np.cumsum(correlations**2 / np.maximum(pairs, 1))
    return correlations, statistics, scipy.stats.chi2.sf(statistics, np.cumsum(pairs > 0) - fitted)


def period_means(values: Array, period: Index, steps: Index) -> Array:
    """On the whole time axis, with NaN for absent periods."""
    means = np.full(np.ptp(steps) + 1, np.nan)
    means[steps - steps[0]] = np.bincount(period, values) / np.bincount(period)
    return means
