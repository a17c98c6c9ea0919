"""Predictions of a subject's response from its own curve."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array, Index, in_pieces
from bayestf.core.curves import Observed
from bayestf.core.errors import BayestfError, count, listing, warn
from bayestf.engines.functional.inference.fitted import FunctionalFitted
from bayestf.engines.functional.model.functional import Functional
from bayestf.engines.requests import PredictOptions
from bayestf.inference.uncertainty import Band, mixture_band
from bayestf.numerics.curves.scores import JointData, JointValues, ScorePosterior
from bayestf.numerics.linalg import blas_threads
from bayestf.terms.base import outside_range


def _curves_only(model: Functional, g: int, curves: Observed, design: Array) -> JointData:
    return JointData(model.settled.basis.reduce(curves, g), None, design @ model.groups[g].joint.standardizing)


def _given_curves(data: JointData, values: JointValues) -> tuple[ScorePosterior, Array, Array]:
    """The scores; and the mean and the covariance of the response's scores, without their own noise."""
    scores = data.posterior(JointValues.of_curves(*values[:3]))
    covs = (values.effects.T @ scores.covs @ values.effects)[scores.which]
    return scores, data.design @ values.coefficients + scores.means @ values.effects, covs


def expected(model: Functional, z: Array, curves: Observed, design: Array, group: Index, points: Observed) -> Array:
    """The response, less any offset, at each of the `points`."""
    response, scores = model.settled.response, np.zeros((len(design), model.shape[2]))
    for g, (own, part) in enumerate(model.each(z)):
        if len(rows := np.flatnonzero(group == g)):
            data = _curves_only(model, g, curves.take(rows), design[rows])
            scores[rows] = _given_curves(data, own.joint.values(part)[0])[1]
    means, functions = (response.at(points.positions, part) for part in (response.means.T, response.functions))
    return means[points.place, group[points.subject]] + (scores[points.subject] * functions[points.place]).sum(axis=1)


def predict(fitted: FunctionalFitted, asked: PredictOptions) -> pd.DataFrame:
    """The long table of curves may come second, in the place of drivers."""
    if isinstance(asked.drivers, Mapping) or (asked.drivers is not None and asked.curves is not None):
        raise BayestfError(
            "predict(drivers=...) has no meaning for a functional regression. Give the long table of curves as curves=."
        )
    interval, level = asked.interval, asked.level
    subjects, response = fitted.subjects, fitted.model.settled.response
    new = subjects.table.iloc[subjects.used] if asked.new is None else asked.new
    labels, design, offset, group, curves, doubts = subjects.new(
        new, asked.drivers if asked.curves is None else asked.curves
    )
    for doubt in doubts:
        warn(doubt)
    limits.require_memory("These predictions", 100.0 * len(labels) * len(response.points), "Predict in parts.")
    curves, found = _within_range(fitted, curves, labels), np.empty((4, len(labels), len(response.points)))
    known, far = subjects.cohort.design, np.zeros(len(labels), bool)
    with blas_threads(0):
        for g in np.unique(group):
            members = np.flatnonzero(group == g)
            for rows in in_pieces(members, 5_000 if fitted.sample else 10**6, len(response.points)):
                data = _curves_only(fitted.model, g, curves.take(rows), design[rows])
                band, far[rows] = _band(fitted, g, data, interval == "prediction", level)
                found[:, rows] = np.reshape(band, (4, len(rows), -1))
    far |= outside_range(known, design).any(axis=1)
    if far.any():
        unlike = listing(labels[i] for i in np.flatnonzero(far))
        warn(f"This prediction extrapolates. The curves or covariates of {unlike} are unlike the fitted ones.")
    found[[0, 2, 3]] += response.means[group] + offset[:, None]
    names = [subjects.study.subject, fitted.response_axis.name]
    index = (
        pd.DataFrame(new).index
        if fitted.scalar
        else pd.MultiIndex.from_product([labels, fitted.response_axis], names=names)
    )
    predicted = Band(*found.reshape(4, -1)).table(index)
    noise = "the noise of a new observation, for " if interval == "prediction" else ""
    predicted.attrs["uncertainty"] = (
        f"{100 * level:g}% {interval} intervals for {fitted.response}. They allow for {noise}the error in each curve, "
        f"and for uncertainty in the {'parameters' if fitted.sample else 'coefficients and in β'}."
    )
    return predicted


def _within_range(fitted: FunctionalFitted, curves: Observed, labels: tuple[str, ...]) -> Observed:
    first, last = fitted.model.settled.basis.points[[0, -1]]
    inside = np.abs(curves.positions - (first + last) / 2) <= 0.51 * (last - first)
    if inside.all():
        return curves
    kept, span = curves.keeping(inside), f"the fitted positions, {first:g} to {last:g}"
    if not kept.counts.all():
        raise BayestfError(
            f"The curve of {labels[kept.counts.argmin()]!r} lies wholly outside {span}. Check its units."
        )
    warn(f"Left out, because they lie outside {span}: {count(len(curves.values) - len(kept.values), 'point')}.")
    return kept


def _band(fitted: FunctionalFitted, g: int, data: JointData, noisy: bool, level: float) -> tuple[Band, Array]:
    """With the subjects that lie far from the fitted ones."""
    model, functions, joint = fitted.model, fitted.model.settled.response.functions, fitted.model.groups[g].joint

    def on_points(covs: Array, values: JointValues, inflation: float = 1.0) -> Array:
        covs = covs + noisy * inflation * values.residual_cov
        return (((functions @ covs) * functions).sum(axis=2) + noisy * values.response_noise).ravel()

    fit, inflation = fitted.least_squares[g], joint.subjects / fitted.spare[g]
    scores, means, covs = _given_curves(data, fitted.values[g])
    far = (scores.means**2 / model.settled.basis.variances).max(axis=1) > 100
    if fitted.sample is None:
        columns = np.hstack([data.design, scores.means @ joint.transfer])
        covs += ((columns @ fit.inverse) * columns).sum(axis=1)[:, None, None] * fit.residual_cov * inflation
        mean, se = (means @ functions.T).ravel(), np.sqrt(on_points(covs, fitted.values[g], inflation))
        return Band.normal(mean, se, level, fitted.spare[g]), far
    parts = []
    for z in fitted.hypers(500 if fitted.scalar else 100):
        _, means, covs = _given_curves(data, values := joint.values(model.each(z)[g][1])[0])
        parts.append(((means @ functions.T).ravel(), on_points(covs, values)))
    return mixture_band(np.array([part[0] for part in parts]), np.array([part[1] for part in parts]), level), far


def _points_index(fitted: FunctionalFitted) -> pd.Index:
    """Of the response's values: the data's own index, or subject and position."""
    subjects, points = fitted.subjects, fitted.model.cohort.response
    if fitted.scalar:
        return subjects.table.index[subjects.used]
    arrays = [np.array(subjects.labels, object)[points.subject], points.positions[points.place]]
    return pd.MultiIndex.from_arrays(arrays, names=[subjects.study.subject, fitted.response_axis.name])


def points_table(fitted: FunctionalFitted, columns: dict[str, Array]) -> pd.DataFrame:
    """Values of the response's points. A scalar response's follow their subject's label."""
    labels = {fitted.subjects.study.subject: fitted.subjects.labels} if fitted.scalar else {}
    return pd.DataFrame(labels | columns, _points_index(fitted))
