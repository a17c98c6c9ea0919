"""Starting points for the optimiser, from a scan of a simpler model: the likelihood can have several optima.

The simpler model has one curve and independent noise, whose variance is profiled out. It is fitted to
the period means where the series share the driver, and to the rows where they do not.
"""

import math
from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.hyper import HyperSpace
from bayestf.regression.columns import Columns
from bayestf.regression.curve_prior import CurvePrior
from bayestf.regression.error_model import ErrorModel

_LOG_SNR = np.arange(-10.0, 20.01, 0.5)
_WORTH_TRYING = 4.0
"""How far below the best, in log-likelihood, another optimum of the scan may lie."""


class _Candidate(NamedTuple):
    score: float
    log_snr: float
    log_length: float
    coefficients: Array
    """Of the reduced columns Q_z."""
    edf: float


def starting_points(columns: Columns, errors: ErrorModel, space: HyperSpace) -> list[Array]:
    """The best of the scan for all curves, then each curve's other optima in turn."""
    curves = [curve for curve in columns.curves if curve.power.size]
    found: list[list[_Candidate]] = []
    fitted = columns.formula_fit
    for curve in curves:
        found.append(_scan(columns, curve, space, fitted))
        fitted = fitted + found[-1][0].coefficients
    best = [candidates[0] for candidates in found]
    choices = [best] + [[*best[:i], other, *best[i + 1 :]] for i, row in enumerate(found) for other in row[1:]]
    if len(curves) > 1:
        # Scanned one after another, the first curve can take what belongs to the others.
        choices.append([c._replace(log_snr=0.0, coefficients=0 * fitted, edf=0.0) for c in best])
    return [_point(columns, errors, space, curves, choice) for choice in choices]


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
        padded = np.concatenate([[-np.inf], scores, [np.inf]])
        peaks = np.flatnonzero((scores > padded[:-2]) & (scores >= padded[2:]))
        for i in peaks if peaks.size else [int(np.searchsorted(_LOG_SNR, 8))]:
            coefficients = loadings @ (sd * (vectors @ (gains[i] * along)))
            edf = gains[i] @ values / room
            candidates.append(_Candidate(scores[i], _LOG_SNR[i], log_length, coefficients, edf))
        by_length.append(sorted(candidates, key=lambda candidate: -candidate.score))
    tops = [-np.inf, *(row[0].score for row in by_length), -np.inf]
    crests = [row for i, row in enumerate(by_length) if tops[i] <= tops[i + 1] >= tops[i + 2]]
    ranked = sorted((c for row in crests for c in row), key=lambda candidate: -candidate.score)
    return [c for c in ranked[:3] if c.score > ranked[0].score - _WORTH_TRYING]


def _point(
    columns: Columns,
    errors: ErrorModel,
    space: HyperSpace,
    curves: list[CurvePrior],
    choice: list[_Candidate],
) -> Array:
    reduction, layout = columns.reduction, columns.layout
    fitted = sum((candidate.coefficients for candidate in choice), columns.formula_fit)
    residuals = reduction.data[:, -1] - reduction.data[:, reduction.n_flat : -1] @ fitted
    seen = layout.counts > 0
    grid = np.bincount(layout.cell, residuals, seen.size).reshape(seen.shape) / np.maximum(layout.counts, 1)
    periods = np.sqrt(np.maximum(seen.sum(axis=0), 1))
    cov = grid.T @ grid / periods / periods[:, None]
    # The fit has taken noise out of the period means: put it back, and keep clear of singularity.
    used = min(sum(c.edf for c, curve in zip(choice, curves, strict=True) if curve.shared), 0.9)
    cov += cov.mean() * used / (1 - used)
    cov += np.diag(0.02 * cov.diagonal() + 1e-3 * cov.diagonal().mean() + (1e-4 * columns.spread) ** 2)

    values = errors.structure.nearest(cov)
    values["ar1"] = 0.9 * np.vdot(grid[1:], grid[:-1]) / (np.vdot(grid, grid) + 1e-300)
    within = ((residuals - grid.ravel()[layout.cell]) ** 2).sum() / max(layout.replicates, 1)
    values["sigma_replicate"] = math.sqrt(within + errors.replicate_floor)
    for curve, candidate in zip(curves, choice, strict=True):
        values[f"{curve.name}_snr"] = math.exp(candidate.log_snr)
        values[f"{curve.name}_length"] = math.exp(candidate.log_length)
    return space.clip(space.working(values))
