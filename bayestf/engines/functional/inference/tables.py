"""A functional regression's tables: its parameters, and its subjects' scores, curves and residuals."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy
from scipy.special import ndtri

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, suggestion
from bayestf.engines.functional.inference.estimate import hyper_normals
from bayestf.engines.functional.inference.fitted import FunctionalFitted
from bayestf.engines.functional.inference.prediction import expected, points_table
from bayestf.inference.derived import Quantities
from bayestf.inference.uncertainty import Band, NormalUncertainty, SampledUncertainty, fixed_rng
from bayestf.io.columns import label, places
from bayestf.io.table import as_list
from bayestf.numerics.curves.scores import JointData
from bayestf.numerics.linalg import blas_threads
from bayestf.reporting.findings import ALARM


def coefficients(fitted: FunctionalFitted) -> tuple[list[str], Array, Array]:
    """Of a scalar response: their names, their places in the latent vector, and what is added to those."""
    model, terms = fitted.model, fitted.model.options.terms if fitted.scalar else []
    names = [term + suffix for suffix in model.suffixes for term in terms]
    places = np.arange(np.prod(model.shape)).reshape(model.shape)[:, : len(terms), 0].ravel()
    return names, places, np.outer(model.settled.response.means[:, 0], np.arange(len(terms)) == 0).ravel()


def params_table(fitted: FunctionalFitted, level: float) -> pd.DataFrame:
    model = fitted.model
    names, places, shifts = coefficients(fitted)
    first = fitted.uncertainty().of_combinations(np.eye(int(np.prod(model.shape)))[places], level)
    table = first.table(pd.Index(names, dtype=object)) + np.outer(shifts, [1, 0, 1, 1])
    rows = [model.reported(z) for z in fitted.hypers(4000)]
    values = np.array([list(row.values()) for row in rows])
    if fitted.sample is not None:
        band = SampledUncertainty(values).around_medians(level)
    else:
        se = np.concatenate([_log_errors(fitted, g) for g in range(len(model.groups))])
        band = Band(values[0], values[0] * se, *values[0] * np.exp(np.outer([-1, 1], ndtri((1 + level) / 2) * se)))
    return pd.concat([table, band.table(pd.Index(list(rows[0])))]).rename_axis("parameter")


def _log_errors(fitted: FunctionalFitted, g: int) -> Array:
    """NaN on a boundary, and for the two-stage estimate, which is not at the likelihood's peak."""
    group, z = fitted.model.each(fitted.posterior.hyper)[g]
    logs = np.log([list(group.joint.reported(z + step).values()) for step in 1e-6 * np.eye(len(z) + 1, len(z))])
    if fitted.posterior.criterion != "ml":
        return np.nan * logs[-1]
    slopes = (logs[:-1] - logs[-1]) / 1e-6
    se = np.sqrt((slopes * (fitted.hyper_covs[g] @ slopes)).sum(axis=0))
    return np.where(se < 3, se, np.nan)


def functional_quantities(fitted: FunctionalFitted) -> Iterator[Mapping[str, Any]]:
    """At the estimate, and then at each draw."""
    model, uncertainty = fitted.model, fitted.uncertainty()
    names, places, shifts = coefficients(fitted)
    basis, response, slope, *_ = model.settled
    s, t = fitted.shown(len(basis.points)), fitted.shown(len(response.points))
    columns, rows = fitted.curve_axis[s], fitted.response_axis[t]

    def named(latent: Array, z: Array) -> Quantities:
        found: dict[str, Any] = dict(zip(names, latent[places] + shifts, strict=True)) | model.reported(z)
        for own, suffix in zip(latent.reshape(model.shape), model.suffixes, strict=True):
            values = response.functions[t] @ (slope.functions[s] @ own[len(model.options.terms) :]).T
            beta = pd.Series(values[0], columns) if fitted.scalar else pd.DataFrame(values, rows, columns)
            found[fitted.name + suffix] = beta
        return Quantities(found, set())

    yield named(model.latent(fitted.posterior.hyper), fitted.posterior.hyper)
    if isinstance(uncertainty, NormalUncertainty):
        rng = fixed_rng().spawn(1)[0]
        hyper = np.hstack([normal.draws(rng, 2000) for normal in hyper_normals(model, fitted.posterior)])
        yield from map(named, uncertainty.sample(2000), hyper)
    else:
        yield from map(named, uncertainty.draws, fitted.hypers(len(uncertainty.draws)))


def subject_index(fitted: FunctionalFitted) -> pd.Index:
    return pd.Index(fitted.subjects.labels, name=fitted.subjects.study.subject)


def _moments(fitted: FunctionalFitted, chosen: Index) -> tuple[Array, Array]:
    """The mean and covariance of these subjects' scores, given all the data (Wang's 3.16 and 3.17)."""
    model, size, draws = fitted.model, fitted.model.settled.basis.size, fitted.hypers(100)
    means, seconds = np.zeros((len(chosen), size)), np.zeros((len(chosen), size, size))
    with blas_threads(0):
        for z in draws:
            for g, (group, own) in enumerate(model.each(z)):
                found, theirs = group.data.posterior(group.joint.values(own)[0]), model.cohort.group[chosen] == g
                rows = np.searchsorted(model.members[g], chosen[theirs])
                means[theirs] += (mean := found.means[rows, :size]) / len(draws)
                seconds[theirs] += (
                    found.covs[found.which[rows], :size, :size] + mean[:, :, None] * mean[:, None]
                ) / len(draws)
    return means, seconds - means[:, :, None] * means[:, None]


def components(size: int) -> pd.Index:
    return pd.RangeIndex(1, size + 1, name="component")


def scores_table(fitted: FunctionalFitted) -> pd.DataFrame:
    means = _moments(fitted, np.arange(len(fitted.subjects.labels)))[0]
    return pd.DataFrame(means, subject_index(fitted), components(means.shape[1]))


def denoised_table(fitted: FunctionalFitted, wanted: object, level: float) -> pd.DataFrame:
    known, basis = fitted.subjects.labels, fitted.model.settled.basis
    labels = known if wanted is None else tuple(map(label, as_list(wanted)))
    if ((chosen := places(labels, known)[:-1]) < 0).any():
        raise BayestfError(
            f"The fit has no subject {labels[chosen.argmin()]!r}. {suggestion(labels[chosen.argmin()], known[:1000])}"
        )
    limits.require_memory("These curves", 100.0 * len(chosen) * len(basis.points), "Name some subjects.")
    means, covs = _moments(fitted, chosen)
    mean = (basis.means[fitted.model.cohort.group[chosen]] + means @ basis.functions.T).ravel()
    products = np.einsum("ti,tj->ijt", basis.functions, basis.functions).reshape(basis.size**2, -1)
    se = np.sqrt(np.maximum(covs.reshape(len(chosen), -1) @ products, 0)).ravel()
    index = pd.MultiIndex.from_product([pd.Index(labels, name=fitted.subjects.study.subject), fitted.curve_axis])
    return Band.normal(mean, se, level).table(index)


def residuals_table(fitted: FunctionalFitted) -> pd.DataFrame:
    """The fitted values are predicted from each subject's own curve."""
    model, cohort = fitted.model, fitted.model.cohort
    points, response = cohort.response, model.settled.response
    mean = expected(model, fitted.posterior.hyper, cohort.curves, cohort.design, cohort.group, points)
    functions, variances = response.at(points.positions, response.functions), np.empty(len(mean))
    for g, (group, values) in enumerate(zip(model.groups, fitted.values, strict=True)):
        scores, own = group.stages.scores, cohort.group[points.subject] == g
        covs = (
            (values.effects.T @ scores.covs @ values.effects + values.residual_cov)
            * len(scores.which)
            / fitted.spare[g]
        )
        seen, which = functions[points.place[own]], scores.which[np.searchsorted(model.members[g], points.subject[own])]
        variances[own] = np.einsum("pi,pij,pj->p", seen, covs[which], seen) + values.response_noise
    offset, left = fitted.subjects.offset[points.subject], points.values - mean
    found = {"observed": points.values + offset, "fitted": mean + offset, "residual": left}
    return points_table(fitted, found | {"standardized": left / np.sqrt(variances)})


def r_squared(fitted: FunctionalFitted) -> float:
    """Of the variance around each group's mean."""
    cohort, response = fitted.model.cohort, fitted.model.settled.response
    points = cohort.response
    within = points.values - response.at(points.positions, response.means.T)[points.place, cohort.group[points.subject]]
    return float(1 - (residuals_table(fitted)["residual"] ** 2).sum() / (within @ within))


def outliers_table(fitted: FunctionalFitted) -> pd.DataFrame:
    """Three z-scores for each subject: of its response's residual, its scores' distance, and its curve's misfit."""
    found = np.zeros((len(fitted.subjects.labels), 3))
    for group, members, fit in zip(fitted.model.groups, fitted.model.members, fitted.least_squares, strict=True):
        stages, curves = group.stages, group.data.curves
        left = stages.y - stages.columns @ fit.coefficients
        departures = stages.scores.means - group.data.design @ stages.curves.score_means
        leverage = ((stages.columns @ fit.inverse) * stages.columns).sum(axis=1)
        found[members, 0] = _outlying(left / np.sqrt(np.maximum(1 - leverage, 1e-6))[:, None], len(left) - fit.edf)
        found[members, 0] *= np.sign(left[:, 0]) if fitted.scalar else 1
        found[members, 1] = _outlying(departures, len(left) - stages.first)
        spare = curves.counts - curves.width
        if (enough := spare > 2).sum() > 5:
            # Real curves differ in how noisy they are, so each is judged against the spread of the others.
            logs = np.log(curves.rest[enough] / spare[enough] + 1e-300)
            spread = np.maximum(scipy.stats.median_abs_deviation(logs, scale="normal"), np.sqrt(2 / spare[enough]))
            found[members[enough], 2] = np.maximum(logs - np.median(logs), 0) / spread
    table = pd.DataFrame(found, subject_index(fitted), ["response", "scores", "misfit"])
    return table.assign(outlier=(np.abs(found) > scipy.stats.norm.isf(ALARM / (6 * len(found)))).any(axis=1))


def _outlying(rows: Array, spare: float) -> Array:
    """The size of a normal score that is as rare as each row's Mahalanobis distance from the others."""
    scaled = rows / (np.abs(rows).max(axis=0) + 1e-300)
    shares = (np.linalg.svd(scaled, full_matrices=False).U ** 2).sum(axis=1)
    chance = scipy.stats.beta.sf(np.minimum(shares, 1), rows.shape[1] / 2, max(spare - rows.shape[1], 1) / 2)
    return scipy.stats.norm.isf(np.maximum(chance, 1e-300) / 2)


def covariance_table(fitted: FunctionalFitted, g: int) -> pd.DataFrame:
    """Between the response and the curve at each position. A response curve counts by its mean."""
    basis, response, *_ = fitted.model.settled
    group, values = fitted.model.groups[g], fitted.values[g]
    curves, design = fitted.model.cohort.curves.take(fitted.model.members[g]), group.data.design
    mean = response.weights @ response.functions / response.weights.sum()
    y = group.stages.y @ mean
    # Both are given the covariates.
    y -= design @ np.linalg.lstsq(design, y)[0]
    functions = basis.at(curves.positions, basis.functions)
    left = curves.less(basis.at(curves.positions, basis.means[g])).values
    left = left - ((design @ values.score_means)[curves.subject] * functions[curves.place]).sum(axis=1)
    edges = basis.points if len(curves.values) >= 20 * len(basis.points) or curves.filled > 0.3 else basis.points[::5]
    nearest = np.searchsorted((edges[1:] + edges[:-1]) / 2, curves.positions)[curves.place]
    sizes = np.bincount(nearest, minlength=len(edges))
    sample = np.bincount(nearest, left * y[curves.subject], len(edges)) / np.where(sizes, sizes, np.nan)
    implied = basis.at(edges, basis.functions) @ values.score_cov @ values.effects @ mean
    return pd.DataFrame({"sample": sample, "model": implied}, fitted.curve_axis[np.searchsorted(basis.points, edges)])


def error_correlation(fitted: FunctionalFitted) -> float:
    """Between neighbouring residuals of the curves."""
    basis, products, squares = fitted.model.settled.basis, 0.0, 1e-300
    for g, (group, members) in enumerate(zip(fitted.model.groups, fitted.model.members, strict=True)):
        curves = fitted.model.cohort.curves.take(members[:2000])
        data = JointData(basis.reduce(curves, g), None, group.data.design[:2000])
        fit = (
            data.posterior(group.stages.curves).means[curves.subject]
            * basis.at(curves.positions, basis.functions)[curves.place]
        )
        left = curves.less(basis.at(curves.positions, basis.means[g])).values - fit.sum(axis=1)
        products, squares = products + (left[1:] * left[:-1]) @ (np.diff(curves.subject) == 0), squares + left @ left
    return products / squares
