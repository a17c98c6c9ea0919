"""A sampled curve's columns, cut to their rank, with the prior that they give it."""

from dataclasses import dataclass

import numpy as np

from bayestf.core.arrays import Array
from bayestf.engines.regression.model.columns import Columns
from bayestf.numerics.linalg import group_sums
from bayestf.numerics.windows.priors import AdaptivePrior, WeightsPrior
from bayestf.terms.sampled import SampledCurve


@dataclass(frozen=True, eq=False)
class SampledColumns:
    """The term's columns are `basis` times `loadings`."""

    term: SampledCurve
    basis: Array
    """(rows, rank)"""
    loadings: Array
    """(rank, positions)"""
    prior: AdaptivePrior | WeightsPrior

    @classmethod
    def of(cls, term: SampledCurve, columns: Columns) -> "SampledColumns":
        regressors = term.columns
        used, of_row = np.unique(regressors.of_row, return_inverse=True)
        left, singular, right = np.linalg.svd(regressors.values[used], full_matrices=False)
        keep = singular > 1e-11 * singular[0]
        unit = float(np.sqrt(np.mean(regressors.multiplier**2))) or 1.0
        basis = left[of_row][:, keep] * regressors.multiplier[:, None] / unit
        loadings = unit * singular[keep, None] * right[keep]
        signal_root = _signal_root(basis, columns) @ loadings
        if (signal_root**2).sum() <= 1e-18 * (loadings**2).sum() / len(used):
            raise term.unidentified()
        return cls(term, basis, loadings, term.prior(signal_root))

    def basis_given(self, loading_of_row: Array) -> Array:
        """A series' loading acts on the driver less its mean."""
        return self.basis + (loading_of_row[:, None] - 1) * (self.basis - self.basis.mean(axis=0))


def _signal_root(basis: Array, columns: Columns) -> Array:
    """The root of the columns' covariance beyond the formula: between periods, plus within them over the series."""
    layout = columns.layout
    with_priors = columns.panel.design.fixed[:, list(columns.normals)]
    basis, with_priors = map(columns.reduction.less_flat, (basis, with_priors))
    basis = basis - with_priors @ np.linalg.lstsq(with_priors, basis)[0]
    means = (group_sums(basis, layout.period_starts) / np.bincount(layout.period)[:, None])[layout.period]
    return np.linalg.qr(means + (basis - means) / np.sqrt(layout.n_series), mode="r") / np.sqrt(len(basis))
