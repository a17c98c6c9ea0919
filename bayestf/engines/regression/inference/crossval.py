"""Predictions of whole units by a model that is fitted, smoothing and all, without them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bayestf.core.arrays import Array, Index, in_pieces
from bayestf.core.errors import BayestfError, listing
from bayestf.core.priors import Normal
from bayestf.engines.regression.data.panel import Panel
from bayestf.engines.regression.generalized.laplace import WorkingFit
from bayestf.engines.regression.inference import posteriors
from bayestf.engines.regression.inference.choices import with_choices
from bayestf.engines.regression.inference.estimate import point_fit
from bayestf.engines.regression.inference.nearby import Nearby
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.regression import Regression
from bayestf.inference.crossval import Holdout, count_folds
from bayestf.inference.posterior import Posterior
from bayestf.inference.uncertainty import fixed_rng
from bayestf.numerics.solvers.columns import cross_products, split_columns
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

    def __init__(self, model: Regression, fit: Posterior, nearby: Nearby | None, targets: Targets) -> None:
        self._model, self._method, self._targets = model, Method(fit.criterion, fit.covariance, nearby), targets
        self._baseline, self._baseline_method = model.baseline(), Method("reml")
        self._baseline_design = _cut_to(targets.design, self._baseline.panel.design)
        self.fold, self.observed = targets.fold, model.panel.y
        if nearby:
            known = Nearby.fitted(self._baseline)
            self._baseline_method = Method("reml", None, known)

    def predict(self, fold: int) -> tuple[Array, Array]:
        design, steps, _, own = self._targets
        test, is_held_out = np.flatnonzero(self.fold == fold), self.fold[own] == fold
        train, new, new_of_baseline = np.flatnonzero(~is_held_out), design.take(test), self._baseline_design.take(test)
        try:
            rows = Training.of(self._model, train, new)
            predicted = rows.predict(self._model, self._method, new, steps[test])
            if self._model.panel.design.drivers:
                kept = new_of_baseline.slices
                rows = rows._replace(panel=rows.panel.with_terms(rows.panel.design.term(name) for name in kept))
            else:
                rows = Training.of(self._baseline, train, new_of_baseline)
            return predicted, rows.predict(self._baseline, self._baseline_method, new_of_baseline, steps[test])
        except BayestfError as error:
            units = self._model.units
            left_out = listing(units.labels[unit] for unit in np.unique(units.of_row[is_held_out]))
            raise BayestfError(f"The model cannot be fitted without the {units.kind}s {left_out}. {error}") from error

    def hindsight(self) -> Array:
        return _mean(self._baseline, self._baseline_method.fit(self._baseline), self._baseline_design, None)


def _cut_to(design: Design, other: Design) -> Design:
    """With only the terms that the other has."""
    width, terms = len(other.fixed_names), tuple(design.term(term.name) for term in other.terms)
    effects = design.effects if other.effects else ()
    return replace(design, fixed=design.fixed[:, :width], fixed_names=other.fixed_names, terms=terms, effects=effects)


class Method(NamedTuple):
    """How a fold is fitted."""

    criterion: str
    covariance: str | None = None
    nearby: Nearby | None = None

    def fit(self, model: Regression) -> Conditional:
        if self.nearby and self.nearby.suits(model):
            return self.nearby.point_fit(model)
        return point_fit(model, self.criterion, self.covariance)


class Training(NamedTuple):
    """The rows that a fold leaves."""

    panel: Panel
    pinned: dict[str, Normal]
    """Priors for the coefficients that only the held-out rows inform."""
    unknown: Array
    """Which new rows need those, and are set aside."""

    @classmethod
    def of(cls, model: Regression, train: Index, new: Design) -> "Training":
        panel, free = model.panel.take(train), model.columns.free
        gram = cross_products(split_columns(panel.design.fixed, panel.layout))[np.ix_(free, free)]
        pinned, unknown = _unidentified(gram, new.fixed[:, free])
        priors = {panel.design.fixed_names[free[i]]: Normal(0, model.columns.spread) for i in pinned}
        return cls(panel, priors, unknown)

    def refitted(self, model: Regression, method: Method) -> tuple[Regression, Conditional]:
        trained = with_choices(model.changed(self.panel, priors={**model.settings.priors, **self.pinned}))
        if not trained.has_twin:
            return trained, method.fit(trained)
        posterior, trained = posteriors.fit(trained, rough=True)
        return trained, trained.given(posterior.hyper)

    def predict(self, model: Regression, method: Method, new: Design, steps: Array) -> Array:
        return np.where(self.unknown, np.nan, _mean(*self.refitted(model, method), new, steps))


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
        for part in in_pieces(np.arange(len(steps)), 250):
            weights, left = model.kriging(new.sites[part], steps[part], fit)(fit.values)
            linear[part] += weights @ fit.errors
            variance[part] += left - fit.values.cov[0, 0]
    return model.mean_of(linear, new, np.minimum(variance, fit.widest) if isinstance(fit, WorkingFit) else 0.0)


def _unidentified(gram: Array, test: Array) -> tuple[list[int], Array]:
    """Columns to pin so that the training rows' `gram` has full rank, and which test rows depend on how they are."""
    sizes = np.sqrt(gram.diagonal() + np.einsum("ij,ij->j", test, test))
    sizes[sizes == 0] = 1
    values, vectors = np.linalg.eigh(gram / sizes / sizes[:, None])
    null = vectors[:, values < 1e-14 * max(len(values), 1)]
    if not null.size:
        return [], np.zeros(len(test), bool)
    test = test / sizes
    unknown = (np.abs(test @ null) > 1e-6 * np.linalg.norm(test, axis=1)[:, None]).any(axis=1)
    pivots = scipy.linalg.qr(null.T, mode="r", pivoting=True)[1]
    return list(pivots[: null.shape[1]]), unknown
