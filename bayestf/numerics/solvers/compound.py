"""Independent or exchangeable errors, one row to a cell, with or without AR(1).

Without it, a period with m rows has V⁻¹ = (I - 11'/m) / contrast + (11'/m) / (contrast + m·shared), where `shared`
is the covariance of two series and `contrast` is the variance less that. The work does not grow with the rows.
"""

from functools import cached_property

import numpy as np
import scipy.sparse

from bayestf.core.arrays import Array, Index
from bayestf.numerics.linalg import group_sums
from bayestf.numerics.solvers.added import AddedPrecision
from bayestf.numerics.solvers.base import ErrorValues, Layout
from bayestf.numerics.solvers.columns import cross_products, indicators, split_columns
from bayestf.numerics.solvers.serial import Stratum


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


class CompoundSerialSolver:
    """With AR(1), for many series and any empty cells.

    Each series has an AR(1) of its own, whose precision is tridiagonal in that series' rows. What the series share is
    then added as a column for each period. The work is linear in the rows, apart from one matrix of the periods.
    """

    def __init__(self, layout: Layout, data: Array) -> None:
        self._shared = _SharedChain(layout)
        self.blocks, self.rows = [*split_columns(data, layout), self._shared.columns], len(data)
        order = np.argsort(layout.series, kind="stable")
        follows = np.diff(layout.series[order]) == 0
        self.earlier, self.later = order[:-1][follows], order[1:][follows]
        """The pairs of rows that follow one another in a series."""
        times = layout.steps[layout.period]
        self.gaps = times[self.later] - times[self.earlier]

    def at(self, values: ErrorValues) -> AddedPrecision:
        own, prior = self._shared.split(values)
        return AddedPrecision(_OwnChains(self, own), self._shared, values, prior)

    def tridiagonal(self, on: Array, off: Array, identity: float) -> scipy.sparse.csr_array:
        """From what each pair of rows adds on the diagonal, and off it."""
        rows, earlier, later = np.arange(self.rows), self.earlier, self.later
        diagonal = identity + np.bincount(earlier, on, self.rows) + np.bincount(later, on, self.rows)
        places = np.concatenate([rows, earlier, later]), np.concatenate([rows, later, earlier])
        return scipy.sparse.csr_array((np.concatenate([diagonal, off, off]), places))


class _OwnChains:
    """See `base.Precision`. Their variance is `ErrorValues.replicate`."""

    def __init__(self, solver: CompoundSerialSolver, values: ErrorValues) -> None:
        self._solver, self._variance = solver, values.replicate
        self._chain = Stratum.of(np.ones((1, 1)), 1, values.serial, solver.gaps)
        self._inverse = solver.tridiagonal(*self._chain.terms, 1.0) / self._variance
        self.logdet = solver.rows * np.log(self._variance) + np.log(self._chain.fresh).sum()

    @cached_property
    def gram(self) -> Array:
        return cross_products(self._solver.blocks, self._inverse)

    def gradient(self, moment: Array) -> ErrorValues:
        solver, chain = self._solver, self._chain
        slopes = cross_products(solver.blocks, solver.tridiagonal(*chain.term_slopes, 0.0))
        grad_serial = -0.5 * (np.vdot(slopes, moment) / self._variance + chain.logdet_slopes.sum())
        grad_variance = (np.vdot(self.gram, moment) - solver.rows) / (2 * self._variance)
        return ErrorValues(np.zeros((0, 0)), float(grad_serial), float(grad_variance))

    def solve(self, columns: Array) -> Array:
        return self._inverse @ columns

    def entries(self, i: Index, j: Index) -> Array:
        i, j = np.broadcast_arrays(i, j)
        return np.asarray(self._inverse[i.ravel(), j.ravel()]).reshape(i.shape)


class _SharedChain:
    """See `added.Added`. The periods' effects give the series' mean its own variance and correlation."""

    def __init__(self, layout: Layout) -> None:
        self.columns = indicators(layout.period, len(layout.steps))
        self._lags, self._series = np.abs(layout.steps[:, None] - layout.steps), layout.n_series

    def split(self, values: ErrorValues) -> tuple[ErrorValues, Array]:
        apart, shared = compound_parts(values.cov)
        if not (apart > 0 and apart + self._series * shared > 0):
            raise np.linalg.LinAlgError("the error covariance is not positive definite")
        of_own = apart / self._series
        prior = (of_own + shared) * values.serial_of_average**self._lags - of_own * values.serial**self._lags
        return values._replace(replicate=apart), prior

    def join(self, values: ErrorValues, grad_rest: ErrorValues, grad_prior: Array) -> ErrorValues:
        by_lag = np.bincount(self._lags.ravel(), grad_prior.ravel())
        chain, (apart, shared) = np.polynomial.Polynomial(by_lag), compound_parts(values.cov)
        of_own, slope, mean_serial = apart / self._series, chain.deriv(), values.serial_of_average
        grad_apart = grad_rest.replicate + (chain(mean_serial) - chain(values.serial)) / self._series
        grad_cov = compound_gradient(self._series, grad_apart, chain(mean_serial))
        grad_own, grad_mean = grad_rest.serial - of_own * slope(values.serial), (of_own + shared) * slope(mean_serial)
        if values.shared_serial is None:
            return ErrorValues(grad_cov, grad_own + grad_mean)
        return ErrorValues(grad_cov, grad_own, shared_serial=grad_mean)
