"""A functional regression as a PyMC model, with its scores explicit or integrated out."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayestf.core.arrays import Array
from bayestf.core.curves import Observed
from bayestf.core.graphs import WithGradient, correlation_factor, hyper_variable, working
from bayestf.core.names import variable_name
from bayestf.families.functional.model.basis import WIDEST, Basis
from bayestf.families.functional.model.functional import Functional
from bayestf.families.functional.model.joint import JointModel, ScoreCovariance
from bayestf.numerics.curves.scores import JointData, Values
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


def explicit_graph(model: Functional, response: str, fixed: Array | None) -> pm.Model:
    """Each group's names end in its label. `scores` is (subjects, components), in the order of the data."""
    basis, outcome = model.settled[:2]
    with pm.Model() as graph:
        for g, (group, suffix) in enumerate(zip(model.groups, model.suffixes, strict=True)):
            joint, own = group.joint, model.cohort.take(model.members[g])
            values = _declare(joint, suffix)[1] if fixed is None else joint.values(model.each(fixed)[g][1])[0]
            scores = _scores(variable_name(f"scores{suffix}"), group.data, values)
            _observe(f"{joint.name}_observed{suffix}", own.curves, basis, g, scores, values.curve_noise)
            mean = pt.dot(group.data.design, values.coefficients) + pt.dot(scores, values.effects)
            if joint.scalar:
                sd, name = pt.sqrt(values.residual_cov[0, 0]), variable_name(response + suffix)
                pm.Normal(name, mean[:, 0] + outcome.means[g, 0], sd, observed=own.response.values)
            else:
                latent = pm.MvNormal(variable_name(f"response_scores{suffix}"), mean, cov=values.residual_cov)
                _observe(response + suffix, own.response, outcome, g, latent, values.response_noise)
    return graph


def _declare(joint: JointModel, suffix: str) -> tuple[dict[str, Any], Values]:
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
        pm.Deterministic(
            variable_name(name + suffix), curve[:, 0] if joint.scalar else pt.dot(settled.response.functions, curve.T)
        )

    def covariance(own: ScoreCovariance) -> Any:
        ratios, *partial = (named[hyper.name] for hyper in own.hypers)
        root = (correlation_factor(partial[0], len(own.sizes)) if partial else np.eye(1)) * (ratios * own.sizes)[
            :, None
        ]
        return pt.dot(root, root.T)

    rows = [pt.flatten(named[key] / hypers[key].unit) for key in ("level", *joint.terms[1:])]
    variance = named["sigma"] ** 2
    return named, Values(
        named[f"{name}_score_means"].reshape((len(rows), -1)) * joint.scores.sizes,
        covariance(joint.scores),
        named[f"{name}_noise"] ** 2,
        pt.stack(rows) * settled.residual_sd,
        pt.dot(joint.transfer, beta),
        variance * np.eye(1) if joint.scalar else covariance(joint.residuals),
        variance,
    )


def _scores(name: str, data: JointData, values: Values) -> Any:
    shape = (len(data.design), data.curves.width)
    mean = pt.specify_shape(pt.dot(data.design, values.score_means), shape)
    if not data.kin:
        return pm.MvNormal(name, mean, cov=values.score_cov)
    _, relatives, sizes = np.unique(data.relatives, return_inverse=True, return_counts=True)
    together = 1 + (sizes - 1) * data.kin

    def logp(scores: Any, mean: Any, root: Any) -> Any:
        white = pt.linalg.solve_triangular(root, (scores - mean).T, lower=True).T
        sums = pt.inc_subtensor(pt.zeros((len(sizes), shape[1]))[relatives], white)
        square = ((white**2).sum() - (sums**2 * (data.kin / together)[:, None]).sum()) / (1 - data.kin)
        constant = shape[1] * ((sizes - 1) * np.log(1 - data.kin) + np.log(together) + sizes * LOG_2PI).sum()
        return -0.5 * (square + constant) - shape[0] * pt.log(pt.diag(root)).sum()

    root = pt.specify_shape(pt.linalg.cholesky(pt.as_tensor(values.score_cov)), (shape[1],) * 2)
    return pm.CustomDist(
        name, mean, root, logp=logp, support_point=lambda rv, size, mean, root: mean, signature="(n,k),(k,k)->(n,k)"
    )


def _observe(name: str, curves: Observed, basis: Basis, group: int, scores: Any, variance: Any) -> None:
    """With a known R, what is observed is each curve whitened by it."""
    functions = basis.at(curves.positions, np.column_stack([basis.functions, basis.means[group]]))
    columns = np.column_stack([functions[curves.place], curves.values])
    if curves.correlation is not None:
        logdet = 0.0
        for own in np.split(np.arange(len(columns)), curves.starts[1:]):
            root = np.linalg.cholesky(curves.correlation[np.ix_(curves.place[own], curves.place[own])])
            columns[own], logdet = np.linalg.solve(root, columns[own]), logdet + np.log(root.diagonal()).sum()
        pm.Potential(variable_name(f"{name}_whitening"), pt.as_tensor(-logdet))
    mean = columns[:, -2] + (columns[:, :-2] * scores[curves.subject]).sum(axis=1)
    pm.Normal(variable_name(name), mean, pt.sqrt(variance), observed=columns[:, -1])
