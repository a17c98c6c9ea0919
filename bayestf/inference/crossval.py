"""Predictions of whole units by a model that is fitted, smoothing and all, without them."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, listing
from bayestf.core.priors import Normal
from bayestf.core.records import Estimate
from bayestf.inference.choice import with_choices
from bayestf.inference.estimate import estimate, optimum
from bayestf.regression.model import Regression


class HeldOut(NamedTuple):
    """One value for each row. Predictions are NaN where the row's series or level occurs in no other fold."""

    fold: Index
    predicted: Array
    baseline: Array
    """The held-out prediction of `Regression.baseline`."""
    hindsight: Array
    """The fitted value of that model, from all rows."""


def held_out(model: Regression, fit: Estimate, folds: int) -> HeldOut:
    """Folds are runs of consecutive units, so that neighbours in time seldom straddle one.

    Sites and rows have no such order, and are dealt out in turn.
    """
    units, null = model.units, model.baseline()
    fold = units.of_row % folds if units.kind in ("site", "row") else units.of_row * folds // len(units.labels)
    predicted, baseline = np.empty((2, len(fold)))
    for k in range(folds):
        test, train = np.flatnonzero(fold == k), np.flatnonzero(fold != k)
        try:
            predicted[test] = _predict(model, fit.criterion, fit.covariance, train, test)
            baseline[test] = _predict(null, "reml", None, train, test)
        except BayestfError as error:
            left_out = listing(units.labels[unit] for unit in np.unique(units.of_row[test]))
            raise BayestfError(f"The model cannot be fitted without the {units.kind}s {left_out}. {error}") from error
    hindsight = model.panel.y - null.given(optimum(null, "reml").z).errors
    return HeldOut(fold, predicted, baseline, hindsight)


def _predict(model: Regression, criterion: str, covariance: str | None, train: Index, test: Index) -> Array:
    design = model.panel.design
    # A coefficient that only the held-out rows inform is pinned, and the rows that need it are set aside.
    free = model.columns.free
    scaled = design.fixed[:, free] / np.linalg.norm(design.fixed[:, free], axis=0)
    pinned, unknown = _unidentified(scaled[train], scaled[test])
    priors = {design.fixed_names[free[i]]: Normal(0, model.columns.spread) for i in pinned}
    trained = with_choices(model.changed(model.panel.take(train), priors={**model.settings.priors, **priors}))
    fit, new = estimate(trained, criterion, covariance, widen=False), design.take(test)
    predicted = new @ fit.mean + new.offset
    if trained.terms:
        effects = trained.given(fit.hyper).effects
        predicted += sum(term.grouping_of(new).spread(effects[term.name])[:, 0] for term in trained.terms)
    if trained.spatial and new.sites is not None:
        given, steps = trained.given(fit.hyper), model.panel.steps[model.panel.period[test]]
        for rows in np.array_split(np.arange(len(test)), 1 + len(test) // 250):
            predicted[rows] += trained.spatial.kriging(new.sites[rows], steps[rows])(given.values)[0] @ given.errors
    return np.where(unknown, np.nan, predicted)


def _unidentified(train: Array, test: Array) -> tuple[list[int], Array]:
    """Columns to pin so that the rest have full rank, and which test rows depend on how they are pinned."""
    values, vectors = np.linalg.eigh(train.T @ train)
    null = vectors[:, values < 1e-14 * max(len(values), 1)]
    unknown = (np.abs(test @ null) > 1e-6 * np.linalg.norm(test, axis=1)[:, None]).any(axis=1)
    pivots = scipy.linalg.qr(null.T, mode="r", pivoting=True)[1] if null.size else []
    return list(pivots[: null.shape[1]]), unknown
