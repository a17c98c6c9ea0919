"""The penalized-likelihood fit of a regression, by any of its criteria."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.priors import LKJ, LogNormal
from bayestf.core.records import Estimate
from bayestf.generalized.model import Generalized
from bayestf.generalized.working import WorkingFit
from bayestf.inference import gcv
from bayestf.inference.hyper_draws import HyperNormal
from bayestf.inference.optimise import UNWORKABLE, Objective, Optimum, hyper_covariance, maximise, with_prior
from bayestf.numerics.linalg import LOG_2PI, blas_threads
from bayestf.regression.conditional import Conditional
from bayestf.regression.effects import EffectsPosterior
from bayestf.regression.model import Regression

CRITERIA = ("reml", "ml", "gcv", "cv")

COLLAPSED = (
    "The published GCV iteration collapsed on these data: the curve can fit one combination of the series "
    "exactly. The errors were held at their REML estimate instead, and the smoothing was chosen by GCV "
    "counted over periods."
)


def estimate(model: Regression, criterion: str, covariance: str | None = None, *, widen: bool = True) -> Estimate:
    """Fit the model. `widen=False` skips the costly part of the bands, for fits that need none."""
    covariance = (covariance or "reml") if model.spatial and not model.family and criterion == "gcv" else None
    with blas_threads(model.reduction.data.size):
        try:
            z, converged, doubts = _hyperparameters(model, criterion, covariance)
            found = estimate_at(model, criterion, z, widen=widen and widens(model, criterion))
        except np.linalg.LinAlgError as error:
            raise BayestfError(UNWORKABLE) from error
    return replace(found, converged=converged, doubts=doubts, covariance=covariance)


def estimate_at(model: Regression, criterion: str, z: Array, *, widen: bool) -> Estimate:
    """`widen` adds the uncertainty of z to the Bayesian covariance."""
    with blas_threads(model.reduction.data.size):
        fit = model.around(z)
        bayesian, frequentist = fit.latent_cov()
        if widen:
            slopes = hyper_slopes(model, z, fit)[:, : len(bayesian)]
            bayesian = bayesian + slopes.T @ hyper_cov(model, criterion, z) @ slopes
        edf, rows = float(fit.influence.sum()), len(model.panel.y)
        loglik, parameters = _loglik(model, criterion, z, fit)
        # Whitening by V/|V|^(1/n) keeps the response's units, so that scores of different models compare.
        score = rows * fit.rss * np.exp(fit.precision.logdet / rows) / max(rows - edf, 1e-9) ** 2
        score = fit.score_by_cv if isinstance(fit, WorkingFit) else score
        random_edf = fit.random_edf()
    penalized = fit.influence[model.reduction.n_flat :]
    term_edf = {c.name: float(penalized[c.columns].sum()) + c.basis.flat.shape[1] for c in model.curves}
    return Estimate(
        criterion,
        z,
        fit.latent(),
        bayesian,
        frequentist,
        float(loglik),
        edf + sum(random_edf.values()),
        term_edf | random_edf,
        parameters,
        float(score),
        True,
    )


def widens(model: Regression, criterion: str) -> bool:
    """Whether the Bayesian band includes the uncertainty of the hyperparameters."""
    return model.shrinks and criterion in ("reml", "ml")


def objective(model: Regression, criterion: str) -> Objective:
    """What the likelihood criteria maximise."""
    return with_prior(model.likelihood(criterion), model.space, fit_only=True)


def hyper_cov(model: Regression, criterion: str, z: Array, covariance: str | None = None) -> Array:
    """The normal approximation's covariance of the hyperparameters, on the working scale."""
    with blas_threads(model.reduction.data.size):
        if covariance:
            held = partial(model.log_given_smoothing, model.state(z).variances, covariance == "reml")
            smoothing = [hyper.name for curve in model.curves for hyper in curve.hypers()]
            return hyper_covariance(held, z, model.space, model.space.pinning(z, smoothing))
        return hyper_covariance(objective(model, criterion), z, model.space)


def hyper_normal(model: Regression, fit: Estimate) -> HyperNormal:
    cov = hyper_cov(model, fit.criterion, fit.hyper, fit.covariance)
    with blas_threads(model.reduction.data.size):
        return HyperNormal(objective(model, fit.criterion), fit.hyper, cov, model.space)


def optimum(model: Regression, criterion: str) -> Optimum:
    """Of REML or ML."""
    return maximise(objective(model, criterion), model.starts(), model.space.bounds)


def _hyperparameters(model: Regression, criterion: str, covariance: str | None) -> tuple[Array, bool, tuple[str, ...]]:
    if criterion in ("reml", "ml"):
        found = optimum(model, criterion)
        return found.z, found.converged, ()
    if isinstance(model, Generalized):
        found = optimum(model, "reml")
        return gcv.by_deviance(model, found.z), found.converged, ()
    if covariance:
        start = optimum(model, "reml").z if model.shrinks else model.starts()[0]
        found = gcv.alternating(model, start, restricted=covariance == "reml")
        return found.z, found.converged, ()
    # The published iteration would count replicates as independent evidence, and knows only Ω and AR(1).
    simple = not (model.terms or model.held or model.errors.arma)
    free = [name for curve in model.curves if (name := f"{curve.name}_snr") in model.space.hypers]
    published = criterion == "gcv" and not model.layout.replicates and (simple or not free)
    held = _held(model) if model.shrinks or not published else None
    if published and simple:
        if (z := gcv.published_iteration(model, held.z if held else model.starts()[0])) is not None:
            return z, True, ()
    elif published and (joint := _penalized(model, held)) is not None:
        return joint.z, joint.converged, ()
    held = held or _held(model)
    z = gcv.gcv_over_periods(model, held.z) if criterion == "gcv" else gcv.leave_one_out(model, held.z)
    if model.held and free:
        held = maximise(objective(model, "reml"), [z], model.space.pinning(z, free))
        z = held.z
    return z, held.converged, (COLLAPSED,) if published else ()


def _penalized(model: Regression, reml: Optimum | None) -> Optimum | None:
    """The maximum of the penalized likelihood at a fixed λ, which the thesis's EM seeks. None if Ω is singular."""
    starts, bounds = model.starts(), model.space.bounds
    if reml is not None:
        lengths = [name for curve in model.curves if (name := f"{curve.name}_length") in model.space.hypers]
        starts, bounds = [reml.z], model.space.pinning(reml.z, lengths)
    optima = (maximise(model.log_penalized, [start], bounds) for start in starts)
    sound = [found for found in optima if not model.errors.is_singular(model.errors.values(found.z)[0])]
    return max(sound, key=lambda found: found.value, default=None)


def _held(model: Regression) -> Optimum:
    """The REML estimate, or where that is singular, the one with the priors that `shrink` adds."""
    found = optimum(model, "reml")
    if not model.errors.is_singular(model.errors.values(found.z)[0]):
        return found
    guards = {f"{curve.name}_snr": LogNormal(0, 3) for curve in model.curves} | {"corr": LKJ(2)}
    priors = {name: prior for name, prior in guards.items() if name in model.space.hypers}
    return optimum(model.changed(priors={**priors, **model.settings.priors}), "reml")


def hyper_slopes(model: Regression, z: Array, fit: Conditional) -> Array:
    """How the latent estimate and the random effects move with each entry of z, (size, latent).

    With the covariance of z, they give what its uncertainty adds to theirs, to first order (Kass and Steffey).
    """

    def moved(point: Array) -> Array:
        if isinstance(model, Generalized) and isinstance(fit, WorkingFit):
            system, mode = model.mode(point, fit.mode.eta)
            return model.completed(system, mode.u)
        state = model.state(point)
        precision = model.noise.at(state.errors)
        step = fit.step_towards(precision, state.variances)[:, None]
        if not model.terms:
            return step[:, 0]
        random = EffectsPosterior(model.parameters, precision, state.errors)
        return random.joined(step, random.predicted(fit.residuals[:, None] - model.panel.design @ step))[:, 0]

    return np.array([moved(z + h) - moved(z - h) for h in 1e-4 * np.eye(len(z))]) / 2e-4


def _loglik(model: Regression, criterion: str, z: Array, fit: Conditional) -> tuple[float, float]:
    """The criterion's own log-likelihood, and the number of parameters that goes with it."""
    if criterion in ("reml", "ml"):
        loglik = (model.log_restricted if criterion == "reml" else model.log_profile)(z)[0]
        return loglik, float(model.reduction.n_flat + model.free_parameters)
    if isinstance(fit, WorkingFit):
        return fit.loglik, fit.total_edf + len(fit.response.theta)
    rows = len(model.panel.y)
    # At the fitted values, with the errors' overall scale at its best value.
    loglik = -0.5 * (fit.precision.logdet + rows * (np.log(fit.rss / rows) + 1 + LOG_2PI))
    return loglik, float(fit.influence.sum() + model.errors.size + sum(term.parameters for term in model.terms))
