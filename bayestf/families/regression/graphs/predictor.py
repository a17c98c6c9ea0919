"""The linear predictor in PyMC: the coefficients, the terms and the random effects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayestf.core.arrays import Array, Named, Tensor
from bayestf.core.errors import BayestfError
from bayestf.core.graphs import Shifted, Whitened, dims
from bayestf.core.priors import Normal
from bayestf.families.regression.graphs.sampled import loading_effects
from bayestf.families.regression.model.regression import Regression
from bayestf.families.regression.model.variables import Variable, fixed_variables, random_variables
from bayestf.numerics.linalg import LOG_2PI
from bayestf.numerics.roughness import CurveBasis


def linear_predictor(
    model: Regression, named: Named, priors: Mapping[str, Tensor], known: Mapping[str, Tensor], *, exact: bool
) -> Tensor:
    """Declare them all, and return each row's. `known` has the curves that are declared elsewhere, or held."""
    panel, design = model.panel, model.panel.design
    precision = model.given(model.starts()[0]).precision

    def information(columns: Array, *, centred: bool = bool(panel.intercepts)) -> Array:
        """What the data say about each column's coefficient, by which samplers' coordinates are scaled."""
        columns = columns - columns.mean(axis=0) if centred else columns
        return (columns * precision.solve(columns)).sum(axis=0)

    variables = fixed_variables(model)
    n_plain = len(variables) - len(model.curves)
    mean, curves = pt.as_tensor(design.offset), {}
    for curve, variable in zip(model.curves, variables[n_plain:], strict=True):
        columns, basis = curve.term.columns, curve.basis.penalized
        basis = basis if basis.shape[1] == len(basis) else curve.basis.all
        if curve.name in known:
            psi = pm.Deterministic(variable.name, known[curve.name], dims=dims(*variable.coords))
        elif curve.term.penalty(curve.basis) is None:
            psi = _unpenalized_curve(variable, basis, information(columns @ basis))
        else:
            prior = priors.get(curve.name, pt.zeros(0))
            psi = _penalized_curve(variable, curve.basis, Whitened(basis, information(columns @ basis)), prior)
        mean = mean + pt.dot(columns.values, psi)[columns.of_row] * columns.multiplier
        curves[curve.name] = psi

    for term, variable in zip(model.random_terms, random_variables(model), strict=True):
        mean_curve = curves[term.driver] if term.driver else 0.0
        effects = term.graph(named, f"{variable.name}_scores", mean_curve, exact=exact)
        pm.Deterministic(variable.name, mean_curve + effects, dims=dims(*variable.coords))
        mean = mean + (effects[term.grouping.level] * term.grouping.columns).sum(axis=1)

    for driver, loadings in model.loadings.items():
        if model.departures is None:
            mean = mean + loading_effects(model, driver, curves[driver])
        else:
            mean = mean + loadings.grouping.spread(model.departures[driver])[:, 0]
    # Intercepts come last, so that they can move with the other terms and leave those uncorrelated.
    for variable in reversed(variables[:n_plain]):
        indices = np.arange(len(design.fixed_names))[variable.where]
        fixed = design.fixed[:, np.atleast_1d(indices)]
        if panel.intercepts and variable is variables[0]:
            shift, scale = model.columns.panel.y.mean() - mean.mean(), information(fixed, centred=False) ** -0.5
        else:
            shift, scale = 0.0, information(fixed) ** -0.5
        normals = [model.columns.normals.get(int(i)) for i in np.ravel(indices)]
        shift, scale = shift + np.zeros(indices.shape), scale.reshape(indices.shape)
        value = _normal_or_flat(variable.name, normals, shift, scale, dims(*variable.coords) or None)
        mean = mean + (value[design.series] if indices.ndim else fixed[:, 0] * value)
    return mean


def _unpenalized_curve(variable: Variable, basis: Array, information: Array) -> Tensor:
    size = len(information)
    amounts = _normal_or_flat(f"{variable.name}_polynomial", [None] * size, np.zeros(size), information**-0.5, None)
    return pm.Deterministic(variable.name, pt.dot(basis, amounts), dims=dims(*variable.coords))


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


def _penalized_curve(variable: Variable, basis: CurveBasis, transform: Whitened, cov: Tensor) -> Tensor:
    """ψ, whose prior is normal with this covariance along the penalized shapes, and flat along the others."""
    size, n_penalized = basis.penalized.shape
    n_flat = transform.basis.shape[1] - n_penalized
    if n_flat + n_penalized < size:
        raise BayestfError(f"The explicit graph needs a basis that spans all curves of {variable.name!r}.")
    is_dense = cov.ndim == 2

    def logp(psi: Tensor, precision: Tensor, diagonal: Tensor) -> Tensor:
        def weighted(vector: Tensor) -> Tensor:
            return pt.dot(precision, vector) if is_dense else precision * vector

        along = pt.dot(psi, basis.penalized)
        logdet = 2 * pt.log(pt.diag(pt.linalg.cholesky(precision))).sum() if is_dense else pt.log(precision).sum()
        density = 0.5 * (logdet - pt.dot(along, weighted(along)) - n_penalized * LOG_2PI)
        if n_flat or not basis.flat.size:
            return density
        # With a zero end the free level is a mix of penalized shapes, and is integrated out of their prior.
        level = basis.flat[:, 0] @ basis.penalized
        weight = pt.dot(level, weighted(level))
        return density + 0.5 * (pt.dot(along, weighted(level)) ** 2 / weight - pt.log(weight) + LOG_2PI)

    precision = pt.specify_shape(pt.linalg.inv(cov) if is_dense else 1 / cov, (n_penalized,) * cov.ndim)
    diagonal = pt.concatenate([np.zeros(n_flat), pt.diag(precision) if is_dense else precision])
    return pm.CustomDist(
        variable.name,
        precision,
        pt.specify_shape(diagonal, size),
        logp=logp,
        support_point=lambda rv, shape, precision, diagonal: pt.zeros_like(diagonal),
        signature="(p,p),(d)->(d)" if is_dense else "(p),(d)->(d)",
        transform=transform,
        dims=dims(*variable.coords),
    )
