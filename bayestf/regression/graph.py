"""A regression as a PyMC model, with its curves explicit or integrated out."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayestf.core.arrays import Array
from bayestf.core.priors import Normal
from bayestf.graphs.parts import Shifted, Whitened, WithGradient, working
from bayestf.numerics.linalg import LOG_2PI
from bayestf.numerics.noise import ErrorValues
from bayestf.regression.curve_prior import CurvePrior
from bayestf.regression.graph_field import observe_in_space
from bayestf.regression.graph_hypers import Named, covariance_root, declare, dims, errors_and_variances, rational_curve
from bayestf.regression.held import RationalLag, WhitenedCurve
from bayestf.regression.model import Regression
from bayestf.regression.random_terms import RandomTerm
from bayestf.regression.structures import Unstructured
from bayestf.regression.variables import Variable, fixed_variables, latent_variables, random_variables, response_name
from bayestf.regression.variation import Multiplicative


def collapsed_graph(model: Regression, fixed: Array | None, part: str = "") -> pm.Model:
    """With `fixed`, a vector z, the hyperparameters are constants."""
    with new_graph(model, part) as graph:
        z = fixed
        if z is None:
            named = declare(model)
            if not model.family:
                errors_and_variances(model, named)
            parts = [pt.flatten(working(hyper, named[name])) for name, hyper in model.space.hypers.items()]
            z = pt.concatenate(parts) if parts else np.zeros(0)
        pm.Potential("likelihood", WithGradient(model.log_marginal)(z)[0])
    return graph


def explicit_graph(model: Regression, response: str, fixed: Array | None, *, exact: bool) -> pm.Model:
    """With `fixed`, the hyperparameters are constants, and so are the held curves. `exact` is for `_random`."""
    with new_graph(model, "") as graph:
        if fixed is None:
            whitened = tuple(part.hypers[0].name for part in model.held if isinstance(part, WhitenedCurve))
            named = declare(model, but=whitened)
            errors, variances = errors_and_variances(model, named)
            held = {part.name: rational_curve(part, named) for part in model.held if isinstance(part, RationalLag)}
        else:
            named, state, latent = model.space.values(fixed), model.state(fixed), model.given(fixed).latent()
            errors, variances = state.errors, pt.as_tensor(state.variances)
            held = {part.name: pt.as_tensor(latent[model.panel.design.slices[part.name]]) for part in model.held}
        name, mean = response_name(model, response), linear_predictor(model, named, variances, held, exact)
        if model.spatial:
            observe_in_space(model.spatial, named, name, mean, model.panel.y)
        else:
            _observe(model, name, mean, errors)
    return graph


def new_graph(model: Regression, part: str) -> pm.Model:
    """A `part` is the name of a model within another."""
    coords: dict[str, Any] = {name: labels for v in latent_variables(model) for name, labels in v.coords.items()}
    coords |= {"series": model.panel.series_labels, "period": model.panel.period_labels}
    if isinstance(model.errors.structure, Unstructured):
        coords["pair"] = model.errors.structure.pair_labels
    with pm.Model(part) as graph:
        graph.add_coords({dims(name)[0]: list(labels) for name, labels in coords.items()})
    return graph


def linear_predictor(model: Regression, named: Named, variances: Any, held: dict[str, Any], exact: bool) -> Any:
    """Declare the curves, the random effects and the coefficients, and return the mean of each row."""
    panel, design = model.panel, model.panel.design
    start = model.given(model.starts()[0])
    variables = fixed_variables(model)
    coefficients = variables[: len(variables) - len(model.curves)]

    def information(columns: Array) -> Array:
        return (columns * start.precision.solve(columns)).sum(axis=0)

    def centred(columns: Array) -> Array:
        return columns - columns.mean(axis=0) if panel.intercepts else columns

    mean, curves = pt.as_tensor(design.offset), {}
    for curve, variable in zip(model.curves, variables[len(coefficients) :], strict=True):
        basis = curve.basis.penalized
        basis = basis if basis.shape[1] == len(basis) else np.hstack([curve.basis.flat, basis])
        if curve.name in held:
            psi = pm.Deterministic(variable.name, held[curve.name], dims=dims(*variable.coords))
        elif curve.block.form is not None:
            scale = information(centred(curve.block @ basis)) ** -0.5
            polynomial = _normal_or_flat(f"{variable.name}_polynomial", [None] * len(scale), 0 * scale, scale, None)
            psi = pm.Deterministic(variable.name, pt.dot(basis, polynomial), dims=dims(*variable.coords))
        else:
            psi = _curve(curve, variable, Whitened(basis, information(centred(curve.block @ basis))), variances)
        mean = mean + pt.dot(curve.block.windows, psi)[curve.block.window_of_row] * curve.block.multiplier
        curves[curve.name] = psi
    for term, variable in zip(model.terms, random_variables(model), strict=True):
        effects = _random(term, variable, named, curves.get(term.driver or "", 0.0), exact)
        mean = mean + (effects[term.grouping.level] * term.grouping.columns).sum(axis=1)
    # Intercepts come last, so that they can move with the other terms and leave those uncorrelated.
    for variable in coefficients[::-1]:
        indices = np.arange(len(design.fixed_names))[variable.where]
        columns = design.fixed[:, np.atleast_1d(indices)]
        is_intercept = panel.intercepts and variable is coefficients[0]
        scale = information(columns if is_intercept else centred(columns)).reshape(indices.shape) ** -0.5
        shift = (model.columns.panel.y.mean() - mean.mean() if is_intercept else 0.0) + np.zeros(indices.shape)
        priors = [model.columns.normals.get(int(i)) for i in np.ravel(indices)]
        value = _normal_or_flat(variable.name, priors, shift, scale, dims(*variable.coords) or None)
        mean = mean + (value[design.series] if indices.ndim else columns[:, 0] * value)
    return mean


def _random(term: RandomTerm, variable: Variable, named: Named, curve: Any, exact: bool) -> Any:
    """Declare a term's effects from standard normal scores, and return them less their mean `curve`.

    The multiplicative form is φ·(1 + η), as the thesis approximates it; if `exact`, φ·exp(η).
    """
    if isinstance(term, Multiplicative):
        eta = named[f"{term.prefix}_cv"] * pm.Normal(f"{variable.name}_scores", dims=dims(*variable.coords))
        effects = curve * (pt.expm1(eta) if exact else eta)
    else:
        root, width = covariance_root(term, named)
        effects = pt.dot(pm.Normal(f"{variable.name}_scores", shape=(len(term.levels), width)), root.T)
    pm.Deterministic(variable.name, curve + effects, dims=dims(*variable.coords))
    return effects


def _normal_or_flat(
    name: str, priors: Sequence[Normal | None], shift: Any, scale: Array, dimensions: tuple[str, ...] | None
) -> Any:
    """Coefficients that are flat, but for the normal priors that the user gave."""
    mu, precision, constant = np.array(
        [(p.mu, p.sigma**-2, -np.log(p.sigma) - LOG_2PI / 2) if p else (0, 0, 0) for p in priors], dtype=float
    ).T.reshape(3, *scale.shape)
    return pm.CustomDist(
        name,
        shift,
        logp=lambda value, shift: constant - 0.5 * precision * (value - mu) ** 2,
        support_point=lambda rv, size, shift: shift + pt.zeros_like(shift),
        transform=Shifted((scale**-2 + precision) ** -0.5),
        dims=dimensions,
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
        dims=dims(*variable.coords),
    )


def _observe(model: Regression, name: str, mean: Any, errors: ErrorValues) -> None:
    layout, y = model.layout, model.panel.y
    cov = pt.as_tensor(errors.cov)
    plain = not model.errors.serial and not layout.replicates and model.errors.row_sd is None
    if plain and not {"rho", "corr"} & set(model.space.hypers):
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
    precision = model.errors.noise(residuals[:, None]).at(_values(cov, serial, replicate))
    value = -0.5 * (precision.logdet + precision.gram[0, 0] + len(residuals) * LOG_2PI)
    by = precision.gradient(np.ones((1, 1)))
    by_serial = by.arma if np.ndim(serial) else by.serial
    return [value, -precision.solve(residuals[:, None])[:, 0], by.cov, by_serial, by.replicate]


def _simulate(
    model: Regression, mean: Array, cov: Array, serial: Array, replicate: Array, *, rng: Any, size: Any
) -> Array:
    errors = model.errors.simulate(_values(cov, serial, replicate), rng, int(np.prod(size or 1)))
    return mean + errors.T.reshape(*(size or ()), -1)
