"""The penalized-likelihood fit of a regression, by any of its criteria."""

from dataclasses import replace

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.priors import LKJ, LogNormal
from bayestf.core.records import Estimate
from bayestf.inference import gcv
from bayestf.inference.optimise import UNWORKABLE, Objective, Optimum, hyper_covariance, maximise, with_prior
from bayestf.numerics.linalg import LOG_2PI, blas_threads
from bayestf.regression.conditional import Conditional
from bayestf.regression.model import Regression

CRITERIA = ("reml", "ml", "gcv", "cv")

COLLAPSED = (
    "The published GCV iteration collapsed on these data: the curve can fit one combination of the series "
    "exactly. The errors were held at their REML estimate instead, and the smoothing was chosen by GCV "
    "counted over periods."
)


def estimate(model: Regression, criterion: str, *, widen: bool = True) -> Estimate:
    """Fit the model. `widen=False` skips the costly part of the bands, for fits that need none."""
    with blas_threads(model.reduction.data.size):
        try:
            z, converged, doubts = _hyperparameters(model, criterion)
            fit = model.given(z)
        except np.linalg.LinAlgError as error:
            raise BayestfError(UNWORKABLE) from error
        bayesian, frequentist = fit.latent_cov()
        if widen and model.shrinks and criterion in ("reml", "ml"):
            bayesian = bayesian + _from_hyperparameters(model, criterion, z, fit)
        edf, rows = float(fit.influence.sum()), len(model.panel.y)
        loglik, parameters = _loglik(model, criterion, z, fit)
        # Whitening by V/|V|^(1/n) keeps the response's units, so that scores of different models compare.
        score = rows * fit.rss * np.exp(fit.precision.logdet / rows) / max(rows - edf, 1e-9) ** 2
    penalized = fit.influence[model.reduction.n_flat :]
    term_edf = {c.name: float(penalized[c.columns].sum()) + c.basis.flat.shape[1] for c in model.curves}
    return Estimate(
        criterion,
        z,
        fit.latent(),
        bayesian,
        frequentist,
        float(loglik),
        edf,
        term_edf,
        parameters,
        float(score),
        converged,
        doubts,
    )


def objective(model: Regression, criterion: str) -> Objective:
    """What the likelihood criteria maximise."""
    return with_prior(model.log_profile if criterion == "ml" else model.log_adjusted, model.space, fit_only=True)


def hyper_cov(model: Regression, criterion: str, z: Array) -> Array:
    """The normal approximation's covariance of the hyperparameters, on the working scale."""
    with blas_threads(model.reduction.data.size):
        return hyper_covariance(objective(model, criterion), z, model.space)


def _maximise(model: Regression, criterion: str) -> Optimum:
    return maximise(objective(model, criterion), model.starts(), model.space.bounds)


def _hyperparameters(model: Regression, criterion: str) -> tuple[Array, bool, tuple[str, ...]]:
    if criterion in ("reml", "ml"):
        optimum = _maximise(model, criterion)
        return optimum.z, optimum.converged, ()
    # The published iteration would count replicates as independent evidence.
    published = criterion == "gcv" and not model.layout.replicates
    held = _held(model) if model.shrinks or not published else None
    if published and (z := gcv.published_iteration(model, held.z if held else model.starts()[0])) is not None:
        return z, True, ()
    held = held or _held(model)
    z = gcv.gcv_over_periods(model, held.z) if criterion == "gcv" else gcv.leave_one_out(model, held.z)
    return z, held.converged, (COLLAPSED,) if published else ()


def _held(model: Regression) -> Optimum:
    """The REML estimate, or where that is singular, the one with the priors that `shrink` adds."""
    optimum = _maximise(model, "reml")
    if not model.errors.is_singular(model.errors.values(optimum.z)[0]):
        return optimum
    guards = {f"{curve.name}_snr": LogNormal(0, 3) for curve in model.curves} | {"corr": LKJ(2)}
    priors = {name: prior for name, prior in guards.items() if name in model.space.hypers}
    settings = replace(model.settings, priors={**priors, **model.settings.priors})
    return _maximise(Regression(model.panel, settings), "reml")


def _from_hyperparameters(model: Regression, criterion: str, z: Array, fit: Conditional) -> Array:
    """The covariance that uncertainty in z adds to the latent part, to first order (Kass and Steffey)."""

    def moved(point: Array) -> Array:
        values, variances, _ = model.state(point)
        return fit.step_towards(model.noise.at(values), variances)

    step = 1e-4
    slopes = np.array([moved(z + h) - moved(z - h) for h in step * np.eye(len(z))]) / (2 * step)
    return slopes.T @ hyper_cov(model, criterion, z) @ slopes


def _loglik(model: Regression, criterion: str, z: Array, fit: Conditional) -> tuple[float, float]:
    """The criterion's own log-likelihood, and the number of parameters that goes with it."""
    if criterion in ("reml", "ml"):
        loglik = (model.log_marginal if criterion == "reml" else model.log_profile)(z)[0]
        return loglik, float(model.reduction.n_flat + model.space.size)
    rows = len(model.panel.y)
    # At the fitted values, with the errors' overall scale at its best value.
    loglik = -0.5 * (fit.precision.logdet + rows * (np.log(fit.rss / rows) + 1 + LOG_2PI))
    return loglik, float(fit.influence.sum() + model.errors.size)
