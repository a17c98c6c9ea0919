"""The aligned arrays that a regression works on. Rows are sorted by period, then series, then site."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.core.forms import Almon, Rational
from bayestf.data.splines import Spline


@dataclass(frozen=True)
class DriverBlock:
    """One driver's values for every row, each distinct window held once."""

    name: str
    labels: tuple[object, ...]
    windows: Array
    """(distinct windows, positions)"""
    window_of_row: Index
    multiplier: Array
    """The `times` covariate of each row, or ones."""
    ends: tuple[str, str] = ("free", "free")
    shrink: bool = True
    shortest_length: float = 1.0
    vary: str | None = None
    rank: int | None = None
    form: Almon | Rational | None = None
    lags: tuple[int, ...] = ()
    """How many steps back each position lies."""
    mean_is_zero: bool = False
    """Whether only the series' departures are left of the curve, as under the null of a test."""

    def __matmul__(self, curves: Array) -> Array:
        """The rows' effects of a curve (positions,) or of several (positions, k)."""
        if len(self.window_of_row) < len(self.windows):
            effects = self.windows[self.window_of_row] @ curves
        else:
            effects = (self.windows @ curves)[self.window_of_row]
        effects *= self.multiplier.reshape((-1,) + (1,) * (curves.ndim - 1))
        return effects

    def dense(self) -> Array:
        """(rows, positions)"""
        return self.windows[self.window_of_row] * self.multiplier[:, None]

    def sd(self) -> Array:
        """The standard deviation over rows at each position."""
        size, rows = len(self.windows), len(self.multiplier)
        first = np.bincount(self.window_of_row, self.multiplier, size) @ self.windows / rows
        second = np.bincount(self.window_of_row, self.multiplier**2, size) @ self.windows**2 / rows
        return np.sqrt(np.maximum(second - first**2, 0) * rows / (rows - 1))

    def take(self, rows: Index) -> "DriverBlock":
        return replace(self, window_of_row=self.window_of_row[rows], multiplier=self.multiplier[rows])


@dataclass(frozen=True, kw_only=True)
class SmoothBlock(DriverBlock):
    """One smooth of the formula. Its positions are the basis functions, and its windows their values."""

    term: str
    covariates: tuple[str, ...]
    spline: Spline
    values: Array
    """Of the covariates, for each window."""
    applies: Array
    """Which windows have the smooth: those of its level."""

    @classmethod
    def of(
        cls, name: str, term: str, covariates: tuple[str, ...], spline: Spline, x: Array, weights: Array
    ) -> "SmoothBlock":
        labels, rows = tuple(range(1, len(spline.roughness) + 1)), np.arange(len(x))
        own: dict[str, Any] = {"term": term, "covariates": covariates, "values": x, "applies": weights != 0}
        return cls(name, labels, spline(x), rows, weights, shrink=False, spline=spline, **own)

    @property
    def seen(self) -> Array:
        """The covariates of the rows that have the smooth."""
        return self.values[self.window_of_row[self.applies[self.window_of_row]]]


@dataclass(frozen=True)
class EffectsBlock:
    """One term of random effects in the formula, such as (1 + x | site)."""

    term: str
    group: str
    labels: tuple[str, ...]
    """Of the group's levels."""
    level: Index
    """-1 for a level that was not fitted."""
    names: tuple[str, ...]
    columns: Array
    correlated: bool

    def take(self, rows: Index) -> "EffectsBlock":
        return replace(self, level=self.level[rows], columns=self.columns[rows])


@dataclass(frozen=True)
class Design:
    """The right-hand side of a regression, for fitted rows or new ones."""

    fixed: Array
    """(rows, coefficients). Any intercepts come first."""
    fixed_names: tuple[str, ...]
    blocks: tuple[DriverBlock, ...]
    """The drivers, then the smooths."""
    offset: Array
    series: Index
    """-1 for a series that was not fitted."""
    effects: tuple[EffectsBlock, ...] = ()
    sites: Array | None = None
    """(rows, dimensions), for Matérn errors. Longitude and latitude become points on the globe."""
    weights: Array | None = None
    trials: Array | None = None

    @property
    def slices(self) -> dict[str, slice]:
        """Where each curve lies in the latent vector, which holds the coefficients and then the curves."""
        edges = np.cumsum([len(self.fixed_names), *(len(block.labels) for block in self.blocks)])
        return {block.name: slice(edges[i], edges[i + 1]) for i, block in enumerate(self.blocks)}

    def block(self, name: str) -> DriverBlock:
        return next(block for block in self.blocks if block.name == name)

    def __matmul__(self, latent: Array) -> Array:
        """X times a latent vector (latent,) or several (latent, k), without the offset."""
        total = self.fixed @ latent[: len(self.fixed_names)]
        for block, where in zip(self.blocks, self.slices.values(), strict=True):
            total += block @ latent[where]
        return total

    def dense(self) -> Array:
        """(rows, latent)"""
        return np.hstack([self.fixed, *(block.dense() for block in self.blocks)])

    def take(self, rows: Index) -> "Design":
        blocks = tuple(block.take(rows) for block in self.blocks)
        effects = tuple(block.take(rows) for block in self.effects)
        rest = (None if part is None else part[rows] for part in (self.sites, self.weights, self.trials))
        return Design(self.fixed[rows], self.fixed_names, blocks, self.offset[rows], self.series[rows], effects, *rest)


@dataclass(frozen=True)
class Panel:
    """Responses with their design and their places in time."""

    y: Array
    design: Design
    period: Index
    steps: Index
    """Each period's place on the time axis, so that absent periods leave a gap."""
    period_labels: tuple[str, ...]
    series_labels: tuple[str, ...]
    intercepts: int
    """How many there are: none, one, or one for each series."""

    @property
    def shape(self) -> tuple[int, int]:
        """(periods, series)"""
        return len(self.steps), len(self.series_labels)

    def with_blocks(self, blocks: tuple[DriverBlock, ...]) -> "Panel":
        return replace(self, design=replace(self.design, blocks=blocks))

    def take(self, rows: Index, steps: Index | None = None) -> "Panel":
        """These rows, at their own places on the time axis or at new ones, which must not decrease."""
        period = self.period[rows]
        distinct, first, inverse = np.unique(
            self.steps[period] if steps is None else steps, return_index=True, return_inverse=True
        )
        labels = tuple(self.period_labels[i] for i in period[first])
        design = self.design.take(rows)
        return Panel(self.y[rows], design, inverse, distinct, labels, self.series_labels, self.intercepts)
