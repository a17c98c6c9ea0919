"""A regression as a PyMC model, with its curves explicit or integrated out."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayestf.core.arrays import Array
from bayestf.core.graphs import WithGradient, dims, working
from bayestf.families.regression.graphs.field import observe_in_space
from bayestf.families.regression.graphs.hypers import declare, errors_and_priors, fixed_term_priors
from bayestf.families.regression.graphs.predictor import linear_predictor
from bayestf.families.regression.model.regression import Regression
from bayestf.families.regression.model.variables import latent_variables, response_name
from bayestf.numerics.linalg import LOG_2PI
from bayestf.numerics.solvers.base import ErrorValues


def collapsed_graph(model: Regression, fixed: Array | None, part: str = "") -> pm.Model:
    """With `fixed`, a vector z, the hyperparameters are constants."""
    with new_graph(model, part) as graph:
        z = fixed
        if z is None:
            named = declare(model)
            if not model.distribution:
                errors_and_priors(model, named)
            parts = [pt.flatten(working(hyper, named[name])) for name, hyper in model.space.hypers.items()]
            z = pt.concatenate(parts) if parts else np.zeros(0)
        pm.Potential("likelihood", WithGradient(model.log_marginal)(z)[0])
    return graph


def explicit_graph(model: Regression, response: str, fixed: Array | None, *, exact: bool) -> pm.Model:
    """With `fixed`, the hyperparameters are constants, and so are the nonlinear terms."""
    with new_graph(model, "") as graph:
        if fixed is None:
            named = declare(model, but=[part.hypers[0].name for part in model.whitened.values()])
            errors, priors = errors_and_priors(model, named)
            curves = {curve.name: part.graph(named) for curve, part in model.parametric.items()}
        else:
            named, errors, priors = (
                model.space.values(fixed),
                model.state(fixed).errors,
                fixed_term_priors(model, fixed),
            )
            latent, slices = model.given(fixed).latent(), model.panel.design.slices
            curves = {curve.name: pt.as_tensor(latent[slices[curve.name]]) for curve in model.nonlinear_terms}
        name, mean = response_name(model, response), linear_predictor(model, named, priors, curves, exact=exact)
        if model.spatial:
            observe_in_space(model.spatial, named, name, mean, model.panel.y)
        else:
            _observe(model, name, mean, errors)
    return graph


def new_graph(model: Regression, part: str) -> pm.Model:
    """A `part` is the name of a model within another."""
    coords: dict[str, Any] = {name: labels for v in latent_variables(model) for name, labels in v.coords.items()}
    coords |= model.errors.structure.coords | {"series": model.panel.series_labels, "period": model.panel.period_labels}
    with pm.Model(part) as graph:
        graph.add_coords({dims(name)[0]: list(labels) for name, labels in coords.items()})
    return graph


def _observe(model: Regression, name: str, mean: Any, errors: ErrorValues) -> None:
    layout, y = model.layout, model.panel.y
    cov = pt.as_tensor(errors.cov)
    plain = not model.errors.serial and not layout.replicates and model.errors.row_sd is None
    if plain and not model.errors.structure.correlated:
        pm.Normal(name, mean, pt.sqrt(pt.diag(cov))[layout.series], observed=y)
    elif plain and layout.counts.all():
        grid = y.reshape(layout.shape)
        pm.MvNormal(name, mean.reshape(layout.shape), cov=cov, observed=grid, dims=("period", "series"))
    else:
        density = WithGradient(partial(_gaussian, model))
        serial = errors.arma if model.errors.arma else errors.serial
        pm.CustomDist(
            name,
            pt.specify_shape(mean, len(y)),
            cov,
            *(pt.as_tensor(v, dtype="float64") for v in (serial, errors.replicate)),
            logp=lambda value, mean, *rest: density(value - mean, *rest)[0],
            random=partial(_simulate, model),
            signature=f"(n),(s,s),({'p,q' if model.errors.arma else ''}),()->(n)",
            observed=y,
        )


def _values(cov: Array, serial: Array, replicate: Array) -> ErrorValues:
    """`serial` is the correlation of AR(1) errors, or the coefficients of ARMA ones."""
    return ErrorValues(cov, arma=serial) if np.ndim(serial) else ErrorValues(cov, float(serial), float(replicate))


def _gaussian(model: Regression, residuals: Array, cov: Array, serial: Array, replicate: Array) -> list[Any]:
    precision = model.errors.solver(residuals[:, None]).at(_values(cov, serial, replicate))
    value = -0.5 * (precision.logdet + precision.gram[0, 0] + len(residuals) * LOG_2PI)
    grad = precision.gradient(np.ones((1, 1)))
    grad_serial = grad.arma if np.ndim(serial) else grad.serial
    return [value, -precision.solve(residuals[:, None])[:, 0], grad.cov, grad_serial, grad.replicate]


def _simulate(
    model: Regression, mean: Array, cov: Array, serial: Array, replicate: Array, *, rng: Any, size: Any
) -> Array:
    errors = model.errors.simulate(_values(cov, serial, replicate), rng, int(np.prod(size or 1)))
    return mean + errors.T.reshape(*(size or ()), -1)
