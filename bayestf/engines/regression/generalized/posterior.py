"""The exact joint posterior of z and the latent values, in coordinates where it is close to a standard normal.

The working model of one fit is held as a stand-in for the data. Under it the latent values are normal given z, and
are a linear function of standard scores ξ: the fit to a perturbed prior mean and a perturbed working response. Their
density is then the working model's marginal likelihood of z, times that of ξ, times the ratio of the true likelihood
to the working one. The values follow z as they would in a Gaussian model, so no funnel is left between the two.
"""

from dataclasses import replace

import numpy as np

from bayestf.core.arrays import Array
from bayestf.engines.regression.generalized.laplace import Likelihood, find_mode
from bayestf.engines.regression.generalized.model import Generalized
from bayestf.engines.regression.generalized.system import LatentSystem
from bayestf.numerics.likelihood.arrow import ArrowFactor, by_level, weighted_gram


class JointPosterior:
    """It follows `core.protocol.ExactPosterior`."""

    def __init__(self, model: Generalized, z: Array) -> None:
        (system, mode), distribution, theta = model.mode(z), model.distribution, model.theta(z)
        weights = distribution.information(mode.eta, theta)
        if not distribution.concave:
            weights = np.minimum(weights, distribution.positive_weight(model.panel.y, mode.eta, theta))
        weights = np.maximum(weights, 1e-12 * weights.mean())
        target = (weights * (mode.eta - model.base) + mode.derivatives.score)[:, None]
        self._model, self._structure, self._lift = model, replace(model.structure, ridge=0.0), None
        if not model.structure.components:
            # As many rows as there are columns then carry the whole working model.
            basis, triangle = np.linalg.qr(model.structure.columns * np.sqrt(weights)[:, None])
            self._structure = replace(self._structure, columns=triangle)
            self._lift = np.asfortranarray(basis / np.sqrt(weights)[:, None])  # its products are faster so
            weights, target = np.ones(len(triangle)), self._lift.T @ target
        self._weights, self._target, self._proper = weights[:, None], target, system.arrow.size - model.structure.flat
        self._gram = weighted_gram(self._structure.columns, weights)
        self._constant = None if distribution.parameters else distribution.constant(model.panel.y, theta).sum()
        self.size = self._proper + len(weights)

    def _values(self, system: LatentSystem, xi: Array) -> tuple[ArrowFactor, Array, Array, Array, Array]:
        """H, A'Wỹ, the working mean, u, and the scores of its prior."""
        arrow, factor = system.arrow, system.factor(self._weights[:, 0], self._gram)
        scores = np.append(np.zeros(self._structure.flat), xi[: self._proper])[:, None]
        pulls = arrow.collect(np.hstack([self._target, np.sqrt(self._weights) * xi[self._proper :, None]]))
        pulls[:, 1:] += arrow.root_times(scores, transposed=True)
        solved = factor.solve(pulls)
        return factor, pulls[:, :1], solved[:, :1], solved[:, :1] + solved[:, 1:], scores

    def _eta(self, moved: Array) -> Array:
        return self._model.base + (moved if self._lift is None else self._lift @ moved)[:, 0]

    def log_density(self, z: Array, xi: Array) -> tuple[float, Array, Array]:
        """Without the prior of z; and its gradients in z and ξ."""
        model, (state, pullback) = self._model, self._model.parameters.state(z)
        system, response = LatentSystem(self._structure, state), model.response(z)
        distribution, y, theta, *_ = response
        (factor, pull, mean, u, scores), arrow = self._values(system, xi), system.arrow
        eta = self._eta(moved := arrow.times(u))
        derivatives, left = response.derivatives(eta), self._target - self._weights * moved
        value = derivatives.loglik.sum() + (self._constant or distribution.constant(y, theta).sum())
        value += 0.5 * (np.vdot(pull, mean) - factor.logdet - xi @ xi - np.vdot(self._target + left, moved))
        score = derivatives.score if self._lift is None else derivatives.score @ self._lift
        adjoint = factor.solve(arrow.collect(score[:, None] - left))
        grad_z = pullback(system.gradient(factor, factor.spread(), mean, u, adjoint, scores))
        grad_theta = np.array([grad.loglik.sum() for grad in distribution.grad_parameters(y, eta, theta)])
        grad_xi = np.append(
            arrow.root_times(adjoint)[self._structure.flat :], np.sqrt(self._weights) * arrow.times(adjoint)
        )
        return value, model.with_gradient_in_theta(grad_z, grad_theta), grad_xi - xi

    def draw_with_loglik(self, z: Array, xi: Array) -> tuple[Array, Array]:
        """The latent vector, the random effects and any latent errors; and each unit's log-likelihood."""
        model = self._model
        system = LatentSystem(self._structure, model.state(z))
        u = self._values(system, xi)[3]
        eta, latent = self._eta(system.arrow.times(u)), model.completed(system, u)
        errors = system.errors(u)[:, 0]
        return np.append(latent, errors if model.errors_alone.components else []), unit_loglik(model, z, eta, errors)


def unit_loglik(model: Generalized, z: Array, eta: Array, errors: Array | None) -> Array:
    """Of each unit, at a linear predictor. Given the latent `errors` in it, a unit's own are integrated out."""
    distribution, y, theta, *_ = model.response(z)
    loglik = distribution.derivatives(y, eta, theta).loglik
    if errors is not None and model.errors_alone.components and model.units_hold_errors:
        system = LatentSystem(model.errors_alone, model.state(z))
        loglik = _integrated(system, Likelihood(distribution, y, theta, eta - errors), eta)
    return np.bincount(model.units.of_row, loglik + distribution.constant(y, theta))


def _integrated(system: LatentSystem, response: Likelihood, start: Array) -> Array:
    """With each period's latent errors integrated out by Laplace's method, as leaving the period out needs."""
    mode, factor = find_mode(system.arrow, response, start)
    loglik, batches = mode.derivatives.loglik.copy(), system.arrow.local
    for batch, values, logdets in zip(batches, by_level(batches, mode.u), factor.level_logdets(), strict=True):
        loglik[batch.rows[:, 0]] -= 0.5 * ((values**2).sum(axis=(1, 2)) + logdets)
    return loglik
