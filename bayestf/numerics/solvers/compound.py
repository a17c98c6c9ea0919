"""Independent or exchangeable errors, one row to a cell: the work per evaluation does not grow with the rows.

A period with m rows has V⁻¹ = (I - 11'/m) / contrast + (11'/m) / (contrast + m·shared), where `shared`
is the covariance of two series and `contrast` is the variance less that.
"""

from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.numerics.linalg import group_sums
from bayestf.numerics.solvers.base import ErrorValues, Layout
from bayestf.numerics.solvers.columns import cross_products, split_columns


def compound_parts(cov: Array) -> tuple[float, float]:
    """The variance that each series has apart from the others, and the covariance that they share."""
    shared = cov[0, 1] if len(cov) > 1 else 0.0
    return cov[0, 0] - shared, shared


def compound_gradient(size: int, grad_apart: float, grad_shared: float) -> Array:
    """A gradient in Ω that agrees with these, in its `compound_parts`."""
    cov = np.full((size, size), (grad_shared - grad_apart) / max(size * (size - 1), 1))
    np.fill_diagonal(cov, grad_apart / size)
    return cov


class CompoundSolver:
    """The data's cross-products, split into contrasts within periods and period means by period size."""

    def __init__(self, layout: Layout, data: Array) -> None:
        self.layout = layout
        self.sizes = np.bincount(layout.period)
        self.distinct, self.size_class, self.periods = np.unique(self.sizes, return_inverse=True, return_counts=True)
        means = group_sums(data, layout.period_starts) / np.sqrt(self.sizes)[:, None]
        self.contrasts, self.within = len(data) - len(self.sizes), np.zeros((data.shape[1],) * 2)
        if self.contrasts:
            self.within = cross_products(split_columns(data, layout)) - means.T @ means
        # The periods of one size count only by their cross-products, for which a triangle has rows enough.
        classes = [means[self.size_class == k] for k in range(len(self.distinct))]
        roots = [np.linalg.qr(part, "r") if len(part) > part.shape[1] else part for part in classes]
        self.between, self.class_of = np.vstack(roots), np.repeat(np.arange(len(roots)), list(map(len, roots)))

    def at(self, values: ErrorValues) -> "CompoundPrecision":
        return CompoundPrecision(self, values.cov)


class CompoundPrecision:
    """See `base.Precision`."""

    def __init__(self, solver: CompoundSolver, cov: Array) -> None:
        self._solver = solver
        self._contrast, shared = compound_parts(cov)
        self._level = self._contrast + solver.distinct * shared
        if not (self._contrast > 0 and self._level.min() > 0):
            raise np.linalg.LinAlgError("the error covariance is not positive definite")
        self.logdet = solver.contrasts * np.log(self._contrast) + solver.periods @ np.log(self._level)

    @cached_property
    def gram(self) -> Array:
        solver = self._solver
        return solver.within / self._contrast + (solver.between.T / self._level[solver.class_of]) @ solver.between

    def gradient(self, moment: Array) -> ErrorValues:
        solver, size = self._solver, self._solver.layout.n_series
        squares = np.bincount(solver.class_of, np.einsum("ij,ij->i", solver.between @ moment, solver.between))
        grad_level = (squares / self._level - solver.periods) / (2 * self._level)
        grad_contrast = (np.vdot(solver.within, moment) / self._contrast - solver.contrasts) / (2 * self._contrast)
        return ErrorValues(compound_gradient(size, grad_contrast + grad_level.sum(), grad_level @ solver.distinct))

    @cached_property
    def _off_diagonal(self) -> Array:
        solver = self._solver
        return (1 / self._level[solver.size_class] - 1 / self._contrast) / solver.sizes

    def solve(self, columns: Array) -> Array:
        layout = self._solver.layout
        solved = (group_sums(columns, layout.period_starts) * self._off_diagonal[:, None])[layout.period]
        solved += columns / self._contrast
        return solved

    def entries(self, i: Index, j: Index) -> Array:
        period = self._solver.layout.period
        return (i == j) / self._contrast + (period[i] == period[j]) * self._off_diagonal[period[i]]

    def period_logdets(self) -> Array:
        solver = self._solver
        return (solver.sizes - 1) * np.log(self._contrast) + np.log(self._level)[solver.size_class]
