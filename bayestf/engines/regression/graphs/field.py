"""Matérn errors in the explicit graph: each field is a Gaussian process, built from standard normal scores."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy.spatial.distance import pdist, squareform

from bayestf.core import limits
from bayestf.core.arrays import Array, Named
from bayestf.core.graphs import Pointwise, WithGradient, dims, one_by_one
from bayestf.engines.regression.covariances.spatial import SpatialErrors
from bayestf.engines.regression.graphs.rows import GraphRows
from bayestf.numerics.linalg import LOG_2PI
from bayestf.numerics.spatial.matern import Correlation

JITTER = 1e-10
"""Added to the correlation matrix's diagonal, since that of a smooth field is singular to rounding."""


def correlation_matrix(correlation: Correlation, scale: float, nu: float) -> Array:
    matrix = squareform(correlation.at(scale, nu)[0], checks=False)
    return matrix + (1 + JITTER) * np.eye(len(matrix))


class MaternMatrix(Op):
    """From range and ν to the correlation between sites. PyMC's own Matérn has no gradient in ν."""

    def __init__(self, correlation: Correlation) -> None:
        self.correlation = correlation

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor_variable(value).astype("float64") for value in inputs], [pt.dmatrix()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0] = correlation_matrix(self.correlation, *map(float, inputs))

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        return list(_MaternSlopes(self.correlation)(*inputs, cotangents[0]))

    L_op = pullback  # its name under PyMC 5


class _MaternSlopes(Op):
    def __init__(self, correlation: Correlation) -> None:
        self.correlation = correlation

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(map(pt.as_tensor_variable, inputs)), [pt.dscalar(), pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        scale, nu, grad = inputs
        grad_logs = self.correlation.at(float(scale), float(nu))[1](squareform(grad + grad.T, checks=False))
        outputs[0][0], outputs[1][0] = np.asarray(grad_logs[0] / scale), np.asarray(grad_logs[1] / nu)


def observe_in_space(errors: SpatialErrors, rows: GraphRows, named: Named, name: str, mean: Any) -> None:
    """`field` has a value for each row. It includes `persistent_field`, which has one for each site."""
    y, by_row = rows.data(f"{name}_values", rows.y), dims("row")
    if not errors.matern.nugget:
        own = [pt.as_tensor(named[hyper.name], dtype="float64") for hyper in errors.hypers]
        size = periods if (periods := len(errors.places.steps)) > 1 else len(rows.y)
        density = Pointwise(partial(_by_period, errors), size, WithGradient(partial(_gaussian, errors)))
        signature = f"(n){',()' * len(own)}->(n)"
        logp = lambda value, mean, *rest: density(value - mean, *rest)  # noqa: E731
        random = one_by_one(partial(_simulate, errors))
        pm.CustomDist(name, mean, *own, logp=logp, random=random, signature=signature, observed=y, dims=by_row)
        pm.Deterministic("field", y - mean, dims=by_row)
        return
    pm.Normal(name, mean + field_variable(errors, rows, named), pt.sqrt(named["nugget"]), observed=y, dims=by_row)


def field_variable(errors: SpatialErrors, rows: GraphRows, named: Named) -> Any:
    places = errors.places
    limits.require_memory("The explicit graph", 200.0 * len(places.sites) ** 2, "Use collapsed=True.")

    def root(points: Array, suffix: str = "") -> Any:
        if len(points) == 1:
            return pt.sqrt(named[f"sigma2{suffix}"]) * np.ones((1, 1))
        matrix = MaternMatrix(Correlation(pdist(points), places.nu, places.extent))
        correlation = pt.specify_shape(matrix(named[f"range{suffix}"], named.get("nu", places.nu)), (len(points),) * 2)
        return pt.sqrt(named[f"sigma2{suffix}"]) * pt.linalg.cholesky(correlation)

    if errors.ar1:
        scores = pm.Normal("field_scores", shape=(len(places.steps), len(places.sites)))
        lags = np.abs(places.steps[:, None] - places.steps)
        powers = pt.concatenate([np.ones(1), pt.as_tensor(named["ar1"]) ** np.arange(1, lags.max() + 1)])
        field = pt.dot(pt.linalg.cholesky(powers[lags]), pt.dot(scores, root(places.sites).T)).ravel()
        cell = places.cell
    else:
        cells, cell = np.unique(places.cell, return_inverse=True)
        scores, field = pm.Normal("field_scores", shape=len(cells)), pt.zeros(len(cells))
        for pattern in places.patterns:
            sites, first = np.unique(places.site[pattern[0]], return_index=True)
            part = cell[pattern[:, first]]
            field = pt.set_subtensor(field[part], pt.dot(scores[part], root(places.sites[sites]).T))
    field = field[rows.data("field_index", cell)]
    if errors.matern.persistent:
        scores = pm.Normal("persistent_field_scores", shape=len(places.sites))
        persistent = pm.Deterministic("persistent_field", pt.dot(root(places.sites, "_persistent"), scores))
        field += persistent[rows.data("persistent_field_index", places.site)]
    return pm.Deterministic("field", field, dims=dims("row"))


def _working(errors: SpatialErrors, values: tuple[Array, ...]) -> Array:
    return np.array([hyper.working(np.ravel(value)[0]) for hyper, value in zip(errors.hypers, values, strict=True)])


def _gaussian(errors: SpatialErrors, residuals: Array, *natural: Array) -> list[Any]:
    values, pullback = errors.values(_working(errors, natural))
    precision = errors.solver(residuals[:, None]).at(values)
    slopes = [(1 - v**2) / 2 if hyper.name == "ar1" else v for hyper, v in zip(errors.hypers, natural, strict=True)]
    value = -0.5 * (precision.logdet + precision.gram[0, 0] + len(residuals) * LOG_2PI)
    grad_natural = pullback(precision.gradient(np.ones((1, 1)))) / slopes
    return [value, -precision.solve(residuals[:, None])[:, 0], *grad_natural]


def _by_period(errors: SpatialErrors, residuals: Array, *natural: Array) -> Array:
    return errors.sequential_loglik(errors.values(_working(errors, natural))[0], residuals)


def _simulate(errors: SpatialErrors, rng: np.random.Generator, mean: Array, *natural: Array) -> Array:
    return mean + errors.simulate(errors.values(_working(errors, natural))[0], rng, 1)[:, 0]
