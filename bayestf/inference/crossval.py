"""Predictions of whole units by a model that is fitted, smoothing and all, without them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, listing
from bayestf.core.priors import Normal
from bayestf.core.records import Estimate
from bayestf.data.panel import Design
from bayestf.inference.choice import with_choices
from bayestf.inference.estimate import estimate, optimum
from bayestf.inference.runs import Piece, Run
from bayestf.regression.model import Regression


class HeldOut(NamedTuple):
    """One value for each row. Predictions are NaN where the row's series or level occurs in no other fold."""

    fold: Index
    predicted: Array
    baseline: Array
    """The held-out prediction of `Regression.baseline`."""
    hindsight: Array
    """The fitted value of that model, from all rows."""


def folds_of(model: Regression, folds: int) -> Index:
    """Folds are runs of consecutive units, so that neighbours in time seldom straddle one.

    Sites and rows have no such order, and are dealt out in turn.
    """
    units = model.units
    return units.of_row % folds if units.kind in ("site", "row") else units.of_row * folds // len(units.labels)


class Rows(NamedTuple):
    """The rows to predict, of which a model may have been fitted to only some."""

    design: Design
    steps: Array
    fold: Index
    own: Index
    """The place among them of each of the model's rows."""

    @classmethod
    def of(cls, model: Regression, folds: int) -> "Rows":
        panel = model.panel
        return cls(panel.design, panel.steps[panel.period], folds_of(model, folds), np.arange(len(panel.y)))


def held_out(model: Regression, fit: Estimate, rows: Rows, run: Run) -> HeldOut:
    null, fold, folds = model.baseline(), rows.fold, np.unique(rows.fold).tolist()
    plain, (predicted, baseline) = _cut_to(rows.design, null.panel.design), np.empty((2, len(fold)))
    job = partial(_without, model, null, (fit.criterion, fit.covariance), rows, plain)
    for k, piece in zip(folds, run.map(job, folds, "Holding out"), strict=True):
        predicted[fold == k], baseline[fold == k] = piece
    return HeldOut(fold, predicted, baseline, _mean(null, optimum(null, "reml").z, plain, None))


def _without(
    model: Regression, null: Regression, method: tuple[str, str | None], rows: Rows, plain: Design, k: int
) -> Piece:
    units, own = model.units, rows.fold[rows.own]
    test, train = np.flatnonzero(rows.fold == k), np.flatnonzero(own != k)
    try:
        return (
            _predict(model, *method, train, rows.design.take(test), rows.steps[test]),
            _predict(null, "reml", None, train, plain.take(test), rows.steps[test]),
        )
    except BayestfError as error:
        left_out = listing(units.labels[unit] for unit in np.unique(units.of_row[own == k]))
        raise BayestfError(f"The model cannot be fitted without the {units.kind}s {left_out}. {error}") from error


def _cut_to(design: Design, other: Design) -> Design:
    """With only the terms that the other has."""
    width, blocks = len(other.fixed_names), tuple(design.block(block.name) for block in other.blocks)
    effects = design.effects if other.effects else ()
    return replace(design, fixed=design.fixed[:, :width], fixed_names=other.fixed_names, blocks=blocks, effects=effects)


def _predict(
    model: Regression, criterion: str, covariance: str | None, train: Index, new: Design, steps: Array
) -> Array:
    design = model.panel.design
    # A coefficient that only the held-out rows inform is pinned, and the rows that need it are set aside.
    free = model.columns.free
    sizes = np.linalg.norm(design.fixed[:, free], axis=0)
    pinned, unknown = _unidentified(design.fixed[train][:, free] / sizes, new.fixed[:, free] / sizes)
    priors = {design.fixed_names[free[i]]: Normal(0, model.columns.spread) for i in pinned}
    trained = with_choices(model.changed(model.panel.take(train), priors={**model.settings.priors, **priors}))
    z = estimate(trained, criterion, covariance, widen=False).hyper
    return np.where(unknown, np.nan, _mean(trained, z, new, steps))


def _mean(model: Regression, z: Array, new: Design, steps: Array | None) -> Array:
    """Given the rows' `steps`, any field is kriged."""
    fit = model.given(z)
    linear = new @ fit.latent() + new.offset
    linear += sum(term.grouping_of(new).spread(fit.effects[term.name])[:, 0] for term in model.terms)
    if model.spatial and new.sites is not None and steps is not None:
        for rows in np.array_split(np.arange(len(steps)), 1 + len(steps) // 250):
            linear[rows] += model.kriging(new.sites[rows], steps[rows], fit)(fit.values)[0] @ fit.errors
    return model.mean_of(linear, new)


def _unidentified(train: Array, test: Array) -> tuple[list[int], Array]:
    """Columns to pin so that the rest have full rank, and which test rows depend on how they are pinned."""
    values, vectors = np.linalg.eigh(train.T @ train)
    null = vectors[:, values < 1e-14 * max(len(values), 1)]
    unknown = (np.abs(test @ null) > 1e-6 * np.linalg.norm(test, axis=1)[:, None]).any(axis=1)
    pivots = scipy.linalg.qr(null.T, mode="r", pivoting=True)[1] if null.size else []
    return list(pivots[: null.shape[1]]), unknown
