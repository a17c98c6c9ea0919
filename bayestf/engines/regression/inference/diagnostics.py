"""Statistics that show where a fitted regression does not suit its data."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError
from bayestf.engines.regression.data.panel import Panel
from bayestf.engines.regression.inference.estimate import optimum
from bayestf.engines.regression.inference.nearby import Nearby
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.regression import Regression
from bayestf.inference import serial
from bayestf.inference.optimise import Optimum
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.linalg import group_sums
from bayestf.numerics.solvers.arma import Process, filtered
from bayestf.terms.base import Term

_MOST_TESTED_JOINTLY = 50
"""Series."""


class Evidence(NamedTuple):
    size: float
    pvalue: float


def _cell_means(model: Regression, residuals: Array) -> Array:
    """(periods, series), NaN where there is no row."""
    layout = model.columns.layout
    sums = np.bincount(layout.cell, residuals, layout.counts.size).reshape(layout.shape)
    return sums / np.where(layout.counts > 0, layout.counts, np.nan)


def autocorrelation(model: Regression, fit: Conditional) -> Evidence:
    """The lag-1 correlation left in the period means, or in the series' departures from them."""
    grid, adjacent = _cell_means(model, fit.errors), np.diff(model.panel.steps) == 1
    grid = grid / np.sqrt(fit.values.cov.diagonal())
    if fit.values.arma.size:
        process, places = Process(fit.values.arma), model.panel.steps - model.panel.steps[0]
        grid = filtered(process.left, process.right, np.bincount(places, grid[:, 0]))[places, None]
    means = np.nanmean(grid, axis=1, keepdims=True)
    found = [Evidence(0.0, 1.0)]
    parts = [] if model.panel.has_period_effects else [(means, fit.values.serial_of_average)]
    parts += [(grid - means, fit.values.serial)] if grid.shape[1] > 1 else []
    for part, carry in parts:
        pairs = adjacent
        if carry:
            part, pairs = part[1:] - carry * part[:-1], adjacent[1:] & adjacent[:-1]
        part = np.nan_to_num(part)
        # Summed within periods first, so that correlated series do not count as independent evidence.
        products = (part[1:] * part[:-1]).sum(axis=1)[pairs]
        if len(products) >= 8 and products.any():
            size = products.mean() / (part**2).sum(axis=1).mean()
            spread = np.sqrt(((part.T @ part / len(part)) ** 2).sum() * len(products))
            found.append(Evidence(float(size), 4 * scipy.stats.norm.sf(abs(products.sum()) / spread)))
    return min(found, key=lambda evidence: evidence.pvalue)


def ljung_box(model: Regression, fit: Conditional, lags: int) -> tuple[Array, Array, Array]:
    """The autocorrelations of the period-mean residuals (Fang and Chan, section 6), and Q and its p-value up to each.

    Under `ar1` they are of the means' innovations. Absent periods count as steps.
    """
    means = serial.period_means(fit.errors, model.panel.period, model.panel.steps)
    carry = fit.values.serial_of_average
    means = means[1:] - carry * means[:-1] if carry else means
    return serial.ljung_box(means, lags, model.errors.ar1)


def period_effect(model: Regression, fit: Conditional) -> float:
    """The p-value of an effect that all rows of a period share, for errors that are independent between periods."""
    period, room = model.panel.period, len(model.panel.steps) - model.columns.shared_flat
    ones = np.ones((len(period), 1))
    solved = model.errors.solver(ones).at(fit.values).solve(np.column_stack([fit.errors, ones]))
    scores, information = (np.bincount(period, column) for column in solved.T)
    return float(scipy.stats.chi2.sf((scores**2 / information).sum(), room)) if room > 1 else 1.0


def shared_period_effect(model: Regression, fit: Conditional) -> Evidence:
    """The mean correlation between the residuals of two series in the same period."""
    grid = _cell_means(model, fit.errors)
    pairs = (np.isfinite(grid).sum(axis=1) * (np.isfinite(grid).sum(axis=1) - 1)).sum() / 2
    grid = np.nan_to_num(grid / np.sqrt(np.nanmean(grid**2, axis=0) + 1e-300))
    total = ((grid.sum(axis=1) ** 2).sum() - (grid**2).sum()) / 2
    return Evidence(total / pairs, scipy.stats.norm.sf(total / np.sqrt(pairs))) if pairs else Evidence(0.0, 1.0)


def within_groups(scores: Array, groups: Array) -> Evidence:
    """The correlation between two standardized residuals of one group, by an analysis of variance."""
    _, group, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if not 1 < len(sizes) < len(scores) - 2:
        return Evidence(0.0, 1.0)
    means = (np.bincount(group, scores) / sizes)[group]
    between, within = len(sizes) - 1, len(scores) - len(sizes)
    ratio = (means.var() / between) / ((scores - means).var() / within + 1e-300)
    return Evidence(float((ratio - 1) / (ratio - 1 + sizes.mean())), float(scipy.stats.f.sf(ratio, between, within)))


def standardized_residuals(fit: Conditional) -> Array:
    """Each row's residual given all the other rows', in standard deviations."""
    rows = np.arange(len(fit.residuals))
    return fit.precision.solve(fit.residuals[:, None])[:, 0] / np.sqrt(fit.precision.entries(rows, rows))


def _series_variances(model: Regression, scores: Array) -> Array:
    """Each series' mean square, or one for a series with too few rows to tell."""
    series = model.panel.design.series
    sizes = np.bincount(series)
    return np.where(sizes >= 8, np.bincount(series, scores**2) / np.maximum(sizes, 1) + 1e-300, 1.0)


def non_normality(model: Regression, fit: Conditional) -> tuple[float, float, float]:
    """Skewness, excess kurtosis and Shapiro-Wilk's p-value: of the rows or the period means, whichever is worse."""
    # Series that differ only in their noise would pass for heavy tails.
    scores = standardized_residuals(fit)
    parts = [scores / np.sqrt(_series_variances(model, scores))[model.panel.design.series]]
    if len(fit.residuals) > len(model.panel.steps) and not model.panel.has_period_effects:
        parts.append(np.nanmean(_cell_means(model, fit.errors), axis=1))
    results = [(0.0, 0.0, 1.0)]
    for part in parts:
        if len(part) >= 8 and part.std() > 0:
            part = part / part.std()
            pvalue = scipy.stats.shapiro(part[:: len(part) // 5000 + 1]).pvalue * len(parts)
            results.append((float(scipy.stats.skew(part)), float(scipy.stats.kurtosis(part)), float(pvalue)))
    return min(results, key=lambda result: result[2])


def departures_from_curve(model: Regression, fit: Conditional, name: str) -> tuple[float, Array]:
    """Score tests that the series' curves differ in level, slope, hump or strength: a p-value for any
    difference, and one for each series.
    """
    design, count = model.panel.design, model.panel.shape[1]
    term = design.term(name)
    shapes = np.column_stack([term.broad_sums(), term.columns @ fit.latent()[design.slices[name]]])
    shapes = (shapes - shapes.mean(axis=0)) / (shapes.std(axis=0) + 1e-300)
    common_solved = fit.marginal_solve(shapes)
    values, vectors = np.linalg.eigh(shapes.T @ common_solved)
    keep = values > 1e-8 * np.vdot(shapes, fit.precision.solve(shapes))
    whiten = vectors[:, keep] / np.sqrt(values[keep])

    # What all series do alike is no difference between them, so it is partialled out.
    own = Grouping(design.series, count, shapes)
    common, solved = own.matrix.T @ common_solved @ whiten, fit.precision.solve(fit.residuals[:, None])[:, 0]
    scores = own.matrix.T @ solved - common @ (solved @ shapes @ whiten)
    explained = np.hstack([fit.explained_root(own.matrix), common])
    variances = np.zeros(count)
    if model.errors.structure.compound and not model.distribution:
        variances = _series_variances(model, standardized_residuals(fit))

    def pvalue(series: slice, gram: Array) -> float:
        """`gram` is that of these series' columns under V⁻¹."""
        columns = slice(series.start * own.width, series.stop * own.width)
        values, vectors = np.linalg.eigh(gram - explained[columns] @ explained[columns].T)
        keep = values > 1e-6 * gram.trace() * own.width / len(gram)
        score = ((scores[columns] @ vectors[:, keep]) ** 2 / values[keep]).sum()
        return _score_pvalue(score, keep.sum(), variances[series], own.counts[series]) if keep.any() else 1.0

    if count > _MOST_TESTED_JOINTLY:
        each = np.array(
            [pvalue(slice(i, i + 1), _gram_on(model, fit, rows, shapes)) for i, rows in enumerate(own.rows)]
        )
        return min(count * each.min(), 1.0), each
    gram = own.matrix.T @ fit.precision.solve(own.matrix.toarray())
    blocks = gram.reshape(count, own.width, count, own.width)
    each = np.array([pvalue(slice(i, i + 1), blocks[i, :, i]) for i in range(count)])
    return min(count * each.min(), pvalue(slice(0, count), gram)), each


def _gram_on(model: Regression, fit: Conditional, rows: Index, columns: Array) -> Array:
    """C'V⁻¹C, for columns that are taken as zero outside these rows."""
    if len(rows) ** 2 < len(columns) and not (model.distribution or model.spatial or model.errors.serial):
        return columns[rows].T @ fit.precision.entries(rows[:, None], rows) @ columns[rows]
    masked = np.zeros(columns.shape)
    masked[rows] = columns[rows]
    return columns[rows].T @ fit.precision.solve(masked)[rows]


def _score_pvalue(score: float, df: int, variances: Array, sizes: Array) -> float:
    """One variance for all series is too small for a noisy one, so those are judged by their own `variances`."""
    squares, room = variances @ sizes, sizes.sum() - df
    if squares > 0 and room > 0:
        unequal = (variances**2 @ sizes) * sizes.sum() / squares**2
        if (scale := unequal * (squares - score) / room) > 1:
            return float(scipy.stats.f.sf(score / (scale * df), df, room))
    return float(scipy.stats.chi2.sf(score, df))


def weight_scores(model: Regression, fit: Conditional) -> Array:
    """Each series' weight in its standard errors, as a coefficient of a regression on the other series."""
    errors, values = model.errors, fit.values
    weights, noise = errors.best_average(values)
    cov = errors.cell_cov(values)
    room = max(len(model.panel.steps) - model.columns.shared_flat - len(weights) + 1, 1)
    return weights / np.sqrt(np.maximum(noise * np.linalg.inv(cov).diagonal() - weights**2, 1e-300) / room)


def shared_pattern(null: Regression, term: Term, pattern: Array) -> bool:
    """Whether response and driver both follow a pattern (periods, k) that the model without drivers lacks."""
    layout, sizes = null.columns.layout, np.bincount(null.panel.period)[:, None]

    def period_residuals(columns: Array) -> Array:
        return group_sums(null.reduction.less_flat(columns), layout.period_starts) / sizes

    # A smooth of time has the pattern as surely as a term of the formula does.
    reduction, of_rows = null.reduction, pattern[layout.period]
    fitted = reduction.times(reduction.collect(of_rows, reduction.data.shape[1] - 1))
    beyond = group_sums(of_rows - fitted, layout.period_starts) / sizes
    _, singular, directions = np.linalg.svd(beyond, full_matrices=False)
    lacking = directions[singular > 0.1 * np.linalg.norm(pattern - pattern.mean(axis=0), axis=0).max()]
    basis = np.linalg.qr(period_residuals(of_rows @ lacking.T)).Q
    room = len(sizes) - null.columns.shared_flat - basis.shape[1]
    if not basis.size or room < 3:
        return False
    series = period_residuals(np.column_stack([null.reduction.data[:, -1], term.broad_sums()]))
    share = np.minimum(((basis.T @ series) ** 2).sum(axis=0) / ((series**2).sum(axis=0) + 1e-300), 1 - 1e-12)
    follows = (scipy.stats.f.sf(share / (1 - share) * room / basis.shape[1], basis.shape[1], room) < 0.01) & (
        share > 0.08
    )
    return bool(follows[0] and follows[1:].any())


def pattern_of_rows(null: Regression, term: Term, pattern: Array) -> tuple[Evidence, Evidence]:
    """The shares of the response and of a driver that a pattern (rows, k) explains, beyond the model without it."""
    fit, terms = null.around(optimum(null, "reml").z), null.reduction.data[:, :-1]
    size = np.linalg.norm(pattern - pattern.mean(axis=0))
    vectors, singular, _ = np.linalg.svd(pattern - terms @ (terms.T @ pattern), full_matrices=False)
    lacking = vectors[:, singular > 0.2 * size + 1e-9]
    width, room = lacking.shape[1], len(pattern) - null.reduction.n_flat - lacking.shape[1]
    if not width or room < 3:
        return Evidence(0.0, 1.0), Evidence(0.0, 1.0)

    def explained(values: Array) -> Evidence:
        columns = np.column_stack([lacking, values])
        gram = columns.T @ fit.marginal_solve(columns)
        share = gram[-1, :-1] @ np.linalg.solve(gram[:-1, :-1], gram[-1, :-1]) / (gram[-1, -1] + 1e-300)
        return Evidence(float(share), float(scipy.stats.beta.sf(share, width / 2, room / 2)))

    return explained(fit.columns.reduction.data[:, -1]), explained(term.broad_sums()[:, 0])


def shares_explained_by_others(columns: Array, panel: Panel) -> Array:
    """For each column, R² on the rest, once the formula's terms are taken out of all. Zero if none is left."""
    left = panel.less_formula(columns)
    shares = np.zeros(columns.shape[1])
    for i in np.flatnonzero(np.linalg.norm(left, axis=0) > 1e-9 * np.linalg.norm(columns, axis=0)):
        others = np.delete(left, i, axis=1)
        explained = others @ np.linalg.lstsq(others, left[:, i])[0]
        shares[i] = explained @ explained / (left[:, i] @ left[:, i])
    return shares


def gain_from_other_window(model: Regression, nearby: Nearby | None, others: Sequence[Term], covered: Array) -> float:
    """What the restricted log-likelihood of the `covered` rows gains with these terms in their namesakes' place."""
    rows = np.flatnonzero(covered)
    if 2 * len(rows) < len(covered):
        return 0.0

    def loglik(panel: Panel, climb: Callable[[Nearby, Regression], Optimum]) -> float:
        again = model.changed(panel if covered.all() else panel.take(rows)).twin()
        with again.threads():
            found = climb(nearby, again) if nearby and nearby.suits(again) else optimum(again, "reml")
            return found.value - again.space.log_prior(found.z, fit_only=True)[0]

    try:
        swapped = reduce(Panel.with_term, others, model.panel)
        return loglik(swapped, Nearby.optimum_of_other_curves) - loglik(model.panel, Nearby.optimum)
    except (BayestfError, np.linalg.LinAlgError):
        return 0.0  # too few of the rows have the other window to judge it
