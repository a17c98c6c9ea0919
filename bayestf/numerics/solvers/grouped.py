"""White noise plus the random effects of one grouping: V is block diagonal, with a small block for each level.

A level's columns are Q·R with orthonormal Q, so V⁻¹ = I/σ² + Q(B⁻¹ - I/σ²)Q' for B = σ²I + RΓR'. What the
errors of a period share is then added as columns: `SharedByPeriods`, or with replicates in `crossed`.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.solvers.base import ErrorValues, Layout
from bayestf.numerics.solvers.compound import compound_gradient, compound_parts


class GroupedSolver:
    """All `groupings` have the same levels. The white noise has the variance `ErrorValues.replicate`."""

    def __init__(self, groupings: Mapping[str, Grouping], data: Array) -> None:
        first = next(iter(groupings.values()))
        columns = np.hstack([grouping.columns for grouping in groupings.values()])
        rank = min(columns.shape[1], int(first.counts.max()))
        basis, loadings = np.zeros((len(data), rank)), np.zeros((first.levels, rank, columns.shape[1]))
        order, starts = np.argsort(first.level, kind="stable"), np.cumsum(first.counts) - first.counts
        for count in np.unique(first.counts[first.counts > 0]):
            levels = np.flatnonzero(first.counts == count)
            rows = order[starts[levels, None] + np.arange(count)]
            q, r = np.linalg.qr(columns[rows])
            basis[rows, : r.shape[1]], loadings[levels, : r.shape[1]] = q, r
        edges = np.cumsum([grouping.width for grouping in groupings.values()])[:-1]
        self.loadings = dict(zip(groupings, map(np.ascontiguousarray, np.split(loadings, edges, axis=2)), strict=True))
        self.basis = Grouping(first.level, first.levels, basis)
        self.projected = self.basis.collect(data)
        rest = data - self.basis.spread(self.projected)
        self.rest, self.room = rest.T @ rest, len(data) - self.basis.size

    def at(self, values: ErrorValues) -> "GroupedPrecision":
        return GroupedPrecision(self, values)


class GroupedPrecision:
    """See `base.Precision`."""

    def __init__(self, solver: GroupedSolver, values: ErrorValues) -> None:
        self._solver, self._white, self._series = solver, values.replicate, len(values.cov)
        self._identity = np.eye(solver.basis.width)
        blocks = self._white * self._identity
        for name, loadings in solver.loadings.items():
            blocks = blocks + loadings @ values.random[name] @ loadings.transpose(0, 2, 1)
        single = blocks.shape[1] == 1
        self.inverses = 1 / blocks if single else np.linalg.inv(blocks)
        roots = np.sqrt(blocks) if single else np.linalg.cholesky(blocks)
        self.logdet = 2 * np.log(np.einsum("lii->li", roots)).sum() + solver.room * np.log(self._white)

    @cached_property
    def solved(self) -> Array:
        """B⁻¹Q'D, (levels, rank, width)."""
        return self.by_blocks(self.inverses, self._solver.projected)

    @staticmethod
    def by_blocks(blocks: Array, values: Array) -> Array:
        return blocks * values if blocks.shape[1] == 1 else blocks @ values

    @cached_property
    def gram(self) -> Array:
        solver, width = self._solver, len(self._solver.rest)
        return solver.rest / self._white + solver.projected.reshape(-1, width).T @ self.solved.reshape(-1, width)

    def gradient(self, moment: Array) -> ErrorValues:
        solver, grad_blocks = self._solver, self.grad_blocks(self.solved, moment)
        grad_white = np.einsum("lii->", grad_blocks)
        grad_white += (np.vdot(solver.rest, moment) / self._white - solver.room) / (2 * self._white)
        grad_random = self.grad_random(grad_blocks)
        return ErrorValues(np.zeros((self._series,) * 2), replicate=float(grad_white), random=grad_random)

    def grad_blocks(self, solved: Array, moment: Array) -> Array:
        """In each B."""
        weighted = (solved.reshape(-1, len(moment)) @ moment).reshape(solved.shape)
        return 0.5 * (weighted @ solved.mT - self.inverses)

    def grad_random(self, grad_blocks: Array) -> dict[str, Array]:
        size = self._solver.basis.size
        return {
            name: loadings.reshape(size, -1).T @ (grad_blocks @ loadings).reshape(size, -1)
            for name, loadings in self._solver.loadings.items()
        }

    @cached_property
    def corrections(self) -> Array:
        return self.inverses - self._identity / self._white

    def solve(self, columns: Array) -> Array:
        basis = self._solver.basis
        solved = basis.spread(self.by_blocks(self._white * self.corrections, basis.collect(columns)))
        solved += columns
        solved /= self._white
        return solved

    def entries(self, i: Index, j: Index) -> Array:
        basis = self._solver.basis
        inner = np.einsum("...k,...k->...", basis.spread(self.corrections)[i], basis.columns[j])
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


class SharedByPeriods:
    """Exchangeable errors without replicates: what the series of each period share, as an `Added` column."""

    def __init__(self, layout: Layout) -> None:
        self.columns = np.eye(layout.shape[0])[layout.period]

    def split(self, values: ErrorValues) -> tuple[ErrorValues, Array]:
        apart, shared = compound_parts(values.cov)
        return values._replace(replicate=apart), shared * np.eye(self.columns.shape[1])

    def join(self, values: ErrorValues, grad_rest: ErrorValues, grad_prior: Array) -> ErrorValues:
        grad_cov = compound_gradient(len(values.cov), grad_rest.replicate, grad_prior.trace())
        return grad_rest._replace(cov=grad_cov, replicate=0.0)
