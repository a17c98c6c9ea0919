"""A MARSS model as a PyMC model, with its states explicit or integrated out."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.graph_options import GraphOptions, model_key, variable_name
from bayestf.core.graphs import WithGradient, correlation_factor, data, hyper_variable, mark, named_predictor
from bayestf.engines.statespace.model.starts import starting_point
from bayestf.engines.statespace.model.statespace import StateSpace

_BY_OBSERVATION = ("y_values", "time_index", "series_index")


def collapsed_graph(model: StateSpace, fixed: Array | None) -> pm.Model:
    """With `fixed`, a θ, the parameters are constants."""
    with pm.Model() as graph:
        pm.Potential("likelihood", WithGradient(model.loglik)(_parameters(model, fixed))[0])
    return graph


def explicit_graph(model: StateSpace, fixed: Array | None, options: GraphOptions) -> pm.Model:
    """The states follow from standard normal scores, so Q and V0 may be singular."""
    observed, example = model.data, starting_point(model) if fixed is None else fixed
    numbers = {key: matrix(example[model.slices[key]]) for key, matrix in model.matrices.items()}
    if np.linalg.eigvalsh(numbers["R"] / model.scales.series / model.scales.series[:, None]).min() < 1e-9:
        raise BayestfError("The explicit graph needs an R without zero variances. Use to_pymc(collapsed=True).")
    coords = {"time": observed.axis.coordinate(), "state": model.states, "series": observed.names}
    with pm.Model(coords=coords) as graph:
        theta, steps = _parameters(model, fixed), observed.axis.size

        def matrix(key: str) -> Any:
            own = model.matrices[key]
            if fixed is not None or not own.labels:
                return pt.as_tensor(numbers[key])
            return own.fixed + pt.dot(own.slopes.toarray(), theta[model.slices[key]]).reshape(own.fixed.shape)

        def times(key: str, vectors: Any) -> Any:
            return (matrix(key) * vectors[:, None, :]).sum(axis=2)

        def covariates(key: str) -> Any:
            own = getattr(observed, key)
            graph.add_coord(f"{key}_name", own.names)
            return times(key.upper(), data(f"{key}_data", own.values, "time", f"{key}_name"))

        def noise(key: str, name: str, size: int) -> Any:
            if not np.einsum("tii->ti", numbers[key]).any():
                return pt.zeros((size, len(model.states)))
            padding, present = padding_of(numbers[key])
            root = pt.linalg.cholesky(matrix(key) + padding) * present
            return (root * pm.Normal(name, shape=(size, len(model.states)))[:, None, :]).sum(axis=2)

        start = matrix("x0")[0, :, 0] + noise("V0", "initial_scores", 1)[0]
        if model.diffuse:
            wide = {"sigma": 10 * model.scales.states} if options.proper else {}
            offsets = (pm.Normal if options.proper else pm.Flat)("initial_offsets", **wide, dims="state")
            start = model.kalman(example).states().mean[0] + offsets
        moves, inputs = matrix("B"), matrix("U")[..., 0] + (covariates("c") if observed.c.names else 0)
        if (diffuse := model.assembly.diffuse) and diffuse.waits.any():
            is_held = diffuse.is_held(steps)
            moves, inputs = pt.where(is_held[..., None], np.eye(len(model.states)), moves), inputs * ~is_held
        if diffuse and diffuse.settling is not None and fixed is None and not options.proper:
            pm.Potential("start_jacobian", _log_jacobian(diffuse.settling, moves, matrix("Z"), steps))
        inputs = inputs + noise("Q", "state_scores", steps)
        inputs = inputs + _driven(model, theta, fixed) if model.forcing else inputs
        states = pm.Deterministic("states", _propagated(model, moves, start, inputs), dims=("time", "state"))

        mean = times("Z", states) + matrix("A")[..., 0]
        mean = mean + covariates("d") if observed.d.names else mean
        table = pd.DataFrame(observed.y, observed.axis.index(), list(observed.names))
        predictor = named_predictor(mean, ("time", "series"), options.add, table)
        mark(_key(model), predictor, proper=options.proper and model.diffuse)
        _observe(model, predictor, matrix("R"))
    return graph


def _log_jacobian(settling: Array, moves: Any, loads: Any, steps: int) -> Any:
    """As `DiffuseStart.log_jacobian`."""
    moves, loads = (pt.broadcast_to(own, (steps, *own.type.shape[1:])) for own in (moves, loads))
    carried, rows = pt.eye(moves.type.shape[1]), []
    for t, seen in enumerate(settling):
        carried = pt.dot(moves[t], carried) if t else carried
        rows += [pt.dot(loads[t, np.flatnonzero(seen)], carried)] if seen.any() else []
    design = pt.concatenate(rows)
    return 0.5 * pt.log(pt.linalg.det(pt.dot(design.T, design)))


def padding_of(covs: Array) -> tuple[Array, Array]:
    """The small addition that lets covariances like these be factored; and which rows of the factor count."""
    variances = np.einsum("tii->ti", covs)
    return ((variances == 0) + 1e-12 * variances)[..., None] * np.eye(covs.shape[1]), (variances > 0)[..., None]


def _key(model: StateSpace) -> str:
    priors = sorted((name, type(prior).__name__, *vars(prior).values()) for name, prior in model.priors.items())
    terms = list(model.forcing.terms.values()) if model.forcing else []
    shapes = [(term.driver.ends, term.driver.shrink, term.driver.vary, str(term.driver.form)) for term in terms]
    arrays = [model.data.y, model.data.c.values, model.data.d.values]
    arrays += [own(np.cos(np.arange(len(own.labels)))) for own in model.matrices.values()]
    arrays += model.forcing.windows.values() if model.forcing else []
    return model_key(repr((model.names, model.tinitx, model.diffuse, priors, shapes)), *arrays)


def _driven(model: StateSpace, theta: Any, fixed: Array | None) -> Any:
    """What the drivers add to each state at each step."""
    assert model.forcing is not None
    named, total = {name: theta[model.names.index(name)] for name in model.of_drivers.hypers}, 0.0
    for name, term in model.forcing.terms.items():
        variable, position = variable_name(name), f"{variable_name(name)}_position"
        pm.modelcontext(None).add_coord(position, list(term.curve.labels))
        if fixed is None:
            mean = model.forcing.mean_graph(name, theta[model.driver_places])
        else:
            mean = pt.as_tensor(model.assembly.curve_priors(fixed).means[name])
        curves = pm.Deterministic(variable, mean + term.penalized_graph(named, term.noise), dims=position)
        if term.variation:
            curves = curves + term.variation.graph(named, ("state", position), curves)
        windows = data(f"{variable}_data", model.forcing.windows[name], "time", "state", position)
        total = total + ((windows - term.centre) * curves).sum(axis=2)
    return total


def _parameters(model: StateSpace, fixed: Array | None) -> Any:
    if fixed is not None or not model.names:
        return pt.as_tensor(np.zeros(0) if fixed is None else fixed)
    working, equal = model.of_matrices, model.blocks.equal
    named = {name: hyper_variable(hyper, None) for name, hyper in model.space.hypers.items()}
    theta = {int(i): named[model.names[i]] for i in np.r_[working.own, model.driver_places]}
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
        pm.modelcontext(None).add_coord("observation", range(len(t)))
        values, t, i = (data(*pair, "observation") for pair in zip(_BY_OBSERVATION, (y[t, i], t, i), strict=True))
        sd = pt.sqrt(cov[pt.minimum(t, len(own.fixed) - 1), i, i])
        pm.Normal("y", mean[t, i], sd, observed=values, dims="observation")
        return
    for k, pattern in enumerate(np.unique(seen[seen.any(axis=1)], axis=0)[::-1]):
        t, i = np.flatnonzero((seen == pattern).all(axis=1)), np.flatnonzero(pattern)
        block = cov[0 if len(own.fixed) == 1 else t][..., i, :][..., i]
        name = f"y_{k + 1}" if k else "y"
        dimensions = (f"{name}_time", f"{name}_series")
        labels = (np.array(model.data.axis.coordinate())[t], np.array(model.data.names)[i])
        pm.modelcontext(None).add_coords(dict(zip(dimensions, labels, strict=True)))
        values = data(f"{name}_values", y[t][:, i], *dimensions)
        pm.MvNormal(name, mean[t][:, i], cov=block, observed=values, dims=dimensions)
