"""Any V with columns added to it, by Woodbury's identity: random effects, or indicators of absent rows.

With g = Z'V⁻¹Z, the effects of the columns Z have the posterior covariance W = (I + Gg)⁻¹G, or g⁻¹ if their
prior G is flat. A flat effect on the indicator of a row takes that row out of the likelihood exactly.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.linalg

from bayestf.core.arrays import Array, Index
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.linalg import add_to_diagonal, inverse
from bayestf.numerics.solvers.base import CovarianceSolver, ErrorValues, Precision, piece_by_piece
from bayestf.numerics.solvers.columns import dense


class Added(Protocol):
    """Columns Z, and the covariance G of their effects."""

    columns: Array

    def split(self, values: ErrorValues) -> tuple[ErrorValues, Array]:
        """The values of what is left of V, and G, which need not be positive definite."""

    def join(self, values: ErrorValues, grad_rest: ErrorValues, grad_prior: Array) -> ErrorValues:
        """The gradient in `values`, from those in the two parts of `split`."""


class AddedEffects:
    """Random effects as `Added` columns."""

    def __init__(self, groupings: Mapping[str, Grouping]) -> None:
        self._groupings = groupings
        self.columns = np.hstack([grouping.matrix.toarray() for grouping in groupings.values()])

    def split(self, values: ErrorValues) -> tuple[ErrorValues, Array]:
        blocks = [np.kron(np.eye(grouping.levels), values.random[name]) for name, grouping in self._groupings.items()]
        return values, scipy.linalg.block_diag(*blocks) if len(blocks) > 1 else blocks[0]

    def join(self, values: ErrorValues, grad_rest: ErrorValues, grad_prior: Array) -> ErrorValues:
        grad_random, first = dict(grad_rest.random), 0
        for name, grouping in self._groupings.items():
            block = grad_prior[first : first + grouping.size, first : first + grouping.size]
            grad_random[name] = np.einsum("lilj->ij", block.reshape((grouping.levels, grouping.width) * 2))
            first += grouping.size
        return grad_rest._replace(random=grad_random)


class _WithColumns:
    """What the two uses share, for a `base` whose data are D and then Z."""

    def __init__(self, base: Precision, columns: Array) -> None:
        self._base, self._columns, self._width = base, columns, len(base.gram) - columns.shape[1]
        self._information = base.gram[self._width :, self._width :]
        self._cross = base.gram[self._width :, : self._width]
        self._cov: Array

    @cached_property
    def _effects(self) -> Array:
        return self._cov @ self._cross

    @cached_property
    def gram(self) -> Array:
        return self._base.gram[: self._width, : self._width] - self._cross.T @ self._effects

    def gradient(self, moment: Array) -> ErrorValues:
        carried = self._effects @ moment
        whole = np.block([[moment, -carried.T], [-carried, carried @ self._effects.T + self._cov]])
        return self._base.gradient(whole)

    @cached_property
    def _solved_columns(self) -> Array:
        return self._base.solve(dense(self._columns))

    def solve(self, columns: Array) -> Array:
        return self._base.solve(columns - self._columns @ (self._cov @ (self._columns.T @ self._base.solve(columns))))

    @cached_property
    def _gains(self) -> Array:
        return self._solved_columns @ self._cov

    def entries(self, i: Index, j: Index) -> Array:
        def taken(i: Index, j: Index) -> Array:
            return np.einsum("...k,...k->...", self._gains[i], self._solved_columns[j], optimize=i.size > 100)

        return self._base.entries(i, j) - piece_by_piece(taken, i, j, len(self._cov))


class AddedSolver:
    """V + ZGZ'"""

    def __init__(self, base: Callable[[Array], CovarianceSolver], added: Added, data: Array) -> None:
        self._base, self._added = base(np.hstack([data, added.columns])), added

    def at(self, values: ErrorValues) -> "AddedPrecision":
        rest, prior = self._added.split(values)
        return AddedPrecision(self._base.at(rest), self._added, values, prior)


class AddedPrecision(_WithColumns):
    """See `base.Precision`."""

    def __init__(self, base: Precision, added: Added, values: ErrorValues, prior: Array) -> None:
        super().__init__(base, added.columns)
        self._added, self._values = added, values
        factor, pivots, failed = scipy.linalg.lapack.dgetrf(add_to_diagonal(prior @ self._information, 1.0))
        if failed:
            raise np.linalg.LinAlgError("the covariance is singular")
        self.logdet = base.logdet + np.log(np.abs(factor.diagonal())).sum()
        self._shrinkage = scipy.linalg.lapack.dgetri(factor, pivots, lwork=64 * len(prior))[0]
        cov = self._shrinkage @ prior
        self._cov = (cov + cov.T) / 2

    def gradient(self, moment: Array) -> ErrorValues:
        score = self._shrinkage.T @ self._cross
        grad_prior = score @ moment @ score.T - self._information @ self._shrinkage
        return self._added.join(self._values, super().gradient(moment), (grad_prior + grad_prior.T) / 4)


class GappedSolver:
    """The rows at `places` of a complete layout of `size` rows, for which `base` is made."""

    def __init__(self, base: Callable[[Array], CovarianceSolver], places: Index, size: int, data: Array) -> None:
        self.places, self.size = places, size
        absent = np.setdiff1d(np.arange(size), places)
        self.indicators = (np.arange(size)[:, None] == absent).astype(float)
        self._base = base(np.hstack([self.padded(data), self.indicators]))

    def padded(self, columns: Array) -> Array:
        complete = np.zeros((self.size, columns.shape[1]))
        complete[self.places] = columns
        return complete

    def at(self, values: ErrorValues) -> Precision:
        base = self._base.at(values)
        return GappedPrecision(base, self) if self.indicators.size or (np.diff(self.places) < 0).any() else base


class GappedPrecision(_WithColumns):
    """See `base.Precision`."""

    def __init__(self, base: Precision, solver: GappedSolver) -> None:
        super().__init__(base, solver.indicators)
        self._solver = solver
        self._cov, logdet = inverse(self._information)
        self.logdet = base.logdet + logdet

    def solve(self, columns: Array) -> Array:
        return super().solve(self._solver.padded(columns))[self._solver.places]

    def entries(self, i: Index, j: Index) -> Array:
        return super().entries(self._solver.places[i], self._solver.places[j])
