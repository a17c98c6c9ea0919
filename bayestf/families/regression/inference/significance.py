"""Tests, calibrated by simulation: that a whole curve is zero, and that all series share it.

For the first, the model is fitted without the curve. Its residuals are whitened and split into period averages and the
rest, and each part is scaled to unit variance, so that a year effect shared by the series cannot pass for
evidence. The statistic is the log of a Bayes factor, averaged over smoothnesses and strengths of the
curve. Under the null each part points in a uniformly random direction, which is simulated. That is exact
for one series or a balanced panel with one shared driver, and close otherwise. Under a family each residual counts
in that variance as it does in the statistic, by its information. Most rows of rare events have next to none.

For the second, the score for Γ = εG at ε = 0 is a quadratic form in the common-curve fit's residuals. It is taken for
departures from rough to level, and in proportion to the curve; and for departures of all series alike, of one series
alone, and in proportion to their noise. Each is standardized, and the statistic is the largest.
Its null distribution comes from data simulated by the common-curve fit, each set fitted afresh.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.records import TestResult
from bayestf.families.regression.covariances.error_model import ErrorModel
from bayestf.families.regression.generalized.laplace import WorkingFit
from bayestf.families.regression.inference.estimate import objective, optimum, with_choices
from bayestf.families.regression.model.conditional import Conditional
from bayestf.families.regression.model.regression import Regression
from bayestf.inference.bootstrap import collect, draw_in_batches, warn_of
from bayestf.inference.optimise import maximise
from bayestf.inference.runs import SERIAL, Piece, Run
from bayestf.numerics.linalg import blas_threads
from bayestf.numerics.roughness import shrunk_variances
from bayestf.terms.random_curves import Multiplicative, SmoothDepartures

SIMULATIONS = 9_999
_STRENGTHS = (3.0, 12.0, 50.0, 200.0, 2000.0)
"""The alternatives' expected sums of squared signal, in units of the noise variance."""


class _Part(NamedTuple):
    """One part of the residuals, along the directions that the driver reaches."""

    driver: Array
    residuals: Array
    dimensions: int


def curve_is_zero(model: Regression, name: str, rng: np.random.Generator) -> TestResult:
    model = model.twin()
    design = model.panel.design
    columns, flat, roots = design.term(name).alternatives()
    with blas_threads(model.reduction.data.size):
        # The series' departures stay under the null, unless they are in proportion to the curve.
        if name in model.variations and not isinstance(model.variations[name], Multiplicative):
            null = model.changed(model.panel.with_term(design.drivers[name].without_mean()))
        else:
            null = model.without(name)
        try:
            parts = _parts(null, columns)
        except (BayestfError, np.linalg.LinAlgError):
            # Without a driver that explains nearly everything, the series are all but copies of one another.
            parts = _parts(null.changed(errors="independent", matern=None, priors={}), columns)
        observed = np.concatenate([part.residuals for part in parts])
        simulated = np.vstack([_on_sphere(part, rng) for part in parts])
        driver = np.vstack([part.driver for part in parts])
        residuals, dimensions = np.column_stack([observed, simulated]), sum(part.dimensions for part in parts)
        statistics = _log_bayes_factor(
            driver @ flat, [driver @ root for root in roots if root.size], residuals, dimensions
        )
    return TestResult(float(statistics[0]), float(np.mean(statistics >= statistics[0])), SIMULATIONS)


def _parts(null: Regression, driver: Array) -> list[_Part]:
    fit = null.around(optimum(null, "reml").z)
    if null.settings.errors != "independent" and null.errors.is_singular(fit.values, 1e-6):
        raise np.linalg.LinAlgError("the errors are singular")
    flat = null.reduction.data[:, : null.reduction.n_flat]
    driver -= flat @ (flat.T @ driver)  # in place, since it may be large
    columns = np.column_stack([driver, fit.columns.reduction.data[:, -1]])
    solved = fit.marginal_solve(columns)
    gram = columns.T @ solved
    floor = 1e-10 * gram[:-1, :-1].trace()
    rows, periods = len(columns), len(null.panel.steps)
    of_rows = _reweighting(solved[:, -1], fit.row_weights) if isinstance(fit, WorkingFit) else 1.0
    room = rows - null.reduction.n_flat
    # With very many periods the variance of their averages is as good as known.
    if not null.columns.shared_flat < periods < rows or periods == 1 or rows * periods > 2e7 or periods > 1_000:
        return [_part(gram, room, floor, of_rows)]
    membership = (null.panel.period[:, None] == np.arange(periods)).astype(float)
    information = membership.T @ fit.marginal_solve(membership)
    of_periods = _reweighting(solved[:, -1] @ membership, information.diagonal()) if null.distribution else 1.0
    values, vectors = np.linalg.eigh(information)
    keep = values > 1e-9 * values[-1]
    averages = (vectors[:, keep] / np.sqrt(values[keep])).T @ (membership.T @ solved)
    between = averages.T @ averages
    parts = [
        _part(between, len(averages), floor, of_periods),
        _part(gram - between, room - len(averages), floor, of_rows),
    ]
    return [part for part in parts if part.residuals.size]


def _reweighting(scores: Array, information: Array) -> float:
    """The variance of these scores' sum, over what their mean standardized square makes it.

    It is at least one, since residuals outside the sphere of the simulated ones would be significant for that alone.
    """
    information = np.maximum(information, 1e-12 * information.max())
    return max(float(scores @ scores / information.sum() / (np.mean(scores**2 / information) + 1e-300)), 1.0)


def _part(gram: Array, dimensions: int, floor: float, reweighting: float) -> _Part:
    values, vectors = np.linalg.eigh(gram[:-1, :-1])
    keep = (values > floor) & (np.arange(len(values))[::-1] < dimensions)
    root, vectors = np.sqrt(values[keep]), vectors[:, keep]
    scale = np.sqrt(max(reweighting * gram[-1, -1], 1e-300) / max(dimensions, 1))
    return _Part((vectors * root).T, gram[-1, :-1] @ vectors / root / scale, dimensions)


def _on_sphere(part: _Part, rng: np.random.Generator) -> Array:
    draws = rng.standard_normal((len(part.residuals), SIMULATIONS))
    unseen = rng.gamma((part.dimensions - len(draws)) / 2, 2, SIMULATIONS)
    return draws / np.sqrt(((draws**2).sum(axis=0) + unseen) / part.dimensions)


def _log_bayes_factor(level: Array, shapes: list[Array], residuals: Array, dimensions: int) -> Array:
    """`level` is the effect of the curve's flat part, and each of `shapes` that of a prior's root."""
    level = level / max(float(np.linalg.norm(level)), 1e-300)
    alternatives = [level] if level.size else []
    alternatives += [np.hstack([0.3 * level, shaped / np.linalg.norm(shaped)]) for shaped in shapes]

    total = np.full(residuals.shape[1], -np.inf)
    for alternative in alternatives:
        directions, singular, _ = np.linalg.svd(alternative, full_matrices=False)
        squares = (directions.T @ residuals) ** 2
        for strength in _STRENGTHS:
            signal = strength * singular**2
            explained = np.minimum((signal / (1 + signal)) @ squares / dimensions, 1 - 1e-12)
            total = np.logaddexp(total, -0.5 * (dimensions * np.log1p(-explained) + np.log1p(signal).sum()))
    return total - np.log(len(alternatives) * len(_STRENGTHS))


def curve_is_common(model: Regression, name: str, simulations: int, seed: int | None, run: Run = SERIAL) -> TestResult:
    if model.panel.shape[1] < 2:
        raise BayestfError("test_common compares the curves of the series, so it needs series= with two or more.")
    with blas_threads(model.reduction.data.size):
        null = with_choices(model.twin().with_variation(name, None))
        z, panel = optimum(null, "reml").z, null.panel
        fit, departures = (
            null.given(z),
            SmoothDepartures(panel.design.drivers[name], panel.design, panel.series_labels, 1.0, {}),
        )
        observed = _scores(fit, departures, null.errors)
    job = partial(_simulated, null, z, fit.columns.panel.y - fit.residuals, departures)
    simulated, discarded = draw_in_batches(job, simulations, 20, seed, run, "Simulating")
    warn_of(discarded)
    scores = np.vstack([observed, simulated])
    roots = np.cbrt(scores)  # nearly normal, as for any chi-square
    # The observed data are standardized along with the simulated ones, which keeps them exchangeable.
    statistics = ((roots - roots.mean(axis=0)) / (roots.std(axis=0) + 1e-300)).max(axis=1)
    return TestResult(float(statistics[0]), float(np.mean(statistics >= statistics[0])), simulations)


def _simulated(
    null: Regression, z: Array, mean: Array, departures: SmoothDepartures, size: int, rng: np.random.Generator
) -> Piece:
    def one() -> tuple[Array]:
        again = null.with_response(null.simulate(z, mean, rng, new_effects=True)[0])
        found = maximise(objective(again, "reml"), [again.space.clip(z)], again.space.bounds)
        return (_scores(again.given(found.z), departures, null.errors),)

    return collect(one, size, "compare the models with bt.compare")


def _scores(fit: Conditional, departures: SmoothDepartures, errors: ErrorModel) -> Array:
    """The quadratic forms in each series' pull X_s'V⁻¹r on the curve, less its share of their joint pull."""
    solved, grouping = fit.precision.solve(fit.residuals[:, None]), departures.grouping
    pulls = grouping.collect(solved)[:, :, 0]
    weights = np.broadcast_to(errors.best_average(fit.values)[0], len(pulls))
    pulls -= weights[:, None] / weights.sum() * pulls.sum(axis=0)
    vectors, penalty = departures.eigenbasis
    curve = fit.latent()[fit.columns.panel.design.slices[departures.driver]]
    lengths = np.geomspace(departures.curve.shortest_length / 4, departures.size, 5)
    shaped = [pulls @ vectors * np.sqrt(shrunk_variances(penalty.roughness, length)) for length in lengths]
    shaped.append(pulls @ curve[:, None] / np.sqrt(curve @ departures.driver_cov @ curve + 1e-300))
    shaped.append(pulls * curve / np.sqrt(curve @ curve + 1e-300))
    products, squares = np.array([part @ part.T for part in shaped]), np.bincount(grouping.level, solved[:, 0] ** 2)
    scores = [np.einsum("gss->g", products) / squares.sum(), (np.einsum("gss->gs", products) / squares).max(axis=1)]
    if not errors.structure.compound:
        scores.append(np.einsum("gst,st->g", products, fit.values.cov))
    return np.concatenate(scores)
