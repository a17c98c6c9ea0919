"""Predictions of whole units by a model that is fitted, smoothing and all, without them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, listing
from bayestf.core.priors import Normal
from bayestf.families.regression.data.panel import Panel
from bayestf.families.regression.generalized.laplace import WorkingFit
from bayestf.families.regression.inference.estimate import Estimate, point_fit, with_choices
from bayestf.families.regression.model.conditional import Conditional
from bayestf.families.regression.model.regression import Regression
from bayestf.families.regression.model.variables import at_mean_of
from bayestf.inference.crossval import Holdout, count_folds
from bayestf.inference.uncertainty import fixed_rng
from bayestf.terms.design import Design


class Targets(NamedTuple):
    """The rows to predict, of which a model may have been fitted to only some."""

    design: Design
    steps: Array
    fold: Index
    own: Index
    """The place among them of each of the model's rows."""

    @classmethod
    def of(cls, model: Regression, folds: int | str | None) -> "Targets":
        """Folds are runs of consecutive units, so that neighbours in time seldom straddle one.

        Sites and rows have no such order, and are dealt out in turn. So are short runs under a smooth of time, which
        could not be carried across a long one.
        """
        panel, units = model.panel, model.units
        size = count_folds(folds, len(units.labels), units.kind)
        if panel.has_period_effects and units.kind == "row":
            # In a mixed order within each period, so that the other folds keep all periods and series linked.
            order = np.lexsort((fixed_rng().random(len(units.rows)), panel.period[[rows[0] for rows in units.rows]]))
            fold = np.argsort(order)[units.of_row] % size
        elif units.kind in ("site", "row"):
            fold = units.of_row % size
        elif knots := _knots_in_time(panel):
            fold = units.of_row // max(len(units.labels) // max(4 * knots, size), 1) % size
        else:
            fold = units.of_row * size // len(units.labels)
        return cls(panel.design, panel.steps[panel.period], fold, np.arange(len(panel.y)))


def _knots_in_time(panel: Panel) -> int:
    """Of a smooth of time; or of `ns()` columns that hardly change from one period to the next."""
    design = panel.design
    splines = design.fixed[panel.layout.period_starts][:, [name.startswith("ns(") for name in design.fixed_names]]
    is_slow = (np.diff(splines, axis=0) ** 2).sum(axis=0) < 0.2 * len(splines) * splines.var(axis=0)
    return max([int(is_slow.sum()), *(len(smooth.labels) for smooth in panel.smooths_of_time())])


class RegressionHoldout(Holdout):
    """A row whose series or level occurs in no other fold cannot be predicted."""

    def __init__(self, model: Regression, fit: Estimate, targets: Targets) -> None:
        self._model, self._method, self._targets = model, (fit.criterion, fit.covariance), targets
        self._baseline = model.baseline()
        self._baseline_design = _cut_to(targets.design, self._baseline.panel.design)
        self.fold, self.observed = targets.fold, model.panel.y

    def predict(self, fold: int) -> tuple[Array, Array]:
        design, steps, _, own = self._targets
        test, is_held_out = np.flatnonzero(self.fold == fold), self.fold[own] == fold
        train = np.flatnonzero(~is_held_out)
        try:
            return (
                _predict(self._model, *self._method, train, design.take(test), steps[test]),
                _predict(self._baseline, "reml", None, train, self._baseline_design.take(test), steps[test]),
            )
        except BayestfError as error:
            units = self._model.units
            left_out = listing(units.labels[unit] for unit in np.unique(units.of_row[is_held_out]))
            raise BayestfError(f"The model cannot be fitted without the {units.kind}s {left_out}. {error}") from error

    def hindsight(self) -> Array:
        return _mean(self._baseline, point_fit(self._baseline, "reml"), self._baseline_design, None)


def _cut_to(design: Design, other: Design) -> Design:
    """With only the terms that the other has."""
    width, terms = len(other.fixed_names), tuple(design.term(term.name) for term in other.terms)
    effects = design.effects if other.effects else ()
    return replace(design, fixed=design.fixed[:, :width], fixed_names=other.fixed_names, terms=terms, effects=effects)


def _predict(
    model: Regression, criterion: str, covariance: str | None, train: Index, new: Design, steps: Array
) -> Array:
    trained, fit, unknown = refitted(model, criterion, covariance, train, new)
    return np.where(unknown, np.nan, _mean(trained, fit, new, steps))


def refitted(
    model: Regression, criterion: str, covariance: str | None, train: Index, new: Design
) -> tuple[Regression, Conditional, Array]:
    """The model of the rows `train`, its fit, and which `new` rows that cannot predict."""
    design = model.panel.design
    # A coefficient that only the held-out rows inform is pinned, and the rows that need it are set aside.
    free = model.columns.free
    sizes = np.linalg.norm(design.fixed[:, free], axis=0)
    pinned, unknown = _unidentified(design.fixed[train][:, free] / sizes, new.fixed[:, free] / sizes)
    priors = {design.fixed_names[free[i]]: Normal(0, model.columns.spread) for i in pinned}
    trained = with_choices(model.changed(model.panel.take(train), priors={**model.settings.priors, **priors}))
    if not trained.sampled_terms:
        return trained, point_fit(trained, criterion, covariance), unknown
    from bayestf.families.regression.inference.sampled_fit import sampled_estimate

    found = sampled_estimate(trained, rough=True)
    assert found.draws is not None
    trained = at_mean_of(trained, found.draws)
    return trained, trained.given(found.hyper), unknown


def linear_and_variance(model: Regression, fit: Conditional, new: Design) -> tuple[Array, Array]:
    """With the variance of the errors and of the effects that the fit has not seen."""
    linear = new @ fit.latent() + new.offset
    variance = fit.values.cov.diagonal()[0 * new.series if model.spatial else new.series] + fit.values.replicate
    for name, departures in (model.departures or {}).items():
        linear += model.loadings[name].grouping_of(new).spread(departures)[:, 0]
    for term in model.random_terms:
        rows = term.grouping_of(new)
        linear += rows.spread(fit.effects[term.name])[:, 0]
        unseen = np.append(model.groupings[term.name].counts, 0)[rows.level] == 0
        variance = variance + unseen * rows.prior_variances(fit.values.random[term.name])
    return linear, variance


def _mean(model: Regression, fit: Conditional, new: Design, steps: Array | None) -> Array:
    """Given the rows' `steps`, any field is kriged."""
    fit = fit.at_mean() if model.averages_over_effects else fit
    linear, variance = linear_and_variance(model, fit, new)
    if model.spatial and new.sites is not None and steps is not None:
        for part in np.array_split(np.arange(len(steps)), 1 + len(steps) // 250):
            weights, left = model.kriging(new.sites[part], steps[part], fit)(fit.values)
            linear[part] += weights @ fit.errors
            variance[part] += left - fit.values.cov[0, 0]
    return model.mean_of(linear, new, np.minimum(variance, fit.widest) if isinstance(fit, WorkingFit) else 0.0)


def _unidentified(train: Array, test: Array) -> tuple[list[int], Array]:
    """Columns to pin so that the rest have full rank, and which test rows depend on how they are pinned."""
    values, vectors = np.linalg.eigh(train.T @ train)
    null = vectors[:, values < 1e-14 * max(len(values), 1)]
    unknown = (np.abs(test @ null) > 1e-6 * np.linalg.norm(test, axis=1)[:, None]).any(axis=1)
    pivots = scipy.linalg.qr(null.T, mode="r", pivoting=True)[1] if null.size else []
    return list(pivots[: null.shape[1]]), unknown
