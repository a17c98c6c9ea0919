"""Predictions of a subject's response from its own curve, and of subjects that are held out."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.curves import Observed
from bayestf.core.errors import BayestfError, count, listing, require_choice, require_level, warn
from bayestf.functional.model import Functional, settle
from bayestf.functional.validity import require_informed
from bayestf.inference.functional_estimate import estimate
from bayestf.inference.runs import SERIAL, Piece, Run
from bayestf.inference.spread import Band, mixture_band
from bayestf.numerics.linalg import blas_threads
from bayestf.numerics.scores import JointData, Posterior, Values
from bayestf.reporting.functional.fitted import FunctionalFitted
from bayestf.reporting.functional.tables import response_axis
from bayestf.reporting.skill import CrossValidation, count_folds
from bayestf.reporting.tables import band_table


def _curves_only(model: Functional, g: int, curves: Observed, design: Array) -> JointData:
    return JointData(model.settled.basis.reduce(curves, g), None, design @ model.groups[g].joint.standardizing)


def _given_curves(data: JointData, values: Values) -> tuple[Posterior, Array, Array]:
    """The scores; and the mean and the covariance of the response's scores, without their own noise."""
    scores = data.posterior(Values.of_curves(*values[:3]))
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


def predict(fitted: FunctionalFitted, new: object, table: object, interval: str, level: float) -> pd.DataFrame:
    require_choice("interval", interval, ("confidence", "prediction"))
    require_level(level)
    subjects, response = fitted.subjects, fitted.model.settled.response
    new = subjects.table.iloc[subjects.used] if new is None else new
    labels, design, offset, group, curves, doubts = subjects.new(new, table)
    for doubt in doubts:
        warn(doubt)
    limits.require_memory("These predictions", 100.0 * len(labels) * len(response.points), "Predict in parts.")
    curves, found = _within_range(fitted, curves, labels), np.empty((4, len(labels), len(response.points)))
    known, far = subjects.cohort.design, np.zeros(len(labels), bool)
    with blas_threads(0):
        for g in np.unique(group):
            members = np.flatnonzero(group == g)
            for rows in np.array_split(
                members, 1 + len(members) * len(response.points) // (5_000 if fitted.sample else 10**6)
            ):
                data = _curves_only(fitted.model, g, curves.take(rows), design[rows]) if len(rows) else None
                if data is not None:
                    band, far[rows] = _band(fitted, g, data, interval == "prediction", level)
                    found[:, rows] = np.reshape(band, (4, len(rows), -1))
    margin = 0.1 * np.ptp(known, axis=0) + 1e-9 * np.abs(known).max(axis=0)
    if (far := far | ((design < known.min(axis=0) - margin) | (design > known.max(axis=0) + margin)).any(axis=1)).any():
        unlike = listing(labels[i] for i in np.flatnonzero(far))
        warn(f"This prediction extrapolates. The curves or covariates of {unlike} are unlike the fitted ones.")
    found[[0, 2, 3]] += response.means[group] + offset[:, None]
    names = [subjects.study.subject, response_axis(fitted).name]
    index = (
        pd.DataFrame(new).index
        if fitted.scalar
        else pd.MultiIndex.from_product([labels, response_axis(fitted)], names=names)
    )
    predicted = band_table(Band(*found.reshape(4, -1)), index)
    noise = "the noise of a new observation, for " * (interval == "prediction")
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

    def on_points(covs: Array, values: Values, inflation: float = 1.0) -> Array:
        covs = covs + noisy * inflation * values.residual_cov
        return (((functions @ covs) * functions).sum(axis=2) + noisy * values.response_noise).ravel()

    fit, inflation = fitted.least_squares[g], joint.subjects / fitted.spare[g]
    scores, means, covs = _given_curves(data, fitted.values[g])
    far = (scores.means**2 / model.settled.basis.variances).max(axis=1) > 100
    if fitted.sample is None:
        columns = np.hstack([data.design, scores.means @ joint.transfer])
        covs += ((columns @ fit.inverse) * columns).sum(axis=1)[:, None, None] * fit.residual_cov * inflation
        mean, se = (means @ functions.T).ravel(), np.sqrt(on_points(covs, fitted.values[g], inflation))
        half = stdtrit(fitted.spare[g], (1 + level) / 2) * se
        return Band(mean, se, mean - half, mean + half), far
    parts = []
    for z in fitted.hypers(500 if fitted.scalar else 100):
        _, means, covs = _given_curves(data, values := joint.values(model.each(z)[g][1])[0])
        parts.append(((means @ functions.T).ravel(), on_points(covs, values)))
    return mixture_band(np.array([part[0] for part in parts]), np.array([part[1] for part in parts]), level), far


def points_index(fitted: FunctionalFitted) -> pd.Index:
    """Of the response's values: the data's own index, or subject and position."""
    subjects, points = fitted.subjects, fitted.model.cohort.response
    if fitted.scalar:
        return subjects.table.index[subjects.used]
    arrays = [np.array(subjects.labels, object)[points.subject], points.positions[points.place]]
    return pd.MultiIndex.from_arrays(arrays, names=[subjects.study.subject, response_axis(fitted).name])


def covariates_alone(model: Functional, train: Index, test: Index) -> Array:
    """The baseline at the test subjects' points: the mean response, and least squares on the covariates."""
    cohort, response = model.cohort, model.settled.response
    predicted = np.zeros((len(cohort.group), model.shape[2]))
    for group, members in zip(model.groups, model.members, strict=True):
        known = np.isin(members, train)
        predicted[members] = group.data.design @ np.linalg.lstsq(group.data.design[known], group.stages.y[known])[0]
    points = cohort.response.take(test)
    means, functions = (response.at(points.positions, part) for part in (response.means.T, response.functions))
    owners = test[points.subject]
    return means[points.place, cohort.group[owners]] + (predicted[owners] * functions[points.place]).sum(axis=1)


def cross_validate(fitted: FunctionalFitted, folds: int | str | None, run: Run = SERIAL) -> CrossValidation:
    """Units are dealt out to the folds in turn, in the data's order. Each fit finds its own eigenfunctions."""
    model, cohort, subjects = fitted.model, fitted.model.cohort, fitted.subjects
    unit = pd.factorize(cohort.unit)[0]
    size = count_folds(folds, int(unit.max()) + 1, "unit")
    fold, y, everyone = (unit % size)[cohort.response.subject], cohort.response.values, np.arange(len(unit))
    job = partial(_without, model, fitted.estimate.criterion, None if fitted.scalar else fitted.response, unit % size)
    predicted, baseline = np.empty((2, len(y)))
    for k, piece in enumerate(run.map(job, range(size), "Holding out")):
        predicted[fold == k], baseline[fold == k] = piece
    offset = subjects.offset[cohort.response.subject]
    columns = {subjects.study.subject: subjects.labels} if fitted.scalar else {}
    values = {"observed": y + offset, "predicted": predicted + offset, "baseline": baseline + offset}
    table = pd.DataFrame(columns | {"fold": fold + 1} | values, points_index(fitted))
    return CrossValidation.of(table, y, predicted, baseline, covariates_alone(model, everyone, everyone))


def _without(model: Functional, criterion: str, response: str | None, fold: Index, k: int) -> Piece:
    test, train = np.flatnonzero(fold == k), np.flatnonzero(fold != k)
    rest, held = model.cohort.take(train), model.cohort.take(test)
    rest = replace(rest, curves=rest.curves.trimmed(), response=rest.response.trimmed())
    try:
        if len(np.unique(rest.group)) < len(model.groups):
            raise BayestfError("It holds a whole group.")
        require_informed(rest, model.options, response)
        other = Functional(rest, model.options, settle(rest, model.options))
        z = estimate(other, criterion).hyper
    except BayestfError as cause:
        raise BayestfError(f"The model cannot be fitted without fold {k + 1}. {cause}") from cause
    predicted = expected(other, z, held.curves, held.design, held.group, held.response)
    return predicted, covariates_alone(model, train, test)
