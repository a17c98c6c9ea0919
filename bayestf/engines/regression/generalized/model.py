"""A regression whose response has a `ResponseDistribution`. Its marginal likelihoods are Laplace's approximations."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.forms import Rational
from bayestf.engines.regression.covariances.error_model import WITHIN_PERIODS, ErrorModel
from bayestf.engines.regression.data.panel import Panel
from bayestf.engines.regression.generalized.empty_levels import log_prior_slopes
from bayestf.engines.regression.generalized.laplace import (
    Likelihood,
    Mode,
    WorkingFit,
    WorkingSolver,
    find_mode,
    laplace,
)
from bayestf.engines.regression.generalized.latent_effects import (
    Absent,
    Field,
    Grouped,
    LatentEffect,
    LatentErrors,
    LatentField,
    panel_effect,
)
from bayestf.engines.regression.generalized.system import LatentSystem, Structure, is_tall
from bayestf.engines.regression.model.normal import NormalRegression
from bayestf.engines.regression.model.parameters import State
from bayestf.engines.regression.model.regression import Regression
from bayestf.engines.regression.model.settings import Settings, Units
from bayestf.engines.regression.model.starts import rescanned, starting_points, working_surrogate
from bayestf.inference.optimise import Surrogate
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.linalg import LOG_2PI
from bayestf.numerics.solvers.base import ErrorValues, Layout
from bayestf.numerics.spatial.kriging import ExactKriging
from bayestf.numerics.spatial.solvers import Blocks
from bayestf.responses.base import IDENTITY, ResponseDistribution, averaged_mean
from bayestf.responses.counts import Binomial
from bayestf.responses.registry import RESPONSES
from bayestf.terms.driver_curve import DriverCurve

_WIDEST_OFFSET = 23.1
_COSTLY = 2e7
"""Rows times squared columns, from which the smoothing is first sought in a working model."""
_RIDGE = 1e-5
"""Over the rows: it holds η within some hundreds where the data would send it to infinity, and does nothing else."""


def regression_of(panel: Panel, settings: Settings, clusters: Units | None = None) -> Regression:
    """Weights make a normal model one with latent errors where rows share a cell's effect or a field."""
    shares = settings.matern is not None or (panel.layout.replicates and not settings.apart)
    latent = settings.family != "gaussian" or (panel.design.weights is not None and shares)
    return (Generalized if latent else NormalRegression)(panel, settings, clusters)


class Generalized(Regression):
    """`columns` are those of a tame copy of the response on the link scale, which only scales and starts things."""

    distribution: ResponseDistribution
    errors: LatentErrors | LatentField

    def __init__(self, panel: Panel, settings: Settings, clusters: Units | None = None) -> None:
        self.distribution = RESPONSES[settings.family](panel.design.weights, panel.design.trials)
        _require_supported(panel, settings)
        super().__init__(panel, settings, clusters)
        self._follow_columns()
        self._own = slice(self.space.size - len(self.distribution.parameters), self.space.size)

    def _follow_columns(self) -> None:
        self.base = self.columns.panel.y - self.reduction.data[:, -1]

    def _linear_panel(self) -> Panel:
        return replace(self.panel, y=self.distribution.linked(self.panel.y))

    @property
    def scale(self) -> float:
        return self.columns.spread if self.distribution.link == IDENTITY else 1.0

    def _error_model(self, layout: Layout) -> ErrorModel:
        panel, settings, distribution = self.panel, self.settings, self.distribution
        if settings.matern:
            return LatentField(panel, settings.matern, settings.ar1, self.scale, distribution)
        variance = self.columns.spread**2
        if not distribution.parameters:
            typical = panel.y * 0 + distribution.trials * panel.y.mean() / np.mean(distribution.trials)
            variance = 1 / np.mean(distribution.information(distribution.linked(typical), np.zeros(0)))
        sampling = variance * len(layout.steps) / len(panel.y)
        errors = WITHIN_PERIODS.get(settings.errors, settings.errors) if panel.has_period_effects else settings.errors
        has_cells = settings.errors != "independent" and not distribution.own_noise
        return LatentErrors(
            layout, panel.series_labels, errors, settings.ar1, self.scale, distribution, sampling, has_cells
        )

    def validate(self) -> None:
        binary = self.distribution.own_noise and not self.distribution.parameters
        if binary and not self.errors.structure.compound and not self.layout.replicates:
            raise BayestfError(
                f"One 0/1 response in each cell says nothing about the variances of {self.settings.errors} "
                'errors. Use errors="exchangeable".'
            )
        super().validate()
        sizes = sorted(component.size for component in self._components)
        dense = sum(sizes[:-1]) if not self._errors_are_local else self.n_effects
        remedy = 'Use fewer levels or series, or a binned driver (step="week").'
        limits.require_at_most("Random effects that cross the largest term", dense, limits.CROSSED_EFFECTS, remedy)
        height = sum(sizes) if is_tall(len(self.panel.y), dense, self._components) else len(self.panel.y)
        limits.require_memory("These random effects", 48.0 * height * dense, remedy)

    @property
    def _errors_are_local(self) -> bool:
        return bool(self.spatial) or self.errors.ar1

    @cached_property
    def _error_component(self) -> LatentEffect | None:
        if self.spatial:
            sizes = [len(self.panel.y)] if self.spatial.coupled else np.bincount(self.panel.period)
            remedy = "Use s(x, y) in the formula, or fewer sites. Only normal errors have a Vecchia approximation."
            limits.require_at_most("Rows that one field links", max(sizes), limits.LATENT_FIELD_ROWS, remedy)
            limits.require_memory("This field", 200.0 * sum(float(size) ** 2 for size in sizes), remedy)
            return Field(Blocks(self.spatial.places, coupled=self.spatial.coupled))
        assert isinstance(self.errors, LatentErrors)
        if self.errors.of_cells:
            needed = 100.0 * self.layout.n_series * max(self.layout.counts.size, len(self.panel.y))
            limits.require_memory("An effect of each cell", needed, 'Use family="negative_binomial", or fewer series.')
        return None if isinstance(self.errors.structure, Absent) else panel_effect(self.errors)

    @cached_property
    def _components(self) -> list[LatentEffect]:
        components = [*(Grouped(*named) for named in self.groupings.items()), *filter(None, [self._error_component])]
        return sorted(
            components,
            key=lambda component: np.inf if self._errors_are_local and not component.name else component.size,
        )

    @cached_property
    def structure(self) -> Structure:
        reduction, rows = self.reduction, len(self.panel.y)
        gaps = np.diff(self.layout.steps) if self.errors.ar1 and not self.spatial else None
        ridge = _RIDGE / rows if self.distribution.has_zeros else 0.0
        return Structure(reduction.data[:, :-1] @ reduction.expansion, reduction.n_flat, self._components, gaps, ridge)

    @cached_property
    def errors_alone(self) -> Structure:
        components = [self._error_component] if self._error_component else []
        return replace(self.structure, columns=self.structure.columns[:, :0], flat=0, components=components)

    @cached_property
    def units_hold_errors(self) -> bool:
        """Whether the latent errors of different units are independent."""
        if self.errors.ar1 or (self.spatial and self.spatial.coupled):
            return False
        period = self.panel.period if self.spatial else self.layout.period
        return not (np.diff(self.units.of_row) != 0)[np.diff(period) == 0].any()

    def theta(self, z: Array) -> Array:
        """The family's own parameters, for z of shape (..., size)."""
        return np.exp(z[..., self._own])

    def response(self, z: Array) -> Likelihood:
        return Likelihood(self.distribution, self.panel.y, self.theta(z), self.base, self.tilt)

    @property
    def _ends(self) -> Array:
        """-1 where a response is zero, 1 where it is as high as it can be, and else 0."""
        distribution, y = self.distribution, self.panel.y
        at_top = (y == distribution.trials) & isinstance(distribution, Binomial)
        return np.select([at_top, (y == 0) & distribution.has_zeros], [1.0, -1.0])

    @cached_property
    def tilt(self) -> Array | float:
        """The slope in η of the log prior of any empty levels."""
        slopes = log_prior_slopes(self.panel.design, self._ends, self.reduction.data[:, : self.reduction.n_flat])
        return slopes if slopes.any() else 0.0

    def with_response(self, y: Array) -> Self:
        """Of other values in the same rows, with the same priors, and the same meaning of z."""
        _ = self.structure
        other = copy.copy(self)
        other.panel = replace(self.panel, y=y)
        vars(other).pop("tilt", None)
        return other

    def mean_of(self, linear: Array, design: Any = None, variance: Array | float = 0.0) -> Array:
        return averaged_mean(self.distribution if design is None else self.distribution_of(design), linear, variance)

    @property
    def averages_over_effects(self) -> bool:
        return self.distribution.link != IDENTITY and bool(self._components)

    def distribution_of(self, design: Any) -> ResponseDistribution:
        return type(self.distribution)(design.weights, design.trials)

    def with_gradient_in_theta(self, gradient: Array, grad_theta: Array) -> Array:
        gradient[self._own] = grad_theta
        return gradient

    def likelihood(self, criterion: str) -> Callable[[Array], tuple[float, Array]]:
        """Each call starts from the mode that the one before it found."""
        start, flat = None, self.reduction.n_flat

        def approximate(z: Array) -> tuple[float, Array]:
            nonlocal start
            state, pullback = self.parameters.state(z)
            system, response = LatentSystem(self.structure, state), self.response(z)
            known, start = start, None  # a search that fails leaves no start behind
            mode, factor = find_mode(system.arrow, response, known)
            directions, constant = None, 0.5 * (flat * LOG_2PI - self.reduction.flat_logdet)
            if criterion == "ml":
                directions, constant = np.eye(system.arrow.width)[:, flat:], 0.0
                root = prior_cov.block(system.root, slice(flat, None))
                directions[:flat, : len(root)] = prior_cov.loaded(self.reduction.projection[:, :-1], root)
            value, grad, grad_theta = laplace(system, response, mode, factor, directions)
            start = mode.eta
            return value + constant, self.with_gradient_in_theta(pullback(grad), grad_theta)

        return approximate

    def log_restricted(self, z: Array) -> tuple[float, Array]:
        return self.likelihood("reml")(z)

    log_marginal = log_restricted

    def log_profile(self, z: Array) -> tuple[float, Array]:
        return self.likelihood("ml")(z)

    def starts(self) -> list[Array]:
        return self.outset()[0]

    def outset(self) -> tuple[list[Array], Surrogate | None]:
        def guess(residuals: Array, used: float) -> dict[str, Any]:
            return self.errors.guess(residuals) | self.distribution.guess(self.panel.y, residuals)

        first, *others = starting_points(self.parameters, guess)
        rows, width = self.structure.columns.shape
        try:
            fit = self.given(first)
            is_costly = rows * width**2 > _COSTLY and rows > 5 * width and self.parameters.smoothing_names
            return rescanned(self.parameters, fit, first) + others, working_surrogate(
                self.parameters, fit
            ) if is_costly else None
        except np.linalg.LinAlgError:
            return [first, *others], None

    def mode(self, z: Array, start: Array | None = None, state: State | None = None) -> tuple[LatentSystem, Mode]:
        system = LatentSystem(self.structure, state or self.state(z))
        return system, find_mode(system.arrow, self.response(z), start)[0]

    def completed(self, system: LatentSystem, u: Array, less: dict[str, Array] | None = None) -> Array:
        """The latent vector for these standard values, followed by the random effects, less any that are given."""
        (matrix, shift), effects = self.columns.to_latent, system.effects(u)
        effects = {name: values - (less[name] if less else 0) for name, values in effects.items()}
        return self.parameters.joined((matrix @ system.coefficients(u) + shift)[:, None], effects)[:, 0]

    def given(self, z: Array) -> WorkingFit:
        return self.around(z)

    def around(self, z: Array, state: State | None = None) -> WorkingFit:
        """The normal approximation at the mode."""
        system, mode = self.mode(z, state=state)
        return WorkingFit(self.parameters, system, self.response(z), mode, partial(getattr, self, "units"))

    def latent_near(self, z: Array, fit: Any, *, effects: bool) -> Array:
        system, mode = self.mode(z, fit.mode.eta)
        return self.completed(system, mode.u)[: None if effects else len(self.columns.prior_mean)]

    def gram_near(self, z: Array, errors: ErrorValues, fit: Any) -> Array:
        weights = np.maximum(self.distribution.information(fit.mode.eta, self.theta(z)), 1e-200)
        return WorkingSolver(self.structure, weights).at(errors, fit.columns.reduction.data).gram

    def simulate(
        self, z: Array, linear: Array, rng: np.random.Generator, *, new_effects: bool
    ) -> tuple[Array, dict[str, Array]]:
        system = LatentSystem(self.structure if new_effects else self.errors_alone, self.state(z))
        u = system.from_prior(rng, 1)
        return self.distribution.simulate(linear + system.arrow.times(u)[:, 0], self.theta(z), rng), system.effects(u)

    def kriging(self, points: Array, steps: Array, fit: Any) -> ExactKriging:
        """From the working errors of a fit. Without one, from the latent errors themselves."""
        assert self.spatial is not None
        weights = np.full(len(self.panel.y), 1e6 / self.scale**2) if fit is None else fit.row_weights
        noise = WorkingSolver(self.errors_alone, weights)
        return ExactKriging(self.spatial.places, points, steps, noise, coupled=self.spatial.coupled)

    def separation(self, eta: Array) -> Array | None:
        """A direction of the latent vector in which the likelihood rises for ever, if the fit runs off along one."""
        distribution, y, flat = self.distribution, self.panel.y, self.structure.columns[:, : self.reduction.n_flat]
        usual = 0.0 if distribution.discrete else np.median(distribution.linked(y))
        sign = self._ends * (self.tilt == 0)
        if not distribution.has_zeros or not flat.size or (sign * (eta - usual)).max() < 9:
            return None
        from scipy.optimize import linprog

        values, vectors = np.linalg.eigh(flat[sign == 0].T @ flat[sign == 0])
        free = vectors[:, values < 1e-12]
        if not free.size:
            return None
        rising = (flat * sign[:, None])[sign != 0] @ free * np.sqrt(len(y))
        found = linprog(-rising.sum(axis=0), -rising, np.zeros(len(rising)), bounds=(-1, 1))
        if not found.success or -found.fun < 1e-4:
            return None
        return self.columns.to_latent[0][:, : flat.shape[1]] @ (free @ found.x)


def _require_supported(panel: Panel, settings: Settings) -> None:
    what = f"family={settings.family!r}" if settings.family != "gaussian" else "weights= with replicates or a field"
    if RESPONSES[settings.family].link != IDENTITY and (span := np.ptp(panel.design.offset)) > _WIDEST_OFFSET:
        raise BayestfError(
            f"The offset varies by {span:.3g} on the link scale, a factor of more than ten billion. An effort goes in "
            "as offset(log(effort))."
        )
    if settings.arma:
        raise BayestfError(f"ARMA errors are for normal responses, not for {what}. Use ar1=True.")
    if settings.matern and settings.matern.vecchia:
        raise BayestfError(f"The Vecchia approximation is for normal responses, not for {what}. Leave it out.")
    for curve in panel.design.terms:
        if isinstance(curve, DriverCurve) and curve.parametric(1.0):
            words = "A rational lag" if isinstance(curve.form, Rational) else f"form={curve.form}"
            raise BayestfError(f"{words} is for normal responses, not for {what}. Use bt.Almon, or no form=.")
        if curve.vary == "multiplicative":
            raise BayestfError(f'vary="multiplicative" is for normal responses, not for {what}. Use vary="smooth".')
