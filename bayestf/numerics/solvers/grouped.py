"""White noise plus the random effects of one grouping: V is block diagonal, with a small block for each level.

A level's columns are Q·R with orthonormal Q, so V⁻¹ = I/σ² + Q(B⁻¹ - I/σ²)Q' for B = σ²I + RΓR'. What the
errors of a period share is then added as columns: `SharedByCells` or `SharedByPeriods`.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.solvers.base import ErrorValues, Layout
from bayestf.numerics.solvers.dense import CellCovariance


class GroupedSolver:
    """All `groupings` have the same levels. The white noise has the variance `ErrorValues.replicate`."""

    def __init__(self, groupings: Mapping[str, Grouping], data: Array) -> None:
        first = next(iter(groupings.values()))
        columns = np.hstack([grouping.columns for grouping in groupings.values()])
        rank = min(columns.shape[1], int(first.counts.max()))
        basis, loadings = np.zeros((len(data), rank)), np.zeros((first.levels, rank, columns.shape[1]))
        for level, rows in enumerate(first.rows):
            q, r = np.linalg.qr(columns[rows])
            basis[rows, : len(r)], loadings[level, : len(r)] = q, r
        edges = np.cumsum([grouping.width for grouping in groupings.values()])[:-1]
        self.loadings = dict(zip(groupings, map(np.ascontiguousarray, np.split(loadings, edges, axis=2)), strict=True))
        self.basis = Grouping(first.level, first.levels, basis)
        self.projected = self.basis.collect(data)
        rest = data - self.basis.spread(self.projected)
        self.rest, self.room = rest.T @ rest, len(data) - self.basis.size

    def at(self, values: ErrorValues) -> "GroupedPrecision":
        return GroupedPrecision(self, values)


class GroupedPrecision:
    """See `noise.Precision`."""

    def __init__(self, solver: GroupedSolver, values: ErrorValues) -> None:
        self._solver, self._white, self._series = solver, values.replicate, len(values.cov)
        self._identity = np.eye(solver.basis.width)
        blocks = self._white * self._identity
        for name, loadings in solver.loadings.items():
            blocks = blocks + loadings @ values.random[name] @ loadings.transpose(0, 2, 1)
        single = blocks.shape[1] == 1
        self._inverses = 1 / blocks if single else np.linalg.inv(blocks)
        roots = np.sqrt(blocks) if single else np.linalg.cholesky(blocks)
        self.logdet = 2 * np.log(np.einsum("lii->li", roots)).sum() + solver.room * np.log(self._white)

    @cached_property
    def _solved(self) -> Array:
        return self._inverses @ self._solver.projected

    @cached_property
    def gram(self) -> Array:
        solver, width = self._solver, len(self._solver.rest)
        return solver.rest / self._white + solver.projected.reshape(-1, width).T @ self._solved.reshape(-1, width)

    def gradient(self, moment: Array) -> ErrorValues:
        solver, solved = self._solver, self._solved
        weighted = (solved.reshape(-1, len(moment)) @ moment).reshape(solved.shape)
        grad_blocks = 0.5 * (weighted @ solved.transpose(0, 2, 1) - self._inverses)
        grad_white = np.einsum("lii->", grad_blocks)
        grad_white += (np.vdot(solver.rest, moment) / self._white - solver.room) / (2 * self._white)
        grad_random = {
            name: loadings.reshape(solver.basis.size, -1).T @ (grad_blocks @ loadings).reshape(solver.basis.size, -1)
            for name, loadings in solver.loadings.items()
        }
        return ErrorValues(np.zeros((self._series,) * 2), replicate=float(grad_white), random=grad_random)

    @cached_property
    def _corrections(self) -> Array:
        return self._inverses - self._identity / self._white

    def solve(self, columns: Array) -> Array:
        basis = self._solver.basis
        return columns / self._white + basis.spread(self._corrections @ basis.collect(columns))

    def entries(self, i: Index, j: Index) -> Array:
        basis = self._solver.basis
        inner = np.einsum("...k,...k->...", basis.spread(self._corrections)[i], basis.columns[j])
        return (i == j) / self._white + (basis.level[i] == basis.level[j]) * inner


class WhiteSolver:
    """Independent errors without replicates, whose variance is all white noise."""

    def __init__(self, grouped: GroupedSolver) -> None:
        self._grouped = grouped

    def at(self, values: ErrorValues) -> "_WhitePrecision":
        return _WhitePrecision(self._grouped, values._replace(replicate=values.cov[0, 0]))


class _WhitePrecision(GroupedPrecision):
    def gradient(self, moment: Array) -> ErrorValues:
        grad = super().gradient(moment)
        return grad._replace(cov=grad.replicate / self._series * np.eye(self._series), replicate=0.0)


class SharedByCells:
    """With replicates: the error of each cell, as an `Added` column."""

    def __init__(self, layout: Layout) -> None:
        cells, cell = np.unique(layout.cell, return_inverse=True)
        self.columns = np.eye(len(cells))[cell]
        self._cov = CellCovariance(layout, cells)

    def split(self, values: ErrorValues) -> tuple[ErrorValues, Array]:
        return values, self._cov(values)

    def join(self, values: ErrorValues, grad_rest: ErrorValues, grad_prior: Array) -> ErrorValues:
        grad = self._cov.gradient(values, grad_prior)
        return grad_rest._replace(cov=grad.cov, serial=grad.serial, shared_serial=grad.shared_serial)


class SharedByPeriods:
    """Exchangeable errors without replicates: what the series of each period share, as an `Added` column."""

    def __init__(self, layout: Layout) -> None:
        self.columns = np.eye(layout.shape[0])[layout.period]

    def split(self, values: ErrorValues) -> tuple[ErrorValues, Array]:
        shared = values.cov[0, 1] if len(values.cov) > 1 else 0.0
        return values._replace(replicate=values.cov[0, 0] - shared), shared * np.eye(self.columns.shape[1])

    def join(self, values: ErrorValues, grad_rest: ErrorValues, grad_prior: Array) -> ErrorValues:
        size = len(values.cov)
        grad_cov = np.full((size, size), (grad_prior.trace() - grad_rest.replicate) / max(size * (size - 1), 1))
        np.fill_diagonal(grad_cov, grad_rest.replicate / size)
        return grad_rest._replace(cov=grad_cov, replicate=0.0)
