"""Any Ω and any pattern of missing cells or replicates, on the (period, series) grid.

Rows split into cell means and departures from them. The departures are independent noise. The means
have covariance V_c, which a cell solver handles: `PatternCells` here, `SerialCells` under AR(1).
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.numerics.linalg import group_sums
from bayestf.numerics.solvers.base import ErrorValues, Layout


class CellPrecision(Protocol):
    """V_c⁻¹. Grids have the shape (periods, series, k) and are zero at empty cells."""

    logdet: float

    def solve(self, grid: Array) -> Array: ...

    def entries(self, t: Index, s: Index, u: Index, v: Index) -> Array: ...

    def of_data(self, grid: Array) -> "CellData": ...

    def period_logdets(self) -> Array: ...


class CellData(NamedTuple):
    """`Precision.gram` and `Precision.gradient`, of the cell means."""

    gram: Array
    gradient: Callable[[Array], ErrorValues]


class GridSolver:
    """The data as a grid of cell means, and the cross-products of the departures from them."""

    def __init__(self, layout: Layout, data: Array, cells: Callable[[ErrorValues], CellPrecision]) -> None:
        self.layout, self.cells = layout, cells
        self.filled, self.starts, self.sizes = np.unique(layout.cell, return_index=True, return_counts=True)
        self.row_size = layout.counts.ravel()[layout.cell]
        self.log_sizes = np.log(self.sizes).sum()
        self.grid = self.means(data)
        if layout.replicates:
            departures = data - self.rows(self.grid)
            self.within = departures.T @ departures

    def means(self, columns: Array) -> Array:
        if not self.layout.replicates and len(columns) == self.layout.counts.size:
            return columns.reshape(*self.layout.shape, -1)
        grid = np.zeros((self.layout.counts.size, columns.shape[1]))
        grid[self.filled] = group_sums(columns, self.starts) / self.sizes[:, None]
        return grid.reshape(*self.layout.shape, -1)

    def rows(self, grid: Array) -> Array:
        return grid.reshape(-1, grid.shape[2])[self.layout.cell]

    def at(self, values: ErrorValues) -> "GridPrecision":
        return GridPrecision(self, values)


class GridPrecision:
    """See `base.Precision`."""

    def __init__(self, solver: GridSolver, values: ErrorValues) -> None:
        self._solver, self._values, self._replicate = solver, values, values.replicate
        self._extra = solver.layout.replicates
        self.logdet = self._cells.logdet
        if self._extra:
            self.logdet += self._extra * np.log(values.replicate) + solver.log_sizes

    @cached_property
    def _cells(self) -> CellPrecision:
        return self._solver.cells(self._values)

    @cached_property
    def _of_means(self) -> CellData:
        return self._cells.of_data(self._solver.grid)

    @cached_property
    def gram(self) -> Array:
        gram = self._of_means.gram
        return gram + self._solver.within / self._replicate if self._extra else gram

    def gradient(self, moment: Array) -> ErrorValues:
        gradient = self._of_means.gradient(moment)
        if not self._extra:
            return gradient
        within = (np.vdot(self._solver.within, moment) / self._replicate - self._extra) / (2 * self._replicate)
        return gradient._replace(replicate=gradient.replicate + float(within))

    def solve(self, columns: Array) -> Array:
        solver = self._solver
        means = solver.means(columns)
        solved = solver.rows(self._cells.solve(means))
        if self._extra:
            return solved / solver.row_size[:, None] + (columns - solver.rows(means)) / self._replicate
        return solved

    def entries(self, i: Index, j: Index) -> Array:
        layout, size = self._solver.layout, self._solver.row_size
        cells = self._cells.entries(layout.period[i], layout.series[i], layout.period[j], layout.series[j])
        if not self._extra:
            return cells
        departures = (i == j) - (layout.cell[i] == layout.cell[j]) / size[i]
        return cells / (size[i] * size[j]) + departures / self._replicate

    def period_logdets(self) -> Array:
        logdets = self._cells.period_logdets()
        if not self._extra:
            return logdets
        sizes = np.maximum(self._solver.layout.counts, 1)
        return logdets + ((sizes - 1) * np.log(self._replicate) + np.log(sizes)).sum(axis=1)


class PatternCells:
    """Independent periods. Each distinct pattern of cell counts is factored once."""

    def __init__(self, layout: Layout) -> None:
        numbers: dict[bytes, int] = {}
        self.pattern = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in layout.counts])
        self.periods = np.bincount(self.pattern)
        patterns = np.frombuffer(b"".join(numbers), layout.counts.dtype).reshape(len(numbers), -1)
        seen = patterns > 0
        self.mask = seen[:, :, None] & seen[:, None, :]
        self.empty = (~seen).astype(float)
        self.share = seen / np.maximum(patterns, 1)

    def __call__(self, values: ErrorValues) -> "PatternPrecision":
        return PatternPrecision(self, values)


class PatternPrecision:
    """See `CellPrecision`."""

    def __init__(self, cells: PatternCells, values: ErrorValues) -> None:
        self._cells = cells
        # A one on the diagonal of each empty cell keeps every pattern the same size.
        covs = values.cov * cells.mask
        np.einsum("pii->pi", covs)[...] += cells.empty + values.replicate * cells.share
        self._logdets = 2 * np.log(np.einsum("pii->pi", np.linalg.cholesky(covs))).sum(axis=1)
        self._inverses = np.linalg.inv(covs) * cells.mask
        self.logdet = cells.periods @ self._logdets

    def solve(self, grid: Array) -> Array:
        single = len(self._inverses) == 1
        return (self._inverses[0] if single else self._inverses[self._cells.pattern]) @ grid

    def entries(self, t: Index, s: Index, u: Index, v: Index) -> Array:
        return (t == u) * self._inverses[self._cells.pattern[t], s, v]

    def of_data(self, grid: Array) -> CellData:
        solved, width = self.solve(grid), grid.shape[2]
        return CellData(grid.reshape(-1, width).T @ solved.reshape(-1, width), partial(self._gradient, solved))

    def _gradient(self, solved: Array, moment: Array) -> ErrorValues:
        cells = self._cells
        weighted = (solved.reshape(-1, len(moment)) @ moment).reshape(solved.shape)
        grad_periods = weighted @ solved.transpose(0, 2, 1) - self._inverses[cells.pattern]
        grad_replicate = np.vdot(np.einsum("tii->ti", grad_periods), cells.share[cells.pattern])
        return ErrorValues(0.5 * grad_periods.sum(axis=0), 0.0, 0.5 * float(grad_replicate))

    def period_logdets(self) -> Array:
        return self._logdets[self._cells.pattern]
