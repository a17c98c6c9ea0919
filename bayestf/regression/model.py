"""The penalized regression of a panel: y = Wα + Σ Xψ + e. It follows `core.protocol.Collapsed`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, suggestion
from bayestf.core.hyper import HyperSpace
from bayestf.core.priors import Prior
from bayestf.data.panel import Panel
from bayestf.numerics.allowance import WeightAllowance
from bayestf.numerics.marginal import Marginal, SharedLikelihood, maximum_likelihood, restricted_likelihood
from bayestf.numerics.noise import ErrorValues, Noise
from bayestf.regression.columns import Columns
from bayestf.regression.conditional import Conditional
from bayestf.regression.error_model import ErrorModel, require_identified
from bayestf.regression.starts import starting_points
from bayestf.regression.units import Units


@dataclass(frozen=True)
class Settings:
    """What defines a regression, apart from its data."""

    errors: str
    ar1: bool = False
    priors: Mapping[str, Prior] = field(default_factory=dict)
    smoothing: Mapping[str, float] = field(default_factory=dict)


class Regression:
    """A panel with its priors and error structure. `clusters` overrides the unit of resampling."""

    def __init__(self, panel: Panel, settings: Settings, clusters: Units | None = None) -> None:
        self.panel, self.settings = panel, settings
        self.columns = Columns(panel, settings.priors, settings.smoothing)
        self.reduction, self.curves = self.columns.reduction, self.columns.curves
        self.errors = ErrorModel(panel, settings.errors, settings.ar1, self.columns.spread)
        self.layout = self.errors.layout
        self._clusters = clusters
        hypers = [*self.errors.hypers, *(hyper for curve in self.curves for hyper in curve.hypers())]
        if self.shrinks:
            hypers = [replace(hyper, prior_in_fit=True) if hyper.name == "corr" else hyper for hyper in hypers]
        self.space = HyperSpace(hyper.overridden(settings.priors) for hyper in hypers)
        self._moving = [
            (curve, self.position(f"{curve.name}_snr"), self.position(f"{curve.name}_length"))
            for curve in self.curves
            if curve.power.size
        ]

    def validate(self) -> None:
        """Refuse settings that do not suit the data. Folds and resamples are not held to this."""
        require_identified(self.panel, self.settings.errors, self.settings.ar1, self.columns.shared_flat)
        known = [*self.space.hypers, *self.panel.design.fixed_names]
        for name in self.settings.priors:
            if name not in known:
                raise BayestfError(f"The model has no {name!r} to put a prior on. {suggestion(name, known)}")

    def changed(self, panel: Panel | None = None, smoothing: Mapping[str, float] | None = None) -> "Regression":
        """The same model of other data, or with fixed λs."""
        clusters = self._clusters if panel is None else None
        settings = self.settings if smoothing is None else replace(self.settings, smoothing=smoothing)
        return Regression(panel or self.panel, settings, clusters)

    @property
    def shrinks(self) -> bool:
        """Whether the refinements for short panels apply. Without them the method is the papers' own."""
        return any(curve.block.shrink for curve in self.curves)

    def position(self, name: str) -> int | None:
        """Where a single hyperparameter lies in z, if the model has it."""
        where = self.space.index.get(name)
        return where if isinstance(where, int) else None

    @cached_property
    def units(self) -> Units:
        """The groups of rows that are resampled and held out whole."""
        return self._clusters or Units.of_periods(self.panel, blocks=self.settings.ar1)

    @cached_property
    def noise(self) -> Noise:
        return self.errors.noise(self.reduction.data)

    @cached_property
    def _shared(self) -> SharedLikelihood | None:
        suits = self.columns.all_shared and not self.settings.ar1 and (self.layout.counts == 1).all()
        return SharedLikelihood(self.reduction, self.layout) if suits else None

    def state(self, z: Array) -> tuple[ErrorValues, Array, Callable[[ErrorValues, Array], Array]]:
        """The error values, the prior variances, and the map from gradients in those to one in z."""
        values, error_pullback = self.errors.values(z)
        weights, noise = self.errors.best_average(values)
        variances, shapes = self.columns.known_variances.copy(), []
        for curve, snr, length in self._moving:
            shapes.append(curve.shape(math.inf if length is None else z[length]))
            variances[curve.columns] = shapes[-1] * curve.scale(shapes[-1], z[snr or 0], noise)

        def pullback(by_values: ErrorValues, by_variances: Array) -> Array:
            gradient, by_log, by_noise = np.empty(len(z)), by_variances * variances, 0.0
            for (curve, snr, length), shape in zip(self._moving, shapes, strict=True):
                if snr is not None:
                    gradient[snr] = by_log[curve.columns].sum()
                    by_noise += gradient[snr] / noise
                if length is not None:
                    gradient[length] = curve.by_log_length(shape, z[length], by_log[curve.columns])
            by_values = self.errors.through_noise(by_values, weights, by_noise)
            gradient[: self.errors.size] = error_pullback(by_values)
            return gradient

        return values, variances, pullback

    def restricted(self, values: ErrorValues, variances: Array) -> Marginal:
        """The likelihood with all coefficients integrated out, by the fastest exact route."""
        if self._shared is not None:
            return self._shared(values.cov, variances)
        return restricted_likelihood(self.reduction, self.noise.at(values), variances)

    def log_marginal(self, z: Array) -> tuple[float, Array]:
        """The restricted log-likelihood and its gradient."""
        values, variances, pullback = self.state(z)
        value, by_values, by_variances = self.restricted(values, variances)
        return value, pullback(by_values, by_variances)

    def log_profile(self, z: Array) -> tuple[float, Array]:
        """The log-likelihood with unpenalized coefficients at their best values, and its gradient."""
        values, variances, pullback = self.state(z)
        value, by_values, by_variances = maximum_likelihood(self.reduction, self.noise.at(values), variances)
        return value, pullback(by_values, by_variances)

    def log_adjusted(self, z: Array) -> tuple[float, Array]:
        """What REML maximises: `log_marginal`, with an allowance for the weights of an unstructured Ω."""
        if self._allowance is None:
            return self.log_marginal(z)
        values, variances, pullback = self.state(z)
        value, by_values, by_variances = self.restricted(values, variances)
        weights, noise = self.errors.best_average(values)
        extra, by_noise, extra_by_variances = self._allowance(noise, variances)
        by_values = self.errors.through_noise(by_values, weights, by_noise)
        if self.settings.ar1:
            # The weights are learned from the innovations, whose variance is this share of the errors'.
            fresh, lost = 1 - values.serial**2, self.layout.n_series - 1
            extra += 0.5 * lost * math.log(fresh)
            by_values = by_values._replace(serial=by_values.serial - lost * values.serial / fresh)
        return value + extra, pullback(by_values, by_variances + extra_by_variances)

    @cached_property
    def _allowance(self) -> WeightAllowance | None:
        if not self.shrinks or "corr" not in self.space.hypers:
            return None
        periods, series = self.layout.shape
        means = self.columns.period_means[:, self.reduction.n_flat : -1]
        return WeightAllowance(means, self.reduction.loadings, series - 1, periods - self.columns.shared_flat)

    def starts(self) -> list[Array]:
        return starting_points(self.columns, self.errors, self.space)

    def given(self, z: Array) -> Conditional:
        values, variances, _ = self.state(z)
        return self.conditional(values, variances)

    def conditional(self, values: ErrorValues, variances: Array) -> Conditional:
        return Conditional(self.columns, self.noise.at(values), values, variances, lambda: self.units)

    def smoothing(self, z: Array) -> dict[str, float]:
        """λ of each curve."""
        noise = self.errors.best_average(self.errors.values(z)[0])[1]
        return {
            curve.name: 1 / curve.scale(curve.shape(math.inf if length is None else z[length]), z[snr or 0], noise)
            for curve, snr, length in self._moving
        }

    def reported(self, z: Array) -> dict[str, float]:
        """The hyperparameters as users see them."""
        named = self.errors.reported(z)
        for name, smoothing in self.smoothing(z).items():
            named[f"{name}_smoothing"] = smoothing
            for part in (f"{name}_snr", f"{name}_length"):
                if (where := self.position(part)) is not None:
                    named[part] = math.exp(z[where])
        return named

    def without(self, *names: str) -> "Regression":
        """The same model of the same rows, less these drivers."""
        kept = tuple(block for block in self.panel.design.drivers if block.name not in names)
        return self.changed(self.panel.with_drivers(kept))
