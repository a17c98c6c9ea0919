"""AR(1) between periods, times Ω within them, with the exact likelihood of the observed cells.

On the full grid the precision is Q = R⁻¹ ⊗ Ω⁻¹, and R⁻¹ is tridiagonal. Cells whose error is not seen
exactly (empty ones, and all of them when there are replicates) form the set U. With D the precision of
what is seen of them, and M = Q_UU + D,

    V_c⁻¹ = Q - Q_·U M⁻¹ Q_U·        log |V_c| = log |M| - log |Q| - Σ log D  (over D > 0).

M links only neighbouring periods, so it is factored along them.

R⁻¹ is the identity plus, for each pair of neighbouring periods t and u with correlation c,
(c²(E_tt + E_uu) - c(E_tu + E_ut)) / (1 - c²). So D'V⁻¹D needs only sums over the pairs that share a gap.

Where the best average has a correlation of its own, Q is the sum of two such products, its `ErrorStrata`.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bayestf.core.arrays import Array, Index
from bayestf.numerics.linalg import inverse
from bayestf.numerics.solvers.base import ErrorValues, Layout, piece_by_piece
from bayestf.numerics.solvers.chained import ChainedFactor, Links
from bayestf.numerics.solvers.grid import CellData, GridPrecision, GridSolver


def uncertain_cells(layout: Layout) -> Array:
    """The set U, as a mask of the grid."""
    return np.ones(layout.shape, bool) if layout.replicates else layout.counts == 0


class SerialCells:
    """What does not depend on the values: the gaps between periods, and the set U."""

    def __init__(self, layout: Layout) -> None:
        self.shape, self.gaps, self.seen = layout.shape, np.diff(layout.steps), layout.counts > 0
        self.t, self.s = np.nonzero(uncertain_cells(layout))
        self.counts = layout.counts[self.t, self.s]
        self.links = links = Links(self.t)
        t, u = self.t[links.i], self.t[links.j]
        self.in_band = np.where(t == u, t, len(layout.steps) + u)
        """For each entry of Q_UU, its place in a `Tridiagonal.band`; and `in_cov` is that in a flattened Ω."""
        self.in_cov = self.s[links.i] * layout.n_series + self.s[links.j]
        self.on_diagonal = np.flatnonzero(links.i == links.j)

    def __call__(self, values: ErrorValues) -> "SerialPrecision":
        return SerialPrecision(self, values)


class Tridiagonal:
    """A symmetric tridiagonal matrix that acts along the periods of a grid."""

    def __init__(self, diagonal: Array, off: Array) -> None:
        self.diagonal, self.off, self.band = diagonal, off, np.append(diagonal, off)

    def __matmul__(self, grid: Array) -> Array:
        if grid.size > 20_000:  # one pass, where NumPy makes five
            bands = [np.append(self.off, 0), self.diagonal, np.append(0, self.off)]
            matrix = scipy.sparse.dia_array((bands, [-1, 0, 1]), (len(grid),) * 2).tocsr()
            return (matrix @ grid.reshape(len(grid), -1)).reshape(grid.shape)
        product = self.diagonal[:, None, None] * grid
        product[1:] += self.off[:, None, None] * grid[:-1]
        product[:-1] += self.off[:, None, None] * grid[1:]
        return product

    def at(self, t: Index, u: Index) -> Array:
        return (t == u) * self.diagonal[t] + (np.abs(t - u) == 1) * np.append(self.off, 0)[np.minimum(t, u)]


def _to_both_ends(per_gap: Array) -> Array:
    return np.append(per_gap, 0) + np.append(0, per_gap)


class Stratum(NamedTuple):
    """Some directions among the series, which follow one AR(1). Its arrays have an entry for each gap."""

    within: Array
    """Its part of Ω⁻¹."""
    rank: int
    carry: Array
    fresh: Array
    carry_slope: Array
    """In the serial correlation."""

    @classmethod
    def of(cls, within: Array, rank: int, serial: float, gaps: Index) -> "Stratum":
        carry = serial**gaps
        return cls(within, rank, carry, 1 - carry**2, gaps * serial ** (gaps - 1))

    @property
    def terms(self) -> tuple[Array, Array]:
        """What each pair of periods adds to R⁻¹: on its diagonal, and off it."""
        return self.carry**2 / self.fresh, -self.carry / self.fresh

    @property
    def term_slopes(self) -> tuple[Array, Array]:
        common = self.carry_slope / self.fresh**2
        return 2 * self.carry * common, -(1 + self.carry**2) * common

    @property
    def logdet_slopes(self) -> Array:
        return -2 * self.rank * self.carry * self.carry_slope / self.fresh


class ErrorStrata:
    """All directions together; or the departures from the best average, and then that average."""

    def __init__(self, values: ErrorValues, gaps: Index) -> None:
        self._within, self.cov_logdet = inverse(values.cov)
        series = len(values.cov)
        if values.shared_serial is None:
            self.parts = [Stratum.of(self._within, series, values.serial, gaps)]
        else:
            sums = self._within.sum(axis=0)
            average = np.outer(sums, sums) / sums.sum()
            self.parts = [
                Stratum.of(self._within - average, series - 1, values.serial, gaps),
                Stratum.of(average, 1, values.shared_serial, gaps),
            ]

    def gradient(self, scatters: list[Array], grad_serials: list[float], periods: int) -> ErrorValues:
        """From the matrices whose inner products with the parts' `within` make the quadratic form."""
        within = self._within
        grad_cov = 0.5 * (within @ scatters[0] @ within - periods * within)
        if len(scatters) == 1:
            return ErrorValues(grad_cov, grad_serials[0])
        departures, average = (part.within for part in self.parts)
        pull = (departures + average / 2) @ (scatters[1] - scatters[0]) @ average
        return ErrorValues(grad_cov + 0.5 * (pull + pull.T), grad_serials[0], shared_serial=grad_serials[1])


def _tridiagonal(on: Array, off: Array, identity: float) -> Tridiagonal:
    return Tridiagonal(identity + _to_both_ends(on), off)


class SerialPrecision:
    """See `grid.CellPrecision`."""

    def __init__(self, cells: SerialCells, values: ErrorValues) -> None:
        self._cells, self._values = cells, values
        self._strata = ErrorStrata(values, cells.gaps)
        self._products = [(part, _tridiagonal(*part.terms, 1)) for part in self._strata.parts]
        self._seen_precision = cells.counts / (values.replicate or 1.0)
        entries = np.zeros(len(cells.in_band))
        for part, between in self._products:
            entries += between.band[cells.in_band] * part.within.ravel()[cells.in_cov]
        entries[cells.on_diagonal] += self._seen_precision
        self._factor = ChainedFactor(cells.links, entries)
        self.logdet = cells.shape[0] * self._strata.cov_logdet + self._factor.logdet
        self.logdet += sum(part.rank * np.log(part.fresh).sum() for part in self._strata.parts)
        self.logdet -= np.log(self._seen_precision[cells.counts > 0]).sum()

    def _full(self, t: Index, s: Index, u: Index, v: Index) -> Array:
        return np.sum([between.at(t, u) * part.within[s, v] for part, between in self._products], axis=0)

    def _full_times(self, grid: Array) -> Array:
        (first, between), *others = self._products
        product = first.within @ (between @ grid)
        for average, between in others:
            sums = average.within.sum(axis=0)  # its `within` is the outer product of these, over their sum
            product += sums[:, None] * (between @ (sums / sums.sum() @ grid)[:, None])
        return product

    def _denoised(self, grid: Array, white: Array) -> Array:
        """The expected errors of all cells, given what is seen. `white` is that of Q times the grid."""
        if not white.size:
            return grid
        denoised = grid.copy()
        denoised[self._cells.t, self._cells.s] -= self._factor.solve_white(white)
        return denoised

    def _white(self, grid: Array) -> Array:
        return self._factor.whiten(grid[self._cells.t, self._cells.s])

    def solve(self, grid: Array) -> Array:
        full = self._full_times(grid)
        return self._full_times(self._denoised(grid, self._white(full))) if self._cells.t.size else full

    def entries(self, t: Index, s: Index, u: Index, v: Index) -> Array:
        cells, series = self._cells, self._cells.shape[1]

        def white(cell: Index) -> Array:
            columns = self._full(cells.t[:, None], cells.s[:, None], *np.divmod(cell.ravel(), series))
            return self._factor.whiten(columns).T.reshape(*cell.shape, -1)

        def taken(i: Index, j: Index) -> Array:
            return np.einsum("...k,...k->...", white(i), white(j), optimize=True)

        full = self._full(t, s, u, v)
        return full - piece_by_piece(taken, t * series + s, u * series + v, 4 * cells.t.size) if cells.t.size else full

    def period_logdets(self) -> Array:
        seen = self._cells.seen
        t, s = np.arange(len(seen))[:, None, None], np.arange(seen.shape[1])
        blocks = self.entries(t, s[None, :, None], t, s[None, None, :]) * (seen[:, :, None] & seen[:, None, :])
        np.einsum("tii->ti", blocks)[...] += ~seen
        return -np.linalg.slogdet(blocks)[1]

    def of_data(self, grid: Array) -> CellData:
        full, width = self._full_times(grid), grid.shape[2]
        white = self._white(full)
        gram = grid.reshape(-1, width).T @ full.reshape(-1, width) - white.T @ white
        return CellData(gram, partial(self._gradient, grid, white))

    def _gradient(self, grid: Array, white: Array, moment: Array) -> ErrorValues:
        cells, (periods, series) = self._cells, self._cells.shape
        # The expected errors minimise the quadratic form, so their own change drops out of its gradient.
        errors = self._denoised(grid, white)
        weighted = (errors.reshape(-1, len(moment)) @ moment).reshape(errors.shape)
        products = np.concatenate([errors @ weighted.mT, errors[1:] @ weighted[:-1].mT]).reshape(-1, series**2)
        products[cells.in_band, cells.in_cov] += self._factor.inverse_entries
        products[:periods] /= 2

        def scatter(between: Tridiagonal) -> Array:
            half = (between.band @ products).reshape(series, series)
            return half + half.T

        grad_serials = [
            -0.5 * float(np.vdot(scatter(_tridiagonal(*part.term_slopes, 0)), part.within) + part.logdet_slopes.sum())
            for part in self._strata.parts
        ]
        gradient = self._strata.gradient([scatter(between) for _, between in self._products], grad_serials, periods)
        if not self._values.replicate:
            return gradient
        noise = (grid - errors)[cells.t, cells.s]
        spread = ((noise @ moment) * noise).sum(axis=1) + self._factor.inverse_entries[cells.on_diagonal]
        grad_replicate = float(self._seen_precision @ spread - cells.seen.sum()) / (2 * self._values.replicate)
        return gradient._replace(replicate=grad_replicate)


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
    """See `base.Precision`."""

    def __init__(self, solver: LongSolver, values: ErrorValues) -> None:
        self._solver, self._long, self._values, self._extra = solver, solver, values, 0
        self._strata = ErrorStrata(values, solver.gaps)
        self._weights = [np.concatenate([[1], *part.terms]) for part in self._strata.parts]
        self.logdet = solver.layout.shape[0] * self._strata.cov_logdet
        self.logdet += sum(part.rank * float(solver.pairs @ np.log(part.fresh)) for part in self._strata.parts)

    @cached_property
    def gram(self) -> Array:
        width, withins = self._long.grid.shape[2], [part.within.ravel() for part in self._strata.parts]
        return ((np.transpose(self._weights) @ withins).ravel() @ self._long.sums).reshape(width, width)

    def gradient(self, moment: Array) -> ErrorValues:
        solver = self._long
        periods, series = solver.layout.shape
        sums = (solver.sums @ moment.ravel()).reshape(-1, series**2)
        grad_serials = []
        for part in self._strata.parts:
            grad_quadratic = np.concatenate(part.term_slopes) @ sums[1:] @ part.within.ravel()
            grad_serials.append(-0.5 * float(grad_quadratic + solver.pairs @ part.logdet_slopes))
        scatters = [(weights @ sums).reshape(series, series) for weights in self._weights]
        return self._strata.gradient(scatters, grad_serials, periods)
