"""Each criterion finds the optimum of what it says that it optimises."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar

import bayestf as bt
from bayestf.engines.regression.inference.estimate import objective
from bayestf.inference.optimise import maximise
from tests.oracle import Dense
from tests.support import LAYOUTS, STRUCTURES, small_model, small_tables
from validation.simulators.panels import SHORT, model_of


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("criterion", ["reml", "ml"])
def test_likelihood_criteria_reach_the_dense_optimum(criterion, layout):
    fit = small_model(layout, shrink=False, errors="exchangeable", ar1=True).fit(criterion)
    regression, z = fit._engine.fitted.model, fit._engine.fitted.posterior.hyper
    best = minimize(lambda p: -Dense(regression, p).logliks()[criterion == "ml"], z + 0.5, method="BFGS")
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)


@pytest.mark.parametrize("errors", ["exchangeable", "unstructured"])
def test_random_starts_find_nothing_better(errors):
    rng = np.random.default_rng(0)
    for _ in range(8):
        fitted = model_of(*SHORT.simulate(rng), errors=errors).fit()._engine.fitted
        target, z, space = objective(fitted.model, "reml"), fitted.posterior.hyper, fitted.model.space
        starts = [space.clip(np.append(z[:-2], rng.uniform([-6, 0], [8, 4]))) for _ in range(4)]
        assert maximise(target, starts, space.bounds).value < target(z)[0] + 0.5
        assert not fitted.model.errors.is_singular(fitted.conditional.values)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_cv_minimises_the_error_of_really_leaving_each_period_out(layout):
    fit = small_model(layout, shrink=False).fit("cv")
    regression, z = fit._engine.fitted.model, fit._engine.fitted.posterior.hyper

    def error(shift):
        dense, total = Dense(regression, z + shift * (np.arange(len(z)) == len(z) - 1)), 0
        X, y, V = dense.X, dense.y, dense.V
        for out in regression.panel.period == np.arange(regression.panel.shape[0])[:, None]:
            dense.X, dense.y, dense.V = X[~out], y[~out], V[~out][:, ~out]
            residual = y[out] - X[out] @ dense.posterior()[0]
            total += residual @ np.linalg.solve(V[out][:, out], residual)
        return total

    assert abs(minimize_scalar(error, bounds=(-3, 3), method="bounded").x) < 0.01


@pytest.mark.filterwarnings("error::bayestf.BayestfWarning")
@pytest.mark.parametrize("ar1", [False, True])
@pytest.mark.parametrize("layout", ["balanced", "unbalanced"])
@pytest.mark.parametrize("errors", STRUCTURES)
def test_gcv_ends_at_a_minimum_of_the_whitened_score(errors, layout, ar1):
    fit = model_of(*small_tables(layout, periods=60), shrink=False, errors=errors, ar1=ar1).fit("gcv")
    regression, z = fit._engine.fitted.model, fit._engine.fitted.posterior.hyper

    def score(shift):
        dense = Dense(regression, z + shift * (np.arange(len(z)) == len(z) - 1))
        mean, cov, _ = dense.posterior()
        residual, edf = (
            dense.y - dense.X @ mean,
            np.trace(cov @ dense.X.T @ np.linalg.solve(dense.V, dense.X)),
        )
        return residual @ np.linalg.solve(dense.V, residual) / (len(residual) - edf) ** 2

    assert abs(minimize_scalar(score, bounds=(-1, 1), method="bounded").x) < 0.01


@pytest.mark.parametrize("criterion", ["reml", "ml", "gcv", "cv"])
def test_fixed_smoothing_gives_the_papers_equation_2_5(criterion):
    fit = small_model(shrink=False).fit(criterion, smoothing={"c": 250.0})
    assert fit.smoothing == {"c": pytest.approx(250)}
    assert_allclose(
        fit.curve()["estimate"],
        Dense(fit._engine.fitted.model, fit._engine.fitted.posterior.hyper).posterior()[0][4:],
        atol=1e-9,
    )


def test_replicates_are_not_independent_evidence():
    data, c = small_tables(series=1)
    noise = np.tile([-0.1, 0, 0.1], len(data))
    tripled = data.loc[data.index.repeat(3)].assign(y=lambda table: table["y"] + noise)
    single, replicated = (model_of(table, c, shrink=False).fit().curve() for table in (data, tripled))
    assert_allclose(replicated, single, atol=1e-5)


@pytest.mark.parametrize("criterion", ["reml", "ml", "gcv", "cv"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_criterion_recovers_two_curves(criterion, layout):
    (data, c), d = small_tables(layout, periods=80), small_tables(seed=5, periods=80)[1]
    slope = np.linspace(0, 0.3, 12)
    data["y"] += (d @ slope)[data["year"]].to_numpy()
    drivers = [bt.Matrix("c", c, times="b"), bt.Matrix("d", d)]
    fit = bt.TransferFunction("y ~ b", data, time="year", series="site", drivers=drivers).fit(criterion)
    assert np.abs(fit.curve("d")["estimate"] - slope).max() < 0.05
    assert fit.modes("c") == 2


def test_unstructured_errors_do_not_push_ar1_to_a_unit_root():
    fits = [model_of(*small_tables(seed=seed, periods=30, serial=0.8), ar1=True).fit() for seed in range(15)]
    assert max(fit.params.loc["ar1", "estimate"] for fit in fits) < 0.99


@pytest.mark.parametrize("ends", ["free", "zero"])
@pytest.mark.parametrize("shrink", [False, True])
@pytest.mark.parametrize("days", [1, 2, 3])
def test_very_short_windows(days, shrink, ends):
    data, c = small_tables(days=days, effect=0, periods=60)
    data["y"] += data["b"] * c.sum(axis=1)[data["year"]].to_numpy()
    assert_allclose(model_of(data, c, ends=ends, shrink=shrink).fit().curve()["estimate"], 1, atol=0.15)


@pytest.mark.filterwarnings("ignore:The (optimiser stopped|error covariance is nearly singular)")
def test_a_nearly_noiseless_panel_can_be_tested():
    for seed in range(6):
        assert model_of(*small_tables(seed=seed, sd=1e-7)).fit().test(seed=1).pvalue < 0.001
