"""A regression's hyperparameters as PyMC variables, and the covariances that follow from them."""

from collections.abc import Collection

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayestf.core.arrays import Array, Named, Tensor
from bayestf.core.graphs import dims, hyper_variable, stable_polynomial
from bayestf.families.regression.covariances.error_model import ErrorModel
from bayestf.families.regression.model.regression import Regression
from bayestf.numerics.solvers.base import ErrorValues


def declare(model: Regression, but: Collection[str] = ()) -> Named:
    return {
        name: hyper_variable(hyper, dims(hyper.dimension)[0] if hyper.dimension else None)
        for name, hyper in model.space.hypers.items()
        if name not in but
    }


def errors_and_priors(model: Regression, named: Named) -> tuple[ErrorValues, dict[str, Tensor]]:
    """The values of normal errors, and each penalized term's prior covariance."""
    if model.spatial:
        return ErrorValues(np.zeros(0)), term_priors(model, named, model.spatial.scale**2)
    errors, noise = _panel_errors(model.errors, named)
    return errors, term_priors(model, named, noise)


def term_priors(model: Regression, named: Named, noise: Tensor) -> dict[str, Tensor]:
    return {prior.name: prior.graph(named, noise) for _, prior in model.parameters.penalized}


def fixed_term_priors(model: Regression, z: Array) -> dict[str, Tensor]:
    noise = model.errors.best_average(model.errors.values(z)[0])[1]
    priors = (prior for _, prior in model.parameters.penalized)
    return {prior.name: pt.as_tensor(prior.covariance(z[model.parameters.own(prior)], noise)[0]) for prior in priors}


def _panel_errors(errors: ErrorModel, named: Named) -> tuple[ErrorValues, Tensor]:
    """The error values, and the noise variance of a period's best average."""
    size = errors.layout.n_series
    cov = pm.Deterministic("error_cov", pt.as_tensor(errors.structure.graph(named)))
    replicate = named["sigma_replicate"] ** 2 + errors.replicate_floor if errors.layout.replicates else 0.0
    values = ErrorValues(cov, named["ar1"] if errors.ar1 else 0.0, replicate)
    if arma := errors.arma:
        ar, ma = stable_polynomial("ar", named.get("ar"), arma.p), stable_polynomial("ma", named.get("ma"), arma.q, -1)
        width = max(arma.p, arma.q)
        rows = [pt.concatenate([ar, np.zeros(width - arma.p)]), pt.concatenate([ma, np.zeros(width - arma.q)])]
        values = values._replace(arma=pt.stack(rows))
    cell_cov = cov + replicate * errors.replicate_share * np.eye(size)
    return values, errors.typical / pt.linalg.solve(cell_cov, np.ones(size), assume_a="pos").sum()
