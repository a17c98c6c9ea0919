"""Matérn errors, exactly. Periods with the same sites share one factorization."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy
from scipy.linalg import blas, lapack

from bayestf.core.arrays import Array, Index
from bayestf.numerics.linalg import add_to_diagonal, square_root
from bayestf.numerics.solvers.added import GappedSolver
from bayestf.numerics.solvers.base import CovarianceSolver, ErrorValues, Layout, Precision
from bayestf.numerics.solvers.kronecker import KroneckerSolver
from bayestf.numerics.solvers.simulation import simulate_errors
from bayestf.numerics.spatial.matern import PairCovariance, field_variance


@dataclass(frozen=True, eq=False)
class Places:
    """Where and when the rows lie. They are sorted by period."""

    points: Array
    period: Index
    steps: Index
    nu: float | None
    """If it is fixed."""

    @cached_property
    def extent(self) -> float:
        """The diagonal of the box around the sites."""
        return float(np.linalg.norm(np.ptp(self.points, axis=0)))

    @cached_property
    def _distinct(self) -> tuple[Array, Index]:
        return np.unique(self.points, axis=0, return_inverse=True)

    @property
    def sites(self) -> Array:
        return self._distinct[0]

    @property
    def site(self) -> Index:
        """Each row's place among `sites`."""
        return self._distinct[1].ravel()

    @cached_property
    def cell(self) -> Index:
        """Each row's place in the flattened (period, site) grid."""
        return self.period * len(self.sites) + self.site

    @cached_property
    def patterns(self) -> list[Index]:
        """The rows of each set of periods that have the same sites: (periods, rows of a period)."""
        found: dict[bytes, list[Index]] = {}
        for rows in np.split(np.arange(len(self.period)), np.flatnonzero(np.diff(self.period)) + 1):
            found.setdefault(self.site[rows].tobytes(), []).append(rows)
        return [np.array(periods) for periods in found.values()]

    def covariance(self, distances: Array, lags: Array | None = None) -> PairCovariance:
        return PairCovariance(distances, lags, self.nu, self.extent)


class Blocks:
    """V as a block for each pattern of sites or, if the periods are `coupled`, as one matrix."""

    def __init__(self, places: Places, *, coupled: bool) -> None:
        self.coupled, self.period = coupled, places.period
        self.patterns = [np.arange(len(places.period))[None]] if coupled else places.patterns
        lags = scipy.spatial.distance.pdist(places.steps[places.period][:, None], "cityblock") if coupled else None
        distances = [scipy.spatial.distance.pdist(places.points[rows[0]]) for rows in self.patterns]
        self.edges = np.cumsum([0, *map(len, distances)])
        self.pairs = places.covariance(np.concatenate(distances), lags)

    def solver(self, data: Array) -> "BlockSolver":
        return BlockSolver(self, data)

    def gathered(self, columns: Array) -> list[Array]:
        """For each pattern, (rows of a period, periods · k), in Fortran's order."""
        return [columns[rows].transpose(0, 2, 1).reshape(-1, rows.shape[1]).T for rows in self.patterns]

    def scattered(self, parts: list[Array]) -> Array:
        columns = np.empty((len(self.period), parts[0].shape[1] // len(self.patterns[0])))
        for rows, part in zip(self.patterns, parts, strict=True):
            columns[rows] = part.T.reshape(len(rows), -1, rows.shape[1]).transpose(0, 2, 1)
        return columns


class BlockSolver:
    def __init__(self, blocks: Blocks, data: Array) -> None:
        self.blocks, self.data, self.width = blocks, blocks.gathered(data), data.shape[1]

    def at(self, values: ErrorValues) -> "BlockPrecision":
        return BlockPrecision(self, values)


class BlockPrecision:
    """See `base.Precision`."""

    def __init__(self, solver: BlockSolver, values: ErrorValues) -> None:
        self._solver, self._blocks = solver, solver.blocks
        cov, self._pullback = self._blocks.pairs.at(values)
        self._roots, self._logdets = [], []
        for part in np.split(cov, self._blocks.edges[1:-1]):
            matrix = scipy.spatial.distance.squareform(part, checks=False)
            add_to_diagonal(matrix, field_variance(values) + values.replicate)
            factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=True, overwrite_a=True)
            if failed:
                raise np.linalg.LinAlgError("the covariance is not positive definite")
            self._logdets.append(2 * np.log(factor.diagonal()).sum())
            self._roots.append(lapack.dtrtri(factor, lower=True, overwrite_c=True)[0])
        self.logdet = float(np.dot(self._logdets, [len(rows) for rows in self._blocks.patterns]))

    def _times(self, parts: list[Array], transposed: bool = False) -> list[Array]:
        pairs = zip(self._roots, parts, strict=True)
        return [blas.dtrmm(1.0, root, part, lower=True, trans_a=transposed) for root, part in pairs]

    def _by_period(self, part: Array) -> Array:
        return part.T.reshape(-1, self._solver.width, len(part))

    @cached_property
    def _white(self) -> list[Array]:
        return self._times(self._solver.data)

    @cached_property
    def gram(self) -> Array:
        grids = map(self._by_period, self._white)
        return np.sum([(grid @ grid.transpose(0, 2, 1)).sum(axis=0) for grid in grids], axis=0)

    def gradient(self, moment: Array) -> ErrorValues:
        grad_pairs, grad_own = [], 0.0
        for rows, root, solved in zip(self._blocks.patterns, self._roots, self._times(self._white, True), strict=True):
            weighted = (moment @ self._by_period(solved)).reshape(-1, len(solved))
            # Only the lower triangle of this product is right, and only that is used.
            twice = blas.dgemm(1.0, solved, weighted.T, -len(rows), lapack.dlauum(root, lower=True)[0], trans_b=True)
            grad_pairs.append(scipy.spatial.distance.squareform(twice.T, checks=False))
            grad_own += twice.trace() / 2
        return self._pullback(np.concatenate(grad_pairs), grad_own)

    def whiten(self, columns: Array) -> Array:
        """L⁻¹ times the columns, where LL' = V."""
        return self._blocks.scattered(self._times(self._blocks.gathered(columns)))

    def diagonal(self) -> Array:
        """Of L⁻¹."""
        pairs = zip(self._roots, self._blocks.patterns, strict=True)
        return self._blocks.scattered([np.outer(root.diagonal(), np.ones(len(rows))) for root, rows in pairs])[:, 0]

    def colour(self, columns: Array) -> Array:
        """L times the columns."""
        pairs = zip(self._roots, self._blocks.gathered(columns), strict=True)
        return self._blocks.scattered([blas.dtrsm(1.0, root, part, lower=True) for root, part in pairs])

    def solve(self, columns: Array) -> Array:
        return self._blocks.scattered(self._times(self._times(self._blocks.gathered(columns)), True))

    @cached_property
    def _lookup(self) -> tuple[Array, Index, Index, Index]:
        """All the inverses, flat; and each row's block, the start of its row of the inverse, and its column."""
        block, start, column = np.empty((3, len(self._blocks.period)), int)
        first = 0
        for rows in self._blocks.patterns:
            within = np.arange(rows.shape[1])
            block[rows], start[rows], column[rows] = rows[:, :1], first + within * len(within), within
            first += len(within) ** 2
        return np.concatenate([(root.T @ root).ravel() for root in self._roots]), block, start, column

    def entries(self, i: Index, j: Index) -> Array:
        inverses, block, start, column = self._lookup
        return (block[i] == block[j]) * inverses.take(start[i] + column[j], mode="clip")

    def period_logdets(self) -> Array | None:
        if self._blocks.coupled:
            return None
        logdets = np.empty(self._blocks.period[-1] + 1)
        for rows, logdet in zip(self._blocks.patterns, self._logdets, strict=True):
            logdets[self._blocks.period[rows[:, 0]]] = logdet
        return logdets


_PASSING_ONLY, _PERSISTENT_ONLY = np.array([1, 1, 1, 0, 1]), np.array([0, 1, 1, 1, 1])
"""Times `ErrorValues.field`, each sets the other field's variance to zero."""


class SiteCovariance:
    """Each field's covariance between the distinct sites."""

    def __init__(self, places: Places) -> None:
        self.places, self._pairs = places, places.covariance(scipy.spatial.distance.pdist(places.sites))

    def __call__(self, values: ErrorValues, *, persistent: bool) -> tuple[Array, Callable[[Array], Array]]:
        """The matrix, and the map from a gradient in it to one in `ErrorValues.field`."""
        alone = values._replace(field=values.field * (_PERSISTENT_ONLY if persistent else _PASSING_ONLY))
        cov, through = self._pairs.at(alone)

        def pullback(grad: Array) -> Array:
            return through(scipy.spatial.distance.squareform(grad + grad.T, checks=False), grad.trace()).field

        return add_to_diagonal(scipy.spatial.distance.squareform(cov, checks=False), field_variance(alone)), pullback

    def simulate(self, values: ErrorValues, rng: np.random.Generator, size: int) -> Array:
        """Both fields and the nugget, (rows, size)."""
        places = self.places
        layout = Layout(*np.divmod(np.unique(places.cell), len(places.sites)), places.steps, len(places.sites))
        passing = simulate_errors(layout, ErrorValues(self(values, persistent=False)[0], values.serial), rng, size)
        lasting = square_root(self(values, persistent=True)[0]) @ rng.standard_normal((len(places.sites), size))
        nugget = np.sqrt(values.replicate) * rng.standard_normal((len(places.cell), size))
        return passing[np.searchsorted(layout.cell, places.cell)] + lasting[places.site] + nugget


class PersistentField:
    """The field that all periods share, as `added.Added` columns: one for each site."""

    def __init__(self, cov: SiteCovariance) -> None:
        self._cov, self.columns = cov, np.eye(len(cov.places.sites))[cov.places.site]

    def split(self, values: ErrorValues) -> tuple[ErrorValues, Array]:
        return values._replace(field=values.field * _PASSING_ONLY), self._cov(values, persistent=True)[0]

    def join(self, values: ErrorValues, grad_rest: ErrorValues, grad_prior: Array) -> ErrorValues:
        return grad_rest._replace(field=grad_rest.field + self._cov(values, persistent=True)[1](grad_prior))


class SerialFieldSolver:
    """AR(1) in time, at most one row to a period and site: V = R ⊗ K + nugget·I on the grid, less its empty cells."""

    def __init__(self, cov: SiteCovariance, data: Array) -> None:
        places, self._cov = cov.places, cov
        self._identity, sites = np.eye(len(places.steps)), len(places.sites)
        complete = partial(KroneckerSolver, sites, places.steps, {"nugget": self._identity})
        self._grid: CovarianceSolver = GappedSolver(complete, places.cell, len(places.steps) * sites, data)

    def at(self, values: ErrorValues) -> Precision:
        cov, pullback = self._cov(values, persistent=False)
        # A smooth field's matrix is singular to rounding, and the grid's solver wants it positive definite.
        cov = add_to_diagonal(cov, 1e-11 * values.field[0])
        grid = self._grid.at(ErrorValues(cov, values.serial, random={"nugget": values.replicate * self._identity}))
        return _Translated(grid, pullback)


class _Translated:
    """The grid's `Precision`, with its gradient in the Matérn's own values."""

    def __init__(self, grid: Precision, pullback: Callable[[Array], Array]) -> None:
        self._grid, self._pullback, self.logdet = grid, pullback, grid.logdet

    @property
    def gram(self) -> Array:
        return self._grid.gram

    def gradient(self, moment: Array) -> ErrorValues:
        grad = self._grid.gradient(moment)
        return ErrorValues(np.zeros((1, 1)), grad.serial, grad.random["nugget"].trace(), field=self._pullback(grad.cov))

    def solve(self, columns: Array) -> Array:
        return self._grid.solve(columns)

    def entries(self, i: Index, j: Index) -> Array:
        return self._grid.entries(i, j)
