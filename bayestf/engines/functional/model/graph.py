"""A functional regression as a PyMC model, with its scores explicit or integrated out."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayestf.core.arrays import Array, Tensor
from bayestf.core.curves import Observed
from bayestf.core.errors import BayestfError
from bayestf.core.graph_options import OwnTerm, model_key, variable_name
from bayestf.core.graphs import (
    WithGradient,
    correlation_factor,
    data,
    hyper_variable,
    mark,
    named_predictor,
    one_by_one,
    working,
)
from bayestf.engines.functional.model.basis import WIDEST, Basis
from bayestf.engines.functional.model.functional import Functional
from bayestf.engines.functional.model.joint import JointModel, ScoreCovariance
from bayestf.numerics.curves.scores import JointData, JointValues
from bayestf.numerics.linalg import LOG_2PI


def collapsed_graph(model: Functional, fixed: Array | None) -> pm.Model:
    """With `fixed`, a vector z, the parameters are constants."""
    with pm.Model() as graph:
        for g, (group, suffix) in enumerate(zip(model.groups, model.suffixes, strict=True)):
            if fixed is None:
                named, hypers = _declare(group.joint, suffix)[0], group.joint.space.hypers
                z = pt.concatenate([pt.flatten(working(hyper, named[name])) for name, hyper in hypers.items()])
            else:
                z = model.each(fixed)[g][1]
            pm.Potential(variable_name(f"likelihood{suffix}"), WithGradient(group.loglik)(z)[0])
    return graph


def explicit_graph(model: Functional, response: str, table: pd.DataFrame, fixed: Array | None, add: Any) -> pm.Model:
    """Each group's names end in its label. `scores` is (subjects, components), in the order of the `table`."""
    basis, outcome = model.settled[:2]
    with pm.Model(coords={"term": list(model.options.terms)}) as graph:
        for g, (group, suffix) in enumerate(zip(model.groups, model.suffixes, strict=True)):
            joint, own, subject = group.joint, model.cohort.take(model.members[g]), variable_name(f"subject{suffix}")
            graph.add_coord(subject, model.members[g])
            values = _declare(joint, suffix)[1] if fixed is None else joint.values(model.each(fixed)[g][1])[0]
            scores = _scores(variable_name(f"scores{suffix}"), group.data, values)
            observed = _Points(f"{joint.name}_observed{suffix}", own.curves, basis, g)
            observed.observe(observed.mean(scores), values.curve_noise)

            design = data(f"covariates_data{suffix}", group.data.design, subject, "term")
            from_scores, rows = pt.dot(scores, values.effects), table.iloc[model.members[g]]
            own_term = add if add is None or not suffix else partial(_in_group, add, model.options.groups[g])
            if joint.scalar:
                mean = (pt.dot(design, values.coefficients) + from_scores)[:, 0] + outcome.means[g, 0]
                predictor = named_predictor(mean, (subject,), own_term, rows, suffix)
                y = data(f"{response}_values{suffix}", own.response.values, subject)
                sd = pt.sqrt(values.residual_cov[0, 0])
                pm.Normal(variable_name(response + suffix), predictor, sd, observed=y, dims=subject)
                continue
            mean = pt.dot(group.data.design, values.coefficients) + from_scores
            latent = pm.MvNormal(variable_name(f"response_scores{suffix}"), mean, cov=values.residual_cov)
            points = _Points(response + suffix, own.response, outcome, g)
            if add is not None and own.response.correlation is not None:
                raise BayestfError("add= does not go with response curves whose errors have a known correlation.")
            mean = points.mean(latent + pt.dot(design - group.data.design, values.coefficients))
            predictor = named_predictor(mean, (points.dimension,), own_term, rows.iloc[own.response.subject], suffix)
            points.observe(predictor, values.response_noise)
        words = repr((list(model.space.hypers), sorted(map(str, model.options.priors.items())), model.options.kin))
        arrays = (model.cohort.curves.values, model.cohort.response.values, model.cohort.design, basis.functions)
        mark(model_key(words, *arrays, model.settled.slope.functions), predictor, proper=False)
    return graph


def _in_group(add: OwnTerm, label: str, rows: pd.DataFrame) -> Tensor:
    """Each group has its own variables."""
    with pm.Model(variable_name(label)):
        return add(rows)


def _declare(joint: JointModel, suffix: str) -> tuple[dict[str, Any], JointValues]:
    name, settled, hypers = joint.name, joint.settled, joint.space.hypers
    white = f"{name}_whitened"
    named = {
        key: hyper_variable(replace(hyper, name=key + suffix), None) for key, hyper in hypers.items() if key != white
    }
    beta = pt.zeros((0, settled.response.size))
    if joint.slope.size:
        precisions = (WIDEST**-2 + joint.slope.penalties / pt.as_tensor(named.get(f"{name}_scale", 1.0)) ** 2)[:, None]
        precisions = precisions / joint.spread**2
        scales = (precisions / joint.subjects + settled.residual_sd**-2) ** -0.5
        sd = pt.flatten(precisions**-0.5 / scales)
        named[white] = pm.Normal(variable_name(white + suffix), 0, sd, shape=joint.whitened.size)
        beta = named[white].reshape(joint.whitened.shape) * scales
        curve = pt.dot(joint.slope.functions, beta)
        effect = curve[:, 0] if joint.scalar else pt.dot(settled.response.functions, curve.T)
        pm.Deterministic(variable_name(name + suffix), effect)

    def covariance(own: ScoreCovariance) -> Any:
        ratios, *partial = (named[hyper.name] for hyper in own.hypers)
        factor = correlation_factor(partial[0], len(own.sizes)) if partial else np.eye(1)
        root = factor * (ratios * own.sizes)[:, None]
        return pt.dot(root, root.T)

    rows = [pt.flatten(named[key] / hypers[key].unit) for key in ("level", *joint.terms[1:])]
    variance = named["sigma"] ** 2
    return named, JointValues(
        named[f"{name}_score_means"].reshape((len(rows), -1)) * joint.scores.sizes,
        covariance(joint.scores),
        named[f"{name}_noise"] ** 2,
        pt.stack(rows) * settled.residual_sd,
        pt.dot(joint.transfer, beta),
        variance * np.eye(1) if joint.scalar else covariance(joint.residuals),
        variance,
    )


def _scores(name: str, joint: JointData, values: JointValues) -> Any:
    shape = (len(joint.design), joint.curves.width)
    mean = pt.specify_shape(pt.dot(joint.design, values.score_means), shape)
    if not joint.kin:
        return pm.MvNormal(name, mean, cov=values.score_cov)
    _, relatives, sizes = np.unique(joint.relatives, return_inverse=True, return_counts=True)
    together = 1 + (sizes - 1) * joint.kin

    def logp(scores: Any, mean: Any, root: Any) -> Any:
        white = pt.linalg.solve_triangular(root, (scores - mean).T, lower=True).T
        sums = pt.inc_subtensor(pt.zeros((len(sizes), shape[1]))[relatives], white)
        square = ((white**2).sum() - (sums**2 * (joint.kin / together)[:, None]).sum()) / (1 - joint.kin)
        constant = shape[1] * ((sizes - 1) * np.log(1 - joint.kin) + np.log(together) + sizes * LOG_2PI).sum()
        return -0.5 * (square + constant) - shape[0] * pt.log(pt.diag(root)).sum()

    def draw(rng: np.random.Generator, mean: Array, root: Array) -> Array:
        own, shared = rng.standard_normal(shape), rng.standard_normal((len(sizes), shape[1]))
        return mean + (np.sqrt(1 - joint.kin) * own + np.sqrt(joint.kin) * shared[relatives]) @ root.T

    root = pt.specify_shape(pt.linalg.cholesky(pt.as_tensor(values.score_cov)), (shape[1],) * 2)
    return pm.CustomDist(
        name,
        mean,
        root,
        logp=logp,
        random=one_by_one(draw),
        support_point=lambda rv, size, mean, root: mean,
        signature="(n,k),(k,k)->(n,k)",
    )


class _Points:
    """The points of some curves. With a known R, what is observed is each curve whitened by it."""

    def __init__(self, name: str, curves: Observed, basis: Basis, group: int) -> None:
        self._name, self._subject, self.dimension = variable_name(name), curves.subject, variable_name(f"{name}_point")
        functions = basis.at(curves.positions, np.column_stack([basis.functions, basis.means[group]]))
        self._columns = columns = np.column_stack([functions[curves.place], curves.values])
        coords = {self.dimension: range(len(columns)), f"{self._name}_component": range(basis.size)}
        pm.modelcontext(None).add_coords(coords)
        if curves.correlation is not None:
            logdet = 0.0
            for own in np.split(np.arange(len(columns)), curves.starts[1:]):
                root = np.linalg.cholesky(curves.correlation[np.ix_(curves.place[own], curves.place[own])])
                columns[own], logdet = np.linalg.solve(root, columns[own]), logdet + np.log(root.diagonal()).sum()
            pm.Potential(f"{self._name}_whitening", pt.as_tensor(-logdet))

    def mean(self, scores: Tensor) -> Tensor:
        name, dimension = self._name, self.dimension
        functions = data(f"{name}_functions", self._columns[:, :-2], dimension, f"{name}_component")
        of_points = scores[data(f"{name}_subject_index", self._subject, dimension)]
        return data(f"{name}_mean", self._columns[:, -2], dimension) + (functions * of_points).sum(axis=1)

    def observe(self, mean: Tensor, variance: Tensor) -> None:
        values = data(f"{self._name}_values", self._columns[:, -1], self.dimension)
        pm.Normal(self._name, mean, pt.sqrt(variance), observed=values, dims=self.dimension)
