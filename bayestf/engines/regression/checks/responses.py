"""What is doubtful about a family: separation, dispersion, zeros, and correlation that its errors leave out."""

from collections.abc import Iterator

import numpy as np
import scipy
import scipy.linalg

from bayestf.core.arrays import Array
from bayestf.engines.regression.checks.remedies import (
    alike_within_periods,
    autocorrelated,
)
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.predictive import Predictive, normal_scores, of_fitted_rows
from bayestf.engines.regression.generalized.laplace import WorkingFit
from bayestf.engines.regression.generalized.latent_effects import LatentErrors
from bayestf.engines.regression.generalized.model import Generalized
from bayestf.inference import serial
from bayestf.numerics.linalg import add_to_diagonal, cholesky
from bayestf.reporting.findings import ALARM, LEAST_AUTOCORRELATION, Finding, non_normal_shape
from bayestf.responses.base import LOG, LOGIT

_MOST_WHITENED = 2_000
"""Periods, whose covariance is formed whole."""


def family_findings(fitted: Fitted) -> Iterator[Finding]:
    model, fit = fitted.model, fitted.conditional
    if not (isinstance(model, Generalized) and isinstance(fit, WorkingFit)):
        return
    y, family = model.panel.y, model.distribution
    given = Predictive(family, fit.mode.eta, 0 * y, fit.response.theta[None])
    found = [*_dispersion(model, fit, given), *_zeros(model, given)]
    yield from found
    # An effect of each cell takes up its own row's residual, which then says nothing about the distribution.
    if not found and isinstance(model.errors, LatentErrors) and not model.errors.of_cells:
        yield from _shape(fitted, normal_scores(given.uniform_residuals(y)))
    if fitted.timed:
        yield from _autocorrelation(fitted, model, fit)
        yield from _periods(fitted, model, fit)


def _dispersion(model: Generalized, fit: WorkingFit, given: Predictive) -> Iterator[Finding]:
    y, room = model.panel.y, len(model.panel.y) - fit.total_edf
    if model.distribution.own_noise or room < 3:
        return
    mean, variance = given.moments()
    ratio = ((y - mean) ** 2 / (variance + 1e-300)).sum() / room
    # Pearson's statistic has heavier tails than chi-square where the means are small.
    spread = np.sqrt(np.mean(2 + 1 / np.maximum(variance, 1 / len(y))) / room)
    if ratio > 1.2 and scipy.stats.norm.sf((np.cbrt(ratio) - 1) * 3 / spread) < ALARM:
        yield Finding(
            "overdispersion",
            f"The response varies {ratio:.1f} times as much as a {model.distribution.words} one can "
            "(overdispersion), so the bands are too narrow.",
            'Use family="negative_binomial".'
            if model.distribution.link == LOG
            else "Number the rows in a column, and add (1 | that column) to the formula.",
        )


def _zeros(model: Generalized, given: Predictive) -> Iterator[Finding]:
    if not model.distribution.has_zeros or (model.distribution.link == LOGIT and model.distribution.own_noise):
        return
    chances, zeros = given.cdf(0 * model.panel.y), int((model.panel.y == 0).sum())
    expected, spread = chances.sum(), np.sqrt((chances * (1 - chances)).sum())
    if zeros > 1.1 * expected + 2 and zeros - expected > scipy.stats.norm.isf(ALARM) * spread + 0.5:
        wider = 'Try family="negative_binomial". ' if model.settings.family == "poisson" else ""
        wider = 'Try family="hurdle_gamma". ' if model.settings.family == "tweedie" else wider
        yield Finding(
            "excess-zeros",
            f"The response has {zeros:,} zeros, where the model expects {expected:,.0f}.",
            wider
            + 'If they have a cause of their own, fit the presence apart: "I(y > 0) ~ ..." with family="binomial".',
        )


def _shape(fitted: Fitted, scores: Array) -> Iterator[Finding]:
    if shape := non_normal_shape(scores):
        worst = fitted.alignment.rows.name(fitted.alignment.used[np.abs(scores).argmax()])
        yield Finding(
            "distribution",
            f"The quantile residuals are not normal ({shape}), so the family may not suit; the largest is in {worst}.",
            'Check that row, and look at plot(kind="predictive").',
        )


def _autocorrelation(fitted: Fitted, model: Generalized, fit: WorkingFit) -> Iterator[Finding]:
    panel, errors = model.panel, model.errors
    if len(panel.steps) - model.columns.shared_flat < 8 or fitted.alignment.times.kind == "label":
        return
    if not errors.ar1:
        scores = normal_scores(of_fitted_rows(fitted).uniform_residuals(panel.y))
        means, remedy = serial.period_means(scores, panel.period, panel.steps), "use ar1=True"
    elif isinstance(errors, LatentErrors) and len(panel.steps) <= _MOST_WHITENED:
        means = serial.period_means(_white_means(model, fit), np.arange(len(panel.steps)), panel.steps)
        # Effects of the cells have one persistence for all. The negative binomial's noise takes their place.
        has_cells = errors.of_cells and panel.shape[1] > 1 and model.settings.family == "poisson"
        remedy = 'use family="negative_binomial"' if has_cells else "add the response's own past"
    else:
        return
    size, _, pvalue = (part[0] for part in serial.ljung_box(means, 1, 0))
    if pvalue < ALARM and abs(size) > LEAST_AUTOCORRELATION:
        yield autocorrelated(fitted, size, remedy)


def _white_means(model: Generalized, fit: WorkingFit) -> Array:
    """The periods' mean working residuals, with the correlation that AR(1) errors give them taken out."""
    layout, noise = model.layout, 1 / fit.row_weights
    weights = 1 / (noise + fit.values.cov.diagonal()[layout.series])
    weights /= np.bincount(layout.period, weights)[layout.period]
    shares = np.bincount(layout.cell, weights, layout.counts.size).reshape(layout.shape)
    cov = shares @ fit.values.cov @ shares.T * fit.values.serial ** np.abs(layout.steps[:, None] - layout.steps)
    root = cholesky(add_to_diagonal(cov, np.bincount(layout.period, weights**2 * noise)))
    return scipy.linalg.solve_triangular(root, np.bincount(layout.period, weights * fit.errors), lower=True)


def _periods(fitted: Fitted, model: Generalized, fit: WorkingFit) -> Iterator[Finding]:
    panel = model.panel
    periods, room = len(panel.steps), len(panel.steps) - model.columns.shared_flat
    shared = model.errors.structure.correlated or model.has_random_periods
    if shared or len(panel.y) == periods or room < 2 or (model.spatial and model.spatial.coupled):
        return
    solved = fit.precision.solve(np.column_stack([fit.residuals, np.ones(len(panel.y))]))
    between = (np.bincount(panel.period, solved[:, 0]) ** 2 / np.bincount(panel.period, solved[:, 1])).sum()
    within = max((fit.rss - between) / (len(panel.y) - periods), 1)
    if scipy.stats.chi2.sf(between / within, room) < ALARM:
        yield alike_within_periods(fitted, has_series=panel.shape[1] > 1 and not model.spatial)
