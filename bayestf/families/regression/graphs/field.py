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
from bayestf.core.graphs import WithGradient
from bayestf.families.regression.covariances.spatial import SpatialErrors
from bayestf.numerics.linalg import LOG_2PI
from bayestf.numerics.spatial.matern import Correlation

JITTER = 1e-10
"""Added to the correlation matrix's diagonal, since that of a smooth field is singular to rounding."""


class MaternMatrix(Op):
    """From range and ν to the correlation between sites. PyMC's own Matérn has no gradient in ν."""

    def __init__(self, correlation: Correlation) -> None:
        self.correlation = correlation

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor_variable(value).astype("float64") for value in inputs], [pt.dmatrix()])

    def perform(self, node: Apply, inputs: list[Array], outputs: list[list[Any]]) -> None:
        matrix = squareform(self.correlation.at(*map(float, inputs))[0], checks=False)
        outputs[0][0] = matrix + (1 + JITTER) * np.eye(len(matrix))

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


def observe_in_space(errors: SpatialErrors, named: Named, name: str, mean: Any, y: Array) -> None:
    """`field` has a value for each row. It includes `persistent_field`, which has one for each site."""
    if not errors.matern.nugget:
        own = [pt.as_tensor(named[hyper.name], dtype="float64") for hyper in errors.hypers]
        density = WithGradient(partial(_gaussian, errors))
        signature = f"(n){',()' * len(own)}->(n)"
        logp = lambda value, mean, *rest: density(value - mean, *rest)[0]  # noqa: E731
        random = partial(_simulate, errors)
        pm.CustomDist(
            name, pt.specify_shape(mean, len(y)), *own, logp=logp, random=random, signature=signature, observed=y
        )
        pm.Deterministic("field", y - mean)
        return
    pm.Normal(name, mean + field_variable(errors, named), pt.sqrt(named["nugget"]), observed=y)


def field_variable(errors: SpatialErrors, named: Named) -> Any:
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
        field = pt.dot(pt.linalg.cholesky(powers[lags]), pt.dot(scores, root(places.sites).T)).ravel()[places.cell]
    else:
        cells, cell = np.unique(places.cell, return_inverse=True)
        scores, field = pm.Normal("field_scores", shape=len(cells)), pt.zeros(len(cells))
        for rows in places.patterns:
            sites, first = np.unique(places.site[rows[0]], return_index=True)
            part = cell[rows[:, first]]
            field = pt.set_subtensor(field[part], pt.dot(scores[part], root(places.sites[sites]).T))
        field = field[cell]
    if errors.matern.persistent:
        scores = pm.Normal("persistent_field_scores", shape=len(places.sites))
        field += pm.Deterministic("persistent_field", pt.dot(root(places.sites, "_persistent"), scores))[places.site]
    return pm.Deterministic("field", field)


def _working(errors: SpatialErrors, values: tuple[Array, ...]) -> Array:
    return np.array([hyper.working(np.ravel(value)[0]) for hyper, value in zip(errors.hypers, values, strict=True)])


def _gaussian(errors: SpatialErrors, residuals: Array, *natural: Array) -> list[Any]:
    values, pullback = errors.values(_working(errors, natural))
    precision = errors.solver(residuals[:, None]).at(values)
    slopes = [(1 - v**2) / 2 if hyper.name == "ar1" else v for hyper, v in zip(errors.hypers, natural, strict=True)]
    value = -0.5 * (precision.logdet + precision.gram[0, 0] + len(residuals) * LOG_2PI)
    grad_natural = pullback(precision.gradient(np.ones((1, 1)))) / slopes
    return [value, -precision.solve(residuals[:, None])[:, 0], *grad_natural]


def _simulate(errors: SpatialErrors, mean: Array, *natural: Array, rng: Any, size: Any) -> Array:
    draws = errors.simulate(errors.values(_working(errors, natural))[0], rng, int(np.prod(size or 1)))
    return mean + draws.T.reshape(*(size or ()), -1)
