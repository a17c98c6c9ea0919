"""Likelihoods in which some coefficients are held at given values, and only some of the rest are integrated out.

All are -(log |V| + r'V⁻¹r + b'Pb + log |T'HT|) / 2 at the best values of the coefficients that are not held,
where H = X'V⁻¹X + P and the columns of T span what is integrated out. An infinite variance is no penalty.
"""

from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.likelihood.marginal import residual_moment
from bayestf.numerics.likelihood.reduction import Reduction
from bayestf.numerics.linalg import LOG_2PI, inverse
from bayestf.numerics.solvers.base import ErrorValues, Precision


class Integral(NamedTuple):
    """What is integrated out. With no directions, the priors are bare penalties, without their constants."""

    directions: Array | None
    log_jacobian: float = 0.0


class Split:
    """The working coefficients as `origin + free·u + placed·held`, for `held` among the entries of (α, b)."""

    def __init__(self, reduction: Reduction, held: Index) -> None:
        self.reduction, flat = reduction, reduction.n_flat
        self._forward = np.eye(flat + reduction.loadings.shape[1])
        self._forward[:flat] = np.hstack([reduction.triangle, reduction.projection[:, :-1]])
        loose = np.setdiff1d(np.arange(len(self._forward)), held)
        # What the free unpenalized columns can fit is taken out of the rest, which keeps T'HT well conditioned.
        own, triangle = np.linalg.qr(self._forward[:, loose[loose < flat]])
        rest = self._forward - own @ (own.T @ self._forward)
        origin = np.pad(-reduction.projection[:, -1], (0, len(rest) - flat))
        self.origin = origin - own @ (own.T @ origin)
        self.free, self.placed = np.hstack([own, rest[:, loose[loose >= flat]]]), rest[:, held]
        self._log_jacobian = 2 * np.log(np.abs(triangle.diagonal())).sum()

    def restricted(self, also: Array) -> Integral:
        """Over all that is not held; and by Laplace's approximation, over the held entries that `also` marks."""
        return Integral(np.hstack([self.free, self.placed[:, also]]), self._log_jacobian)

    def penalized(self, prior: Array) -> Integral:
        """Over the coefficients that have a proper prior."""
        return Integral(self._forward[:, self.reduction.n_flat :][:, np.isfinite(prior_cov.diagonal(prior))])

    def optimum(self, curvature: Array, score: Array, held: Array) -> Array:
        start = self.origin + self.placed @ held
        return start + self.free @ (
            inverse(self.free.T @ curvature @ self.free)[0] @ ((score - curvature @ start) @ self.free)
        )


def penalized_likelihood(
    split: Split, precision: Precision, prior: Array, held: Array, over: Integral
) -> tuple[float, ErrorValues, Array, Array]:
    """The value, and its gradients in the error values, the prior covariance and the held coefficients."""
    flat, expansion, gram = split.reduction.n_flat, split.reduction.expansion, precision.gram
    penalty, prior_logdet = prior_cov.precision(prior)
    score = expansion.T @ gram[:-1, -1]
    curvature = expansion.T @ gram[:-1, :-1] @ expansion
    prior_cov.add(curvature[flat:, flat:], penalty)
    mean = split.optimum(curvature, score, held)
    pull = score - curvature @ mean
    value = precision.logdet + gram[-1, -1] - mean @ (score + pull) + len(split.reduction.data) * LOG_2PI

    cov, grad_logdet = np.zeros_like(curvature), 0 * penalty
    if (directions := over.directions) is not None:
        inner, logdet = inverse(directions.T @ curvature @ directions)
        cov, grad_logdet = directions @ inner @ directions.T, penalty
        n_penalized = np.isfinite(prior_cov.diagonal(prior)).sum()
        value += logdet + over.log_jacobian + prior_logdet + (n_penalized - len(inner)) * LOG_2PI

    second_moment = np.outer(mean[flat:], mean[flat:]) + cov[flat:, flat:]
    if prior.ndim == 1:
        grad_prior = 0.5 * (penalty**2 * second_moment.diagonal() - grad_logdet)
    else:
        grad_prior = 0.5 * (penalty @ second_moment @ penalty - grad_logdet)
    moment = residual_moment(expansion @ mean, expansion @ cov @ expansion.T)
    return -0.5 * value, precision.gradient(moment), grad_prior, pull @ split.placed
