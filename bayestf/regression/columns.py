"""A panel's design, split into unpenalized and penalized columns, and refused if it is not identified."""

import copy
import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, count
from bayestf.core.forms import Almon, Rational
from bayestf.core.hyper import require_kind
from bayestf.core.priors import Normal, Prior
from bayestf.data.panel import DriverBlock, Panel, SmoothBlock
from bayestf.numerics.linalg import group_sums
from bayestf.numerics.noise import Layout
from bayestf.numerics.reduction import DependentColumn, Reduction, reduce_regression
from bayestf.numerics.roughness import CurveBasis
from bayestf.regression.curve_prior import CurvePrior, basis_of, signal_power
from bayestf.regression.error_model import layout_of


class Columns:
    """The unpenalized columns are the coefficients without a prior, then each curve's flat part.

    The penalized ones are each curve's other part, then the coefficients that have a normal prior.
    """

    def __init__(
        self,
        panel: Panel,
        priors: Mapping[str, Prior],
        smoothing: Mapping[str, float],
        chosen: Mapping[str, float],
        *,
        by_period: bool,
    ) -> None:
        """`by_period` says that the errors need periods to spare."""
        self.panel, self.layout = panel, layout_of(panel)
        design, names = panel.design, panel.design.fixed_names
        self.normals = {i: _normal(name, priors[name]) for i, name in enumerate(names) if name in priors}
        self.free = [i for i in range(len(names)) if i not in self.normals]
        self.bases = [basis_of(block, chosen) for block in design.blocks]
        widths = [basis.penalized.shape[1] for basis in self.bases] + [1] * len(self.normals)
        self._edges = np.cumsum([0, *widths])
        self._flat_edges = np.cumsum([len(self.free), *(basis.flat.shape[1] for basis in self.bases)])
        self.known_variances = np.full(self._edges[-1], np.inf)
        self.known_variances[self._edges[len(self.bases)] :] = [p.sigma**2 for p in self.normals.values()]
        self.prior_mean = np.zeros(len(names) + sum(len(block.labels) for block in design.blocks))
        self.prior_mean[list(self.normals)] = [prior.mu for prior in self.normals.values()]

        shared = [_is_shared(block, self.layout) for block in design.blocks]
        first = panel.intercepts
        covariates = [self.layout.same_within_periods(design.fixed[:, i]) for i in range(first, len(names))]
        own_intercepts = first == len(panel.series_labels)
        self.all_shared = own_intercepts and all(shared + covariates) and min(self.normals, default=first) >= first
        self.shared_flat = min(first, 1) + sum(
            [same for i, same in enumerate(covariates, first) if i not in self.normals]
            + list(itertools.compress(map(_unpenalized, design.blocks, self.bases), shared))
        )
        """How many unpenalized columns only differences between periods can inform."""
        self._require_room(by_period or (any(shared) and len(panel.steps) < len(panel.y)))
        self.reduction = self._reduce(np.repeat(np.arange(len(widths)), widths))
        self._formula_basis = np.linalg.qr(self.reduction.loadings[:, self._edges[len(self.bases)] :]).Q
        self.formula_fit = self._on_formula(
            self.reduction.data[:, -1] @ self.reduction.data[:, self.reduction.n_flat : -1]
        )
        """The coefficients of Q_z with which the terms that have a prior would fit the response if they had none."""
        self.spread = self._spread()
        """The response's standard deviation around the formula's terms and the curves' unpenalized parts."""
        self.curves = [self._curve(i, same, smoothing) for i, same in enumerate(shared)]

    def _require_room(self, by_period: bool) -> None:
        rows, periods, width = len(self.panel.y), len(self.panel.steps), len(self.prior_mean)
        flat = len(self.free) + sum(map(_unpenalized, self.panel.design.blocks, self.bases))
        spare = 2 if self.bases else 1
        if by_period and periods < self.shared_flat + spare:
            raise BayestfError(
                f"Too few periods: this model needs at least {self.shared_flat + spare}, and {periods} "
                "can be used. Add periods, or take terms out of the model."
            )
        if rows < flat + spare:
            raise BayestfError(
                f"Too few observations: {rows} cannot determine {count(flat, 'unpenalized coefficient')} "
                "and the noise. Add rows, or take terms out of the model."
            )
        remedy = 'Bin the driver (step="week"), shorten its window, or use fewer series or terms.'
        limits.require_at_most("Coefficients in the model", width, limits.COEFFICIENTS, remedy)
        limits.require_memory("This model", 32.0 * rows * width + 120.0 * width**2, remedy)

    def _reduce(self, blocks: Array) -> Reduction:
        design = self.panel.design
        pairs = list(zip(design.blocks, self.bases, strict=True))
        edges = self._flat_edges
        flat = np.empty((len(self.panel.y), edges[-1]), order="F")
        for column, i in enumerate(self.free):
            flat[:, column] = design.fixed[:, i]
        for i, (block, basis) in enumerate(pairs):
            level = block @ basis.flat
            # A driver that sums to zero in every window leaves only rounding error here.
            size = np.abs(block.multiplier).max() * max(block.windows.max(), -block.windows.min())
            size *= not isinstance(block, SmoothBlock)
            flat[:, edges[i] : edges[i + 1]] = level * (np.abs(level).max(axis=0) > 1e-10 * size)

        def penalized(rows: Index) -> Array:
            curves = [block.take(rows) @ basis.penalized for block, basis in pairs]
            return np.hstack([*curves, design.fixed[rows[:, None], np.array(list(self.normals), int)]])

        try:
            return reduce_regression(flat, penalized, self.centred(self.panel.y), blocks)
        except DependentColumn as error:
            if error.column >= len(self.free):
                raise _constant(design.blocks[np.searchsorted(edges, error.column, "right") - 1]) from None
            raise BayestfError(
                f"The term {design.fixed_names[self.free[error.column]]!r} is constant, or a combination of "
                "the intercepts and the terms before it, so its effect cannot be told apart. Take it out."
            ) from None

    def centred(self, y: Array) -> Array:
        """A response less the offset and the prior means."""
        design = self.panel.design
        return y - design.offset - design.fixed @ self.prior_mean[: len(design.fixed_names)]

    def with_response(self, y: Array) -> "Columns":
        """The same columns and priors, for other values."""
        other, old, centred = copy.copy(self), self.reduction, self.centred(y)
        along = centred @ old.data[:, : old.n_flat]
        data = np.column_stack([old.data[:, :-1], centred - old.data[:, : old.n_flat] @ along])
        other.reduction = replace(old, data=data, projection=np.column_stack([old.projection[:, :-1], along]))
        other.panel = replace(self.panel, y=y)
        for name in ("to_latent", "period_means"):
            vars(other).pop(name, None)
        return other

    def _on_formula(self, reduced: Array) -> Array:
        return self._formula_basis @ (self._formula_basis.T @ reduced)

    def _spread(self) -> float:
        y, data, flat = self.panel.y, self.reduction.data, self.reduction.n_flat
        residuals = data[:, -1] - data[:, flat:-1] @ self.formula_fit
        spread = float(np.linalg.norm(residuals) / np.sqrt(max(len(y) - flat - len(self.normals), 1)))
        if spread <= 1e-12 * np.abs(y).max():
            raise BayestfError(
                "The response is constant, or the formula's terms fit it exactly: nothing is left to explain."
            )
        return spread

    @cached_property
    def period_means(self) -> Array:
        """The period means of the reduced data matrix."""
        sizes = np.bincount(self.layout.period)
        return group_sums(self.reduction.data, self.layout.period_starts) / sizes[:, None]

    def _curve(self, i: int, shared: bool, smoothing: Mapping[str, float]) -> CurvePrior:
        block, reduction = self.panel.design.blocks[i], self.reduction
        columns = slice(self._edges[i], self._edges[i + 1])
        loadings = reduction.loadings[:, columns]
        if loadings.shape[1] and (loadings**2).sum() <= 1e-20 * (reduction.projection[:, columns] ** 2).sum():
            raise _constant(block)
        means, sizes = self.period_means[:, reduction.n_flat : -1], np.bincount(self.layout.period)
        power = signal_power(means, sizes, loadings - self._on_formula(loadings), self.layout.n_series)
        flat = slice(self._flat_edges[i], self._flat_edges[i + 1])
        return CurvePrior(block, self.bases[i], flat, columns, power, shared, smoothing.get(block.name))

    @cached_property
    def to_latent(self) -> tuple[Array, Array]:
        """The matrix and the shift from working coefficients to the latent vector (α, ψ₁, ψ₂, ...)."""
        restore, shift = self.reduction.restoration
        place = np.zeros((len(self.prior_mean), len(restore)))
        place[self.free, np.arange(len(self.free))] = 1
        flat = self.reduction.n_flat
        for curve, where in zip(self.curves, self.panel.design.slices.values(), strict=True):
            place[where, curve.flat] = curve.basis.flat
            place[where, flat:][:, curve.columns] = curve.basis.penalized
        place[list(self.normals), np.arange(len(restore) - len(self.normals), len(restore))] = 1
        return place @ restore, place @ shift + self.prior_mean


def _unpenalized(block: DriverBlock, basis: CurveBasis) -> int:
    form = block.form
    return form.numerator + form.denominator + 1 if isinstance(form, Rational) else basis.flat.shape[1]


def _normal(name: str, prior: Prior) -> Normal:
    require_kind(name, prior, Normal.kind)
    assert isinstance(prior, Normal)
    return prior


def _is_shared(block: DriverBlock, layout: Layout) -> bool:
    if not layout.same_within_periods(block.multiplier):
        return False
    # Series may have windows of their own that hold the same numbers.
    fingerprint = sum(math.cos(j) * position for j, position in enumerate(block.windows.T))
    return layout.same_within_periods(np.asarray(fingerprint)[block.window_of_row])


def _constant(block: DriverBlock) -> BayestfError:
    if isinstance(block, SmoothBlock):
        return BayestfError(
            f"The smooth {block.name} only repeats the intercepts or other terms of the model, as it does if its "
            "covariate is constant within each series or level. Take it out, or make those intercepts random."
        )
    return BayestfError(
        f"The driver {block.name!r} is constant from period to period, or its level or its shape over the "
        "window only repeats other terms of the model, so its curve cannot be estimated. Check the column "
        "and the window, or take out the term that it repeats."
        + " Or lower the degree."
        * isinstance(block.form, Almon)
    )
