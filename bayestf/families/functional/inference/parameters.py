"""A functional regression's parameters, and the quantities that `derive` can read."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayestf.core.arrays import Array
from bayestf.core.errors import require_level
from bayestf.families.functional.inference.estimate import hyper_normals
from bayestf.families.functional.inference.fitted import FunctionalFitted
from bayestf.inference.derived import Quantities
from bayestf.inference.uncertainty import Band, NormalUncertainty, SampledUncertainty, fixed_rng


def coefficients(fitted: FunctionalFitted) -> tuple[list[str], Array, Array]:
    """Of a scalar response: their names, their places in the latent vector, and what is added to those."""
    model, terms = fitted.model, fitted.model.options.terms if fitted.scalar else []
    names = [term + suffix for suffix in model.suffixes for term in terms]
    places = np.arange(np.prod(model.shape)).reshape(model.shape)[:, : len(terms), 0].ravel()
    return names, places, np.outer(model.settled.response.means[:, 0], np.arange(len(terms)) == 0).ravel()


def params_table(fitted: FunctionalFitted, level: float) -> pd.DataFrame:
    require_level(level)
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
    group, z = fitted.model.each(fitted.estimate.hyper)[g]
    logs = np.log([list(group.joint.reported(z + step).values()) for step in 1e-6 * np.eye(len(z) + 1, len(z))])
    if fitted.estimate.criterion != "ml":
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

    yield named(model.latent(fitted.estimate.hyper), fitted.estimate.hyper)
    if isinstance(uncertainty, NormalUncertainty):
        rng = fixed_rng().spawn(1)[0]
        hyper = np.hstack([normal.draws(rng, 2000) for normal in hyper_normals(model, fitted.estimate)])
        yield from map(named, uncertainty.sample(2000), hyper)
    else:
        yield from map(named, uncertainty.draws, fitted.hypers(len(uncertainty.draws)))
