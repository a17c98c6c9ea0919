"""Laplace's approximation: the mode by reweighted least squares, and the Gaussian model that stands in there.

That model has the response η + score/w and the variance 1/w. Through it, bands, predictions and tests are those of the
Gaussian regression. As in mgcv, w is the expected weight.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from bayestf.core.arrays import Array
from bayestf.engines.regression.generalized.system import LatentSystem, Structure
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.parameters import Parameters, State
from bayestf.engines.regression.model.settings import Units
from bayestf.numerics.likelihood.arrow import Arrow, ArrowFactor, WideLevels
from bayestf.numerics.linalg import inverse_root
from bayestf.numerics.solvers.base import ErrorValues, Precision
from bayestf.responses.base import LOG, Derivatives, ResponseDistribution

_MOST_STEPS, _FEW_ROWS = 300, 50
_WIDE = 80
"""The columns from which a new curvature costs as much as many steps."""
_VALUES_AT_ONCE = 2_000_000
_MOST_SKEWED = 4.0
"""The variance of η beyond which an expansion around the mode says nothing."""


class Likelihood(NamedTuple):
    distribution: ResponseDistribution
    y: Array
    theta: Array
    base: Array
    """η where u is zero."""
    tilt: Array | float = 0.0
    """The slope in η of the log prior of any empty levels."""

    def derivatives(self, eta: Array) -> Derivatives:
        """With that prior."""
        own = self.distribution.derivatives(self.y, eta, self.theta)
        if isinstance(self.tilt, float):
            return own
        return own._replace(loglik=own.loglik + self.tilt * (eta - self.base), score=own.score + self.tilt)


class Mode(NamedTuple):
    u: Array
    """One column."""
    eta: Array
    value: float
    """The log-likelihood without its constant, less the penalty."""
    derivatives: Derivatives


def _at(arrow: Arrow, response: Likelihood, u: Array) -> Mode:
    eta = response.base + arrow.times(u)[:, 0]
    with np.errstate(over="ignore", invalid="ignore"):
        derivatives = response.derivatives(eta)
        value = derivatives.loglik.sum() - 0.5 * np.vdot(u, arrow.prior_times(u))
    return Mode(u, eta, value if np.isfinite(value) else -np.inf, derivatives)


def find_mode(arrow: Arrow, response: Likelihood, start: Array | None = None) -> tuple[Mode, ArrowFactor]:
    """By Newton's method from the linear predictor `start`, with the curvature there. `LinAlgError` if it fails."""
    distribution, y, theta, base, _ = response
    start = distribution.linked(y) if start is None else start
    weight = distribution.positive_weight(y, start, theta)
    pull = arrow.collect((weight * (start - base) + response.derivatives(start).score)[:, None])
    factor = ArrowFactor(arrow, weight)
    tried = (_at(arrow, response, u) for u in (factor.solve(pull), 0 * pull))
    mode, last = max(tried, key=lambda mode: mode.value), np.inf
    for _ in range(_MOST_STEPS):
        if arrow.width > _WIDE or isinstance(factor.local, WideLevels):
            mode, last = _steps_with_stale_hessian(factor, response, mode, last)
        slope = _slope(arrow, mode)
        try:
            factor, exact = ArrowFactor(arrow, mode.derivatives.weight), True
        except np.linalg.LinAlgError:
            factor, exact = ArrowFactor(arrow, distribution.positive_weight(y, mode.eta, theta)), False
        step = factor.solve(slope)
        gain = np.vdot(step, slope)
        # Each step squares the error, so after one this small only rounding is left.
        if exact and (abs(gain) < 1e-18 or (last < 1e-9 and abs(gain) < 1e-9)):
            return mode, factor
        for fraction in 0.4 ** np.arange(40):
            trial = _at(arrow, response, mode.u + fraction * step)
            if trial.value > mode.value - 1e-9 - 1e-13 * abs(mode.value):
                break
        mode, last = trial, float(gain) if exact else np.inf
    raise np.linalg.LinAlgError("the penalized likelihood has no maximum that could be reached")


def _slope(arrow: Arrow, mode: Mode) -> Array:
    return arrow.collect(mode.derivatives.score[:, None]) - arrow.prior_times(mode.u)


def _steps_with_stale_hessian(factor: ArrowFactor, response: Likelihood, mode: Mode, last: float) -> tuple[Mode, float]:
    """Newton steps that reuse `factor` while they converge fast. Returns the mode and the last step's gain."""
    before = np.inf
    while before > 1e-19:
        slope = _slope(factor.arrow, mode)
        step = factor.solve(slope)
        gain, trial = float(np.vdot(step, slope)), _at(factor.arrow, response, mode.u + step)
        if not (gain < before / 30 and trial.value > mode.value - 1e-9 - 1e-13 * abs(mode.value)):
            break
        mode, before = trial, gain
    return mode, before if before < 1e-17 else last


def laplace(
    system: LatentSystem, response: Likelihood, mode: Mode, factor: ArrowFactor, directions: Array | None
) -> tuple[float, State, Array]:
    """The log marginal likelihood, less the constants of a flat prior; and its gradients in the state and in log θ.

    `directions` span the coefficients that are integrated out, if not all are.
    """
    (distribution, y, theta, *_), arrow = response, system.arrow
    weight_slope, grad_parameters = (
        distribution.weight_slope(y, mode.eta, theta),
        distribution.grad_parameters(y, mode.eta, theta),
    )
    exact = factor
    if not distribution.concave and (system.structure.components or len(y) < _FEW_ROWS):
        # Where an outlier and an effect, or a coefficient of few rows, can stand in for one another,
        # the observed curvature passes through zero.
        information = distribution.information(mode.eta, theta)
        factor, weight_slope = ArrowFactor(arrow, information), 0 * weight_slope
        slopes = zip(grad_parameters, distribution.information_slopes(theta), strict=True)
        grad_parameters = [derivatives._replace(weight=slope * information) for derivatives, slope in slopes]
    root, logdet = factor.root, factor.logdet
    if directions is not None:
        root, logdet = inverse_root(directions.T @ factor.reduced @ directions)
        root, logdet = root @ directions.T, logdet + factor.local.logdet
    spread = factor.spread(root)
    variances = factor.variances(spread)
    adjoint = exact.solve(arrow.collect(-0.5 * (variances * weight_slope)[:, None]))
    moved = arrow.times(adjoint)[:, 0]
    grad_theta = [grad.loglik.sum() - 0.5 * variances @ grad.weight + moved @ grad.score for grad in grad_parameters]
    value = mode.value + distribution.constant(y, theta).sum() - 0.5 * logdet
    return value, system.gradient(factor, spread, mode.u, mode.u, adjoint), np.array(grad_theta)


class WorkingSolver:
    """V = the latent effects' covariance + diag(1/w), with what `Conditional` and kriging use of a solver."""

    def __init__(self, structure: Structure, weights: Array) -> None:
        self.structure, self.weights = replace(structure, columns=structure.columns[:, :0], flat=0), weights

    def at(self, values: ErrorValues, data: Array | None = None) -> Precision:
        return cast(Precision, _WorkingPrecision(self._system(values), self.weights, data))

    def _system(self, values: ErrorValues) -> LatentSystem:
        return LatentSystem(self.structure, State(values, np.zeros(0)))

    def simulate(self, values: ErrorValues, rng: np.random.Generator, size: int) -> Array:
        """Without the random terms."""
        system, own = self._system(values), rng.standard_normal((len(self.weights), size))
        return system.errors(system.from_prior(rng, size)) + own / np.sqrt(self.weights)[:, None]


class _WorkingPrecision:
    def __init__(self, system: LatentSystem, weights: Array, data: Array | None) -> None:
        self._factor, self._weights = ArrowFactor(system.arrow, weights), weights[:, None]
        self.logdet = self._factor.logdet - np.log(weights).sum()
        self.gram = None if data is None else data.T @ self.solve(data)

    def solve(self, columns: Array) -> Array:
        arrow, solved = self._factor.arrow, self._weights * columns
        if arrow.size and columns.size:
            effects, step = self._factor.solve(arrow.collect(solved)), max(_VALUES_AT_ONCE // len(columns), 1)
            for own in (slice(first, first + step) for first in range(0, columns.shape[1], step)):
                solved[:, own] -= self._weights * arrow.times(effects[:, own])
        return solved


class WorkingFit(Conditional):
    """Its residuals and errors are the working model's. `mode` has the latent errors too."""

    def __init__(
        self,
        parameters: Parameters,
        system: LatentSystem,
        response: Likelihood,
        mode: Mode,
        units: Callable[[], Units],
        shift: Array | float = 0.0,
    ) -> None:
        self.system, self.response, self.mode, self._parameters = system, response, mode, parameters
        self.row_weights = np.maximum(response.distribution.information(mode.eta, response.theta), 1e-200)
        noise, working = WorkingSolver(system.structure, self.row_weights), copy.copy(parameters)
        working.columns = parameters.columns.with_response(mode.eta + mode.derivatives.score / self.row_weights + shift)
        precision = noise.at(system.state.errors, working.columns.reduction.data)
        super().__init__(working, precision, system.state, None, units, noise.simulate)

    def at_mean(self) -> "WorkingFit":
        """With the latent values at their posterior mean, to second order. A skewed likelihood sets it off the mode."""
        distribution, y, theta, *_ = self.response
        factor = ArrowFactor(self.system.arrow, self.row_weights)
        variances = np.minimum(factor.variances(factor.spread()), _MOST_SKEWED)
        shift = -0.5 * variances * distribution.weight_slope(y, self.mode.eta, theta) / self.row_weights
        moved = WorkingFit(self._parameters, self.system, self.response, self.mode, self._units, shift)
        moved.more_cov = self.more_cov
        return moved

    @cached_property
    def widest(self) -> float:
        """The cap on the variance that a mean response is averaged over: 2v + 1, where v is the fitted effects'.

        A variance that few periods estimate can be far larger, and a tail that no data have seen would set the mean.
        """
        design = self.columns.panel.design
        effects = self.mode.eta - design @ self.latent() - design.offset
        return 1 + 2 * float(effects.var()) if self.response.distribution.link == LOG else np.inf

    @cached_property
    def _component_edf(self) -> dict[str | None, float]:
        return (
            self.system.edf(ArrowFactor(self.system.arrow, self.row_weights))
            if self.system.structure.components
            else {}
        )

    def random_edf(self) -> dict[str, float]:
        return {name: edf for name, edf in self._component_edf.items() if name}

    @property
    def total_edf(self) -> float:
        """With the latent errors' own."""
        return float(self.influence.sum()) + sum(self._component_edf.values())

    @property
    def deviance(self) -> float:
        return self.response.distribution.deviance(self.response.y, self.mode.eta, self.response.theta)

    @property
    def loglik(self) -> float:
        """Given all the latent values."""
        distribution, y, theta, *_ = self.response
        return float((distribution.derivatives(y, self.mode.eta, theta).loglik + distribution.constant(y, theta)).sum())

    @property
    def score_by_cv(self) -> float:
        """GCV where the family has a scale; otherwise UBRE."""
        distribution, rows = self.response.distribution, len(self.response.y)
        if not distribution.has_dispersion:
            return (self.deviance + 2 * self.total_edf) / rows - 1
        unit = np.mean(self.row_weights / distribution.weights)
        return rows * self.deviance / unit / max(rows - self.total_edf, 1e-9) ** 2
