"""V as one matrix over the rows, for random effects that outnumber them and have no structure to use."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.linalg import add_to_diagonal, inverse
from bayestf.numerics.solvers.base import ErrorValues, Layout, best_weights


class CellCovariance:
    """serial^|t-u| · Ω_sv for some cells of the grid, which may repeat."""

    def __init__(self, layout: Layout, cells: Index) -> None:
        period, self._series = np.divmod(cells, layout.n_series)
        self._lags, lag = np.unique(np.abs(layout.steps[:, None] - layout.steps), return_inverse=True)
        self._lag = lag.reshape(len(layout.steps), -1)[period][:, period]
        self._membership = np.eye(layout.n_series)[self._series]

    def __call__(self, values: ErrorValues) -> Array:
        cov = values.cov[self._series][:, self._series] * (values.serial**self._lags)[self._lag]
        if values.shared_serial is not None:
            average_variance = best_weights(values.cov)[1]
            cov += average_variance * (values.shared_serial**self._lags - values.serial**self._lags)[self._lag]
        return cov

    def gradient(self, values: ErrorValues, grad_matrix: Array) -> ErrorValues:
        """In Ω and in the serial correlations."""

        def grad_pair(of_lag: Array) -> Array:
            return self._membership.T @ (grad_matrix * of_lag[self._lag]) @ self._membership

        def grad_slopes(serial: float) -> Array:
            return grad_pair(self._lags * serial ** np.maximum(self._lags - 1, 0))

        grad_cov, own = grad_pair(values.serial**self._lags), grad_slopes(values.serial)
        if values.shared_serial is None:
            return ErrorValues(grad_cov, float(np.vdot(own, values.cov)))
        weights, variance = best_weights(values.cov)
        grad_variance = (grad_pair(values.shared_serial**self._lags) - grad_cov).sum()
        return ErrorValues(
            grad_cov + grad_variance * np.outer(weights, weights),
            float(np.vdot(own, values.cov - variance)),
            shared_serial=variance * grad_slopes(values.shared_serial).sum(),
        )


class DenseSolver:
    def __init__(self, layout: Layout, groupings: Mapping[str, Grouping], data: Array) -> None:
        self.cells, self.groupings, self.data = CellCovariance(layout, layout.cell), groupings, data
        self.together = {name: grouping.level[:, None] == grouping.level for name, grouping in groupings.items()}

    def at(self, values: ErrorValues) -> "DensePrecision":
        return DensePrecision(self, values)


class DensePrecision:
    """See `base.Precision`."""

    def __init__(self, solver: DenseSolver, values: ErrorValues) -> None:
        self._solver, self._values = solver, values
        cov = add_to_diagonal(solver.cells(values), values.replicate)
        for name, grouping in solver.groupings.items():
            cov += solver.together[name] * (grouping.columns @ values.random[name] @ grouping.columns.T)
        self._inverse, self.logdet = inverse(cov)

    @cached_property
    def _solved(self) -> Array:
        return self._inverse @ self._solver.data

    @cached_property
    def gram(self) -> Array:
        return self._solver.data.T @ self._solved

    def gradient(self, moment: Array) -> ErrorValues:
        solver = self._solver
        grad_matrix = 0.5 * (self._solved @ moment @ self._solved.T - self._inverse)
        grad_random = {
            name: grouping.columns.T @ (grad_matrix * solver.together[name]) @ grouping.columns
            for name, grouping in solver.groupings.items()
        }
        grad_cells = solver.cells.gradient(self._values, grad_matrix)
        return grad_cells._replace(replicate=grad_matrix.trace(), random=grad_random)

    def solve(self, columns: Array) -> Array:
        return self._inverse @ columns

    def entries(self, i: Index, j: Index) -> Array:
        return self._inverse[i, j]
