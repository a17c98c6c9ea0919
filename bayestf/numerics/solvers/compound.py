"""Independent or exchangeable errors, one row to a cell: the work per evaluation does not grow with the rows.

A period with m rows has V⁻¹ = (I - 11'/m) / contrast + (11'/m) / (contrast + m·shared), where `shared`
is the covariance of two series and `contrast` is the variance less that.
"""

from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.numerics.linalg import group_sums
from bayestf.numerics.solvers.base import ErrorValues, Layout


class CompoundSolver:
    """The data's cross-products, split into contrasts within periods and period means by period size."""

    def __init__(self, layout: Layout, data: Array) -> None:
        self.layout = layout
        self.sizes = np.bincount(layout.period)
        self.distinct, self.size_class, self.periods = np.unique(self.sizes, return_inverse=True, return_counts=True)
        means = group_sums(data, layout.period_starts) / np.sqrt(self.sizes)[:, None]
        classes = [means[self.size_class == k] for k in range(len(self.distinct))]
        self.between = np.stack([(part.T @ part).ravel() for part in classes])
        self.contrasts = len(data) - len(self.sizes)
        self.within = data.T @ data - means.T @ means if self.contrasts else np.zeros((data.shape[1],) * 2)

    def at(self, values: ErrorValues) -> "CompoundPrecision":
        return CompoundPrecision(self, values.cov)


class CompoundPrecision:
    """See `noise.Precision`."""

    def __init__(self, solver: CompoundSolver, cov: Array) -> None:
        self._solver = solver
        shared = cov[0, 1] if len(cov) > 1 else 0.0
        self._contrast = cov[0, 0] - shared
        self._level = self._contrast + solver.distinct * shared
        if not (self._contrast > 0 and self._level.min() > 0):
            raise np.linalg.LinAlgError("the error covariance is not positive definite")
        self.logdet = solver.contrasts * np.log(self._contrast) + solver.periods @ np.log(self._level)

    @cached_property
    def gram(self) -> Array:
        within = self._solver.within
        return within / self._contrast + ((1 / self._level) @ self._solver.between).reshape(within.shape)

    def gradient(self, moment: Array) -> ErrorValues:
        solver, size = self._solver, self._solver.layout.n_series
        grad_level = (solver.between @ moment.ravel() / self._level - solver.periods) / (2 * self._level)
        grad_contrast = (np.vdot(solver.within, moment) / self._contrast - solver.contrasts) / (2 * self._contrast)
        grad_variance = grad_contrast + grad_level.sum()
        grad_shared = grad_level @ solver.distinct - grad_variance
        cov = np.full((size, size), grad_shared / max(size * (size - 1), 1))
        np.fill_diagonal(cov, grad_variance / size)
        return ErrorValues(cov)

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
