"""Penalized iteratively reweighted least squares, and Laplace's approximation with its exact gradient (Wood, 2011)."""

from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array
from bayestf.generalized.system import System
from bayestf.numerics.arrow import Arrow, Factor
from bayestf.numerics.families import Family, StudentT, Terms
from bayestf.numerics.linalg import inverse_root
from bayestf.regression.parameters import State

_MOST_STEPS, _FEW_ROWS = 300, 50


class Response(NamedTuple):
    family: Family
    y: Array
    theta: Array
    base: Array
    """η where u is zero."""


class Mode(NamedTuple):
    u: Array
    """One column."""
    eta: Array
    value: float
    """The log-likelihood without its constant, less the penalty."""
    terms: Terms


def _at(arrow: Arrow, response: Response, u: Array) -> Mode:
    eta = response.base + arrow.times(u)[:, 0]
    with np.errstate(over="ignore", invalid="ignore"):
        terms = response.family.terms(response.y, eta, response.theta)
        value = terms.loglik.sum() - 0.5 * np.vdot(u, arrow.prior_times(u))
    return Mode(u, eta, value if np.isfinite(value) else -np.inf, terms)


def find_mode(arrow: Arrow, response: Response, start: Array | None = None) -> tuple[Mode, Factor]:
    """By Newton's method from the linear predictor `start`, with the curvature there. `LinAlgError` if it fails."""
    family, y, theta, base = response
    start = family.linked(y) if start is None else start
    weight = family.positive_weight(y, start, theta)
    pull = arrow.collect((weight * (start - base) + family.terms(y, start, theta).score)[:, None])
    tried = (_at(arrow, response, u) for u in (Factor(arrow, weight).solve(pull), 0 * pull))
    mode, last = max(tried, key=lambda mode: mode.value), np.inf
    for _ in range(_MOST_STEPS):
        slope = arrow.collect(mode.terms.score[:, None]) - arrow.prior_times(mode.u)
        try:
            factor, exact = Factor(arrow, mode.terms.weight), True
        except np.linalg.LinAlgError:
            factor, exact = Factor(arrow, family.positive_weight(y, mode.eta, theta)), False
        step = factor.solve(slope)
        gain = np.vdot(step, slope)
        # Each step squares the error, so after one this small only rounding is left.
        if exact and (abs(gain) < 1e-18 or (last < 1e-9 and abs(gain) < 1e-9)):
            return mode, factor
        for fraction in 0.4 ** np.arange(40):
            trial = _at(arrow, response, mode.u + fraction * step)
            if trial.value > mode.value - 1e-9 - 1e-13 * abs(mode.value):
                break
        mode, last = trial, gain if exact else np.inf
    raise np.linalg.LinAlgError("the penalized likelihood has no maximum that could be reached")


def laplace(
    system: System, response: Response, mode: Mode, factor: Factor, directions: Array | None
) -> tuple[float, State, Array]:
    """The log marginal likelihood, less the constants of a flat prior; and its gradients in the state and in log θ.

    `directions` span the coefficients that are integrated out, if not all are.
    """
    (family, y, theta, _), arrow = response, system.arrow
    weight_slope, by_parameters = family.weight_slope(y, mode.eta, theta), family.by_parameters(y, mode.eta, theta)
    exact = factor
    if isinstance(family, StudentT) and (system.structure.pieces or len(y) < _FEW_ROWS):
        # Where an outlier and an effect, or a coefficient of few rows, can stand in for one another,
        # the observed curvature passes through zero.
        information = family.information(mode.eta, theta)
        factor, weight_slope = Factor(arrow, information), 0 * weight_slope
        slopes = zip(by_parameters, family.information_slopes(theta), strict=True)
        by_parameters = [terms._replace(weight=slope * information) for terms, slope in slopes]
    root, logdet = factor.root, factor.logdet
    if directions is not None:
        root, logdet = inverse_root(directions.T @ factor.reduced @ directions)
        root, logdet = root @ directions.T, logdet + factor.local.logdet
    spread = factor.spread(root)
    variances = factor.variances(spread)
    adjoint = exact.solve(arrow.collect(-0.5 * (variances * weight_slope)[:, None]))
    moved = arrow.times(adjoint)[:, 0]
    by_theta = [by.loglik.sum() - 0.5 * variances @ by.weight + moved @ by.score for by in by_parameters]
    value = mode.value + family.constant(y, theta).sum() - 0.5 * logdet
    return value, system.gradient(factor, spread, mode.u, mode.u, adjoint), np.array(by_theta)
