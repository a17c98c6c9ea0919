"""A regression's hyperparameters as PyMC variables, and the covariances and curves that follow from them."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayestf.graphs.names import variable_name
from bayestf.graphs.parts import correlation_factor, hyper_variable
from bayestf.numerics.noise import ErrorValues
from bayestf.regression import variation
from bayestf.regression.held import RationalLag
from bayestf.regression.model import Regression
from bayestf.regression.random_terms import FormulaEffects, RandomTerm

Named = dict[str, Any]
"""Hyperparameters on their natural scale. Correlation matrices and polynomials are their partial correlations."""


def dims(*names: str) -> tuple[str, ...]:
    """Inside a named model, dimensions carry its name, since its siblings may label them otherwise."""
    return tuple("_".join(filter(None, [pm.modelcontext(None).name, name])) for name in names)


def declare(model: Regression, but: tuple[str, ...] = ()) -> Named:
    dimensions = dict(zip(("sigma", "corr"), dims("series", "pair"), strict=True))
    return {
        name: hyper_variable(hyper, dimensions.get(name) if hyper.size else None)
        for name, hyper in model.space.hypers.items()
        if name not in but
    }


def errors_and_variances(model: Regression, named: Named) -> tuple[ErrorValues, Any]:
    """The error values, and the penalized coefficients' prior variances."""
    errors, noise = (ErrorValues(np.zeros(0)), model.spatial.scale**2) if model.spatial else _panel_errors(model, named)
    return errors, prior_variances(model, named, noise)


def prior_variances(model: Regression, named: Named, noise: Any) -> Any:
    variances = pt.as_tensor(model.columns.known_variances)
    for curve in model.curves:
        if curve.smooth:
            shape = 1 / (curve.basis.roughness + named.get(f"{curve.name}_length", np.inf) ** -4.0)
            smoothing = curve.smoothing or pt.dot(curve.power, shape) / (named[f"{curve.name}_snr"] * noise)
            smoothing = pm.Deterministic(f"{variable_name(curve.name)}_smoothing", pt.as_tensor(smoothing))
            variances = pt.set_subtensor(variances[curve.columns], shape / smoothing)
    return variances


def _panel_errors(model: Regression, named: Named) -> tuple[ErrorValues, Any]:
    """The error values, and the noise variance of a period's best average."""
    size = model.layout.n_series
    cov = pm.Deterministic("error_cov", error_cov(named, size))
    replicate = named["sigma_replicate"] ** 2 + model.errors.replicate_floor if model.layout.replicates else 0.0
    cell_cov = cov + replicate * model.errors.replicate_share * np.eye(size)
    errors = ErrorValues(cov, named.get("ar1", 0.0), replicate)
    if arma := model.errors.arma:
        rows = [
            pt.concatenate([_polynomial(name, named, order, sign), np.zeros(max(arma.p, arma.q) - order)])
            for name, order, sign in (("ar", arma.p, 1), ("ma", arma.q, -1))
        ]
        errors = errors._replace(arma=pt.stack(rows))
    return errors, model.errors.typical / pt.linalg.solve(cell_cov, np.ones(size), assume_a="pos").sum()


def error_cov(named: Named, size: int) -> Any:
    sd, identity = named["sigma"] * np.ones(size), np.eye(size)
    if "corr" in named:
        factor = correlation_factor(named["corr"], size) * sd[:, None]
        return pt.dot(factor, factor.T)
    return (identity + named.get("rho", 0.0) * (1 - identity)) * sd * sd[:, None]


def _polynomial(name: str, named: Named, order: int, sign: int = 1) -> Any:
    """A stable polynomial's coefficients, by Durbin and Levinson's recursion."""
    coefficients: list[Any] = []
    for k in range(order):
        last = named[name][k]
        coefficients = [c - last * mirror for c, mirror in zip(coefficients, coefficients[::-1], strict=True)] + [last]
    return pm.Deterministic(variable_name(name), sign * pt.stack(coefficients)) if order else np.zeros(0)


def rational_curve(lag: RationalLag, named: Named) -> Any:
    after = np.array(lag.curve.block.lags) - lag.form.delay
    size, order = after.max() + 1, lag.form.denominator
    denominator = _polynomial(f"{lag.name}_denominator", named, order)
    recursion = pt.as_tensor(np.eye(size)) - sum(denominator[k] * np.eye(size, k=-k - 1) for k in range(order))
    impulse = pt.dot(np.eye(size, lag.form.numerator + 1), named[f"{lag.name}_numerator"])
    return pt.dot(np.eye(size)[np.maximum(after, 0)] * (after >= 0)[:, None], pt.linalg.solve(recursion, impulse))


def covariance_root(term: RandomTerm, named: Named) -> tuple[Any, int]:
    """F with FF' = Γ, and its number of columns. The multiplicative Γ has none apart from its curve."""
    size = len(term.labels)
    if isinstance(term, FormulaEffects):
        partial = named.get(f"{term.prefix}_corr")
        factor = np.eye(size) if partial is None else correlation_factor(partial, size)
        return pt.dot(term.standardizing, factor * named[f"{term.prefix}_sd"][:, None]), size
    assert isinstance(term, variation.Identity)
    if isinstance(term, variation.General):
        loadings = pt.reshape(named[f"{term.prefix}_loadings"], (size, term.rank))
        return named[f"{term.prefix}_scale"] * term.unit * loadings, term.rank
    root = pt.as_tensor(np.eye(size))
    if isinstance(term, variation.Smooth):
        vectors, roughness = term.eigenbasis
        root = vectors / pt.sqrt(roughness + named[f"{term.prefix}_length"] ** -4.0)
    elif isinstance(term, variation.Diagonal):
        root = root * named[f"{term.prefix}_ratio"]
    elif isinstance(term, variation.Autoregressive):
        rho = pt.as_tensor(named[f"{term.prefix}_ar1"])
        powers = pt.concatenate([np.ones(1), rho ** np.arange(1, size)])
        root = powers[term.distances] * np.tri(size) * pt.sqrt(1 - rho**2 * (np.arange(size) > 0))
    return named[f"{term.prefix}_sd"] * root / pt.sqrt((pt.dot(term.driver_cov, root) * root).sum()), size
