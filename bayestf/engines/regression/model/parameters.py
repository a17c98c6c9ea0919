"""From the hyperparameters z to everything that the likelihood needs, and back for gradients."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.hyper import Hyper, HyperSpace, JointPrior, reported_values, total_size
from bayestf.core.priors import LKJ, Prior
from bayestf.engines.regression.covariances.centred import CentredPrior, Natural, NaturalPrior
from bayestf.engines.regression.covariances.error_model import ErrorModel
from bayestf.engines.regression.covariances.structures import Unstructured
from bayestf.engines.regression.model.columns import Columns, PlacedTerm
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.solvers.base import ErrorValues
from bayestf.terms.base import NonlinearCurve
from bayestf.terms.effects import RandomTerm
from bayestf.terms.penalties import TermPrior


class State(NamedTuple):
    """What z stands for, or the gradient of something with respect to it."""

    errors: ErrorValues
    prior: Array
    """The covariance of the penalized coefficients: a vector or a matrix, as in `prior_cov`."""
    nonlinear: Array = np.zeros(0)
    """The coefficients of the nonlinear terms."""


NonlinearTerms: TypeAlias = Mapping[PlacedTerm, NonlinearCurve]
Part: TypeAlias = TermPrior | NonlinearCurve | RandomTerm


class Parameters:
    """z holds those of the errors, the penalties, the nonlinear terms and the random terms, in that order.

    It ends with those of the response's distribution, on which the state does not depend.
    """

    def __init__(
        self,
        columns: Columns,
        errors: ErrorModel,
        nonlinear_terms: NonlinearTerms,
        random_terms: Sequence[RandomTerm],
        response_hypers: Sequence[Hyper],
        priors: Mapping[str, Prior],
        *,
        centred: bool,
    ) -> None:
        self.columns, self.errors, self.response_hypers = columns, errors, response_hypers
        self.nonlinear_terms, self.random_terms = nonlinear_terms, random_terms
        self.penalized = [(curve.columns, curve.prior) for curve in columns.curves if curve.prior]
        is_dense = any(prior.penalty.dense for _, prior in self.penalized)
        self._known_prior = np.diag(columns.known_variances) if is_dense else columns.known_variances

        hypers = list(errors.hypers)
        shrinks = any(curve.term.shrinks for curve in columns.curves)
        if shrinks:
            hypers = [replace(hyper, prior_in_fit=True) if isinstance(hyper.prior, LKJ) else hyper for hyper in hypers]
        parts: list[Part] = [*(prior for _, prior in self.penalized), *nonlinear_terms.values(), *random_terms]
        self._own: dict[Part, slice] = {}
        for part in parts:
            self._own[part] = slice(total_size(hypers), total_size(hypers + part.hypers))
            hypers += part.hypers
        hypers += response_hypers
        self.names = [hyper.name for hyper in hypers]
        if "ar1" in priors:
            priors = {"ar1_shared": priors["ar1"], **priors}
        joint: JointPrior | None = NaturalPrior(errors.structure) if isinstance(errors.structure, Natural) else None
        if centred and type(errors.structure) is Unstructured and not set(CentredPrior.names) & set(priors):
            joint = CentredPrior(errors.structure, in_fit=shrinks)
        self.space = HyperSpace((hyper.overridden(priors) for hyper in hypers), joint)

    def own(self, part: Part) -> slice:
        """Its entries of z."""
        return self._own[part]

    @property
    def free_smoothing(self) -> list[tuple[PlacedTerm, int]]:
        """Each term whose λ is estimated, with the place in z of its signal-to-noise ratio."""
        priors = ((curve, curve.prior) for curve in self.columns.curves)
        return [(curve, self._own[prior].start) for curve, prior in priors if prior and prior.smoothing is None]

    @property
    def smoothing_names(self) -> list[str]:
        """Of all the penalties' hyperparameters."""
        return [hyper.name for _, prior in self.penalized for hyper in prior.hypers]

    @property
    def variance_names(self) -> list[str]:
        """Of the hyperparameters that describe the noise and the random effects, and no curve."""
        random = (hyper for term in self.random_terms for hyper in term.hypers)
        return [hyper.name for hyper in (*self.errors.hypers, *random, *self.response_hypers)]

    def state(self, z: Array) -> tuple[State, Callable[[State], Array]]:
        """The state, and the map from a gradient in it to one in z."""
        errors, through_errors = self.errors.values(z)
        weights, noise = self.errors.best_average(errors)
        cov, through_priors = self._known_prior.copy(), []
        for columns, prior in self.penalized:
            own, through = prior.covariance(z[self._own[prior]], noise)
            prior_cov.block(cov, columns)[...] = own if own.ndim == cov.ndim else np.diag(own)
            through_priors.append(through)
        state, through_rest = State(errors, cov), None
        if self.nonlinear_terms or self.random_terms:
            state, through_rest = self._with_rest(z, state)

        def pullback(grad: State) -> Array:
            gradient, grad_noise = np.zeros(len(z)), 0.0
            grad_cov = through_rest(grad, gradient) if through_rest else grad.prior
            for (columns, prior), through in zip(self.penalized, through_priors, strict=True):
                own = prior_cov.block(grad_cov, columns)
                gradient[self._own[prior]], share = through(own if prior.penalty.dense else prior_cov.diagonal(own))
                grad_noise += share
            gradient[: self.errors.size] = through_errors(self.errors.through_noise(grad.errors, weights, grad_noise))
            return gradient

        return state, pullback

    def _with_rest(self, z: Array, state: State) -> tuple[State, Callable[[State, Array], Array]]:
        """Add the nonlinear terms and each Γ. The pullback fills in their gradient, and returns that in the prior."""
        variances = prior_cov.diagonal(state.prior)
        nonlinear = {
            curve: part.coefficients(z[self._own[part]], variances[curve.columns])
            for curve, part in self.nonlinear_terms.items()
        }
        curves = {curve.name: curve.basis.all @ values for curve, (values, _) in nonlinear.items()}
        random = {
            term: term.covariance(z[self._own[term]], curves.get(term.driver or "")) for term in self.random_terms
        }

        def pullback(grad: State, gradient: Array) -> Array:
            grad_curves, grad_prior, first = {}, grad.prior.copy(), 0
            for term, (_, through_cov) in random.items():
                gradient[self._own[term]], grad_curves[term.driver] = through_cov(grad.errors.random[term.name])
            for curve, (values, through) in nonlinear.items():
                grad_curve = np.broadcast_to(grad_curves.get(curve.name, 0.0), len(curve.term.labels))
                grad_values = grad.nonlinear[first : first + len(values)] + grad_curve @ curve.basis.all
                gradient[self._own[self.nonlinear_terms[curve]]], grad_variances = through(grad_values)
                prior_cov.add(prior_cov.block(grad_prior, curve.columns), grad_variances)
                first += len(values)
            return grad_prior

        errors = state.errors._replace(random={term.name: cov for term, (cov, _) in random.items()})
        coefficients = np.concatenate([state.nonlinear, *(values for values, _ in nonlinear.values())])
        return State(errors, state.prior, coefficients), pullback

    def smoothing(self, z: Array) -> dict[str, float]:
        """λ of each penalized term."""
        noise = self.errors.best_average(self.errors.values(z)[0])[1]
        return {prior.name: prior.smoothing_at(z[self._own[prior]], noise) for _, prior in self.penalized}

    def reported(self, z: Array) -> dict[str, float]:
        """The hyperparameters as users see them."""
        named = reported_values(self.response_hypers, z[len(z) - len(self.response_hypers) :])
        named |= self.errors.reported(z)
        smoothing = self.smoothing(z)
        for part, own in self._own.items():
            if isinstance(part, TermPrior):
                named[f"{part.name}_smoothing"] = smoothing[part.name]
                named |= reported_values(part.hypers, z[own])
            else:
                named |= part.reported(z[own])
        return named

    def joined(self, latent: Array, effects: Mapping[str, Array]) -> Array:
        """Latent vectors (latent, k), each followed by its random effects. Random curves include their mean."""
        slices, parts = self.columns.panel.design.slices, [latent]
        for term in self.random_terms:
            values = effects[term.name] + (latent[slices[term.driver]] if term.driver else 0)
            parts.append(values.reshape(term.grouping.size, -1))
        return np.vstack(parts)
