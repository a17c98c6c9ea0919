"""A MARSS model as a PyMC model, with its states explicit or integrated out."""

import itertools
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.graphs import WithGradient, correlation_factor, hyper_variable
from bayestf.core.names import variable_name
from bayestf.families.statespace.model.starts import starting_point
from bayestf.families.statespace.model.statespace import StateSpace
from bayestf.io.columns import label


def collapsed_graph(model: StateSpace, fixed: Array | None) -> pm.Model:
    """With `fixed`, a θ, the parameters are constants."""
    with pm.Model() as graph:
        pm.Potential("likelihood", WithGradient(model.loglik)(_parameters(model, fixed))[0])
    return graph


def explicit_graph(model: StateSpace, fixed: Array | None) -> pm.Model:
    """The states follow from standard normal scores, so Q and V0 may be singular."""
    data, example = model.data, starting_point(model) if fixed is None else fixed
    numbers = {key: matrix(example[model.slices[key]]) for key, matrix in model.matrices.items()}
    if np.linalg.eigvalsh(numbers["R"] / model.scales.series / model.scales.series[:, None]).min() < 1e-9:
        raise BayestfError("The explicit graph needs an R without zero variances. Use to_pymc(collapsed=True).")
    coords = {"time": list(map(label, data.axis.index())), "state": model.states, "series": data.names}
    with pm.Model(coords=coords) as graph:
        theta, steps = _parameters(model, fixed), data.axis.size

        def matrix(key: str) -> Any:
            own = model.matrices[key]
            if fixed is not None or not own.labels:
                return pt.as_tensor(numbers[key])
            return own.fixed + pt.dot(own.slopes.toarray(), theta[model.slices[key]]).reshape(own.fixed.shape)

        def times(key: str, vectors: Any) -> Any:
            return (matrix(key) * vectors[:, None, :]).sum(axis=2)

        def noise(key: str, name: str, size: int) -> Any:
            absent = np.einsum("tii->ti", numbers[key]) == 0
            if absent.all():
                return pt.zeros((size, len(model.states)))
            # The small addition lets a singular matrix be factored.
            padding = (absent + 1e-12 * np.einsum("tii->ti", numbers[key]))[..., None] * np.eye(absent.shape[1])
            root = pt.linalg.cholesky(matrix(key) + padding) * ~absent[..., None]
            return (root * pm.Normal(name, shape=(size, len(model.states)))[:, None, :]).sum(axis=2)

        start = matrix("x0")[0, :, 0] + noise("V0", "initial_scores", 1)[0]
        if model.diffuse:
            first = model.kalman(example).states().mean[0]
            start = first + pm.Flat("initial_offsets", dims="state")
        inputs = matrix("U")[..., 0] + noise("Q", "state_scores", steps)
        inputs = inputs + times("C", data.c.values) if data.c.names else inputs
        states = pm.Deterministic("states", _propagated(model, matrix("B"), start, inputs), dims=("time", "state"))
        mean = times("Z", states) + matrix("A")[..., 0]
        _observe(model, mean + times("D", data.d.values) if data.d.names else mean, matrix("R"))
    return graph


def _parameters(model: StateSpace, fixed: Array | None) -> Any:
    if fixed is not None or not model.names:
        return pt.as_tensor(np.zeros(0) if fixed is None else fixed)
    working, equal = model.working, model.blocks.equal
    named = {name: hyper_variable(hyper, None) for name, hyper in working.space.hypers.items()}
    theta = {int(i): named[model.names[i]] for i in working.own}
    for (i, j, _), name in zip(equal, working.correlations, strict=False):
        theta[j] = pm.Deterministic(variable_name(model.names[j]), theta[i] * named[name])
    for block, name in zip(model.blocks.full, working.correlations[len(equal) :], strict=True):
        factor = (
            correlation_factor(named[name], len(block))
            * pt.sqrt(pt.stack([theta[i] for i in block.diagonal()]))[:, None]
        )
        for a, b in itertools.combinations(range(len(block)), 2):
            place = int(block[a, b])
            theta[place] = pm.Deterministic(variable_name(model.names[place]), pt.dot(factor[a], factor[b]))
    return pt.stack([theta[i] for i in range(len(model.names))])


def _propagated(model: StateSpace, moves: Any, start: Any, inputs: Any) -> Any:
    own, size, first = model.matrices["B"], len(model.states), model.tinitx
    if not own.labels and (own.fixed == np.eye(size)).all():
        later = start + pt.cumsum(inputs[first:], axis=0)
    else:
        moves = pt.broadcast_to(moves, (model.data.axis.size, size, size))
        later = pytensor.scan(
            lambda move, entering, before: pt.specify_shape(pt.dot(move, before) + entering, size),
            sequences=[moves[first:], inputs[first:]],
            outputs_info=[pt.specify_shape(start, size)],
            return_updates=False,
        )
    return pt.concatenate([start[None], later]) if first else later


def _observe(model: StateSpace, mean: Any, cov: Any) -> None:
    """One variable "y" if R is diagonal. Otherwise "y", "y_2", ..., one for each pattern of missing values."""
    y, own = model.data.y, model.matrices["R"]
    seen, size = np.isfinite(y), len(model.data.names)
    if not ((own.free | (own.fixed != 0)) & ~np.eye(size, dtype=bool)).any():
        t, i = np.nonzero(seen)
        pm.Normal("y", mean[t, i], pt.sqrt(cov[np.minimum(t, len(own.fixed) - 1), i, i]), observed=y[t, i])
        return
    for k, pattern in enumerate(np.unique(seen[seen.any(axis=1)], axis=0)[::-1]):
        t, i = np.flatnonzero((seen == pattern).all(axis=1)), np.flatnonzero(pattern)
        block = cov[0 if len(own.fixed) == 1 else t][..., i, :][..., i]
        pm.MvNormal(f"y_{k + 1}" if k else "y", mean[t][:, i], cov=block, observed=y[t][:, i])
