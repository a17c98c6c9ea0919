"""The Matérn covariance of many pairs of rows, with its gradient in variance, range and ν.

The correlation is a mixture of Gaussian ones: ρ(h) = E exp(-h² / (4φ²S)) for S ~ Gamma(ν). By the trapezoid rule in
log(4φ²S) the Gaussians are fixed, and only their weights depend on φ and ν. So no Bessel function is needed, and
the derivative in ν, which SciPy's lacks, is that of the weights. The error is about 1e-10.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.special import digamma

from bayestf.core.arrays import Array
from bayestf.numerics.solvers.base import ErrorValues

_MIXTURE_STEP = 0.125
_TABLE_STEP = 0.02
_CLOSED_FORMS = (0.5, 1.5, 2.5)


class Correlation:
    """ρ at fixed distances. `nu` is given if it will not change, and ranges may reach 1,000 times `extent`."""

    def __init__(self, distances: Array, nu: float | None, extent: float) -> None:
        self._distances, self._closed = distances, nu in _CLOSED_FORMS
        if self._closed:
            return
        self._same = np.flatnonzero(distances == 0)
        logs = np.log(np.where(distances == 0, distances.max(initial=extent), np.maximum(distances, 1e-15 * extent)))
        lowest, highest = logs.min(initial=math.log(extent)), logs.max(initial=math.log(extent))
        nodes = np.arange(lowest - 2 * _TABLE_STEP, highest + 5 * _TABLE_STEP, _TABLE_STEP)
        self._table = _interpolation((logs - lowest) / _TABLE_STEP, len(nodes)) if len(logs) > len(nodes) else None
        self._widths = np.arange(2 * lowest - 4, 2 * highest + 20, _MIXTURE_STEP)
        self._gaussians = np.exp(-np.exp(2 * (logs if self._table is None else nodes)[:, None] - self._widths))

    def at(self, scale: float, nu: float) -> tuple[Array, Callable[[Array], tuple[float, float]]]:
        """The correlations, and the map from a gradient in them to those in log range and log ν."""
        if self._closed:
            return self._closed_form(self._distances / scale, nu)
        log_s = np.minimum(self._widths - 2 * math.log(2 * scale), 50)
        weights = _MIXTURE_STEP * np.exp(nu * log_s - np.exp(log_s) - math.lgamma(nu))
        values = self._gaussians @ weights
        values = values if self._table is None else self._table @ values
        values[self._same] = 1

        def pullback(grad: Array) -> tuple[float, float]:
            grad = grad.copy()
            grad[self._same] = 0
            grad_log = weights * ((grad if self._table is None else self._table.T @ grad) @ self._gaussians)
            return 2 * grad_log @ (np.exp(log_s) - nu), nu * grad_log @ (log_s - digamma(nu))

        return values, pullback

    @staticmethod
    def _closed_form(x: Array, nu: float) -> tuple[Array, Callable[[Array], tuple[float, float]]]:
        decay = np.exp(-x)
        if nu == 0.5:
            return decay, lambda grad: (grad @ (x * decay), 0.0)
        if nu == 1.5:
            return (1 + x) * decay, lambda grad: (grad @ (x * x * decay), 0.0)
        return (1 + x + x * x / 3) * decay, lambda grad: (grad @ (x * x * (1 + x) * decay) / 3, 0.0)


def _interpolation(places: Array, nodes: int) -> scipy.sparse.csr_array:
    """Lagrange's weights of six even nodes, for places counted from the third."""
    first = places.astype(np.int32)
    offset, weights = places - first + 2, np.empty((len(places), 6))
    for k in range(6):
        weights[:, k] = math.prod((offset - j) / (k - j) for j in range(6) if j != k)
    columns, starts = first[:, None] + np.arange(6, dtype=np.int32), 6 * np.arange(len(places) + 1, dtype=np.int32)
    return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(places), nodes))


def field_variance(values: ErrorValues) -> float:
    return values.field[0] + values.field[3]


def carried(serial: float, lags: Array) -> Array:
    """For whole lags this is serial^lag. A time to predict for may lie between two periods."""
    return np.abs(serial) ** lags * (np.cos(np.pi * lags) if serial < 0 else 1)


class PairCovariance:
    """σ²·serial^lag·ρ(h/φ) + σ_p²·ρ(h/φ_p), for pairs of different rows. `lags` is None within periods."""

    def __init__(self, distances: Array, lags: Array | None, nu: float | None, extent: float) -> None:
        self._correlation = Correlation(distances, nu, extent)
        self._lags: Array = np.zeros(1)
        self._lag: Array | None = None
        if lags is not None:
            self._lags, self._lag = np.unique(lags, return_inverse=True)

    def at(self, values: ErrorValues) -> tuple[Array, Callable[[Array, float], ErrorValues]]:
        """The covariances, and the map from gradients in them and in the rows' own variance to one in the values."""
        (variance, scale, nu, lasting, lasting_scale), lags, lag = values.field, self._lags, self._lag
        carry = carried(values.serial, lags)
        correlation, through = self._correlation.at(scale, nu)
        sizes = variance if lag is None else variance * carry[lag]
        cov = passing = sizes * correlation
        if lasting:
            lasting_correlation, through_lasting = self._correlation.at(lasting_scale, nu)
            cov = passing + lasting * lasting_correlation

        def pullback(grad: Array, grad_own: float) -> ErrorValues:
            field, grad_serial = np.array([grad @ passing + variance * grad_own, *through(grad * sizes), 0, 0]), 0.0
            if lasting:
                grad_scale, grad_nu = through_lasting(grad)
                field[2:] += lasting * np.array([grad_nu, grad @ lasting_correlation + grad_own, grad_scale])
            if lag is not None:
                slopes = lags * values.serial ** np.maximum(lags - 1, 0)
                grad_serial = variance * float(np.bincount(lag, grad * correlation, len(lags)) @ slopes)
            return ErrorValues(np.zeros((1, 1)), grad_serial, grad_own, field=field)

        return cov, pullback
