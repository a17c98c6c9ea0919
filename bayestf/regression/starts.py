"""Starting points for the optimiser, from a scan of a simpler model: the likelihood can have several optima.

The simpler model has one curve and independent noise, whose variance is profiled out. It is fitted to
the period means where the series share the driver, and to the rows where they do not.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.core.hyper import HyperSpace
from bayestf.numerics.stable import partial_autocorrelations
from bayestf.regression.columns import Columns
from bayestf.regression.conditional import Conditional
from bayestf.regression.curve_prior import CurvePrior
from bayestf.regression.held import RationalLag
from bayestf.regression.parameters import Parameters
from bayestf.regression.spatial import SpatialErrors

Guess = Callable[[Array], dict[str, Any]]
"""From residuals to natural values of the errors."""
_LOG_SNR = np.arange(-10.0, 20.01, 0.5)
_WORTH_TRYING = 4.0
"""How far below the best, in log-likelihood, another optimum of the scan may lie."""


class _Candidate(NamedTuple):
    score: float
    values: dict[str, Any]
    """Of the curve's hyperparameters."""
    coefficients: Array
    """Of the reduced columns Q_z."""
    used: float
    """The share of the period means' degrees of freedom that it takes."""


def starting_points(parameters: Parameters, guess: Guess | None = None) -> list[Array]:
    """The best choice for every part of the model, then each part's other choices in turn."""
    columns, lags = parameters.columns, [part for part in parameters.held if isinstance(part, RationalLag)]
    reduction, curves = columns.reduction, [curve for curve in columns.curves if curve.smooth]
    found: list[list[_Candidate]] = []
    fitted = columns.formula_fit
    for lag in lags:
        target = reduction.data[:, -1] @ reduction.data[:, reduction.n_flat : -1] - fitted
        found.append(
            [_Candidate(0, *start, 0) for start in lag.starts(reduction.loadings[:, lag.curve.columns], target)]
        )
        fitted = fitted + found[-1][0].coefficients
    for curve in curves:
        found.append(_scan(columns, curve, parameters.space, fitted))
        fitted = fitted + found[-1][0].coefficients
    best = [candidates[0] for candidates in found]
    choices = [best] + [[*best[:i], other, *best[i + 1 :]] for i, row in enumerate(found) for other in row[1:]]
    plain = zip(curves, best[len(lags) :], strict=True)
    even = best[: len(lags)] + [_Candidate(0, c.values | {f"{k.name}_snr": 1.0}, 0 * fitted, 0) for k, c in plain]
    if isinstance(parameters.errors, SpatialErrors):
        choices = [even]  # the scan takes the field for signal
    elif len(curves) > 1:
        choices.append(even)  # scanned one after another, the first curve can take what belongs to the others
    first, *others = (_values(parameters, choice, guess) for choice in choices)
    whitened = {hyper.name: np.zeros(hyper.size or 1) for part in parameters.held for hyper in part.hypers}
    space = parameters.space
    return [space.clip(space.working(whitened | values)) for values in first + [row[0] for row in others]]


def rescanned(parameters: Parameters, fit: Conditional, z: Array) -> list[Array]:
    """z, and z moved to any other peak that one curve's smoothing has when the fit's noise is taken as known."""
    found = [z]
    for curve in parameters.columns.curves:
        if (where := parameters.position(f"{curve.name}_snr")) is None:
            continue
        own = np.r_[curve.columns] + fit.columns.reduction.n_flat
        sd = np.sqrt(fit.variances[curve.columns])
        kept, vectors = np.linalg.eigh(fit.root[own] @ fit.root[own].T / sd / sd[:, None])
        kept = np.clip(kept, 1e-14, 1)
        values, along, ratios = (
            1 / kept - 1,
            (fit.mean[own] / sd) @ vectors / kept,
            np.exp(_LOG_SNR - z[where])[:, None],
        )
        scores = 0.5 * (along**2 / (1 / ratios + values) - np.log1p(ratios * values)).sum(axis=1)
        snr = parameters.space.hypers[f"{curve.name}_snr"]
        scores += snr.prior.log_density(_LOG_SNR)[0] if snr.prior_in_fit else 0
        peaks = _peaks(scores)
        nearest = peaks[np.abs(_LOG_SNR[peaks] - z[where]).argmin()] if peaks.size else None
        for i in peaks[(peaks != nearest) & (scores[peaks] > scores.max() - _WORTH_TRYING)]:
            found.append(np.where(np.arange(len(z)) == where, _LOG_SNR[i], z))
    return found


def _peaks(scores: Array) -> Index:
    padded = np.concatenate([[-np.inf], scores, [np.inf]])
    return np.flatnonzero((scores > padded[:-2]) & (scores >= padded[2:]))


def _scan(columns: Columns, curve: CurvePrior, space: HyperSpace, fitted: Array) -> list[_Candidate]:
    reduction, series = columns.reduction, columns.layout.n_series
    flat = reduction.n_flat
    data = columns.period_means if curve.shared else reduction.data
    basis = data[:, flat:-1]
    y = data[:, -1] - basis @ fitted
    room = len(data) - (columns.shared_flat if curve.shared else flat)
    loadings = reduction.loadings[:, curve.columns]
    information, score = loadings.T @ (basis.T @ basis) @ loadings, (y @ basis) @ loadings
    snr, length = space.hypers.get(f"{curve.name}_snr"), space.hypers.get(f"{curve.name}_length")
    prior = snr.prior.log_density(_LOG_SNR)[0] if snr and snr.prior_in_fit else 0.0
    log_lengths = np.linspace(*(length.support or length.limits), 5) if length else [math.inf]

    by_length = []
    for log_length in log_lengths:
        candidates = []
        shape = curve.shape(log_length)
        sd = np.sqrt(shape / (curve.power @ shape) / (1 if curve.shared else series))
        values, vectors = np.linalg.eigh(information * sd * sd[:, None])
        values, along = np.maximum(values, 0), (score * sd) @ vectors
        gains = 1 / (np.exp(-_LOG_SNR)[:, None] + values)
        rss = np.maximum(y @ y - gains @ along**2, 1e-12 * (y @ y) + 1e-300)
        scores = prior - 0.5 * (room * np.log(rss) + np.log1p(np.exp(_LOG_SNR)[:, None] * values).sum(axis=1))
        peaks = _peaks(scores)
        for i in peaks if peaks.size else [int(np.searchsorted(_LOG_SNR, 8))]:
            coefficients = loadings @ (sd * (vectors @ (gains[i] * along)))
            named = {f"{curve.name}_snr": math.exp(_LOG_SNR[i]), f"{curve.name}_length": math.exp(log_length)}
            candidates.append(_Candidate(scores[i], named, coefficients, curve.shared * gains[i] @ values / room))
        by_length.append(sorted(candidates, key=lambda candidate: -candidate.score))
    tops = [-np.inf, *(row[0].score for row in by_length), -np.inf]
    crests = [row for i, row in enumerate(by_length) if tops[i] <= tops[i + 1] >= tops[i + 2]]
    ranked = sorted((c for row in crests for c in row), key=lambda candidate: -candidate.score)
    return [c for c in ranked[:3] if c.score > ranked[0].score - _WORTH_TRYING]


def _values(parameters: Parameters, choice: list[_Candidate], guess: Guess | None) -> list[dict[str, Any]]:
    """Natural values for these curves, with the best guess at the errors and random terms, then the other guesses."""
    columns, reduction = parameters.columns, parameters.columns.reduction
    fitted = sum((candidate.coefficients for candidate in choice), columns.formula_fit)
    residuals = reduction.data[:, -1] - reduction.data[:, reduction.n_flat : -1] @ fitted
    guesses = []
    for term in sorted(parameters.terms, key=lambda term: term.driver is not None):
        guesses.append(term.starts(residuals))
        residuals = term.swept(residuals)
    if arma := parameters.errors.arma:
        ar = np.clip(partial_autocorrelations(residuals, arma.p), -0.95, 0.95)
        guesses.append(
            [{"ar": ar, "ma": first * np.eye(1, arma.q)[0]} for first in (0, -0.6, 0.6)[: 3 if arma.q else 1]]
        )
    used = min(sum(candidate.used for candidate in choice), 0.9)
    best = guess(residuals) if guess else _of_errors(parameters, residuals, used)
    for values in (*(candidate.values for candidate in choice), *(row[0] for row in guesses)):
        best |= values
    return [best, *(best | other for row in guesses for other in row[1:])]


def _of_errors(parameters: Parameters, residuals: Array, used: float) -> dict[str, Any]:
    columns, errors, layout = parameters.columns, parameters.errors, parameters.errors.layout
    if isinstance(errors, SpatialErrors):
        return errors.guess(residuals)
    seen, residuals = layout.counts > 0, residuals if errors.row_sd is None else residuals / errors.row_sd
    grid = np.bincount(layout.cell, residuals, seen.size).reshape(seen.shape) / np.maximum(layout.counts, 1)
    periods = np.sqrt(np.maximum(seen.sum(axis=0), 1))
    cov = grid.T @ grid / periods / periods[:, None]
    # The fit has taken noise out of the period means: put it back, and keep clear of singularity.
    cov += cov.mean() * used / (1 - used)
    cov += np.diag(0.02 * cov.diagonal() + 1e-3 * cov.diagonal().mean() + (1e-4 * columns.spread) ** 2)

    values = errors.structure.nearest(cov)
    values["ar1"] = 0.9 * np.vdot(grid[1:], grid[:-1]) / (np.vdot(grid, grid) + 1e-300)
    within = ((residuals - grid.ravel()[layout.cell]) ** 2).sum() / max(layout.replicates, 1)
    values["sigma_replicate"] = math.sqrt(within + errors.replicate_floor)
    return values
