"""Terms of random effects, and those that a formula makes. `random_curves` has the others."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from bayestf.core.arrays import Array, Named, Tensor
from bayestf.core.errors import BayestfError
from bayestf.core.graph_options import variable_name
from bayestf.core.hyper import CORRELATION_LIMITS, Bounded, Hyper, sd_hyper, total_size
from bayestf.core.priors import LKJ
from bayestf.data.formula.coding import EffectsBlock
from bayestf.numerics.correlation import PartialCorrelations
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.identifiability import hidden_change
from bayestf.terms.design import Design

EffectsCovariance: TypeAlias = tuple[Array, Callable[[Array], tuple[Array, Array | float]]]
"""Γ, and the map from a gradient in it to those in the term's own z and in the mean curve."""


class RandomTerm(ABC):
    """Effects u ~ N(0, Γ), independent between the levels of a group."""

    name: str
    group: str
    levels: tuple[str, ...]
    labels: tuple[object, ...]
    """Of the effects of one level."""
    driver: str | None = None
    """The name of the term that they are departures from."""
    hypers: list[Hyper]
    grouping: Grouping

    @property
    def parameters(self) -> int:
        """How many an information criterion counts."""
        return total_size(self.hypers)

    @abstractmethod
    def grouping_of(self, design: Design) -> Grouping:
        """Z for any rows."""

    @abstractmethod
    def covariance(self, z: Array, curve: Array | None) -> EffectsCovariance: ...

    @abstractmethod
    def root_graph(self, named: Named) -> tuple[Tensor, int]:
        """In PyTensor, a factor F with FF' = Γ; and its number of columns."""

    def graph(self, named: Named, dimensions: tuple[str, ...], curve: Tensor, *, exact: bool = False) -> Tensor:
        """Declare ``NAME``, the effects plus any mean `curve`, and return the effects alone: (levels, width)."""
        import pymc as pm

        name, (root, width) = variable_name(self.name), self.root_graph(named)
        effects = pm.math.dot(pm.Normal(f"{name}_scores", shape=(len(self.levels), width)), root.T)
        pm.Deterministic(name, curve + effects, dims=dimensions)
        return effects

    def scaled_departures(self, departures: Array, curve: Array) -> Array:
        """What `root_graph` makes of the scores, for these departures from a mean curve."""
        return departures

    @abstractmethod
    def reported(self, z: Array) -> dict[str, float]:
        """The parameters as users see them."""

    @abstractmethod
    def starts(self, residuals: Array) -> list[dict[str, Any]]:
        """Natural values to start from, given the residuals of the fixed part."""

    def swept(self, residuals: Array) -> Array:
        """Roughly what this term leaves of the residuals, to start the error parameters from."""
        return residuals


class FormulaEffects(RandomTerm):
    """(1 + x | group), with any covariance, or (1 + x || group) with a diagonal one.

    The hyperparameters belong to standardized columns, which makes them free of units, and far less
    dependent on one another where a covariate lies far from zero.
    """

    def __init__(self, block: EffectsBlock, name: str, scale: float) -> None:
        self.name, self.term, self.group = name, block.term, block.group
        self.levels, self.labels = block.labels, block.names
        self.prefix = name.replace("_effect", "", 1) if "_effect_" in name else block.group
        self.grouping = Grouping(block.level, len(block.labels), block.columns)
        self.standardizing = _standardizing(block)
        """The columns times this are standardized."""

        width = len(block.names)
        self._partial = PartialCorrelations(width) if block.correlated and width > 1 else None
        self.hypers = [sd_hyper(f"{self.prefix}_sd", scale, width)]
        if self._partial:
            self.hypers.append(Hyper(f"{self.prefix}_corr", LKJ(2), CORRELATION_LIMITS, width * (width - 1) // 2))

    def grouping_of(self, design: Design) -> Grouping:
        block = next(block for block in design.effects if block.term == self.term)
        return Grouping(block.level, len(self.levels), block.columns)

    def covariance(self, z: Array, curve: Array | None = None) -> EffectsCovariance:
        back, width = self.standardizing, len(self.labels)
        if self._partial is None:
            cov = np.diag(np.exp(2 * z) * back.diagonal() ** 2)
            return cov, lambda grad_cov: (2 * cov.diagonal() * grad_cov.diagonal(), 0.0)
        standard, pullback = self._partial.covariance(z[:width], z[width:])
        return back @ standard @ back.T, lambda grad_cov: (pullback(back.T @ grad_cov @ back), 0.0)

    def root_graph(self, named: Named) -> tuple[Tensor, int]:
        import pytensor.tensor as pt

        from bayestf.core.graphs import correlation_factor

        width = len(self.labels)
        factor = correlation_factor(named[f"{self.prefix}_corr"], width) if self._partial else np.eye(width)
        return pt.dot(self.standardizing, factor * named[f"{self.prefix}_sd"][:, None]), width

    def reported(self, z: Array) -> dict[str, float]:
        cov = self.covariance(z)[0]
        sd = np.sqrt(cov.diagonal())
        named = {f"{self.group}_sd[{label}]": value for label, value in zip(self.labels, sd, strict=True)}
        for i, j in zip(*self._partial.pairs, strict=True) if self._partial else ():
            named[f"{self.group}_corr[{self.labels[j]}, {self.labels[i]}]"] = Bounded(cov[i, j] / (sd[i] * sd[j]))
        return named

    def swept(self, residuals: Array) -> Array:
        grouping = self.grouping
        for column in (grouping.columns @ self.standardizing).T:
            sums = [np.bincount(grouping.level, column * other, grouping.levels) for other in (residuals, column)]
            residuals = residuals - column * (sums[0] / (sums[1] + 1))[grouping.level]
        return residuals

    def starts(self, residuals: Array) -> list[dict[str, Any]]:
        width = len(self.labels)
        explained = math.sqrt(np.mean((residuals - self.swept(residuals)) ** 2) / width + 0.01 * residuals.var())
        return [
            {f"{self.prefix}_sd": np.full(width, explained), f"{self.prefix}_corr": np.zeros(width * (width - 1) // 2)}
        ]


def _standardizing(block: EffectsBlock) -> Array:
    matrix = np.eye(len(block.names))
    if block.correlated and block.names[0] == "Intercept":
        matrix[0, 1:] = -block.columns[:, 1:].mean(axis=0)
    sizes = np.sqrt(((block.columns @ matrix) ** 2).mean(axis=0))
    if (constant := sizes <= 1e-12 * np.abs(block.columns).max(axis=0)).any():
        raise BayestfError(f"{block.names[constant.argmax()]!r} is constant, so it has no slope in {block.term}.")
    return matrix / sizes


def require_apart_from_noise(term: FormulaEffects) -> None:
    """Wang's condition for independent errors. It can fail only if no level has more rows than effects."""
    grouping = term.grouping
    if grouping.counts.max() > grouping.width:
        return
    designs = [(grouping.columns @ term.standardizing)[rows] for rows in grouping.rows[:2000]]
    random = None if len(term.hypers) > 1 else np.array([np.diag(one) for one in np.eye(grouping.width)])
    if hidden_change(designs, [np.eye(len(design))[None] for design in designs], random, shared=True) is not None:
        raise BayestfError(
            f"The variances of {term.term} cannot be told apart from that of the noise: its levels have too few rows, "
            "at the same values. Take out a slope, or write || in place of |."
        )


def require_room_for(term: FormulaEffects, flat: Array) -> None:
    """Refuse effects that unpenalized columns, of which `flat` is an orthonormal basis, would fit in their place."""
    grouping = term.grouping
    mixed = grouping.columns * np.cos(np.arange(grouping.levels))[grouping.level, None]
    left = np.linalg.norm(mixed - flat @ (flat.T @ mixed), axis=0) / np.linalg.norm(mixed, axis=0)
    if left.min() < 1e-8:
        raise BayestfError(
            f"In {term.term}, {term.labels[left.argmin()]!r} repeats what the series' own intercepts or the formula's "
            "other terms fit without a penalty. Take it out, or make those random too: (1 | series) replaces the "
            "series' intercepts."
        )
