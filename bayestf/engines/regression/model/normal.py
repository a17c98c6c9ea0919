"""A regression with normal errors, whose marginal likelihoods are exact."""

import copy
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import scipy.linalg

from bayestf.core.arrays import Array, in_pieces
from bayestf.engines.regression.covariances.centred import Natural
from bayestf.engines.regression.covariances.error_model import ErrorModel
from bayestf.engines.regression.covariances.select_solver import select_solver
from bayestf.engines.regression.covariances.spatial import SpatialErrors
from bayestf.engines.regression.model.compiled_posterior import compiled_posterior, kernel_suits
from bayestf.engines.regression.model.conditional import Conditional, Constraint, EffectsPosterior
from bayestf.engines.regression.model.parameters import State
from bayestf.engines.regression.model.regression import Regression
from bayestf.engines.regression.model.starts import guess_errors, starting_points
from bayestf.inference.optimise import MOST_MEASURED, KnownCurvature
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.likelihood.cox_reid import CoxReid
from bayestf.numerics.likelihood.marginal import (
    Integral,
    SharedLikelihood,
    Split,
    penalized_likelihood,
    restricted_likelihood,
    shared_draws,
)
from bayestf.numerics.solvers.base import CovarianceSolver, ErrorValues, Layout, Precision, RememberingSolver
from bayestf.numerics.solvers.simulation import simulate_effects
from bayestf.numerics.spatial.kriging import ExactKriging, LocalKriging
from bayestf.terms.random_curves import VARIATIONS

_VALUES_AT_ONCE = 1_000_000
_FEW_SERIES = 10


class NormalRegression(Regression):
    def _error_model(self, layout: Layout) -> ErrorModel:
        panel, settings = self.panel, self.settings
        if settings.matern:
            return SpatialErrors(panel, settings.matern, settings.ar1, self.scale)
        return ErrorModel(
            layout,
            panel.series_labels,
            Natural if settings.natural else settings.errors,
            self.scale,
            ar1=settings.ar1,
            shared_ar1=settings.shared_ar1 and not any(term.vary in VARIATIONS for term in panel.design.terms),
            arma=settings.arma,
            weights=panel.design.weights,
        )

    def _follow_columns(self) -> None:
        for name in ("solver", "_shared", "_split"):
            vars(self).pop(name, None)

    @cached_property
    def solver(self) -> CovarianceSolver:
        return select_solver(self.errors, self.groupings, self.reduction.data)

    @property
    def _is_balanced_and_shared(self) -> bool:
        has_more = self.errors.serial or self.spatial or self.errors.row_sd is not None
        return not has_more and self.columns.all_shared and bool((self.layout.counts == 1).all())

    @cached_property
    def _shared(self) -> SharedLikelihood | None:
        """The likelihood of a balanced panel with shared drivers, if this is one."""
        if self.random_terms or not self._is_balanced_and_shared:
            return None
        return SharedLikelihood(self.reduction, self.layout)

    @cached_property
    def _split(self) -> Split:
        places = [curve.places for curve in self.nonlinear_terms]
        return Split(self.reduction, np.concatenate([np.zeros(0, int), *places]))

    def _integrated(self, state: State, over: Integral) -> tuple[float, State]:
        precision = self.solver.at(state.errors)
        value, grad_errors, grad_prior, grad_nonlinear = penalized_likelihood(
            self._split, precision, state.prior, state.nonlinear, over
        )
        return value, State(grad_errors, grad_prior, grad_nonlinear)

    def _restricted(self, state: State, *, laplace: bool) -> tuple[float, State]:
        """With all that is linear integrated out, in the fastest exact way; with `laplace`, whitened curves too."""
        if self.nonlinear_terms:
            whitened = self.whitened if laplace else {}
            integrated = [np.full(len(curve.places), curve in whitened) for curve in self.nonlinear_terms]
            return self._integrated(state, self._split.restricted(np.concatenate(integrated)))
        if self._shared is not None:
            value, grad_errors, grad_prior = self._shared(state.errors.cov, state.prior)
        else:
            precision = self.solver.at(state.errors)
            value, grad_errors, grad_prior = restricted_likelihood(self.reduction, precision, state.prior)
        return value, State(grad_errors, grad_prior)

    def log_marginal(self, z: Array) -> tuple[float, Array]:
        """The density of the data and of any whitened curve, with all else integrated out."""
        state, pullback = self.parameters.state(z)
        value, grad = self._restricted(state, laplace=False)
        for curve, part in self.whitened.items():
            scales, slopes = part.scales(prior_cov.diagonal(state.prior)[curve.columns])
            value += np.log(scales).sum()
            prior_cov.add(prior_cov.block(grad.prior, curve.columns), slopes)
        return value, pullback(grad)

    @property
    def samples_in_seconds(self) -> bool:
        is_plain = self._shared is not None and self.integrates_every_term and self.layout.n_series <= _FEW_SERIES
        return is_plain and kernel_suits(self.for_sampling().parameters)

    def compiled_posterior(self, centre: Array, axes: Array) -> Callable[[Array], tuple[float, Array]] | None:
        """See `core.protocol.Compilable`."""
        return compiled_posterior(self.parameters, centre, axes) if self._is_balanced_and_shared else None

    def draws_with_loglik(self, hyper: Array, rng: np.random.Generator) -> tuple[Array, Array] | None:
        """See `core.protocol.Compilable`."""
        is_dense = any(prior.penalty.dense for _, prior in self.parameters.penalized)
        if self._shared is None or self.nonlinear_terms or is_dense or self.units.kind != "period":
            return None
        (matrix, shift), found = self.columns.to_latent, []
        size = (len(self.panel.steps) + len(matrix) + self.layout.n_series) * self.reduction.data.shape[1]
        for piece in in_pieces(hyper, _VALUES_AT_ONCE, size):
            states = [self.state(z) for z in piece]
            covs, variances = np.array([own.errors.cov for own in states]), np.array([own.prior for own in states])
            if (drawn := shared_draws(self.reduction, self.layout, covs, variances, rng)) is None:
                return None
            found.append(drawn)
        coefficients, loglik = map(np.concatenate, zip(*found, strict=True))
        return coefficients @ matrix.T + shift, loglik

    def log_restricted(self, z: Array) -> tuple[float, Array]:
        state, pullback = self.parameters.state(z)
        value, grad = self._restricted(state, laplace=True)
        return value, pullback(grad)

    def log_profile(self, z: Array) -> tuple[float, Array]:
        state, pullback = self.parameters.state(z)
        value, grad = self._integrated(state, self._split.penalized(state.prior))
        return value, pullback(grad)

    def log_penalized(self, z: Array) -> tuple[float, Array]:
        """The thesis's objective, with only the random effects integrated out, and its gradient."""
        state, pullback = self.parameters.state(z)
        value, grad = self._integrated(state, Integral(None))
        return value, pullback(grad)

    def log_given_smoothing(self, prior: Array, restricted: bool, z: Array) -> tuple[float, Array]:
        """Fang and Chan's objectives, `log_restricted` or `log_penalized` with the penalties held; and the gradient."""
        state, pullback = self.parameters.state(z)
        state = state._replace(prior=prior)
        value, grad = self._restricted(state, laplace=True) if restricted else self._integrated(state, Integral(None))
        return value, pullback(grad._replace(prior=np.zeros_like(prior)))

    def log_adjusted(self, z: Array) -> tuple[float, Array]:
        """What REML maximises: `log_restricted`, with Cox and Reid's adjustment for the series' estimated weights."""
        if self._cox_reid is None:
            return self.log_restricted(z)
        state, pullback = self.parameters.state(z)
        value, grad = self._restricted(state, laplace=True)
        weights, noise = self.errors.best_average(state.errors)
        adjustment, grad_noise, grad_prior = self._cox_reid(noise, state.prior)
        grad_errors = self.errors.through_noise(grad.errors, weights, grad_noise)
        if self.settings.ar1:
            # The weights are learned from the innovations, whose variance is 1 - ρ² of the errors'.
            rho, n_weights = state.errors.serial_of_average, self.layout.n_series - 1
            adjustment += 0.5 * n_weights * math.log(1 - rho**2)
            slope = grad_errors.serial_of_average - n_weights * rho / (1 - rho**2)
            grad_errors = (
                grad_errors._replace(shared_serial=slope)
                if self.errors.shared_ar1
                else grad_errors._replace(serial=slope)
            )
        return value + adjustment, pullback(State(grad_errors, grad.prior + grad_prior, grad.nonlinear))

    def likelihood(self, criterion: str) -> Callable[[Array], tuple[float, Array]]:
        return self.log_profile if criterion == "ml" else self.log_adjusted

    @cached_property
    def _cox_reid(self) -> CoxReid | None:
        if not (self.shrinks and self.errors.structure.free_weights):
            return None
        periods, series = self.layout.shape
        means = self.columns.period_means[:, self.reduction.n_flat : -1]
        return CoxReid(means, self.reduction.loadings, series - 1, periods - self.columns.shared_flat)

    @property
    def spent_on_weights(self) -> float:
        periods, series = self.layout.shape
        return 0.0 if self._cox_reid is None else (series - 1) / (periods - self.columns.shared_flat)

    def starts(self) -> list[Array]:
        points = starting_points(self.parameters, partial(guess_errors, self.parameters))
        return [self.z_at_coefficients(z, self.around(z).relaxed().mean) for z in points] if self.whitened else points

    def given(self, z: Array) -> Conditional:
        n_held = sum(len(curve.places) for curve in self.nonlinear_terms)
        return self._conditional(self.state(z), [np.zeros((n_held, 0))])

    def around(self, z: Array, state: State | None = None, precision: Precision | None = None) -> Conditional:
        """`state` takes the place of z's own. `precision` is that of its errors, if it is at hand."""
        tangents = [part.tangent(z[self.parameters.own(part)]) for part in self.nonlinear_terms.values()]
        return self._conditional(state or self.state(z), tangents, precision)

    def _conditional(self, state: State, tangents: list[Array], precision: Precision | None = None) -> Conditional:
        constraint = Constraint(self._split, scipy.linalg.block_diag(*tangents)) if self.nonlinear_terms else None
        units = partial(getattr, self, "units")
        return Conditional(self.parameters, precision or self.solver.at(state.errors), state, constraint, units)

    def latent_near(self, z: Array, fit: Conditional, *, effects: bool) -> Array:
        state = self.state(z)
        step = fit.step_towards(self.gram_near(z, state.errors, fit), state.prior)[:, None]
        if not (self.random_terms and effects):
            return step[:, 0]
        precision = self.solver.at(state.errors)
        random = EffectsPosterior(self.parameters, precision, state.errors)
        return random.joined(step, random.predicted(fit.residuals[:, None] - self.panel.design @ step))[:, 0]

    def gram_near(self, z: Array, errors: ErrorValues, fit: Conditional) -> Array:
        return self.solver.gram(errors) if isinstance(self.solver, RememberingSolver) else self.solver.at(errors).gram

    def remembering(self) -> Self:
        if isinstance(self.solver, RememberingSolver):
            return self
        other = copy.copy(self)
        other.solver = RememberingSolver(self.solver)
        return other

    def expected_curvature(self) -> KnownCurvature | None:
        if self.space.size <= MOST_MEASURED or not self.errors.structure.free_weights:
            return None
        return KnownCurvature(np.arange(self.space.size) < self.errors.cov_size, self.errors.expected_information)

    def simulate(
        self, z: Array, linear: Array, rng: np.random.Generator, *, new_effects: bool
    ) -> tuple[Array, dict[str, Array]]:
        values = self.state(z).errors
        y = linear + self.errors.simulate(values, rng, 1)[:, 0]
        effects = simulate_effects(self.groupings, values, rng, 1) if new_effects else {}
        return y + sum(self.groupings[name].spread(own)[:, 0] for name, own in effects.items()), effects

    def kriging(self, points: Array, steps: Array, fit: Any) -> ExactKriging | LocalKriging:
        assert self.spatial is not None
        return self.spatial.kriging(points, steps)
