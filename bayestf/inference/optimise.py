"""Maximising a marginal likelihood over the hyperparameters, and its curvature there."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import minimize

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.hyper import HyperSpace

Objective: TypeAlias = Callable[[Array], tuple[float, Array]]
"""From z to a log density and its gradient."""


class Optimum(NamedTuple):
    z: Array
    value: float
    converged: bool


def guarded(objective: Objective, z: Array) -> tuple[float, Array]:
    """The objective, or -inf where the numbers give out, as they can far from the data."""
    try:
        with np.errstate(all="ignore"):
            value, gradient = objective(z)
        if np.isfinite(value + gradient.sum()):
            return float(value), gradient
    except (np.linalg.LinAlgError, OverflowError, ZeroDivisionError):
        pass
    return -np.inf, np.zeros(len(z))


def with_prior(objective: Objective, space: HyperSpace, *, fit_only: bool) -> Objective:
    """The objective plus the log prior: all of it, or the part that `fit` uses."""

    def total(z: Array) -> tuple[float, Array]:
        value, gradient = objective(z)
        prior, by_prior = space.log_prior(z, fit_only=fit_only)
        return value + prior, gradient + by_prior

    return total


def maximise(objective: Objective, starts: Iterable[Array], bounds: list[tuple[float, float]]) -> Optimum:
    """The best optimum that L-BFGS-B reaches from the starts."""
    optima = [optimum for start in starts if (optimum := _climb(objective, start, bounds)) is not None]
    if not optima:
        raise BayestfError(
            "The likelihood cannot be evaluated for these data. Look for series that repeat one another, "
            'or try errors="exchangeable".'
        )
    return max(optima, key=lambda optimum: optimum.value)


def _climb(objective: Objective, start: Array, bounds: list[tuple[float, float]]) -> Optimum | None:
    base, slope = guarded(objective, start)
    if not np.isfinite(base):
        return None
    # L-BFGS-B's first step within bounds is the gradient itself, so keep that short.
    scale = max(1.0, float(np.abs(slope).max()))

    def loss(z: Array) -> tuple[float, Array]:
        value, gradient = guarded(objective, z)
        # Measured from the start, the loss and so the stopping rule do not depend on the data's units.
        return min((base - value) / scale, 1e6), -gradient / scale

    options = {"ftol": 1e-15, "gtol": 1e-6 / scale, "maxiter": 2000, "maxcor": 30}
    result = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    lower, upper = np.transpose(bounds)
    remaining = np.abs(np.clip(result.x - scale * result.jac, lower, upper) - result.x).max()
    return Optimum(result.x, base - scale * result.fun, bool(remaining < 1e-2))


def curvature(objective: Objective, z: Array, step: float = 1e-4) -> Array:
    """Minus the Hessian, by central differences of the exact gradient."""
    rows = [guarded(objective, z - h)[1] - guarded(objective, z + h)[1] for h in step * np.eye(len(z))]
    matrix = np.array(rows) / (2 * step)
    return (matrix + matrix.T) / 2


def hyper_covariance(objective: Objective, z: Array, space: HyperSpace) -> Array:
    """The inverse curvature. Where the objective is flat, the width of a plausible range stands in."""
    values, vectors = np.linalg.eigh(curvature(objective, z))
    precision = (vectors * np.maximum(values, 1 / 25)) @ vectors.T
    for i, lower, upper in space.boxes:
        precision[i, i] += 12 / (upper - lower) ** 2
    return np.linalg.inv(precision)
