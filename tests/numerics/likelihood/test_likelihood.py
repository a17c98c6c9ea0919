"""Every route to the likelihood and the posterior, against the dense oracle."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import bayestf as bt
from bayestf.engines.regression.model.conditional import loglik_given_others
from bayestf.numerics.solvers.simulation import simulate_errors
from tests.oracle import Dense, assert_matches_oracle, finite_difference, somewhere
from tests.support import LAYOUTS, STRUCTURES, small_model, small_tables
from validation.simulators.panels import model_of

CASES = list(itertools.product(STRUCTURES, LAYOUTS, (False, True)))


@pytest.mark.parametrize("own_drivers", [False, True])
@pytest.mark.parametrize(("errors", "layout", "ar1"), CASES)
def test_error_structures(errors, layout, ar1, own_drivers):
    assert_matches_oracle(small_model(layout, errors=errors, ar1=ar1, own_drivers=own_drivers))


@pytest.mark.parametrize("shrink", [False, True])
@pytest.mark.parametrize("ends", ["free", "zero", ("free", "zero"), ("zero", "free")])
@pytest.mark.parametrize("days", [5, 40])
def test_curve_priors_with_two_drivers(ends, shrink, days):
    (data, c), other = small_tables(days=days), small_tables(seed=1)[1]
    drivers = [bt.Matrix("c", c, ends=ends, shrink=shrink, times="b"), bt.Matrix("d", 100 * other + 280)]
    assert_matches_oracle(bt.TransferFunction("y ~ b + year", data, time="year", series="site", drivers=drivers))


@pytest.mark.parametrize("series", [1, 3])
def test_ar1_across_absent_periods(series):
    data, c = small_tables(periods=40, series=series)
    assert_matches_oracle(model_of(data[~data["year"].isin([1954, 1960, 1961, 1970])], c, ar1=True))


def test_fixed_smoothing_and_a_covariate_that_varies_within_cells():
    data, c = small_tables("replicated")
    data["age"] = np.random.default_rng(0).normal(size=len(data))
    model = bt.TransferFunction("y ~ age + offset(b)", data, time="year", series="site", drivers=[bt.Matrix("c", c)])
    assert_matches_oracle(model)
    model._specification.regression = model._specification.regression.changed(smoothing={"c": 30.0})
    assert_matches_oracle(model)


@pytest.mark.parametrize(
    ("errors", "layout", "ar1"), [case for case in CASES if case[0] in ("exchangeable", "unstructured")]
)
def test_leave_one_out_density_is_a_ratio_of_marginal_likelihoods(errors, layout, ar1):
    regression, z = somewhere(small_model(layout, errors=errors, ar1=ar1))
    dense, units, fit = Dense(regression, z), regression.units, regression.given(z)
    expected = [dense.logliks()[0] - dense.logliks(units.of_row != unit)[0] for unit in range(len(units.labels))]
    assert_allclose(fit.draw_with_loglik(np.random.default_rng(0))[1], expected, atol=1e-7)

    def density(rows):
        return multivariate_normal.logpdf(fit.residuals[rows], cov=dense.V[rows][:, rows])

    given_curves = [density(slice(None)) - density(units.of_row != unit) for unit in range(len(units.labels))]
    assert_allclose(loglik_given_others(fit.precision, fit.residuals, units), given_curves, atol=1e-7)


def test_simulated_errors_have_the_covariance_of_the_likelihood():
    regression, z = somewhere(small_model("replicated", errors="unstructured", ar1=True))
    z[regression.space.index["ar1"]] = -1.5
    draws = simulate_errors(regression.layout, regression.errors.values(z)[0], np.random.default_rng(0), 20_000)
    white = np.linalg.solve(np.linalg.cholesky(Dense(regression, z).V), draws)
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 5.5 * np.sqrt(2 / 20_000)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_first_order_step_is_the_derivative_of_the_fit(layout):
    regression, z = somewhere(small_model(layout, errors="unstructured", ar1=True))
    fit = regression.given(z)

    def step(point):
        values, variances, _ = regression.state(point)
        return fit.step_towards(regression.solver.at(values).gram, variances)

    assert_allclose(finite_difference(step, z), finite_difference(lambda p: regression.given(p).latent(), z), atol=1e-7)
