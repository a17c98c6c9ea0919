"""Random curves and random effects, by every route, against the dense oracle."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from bayestf.engines.regression.covariances.select_solver import solver_options
from tests.oracle import Dense, assert_gradients, assert_matches_oracle, finite_difference, somewhere
from tests.support import GAUSSIAN_VARIATIONS, LAYOUTS, STRUCTURES, grouped_tables, varying_model
from validation.simulators.panels import model_of

FORMULAS = [
    "y ~ b + (1 | site)",
    "y ~ b + (1 + b | site)",
    "y ~ b + (0 + b | site)",
    "y ~ b + age + (1 + age || bird) + (1 | observer)",
    "y ~ b + (1 + age + b | observer/bird)",
]


def assert_routes_agree(model):
    """The oracle checks the fastest route, and the others must give the same."""
    regression, z = somewhere(model)
    data, values, rng = regression.reduction.data, regression.state(z).errors, np.random.default_rng(0)
    cov, rows = Dense(regression, z).V, np.arange(len(data))
    columns = rng.standard_normal((len(data), 2))
    fastest = regression.log_marginal(z)[1]
    for route in solver_options(regression.errors, regression.groupings, data.shape[1]):
        regression.solver = route.build(data)
        precision = regression.solver.at(values)
        assert_allclose(precision.logdet, np.linalg.slogdet(cov)[1], atol=1e-8, err_msg=route.name)
        assert_allclose(precision.gram, data.T @ np.linalg.solve(cov, data), atol=1e-7, err_msg=route.name)
        assert_allclose(precision.solve(columns), np.linalg.solve(cov, columns), atol=1e-7, err_msg=route.name)
        assert_allclose(precision.entries(rows[:, None], rows), np.linalg.inv(cov), atol=1e-7, err_msg=route.name)
        assert_allclose(regression.log_marginal(z)[1], fastest, atol=1e-7, err_msg=route.name)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("vary", GAUSSIAN_VARIATIONS)
def test_every_gaussian_structure(vary, layout):
    assert_matches_oracle(varying_model(vary, layout, **({"rank": 2} if vary == "general" else {})))


@pytest.mark.parametrize("own_drivers", [False, True])
@pytest.mark.parametrize(("errors", "layout", "ar1"), list(itertools.product(STRUCTURES, LAYOUTS, (False, True))))
def test_every_route(errors, layout, ar1, own_drivers):
    model = varying_model("smooth", layout, own_drivers=own_drivers, errors=errors, ar1=ar1, ends="free")
    assert_matches_oracle(model)
    assert_routes_agree(model)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("vary", [None, "ar1"])
def test_effects_of_the_formula(formula, layout, vary):
    model = model_of(*grouped_tables(layout), formula, vary=vary, errors="exchangeable")
    assert_matches_oracle(model)
    assert_routes_agree(model)


@pytest.mark.parametrize(("ends", "shrink"), [("free", False), ("free", True), ("zero", False)])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_multiplicative_density_is_the_likelihood_times_the_prior_of_the_curve(layout, ends, shrink):
    regression, z = somewhere(varying_model("multiplicative", layout, ends=ends, shrink=shrink))
    dense, own = Dense(regression, z), regression.space.index["c_whitened"]
    slopes = finite_difference(lambda point: regression.given(point).latent()[regression.panel.design.slices["c"]], z)
    expected = dense.logliks()[0] + dense.log_prior + np.linalg.slogdet(slopes[own])[1]
    assert_allclose(regression.log_marginal(z)[0], expected, atol=1e-6)
    assert_allclose(regression.given(z).latent(), dense.posterior()[0], atol=1e-8)
    assert_allclose(regression.solver.at(regression.state(z).errors).logdet, np.linalg.slogdet(dense.V)[1])
    assert_gradients(regression, z, regression.log_penalized)


@pytest.mark.parametrize("vary", GAUSSIAN_VARIATIONS)
def test_own_curves_and_effects_have_the_joint_posterior(vary):
    model = model_of(*grouped_tables("unbalanced"), "y ~ b + (1 + age | bird)", vary=vary, shrink=False)
    fit = model.fit()
    regression, z = fit._engine.fitted.model, fit._engine.fitted.posterior.hyper
    dense = Dense(regression, z)
    (mean, cov), latent = dense.joint_posterior(), dense.X.shape[1]
    own = np.eye(12, len(mean), latent - 12) + np.eye(12, len(mean), latent + 2 * 12)
    rows = np.hstack([dense.X, dense.Z])[np.argsort(fit._engine.fitted.alignment.used)]
    effects = np.eye(len(mean))[latent + 5 * 12 :]
    for table, matrix in ((fit.curve(series="s3"), own), (fit.predict(), rows), (fit.random_effects(), effects)):
        assert_allclose(table["estimate"], matrix @ mean, atol=1e-6)
        assert_allclose(table["se"], np.sqrt(np.diag(matrix @ cov @ matrix.T)), atol=1e-6)
    assert_allclose(
        fit.edf,
        np.trace(np.linalg.solve(dense.errors, np.hstack([dense.X, dense.Z]) @ cov @ np.hstack([dense.X, dense.Z]).T)),
        atol=1e-5,
    )


def test_draws_of_the_own_curves_have_the_joint_posterior():
    regression, z = somewhere(varying_model("smooth", "replicated", ar1=True))
    (mean, cov), fit, rng = Dense(regression, z).joint_posterior(), regression.given(z), np.random.default_rng(0)
    own = np.eye(len(mean))
    own[-60:, -72:-60] = np.tile(np.eye(12), (5, 1))
    draws = np.array([fit.draw(rng) for _ in range(4000)])
    white = np.linalg.solve(np.linalg.cholesky(own @ cov @ own.T), (draws - own @ mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(4000)
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 5 * np.sqrt(2 / 4000)


@pytest.mark.parametrize("vary", [*GAUSSIAN_VARIATIONS, "multiplicative"])
def test_the_common_curve_returns_as_the_variation_vanishes(vary):
    name = {"general": "scale", "multiplicative": "cv"}.get(vary, "sd")
    tiny = varying_model(vary, priors={f"c_vary_{name}": bt.priors.LogUniform(1e-7, 2e-7)}).fit()
    common = varying_model(None).fit()
    assert_allclose(tiny.loglik, common.loglik, atol=1e-5)
    for series in (None, "s2"):
        assert_allclose(tiny.curve(series=series)["estimate"], common.curve()["estimate"], atol=1e-5)
