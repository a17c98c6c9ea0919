"""The Gaussian effects on the link scale, each as the Cholesky factor of its covariance times standard values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from scipy.linalg import blas
from scipy.spatial.distance import squareform

from bayestf.core.arrays import Array, Index
from bayestf.families.regression.generalized.errors import LatentErrors
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.likelihood.arrow import Batch, by_level, padded
from bayestf.numerics.linalg import add_to_diagonal, cholesky
from bayestf.numerics.solvers.base import ErrorValues
from bayestf.numerics.spatial.matern import field_variance
from bayestf.numerics.spatial.solvers import Blocks

JITTER = 1e-10
"""Each variance is raised by this share, since a covariance may be singular to rounding."""

Through: TypeAlias = Callable[[Sequence[Array], ErrorValues], ErrorValues]
"""Adds to a gradient in the error values. It takes L'·(the gradient in L) for the factor L of each batch."""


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
        self.name, self.size, self._shape = name, grouping.size, (grouping.levels, grouping.width)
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
        return values.random[self.name] if self.name else values.cov[: self._shape[1], : self._shape[1]]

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
        effects = np.empty((*self._shape, standard.shape[1]))
        effects[np.concatenate(self._levels)] = np.concatenate(by_level(batches, standard))
        return _root(self.covariance(values)) @ effects


def panel_effect(errors: LatentErrors) -> Grouped:
    layout = errors.layout
    columns = np.eye(layout.n_series)[layout.series] if errors.of_cells else np.ones((len(layout.period), 1))
    return Grouped(None, Grouping(layout.period, len(layout.steps), columns), in_order=errors.ar1)


class Field(LatentEffect):
    """A Matérn field with its nugget. Periods with the same sites share a factor."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks, self.size = blocks, len(blocks.period)

    def at(self, values: ErrorValues) -> tuple[list[Batch], Through]:
        cov, pullback = self._blocks.pairs.at(values)
        own = field_variance(values) + values.replicate
        parts = np.split(cov, self._blocks.edges[1:-1])
        roots = [_root(add_to_diagonal(squareform(part, checks=False), own)) for part in parts]

        def through(moments: Sequence[Array], grad: ErrorValues) -> ErrorValues:
            grad_covs = [through_root(root, moment) for root, moment in zip(roots, moments, strict=True)]
            grad_pairs = np.concatenate([squareform(part + part.T, checks=False) for part in grad_covs])
            return pullback(grad_pairs, sum(part.trace() for part in grad_covs))._replace(random=grad.random)

        return [Batch(rows, root[None]) for rows, root in zip(self._blocks.patterns, roots, strict=True)], through
