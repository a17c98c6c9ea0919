"""What a regression says about its sampled curves. Under a family, the response is that of the working model."""

import math
from collections.abc import Mapping

import numpy as np

from bayestf.core.arrays import Array
from bayestf.engines.regression.model.conditional import Conditional, Freed
from bayestf.engines.regression.model.regression import Regression
from bayestf.inference.curve_likelihood import CurveLikelihood
from bayestf.inference.curve_sampler import CurveSampler
from bayestf.responses.base import LOGIT


def sampler_of(model: Regression, log_noise: float) -> CurveSampler:
    return CurveSampler({name: own.prior for name, own in model.sampled.items()}, log_noise)


def curve_likelihood(
    model: Regression, fit: Conditional, of_series: Mapping[str, Array]
) -> tuple[CurveLikelihood, Array]:
    """With the matrix (rows, rank) from the response to t. `fit` may be given any curves; `of_series` has loadings."""
    basis = np.hstack(
        [
            own.basis_given(of_series[name][model.panel.design.series]) if name in of_series else own.basis
            for name, own in model.sampled.items()
        ]
    )
    solved = fit.marginal_solve(basis)
    score = residual_scores(fit) @ basis + fit.columns.signal @ solved
    likelihood = CurveLikelihood.of(
        basis.T @ solved, score, {name: own.loadings for name, own in model.sampled.items()}
    )
    return likelihood, solved @ likelihood.whitening


def residual_scores(fit: Conditional) -> Array:
    """Π times the response, less the curves that the fit is given."""
    return fit.precision.solve(fit.residuals[:, None])[:, 0]


def log_noise_of(model: Regression, z: Array) -> float:
    """Of the variance that signal-to-noise ratios refer to."""
    return math.log(model.errors.best_average(model.errors.values(z)[0])[1])


def attenuation(model: Regression, covariances: Mapping[str, Array]) -> float:
    """By how much to shrink first estimates of the curves, with these covariances, before a working model is made.

    A curve that all but separates 0/1 outcomes is very uncertain, and the rows say nothing around it. The factor is
    that by which a normal error flattens the logistic curve (Zeger, Liang and Albert, 1988).
    """
    if model.distribution is None or model.distribution.link != LOGIT:
        return 1.0
    variance = 0.0
    for name, cov in covariances.items():
        own = model.sampled[name]
        variance += np.vdot(np.atleast_2d(np.cov(own.basis.T)), own.loadings @ cov @ own.loadings.T)
    return 1 / math.sqrt(1 + 0.346 * variance)


def freed(sampler: CurveSampler, scores: Array) -> Freed | None:
    """The adaptive curves' heights, which can be integrated out again. `scores` lead from the response to t."""
    if (adaptive := sampler.adaptive()) is None:
        return None
    precision, seen = adaptive
    values, vectors = np.linalg.eigh(precision)
    return Freed(
        scores @ (vectors * np.sqrt(np.maximum(1 - values, 0))),
        scores @ (sampler.left_by(list(sampler.curves)) - precision @ seen),
    )
