"""The test that a whole curve is zero, or a part of one. It is calibrated by simulation.

The model is fitted without the curve. Its residuals are whitened and split into period averages and the
rest, and each part is scaled to unit variance, so that a year effect shared by the series cannot pass for
evidence. The statistic is the log of a Bayes factor, averaged over single windows and smooth curves of several
strengths. Under the null each part points in a uniformly random direction, which is simulated. That is exact
for one series or a balanced panel with one shared driver, and close otherwise. Under a family each residual counts
in that variance as it does in the statistic, by its information. Most rows of rare events have next to none.

A hazard's null is simulated otherwise: see `year_scores`.

An event's residuals are far from normal, and the days at risk depend on the events themselves. So the test relies only
on independent years, whose scores it flips in sign (Hemerik, Goeman and Finos, 2020).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError
from bayestf.core.records import TestResult
from bayestf.data.event import DAY
from bayestf.engines.regression.generalized.laplace import WorkingFit
from bayestf.engines.regression.inference.estimate import optimum
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.regression import Regression
from bayestf.inference.score_test import SIMULATIONS, WhitenedResiduals, calibrated_test, on_sphere, whitened
from bayestf.numerics.solvers.columns import indicators
from bayestf.responses.counts import Hazard
from bayestf.terms.base import Alternatives, Term
from bayestf.terms.parts import CurvePart
from bayestf.terms.random_curves import Multiplicative
from bayestf.terms.spline import Smooth

_FEWEST_YEARS = 7
"""With fewer, too few flips exist, and each series in each year counts alone."""
_MOST_LEVERAGE = 0.95
_MOST_POWER = 1.5
"""With the jackknife's 1, the test rejects over 7% of the chaffinches' shuffled years."""
_SCALE_KNOWN = 10**9
"""Effectively infinite degrees of freedom: the scale is known."""


class YearScores(NamedTuple):
    information: Array
    scores: Array
    """(years, columns). Each is enlarged by what the fitted coefficients took from it."""
    total: Array
    """The score of all years, which has lost nothing."""


def year_scores(null: Regression, fit: WorkingFit, columns: Array, nuisance: Array) -> YearScores:
    """The baseline is partialled out without its penalty, or the weather's own seasons could pass for an effect."""
    baselines = [term for term in null.panel.design.terms if isinstance(term, Smooth) and term.covariates == (DAY,)]
    nuisance = np.hstack([nuisance, *(term.columns.dense() for term in baselines)])
    columns, nuisance = map(null.reduction.less_flat, (columns, nuisance))
    solved = fit.marginal_solve(nuisance)
    values, vectors = np.linalg.eigh(nuisance.T @ solved)
    keep = values > 1e-9 * values.max(initial=0)
    root = vectors[:, keep] / np.sqrt(values[keep])
    taken = solved @ root

    def partialled(of_rows: Array) -> Array:
        return of_rows - taken @ ((nuisance @ root).T @ of_rows)

    solved, score = partialled(fit.marginal_solve(columns)), partialled(fit.mode.derivatives.score[:, None])
    unit = _units(null)
    fitted = np.hstack([fit.precision.solve(fit.fitted_root), taken])
    residuals, spread = np.hsplit(_covariance_within(null, fit, unit, np.hstack([score, fitted])), [1])
    mean_leverage = np.vdot(spread, fitted) / (unit.max() + 1)
    scores = [
        _enlarged(residuals[rows, 0], spread[rows], fitted[rows], mean_leverage) @ solved[rows]
        for rows in pd.Series(unit).groupby(unit).indices.values()
    ]
    return YearScores(columns.T @ solved, np.array(scores), residuals[:, 0] @ solved)


def _enlarged(residuals: Array, spread: Array, fitted: Array, mean_leverage: float) -> Array:
    """One year's residuals, times a power of I - H. Its block of the hat matrix H is `spread @ fitted.T`.

    The power -1/2 restores the variance (Bell and McCaffrey, 2002). A very late event has the end of the baseline to
    itself, and needs more. So the power goes with the leverage (Cribari-Neto, 2004), as far as `_MOST_POWER`.
    """
    leverages, directions = np.linalg.eigh(spread.T @ fitted)
    leverages = np.clip(leverages, 1e-9, _MOST_LEVERAGE)
    power = -np.clip(leverages.sum() / mean_leverage / 2, 0.5, _MOST_POWER)
    gains = ((1 - leverages) ** power - 1) / leverages
    return residuals + spread @ (directions @ (gains * (residuals @ fitted @ directions)))


def _units(null: Regression) -> Index:
    unit = null.units.of_row
    if unit.max() + 1 >= _FEWEST_YEARS:
        return unit
    return np.unique(unit * len(null.panel.series_labels) + null.panel.design.series, return_inverse=True)[1]


def _covariance_within(null: Regression, fit: WorkingFit, unit: Index, columns: Array) -> Array:
    """Times the columns. It has the errors, and the random effects whose every level lies within one unit."""
    total = columns / fit.row_weights[:, None]
    for name, grouping in null.groupings.items():
        if len(np.unique(grouping.level * (unit.max() + 1) + unit)) == len(np.unique(grouping.level)):
            total += grouping.spread(fit.values.random[name] @ grouping.collect(columns))
    return total


def curve_is_zero(model: Regression, name: str, rng: np.random.Generator) -> TestResult:
    return terms_are_zero(model, [name], rng)


def terms_are_zero(model: Regression, names: Sequence[str], rng: np.random.Generator) -> TestResult:
    """Jointly, and with any parts that need them."""
    model = model.twin()
    design = model.panel.design
    tested = {term.name: term for term in design.needing(names)}
    # The series' departures stay under the null, unless they are in proportion to the curve.
    departing = [name for name, own in model.variations.items() if not isinstance(own, Multiplicative)]
    kept = [
        design.drivers[term.name].without_mean() if term.name in tested else term
        for term in design.terms
        if term.name not in tested or term.name in departing
    ]
    with model.threads():
        null = model.changed(model.panel.with_terms(kept))
        try:
            return _against(null, list(tested.values()), rng)
        except (BayestfError, np.linalg.LinAlgError):
            # Without a driver that explains nearly everything, the series are all but copies of one another.
            return _against(null.changed(errors="independent", matern=None, priors={}), list(tested.values()), rng)


def _against(null: Regression, terms: Sequence[Term], rng: np.random.Generator) -> TestResult:
    fit = null.around(optimum(null, "reml").z)
    if null.settings.errors != "independent" and null.errors.is_singular(fit.values, 1e-6):
        raise np.linalg.LinAlgError("the errors are singular")
    extended = sorted({term.driver for term in terms if isinstance(term, CurvePart)} & {*null.panel.design.drivers})
    nuisance = np.hstack([fitted_already(null, name) for name in extended]) if extended else None
    return score_test(null, fit, [alternatives_of(term, fit) for term in terms], rng, nuisance=nuisance)


def fitted_already(null: Regression, driver: str) -> Array:
    """What to partial out in testing a part. The curve was tuned to these columns, and leaves too little along them."""
    return null.panel.design.drivers[driver].main_effects(min(4, len(null.panel.steps) // 7))


def alternatives_of(term: Term, null: Conditional) -> Alternatives:
    """A part most likely has the shape of its driver's curve, if the null has that curve."""
    alternatives, slices = term.alternatives(), null.columns.panel.design.slices
    if not isinstance(term, CurvePart) or term.driver not in slices:
        return alternatives
    own = term.root_along(term.shapes.T @ null.latent()[slices[term.driver], None])
    return alternatives._replace(kinds=[*alternatives.kinds, [own]])


def score_test(
    null: Regression,
    fit: Conditional,
    alternatives: Sequence[Alternatives],
    rng: np.random.Generator,
    simulations: int = SIMULATIONS,
    nuisance: Array | None = None,
) -> TestResult:
    """Of a null model's `fit`, against any or all of the alternatives. The `nuisance` columns are partialled out."""
    nuisance = np.zeros((len(null.panel.y), 0)) if nuisance is None else nuisance
    blocks = [own.columns for own in alternatives]
    if isinstance(null.distribution, Hazard) and isinstance(fit, WorkingFit):
        part, simulated = _flipped(year_scores(null, fit, np.hstack(blocks), nuisance), rng, simulations)
        parts = [part]
    else:
        parts = _parts(null, fit, [nuisance, *blocks])
        simulated = np.vstack([on_sphere(part, rng, simulations) for part in parts])
    return calibrated_test(parts, simulated, alternatives)


def _parts(null: Regression, fit: Conditional, blocks: list[Array]) -> list[WhitenedResiduals]:
    """The first block of columns is the nuisance."""
    rows, periods, response = len(null.panel.y), len(null.panel.steps), fit.columns.reduction.data[:, -1:]
    # With very many periods the variance of their averages is as good as known.
    by_period = max(null.columns.shared_flat, 1) < periods < rows and rows * periods <= 2e7 and periods <= 1_000
    membership = indicators(null.panel.period, periods).toarray() if by_period else np.zeros((rows, 0))
    whole = fit.marginal_gram(np.hstack([membership, null.reduction.less_flat(np.hstack(blocks)), response]))
    first, nuisance = membership.shape[1], blocks[0].shape[1]
    gram = whole[first:, first:]
    floor = 1e-10 * gram[nuisance:-1, nuisance:-1].trace()
    least = 1e-8 * np.vdot(blocks[0], fit.precision.solve(blocks[0])) if nuisance else 0.0

    def part(gram: Array, dimensions: int, reweighting: float) -> WhitenedResiduals:
        values, vectors = np.linalg.eigh(gram[:nuisance, :nuisance])
        taken = gram[nuisance:, :nuisance] @ vectors[:, values > least] / np.sqrt(values[values > least])
        return whitened(gram[nuisance:, nuisance:] - taken @ taken.T, dimensions - taken.shape[1], floor, reweighting)

    of_rows = _reweighting(fit.marginal_solve(response)[:, 0], fit.row_weights) if isinstance(fit, WorkingFit) else 1.0
    room = rows - null.reduction.n_flat
    if not by_period:
        return [part(gram, room, of_rows)]
    information, sums = whole[:first, :first], whole[:first, first:]
    of_periods = _reweighting(sums[:, -1], information.diagonal()) if null.distribution else 1.0
    values, vectors = np.linalg.eigh(information)
    keep = values > 1e-9 * values[-1]
    averages = (vectors[:, keep] / np.sqrt(values[keep])).T @ sums
    between = averages.T @ averages
    parts = [part(between, len(averages), of_periods), part(gram - between, room - len(averages), of_rows)]
    return [own for own in parts if own.residuals.size] or parts[:1]


def _reweighting(scores: Array, information: Array) -> float:
    """The variance of these scores' sum, over what their mean standardized square makes it.

    It is at least one, since residuals outside the sphere of the simulated ones would be significant for that alone.
    """
    information = np.maximum(information, 1e-12 * information.max())
    return max(float(scores @ scores / information.sum() / (np.mean(scores**2 / information) + 1e-300)), 1.0)


def _flipped(years: YearScores, rng: np.random.Generator, size: int) -> tuple[WhitenedResiduals, Array]:
    """The residuals as they are, and with random signs for the years. Their scale is known."""
    values, vectors = np.linalg.eigh(years.information)
    keep = values > 1e-10 * values.sum()
    root, vectors = np.sqrt(values[keep]), vectors[:, keep]
    whiten = (vectors / root).T
    flipped = whiten @ years.scores.T @ rng.choice([-1.0, 1.0], (len(years.scores), size))
    return WhitenedResiduals((vectors * root).T, whiten @ years.total, _SCALE_KNOWN), flipped
