"""A regression with a family as an explicit PyMC model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayestf.core.arrays import Array
from bayestf.generalized.errors import Absent, LatentErrors
from bayestf.generalized.model import Generalized
from bayestf.numerics.linalg import LOG_2PI
from bayestf.regression.graph import linear_predictor, new_graph
from bayestf.regression.graph_field import field_variable
from bayestf.regression.graph_hypers import Named, declare, error_cov, prior_variances
from bayestf.regression.variables import LATENT_ERROR, response_name


def explicit_graph(model: Generalized, response: str, fixed: Array | None, part: str = "") -> pm.Model:
    """With `fixed`, the hyperparameters are constants. `latent_error` has a value for each row."""
    with new_graph(model, part) as graph:
        named = declare(model) if fixed is None else model.space.values(fixed)
        errors, noise = _errors(model, named)
        variances = (
            prior_variances(model, named, noise) if fixed is None else pt.as_tensor(model.state(fixed).variances)
        )
        eta = linear_predictor(model, named, variances, {}, False)
        eta = eta if errors is None else eta + pm.Deterministic(LATENT_ERROR, errors)
        name, y, weights = response_name(model, response), model.panel.y, model.family.weights
        kind, parameters = _distribution(model, named, eta)
        kind(name, **parameters, observed=np.round(y).astype(int) if model.family.discrete else y)
        if model.family.discrete and np.ndim(weights):
            pm.Potential(
                f"{name}_weights", pt.dot(weights - 1, pm.logp(kind.dist(**parameters), np.round(y).astype(int)))
            )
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
    cov = pt.as_tensor(error_cov(named, size) if errors.of_cells else named["sigma_period"] ** 2 * np.ones((1, 1)))
    shape = (len(layout.steps), size)
    scores = _serial_scores(named["ar1"], layout.steps, shape) if errors.ar1 else pm.Normal("error_scores", shape=shape)
    cells = pt.dot(scores, pt.linalg.cholesky(cov).T)
    return cells[layout.period, layout.series * errors.of_cells], cov.mean() + errors.sampling


def _serial_scores(rho: Any, steps: Array, shape: tuple[int, int]) -> Any:
    def logp(scores: Any, carry: Any) -> Any:
        fresh = (scores[1:] - carry[1:] * scores[:-1]) ** 2 / (1 - carry[1:] ** 2) + pt.log1p(-(carry[1:] ** 2))
        return -0.5 * ((scores[0] ** 2).sum() + fresh.sum() + np.prod(shape) * LOG_2PI)

    carry = pt.specify_shape(pt.as_tensor(rho) ** np.append(1, np.diff(steps))[:, None] * np.ones(shape), shape)
    return pm.CustomDist(
        "error_scores", carry, logp=logp, support_point=lambda rv, size, carry: 0 * carry, signature="(t,s)->(t,s)"
    )


def _distribution(model: Generalized, named: Named, eta: Any) -> tuple[Any, dict[str, Any]]:
    weights = model.family.weights
    match model.settings.family:
        case "poisson":
            return pm.Poisson, {"mu": pt.exp(eta)}
        case "negative_binomial":
            return pm.NegativeBinomial, {"mu": pt.exp(eta), "alpha": named["theta"]}
        case "binomial":
            return pm.Binomial, {"n": np.asarray(model.family.trials, int), "logit_p": eta}
        case "gamma":
            return pm.Gamma, {"alpha": weights * named["shape"], "beta": weights * named["shape"] * pt.exp(-eta)}
        case "student_t":
            return pm.StudentT, {"nu": named["df"], "mu": eta, "sigma": named["scale"] / np.sqrt(weights)}
    return pm.Normal, {"mu": eta, "sigma": named["scale"] / np.sqrt(weights)}
