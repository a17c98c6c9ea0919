"""A panel's design, split into unpenalized and penalized columns, and refused if it is not identified."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, count
from bayestf.core.hyper import Hyper, require_kind
from bayestf.core.priors import Flat, Normal, Prior
from bayestf.engines.regression.data.panel import Panel
from bayestf.engines.regression.model.settings import Settings
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.likelihood.reduction import DependentColumn, Reduction, reduce_regression
from bayestf.numerics.linalg import group_sums
from bayestf.numerics.roughness import CurveBasis
from bayestf.numerics.solvers.base import Layout
from bayestf.numerics.solvers.columns import MANY_SERIES, indicators
from bayestf.terms.base import NonlinearCurve, Regressors
from bayestf.terms.design import Design
from bayestf.terms.driver_curve import DriverCurve
from bayestf.terms.placement import Placement


class PlacedTerm(Placement):
    """The i-th term of some `Columns`, with its place among them."""

    def __init__(self, among: "Columns", i: int, shared: bool, smoothing: Mapping[str, float]) -> None:
        term, reduction = among.panel.design.terms[i], among.reduction
        self.flat, self.columns = slice(*among.flat_edges[i : i + 2]), slice(*among.edges[i : i + 2])
        """Its places among the unpenalized coefficients, and among the penalized ones."""
        self.n_flat, self.shared = reduction.n_flat, shared
        """`shared` is whether all rows of a period have the same columns."""
        loadings, projection = reduction.loadings[:, self.columns], reduction.projection[:, self.columns]
        if loadings.shape[1] and (loadings**2).sum() <= 1e-20 * (projection**2).sum():
            raise term.unidentified()
        super().__init__(term, among.bases[i], partial(among.signal_power, loadings), smoothing.get(term.name))

    @property
    def penalized_places(self) -> Index:
        """Among all the coefficients, of which the unpenalized come first."""
        return np.r_[self.columns] + self.n_flat

    @property
    def places(self) -> Index:
        return np.r_[self.flat, self.penalized_places]


class Level(NamedTuple):
    """A curve's first flat shape, scaled to a mean of one, with the normal prior of its coefficient."""

    shape: Array
    prior: Normal


class Columns:
    """The unpenalized columns are the coefficients without a prior, then each curve's flat part.

    The penalized ones are each curve's other part, then the coefficients and the levels that have a normal prior.
    """

    def __init__(self, panel: Panel, settings: Settings) -> None:
        self.panel, self.layout = panel, panel.layout
        design, names, priors = panel.design, panel.design.fixed_names, settings.priors
        self.normals = {i: _normal(name, priors[name]) for i, name in enumerate(names) if name in priors}
        self.free = [i for i in range(len(names)) if i not in self.normals]
        self.bases = [term.basis(settings.chosen) for term in design.terms]
        self.levels = _levels(design, self.bases, priors)
        self._flat_shapes = [
            basis.flat[:, int(term.name in self.levels) :] for term, basis in zip(design.terms, self.bases, strict=True)
        ]
        self._known = [*self.normals.values(), *(level.prior for level in self.levels.values())]
        widths = [basis.penalized.shape[1] for basis in self.bases] + [1] * len(self._known)
        self.edges = np.cumsum([0, *widths])
        self.flat_edges = np.cumsum([len(self.free), *(shapes.shape[1] for shapes in self._flat_shapes)])
        first_normal = self.edges[len(self.bases)]
        self.known_variances = np.full(self.edges[-1], np.inf)
        self.known_variances[first_normal:] = [prior.sigma**2 for prior in self._known]
        self.prior_mean = np.zeros(len(names) + sum(len(term.labels) for term in design.terms))
        self.prior_mean[list(self.normals)] = [prior.mu for prior in self.normals.values()]
        for name, level in self.levels.items():
            self.prior_mean[design.slices[name]] = level.prior.mu * level.shape
        self.signal: Array | float = 0.0
        """The known part of each row's predictor, beyond the formula's offset."""

        shared_terms = [_is_shared(term.columns, self.layout) for term in design.terms]
        covariates = range(panel.intercepts, len(names))
        shared_covariates = {i for i in covariates if self.layout.same_within_periods(design.fixed[:, i])}
        flat_intercepts = panel.intercepts == len(panel.series_labels) and set(self.normals) <= set(covariates)
        self.all_shared = flat_intercepts and all(shared_terms) and len(shared_covariates) == len(covariates)
        unpenalized = [
            term.unpenalized(basis) - (term.name in self.levels)
            for term, basis in zip(design.terms, self.bases, strict=True)
        ]
        self.shared_flat = min(panel.intercepts, 1) + len(shared_covariates - set(self.normals))
        """How many unpenalized columns only differences between periods can inform."""
        self.shared_flat += sum(itertools.compress(unpenalized, shared_terms))
        between_periods = settings.errors_by_period and not panel.has_period_effects
        needs_periods = between_periods or (any(shared_terms) and len(panel.steps) < len(panel.y))
        if panel.has_period_effects and any(shared_terms):
            name = design.terms[shared_terms.index(True)].name
            raise BayestfError(
                f"The formula has an effect for each period, and {name!r} is the same for all series within one, so "
                "nothing is left for it to explain. Use a trend in their place, or give each series its own driver."
            )
        self._require_room(len(self.free) + sum(unpenalized), needs_periods)

        self.reduction = self._reduce(np.repeat(np.arange(len(widths)), widths))
        data, n_flat = self.reduction.data, self.reduction.n_flat
        self._formula_basis = np.linalg.qr(self.reduction.loadings[:, first_normal:]).Q
        self.formula_fit = self._on_formula(data[:, -1] @ data[:, n_flat:-1])
        """The coefficients of Q_z with which the terms that have a prior would fit the response if they had none."""
        self.spread = self._spread()
        """The response's standard deviation around the formula's terms and the curves' unpenalized parts."""
        self.curves = [PlacedTerm(self, i, shared, settings.smoothing) for i, shared in enumerate(shared_terms)]

    def _require_room(self, flat: int, needs_periods: bool) -> None:
        rows, periods, width = len(self.panel.y), len(self.panel.steps), len(self.prior_mean)
        spare = 2 if self.bases else 1
        if needs_periods and periods < self.shared_flat + spare:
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
        pairs = list(zip(design.terms, self.bases, strict=True))
        edges, series = self.flat_edges, self.layout.n_series
        # Many intercepts are worth keeping sparse.
        are_free = self.panel.intercepts == series and min(self.normals, default=series) >= series
        n_own = series if are_free and series >= MANY_SERIES else 0
        intercepts = indicators(design.series, series)[:, :n_own]
        flat = np.empty((len(self.panel.y), edges[-1] - n_own), order="F")
        for column, i in enumerate(self.free[n_own:]):
            flat[:, column] = design.fixed[:, i]
        for i, (term, shapes) in enumerate(zip(design.terms, self._flat_shapes, strict=True)):
            level = term.columns @ shapes
            is_more_than_rounding = np.abs(level).max(axis=0) > term.rounding
            flat[:, edges[i] - n_own : edges[i + 1] - n_own] = np.where(is_more_than_rounding, level, 0)

        def penalized(rows: Index) -> Array:
            curves = [term.columns.take(rows) @ basis.penalized for term, basis in pairs]
            levels = [design.term(name).columns.take(rows) @ own.shape[:, None] for name, own in self.levels.items()]
            return np.hstack([*curves, design.fixed[rows[:, None], np.array(list(self.normals), int)], *levels])

        try:
            return reduce_regression(intercepts, flat, penalized, self.centred(self.panel.y), blocks)
        except DependentColumn as error:
            if error.column >= len(self.free):
                raise design.terms[np.searchsorted(edges, error.column, "right") - 1].unidentified() from None
            raise BayestfError(
                f"The term {design.fixed_names[self.free[error.column]]!r} is constant, or a combination of "
                "the intercepts and the terms before it, so its effect cannot be told apart. Take it out."
            ) from None

    def centred(self, y: Array) -> Array:
        """A response less the offset, the prior means and the known `signal`."""
        design = self.panel.design
        centred = y - design.offset - self.signal - design.fixed @ self.prior_mean[: len(design.fixed_names)]
        for name in self.levels:
            centred -= design.term(name).columns @ self.prior_mean[design.slices[name]]
        return centred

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

    def with_offset(self, signal: Array, coefficients: Mapping[str, Array]) -> "Columns":
        """With a known part of each row's predictor, and the known coefficients of the terms that are in it."""
        other = copy.copy(self)
        other.signal, other.prior_mean = signal, self.prior_mean.copy()
        for name, values in coefficients.items():
            other.prior_mean[self.panel.design.slices[name]] = values
        return other.with_response(self.panel.y)

    def _on_formula(self, reduced: Array) -> Array:
        return self._formula_basis @ (self._formula_basis.T @ reduced)

    def _spread(self) -> float:
        y, data, flat = self.panel.y, self.reduction.data, self.reduction.n_flat
        residuals = data[:, -1] - data[:, flat:-1] @ self.formula_fit
        spread = float(np.linalg.norm(residuals) / np.sqrt(max(len(y) - flat - len(self._known), 1)))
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

    def signal_power(self, loadings: Array, dense: bool) -> Array:
        """The covariance of penalized columns beyond the formula: between periods, plus within them over the series."""
        loadings = loadings - self._on_formula(loadings)
        sizes = np.bincount(self.layout.period)
        means = self.period_means[:, self.reduction.n_flat : -1] @ loadings
        if dense:
            between = (means.T * sizes) @ means
            within = loadings.T @ loadings - between
        else:
            between = sizes @ means**2
            within = np.maximum((loadings**2).sum(axis=0) - between, 0)
        return (between + within / self.layout.n_series) / sizes.sum()

    def signal_root(self, columns: Array) -> Array:
        """A root of that covariance, for columns that are not among these."""
        layout, with_priors = self.layout, self.panel.design.fixed[:, list(self.normals)]
        columns, with_priors = map(self.reduction.less_flat, (columns, with_priors))
        columns = columns - with_priors @ np.linalg.lstsq(with_priors, columns)[0]
        means = (group_sums(columns, layout.period_starts) / np.bincount(layout.period)[:, None])[layout.period]
        return np.linalg.qr(means + (columns - means) / np.sqrt(layout.n_series), mode="r") / np.sqrt(len(columns))

    @cached_property
    def to_latent(self) -> tuple[Array, Array]:
        """The matrix and the shift from working coefficients to the latent vector (α, ψ₁, ψ₂, ...)."""
        restore, shift = self.reduction.restoration
        place = np.zeros((len(self.prior_mean), len(restore)))
        place[self.free, np.arange(len(self.free))] = 1
        flat = self.reduction.n_flat
        slices, first_known = self.panel.design.slices, len(restore) - len(self._known)
        for curve, shapes, where in zip(self.curves, self._flat_shapes, slices.values(), strict=True):
            place[where, curve.flat] = shapes
            place[where, flat:][:, curve.columns] = curve.basis.penalized
        place[list(self.normals), first_known + np.arange(len(self.normals))] = 1
        for column, (name, level) in enumerate(self.levels.items(), first_known + len(self.normals)):
            place[slices[name], column] = level.shape
        return place @ restore, place @ shift + self.prior_mean


def _normal(name: str, prior: Prior) -> Normal:
    require_kind(name, prior, Normal.kind)
    assert isinstance(prior, Normal)
    return prior


def has_level(curve: DriverCurve, basis: CurveBasis) -> bool:
    """Whether ``NAME_level`` can have a prior."""
    return bool(basis.flat.size) and curve.vary != "multiplicative"


def _levels(design: Design, bases: list[CurveBasis], priors: Mapping[str, Prior]) -> dict[str, Level]:
    found = {}
    for term, basis in zip(design.terms, bases, strict=True):
        key = f"{term.name}_level"
        is_wanted = key in priors and key not in design.fixed_names
        if is_wanted and isinstance(term, DriverCurve) and has_level(term, basis):
            found[term.name] = Level(basis.level, _normal(key, priors[key]))
    return found


def _is_shared(columns: Regressors, layout: Layout) -> bool:
    if not layout.same_within_periods(columns.multiplier):
        return False
    # Series may have windows of their own that hold the same numbers.
    fingerprint = sum(math.cos(j) * position for j, position in enumerate(columns.values.T))
    return layout.same_within_periods(np.asarray(fingerprint)[columns.of_row])


class WhitenedCurve(NonlinearCurve):
    """A smooth curve's coefficients, in about their posterior standard deviations. Their prior is in the likelihood."""

    def __init__(self, curve: PlacedTerm, columns: Columns, noise: float) -> None:
        periods, series = columns.layout.shape
        flat = columns.reduction.triangle.diagonal()[curve.flat] ** 2 / series
        power = prior_cov.diagonal(curve.prior.power) if curve.prior else np.zeros(0)
        self._information = np.append(flat, periods * power) / noise
        self.hypers = [Hyper(f"{curve.name}_whitened", Flat(), (-1e9, 1e9), len(self._information))]

    def scales(self, variances: Array) -> tuple[Array, Array]:
        """The coefficients' scales, and the slopes of the penalized ones' logarithms in their prior variances."""
        flat = len(self._information) - len(variances)
        scales = (np.pad(1 / variances, (flat, 0)) + self._information) ** -0.5
        return scales, 0.5 * (scales[flat:] / variances) ** 2

    def coefficients(self, z: Array, variances: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        scales, slopes = self.scales(variances)
        coefficients, flat = scales * z, len(z) - len(slopes)
        return coefficients, lambda grad: (grad * scales, (grad * coefficients)[flat:] * slopes)

    def tangent(self, z: Array) -> Array:
        return np.eye(len(z))

    def reported(self, z: Array) -> dict[str, float]:
        return {}
