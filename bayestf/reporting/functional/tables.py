"""The tables of β, and of a functional regression's parameters."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_level
from bayestf.inference import features
from bayestf.inference.hyper_draws import HyperNormal
from bayestf.inference.spread import Band, NormalSpread, SampledSpread, fixed_rng
from bayestf.numerics.eigenfunctions import trapezoid
from bayestf.reporting.derived import Quantities, derived_table
from bayestf.reporting.functional.fitted import FunctionalFitted
from bayestf.reporting.tables import band_table

Weights = dict[int, float]
"""Of the groups: one alone, or the difference between two."""


def axis(points: Array, name: str) -> pd.Index:
    return pd.Index(
        points.astype(int) if (points == points.round()).all() and points.max() < 1e15 else points, name=name
    )


def response_axis(fitted: FunctionalFitted) -> pd.Index:
    own = fitted.subjects.study.response
    return axis(fitted.model.settled.response.points, f"response_{own.at}" if own else "")


def curve_axis(fitted: FunctionalFitted) -> pd.Index:
    return axis(fitted.model.settled.basis.points, fitted.subjects.study.curves.at)


def by_group(fitted: FunctionalFitted, series: object, make: Callable[[Weights], pd.DataFrame]) -> pd.DataFrame:
    """One group's table, or all groups' under their labels."""
    groups, labels = fitted.groups(series), fitted.model.options.groups
    if len(groups) == 1:
        return make({groups[0]: 1})
    return pd.concat({labels[g]: make({g: 1}) for g in groups}, names=[fitted.subjects.study.group])


def _of_slope(fitted: FunctionalFitted, values: Array) -> Array:
    """Values of β's functions as weights on a group's coefficients."""
    return np.pad(values, ((0, 0), (len(fitted.model.options.terms), 0)))


def curve_table(
    fitted: FunctionalFitted,
    name: str,
    groups: Weights,
    level: float,
    simultaneous: bool,
    band: str | None = None,
    per_sd: bool = False,
) -> pd.DataFrame:
    """β(s); for a response curve β(t, s), or a coefficient as a function of t."""
    (basis, response, slope, *_), terms = fitted.model.settled, fitted.model.options.terms
    if name in terms:
        matrix = fitted.combination(groups, np.eye(1, fitted.model.shape[1], terms.index(name)), response.functions)
        table = band_table(fitted.band(matrix, level, simultaneous, band), response_axis(fitted))
        mean = sum(weight * response.means[g] for g, weight in groups.items()) * (name == "Intercept")
        return table + np.outer(mean, [1, 0, 1, 1])
    s, t = fitted.shown(len(basis.points)), fitted.shown(len(response.points))
    values = slope.functions * (np.sqrt(basis.functions**2 @ basis.variances)[:, None] if per_sd else 1)
    matrix = fitted.combination(groups, _of_slope(fitted, values[s]), response.functions[t])
    index = curve_axis(fitted)[s]
    index = index if fitted.scalar else pd.MultiIndex.from_product([response_axis(fitted)[t], index])
    return band_table(fitted.band(matrix, level, simultaneous, band), index)


def total_table(
    fitted: FunctionalFitted, groups: Weights, start: Any, end: Any, level: float, band: str | None, per_sd: bool
) -> pd.DataFrame:
    basis, response, slope, *_ = fitted.model.settled
    points = basis.points
    start, end = points[0] if start is None else start, points[-1] if end is None else end
    if not (
        isinstance(start, numbers.Real) and isinstance(end, numbers.Real) and points[0] <= start < end <= points[-1]
    ):
        raise BayestfError(f"start and end must be increasing numbers from {points[0]:g} to {points[-1]:g}.")
    inside = np.array([start, *points[(points > start) & (points < end)], end], float)
    values = slope.functions * (np.sqrt(basis.functions**2 @ basis.variances)[:, None] if per_sd else 1)
    summed = trapezoid(inside) @ np.column_stack([np.interp(inside, points, column) for column in values.T])
    matrix = fitted.combination(groups, _of_slope(fitted, summed[None]), response.functions)
    index = pd.Index([f"{start:g} to {end:g}"], name=fitted.name) if fitted.scalar else response_axis(fitted)
    return band_table(fitted.band(matrix, level, False, band), index)


def windows_table(
    fitted: FunctionalFitted, groups: Weights, level: float, simultaneous: bool, band: str | None = None
) -> pd.DataFrame:
    if not fitted.scalar:
        raise BayestfError("With a response curve, β is a surface and has no stretches. See curve(), or plot it.")
    curve, (basis, response, slope, *_) = (
        curve_table(fitted, fitted.name, groups, level, simultaneous, band),
        fitted.model.settled,
    )
    stretches, estimate = features.stretches(Band(*curve.to_numpy().T)), curve["estimate"].to_numpy()
    peaks = [stretch.start + int(np.abs(estimate[stretch]).argmax()) for stretch in stretches]
    where = {
        "start": curve.index[[stretch.start for stretch in stretches]],
        "end": curve.index[[stretch.stop - 1 for stretch in stretches]],
        "sign": np.sign(estimate[peaks]).astype(int),
        "peak": curve.index[peaks],
        "peak_effect": estimate[peaks],
    }
    summed = np.array([basis.weights[own] @ slope.functions[own] for own in [*stretches, slice(None)]])
    found = fitted.band(fitted.combination(groups, _of_slope(fitted, summed), response.functions), level, False, band)
    return pd.DataFrame(where | {key: values[:-1] for key, values in found._asdict().items()})


def coefficients(fitted: FunctionalFitted) -> tuple[list[str], Array, Array]:
    """Of a scalar response: their names, their places in the latent vector, and what is added to those."""
    model, terms = fitted.model, fitted.model.options.terms if fitted.scalar else []
    names = [term + suffix for suffix in model.suffixes for term in terms]
    places = np.arange(np.prod(model.shape)).reshape(model.shape)[:, : len(terms), 0].ravel()
    return names, places, np.outer(model.settled.response.means[:, 0], np.arange(len(terms)) == 0).ravel()


def params_table(fitted: FunctionalFitted, level: float) -> pd.DataFrame:
    require_level(level)
    model, (names, places, shifts) = fitted.model, coefficients(fitted)
    first = fitted.spread().of_combinations(np.eye(int(np.prod(model.shape)))[places], level)
    table = band_table(first, pd.Index(names, dtype=object)) + np.outer(shifts, [1, 0, 1, 1])
    rows = [model.reported(z) for z in fitted.hypers(4000)]
    values = np.array([list(row.values()) for row in rows])
    if fitted.sample is not None:
        band = SampledSpread(values).band(level)._replace(estimate=np.median(values, axis=0))
    else:
        se = np.concatenate([_log_errors(fitted, g) for g in range(len(model.groups))])
        band = Band(values[0], values[0] * se, *values[0] * np.exp(np.outer([-1, 1], ndtri((1 + level) / 2) * se)))
    return pd.concat([table, band_table(band, pd.Index(list(rows[0])))]).rename_axis("parameter")


def _log_errors(fitted: FunctionalFitted, g: int) -> Array:
    """NaN on a boundary, and for the two-stage estimate, which is not at the likelihood's peak."""
    group, z = fitted.model.each(fitted.estimate.hyper)[g]
    logs = np.log([list(group.joint.reported(z + step).values()) for step in 1e-6 * np.eye(len(z) + 1, len(z))])
    if fitted.estimate.criterion != "ml":
        return np.nan * logs[-1]
    slopes = (logs[:-1] - logs[-1]) / 1e-6
    se = np.sqrt((slopes * (fitted.hyper_covs[g] @ slopes)).sum(axis=0))
    return np.where(se < 3, se, np.nan)


def derive(fitted: FunctionalFitted, function: Callable[[Mapping[str, Any]], Any], level: float) -> pd.DataFrame:
    require_level(level)
    if not callable(function):
        raise BayestfError(f'derive needs a function, such as lambda p: p["{fitted.name}"].max().')
    model, spread, (names, places, shifts) = fitted.model, fitted.spread(), coefficients(fitted)
    (basis, response, slope, *_), first = model.settled, len(model.options.terms)
    s, t = fitted.shown(len(basis.points)), fitted.shown(len(response.points))
    columns, rows = curve_axis(fitted)[s], response_axis(fitted)[t]

    def evaluate(latent: Array, z: Array) -> Any:
        named: dict[str, Any] = dict(zip(names, latent[places] + shifts, strict=True)) | model.reported(z)
        for own, suffix in zip(latent.reshape(model.shape), model.suffixes, strict=True):
            values = response.functions[t] @ (slope.functions[s] @ own[first:]).T
            named[fitted.name + suffix] = (
                pd.Series(values[0], columns) if fitted.scalar else pd.DataFrame(values, rows, columns)
            )
        return function(Quantities(named, set()))

    if isinstance(spread, NormalSpread):
        latent, rng = spread.sample(2000), fixed_rng().spawn(1)[0]
        pairs = zip(model.each(fitted.estimate.hyper), fitted.hyper_covs, strict=True)
        hyper = np.hstack([HyperNormal(g.objective, z, cov, g.joint.space).draws(rng, 2000) for (g, z), cov in pairs])
    else:
        latent, hyper = spread.draws, fitted.hypers(len(spread.draws))
    at_estimate = evaluate(model.latent(fitted.estimate.hyper), fitted.estimate.hyper)
    return derived_table(at_estimate, map(evaluate, latent, hyper), level, plug_in=fitted.sample is None)
