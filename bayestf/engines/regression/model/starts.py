"""Starting points for the optimiser, from a scan of a simpler model: the likelihood can have several optima.

The simpler model has one curve and independent noise, whose variance is profiled out. It is fitted to
the period means where the series share the driver, and to the rows where they do not.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.core.hyper import HyperSpace, split_among
from bayestf.engines.regression.covariances.spatial import SpatialErrors
from bayestf.engines.regression.model.columns import Columns, PlacedTerm
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.parameters import Parameters, State
from bayestf.inference.optimise import Surrogate, with_prior
from bayestf.numerics.correlation import partial_autocorrelations
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.linalg import inverse, inverse_root, square_root
from bayestf.numerics.solvers.base import ErrorValues
from bayestf.terms.base import ParametricCurve
from bayestf.terms.penalties import TermPrior

Guess: TypeAlias = Callable[[Array, float], dict[str, Any]]
"""From residuals, and the share of the period means' degrees of freedom that was used, to values of the errors."""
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


def starting_points(parameters: Parameters, guess: Guess) -> list[Array]:
    """The best choice for every part of the model, then each part's other choices in turn."""
    columns, reduction, space = parameters.columns, parameters.columns.reduction, parameters.space
    found: list[list[_Candidate]] = []
    fitted = columns.formula_fit
    for curve, part in parameters.nonlinear_terms.items():
        if isinstance(part, ParametricCurve):
            target = reduction.data[:, -1] @ reduction.data[:, reduction.n_flat : -1] - fitted
            found.append(
                [_Candidate(0, *start, 0) for start in part.starts(reduction.loadings[:, curve.columns], target)]
            )
            fitted = fitted + found[-1][0].coefficients
    even = [candidates[0] for candidates in found]
    for curve in columns.curves:
        if curve.prior:
            found.append(_scan(columns, curve, curve.prior, space, fitted))
            fitted = fitted + found[-1][0].coefficients
            even.append(_Candidate(0, found[-1][0].values | {f"{curve.name}_snr": 1.0}, np.zeros(len(fitted)), 0))

    best = [candidates[0] for candidates in found]
    choices = [best] + [[*best[:i], other, *best[i + 1 :]] for i, row in enumerate(found) for other in row[1:]]
    if isinstance(parameters.errors, SpatialErrors):
        choices = [even]  # the scan takes the field for signal
    elif len(parameters.penalized) > 1:
        choices.append(even)  # scanned one after another, the first curve can take what belongs to the others
    first, *others = (_values(parameters, choice, guess) for choice in choices)
    nonlinear = (hyper for part in parameters.nonlinear_terms.values() for hyper in part.hypers)
    zeros = {hyper.name: np.zeros(hyper.size or 1) for hyper in nonlinear}
    return [space.clip(space.working(zeros | values)) for values in first + [row[0] for row in others]]


def rescanned(parameters: Parameters, fit: Conditional, z: Array) -> list[Array]:
    """z, and z moved to any other peak that one curve's smoothing has when the fit's noise is taken as known."""
    found = [z]
    for curve, where in parameters.free_smoothing:
        root = prior_cov.root(prior_cov.block(fit.prior, curve.columns))
        whiten = 1 / root if root.ndim == 1 else np.linalg.inv(root)
        white_root = prior_cov.times(whiten, fit.root[curve.penalized_places])
        kept, vectors = np.linalg.eigh(white_root @ white_root.T)
        kept = np.clip(kept, 1e-14, 1)
        information = 1 / kept - 1
        along = prior_cov.times(whiten, fit.mean[curve.penalized_places]) @ vectors / kept
        ratios = np.exp(_LOG_SNR - z[where])[:, None]
        scores = 0.5 * (along**2 / (1 / ratios + information) - np.log1p(ratios * information)).sum(axis=1)
        scores += _log_prior_of_ratios(parameters.space, curve)
        peaks = _peaks(scores)
        nearest = peaks[np.abs(_LOG_SNR[peaks] - z[where]).argmin()] if peaks.size else None
        for i in peaks[(peaks != nearest) & (scores[peaks] > scores.max() - _WORTH_TRYING)]:
            found.append(np.where(np.arange(len(z)) == where, _LOG_SNR[i], z))
    return found


def working_surrogate(parameters: Parameters, fit: Conditional) -> Surrogate:
    """The restricted likelihood of the smoothing in a fit's working model, whose cost is free of the rows."""
    flat = fit.columns.reduction.n_flat
    taken = inverse_root(fit.information[:flat, :flat])[0] @ np.column_stack(
        [fit.information[:flat, flat:], fit.score[:flat]]
    )
    information = fit.information[flat:, flat:] - taken[:, :-1].T @ taken[:, :-1]
    score, values = fit.score[flat:] - taken[:, -1] @ taken[:, :-1], fit.values
    grad_errors = ErrorValues(
        0 * values.cov, random={name: 0 * own for name, own in values.random.items()}, field=0 * values.field
    )

    def objective(z: Array) -> tuple[float, Array]:
        state, pullback = parameters.state(z)
        penalty, prior_logdet = prior_cov.precision(state.prior)
        cov, logdet = inverse(prior_cov.add(information.copy(), penalty))
        mean = cov @ score
        moment = cov + np.outer(mean, mean)
        scaled = penalty**2 * moment.diagonal() if penalty.ndim == 1 else penalty @ moment @ penalty
        return 0.5 * (score @ mean - logdet - prior_logdet), pullback(State(grad_errors, 0.5 * (scaled - penalty)))

    space = parameters.space
    return Surrogate(with_prior(objective, space, fit_only=True), space.marking(parameters.smoothing_names))


def _log_prior_of_ratios(space: HyperSpace, curve: PlacedTerm) -> Array | float:
    snr = space.hypers.get(f"{curve.name}_snr")
    return snr.prior.log_density(_LOG_SNR)[0] if snr and snr.prior_in_fit else 0.0


def _peaks(scores: Array) -> Index:
    padded = np.concatenate([[-np.inf], scores, [np.inf]])
    return np.flatnonzero((scores > padded[:-2]) & (scores >= padded[2:]))


def _scan(columns: Columns, curve: PlacedTerm, prior: TermPrior, space: HyperSpace, fitted: Array) -> list[_Candidate]:
    """Over the signal-to-noise ratio, at five points along the range of the penalty's own hyperparameters."""
    reduction = columns.reduction
    data = columns.period_means if curve.shared else reduction.data
    basis = data[:, reduction.n_flat : -1]
    y = data[:, -1] - basis @ fitted
    room = len(data) - (columns.shared_flat if curve.shared else reduction.n_flat)
    loadings = reduction.loadings[:, curve.columns]
    information, score = loadings.T @ (basis.T @ basis) @ loadings, (y @ basis) @ loadings

    hypers = [space.hypers[hyper.name] for hyper in prior.penalty_hypers]
    ranges = [hyper.support or hyper.limits for hyper in hypers for _ in range(hyper.size or 1)]
    lowest, highest = np.reshape(ranges, (-1, 2)).T
    rows = []
    for point in np.linspace(lowest, highest, 5 if hypers else 1):
        shape = prior.penalty.covariance(point)[0]
        shape = shape / np.vdot(prior.power, shape) / (1 if curve.shared else columns.layout.n_series)
        root = square_root(shape) if prior.penalty.dense else np.sqrt(shape)
        values, vectors = np.linalg.eigh(prior_cov.loaded(prior_cov.loaded(information, root).T, root))
        values, along = np.maximum(values, 0), prior_cov.loaded(score, root) @ vectors
        gains = 1 / (np.exp(-_LOG_SNR)[:, None] + values)
        rss = np.maximum(y @ y - gains @ along**2, 1e-12 * (y @ y) + 1e-300)
        logdet = np.log1p(np.exp(_LOG_SNR)[:, None] * values).sum(axis=1)
        scores = _log_prior_of_ratios(space, curve) - 0.5 * (room * np.log(rss) + logdet)

        named = {hyper.name: hyper.value(own if hyper.size else own[0]) for hyper, own in split_among(hypers, point)}
        peaks, candidates = _peaks(scores), []
        for i in peaks if peaks.size else [int(np.searchsorted(_LOG_SNR, 8))]:
            coefficients = loadings @ prior_cov.times(root, vectors @ (gains[i] * along))
            used = gains[i] @ values / room if curve.shared else 0.0
            ratio = {f"{curve.name}_snr": math.exp(_LOG_SNR[i])}
            candidates.append(_Candidate(scores[i], named | ratio, coefficients, used))
        rows.append(sorted(candidates, key=lambda candidate: -candidate.score))

    tops = [-np.inf, *(row[0].score for row in rows), -np.inf]
    crests = [row for i, row in enumerate(rows) if tops[i] <= tops[i + 1] >= tops[i + 2]]
    ranked = sorted(itertools.chain(*crests), key=lambda candidate: -candidate.score)
    return [candidate for candidate in ranked[:3] if candidate.score > ranked[0].score - _WORTH_TRYING]


def _values(parameters: Parameters, choice: list[_Candidate], guess: Guess) -> list[dict[str, Any]]:
    """Natural values for these curves, with the best guess at the errors and random terms, then the other guesses."""
    columns, reduction = parameters.columns, parameters.columns.reduction
    fitted = sum((candidate.coefficients for candidate in choice), columns.formula_fit)
    residuals = reduction.data[:, -1] - reduction.data[:, reduction.n_flat : -1] @ fitted
    guesses = []
    for term in sorted(parameters.random_terms, key=lambda term: term.driver is not None):
        guesses.append(term.starts(residuals))
        residuals = term.swept(residuals)
    if arma := parameters.errors.arma:
        ar = np.clip(partial_autocorrelations(residuals, arma.p), -0.95, 0.95)
        first_ma = (0, -0.6, 0.6) if arma.q else (0,)
        guesses.append([{"ar": ar, "ma": first * np.eye(1, arma.q)[0]} for first in first_ma])
    used = min(sum(candidate.used for candidate in choice), 0.9)
    best = guess(residuals, used)
    for values in (*(candidate.values for candidate in choice), *(row[0] for row in guesses)):
        best |= values
    return [best, *(best | other for row in guesses for other in row[1:])]


def guess_errors(parameters: Parameters, residuals: Array, used: float) -> dict[str, Any]:
    columns, errors, layout = parameters.columns, parameters.errors, parameters.errors.layout
    if isinstance(errors, SpatialErrors):
        return errors.guess(residuals)
    seen = layout.counts > 0
    residuals = residuals if errors.row_sd is None else residuals / errors.row_sd
    grid = np.bincount(layout.cell, residuals, seen.size).reshape(seen.shape) / np.maximum(layout.counts, 1)
    periods = np.sqrt(np.maximum(seen.sum(axis=0), 1))
    cov = grid.T @ grid / periods / periods[:, None]
    # The fit has taken noise out of the period means: put it back, and keep clear of singularity.
    cov += cov.mean() * used / (1 - used)
    cov += np.diag(0.02 * cov.diagonal() + 1e-3 * cov.diagonal().mean() + (1e-4 * columns.spread) ** 2)

    values = errors.structure.nearest(cov)
    values["ar1"] = 0.9 * np.vdot(grid[1:], grid[:-1]) / (np.vdot(grid, grid) + 1e-300)
    means = grid.mean(axis=1)
    values["ar1_shared"] = 0.9 * (means[1:] @ means[:-1]) / (means @ means + 1e-300)
    within = ((residuals - grid.ravel()[layout.cell]) ** 2).sum() / max(layout.replicates, 1)
    values["sigma_replicate"] = math.sqrt(within + errors.replicate_floor)
    return values
