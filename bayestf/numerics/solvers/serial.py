"""AR(1) between periods, times Ω within them, with the exact likelihood of the observed cells.

On the full grid the precision is Q = R⁻¹ ⊗ Ω⁻¹, and R⁻¹ is tridiagonal. Cells whose error is not seen
exactly (empty ones, and all of them when there are replicates) form the set U. With D the precision of
what is seen of them, and M = Q_UU + D,

    V_c⁻¹ = Q - Q_·U M⁻¹ Q_U·        log |V_c| = log |M| - log |Q| - Σ log D  (over D > 0).

R⁻¹ is the identity plus, for each pair of neighbouring periods t and u with correlation c,
(c²(E_tt + E_uu) - c(E_tu + E_ut)) / (1 - c²). So D'V⁻¹D needs only sums over the pairs that share a gap.
"""

from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.numerics.linalg import add_to_diagonal, inverse
from bayestf.numerics.solvers.base import ErrorValues, Layout
from bayestf.numerics.solvers.grid import GridPrecision, GridSolver


def uncertain_cells(layout: Layout) -> Array:
    """The set U, as a mask of the grid."""
    return np.ones(layout.shape, bool) if layout.replicates else layout.counts == 0


class SerialCells:
    """What does not depend on the values: the gaps between periods, and the set U."""

    def __init__(self, layout: Layout) -> None:
        self.shape, self.gaps, self.seen = layout.shape, np.diff(layout.steps), layout.counts > 0
        self.t, self.s = np.nonzero(uncertain_cells(layout))
        self.counts = layout.counts[self.t, self.s]
        # Q_UU is zero but for pairs in the same period or in neighbouring ones.
        self.i, self.j = np.nonzero(np.abs(self.t[:, None] - self.t) <= 1)

    def __call__(self, values: ErrorValues) -> "SerialPrecision":
        return SerialPrecision(self, values)


class Tridiagonal:
    """A symmetric tridiagonal matrix that acts along the periods of a grid."""

    def __init__(self, diagonal: Array, off: Array) -> None:
        self.diagonal, self.off = diagonal, off

    def __matmul__(self, grid: Array) -> Array:
        product = self.diagonal[:, None, None] * grid
        product[1:] += self.off[:, None, None] * grid[:-1]
        product[:-1] += self.off[:, None, None] * grid[1:]
        return product

    def at(self, t: Index, u: Index) -> Array:
        return (t == u) * self.diagonal[t] + (np.abs(t - u) == 1) * np.append(self.off, 0)[np.minimum(t, u)]


def _to_both_ends(per_gap: Array) -> Array:
    return np.append(per_gap, 0) + np.append(0, per_gap)


class SerialPrecision:
    """See `noise_grid.CellPrecision`."""

    def __init__(self, cells: SerialCells, values: ErrorValues) -> None:
        self._cells, self._values = cells, values
        periods, series = cells.shape
        self._within, within_logdet = inverse(values.cov)
        self._carry = values.serial**cells.gaps
        self._fresh = 1 - self._carry**2
        self._between = Tridiagonal(1 + _to_both_ends(1 / self._fresh - 1), -self._carry / self._fresh)
        self.logdet = periods * within_logdet + series * np.log(self._fresh).sum()
        if cells.t.size:
            self._seen_precision = cells.counts / (values.replicate or 1.0)
            block = np.zeros((cells.t.size,) * 2)
            t, s, i, j = cells.t, cells.s, cells.i, cells.j
            block[i, j] = self._full(t[i], s[i], t[j], s[j])
            self._uncertain_cov, logdet = inverse(add_to_diagonal(block, self._seen_precision))
            self.logdet += logdet - np.log(self._seen_precision[cells.counts > 0]).sum()

    def _full(self, t: Index, s: Index, u: Index, v: Index) -> Array:
        return self._between.at(t, u) * self._within[s, v]

    def _denoised(self, grid: Array) -> Array:
        """The expected errors of all cells, given what is seen."""
        t, s = self._cells.t, self._cells.s
        if not t.size:
            return grid
        denoised = grid.copy()
        denoised[t, s] -= self._uncertain_cov @ (self._within @ (self._between @ grid))[t, s]
        return denoised

    def solve(self, grid: Array) -> Array:
        return self._within @ (self._between @ self._denoised(grid))

    def entries(self, t: Index, s: Index, u: Index, v: Index) -> Array:
        cells, full = self._cells, self._full(t, s, u, v)
        if not cells.t.size:
            return full
        left = self._full(t[..., None], s[..., None], cells.t, cells.s) @ self._uncertain_cov
        right = self._full(u[..., None], v[..., None], cells.t, cells.s)
        return full - np.einsum("...k,...k->...", left, right, optimize=True)

    def period_logdets(self) -> Array:
        seen = self._cells.seen
        t, s = np.arange(len(seen))[:, None, None], np.arange(seen.shape[1])
        blocks = self.entries(t, s[None, :, None], t, s[None, None, :]) * (seen[:, :, None] & seen[:, None, :])
        np.einsum("tii->ti", blocks)[...] += ~seen
        return -np.linalg.slogdet(blocks)[1]

    def gradient(self, grid: Array, solved: Array, moment: Array) -> ErrorValues:
        cells, carry, fresh = self._cells, self._carry, self._fresh
        periods, series = cells.shape
        d_carry = cells.gaps * self._values.serial ** (cells.gaps - 1)
        d_between = Tridiagonal(_to_both_ends(2 * carry * d_carry / fresh**2), -(1 + carry**2) * d_carry / fresh**2)
        # The expected errors minimise the quadratic form, so their own change drops out of its gradient.
        errors = self._denoised(grid)
        weighted = (errors.reshape(-1, len(moment)) @ moment).reshape(errors.shape)
        scatter = ((self._between @ errors) @ weighted.transpose(0, 2, 1)).sum(axis=0)
        grad_serial = np.vdot(d_between @ errors, self._within @ weighted)
        grad_serial -= 2 * series * (carry * d_carry / fresh).sum()
        grad_replicate = 0.0
        if cells.t.size:
            t, s, i, j = cells.t, cells.s, cells.i, cells.j
            cov = self._uncertain_cov[i, j]
            np.add.at(scatter, (s[i], s[j]), cov * self._between.at(t[i], t[j]))
            grad_serial += cov @ (d_between.at(t[i], t[j]) * self._within[s[i], s[j]])
        if self._values.replicate:
            solver = (grid - errors)[cells.t, cells.s]
            spread = ((solver @ moment) * solver).sum(axis=1) + self._uncertain_cov.diagonal()
            grad_replicate = (self._seen_precision @ spread - cells.seen.sum()) / (2 * self._values.replicate)
        grad_cov = 0.5 * (self._within @ scatter @ self._within - periods * self._within)
        return ErrorValues(grad_cov, -0.5 * float(grad_serial), float(grad_replicate))


def suits(layout: Layout, width: int) -> bool:
    """Whether the sums are smaller than the data, and of modest size."""
    periods, series = layout.shape
    sums = 1 + 2 * len(np.unique(np.diff(layout.steps)))
    return bool((layout.counts == 1).all()) and sums * series < periods and sums * (series * width) ** 2 < 1e7


class LongSolver(GridSolver):
    def __init__(self, layout: Layout, data: Array) -> None:
        super().__init__(layout, data, SerialCells(layout))
        (periods, series), width = layout.shape, data.shape[1]
        self.gaps, kind, self.pairs = np.unique(np.diff(layout.steps), return_inverse=True, return_counts=True)
        flat = data.reshape(periods, -1)
        ends = [(flat[:-1][kind == k], flat[1:][kind == k]) for k in range(len(self.gaps))]
        sums = [flat.T @ flat, *(a.T @ a + b.T @ b for a, b in ends), *(a.T @ b + b.T @ a for a, b in ends)]
        self.sums = np.reshape(sums, (-1, series, width, series, width)).swapaxes(2, 3).reshape(-1, width**2)

    def at(self, values: ErrorValues) -> "LongPrecision":
        return LongPrecision(self, values)


class LongPrecision(GridPrecision):
    """See `noise.Precision`."""

    def __init__(self, solver: LongSolver, values: ErrorValues) -> None:
        self._solver, self._long, self._values, self._extra = solver, solver, values, 0
        periods, series = solver.layout.shape
        self._within, within_logdet = inverse(values.cov)
        self._carry = carry = values.serial**solver.gaps
        self._fresh = 1 - carry**2
        self._weights = np.concatenate([[1], carry**2 / self._fresh, -carry / self._fresh])
        self.logdet = periods * within_logdet + series * solver.pairs @ np.log(self._fresh)

    @cached_property
    def gram(self) -> Array:
        width = self._long.grid.shape[2]
        return ((self._weights[:, None] * self._within.ravel()).ravel() @ self._long.sums).reshape(width, width)

    def gradient(self, moment: Array) -> ErrorValues:
        solver, carry, fresh, within = self._long, self._carry, self._fresh, self._within
        periods, series = solver.layout.shape
        scatters = (solver.sums @ moment.ravel()).reshape(len(self._weights), -1)
        d_carry = solver.gaps * self._values.serial ** (solver.gaps - 1)
        d_weights = np.concatenate([2 * carry * d_carry / fresh**2, -(1 + carry**2) * d_carry / fresh**2])
        grad_serial = (
            series * solver.pairs @ (carry * d_carry / fresh) - 0.5 * d_weights @ scatters[1:] @ within.ravel()
        )
        scatter = (self._weights @ scatters).reshape(series, series)
        return ErrorValues(0.5 * (within @ scatter @ within - periods * within), float(grad_serial))
