"""Smoothing parameters by generalized cross-validation and by leave-one-out cross-validation."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.engines.regression.covariances.error_model import ErrorModel
from bayestf.engines.regression.generalized.model import Generalized
from bayestf.engines.regression.model.columns import PlacedTerm
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.normal import NormalRegression
from bayestf.engines.regression.model.regression import Regression
from bayestf.inference.optimise import Objective, Optimum, maximise
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.likelihood.smoothing import SmoothingPath, minimise_on_grid
from bayestf.numerics.linalg import inverse_root
from bayestf.numerics.solvers.base import ErrorValues, Precision
from bayestf.terms.penalties import SNR_LIMITS

_BASE = 3.0
"""The log signal-to-noise ratio at which a path is decomposed: the middle of its range."""
_MOST_ITERATIONS = 200


def published_iteration(model: NormalRegression, z: Array) -> Array | None:
    """Hansen, Chan and Stenseth's scheme, from Ω ∝ I: λ by GCV on the whitened rows, then Ω from the
    residuals (their 2.4), until neither moves. None if it collapses. Lengths stay as they are in z.

    λ is the lowest minimum of GCV, as the paper defines it. Where that collapses, the search is made
    locally, as `mgcv::magic` makes it, which sometimes stays in the basin of a smoother fit.
    """
    found = _iterate(model, z, local=False)
    return _iterate(model, z, local=True) if found is None else found


def _iterate(model: NormalRegression, z: Array, *, local: bool) -> Array | None:
    errors = model.errors
    periods, series = model.layout.shape
    start = errors.structure.nearest(np.eye(series) * model.columns.spread**2 / errors.typical) | {
        "ar1": 0.0,
        "ar1_shared": 0.0,
    }
    z = model.space.working(model.space.values(z) | start)
    rows = len(model.panel.y)

    def choose(gram: Array, z: Array, curve: PlacedTerm, where: int) -> float:
        base = model.given(_with(z, where, _BASE))
        return _by_gcv(base, gram, rows, rows - 0.5, _even_weight(base, curve) if local else None, curve)

    for _ in range(_MOST_ITERATIONS):
        values = errors.values(z)[0]
        z = _each_curve(model, z, partial(choose, model.solver.at(values).gram))
        fit = model.given(z)
        edf = fit.influence.sum()
        if series > 1 and any(curve.shared for curve in model.curves) and edf - (series - 1) > periods - 1:
            return None
        moved = z.copy()
        moved[: errors.size] = _errors_of(model, z, fit)
        if model.settings.errors == "independent" or series == 1:
            # As mgcv does, so that the standard errors of a single series are its own.
            moved[0] += 0.5 * math.log(rows / max(rows - edf, 0.5))
        new = errors.values(moved)[0]
        if errors.is_singular(new) or new.cov.trace() < 1e-12 * model.columns.spread**2:
            return None
        z = _same_smoothing(model, moved, values, new)
        whiten = inverse_root(values.cov)[0]
        serial_change = abs(new.serial - values.serial) + abs(new.serial_of_average - values.serial_of_average)
        if max(np.abs(whiten @ new.cov @ whiten.T - np.eye(series)).max(), serial_change) < 1e-6:
            return z
    return None


def alternating(model: NormalRegression, z: Array, *, restricted: bool) -> Optimum:
    """Fang and Chan's scheme for Matérn errors: λ by GCV on the whitened rows, then the covariance by the penalized
    likelihood, or its restricted form, at that λ; until that gains nothing.

    GCV can have two minima between which that would cycle, so after ten rounds it stays with the nearer one.
    """
    rows = len(model.panel.y)

    def choose(start: Array, precision: Precision, local: bool, z: Array, curve: PlacedTerm, where: int) -> float:
        base = _smoothed(model, start, precision, _with(z, where, _BASE))
        return _by_gcv(base, precision.gram, rows, rows - 0.5, z[where] if local else None, curve)

    for turn in range(_MOST_ITERATIONS // 4):
        z = _each_curve(model, z, partial(choose, z, model.solver.at(model.state(z).errors), turn >= 10))
        objective = partial(model.log_given_smoothing, model.state(z).prior, restricted)
        found = maximise(objective, [z], model.space.pinning(z, model.parameters.smoothing_names))
        moved, z = found.value - objective(z)[0], found.z
        if moved < 1e-7:
            return found
    return found._replace(converged=False)


def gcv_over_periods(model: NormalRegression, z: Array) -> Array:
    """With the errors held, λ by GCV on the best average of each period, which is all that a shared ψ sees.

    A driver that varies within periods is judged on the whitened rows.
    """
    start, precision = z, model.solver.at(model.state(z).errors)
    rows, periods = len(model.panel.y), len(model.panel.steps)
    between = precision.gram
    if periods < rows and any(curve.shared for curve in model.curves):
        limits.require_memory("GCV over periods", 40.0 * rows * periods, 'Use criterion="reml".')
        membership = (model.panel.period[:, None] == np.arange(periods)).astype(float)
        solved = precision.solve(membership)
        averages = inverse_root(membership.T @ solved)[0] @ (solved.T @ model.reduction.data)
        between = averages.T @ averages

    def choose(z: Array, curve: PlacedTerm, where: int) -> float:
        gram, size = (between, periods) if curve.shared else (precision.gram, rows)
        # Short series give GCV a second minimum close to interpolation, which is never the right one.
        base = _smoothed(model, start, precision, _with(z, where, _BASE))
        return _by_gcv(base, gram, size, 0.75 * size, None, curve)

    return _each_curve(model, z, choose)


def leave_one_out(model: NormalRegression, z: Array) -> Array:
    """With the errors held, the λ that best predicts each unit from all the others."""
    start, precision = z, model.solver.at(model.state(z).errors)

    def choose(z: Array, curve: PlacedTerm, where: int) -> float:
        def error(log_snrs: Array) -> Array:
            fits = (_smoothed(model, start, precision, _with(z, where, log_snr)) for log_snr in log_snrs)
            return np.array([fit.held_out_error(model.units) if usable(fit) else np.inf for fit in fits])

        return minimise_on_grid(error, np.arange(-12.0, 18.1), zooms=2, points=9)

    def usable(fit: Conditional) -> bool:
        periods, series = model.panel.shape
        room = periods + series - 1 if all(curve.shared for curve in model.curves) else len(model.panel.y)
        return bool(fit.influence.sum() < room - 1)

    return _each_curve(model, z, choose)


def by_deviance(model: Generalized, z: Array) -> Array:
    """With all else held, the λ that minimises a family's GCV or UBRE score."""
    from scipy.optimize import minimize_scalar

    def choose(z: Array, curve: PlacedTerm, where: int) -> float:
        def score(log_snr: float) -> float:
            try:
                fit = model.given(_with(z, where, log_snr))
            except np.linalg.LinAlgError:
                return 1e300
            return fit.score_by_cv if fit.influence.sum() < 0.75 * len(model.panel.y) else 1e300

        grid = np.arange(SNR_LIMITS[0] + 3, SNR_LIMITS[1] - 3, 1.5)
        best = grid[np.argmin([score(log_snr) for log_snr in grid])]
        return minimize_scalar(score, bounds=(best - 1.5, best + 1.5), options={"xatol": 3e-5}).x

    return _each_curve(model, z, choose)


def _with(z: Array, where: int, value: float) -> Array:
    return np.where(np.arange(len(z)) == where, value, z)


def _smoothed(model: NormalRegression, start: Array, precision: Precision, z: Array) -> Conditional:
    """The linear smoother with z's smoothing, and all else as at `start`."""
    return model.around(start, model.state(start)._replace(prior=model.state(z).prior), precision).relaxed()


def _each_curve(model: Regression, z: Array, choose: Callable[[Array, PlacedTerm, int], float]) -> Array:
    """Choose each curve's smoothing in turn, until none moves."""
    z, free = z.copy(), model.parameters.free_smoothing
    for _ in range(1 if len(free) < 2 else 30):
        before = z.copy()
        for curve, where in free:
            z[where] = choose(z, curve, where)
        if np.abs(z - before).max(initial=0) < 1e-4:
            break
    return z


def _even_weight(base: Conditional, curve: PlacedTerm) -> float:
    """The log ratio at which magic starts: there the penalty and the data have about the same weight."""
    own = curve.penalized_places
    return _BASE + math.log(prior_cov.diagonal(base.penalty)[own].sum() / base.information.diagonal()[own].sum())


def _by_gcv(base: Conditional, gram: Array, size: int, most_edf: float, near: float | None, curve: PlacedTerm) -> float:
    """The log ratio that minimises size·RSS / (size - edf)², the paper's 2.8, for rows with this gram.

    That is its lowest minimum, or the one downhill from `near`.
    """
    reduction = base.columns.reduction
    penalty, own = np.zeros_like(base.penalty), slice(curve.penalized_places[0], curve.penalized_places[-1] + 1)
    prior_cov.block(penalty, own)[...] = prior_cov.block(base.penalty, own)
    path = SmoothingPath(base.root, penalty, base.score)
    directions = reduction.expansion @ path.directions
    inner, cross = directions.T @ gram[:-1, :-1] @ directions, gram[-1, :-1] @ directions

    def score(t: Array) -> Array:
        amounts, edf = path.amounts(t), path.gains(t) @ inner.diagonal()
        rss = gram[-1, -1] + ((amounts @ inner - 2 * cross) * amounts).sum(axis=1)
        return np.where(edf < most_edf, size * rss / np.maximum(size - edf, 0.1) ** 2, np.inf)

    grid = np.arange(SNR_LIMITS[0], SNR_LIMITS[1] + 0.1, 0.25) - _BASE
    return _BASE + minimise_on_grid(score, grid, zooms=2, points=21, start=None if near is None else near - _BASE)


def errors_likelihood(errors: ErrorModel, residuals: Array) -> Objective:
    """The likelihood of these residuals, in the error hyperparameters alone."""
    noise = errors.solver(residuals[:, None])

    def loglik(point: Array) -> tuple[float, Array]:
        values, pullback = errors.values(point)
        precision = noise.at(values)
        return -0.5 * (precision.logdet + precision.gram[0, 0]), pullback(precision.gradient(np.ones((1, 1))))

    return loglik


def _errors_of(model: NormalRegression, z: Array, fit: Conditional) -> Array:
    """The error hyperparameters that maximise the likelihood of the residuals."""
    errors, size = model.errors, model.errors.size
    if errors.ar1 or errors.row_sd is not None or not model.layout.counts.all():
        return maximise(errors_likelihood(errors, fit.residuals), [z[:size]], model.space.bounds[:size]).z
    grid = fit.residuals.reshape(model.layout.shape)
    scatter = grid.T @ grid / len(grid)
    scatter += 1e-13 * np.diag(scatter.diagonal())
    return model.space.working(model.space.values(z) | errors.structure.nearest(scatter))[:size]


def _same_smoothing(model: NormalRegression, z: Array, old: ErrorValues, new: ErrorValues) -> Array:
    """Move the signal-to-noise ratios so that λ, or λσ² for independent errors, stays as it was."""
    if model.settings.errors == "independent" or model.layout.n_series == 1:
        return z
    change = math.log(model.errors.best_average(old)[1] / model.errors.best_average(new)[1])
    for _, where in model.parameters.free_smoothing:
        z[where] += change
    return z
