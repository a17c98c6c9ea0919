"""`Term`: a part of the linear predictor that has a vector of coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse

from bayestf.core.arrays import Array, Index, Named, Tensor
from bayestf.core.errors import BayestfError
from bayestf.core.hyper import Hyper
from bayestf.numerics.roughness import CurveBasis
from bayestf.terms.penalties import Penalty, ShrunkRoughness


@dataclass(frozen=True)
class Regressors:
    """A term's columns, with each distinct row of them held once."""

    values: Array
    """(distinct rows, coefficients)"""
    of_row: Index
    multiplier: Array
    """A factor for each row, such as a driver's `times` covariate."""

    def __matmul__(self, coefficients: Array) -> Array:
        """The rows' effects of one vector of coefficients, or of the columns of a matrix."""
        if len(self.of_row) < len(self.values):
            effects = self.values[self.of_row] @ coefficients
        else:
            effects = (self.values @ coefficients)[self.of_row]
        effects *= self.multiplier if coefficients.ndim == 1 else self.multiplier[:, None]
        return effects

    def dense(self) -> Array:
        """(rows, coefficients)"""
        return self.values[self.of_row] * self.multiplier[:, None]

    def mean(self) -> Array:
        """Of each column."""
        return np.bincount(self.of_row, self.multiplier, len(self.values)) @ self.values / len(self.of_row)

    def sd(self) -> Array:
        """The standard deviation of each column."""
        size, rows = len(self.values), len(self.multiplier)
        second = np.bincount(self.of_row, self.multiplier**2, size) @ self.values**2 / rows
        return np.sqrt(np.maximum(second - self.mean() ** 2, 0) * rows / (rows - 1))

    def take(self, rows: Index) -> "Regressors":
        return Regressors(self.values, self.of_row[rows], self.multiplier[rows])


Chosen: TypeAlias = Mapping[str, Any]
"""What was settled from the data before the fit, such as a degree or a rank, by name."""


class NonlinearCurve(ABC):
    """Coefficients that cannot be integrated out, and so are a function of hyperparameters of their own."""

    hypers: list[Hyper]

    @abstractmethod
    def coefficients(self, z: Array, variances: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        """With the map from a gradient in them to those in z and in their prior `variances`."""

    @abstractmethod
    def tangent(self, z: Array) -> Array:
        """Columns that span the ways in which the coefficients can move."""

    @abstractmethod
    def reported(self, z: Array) -> dict[str, float]:
        """The parameters as users see them."""


class ParametricCurve(NonlinearCurve):
    """A curve that follows from a few parameters, and has no penalty."""

    @abstractmethod
    def starts(self, loadings: Array, target: Array) -> list[tuple[dict[str, Any], Array]]:
        """Natural values with which `loadings` times the curve is close to `target`, each with that fit."""

    @abstractmethod
    def graph(self, named: Named) -> Tensor:
        """The curve in PyTensor."""


class Scan(NamedTuple):
    """Alternatives that each have one fixed shape, and only a size to estimate."""

    shapes: Array
    """In columns."""
    weights: Array


class Alternatives(NamedTuple):
    """What a test against zero looks for."""

    columns: Array
    kinds: list[list[Array]]
    """Roots of plausible priors for the coefficients. Each kind has the same weight, shared among its roots."""
    level: Array | None = None
    """Shapes that have no penalty. They are an alternative of the first kind, and a small part of each other one."""
    windows: Scan | None = None


@dataclass(frozen=True, kw_only=True)
class Term(ABC):
    """The coefficients are ``basis.flat·γ + basis.penalized·b``, with a flat prior on γ and the `penalty` on b."""

    dimension: ClassVar[str]
    """What its coefficients stand for, in PyMC and ArviZ."""

    is_skewed: ClassVar[bool] = False
    """Whether its draws are far from normal, as where most are zero."""

    beside_columns: ClassVar[tuple[str, ...]] = ()
    """Its arrays that have an entry for each distinct row of the columns."""

    name: str
    labels: tuple[object, ...]
    """Of the coefficients."""
    columns: Regressors
    shrinks: bool = False
    """Whether it asks for the refinements for short panels."""
    vary: str | None = None
    """How its coefficients differ between the series, if they do."""
    rank: int | None = None
    """Of a general covariance of those differences, if the user fixed it."""

    @abstractmethod
    def basis(self, chosen: Chosen) -> CurveBasis: ...

    @abstractmethod
    def penalty(self, basis: CurveBasis) -> Penalty | None: ...

    def smooth_departures(self) -> tuple[Array, ShrunkRoughness]:
        """Orthonormal shapes, and the penalty on their coefficients under which a departure from the term is smooth.

        By default that is its own roughness, scaled so that a length of one leaves all its shapes about equally free.
        """
        basis = self.basis({})
        roughness = basis.roughness_of_all / (basis.roughness_of_all.max() or 1)
        longest = roughness[roughness > 0].min(initial=1) ** -0.25
        return basis.all, ShrunkRoughness(roughness, (1.0, max(longest, 2.0)))

    def parametric(self, scale: float) -> ParametricCurve | None:
        """What takes the penalty's place, if the term is not linear. `scale` is the response's spread."""
        return None

    @abstractmethod
    def describe(self, chosen: Chosen) -> str:
        """Its prior or its form, in a few words."""

    @abstractmethod
    def positions(self, at: object = None) -> pd.Index:
        """Where its curve is shown: by default, or `at` the user's values."""

    @abstractmethod
    def to_values(self, positions: pd.Index) -> Array | None:
        """The matrix from its coefficients to its curve at these positions, or None if they are the curve."""

    @abstractmethod
    def alternatives(self) -> Alternatives: ...

    @abstractmethod
    def extrapolates(self, new: Self, estimate: Array) -> tuple[str, Array]:
        """Words for the term, and which of its `new` rows lie outside the fitted ones."""

    @abstractmethod
    def unidentified(self) -> BayestfError:
        """The error for columns that only repeat the rest of the model."""

    @property
    def rounding(self) -> float:
        """The size under which a column of its flat part is only rounding error."""
        return 0.0

    def twin(self) -> "Term":
        """What stands in for it where its coefficients must be integrated out, as in tests. Most need no stand-in."""
        return self

    def require_integrable(self, what: str, value: str = "") -> None:  # noqa: B027
        """Refuse an option or call that its prior rules out. The message shows `value` after the name `what`."""

    def unpenalized(self, basis: CurveBasis) -> int:
        """How many parameters only the data can determine."""
        return basis.flat.shape[1]

    def broad_sums(self) -> Array:
        """Each row's columns summed with level, sloping and humped weights."""
        size = len(self.labels)
        return self.columns @ np.polynomial.legendre.legvander(np.linspace(-1, 1, size), min(size - 1, 2))

    def take(self, rows: Index) -> Self:
        return replace(self, columns=self.columns.take(rows))

    def averaged(self, weights: scipy.sparse.csr_array, typical: Index) -> Self:
        """For weighted means of the rows, (means, rows). In all but its columns, each is like its `typical` row."""
        own = self.columns
        on_distinct = scipy.sparse.csr_array(
            (weights.data, own.of_row[weights.indices], weights.indptr), (len(typical), len(own.values))
        )
        columns = Regressors(on_distinct @ own.values, np.arange(len(typical)), own.multiplier[typical])
        beside = {name: getattr(self, name)[own.of_row[typical]] for name in self.beside_columns}
        return replace(self, columns=columns, **beside)


def outside_range(fitted: Array, new: Array) -> Array:
    """Which new values lie beyond their column's fitted range, by more than a tenth of it."""
    margin = 0.1 * np.ptp(fitted, axis=0) + 1e-9 * np.abs(fitted).max(axis=0)
    return (new < fitted.min(axis=0) - margin) | (new > fitted.max(axis=0) + margin)
