"""The test that all series share a curve.

The score for Γ = εG at ε = 0 is a quadratic form in the common-curve fit's residuals. It is taken for
departures from rough to level, and in proportion to the curve; and for departures of all series alike, of one series
alone, and in proportion to their noise. Each is standardized, and the statistic is the largest.
Its null distribution comes from data simulated by the common-curve fit, each set fitted afresh.
"""

from functools import partial

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.records import TestResult
from bayestf.engines.regression.covariances.error_model import ErrorModel
from bayestf.engines.regression.inference.choices import with_choices
from bayestf.engines.regression.inference.estimate import objective, optimum
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.regression import Regression
from bayestf.inference.bootstrap import collect, draw_in_batches, warn_of
from bayestf.inference.optimise import maximise
from bayestf.inference.runs import SERIAL, Piece, Run
from bayestf.numerics.roughness import shrunk_variances
from bayestf.terms.random_curves import SmoothDepartures


def curve_is_common(model: Regression, name: str, simulations: int, seed: int | None, run: Run = SERIAL) -> TestResult:
    if model.panel.shape[1] < 2:
        raise BayestfError("test_common compares the curves of the series, so it needs series= with two or more.")
    with model.threads():
        null = with_choices(model.twin().with_variation(name, None))
        z, panel = optimum(null, "reml").z, null.panel
        fit, departures = (
            null.given(z),
            SmoothDepartures(panel.design.drivers[name], panel.design.series, panel.series_labels, 1.0, {}),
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
    lengths = np.geomspace(penalty.lengths[0] / 4, departures.size, 5)
    shaped = [pulls @ vectors * np.sqrt(shrunk_variances(penalty.roughness, length)) for length in lengths]
    shaped.append(pulls @ curve[:, None] / np.sqrt(curve @ departures.driver_cov @ curve + 1e-300))
    shaped.append(pulls * curve / np.sqrt(curve @ curve + 1e-300))
    products, squares = np.array([part @ part.T for part in shaped]), np.bincount(grouping.level, solved[:, 0] ** 2)
    scores = [np.einsum("gss->g", products) / squares.sum(), (np.einsum("gss->gs", products) / squares).max(axis=1)]
    if not errors.structure.compound:
        scores.append(np.einsum("gst,st->g", products, fit.values.cov))
    return np.concatenate(scores)
