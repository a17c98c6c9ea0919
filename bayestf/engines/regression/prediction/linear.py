"""`LinearPredictor`: where every prediction, sum and scenario begins. With Matérn errors it is universal kriging.

The field at a new place is G·e plus an independent error, for weights G on the errors e = y - Xβ - Zu of the fitted
rows. So a prediction is linear in β and u, and its variance is theirs plus that error's.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
import scipy.sparse

from bayestf.core.arrays import Array, Index, in_pieces, thinned
from bayestf.core.errors import BayestfError, listing, warn
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.predictive import Predictive
from bayestf.engines.regression.fitted.residuals import spatial_errors
from bayestf.engines.regression.generalized.laplace import WorkingFit
from bayestf.engines.regression.generalized.model import Generalized
from bayestf.engines.regression.model.variables import loading_variables
from bayestf.engines.regression.prediction.rows import NewRows
from bayestf.inference.uncertainty import Band, mixture_band
from bayestf.responses.base import ResponseDistribution
from bayestf.terms.base import outside_range
from bayestf.terms.design import Design

_KRIGED_DRAWS = 400
_MOST_KNOWN = 25.0
"""Under separation the variance is without bound, and would make any chance a half."""


class LinkVariances(NamedTuple):
    """What a mean response is averaged over, for each row."""

    known: Array
    """The uncertainty of the linear predictor."""
    unseen: Array
    """The latent errors that it leaves out."""


class LinearPredictor:
    """η = Xβ + Zu + offset + field, for some rows. The ``"smooth"`` part is without the field."""

    def __init__(self, fitted: Fitted, rows: NewRows, part: str = "total") -> None:
        self.fitted, self.table, self.design = fitted, rows.table, fitted.alignment.new_design(*rows)
        self.places = fitted.alignment.new_places(rows.table) if fitted.model.spatial and part == "total" else None
        """The rows' points and steps, where there is a field to krige."""

    def warn_of_extrapolation(self) -> None:
        warn_of_extrapolation(self.fitted, self.design, self.places and self.places[0])

    def band(self, level: float, noisy: bool = False) -> Band:
        """Each row's own interval. A `noisy` one adds the error of a new observation."""
        fitted, design = self.fitted, self.design
        pieces = (
            _kriged(fitted, design, *self.places, noisy, level) if self.places else _plain(fitted, design, noisy, level)
        )
        self.warn_of_extrapolation()
        return Band.joined(pieces).shifted(design.offset)

    def combination(self, weights: scipy.sparse.csc_array) -> tuple[Array, dict[str, Any], Array]:
        """Weighted sums of the rows, (sums, rows), as those of `Fitted.combination`; and their offsets."""
        fixed, random = np.zeros((weights.shape[0], len(self.fitted.latent.mean))), dict[str, Any]()
        for rows in in_pieces(np.flatnonzero(np.diff(weights.indptr)), 500):
            own, design = weights[:, rows], self.design.take(rows)
            fixed += own @ design.dense()
            random = {name: random.get(name, 0) + own @ z for name, z in random_parts(self.fitted, design).items()}
        return fixed, random, weights @ self.design.offset

    @cached_property
    def unseen_variances(self) -> Array:
        """Of each row's latent error, or of what a kriged field leaves of it."""
        model, series = self.fitted.model, self.design.series
        if not model.averages_over_effects:
            return np.zeros(len(series))
        if self.places:
            return np.full(len(series), np.mean([model.errors.values(z)[0].replicate for z in self.fitted.hyper_draws]))
        return noise_variances(self.fitted).mean(axis=0)[series]

    def link_variances(self, known: Array, rows: Index | slice = slice(None)) -> LinkVariances:
        """A fit without latent effects gives the mean at its estimate, as other software does."""
        if not (self.fitted.model.averages_over_effects or self.fitted.is_posterior):
            return LinkVariances(0 * known, 0 * known)
        fit = self.fitted.conditional
        assert isinstance(fit, WorkingFit)
        unseen = np.minimum(self.unseen_variances[rows], fit.widest)
        return LinkVariances(np.clip(known, 0, np.minimum(fit.widest - unseen, _MOST_KNOWN)), unseen)

    def band_variances(self, band: Band, noisy: bool) -> LinkVariances:
        return self.link_variances(band.se**2 - noisy * self.unseen_variances)

    def distribution(self, design: Design) -> ResponseDistribution:
        """Of all its rows' design, or of some."""
        model, trials = self.fitted.model, self.fitted.alignment.description.trials
        assert isinstance(model, Generalized)
        if trials and design.trials is None:
            raise BayestfError(
                f"The new table has no column {trials!r}, which a number of successes needs. Set it to 1 for "
                "probabilities."
            )
        return model.distribution_of(design)

    def predictive(self, band: Band) -> Predictive:
        model = self.fitted.model
        assert isinstance(model, Generalized)
        return Predictive(self.distribution(self.design), band.estimate, band.se, model.theta(self.fitted.hyper_draws))


def field_band(fitted: Fitted, new: pd.DataFrame, level: float) -> Band:
    """The field alone needs only the rows' places."""
    if not fitted.model.spatial:
        raise BayestfError("The model has no field. That needs errors=bt.Matern(...).")
    points, steps = fitted.alignment.new_places(new)
    band = Band.joined(_kriged(fitted, None, points, steps, False, level))
    warn_of_extrapolation(fitted, None, points)
    return band


def has_new_levels(design: Design) -> bool:
    return bool((design.series < 0).any() or any((block.level < 0).any() for block in design.effects))


def random_parts(fitted: Fitted, design: Design) -> dict[str, Any]:
    return {term.name: term.grouping_of(design).matrix for term in fitted.model.grouped_terms}


def _plain(fitted: Fitted, design: Design, noisy: bool, level: float) -> list[Band]:
    model, uncertainty, size, pieces = fitted.model, fitted.uncertainty(), len(design.series), []
    noise = noise_variances(fitted) if noisy else None
    for rows in in_pieces(np.arange(size), 250 if model.grouped_terms else 1000):
        part = design.take(rows)
        matrix, extra = part.dense(), None if noise is None else noise[:, part.series]
        if extra is not None and part.weights is not None and not model.distribution:
            extra = extra / part.weights
        if model.grouped_terms:
            uncertainty, matrix = fitted.combination(matrix, random_parts(fitted, part)), np.eye(len(rows))
            if has_new_levels(part):
                extra = _new_level_variances(fitted, part, fitted.hyper_draws) + (0 if extra is None else extra)
        pieces.append(uncertainty.of_combinations(matrix, level, extra))
    return pieces


def _kriged(
    fitted: Fitted, design: Design | None, points: Array, steps: Array, noisy: bool, level: float
) -> list[Band]:
    """Without a design, the field alone. Draws give a mixture, over evenly spaced ones."""
    model, errors, pieces = fitted.model, spatial_errors(fitted), []
    columns, y = model.panel.design.dense(), fitted.conditional.columns.panel.y - model.panel.design.offset
    drawn = bool(model.distribution) and fitted.is_posterior  # then the draws hold the field itself
    draws = np.zeros(1, int)
    if fitted.has_draws:
        draws = thinned(np.arange(len(fitted.draws)), _KRIGED_DRAWS if fitted.hypers_vary else len(fitted.draws))
    hypers = fitted.hyper_draws[draws] if fitted.hypers_vary else fitted.hyper_draws
    size = 250 if model.grouped_terms or errors.route == "vecchia" else max(250, 300_000 // len(y))
    for rows in in_pieces(np.arange(len(points)), size):
        kriging = model.kriging(points[rows], steps[rows], None if drawn else fitted.conditional)
        part = None if design is None else design.take(rows)
        own, own_random = (np.zeros(1), {}) if part is None else (part.dense(), random_parts(fitted, part))
        means, variances = [], []
        with model.threads():
            for z, chosen in zip(hypers, np.array_split(draws, len(hypers)), strict=True):
                values = errors.values(z)[0]
                weights, variance = kriging(values)
                variances.append(variance + noisy * values.replicate)
                if drawn:
                    terms = 0 if part is None else fitted.applied(fitted.draws[chosen], own, own_random)
                    means.append(terms + fitted.draws[chosen, -len(y) :] @ weights.T)
                    continue
                fixed = own - weights @ columns
                random = {t.name: own_random.get(t.name, 0) - weights @ t.grouping.matrix for t in model.grouped_terms}
                if fitted.has_draws:
                    mean = fitted.applied(fitted.draws[chosen], fixed, random)
                else:
                    band = (
                        fitted.combination(fixed, random).band(level)
                        if random
                        else fitted.uncertainty().of_combinations(fixed, level)
                    )
                    mean, variances[-1] = band.estimate[None], variances[-1] + band.se**2
                means.append(mean + weights @ y)
        unknown = _new_level_variances(fitted, part, hypers) if part and has_new_levels(part) else 0
        pieces.append(mixture_band(np.vstack(means), np.array(variances) + unknown, level))
    return pieces


def noise_variances(fitted: Fitted) -> Array:
    """(draws, series + 1). The last column, their mean, serves a new series."""
    values = (fitted.model.errors.values(z)[0] for z in fitted.hyper_draws)
    noise = np.array([value.cov.diagonal() + value.replicate for value in values])
    noise = np.broadcast_to(noise, (len(noise), len(fitted.model.panel.series_labels)))  # a field has one for all
    return np.column_stack([noise, noise.mean(axis=1)])


def _new_level_variances(fitted: Fitted, design: Design, hypers: Array) -> Array:
    """(hypers, rows): what the unknown effects of new series and levels add."""

    def at(z: Array) -> Array:
        random = fitted.model.state(z).errors.random
        return sum((rows.prior_variances(random[name]) * (rows.level < 0) for name, rows in groupings.items()), none)

    none, groupings = np.zeros(len(design.series)), {t.name: t.grouping_of(design) for t in fitted.model.random_terms}
    variances = np.array([at(z) for z in hypers])
    for driver, (_, sd) in loading_variables(fitted.model).items():
        curves, rows = fitted.draws[:, design.slices[driver]], fitted.model.loadings[driver].grouping_of(design)
        variances += (rows.level < 0) * np.mean((rows.columns @ curves.T * fitted.draws[:, sd.where]) ** 2, axis=1)
    if fitted.alignment.own_intercepts:
        variances += (design.series < 0) * new_intercept_variance(fitted)
    return variances


def new_intercept_variance(fitted: Fitted) -> float:
    """A new series' intercept is taken as one more draw from the population of the fitted ones."""
    intercepts = fitted.uncertainty().mean[: fitted.model.panel.intercepts]
    return float(intercepts.var(ddof=1) * (1 + 1 / len(intercepts)))


def _beyond_the_data(fitted: Fitted, new: Design) -> dict[str, Array]:
    """For each term, which new rows lie outside its fitted range."""
    old = fitted.model.panel.design
    beyond = dict(zip(map(repr, old.fixed_names), outside_range(old.fixed, new.fixed).T, strict=True))
    estimates = {name: fitted.latent.mean[where] for name, where in old.slices.items()}
    return beyond | dict(term.extrapolates(new.term(term.name), estimates[term.name]) for term in old.terms)


def warn_of_extrapolation(fitted: Fitted, design: Design | None, points: Array | None) -> None:
    beyond = {} if design is None else _beyond_the_data(fitted, design)
    if points is not None and (spatial := fitted.model.spatial):
        beyond["the site"] = scipy.spatial.KDTree(spatial.places.sites).query(points)[0] > spatial.places.extent / 2
    if far := [f"{name} in row {listing(np.flatnonzero(rows) + 1, 4)}" for name, rows in beyond.items() if rows.any()]:
        units = " Sites that lie so far outside may be in other units." if np.any(beyond.get("the site")) else ""
        warn(f"This prediction extrapolates. Outside the range of the fitted data: {'; '.join(far)}.{units}")
