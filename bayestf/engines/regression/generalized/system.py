"""The linear predictor as η = base + Au, for standardized values u; and the way from their moments to gradients.

A depends on the hyperparameters through the factor L of each component, and that of the coefficients' prior.
Every gradient that is needed has the form L'·∂L = Σ_levels [J·left·right' + J·H⁻¹ - I], for some vectors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.engines.regression.generalized.latent_effects import Grouped, LatentEffect, WideMoment, through_root
from bayestf.engines.regression.model.parameters import State
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.likelihood.arrow import AR1Prior, Arrow, ArrowFactor, Batch, WideLevels, by_level, on_rows
from bayestf.numerics.likelihood.tall_arrow import TallArrow
from bayestf.numerics.solvers.base import ErrorValues

_TALL, _NARROW = 300_000, 4
_FEW_LEVELS = 500


@dataclass(frozen=True, eq=False)
class Structure:
    """All that does not depend on the hyperparameters."""

    columns: Array
    """Of the working coefficients: the unpenalized ones, then those with a prior."""
    flat: int
    components: Sequence[LatentEffect]
    """The last is local, and the others join the dense columns."""
    gaps: Index | None = None
    """The steps between the last component's levels, if they are AR(1)."""
    ridge: float = 0.0
    """The precision of the unpenalized coefficients."""


def is_tall(rows: int, width: int, components: Sequence[LatentEffect]) -> bool:
    """Whether sparse products pay. `width` counts the coefficients and the crossed effects."""
    return rows * width > _TALL and all(isinstance(own, Grouped) and own.width <= _NARROW for own in components)


def _dense(batches: Sequence[Batch], rows: int) -> Array:
    parts = []
    for batch in batches:
        part = np.zeros((rows + 1, *batch.shape))
        part[batch.rows, np.arange(len(batch.rows))[:, None]] = batch.loading
        parts.append(part[:-1].reshape(rows, -1))
    return np.hstack(parts)


def _summed_products(left: Array, right: Array) -> Array:
    """Σ left·right' over the levels of (levels, width, k)."""
    levels, width, k = left.shape
    if 1 < width <= k and levels < _FEW_LEVELS:  # it saves copying both
        return (left @ right.mT).sum(axis=0)
    return np.tensordot(left, right, ((0, 2), (0, 2)))


class LatentSystem:
    def __init__(self, structure: Structure, state: State) -> None:
        self.structure, self.state = structure, state
        rows, width = structure.columns.shape
        self.root = prior_cov.after_ones(structure.flat, prior_cov.root(state.prior)) if width else np.zeros(0)
        """From standard values to the coefficients: a vector or a matrix."""
        found = [component.at(state.errors) for component in structure.components]
        self._batches, self._throughs = [batches for batches, _ in found], [through for _, through in found]
        self._edges = np.cumsum([width, *(component.size for component in structure.components)])
        precisions = np.ones(self._edges[-2] if found else width)
        precisions[: structure.flat] = structure.ridge
        chain = None if structure.gaps is None else AR1Prior(state.errors.serial**structure.gaps)
        self.arrow: Arrow
        if is_tall(rows, len(precisions), structure.components):
            self.arrow = TallArrow(structure.columns, self.root, precisions, self._batches, chain)
        else:
            dense = prior_cov.loaded(structure.columns, self.root)
            if len(found) > 1:
                dense = np.hstack([dense, *(_dense(batches, rows) for batches in self._batches[:-1])])
            self.arrow = Arrow(dense, precisions, self._batches[-1] if found else [], chain)

    def factor(self, weights: Array, gram: Array) -> ArrowFactor:
        """For weights that never change, with the `weighted_gram` of the structure's columns."""
        if isinstance(self.arrow, TallArrow):
            return ArrowFactor(self.arrow, weights, gram)
        has_crossed = self.arrow.width > len(gram)
        return ArrowFactor(self.arrow, weights, None if has_crossed else prior_cov.between(gram, self.root))

    def _parts(self, u: Array) -> list[Array]:
        return [u[first:last] for first, last in zip(self._edges, self._edges[1:], strict=False)]

    def coefficients(self, u: Array) -> Array:
        """The working ones, of one vector."""
        return prior_cov.times(self.root, u[: len(self.root), 0])

    def effects(self, u: Array) -> dict[str, Array]:
        """Of each random term, (levels, width, k)."""
        found = zip(self.structure.components, self._batches, self._parts(u), strict=True)
        return {
            component.name: component.effects(self.state.errors, batches, own)
            for component, batches, own in found
            if isinstance(component, Grouped) and component.name
        }

    def errors(self, u: Array) -> Array:
        """The latent errors, (rows, k)."""
        for component, batches, own in zip(self.structure.components, self._batches, self._parts(u), strict=True):
            if component.name is None:
                return on_rows(batches, own, self.arrow.rows)
        return np.zeros((self.arrow.rows, u.shape[1]))

    def from_prior(self, rng: np.random.Generator, size: int) -> Array:
        """New components, and coefficients of zero."""
        u, width = rng.standard_normal((self.arrow.size, size)), self.arrow.width
        u[: len(self.root)] = 0
        if chain := self.arrow.chain:
            u[width:] = chain.draw(u[width:].reshape(len(chain.diagonal), -1)).reshape(-1, size)
        return u

    def _moments(self, factor: ArrowFactor, left: Array, right: Array, *, symmetric: bool = True) -> list[list[Any]]:
        """For each component and batch. `left` has been multiplied by J."""
        found: list[list[Any]] = []
        for batches, *sides in zip(self._batches, self._parts(left), self._parts(right), strict=True):
            pairs = zip(*(by_level(batches, side) for side in sides), strict=True)
            if isinstance(factor.local, WideLevels) and batches is self._batches[-1]:
                of_batches = zip(pairs, factor.local.levels, strict=True)
                return [*found, [WideMoment(np.hstack(a), np.hstack(b), own, symmetric) for (a, b), own in of_batches]]
            found.append([_summed_products(a, b) - len(a) * np.eye(a.shape[1]) for a, b in pairs])
        for moment, local in zip(found[-1] if found else (), factor.local_moments(), strict=True):
            moment += local
        return found

    def edf(self, factor: ArrowFactor) -> dict[str | None, float]:
        """The effective degrees of freedom of each component."""
        spread = factor.spread()
        moments = zip(
            self.structure.components, self._moments(factor, self.arrow.prior_times(spread), spread), strict=True
        )
        return {component.name: -float(sum(moment.trace() for moment in own)) for component, own in moments}

    def gradient(
        self, factor: ArrowFactor, spread: Array, mean: Array, u: Array, adjoint: Array, scores: Array | None = None
    ) -> State:
        """Of the Gaussian marginal likelihood that has this `mean`, plus that of a function of u, where `adjoint` is
        H⁻¹ times that function's slope. u is the mean itself, or was drawn with these standard `scores` for its prior.
        """
        arrow, values, flat = self.arrow, self.state.errors, self.structure.flat
        plain, right = np.hstack([spread, mean, adjoint, u]), np.hstack([spread, mean, u, adjoint])
        left = arrow.prior_times(plain)
        if scores is not None:
            left[:, -1:] -= arrow.root_times(scores, transposed=True)
        own = slice(flat, len(self.root))
        moment = prior_cov.add(prior_cov.outer(left[own], right[own], like=self.root), -np.ones(len(self.root) - flat))
        grad_prior = 0.5 * moment / self.state.prior if moment.ndim == 1 else through_root(self.root[own, own], moment)
        grad = ErrorValues(0 * values.cov)
        for through, moments in zip(
            self._throughs, self._moments(factor, left, right, symmetric=scores is None), strict=True
        ):
            grad = through(moments, grad)
        if arrow.chain and (gaps := self.structure.gaps) is not None:
            a, b, c = (side[arrow.width :].reshape(len(gaps) + 1, -1) for side in (plain, right, adjoint))
            within, between = factor.chain_traces()
            within, between = within + (a * b).sum(axis=1), between + (a[1:] * b[:-1]).sum(axis=1)
            grad_carry = arrow.chain.gradient(within, between, c.shape[1])
            if scores is not None:
                grad_carry += arrow.chain.root_gradient(scores[arrow.width :].reshape(c.shape), c)
            grad = grad._replace(serial=float(grad_carry @ (gaps * values.serial ** (gaps - 1))))
        return State(grad, grad_prior)
