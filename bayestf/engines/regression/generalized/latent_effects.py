"""The Gaussian effects on the link scale, and what `errors=` means there."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy
from scipy.linalg import blas

from bayestf.core.arrays import Array, Index, Named, Pullback, Tensor
from bayestf.core.forms import Matern
from bayestf.core.hyper import Hyper, sd_hyper
from bayestf.engines.regression.covariances.error_model import ErrorModel, rows_apart
from bayestf.engines.regression.covariances.spatial import SpatialErrors
from bayestf.engines.regression.covariances.structures import Covariance, Independent
from bayestf.engines.regression.data.panel import Panel
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.likelihood.arrow import Batch, by_level, padded
from bayestf.numerics.likelihood.wide_block import WideLevel
from bayestf.numerics.linalg import add_to_diagonal, cholesky
from bayestf.numerics.solvers.base import ErrorValues, Layout
from bayestf.numerics.spatial.matern import field_variance
from bayestf.numerics.spatial.solvers import Blocks
from bayestf.responses.base import ResponseDistribution

JITTER = 1e-10
"""Each variance is raised by this share, since a covariance may be singular to rounding."""

Through: TypeAlias = Callable[[Sequence[Array], ErrorValues], ErrorValues]
"""Adds to a gradient in the error values. It takes L'·(the gradient in L) for the factor L of each batch."""


class Absent(Covariance):
    """Ω = 0"""

    words = "absent"
    correlated = False
    compound = True

    def hypers(self) -> list[Hyper]:
        return []

    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        return np.zeros((self.size, self.size)), lambda grad_cov: np.zeros(0)

    def graph(self, named: Named) -> Tensor:
        return np.zeros((self.size, self.size))

    def nearest(self, cov: Array) -> dict[str, Any]:
        return {}


class Shared(Covariance):
    """Ω = σ²11': an effect of each period, the same for all series."""

    words = "normal effects of each period, shared by the series"
    compound = True

    def hypers(self) -> list[Hyper]:
        return [sd_hyper("sigma_period", self.scale)]

    def covariance(self, z: Array) -> tuple[Array, Pullback]:
        variance = math.exp(2 * z[0])
        return np.full((self.size, self.size), variance), lambda grad_cov: np.array([2 * variance * grad_cov.sum()])

    def nearest(self, cov: Array) -> dict[str, Any]:
        return {"sigma_period": math.sqrt(cov.mean())}

    def graph(self, named: Named) -> Tensor:
        return named["sigma_period"] ** 2 * np.ones((self.size, self.size))


class LatentErrors(ErrorModel):
    """An effect of each cell with the covariance Ω, less whatever part of it the family's own noise would repeat.

    `sampling` is about the variance that this noise gives a period's mean, on the link scale. Independent errors are
    absent, unless the model `has_cells`.
    """

    def __init__(
        self,
        layout: Layout,
        labels: tuple[str, ...],
        structure: str,
        ar1: bool,
        scale: float,
        distribution: ResponseDistribution,
        sampling: float,
        has_cells: bool,
    ) -> None:
        super().__init__(rows_apart(np.arange(layout.n_series), layout.n_series), labels, structure, scale, ar1=ar1)
        self.layout, self.sampling, self._scale = layout, sampling, scale
        self._row_noise = "repeats the family's own noise" if distribution.own_noise else None
        if not layout.replicates and type(self.structure) is Independent and not (has_cells or ar1):
            self._set_structure(Absent(labels, scale))
        elif not layout.replicates and self.structure.compound and self.structure.correlated and distribution.own_noise:
            self._set_structure(Shared(labels, scale))
        self.of_cells = not isinstance(self.structure, Absent | Shared)

    def best_average(self, values: ErrorValues) -> tuple[Array, float]:
        return np.full(len(values.cov), 1 / len(values.cov)), values.cov.mean() + self.sampling

    def through_noise(self, grad: ErrorValues, weights: Array, grad_noise: float) -> ErrorValues:
        return grad._replace(cov=grad.cov + grad_noise / len(weights) ** 2)

    def is_singular(self, values: ErrorValues, tolerance: float = 1e-4) -> bool:
        """The family's own noise is always there."""
        return False

    def guess(self, residuals: Array) -> dict[str, Any]:
        means = np.bincount(self.layout.period, residuals) / np.bincount(self.layout.period)
        variance, size = 0.4 * means.var() + (0.03 * self._scale) ** 2, self.layout.n_series
        return self.structure.nearest(variance * (1 + 0.7 * np.eye(size))) | {"ar1": 0.4}


class LatentField(SpatialErrors):
    """Matérn errors on the link scale. The family's own noise takes the nugget's place, if it has any."""

    def __init__(
        self, panel: Panel, matern: Matern, ar1: bool, scale: float, distribution: ResponseDistribution
    ) -> None:
        super().__init__(panel, replace(matern, nugget=matern.nugget and not distribution.own_noise), ar1, scale)
        self._with_nugget = SpatialErrors(panel, replace(matern, nugget=True), ar1, scale)
        self._own_noise = distribution.own_noise
        self.route = "dense" if self.coupled else "blocks"

    def is_singular(self, values: ErrorValues, tolerance: float = 1e-4) -> bool:
        return False

    def repeats(self, level: Index) -> str | None:
        return super().repeats(level) if self.matern.nugget or self._own_noise else None

    def guess(self, residuals: Array) -> dict[str, Any]:
        return self._with_nugget.guess(residuals)


def _root(cov: Array) -> Array:
    return cholesky(add_to_diagonal(cov.copy(), JITTER * cov.diagonal() + 1e-300))


def through_root(root: Array, moment: Array) -> Array:
    """The gradient in a covariance LL', from the `moment` L'·(the gradient in L)."""
    lower = np.tril(moment)
    inner = (lower + lower.T - np.diag(lower.diagonal())) / 2
    return blas.dtrsm(1.0, root, blas.dtrsm(1.0, root, inner, lower=True, trans_a=True), side=True, lower=True)


class LatentEffect(ABC):
    size: int
    """How many standard values it has."""
    name: str | None = None
    """Of a random term. The errors have none."""

    @abstractmethod
    def at(self, values: ErrorValues) -> tuple[list[Batch], Through]: ...


class Grouped(LatentEffect):
    """Effects with one covariance, for each level of a grouping. `in_order` keeps all levels in one batch."""

    def __init__(self, name: str | None, grouping: Grouping, *, in_order: bool = False) -> None:
        self.name, self.size, self.width = name, grouping.size, grouping.width
        counts, order = grouping.counts, np.append(np.argsort(grouping.level, kind="stable"), len(grouping.level))
        kinds = np.log(counts.max() / np.maximum(counts, 1)) // np.log(3) * (not in_order)
        self._levels = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        self._rows: list[Index] = []
        for levels in self._levels:
            within = np.arange(max(counts[levels].max(), 1))
            places = (np.cumsum(counts) - counts)[levels, None] + within
            self._rows.append(order[np.where(within < counts[levels, None], places, -1)])
        self._columns = [padded(grouping.columns)[rows] for rows in self._rows]

    def covariance(self, values: ErrorValues) -> Array:
        return values.random[self.name] if self.name else values.cov[: self.width, : self.width]

    def at(self, values: ErrorValues) -> tuple[list[Batch], Through]:
        root = _root(self.covariance(values))

        def through(moments: Sequence[Array], grad: ErrorValues) -> ErrorValues:
            grad_cov = through_root(root, sum(moments[1:], moments[0]))
            if self.name:
                return grad._replace(random={**grad.random, self.name: grad_cov})
            grad.cov[: len(root), : len(root)] += grad_cov
            return grad

        return [Batch(rows, own @ root) for rows, own in zip(self._rows, self._columns, strict=True)], through

    def effects(self, values: ErrorValues, batches: Sequence[Batch], standard: Array) -> Array:
        """(levels, width, k)"""
        effects = np.empty((self.size // self.width, self.width, standard.shape[1]))
        effects[np.concatenate(self._levels)] = np.concatenate(by_level(batches, standard))
        return _root(self.covariance(values)) @ effects


def panel_effect(errors: LatentErrors) -> Grouped:
    layout = errors.layout
    columns = np.eye(layout.n_series)[layout.series] if errors.of_cells else np.ones((len(layout.period), 1))
    return Grouped(None, Grouping(layout.period, len(layout.steps), columns), in_order=errors.ar1)


class WideMoment(NamedTuple):
    """The moment left·right' + Σ (H⁻¹ - I) of a batch of large fields, which is too costly to form."""

    left: Array
    right: Array
    levels: Sequence[WideLevel]
    is_symmetric: bool

    def trace(self) -> float:
        return float(np.vdot(self.left, self.right)) - sum(level.edf for level in self.levels)

    def doubled_gradient(self, root: Array) -> Array:
        """Twice that in the covariance LL'. Only its upper triangle is right."""
        if self.is_symmetric:
            left, right = (blas.dtrsm(1.0, root, side, lower=True, trans_a=True) for side in (self.left, self.right))
            doubled = left @ right.T
        else:
            doubled = 2 * through_root(root, self.left @ self.right.T)
        for level in self.levels:
            doubled -= level.marginal_precision
        return doubled


class Field(LatentEffect):
    """A Matérn field with its nugget. Periods with the same sites share a factor."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks, self.size = blocks, len(blocks.period)

    def at(self, values: ErrorValues) -> tuple[list[Batch], Through]:
        squareform, (pairs, pullback) = scipy.spatial.distance.squareform, self._blocks.pairs.at(values)
        own = (1 + JITTER) * (field_variance(values) + values.replicate) + 1e-300
        covs = [
            add_to_diagonal(squareform(part, checks=False), own) for part in np.split(pairs, self._blocks.edges[1:-1])
        ]
        roots = [cholesky(cov.T) for cov in covs]

        def through(moments: Sequence[Array | WideMoment], grad: ErrorValues) -> ErrorValues:
            doubled = [
                moment.doubled_gradient(root) if isinstance(moment, WideMoment) else 2 * through_root(root, moment)
                for root, moment in zip(roots, moments, strict=True)
            ]
            grad_pairs = np.concatenate([squareform(part, checks=False) for part in doubled])
            return pullback(grad_pairs, sum(part.trace() for part in doubled) / 2)._replace(random=grad.random)

        found = zip(self._blocks.patterns, roots, covs, strict=True)
        return [Batch(rows, root[None], cov) for rows, root, cov in found], through
