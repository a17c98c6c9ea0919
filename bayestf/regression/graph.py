"""A regression as a PyMC model, with its curves explicit or integrated out."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayestf.core.arrays import Array
from bayestf.numerics.linalg import LOG_2PI
from bayestf.numerics.noise import ErrorValues, simulate_errors
from bayestf.regression.curve_prior import CurvePrior
from bayestf.regression.graph_parts import Shifted, Whitened, WithGradient, hyper_variable
from bayestf.regression.model import Regression
from bayestf.regression.structures import Unstructured
from bayestf.regression.variables import Variable, latent_variables, response_name, variable_name


def build_graph(model: Regression, response: str, *, collapsed: bool, fixed: Array | None) -> pm.Model:
    """With `fixed`, a vector z, the hyperparameters are constants."""
    with pm.Model(coords=coordinates(model)) as graph:
        errors, variances = hyperparameters(model) if fixed is None else model.state(fixed)[:2]
        if collapsed:
            pm.Potential("likelihood", WithGradient(partial(_restricted, model))(*errors, variances)[0])
        else:
            _observe(model, response_name(model, response), _mean(model, pt.as_tensor(variances)), errors)
    return graph


def coordinates(model: Regression) -> dict[str, list[Any]]:
    coords: dict[str, Any] = {v.dimension: v.labels for v in latent_variables(model) if v.dimension}
    coords |= {"series": model.panel.series_labels, "period": model.panel.period_labels}
    if isinstance(model.errors.structure, Unstructured):
        coords["pair"] = model.errors.structure.pair_labels
    return {name: list(labels) for name, labels in coords.items()}


def hyperparameters(model: Regression) -> tuple[ErrorValues, Any]:
    """Declare the hyperparameters. Returns the error values and the coefficients' prior variances."""
    named = {
        name: hyper_variable(hyper, None if hyper.size is None else "pair" if name == "corr" else "series")
        for name, hyper in model.space.hypers.items()
    }
    size = model.layout.n_series
    cov = pm.Deterministic("error_cov", _error_cov(named, size))
    replicate = named["sigma_replicate"] ** 2 + model.errors.replicate_floor if model.layout.replicates else 0.0
    cell_cov = cov + replicate * model.errors.replicate_share * np.eye(size)
    noise = 1 / pt.linalg.solve(cell_cov, np.ones(size), assume_a="pos").sum()
    parts = []
    for curve in model.curves:
        if not curve.power.size:
            continue
        shape = 1 / (curve.basis.roughness + named.get(f"{curve.name}_length", np.inf) ** -4.0)
        smoothing = curve.smoothing or pt.dot(curve.power, shape) / (named[f"{curve.name}_snr"] * noise)
        parts.append(shape / pm.Deterministic(f"{variable_name(curve.name)}_smoothing", pt.as_tensor(smoothing)))
    known = np.array([prior.sigma**2 for prior in model.columns.normals.values()])
    return ErrorValues(cov, named.get("ar1", 0.0), replicate), pt.concatenate([*parts, known])


def _error_cov(named: dict[str, Any], size: int) -> Any:
    sd, identity = named["sigma"] * np.ones(size), np.eye(size)
    if "corr" in named:
        partial_corr = pt.set_subtensor(pt.zeros((size, size))[np.tril_indices(size, -1)], named["corr"])
        log_left = pt.dot(0.5 * pt.log1p(-(partial_corr**2)), np.triu(np.ones((size, size)), 1))
        factor = (partial_corr + identity) * pt.exp(log_left) * sd[:, None]
        return pt.dot(factor, factor.T)
    return (identity + named.get("rho", 0.0) * (1 - identity)) * sd * sd[:, None]


def _restricted(model: Regression, cov: Array, serial: Array, replicate: Array, variances: Array) -> list[Any]:
    value, by_errors, by_variances = model.restricted(ErrorValues(cov, float(serial), float(replicate)), variances)
    return [value, *by_errors, by_variances]


def _mean(model: Regression, variances: Any) -> Any:
    """Declare the curves and the coefficients, and return the mean of each row."""
    panel, design = model.panel, model.panel.design
    start = model.given(model.starts()[0])
    variables = latent_variables(model)
    coefficients, curves = (
        variables[: len(variables) - len(model.curves)],
        variables[len(variables) - len(model.curves) :],
    )

    def information(columns: Array) -> Array:
        return (columns * start.precision.solve(columns)).sum(axis=0)

    def centred(columns: Array) -> Array:
        return columns - columns.mean(axis=0) if panel.intercepts else columns

    mean = pt.as_tensor(design.offset)
    for curve, variable in zip(model.curves, curves, strict=True):
        basis = curve.basis.penalized
        basis = basis if basis.shape[1] == len(basis) else np.hstack([curve.basis.flat, basis])
        psi = _curve(curve, variable, Whitened(basis, information(centred(curve.block @ basis))), variances)
        mean = mean + pt.dot(curve.block.windows, psi)[curve.block.window_of_row] * curve.block.multiplier
    # Intercepts come last, so that they can move with the other terms and leave those uncorrelated.
    for variable in coefficients[::-1]:
        indices = np.arange(len(design.fixed_names))[variable.where]
        columns = design.fixed[:, np.atleast_1d(indices)]
        is_intercept = panel.intercepts and variable is coefficients[0]
        scale = information(columns if is_intercept else centred(columns)).reshape(indices.shape) ** -0.5
        shift = (panel.y.mean() - mean.mean() if is_intercept else 0.0) + np.zeros(indices.shape)
        value = _coefficient(model, variable, indices, shift, scale)
        mean = mean + (value[design.series] if indices.ndim else columns[:, 0] * value)
    return mean


def _coefficient(model: Regression, variable: Variable, indices: Array, shift: Any, scale: Array) -> Any:
    """Flat, but for the normal priors that the user gave."""
    normals = [model.columns.normals.get(int(i)) for i in np.ravel(indices)]
    mu, precision, constant = np.array(
        [(p.mu, p.sigma**-2, -np.log(p.sigma) - LOG_2PI / 2) if p else (0, 0, 0) for p in normals],
        dtype=float,
    ).T.reshape(3, *indices.shape)
    return pm.CustomDist(
        variable.name,
        shift,
        logp=lambda value, shift: constant - 0.5 * precision * (value - mu) ** 2,
        support_point=lambda rv, size, shift: shift + pt.zeros_like(shift),
        transform=Shifted((scale**-2 + precision) ** -0.5),
        dims=variable.dimension,
    )


def _curve(curve: CurvePrior, variable: Variable, transform: Whitened, variances: Any) -> Any:
    """ψ, whose prior is normal along each penalized shape and flat along its level."""
    basis, penalized = transform.basis, len(curve.basis.roughness)
    unpenalized = len(basis) - penalized

    def logp(psi: Any, precision: Any) -> Any:
        along, precision = pt.dot(psi, basis)[unpenalized:], precision[unpenalized:]
        density = 0.5 * (pt.log(precision) - precision * along**2 - LOG_2PI).sum()
        if unpenalized or not curve.basis.flat.size:
            return density
        # With a zero end the free level is a mix of penalized shapes, and is integrated out of their prior.
        level = curve.basis.flat[:, 0] @ basis
        weight = pt.dot(precision, level**2)
        return density + 0.5 * (pt.dot(precision * level, along) ** 2 / weight - pt.log(weight) + LOG_2PI)

    return pm.CustomDist(
        variable.name,
        pt.specify_shape(pt.concatenate([np.zeros(unpenalized), 1 / variances[curve.columns]]), len(basis)),
        logp=logp,
        support_point=lambda rv, size, precision: pt.zeros_like(precision),
        signature="(d)->(d)",
        transform=transform,
        dims=variable.dimension,
    )


def _observe(model: Regression, name: str, mean: Any, errors: ErrorValues) -> None:
    layout, y = model.layout, model.panel.y
    cov = pt.as_tensor(errors.cov)
    plain = not model.settings.ar1 and not layout.replicates
    if plain and not {"rho", "corr"} & set(model.space.hypers):
        pm.Normal(name, mean, pt.sqrt(pt.diag(cov))[layout.series], observed=y)
    elif plain and layout.counts.all():
        grid = y.reshape(layout.shape)
        pm.MvNormal(name, mean.reshape(layout.shape), cov=cov, observed=grid, dims=("period", "series"))
    else:
        density = WithGradient(partial(_gaussian, model))
        pm.CustomDist(
            name,
            pt.specify_shape(mean, len(y)),
            cov,
            *(pt.as_tensor(v, dtype="float64") for v in errors[1:]),
            logp=lambda value, mean, *rest: density(value - mean, *rest)[0],
            random=partial(_simulate, model),
            signature="(n),(s,s),(),()->(n)",
            observed=y,
        )


def _gaussian(model: Regression, residuals: Array, cov: Array, serial: Array, replicate: Array) -> list[Any]:
    precision = model.errors.noise(residuals[:, None]).at(ErrorValues(cov, float(serial), float(replicate)))
    value = -0.5 * (precision.logdet + precision.gram[0, 0] + len(residuals) * LOG_2PI)
    return [value, -precision.solve(residuals[:, None])[:, 0], *precision.gradient(np.ones((1, 1)))]


def _simulate(
    model: Regression, mean: Array, cov: Array, serial: Array, replicate: Array, *, rng: Any, size: Any
) -> Array:
    values = ErrorValues(cov, float(serial), float(replicate))
    errors = simulate_errors(model.layout, values, rng, int(np.prod(size or 1)))
    return mean + errors.T.reshape(*(size or ()), -1)
