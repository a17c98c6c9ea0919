"""The penalized regression of a panel: y = Wα + Σ Xψ + Σ Zu + e. It follows `core.protocol.Collapsed`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import scipy.linalg

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, suggestion
from bayestf.core.forms import ARMA, Matern, Rational
from bayestf.core.hyper import Hyper
from bayestf.core.priors import Prior
from bayestf.data.alignment import Alignment
from bayestf.data.panel import Design, Panel, SmoothBlock
from bayestf.numerics.allowance import WeightAllowance
from bayestf.numerics.families import Family
from bayestf.numerics.kriging import ExactKriging, LocalKriging
from bayestf.numerics.marginal import SharedLikelihood, restricted_likelihood
from bayestf.numerics.noise import Layout, Noise, Precision
from bayestf.numerics.penalized import Integral, Split, penalized_likelihood
from bayestf.numerics.simulation import simulate_effects
from bayestf.regression.columns import Columns
from bayestf.regression.compiled_posterior import compiled_posterior
from bayestf.regression.conditional import Conditional, Constraint
from bayestf.regression.error_model import ErrorModel, require_identified, rows_apart
from bayestf.regression.held import HeldCurve, RationalLag, WhitenedCurve
from bayestf.regression.parameters import Parameters, State
from bayestf.regression.random_terms import RandomTerm, formula_effects, require_apart_from_noise, require_room_for
from bayestf.regression.routes import fastest_noise
from bayestf.regression.spatial import SpatialErrors, require_informed
from bayestf.regression.starts import starting_points
from bayestf.regression.units import Units
from bayestf.regression.variation import VARIATIONS, require_enough_series


@dataclass(frozen=True)
class Settings:
    """What defines a regression, apart from its data."""

    errors: str
    ar1: bool = False
    priors: Mapping[str, Prior] = field(default_factory=dict)
    smoothing: Mapping[str, float] = field(default_factory=dict)
    arma: ARMA | None = None
    chosen: Mapping[str, float] = field(default_factory=dict)
    """What `inference.choice` found from the data, such as a degree or a rank."""
    matern: Matern | None = None
    apart: bool = False
    """Whether rows of the same period and series are independent, and not replicates."""
    family: str = "gaussian"


def clusters_of(alignment: Alignment, column: str, settings: Settings) -> Units:
    return Units.of_column(alignment, column, settings.errors, apart=settings.apart or settings.matern is not None)


class Regression:
    """A panel with its priors and error structure. `clusters` overrides the unit of resampling."""

    family: Family | None = None
    """That of a `generalized.model.Generalized`."""

    def __init__(self, panel: Panel, settings: Settings, clusters: Units | None = None) -> None:
        self.panel, self.settings, self._clusters = panel, settings, clusters
        by_period = not (settings.apart or settings.matern)
        linear = self._linear_panel()
        self.columns = Columns(linear, settings.priors, settings.smoothing, settings.chosen, by_period=by_period)
        self.reduction, self.curves, spread = self.columns.reduction, self.columns.curves, self.scale
        self.errors = self._error_model(
            self.columns.layout if by_period else rows_apart(panel.design.series, panel.shape[1])
        )
        self.spatial = self.errors if isinstance(self.errors, SpatialErrors) else None
        self.layout = self.errors.layout
        """That of the errors. `columns` has the panel's own."""
        self.effects, self.notes = formula_effects(panel, self.errors, spread)
        varying = [block for block in panel.design.blocks if block.vary]
        self.variations = {b.name: VARIATIONS[b.vary or ""](b, panel, spread, settings.chosen) for b in varying}
        self.terms: list[RandomTerm] = [*self.variations.values(), *self.effects]
        self.groupings = {term.name: term.grouping for term in self.terms}
        self.held = self._held_curves()
        self.parameters = Parameters(
            self.columns, self.errors, self.held, self.terms, settings.priors, self._extra_hypers()
        )
        self.space = self.parameters.space

    def _linear_panel(self) -> Panel:
        return self.panel

    @property
    def scale(self) -> float:
        """To which the priors of standard deviations refer."""
        return self.columns.spread

    def _error_model(self, layout: Layout) -> ErrorModel:
        panel, settings, weights = self.panel, self.settings, self.panel.design.weights
        if settings.matern:
            return SpatialErrors(panel, settings.matern, settings.ar1, self.scale)
        return ErrorModel(
            layout, panel.series_labels, settings.errors, settings.ar1, settings.arma, self.scale, weights
        )

    def _extra_hypers(self) -> list[Hyper]:
        return []

    def _held_curves(self) -> list[HeldCurve]:
        held: list[HeldCurve] = []
        for curve in self.curves:
            if isinstance(curve.block.form, Rational):
                held.append(RationalLag(curve, self.columns, curve.block.form))
            elif curve.block.vary == "multiplicative":
                noise = self.settings.chosen.get(f"{curve.name}_noise", self.columns.spread**2)
                held.append(WhitenedCurve(curve, self.columns, noise))
        return held

    def validate(self) -> None:
        """Refuse settings that do not suit the data. Folds and resamples are not held to this."""
        if self.spatial:
            require_informed(self.spatial)
        else:
            require_identified(self.errors, self.panel, self.settings.errors, self.columns.shared_flat)
        for variation in self.variations.values():
            require_enough_series(variation)
        for term in self.effects:
            require_room_for(term, self.reduction.data[:, : self.reduction.n_flat])
            if self.settings.errors == "independent" and not (
                self.errors.serial or self.spatial or self.layout.replicates or self.family
            ):
                require_apart_from_noise(term)
        hidden = [part.hypers[0].name for part in self._whitened]
        known = [name for name in (*self.space.hypers, *self.panel.design.fixed_names) if name not in hidden]
        for name in self.settings.priors:
            if name not in known:
                advice = suggestion(str(name).partition("[")[0], known)
                raise BayestfError(f"The model has no {name!r} to put a prior on. {advice}")

    def changed(self, panel: Panel | None = None, **settings: object) -> Self:
        """The same model of other data, or with other settings."""
        clusters = self._clusters if panel is None else None
        return type(self)(panel or self.panel, replace(self.settings, **settings), clusters)  # type: ignore[arg-type]

    def clustered(self, clusters: Units) -> Self:
        return type(self)(self.panel, self.settings, clusters)

    def without(self, *names: str) -> "Regression":
        """The same model of the same rows, less these drivers or smooths."""
        kept = tuple(block for block in self.panel.design.blocks if block.name not in names)
        return self.changed(self.panel.with_blocks(kept))

    @property
    def drivers(self) -> list[str]:
        return [block.name for block in self.panel.design.blocks if not isinstance(block, SmoothBlock)]

    def baseline(self) -> "Regression":
        """What skill is measured against: the model without drivers or, if it has none, its intercepts alone."""
        if self.drivers:
            return self.without(*self.drivers)
        design, kept = self.panel.design, slice(self.panel.intercepts)
        design = replace(
            design, fixed=design.fixed[:, kept], fixed_names=design.fixed_names[kept], blocks=(), effects=()
        )
        return type(self)(
            replace(self.panel, design=design), Settings("independent", apart=True, family=self.settings.family)
        )

    def with_driver(self, name: str, **options: object) -> "Regression":
        """The same model of the same rows, with other options for one driver."""
        block = replace(self.panel.design.block(name), **options)  # type: ignore[arg-type]
        return self.changed(
            self.panel.with_blocks(tuple(block if b.name == name else b for b in self.panel.design.blocks))
        )

    @property
    def shrinks(self) -> bool:
        """Whether the refinements for short panels apply. Without them the method is the papers' own."""
        return any(curve.block.shrink for curve in self.curves)

    @property
    def has_one_variance(self) -> bool:
        """Whether all rows are independent, with the same variance."""
        return (
            [hyper.name for hyper in self.errors.hypers if not hyper.size] == ["sigma"]
            and self.errors.size == 1
            and not self.terms
        )

    @property
    def is_least_squares(self) -> bool:
        return self.has_one_variance and not self.reduction.loadings.shape[1] and not self.settings.priors

    @property
    def free_parameters(self) -> int:
        """The hyperparameters that an information criterion counts."""
        own = sum(hyper.size or 1 for term in self.terms for hyper in term.hypers)
        own += sum(len(part.places) for part in self._whitened)
        return self.space.size - own + sum(term.parameters for term in self.terms)

    @cached_property
    def units(self) -> Units:
        """The groups of rows that are resampled and held out whole."""
        if self.spatial and len(self.panel.steps) == 1:
            return self._clusters or Units.of_sites(self.spatial.places.site)
        if self.settings.apart and len(self.panel.steps) == len(self.panel.y):
            return self._clusters or Units(self.panel.period, self.panel.period_labels, "row")
        return self._clusters or Units.of_periods(self.panel, blocks=self.errors.serial)

    @cached_property
    def noise(self) -> Noise:
        return fastest_noise(self.errors, self.groupings, self.reduction.data)

    @cached_property
    def _shared(self) -> SharedLikelihood | None:
        suits = self.columns.all_shared and not (self.errors.serial or self.terms or self.spatial)
        suits &= self.errors.row_sd is None
        return SharedLikelihood(self.reduction, self.layout) if suits and (self.layout.counts == 1).all() else None

    @cached_property
    def _split(self) -> Split:
        return Split(self.reduction, np.concatenate([np.zeros(0, int), *(part.places for part in self.held)]))

    @property
    def rational_lags(self) -> list[RationalLag]:
        return [part for part in self.held if isinstance(part, RationalLag)]

    @property
    def _whitened(self) -> list[WhitenedCurve]:
        return [part for part in self.held if isinstance(part, WhitenedCurve)]

    def _over(self, state: State, integral: Integral) -> tuple[float, State]:
        precision = self.noise.at(state.errors)
        value, *gradients = penalized_likelihood(self._split, precision, state.variances, state.held, integral)
        return value, State(*gradients)  # type: ignore[arg-type]

    def _restricted(self, state: State, laplace: bool) -> tuple[float, State]:
        """With all that is not held integrated out, by the fastest exact route; with `laplace`, whitened curves too."""
        if self.held:
            also = [np.full(len(part.places), laplace and isinstance(part, WhitenedCurve)) for part in self.held]
            return self._over(state, self._split.restricted(np.concatenate(also)))
        if self._shared is not None:
            value, by_errors, by_variances = self._shared(state.errors.cov, state.variances)
        else:
            value, by_errors, by_variances = restricted_likelihood(
                self.reduction, self.noise.at(state.errors), state.variances
            )
        return value, State(by_errors, by_variances)

    def log_marginal(self, z: Array) -> tuple[float, Array]:
        """The density of the data and of any whitened curve, with all else integrated out; and its gradient."""
        state, pullback = self.parameters.state(z)
        value, by = self._restricted(state, laplace=False)
        for part in self._whitened:
            scales, slopes = part.scales(state.variances[part.curve.columns])
            value += np.log(scales).sum()
            by.variances[part.curve.columns] += slopes
        return value, pullback(by)

    def compiled_posterior(self, centre: Array, axes: Array) -> Callable[[Array], tuple[float, Array]] | None:
        """See `core.protocol.Compilable`. Large matrices are left to LAPACK, and there the overhead is small."""
        smooth = any(curve.smooth for curve in self.curves) and not self.settings.smoothing
        small = max(self.layout.n_series, len(self.reduction.loadings)) <= 100
        if self._shared is None or self.held or not (smooth and small):
            return None
        return compiled_posterior(self.parameters, self._shared, centre, axes)

    def log_restricted(self, z: Array) -> tuple[float, Array]:
        """The restricted log-likelihood and its gradient."""
        state, pullback = self.parameters.state(z)
        value, by = self._restricted(state, laplace=True)
        return value, pullback(by)

    def log_profile(self, z: Array) -> tuple[float, Array]:
        """The log-likelihood with unpenalized coefficients at their best values, and its gradient."""
        state, pullback = self.parameters.state(z)
        value, by = self._over(state, self._split.penalized(state.variances))
        return value, pullback(by)

    def log_penalized(self, z: Array) -> tuple[float, Array]:
        """The thesis's objective, with only the random effects integrated out, and its gradient."""
        state, pullback = self.parameters.state(z)
        value, by = self._over(state, Integral(None))
        return value, pullback(by)

    def log_given_smoothing(self, variances: Array, restricted: bool, z: Array) -> tuple[float, Array]:
        """Fang and Chan's objectives, `log_restricted` or `log_penalized` with the penalties held; and the gradient."""
        state, pullback = self.parameters.state(z)
        state = state._replace(variances=variances)
        value, by = self._restricted(state, laplace=True) if restricted else self._over(state, Integral(None))
        return value, pullback(by._replace(variances=0 * by.variances))

    def log_adjusted(self, z: Array) -> tuple[float, Array]:
        """What REML maximises: `log_restricted`, with an allowance for the weights of an unstructured Ω."""
        if self._allowance is None:
            return self.log_restricted(z)
        state, pullback = self.parameters.state(z)
        (value, by), values = self._restricted(state, laplace=True), state.errors
        weights, noise = self.errors.best_average(values)
        extra, by_noise, by_variances = self._allowance(noise, np.where(np.isinf(state.variances), 0, state.variances))
        by_errors = self.errors.through_noise(by.errors, weights, by_noise)
        if self.settings.ar1:
            # The weights are learned from the innovations, whose variance is this share of the errors'.
            fresh, lost = 1 - values.serial**2, self.layout.n_series - 1
            extra += 0.5 * lost * math.log(fresh)
            by_errors = by_errors._replace(serial=by_errors.serial - lost * values.serial / fresh)
        return value + extra, pullback(State(by_errors, by.variances + by_variances, by.held))

    def likelihood(self, criterion: str) -> Callable[[Array], tuple[float, Array]]:
        """What ``"reml"`` or ``"ml"`` maximises, apart from the priors."""
        return self.log_profile if criterion == "ml" else self.log_adjusted

    @cached_property
    def _allowance(self) -> WeightAllowance | None:
        if not self.shrinks or "corr" not in self.space.hypers:
            return None
        periods, series = self.layout.shape
        means = self.columns.period_means[:, self.reduction.n_flat : -1]
        return WeightAllowance(means, self.reduction.loadings, series - 1, periods - self.columns.shared_flat)

    def starts(self) -> list[Array]:
        points = starting_points(self.parameters)
        for z in points if self._whitened else ():
            fit, (restore, shift) = self.around(z).relaxed(), self.reduction.restoration
            for part in self._whitened:
                scales = part.scales(fit.variances[part.curve.columns])[0]
                z[self.parameters.own(part)] = (restore @ fit.mean + shift)[part.places] / scales
        return points

    def state(self, z: Array) -> State:
        return self.parameters.state(z)[0]

    def given(self, z: Array) -> Conditional:
        """The exact posterior of all that is not held."""
        return self._conditional(self.state(z), np.zeros((self._split.placed.shape[1] if self.held else 0, 0)))

    def around(self, z: Array, state: State | None = None, precision: Precision | None = None) -> Conditional:
        """As `given`, but held curves are uncertain too, to first order.

        `state` takes the place of z's own. `precision` is that of its errors, if it is at hand.
        """
        tangents = [part.tangent(z[self.parameters.own(part)]) for part in self.held]
        tangent = scipy.linalg.block_diag(*tangents) if tangents else None
        return self._conditional(state or self.state(z), tangent, precision)

    def mean_of(self, linear: Array, design: Design | None = None) -> Array:
        """The mean response for a linear predictor, of the fitted rows or of others."""
        return linear

    def with_response(self, y: Array) -> Self:
        return self.changed(replace(self.panel, y=y))

    def simulate(
        self, z: Array, linear: Array, rng: np.random.Generator, *, new_effects: bool
    ) -> tuple[Array, dict[str, Array]]:
        """A new response around a linear predictor, with new errors; and the random effects, if they are new too."""
        values = self.state(z).errors
        y = linear + self.errors.simulate(values, rng, 1)[:, 0]
        effects = simulate_effects(self.groupings, values, rng, 1) if new_effects else {}
        return y + sum(self.groupings[name].spread(own)[:, 0] for name, own in effects.items()), effects

    def kriging(self, points: Array, steps: Array, fit: Any) -> ExactKriging | LocalKriging:
        """From the errors of a fit."""
        assert self.spatial is not None
        return self.spatial.kriging(points, steps)

    def _conditional(self, state: State, tangent: Array | None, precision: Precision | None = None) -> Conditional:
        constraint = Constraint(self._split, tangent) if self.held and tangent is not None else None
        units = partial(getattr, self, "units")
        return Conditional(self.parameters, precision or self.noise.at(state.errors), state, constraint, units)
