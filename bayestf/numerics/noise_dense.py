"""V as one matrix over the rows, for random effects that outnumber them and have no structure to use."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.linalg import add_to_diagonal, inverse
from bayestf.numerics.noise import ErrorValues, Layout


class CellCovariance:
    """serial^|t-u| · Ω_sv for some cells of the grid, which may repeat."""

    def __init__(self, layout: Layout, cells: Index) -> None:
        period, self._series = np.divmod(cells, layout.n_series)
        self._lags, lag = np.unique(np.abs(layout.steps[:, None] - layout.steps), return_inverse=True)
        self._lag = lag.reshape(len(layout.steps), -1)[period][:, period]
        self._membership = np.eye(layout.n_series)[self._series]

    def __call__(self, values: ErrorValues) -> Array:
        return values.cov[self._series][:, self._series] * (values.serial**self._lags)[self._lag]

    def gradient(self, values: ErrorValues, by_matrix: Array) -> tuple[Array, float]:
        """In Ω and in the serial correlation."""

        def by_pair(of_lag: Array) -> Array:
            return self._membership.T @ (by_matrix * of_lag[self._lag]) @ self._membership

        slopes = self._lags * values.serial ** np.maximum(self._lags - 1, 0)
        return by_pair(values.serial**self._lags), float(np.vdot(by_pair(slopes), values.cov))


class DenseNoise:
    def __init__(self, layout: Layout, groupings: Mapping[str, Grouping], data: Array) -> None:
        self.cells, self.groupings, self.data = CellCovariance(layout, layout.cell), groupings, data
        self.together = {name: grouping.level[:, None] == grouping.level for name, grouping in groupings.items()}

    def at(self, values: ErrorValues) -> "DensePrecision":
        return DensePrecision(self, values)


class DensePrecision:
    """See `noise.Precision`."""

    def __init__(self, noise: DenseNoise, values: ErrorValues) -> None:
        self._noise, self._values = noise, values
        cov = add_to_diagonal(noise.cells(values), values.replicate)
        for name, grouping in noise.groupings.items():
            cov += noise.together[name] * (grouping.columns @ values.random[name] @ grouping.columns.T)
        self._inverse, self.logdet = inverse(cov)

    @cached_property
    def _solved(self) -> Array:
        return self._inverse @ self._noise.data

    @cached_property
    def gram(self) -> Array:
        return self._noise.data.T @ self._solved

    def gradient(self, moment: Array) -> ErrorValues:
        noise = self._noise
        by_matrix = 0.5 * (self._solved @ moment @ self._solved.T - self._inverse)
        by_random = {
            name: grouping.columns.T @ (by_matrix * noise.together[name]) @ grouping.columns
            for name, grouping in noise.groupings.items()
        }
        return ErrorValues(*noise.cells.gradient(self._values, by_matrix), by_matrix.trace(), random=by_random)

    def solve(self, columns: Array) -> Array:
        return self._inverse @ columns

    def entries(self, i: Index, j: Index) -> Array:
        return self._inverse[i, j]
