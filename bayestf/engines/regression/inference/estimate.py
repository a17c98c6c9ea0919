"""The penalized-likelihood fit of a regression."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.priors import LKJ, LogNormal
from bayestf.engines.regression.generalized.laplace import WorkingFit
from bayestf.engines.regression.generalized.model import Generalized
from bayestf.engines.regression.inference import gcv
from bayestf.engines.regression.inference.averaging import (
    averaged,
    averaged_curves,
    carried_cov,
    carried_entries,
    degrees_of_freedom,
    hyper_slopes,
    is_refined,
    widens,
)
from bayestf.engines.regression.model.columns import PlacedTerm
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.normal import NormalRegression
from bayestf.engines.regression.model.regression import Regression
from bayestf.inference.optimise import (
    UNWORKABLE,
    HyperNormal,
    Objective,
    Optimum,
    guarded,
    hyper_covariance,
    maximise,
    with_prior,
)
from bayestf.inference.posterior import LatentFit, Posterior
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.linalg import LOG_2PI

CRITERIA = ("reml", "ml", "gcv", "cv")

_LARGE_CV = 10.0
_OFF_ZERO = 4.0
"""In the logarithm of a standard deviation."""

COLLAPSED = (
    "The published GCV iteration collapsed on these data: the curve can fit one combination of the series "
    "exactly. The errors were held at their REML estimate instead, and the smoothing was chosen by GCV "
    "counted over periods."
)


def estimate(model: Regression, criterion: str, covariance: str | None = None, *, widen: bool = True) -> Posterior:
    """Fit the model. `widen=False` skips averaging and the costly part of the bands, where the mode will do."""
    refined = widen and is_refined(model, criterion)
    covariance = (covariance or "reml") if model.spatial and not model.distribution and criterion == "gcv" else None
    with model.threads():
        model = model.remembering()
        try:
            z, converged, doubts = _hyperparameters(model, criterion, covariance)
            found = estimate_at(
                model, criterion, z, widen=widen and widens(model, criterion, refined=refined), refined=refined
            )
        except np.linalg.LinAlgError as error:
            raise BayestfError(UNWORKABLE) from error
    return replace(found, converged=converged, doubts=doubts, covariance=covariance)


def estimate_at(model: Regression, criterion: str, z: Array, *, widen: bool, refined: bool = False) -> Posterior:
    """`widen` adds the uncertainty of z to the Bayesian covariance. See `is_refined` for the other option."""
    with model.threads():
        mode, cov = model.around(z), cache(partial(hyper_cov, model, criterion, z))
        df = _degrees_of_freedom(model, z, mode, cov) if refined else None
        fit = averaged(model, z, mode, df)
        bayesian, frequentist = fit.latent_cov()
        if widen and carried_entries(model, refined=refined).any():
            carried = carried_cov(model, cov(), refined=refined)
            slopes = hyper_slopes(model, z, mode, refined=refined, effects=False)
            bayesian = bayesian + slopes.T @ carried @ slopes
        loglik, parameters = _loglik(model, criterion, z, fit)
        random_edf, score = fit.random_edf(), fit.score_by_cv
    latent = LatentFit(
        mean=fit.latent(),
        bayesian_cov=bayesian,
        frequentist_cov=frequentist,
        df=df,
        edf=float(fit.influence.sum()) + sum(random_edf.values()),
        term_edf=fit.curves_edf() | random_edf,
        parameters=parameters,
        gcv=float(score),
    )
    return Posterior(criterion, z, float(loglik), latent=latent)


def _degrees_of_freedom(model: Regression, z: Array, mode: Conditional, cov: Callable[[], Array]) -> Array:
    if model.has_one_variance and not model.shrinks:
        return np.full(len(model.columns.prior_mean), len(model.panel.y) - mode.influence.sum())
    return degrees_of_freedom(model, z, mode, cov() if model.parameters.variance_names else np.eye(len(z)))


def point_fit(model: Regression, criterion: str, covariance: str | None = None) -> Conditional:
    """The fit that `estimate` has, without its bands."""
    model = model.remembering()
    z = estimate(model, criterion, covariance, widen=False).hyper
    if not (is_refined(model, criterion) and averaged_curves(model)):
        return model.given(z)
    mode = model.around(z)
    return averaged(model, z, mode, _degrees_of_freedom(model, z, mode, partial(hyper_cov, model, criterion, z)))


def objective(model: Regression, criterion: str) -> Objective:
    """What the likelihood criteria maximise."""
    return with_prior(model.likelihood(criterion), model.space, fit_only=True)


def hyper_cov(model: Regression, criterion: str, z: Array, covariance: str | None = None) -> Array:
    """The normal approximation's covariance of the hyperparameters, on the working scale."""
    with model.threads():
        if covariance and isinstance(model, NormalRegression):
            given_smoothing = partial(model.log_given_smoothing, model.state(z).prior, covariance == "reml")
            bounds = model.space.pinning(z, model.parameters.smoothing_names)
            return hyper_covariance(given_smoothing, z, model.space, bounds)
        return hyper_covariance(objective(model, criterion), z, model.space)


def hyper_normal(model: Regression, fit: Posterior) -> HyperNormal:
    cov = hyper_cov(model, fit.criterion, fit.hyper, fit.covariance)
    with model.threads():
        return HyperNormal(objective(model, fit.criterion), fit.hyper, cov, model.space)


def optimum(model: Regression, criterion: str) -> Optimum:
    """Of REML or ML."""
    starts, surrogate = model.outset()
    found = maximise(
        objective(model, criterion), starts, model.space.bounds, surrogate=surrogate, known=model.expected_curvature()
    )
    for curve in model.whitened:
        found = _best_signs(model, objective(model, criterion), curve, found)
    return _off_zero(model, objective(model, criterion), found)


def _off_zero(model: Regression, density: Objective, found: Optimum) -> Optimum:
    """A sigma at its lower limit is raised where the data cannot tell. There, rounding would swamp the differences
    from which the bands allow for the other variances.
    """
    lowest = np.array([lower for lower, _ in model.space.bounds])
    is_sigma = model.space.marking(model.space.hypers.keys() & {"sigma"})
    for i in np.flatnonzero(is_sigma & (found.z < lowest + _OFF_ZERO / 2)):
        raised = np.where(np.arange(len(lowest)) == i, lowest + _OFF_ZERO, found.z)
        found = found._replace(z=raised) if guarded(density, raised)[0] > found.value - 0.01 else found
    return found


def _best_signs(model: Regression, density: Objective, curve: PlacedTerm, found: Optimum) -> Optimum:
    """Large multiplicative departures see little but the square of their curve. Each sign of a small value then has an
    optimum of its own, and rounding would decide between them. So signs are turned for as long as that gains.
    """
    part, basis = model.whitened[curve], curve.basis.all
    own, cv = model.parameters.own(part), model.parameters.own(model.variations[curve.name]).start
    while found.z[cv] > math.log(_LARGE_CV):
        scales = part.scales(prior_cov.diagonal(model.state(found.z).prior)[curve.columns])[0]
        values = basis @ (scales * found.z[own])
        turned = np.tile(found.z, (len(values), 1))
        turned[:, own] = np.linalg.lstsq(basis, values[:, None] - 2 * np.diag(values))[0].T / scales
        likeliest = sorted(turned, key=lambda z: -guarded(density, z)[0])[:3]
        if (other := maximise(density, likeliest, model.space.bounds)).value < found.value + 1e-4:
            break
        found = other
    return found


def _hyperparameters(model: Regression, criterion: str, covariance: str | None) -> tuple[Array, bool, tuple[str, ...]]:
    if criterion in ("reml", "ml"):
        found = optimum(model, criterion)
        return found.z, found.converged, ()
    if isinstance(model, Generalized):
        found = optimum(model, "reml")
        return gcv.by_deviance(model, found.z), found.converged, ()
    assert isinstance(model, NormalRegression)
    if covariance:
        start = optimum(model, "reml").z if model.shrinks else model.starts()[0]
        found = gcv.alternating(model, start, restricted=covariance == "reml")
        return found.z, found.converged, ()
    # The published iteration would count replicates as independent evidence, and knows only Ω and AR(1).
    simple = not (model.random_terms or model.nonlinear_terms or model.errors.arma)
    free = _ratio_names(model)
    published = criterion == "gcv" and not model.layout.replicates and (simple or not free)
    reml = _guarded_reml(model) if model.shrinks or not published else None
    if published and simple:
        if (z := gcv.published_iteration(model, reml.z if reml else model.starts()[0])) is not None:
            return z, True, ()
    elif published and (joint := _penalized(model, reml)) is not None:
        return joint.z, joint.converged, ()
    reml = reml or _guarded_reml(model)
    z = gcv.gcv_over_periods(model, reml.z) if criterion == "gcv" else gcv.leave_one_out(model, reml.z)
    if model.nonlinear_terms and free:
        reml = maximise(objective(model, "reml"), [z], model.space.pinning(z, free))
        z = reml.z
    return z, reml.converged, (COLLAPSED,) if published else ()


def _ratio_names(model: Regression) -> list[str]:
    return [f"{curve.name}_snr" for curve, _ in model.parameters.free_smoothing]


def _penalized(model: NormalRegression, reml: Optimum | None) -> Optimum | None:
    """The maximum of the penalized likelihood at a fixed λ, which the thesis's EM seeks. None if Ω is singular."""
    starts, bounds = model.starts(), model.space.bounds
    if reml is not None:
        shapes = set(model.parameters.smoothing_names) - set(_ratio_names(model))
        starts, bounds = [reml.z], model.space.pinning(reml.z, shapes)
    optima = (maximise(model.log_penalized, [start], bounds) for start in starts)
    sound = [found for found in optima if not model.errors.is_singular(model.errors.values(found.z)[0])]
    return max(sound, key=lambda found: found.value, default=None)


def _guarded_reml(model: Regression) -> Optimum:
    """The REML estimate, or where that is singular, the one with the priors that `shrink` adds."""
    found = optimum(model, "reml")
    if not model.errors.is_singular(model.errors.values(found.z)[0]):
        return found
    guards = {f"{curve.name}_snr": LogNormal(0, 3) for curve in model.curves} | {"corr": LKJ(2)}
    priors = {name: prior for name, prior in guards.items() if name in model.space.hypers}
    return optimum(model.changed(priors={**priors, **model.settings.priors}), "reml")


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
    return loglik, float(fit.influence.sum() + model.errors.size + sum(term.parameters for term in model.random_terms))
