"""Intervals for new rows. With Matérn errors that is universal kriging.

The field at a new place is G·e plus an independent error, for weights G on the errors e = y - Xβ - Zu of the fitted
rows. So a prediction is linear in β and u, and its variance is theirs plus that error's.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from bayestf.core.arrays import Array, in_pieces, thinned
from bayestf.core.errors import BayestfError, listing, require_choice, require_level, warn
from bayestf.engines.regression.covariances.spatial import SpatialErrors
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.predictive import Predictive
from bayestf.engines.regression.fitted.separation import separation_findings
from bayestf.engines.regression.generalized.laplace import WorkingFit
from bayestf.engines.regression.generalized.model import Generalized
from bayestf.engines.regression.model.variables import loading_variables
from bayestf.inference.uncertainty import Band, mixture_band
from bayestf.responses.base import IDENTITY, LOG, ResponseDistribution, averaged_mean
from bayestf.terms.base import outside_range
from bayestf.terms.design import Design

_KRIGED_DRAWS = 400
_MOST_KNOWN = 25.0
"""Under separation the variance is without bound, and would make any chance a half."""


def predict(
    fitted: Fitted,
    new: pd.DataFrame | None,
    tables: Mapping[str, Any] | None,
    interval: str,
    level: float,
    part: str,
    scale: str = "response",
) -> pd.DataFrame:
    require_choice("scale", scale, ("link", "response"))
    new = fitted_rows(fitted) if new is None else new
    on_link = (scale == "link" or part == "field") and fitted.link != IDENTITY
    band, design = linear_band(fitted if on_link else fitted.for_means, new, tables, interval, level, part)
    if fitted.model.distribution and design is not None and not on_link:
        band = _of_response(fitted, band, design, interval == "prediction", part, level)
    table = band.table(new.index)
    table.attrs["uncertainty"] = f"{100 * level:g}% {_in_words(fitted, design, interval, part, on_link)}"
    warn_of_unbounded(fitted, table)
    return table


def warn_of_unbounded(fitted: Fitted, table: pd.DataFrame) -> None:
    beyond_reason = 1e12 * max(np.abs(fitted.model.panel.y).max(), 1)
    if not (rows := np.flatnonzero((table[["lower", "upper"]].abs() > beyond_reason).any(axis=1))).size:
        return
    reasons = [finding.message for finding in separation_findings(fitted)]
    reason = reasons[0] if reasons else "The data say next to nothing about the terms there."
    warn(f"The interval has no bound in row {listing(rows + 1, 4)}. {reason}")


def typical_words(fitted: Fitted) -> str:
    """How the mean, which predictions give, differs from the response at a latent error of zero."""
    variance = _noise_variances(fitted)[:, -1].mean() if fitted.model.averages_over_effects else 0.0
    if fitted.model.spatial or variance < 1e-3:
        return ""
    typical = f"has {-np.expm1(-variance / 2):.1%} less" if fitted.link == LOG else "has a chance further from a half"
    return (
        f"A prediction is the mean over good and bad periods. A typical period, whose latent error is zero, {typical}; "
        'scale="link" gives that one.'
    )


def _in_words(fitted: Fitted, design: Design | None, interval: str, part: str, on_link: bool) -> str:
    subject = {"total": "", "smooth": "the smooth part of ", "field": "the field in "}[part]
    subject += fitted.linear_name if on_link else fitted.response
    allowed = [f"uncertainty in the {fitted.allows_for}"]
    if fitted.model.spatial and part != "smooth":
        allowed.insert(0, "the error of kriging the field")
    if interval == "prediction":
        allowed.insert(0, "a new latent error" if on_link else "the noise of a new observation")
    said = f"{interval} intervals for {subject}. They allow for {', and for '.join(allowed)}."
    if design is not None and has_new_levels(design):
        said += " A new series or level has the mean effects, and the variation around them."
    if not on_link and (typical := typical_words(fitted)):
        said += f" {typical}"
    weights = fitted.alignment.description.weights
    if interval == "prediction" and weights and design is not None and design.weights is None:
        said += f" The new rows have no column {weights!r}, so each has a weight of one."
    return said


def fitted_rows(fitted: Fitted) -> pd.DataFrame:
    given = fitted.alignment.as_given
    return given.rows.table.iloc[np.sort(given.used)]


def linear_band(
    fitted: Fitted, new: pd.DataFrame, tables: Mapping[str, Any] | None, interval: str, level: float, part: str
) -> tuple[Band, Design | None]:
    """On the link scale, with the rows' design. The field alone needs none."""
    require_choice("interval", interval, ("confidence", "prediction"))
    require_choice("part", part, ("total", "smooth", "field"))
    require_level(level)
    alignment, spatial = fitted.alignment, fitted.model.spatial
    if part != "total" and interval == "prediction":
        raise BayestfError('A new observation has all its parts, so interval="prediction" needs part="total".')
    if part == "field" and not spatial:
        raise BayestfError("The model has no field. That needs errors=bt.Matern(...).")
    design = None if part == "field" else alignment.new_design(new, tables)
    points = None
    if spatial and part != "smooth":
        points, steps = alignment.new_places(new)
        pieces = _kriged(fitted, spatial, design, points, steps, interval == "prediction", level)
    else:
        assert design is not None
        pieces = _plain(fitted, design, interval == "prediction", level)
    warn_of_extrapolation(fitted, design, points)
    estimate, se, lower, upper = map(np.concatenate, zip(*pieces, strict=True))
    offset = 0 if design is None else design.offset
    return Band(estimate + offset, se, lower + offset, upper + offset), design


def distribution_of(fitted: Fitted, design: Design) -> ResponseDistribution:
    model, trials = fitted.model, fitted.alignment.description.trials
    assert isinstance(model, Generalized)
    if trials and design.trials is None:
        raise BayestfError(
            f"The new table has no column {trials!r}, which a number of successes needs. Set it to 1 for probabilities."
        )
    return model.distribution_of(design)


def predictive_of(fitted: Fitted, linear: Band, design: Design) -> Predictive:
    assert isinstance(fitted.model, Generalized)
    thetas = fitted.model.theta(fitted.hyper_draws)
    return Predictive(distribution_of(fitted, design), linear.estimate, linear.se, thetas)


class LinkVariances(NamedTuple):
    """What a mean response is averaged over, for each row."""

    known: Array
    """The uncertainty of the linear predictor."""
    unseen: Array
    """The latent errors that it leaves out."""


def link_variances(fitted: Fitted, linear: Band, design: Design, noisy: bool, part: str) -> LinkVariances:
    unseen = unseen_variances(fitted, design, part)
    return capped(fitted, linear.se**2 - noisy * unseen, unseen)


def unseen_variances(fitted: Fitted, design: Design, part: str) -> Array:
    """Of each row's latent error, or of what a kriged field leaves of it."""
    model = fitted.model
    if not model.averages_over_effects:
        return np.zeros(len(design.series))
    if model.spatial and part != "smooth":
        return np.full(len(design.series), np.mean([model.errors.values(z)[0].replicate for z in fitted.hyper_draws]))
    return _noise_variances(fitted).mean(axis=0)[design.series]


def capped(fitted: Fitted, known: Array, unseen: Array) -> LinkVariances:
    """A fit without latent effects gives the mean at its estimate, as other software does."""
    if not (fitted.model.averages_over_effects or fitted.is_posterior):
        return LinkVariances(0 * known, 0 * unseen)
    fit = fitted.conditional
    assert isinstance(fit, WorkingFit)
    unseen = np.minimum(unseen, fit.widest)
    return LinkVariances(np.clip(known, 0, np.minimum(fit.widest - unseen, _MOST_KNOWN)), unseen)


def _of_response(fitted: Fitted, linear: Band, design: Design, noisy: bool, part: str, level: float) -> Band:
    response, (known, unseen) = (
        predictive_of(fitted, linear, design),
        link_variances(fitted, linear, design, noisy, part),
    )
    distribution = response.distribution
    with np.errstate(over="ignore"):
        mean = averaged_mean(distribution, linear.estimate, known + unseen)
        if noisy:
            ends = map(response.quantile, [(1 - level) / 2, (1 + level) / 2])
            return Band(mean, np.sqrt(response.moments()[1]), *ends)
        slope = averaged_mean(distribution, linear.estimate, known + unseen, slope=True)
        return Band(mean, slope * linear.se, *(averaged_mean(distribution, end, unseen) for end in linear[2:]))


def has_new_levels(design: Design) -> bool:
    return bool((design.series < 0).any() or any((block.level < 0).any() for block in design.effects))


def random_parts(fitted: Fitted, design: Design) -> dict[str, Any]:
    return {term.name: term.grouping_of(design).matrix for term in fitted.model.grouped_terms}


def _plain(fitted: Fitted, design: Design, noisy: bool, level: float) -> list[Band]:
    model, uncertainty, size, pieces = fitted.model, fitted.uncertainty(), len(design.series), []
    noise = _noise_variances(fitted) if noisy else None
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
    fitted: Fitted, errors: SpatialErrors, design: Design | None, points: Array, steps: Array, noisy: bool, level: float
) -> list[Band]:
    """Without a design, the field alone. Draws give a mixture, over evenly spaced ones."""
    model, pieces = fitted.model, []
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


def _noise_variances(fitted: Fitted) -> Array:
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
    estimates = {name: fitted.estimate.mean[where] for name, where in old.slices.items()}
    return beyond | dict(term.extrapolates(new.term(term.name), estimates[term.name]) for term in old.terms)


def warn_of_extrapolation(fitted: Fitted, design: Design | None, points: Array | None) -> None:
    beyond = {} if design is None else _beyond_the_data(fitted, design)
    if points is not None and (spatial := fitted.model.spatial):
        beyond["the site"] = scipy.spatial.KDTree(spatial.places.sites).query(points)[0] > spatial.places.extent / 2
    if far := [f"{name} in row {listing(np.flatnonzero(rows) + 1, 4)}" for name, rows in beyond.items() if rows.any()]:
        units = " Sites that lie so far outside may be in other units." if np.any(beyond.get("the site")) else ""
        warn(f"This prediction extrapolates. Outside the range of the fitted data: {'; '.join(far)}.{units}")
