"""A regression with a link as an explicit PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayestf.core.arrays import Array, Named
from bayestf.families.regression.generalized.errors import Absent, LatentErrors
from bayestf.families.regression.generalized.model import Generalized
from bayestf.families.regression.graphs.explicit import new_graph
from bayestf.families.regression.graphs.field import field_variable
from bayestf.families.regression.graphs.hypers import declare, fixed_term_priors, term_priors
from bayestf.families.regression.graphs.predictor import linear_predictor
from bayestf.families.regression.model.variables import LATENT_ERROR, response_name
from bayestf.numerics.linalg import LOG_2PI


def generalized_graph(model: Generalized, response: str, fixed: Array | None, part: str) -> pm.Model:
    """With `fixed`, the hyperparameters are constants. `latent_error` has a value for each row."""
    with new_graph(model, part) as graph:
        named = declare(model) if fixed is None else model.space.values(fixed)
        errors, noise = _errors(model, named)
        priors = term_priors(model, named, noise) if fixed is None else fixed_term_priors(model, fixed)
        eta = linear_predictor(model, named, priors, {}, exact=False)
        if errors is not None:
            eta = eta + pm.Deterministic(LATENT_ERROR, errors)

        name, distribution = response_name(model, response), model.distribution
        y = np.round(model.panel.y).astype(int) if distribution.discrete else model.panel.y
        kind, arguments = distribution.graph(eta, named)
        getattr(pm, kind)(name, **arguments, observed=y)
        if distribution.discrete and np.ndim(distribution.weights):
            loglik = pm.logp(getattr(pm, kind).dist(**arguments), y)
            pm.Potential(f"{name}_weights", pt.dot(distribution.weights - 1, loglik))
    return graph


def _errors(model: Generalized, named: Named) -> tuple[Any, Any]:
    """The latent errors, if there are any; and the variance that signal-to-noise ratios refer to."""
    errors = model.errors
    if not isinstance(errors, LatentErrors):
        field = field_variable(errors, named)
        if errors.matern.nugget:
            field += pt.sqrt(named["nugget"]) * pm.Normal("nugget_scores", shape=len(model.panel.y))
        return field, errors.scale**2
    if isinstance(errors.structure, Absent):
        return None, errors.sampling
    layout, size = errors.layout, errors.layout.n_series if errors.of_cells else 1
    cov = pt.as_tensor(errors.structure.graph(named))[:size, :size]
    shape = (len(layout.steps), size)
    scores = _serial_scores(named["ar1"], layout.steps, shape) if errors.ar1 else pm.Normal("error_scores", shape=shape)
    cells = pt.dot(scores, pt.linalg.cholesky(cov).T)
    return cells[layout.period, layout.series if errors.of_cells else 0], cov.mean() + errors.sampling


def _serial_scores(rho: Any, steps: Array, shape: tuple[int, int]) -> Any:
    def logp(scores: Any, carry: Any) -> Any:
        fresh = (scores[1:] - carry[1:] * scores[:-1]) ** 2 / (1 - carry[1:] ** 2) + pt.log1p(-(carry[1:] ** 2))
        return -0.5 * ((scores[0] ** 2).sum() + fresh.sum() + np.prod(shape) * LOG_2PI)

    carry = pt.specify_shape(pt.as_tensor(rho) ** np.append(1, np.diff(steps))[:, None] * np.ones(shape), shape)
    return pm.CustomDist(
        "error_scores", carry, logp=logp, support_point=lambda rv, size, carry: 0 * carry, signature="(t,s)->(t,s)"
    )
