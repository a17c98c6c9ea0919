"""Almon and rational lags and ARMA errors, against the dense oracle and outside references."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import bayestf as bt
from bayestf.numerics.solvers.simulation import simulate_errors
from tests.oracle import Dense, assert_matches_oracle, impulse_response, listed, somewhere
from tests.support import LAYOUTS, lagged_model, lagged_tables, small_model, windows_of

ORDERS = [(1, 0), (0, 1), (3, 0), (0, 2), (2, 1), (1, 3)]


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("orders", ORDERS)
@pytest.mark.parametrize("form", [None, bt.Almon(2), bt.Rational(1, 2, 2)])
def test_arma_errors_with_every_form(form, orders, gaps):
    assert_matches_oracle(lagged_model(form, gaps=gaps, errors=bt.ARMA(*orders)))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("vary", [None, "smooth"])
@pytest.mark.parametrize("form", [bt.Almon(3), bt.Rational(0, 1), bt.Rational(2, 0, 1), bt.Rational(1, 3, 4)])
def test_forms_in_a_panel(form, vary, layout):
    assert_matches_oracle(small_model(layout, form=form, vary=vary, ends="free", errors="unstructured", ar1=True))


@pytest.mark.parametrize("gaps", [False, True])
def test_arma_leave_one_out_and_simulation(gaps):
    regression, z = somewhere(lagged_model(None, gaps=gaps, errors=bt.ARMA(2, 1)))
    dense, units, rng = Dense(regression, z), regression.units, np.random.default_rng(0)
    expected = [dense.logliks()[0] - dense.logliks(units.of_row != unit)[0] for unit in range(len(units.labels))]
    assert_allclose(regression.given(z).draw_with_loglik(rng)[1], expected, atol=1e-7)
    draws = simulate_errors(regression.layout, regression.state(z).errors, rng, 20_000)
    white = np.linalg.solve(np.linalg.cholesky(dense.V), draws)
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 5.5 * np.sqrt(2 / 20_000)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("p", "q"), ORDERS)
def test_arma_likelihood_is_that_of_statsmodels(p, q, gaps):
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    model = lagged_model(bt.Almon(2), gaps=gaps, errors=bt.ARMA(p, q))
    fit, steps = model.fit("ml"), model._specification.alignment.panel.steps
    columns = np.column_stack([np.ones(len(steps)), windows_of(model) @ np.vander(np.arange(13) / 13, 3)])
    complete = pd.DataFrame(np.column_stack([model._specification.alignment.panel.y, columns]), steps - steps[0])
    complete = complete.reindex(range(np.ptp(steps) + 1)).to_numpy()
    peer = SARIMAX(complete[:, 0], np.nan_to_num(complete[:, 1:]), order=(p, 0, q), tolerance=0)
    named = fit.params["estimate"].to_dict()
    polynomial = np.polyfit(np.arange(13) / 13, fit.curve()["estimate"], 2)
    ours = [named["Intercept"], *polynomial, *listed(named, "ar"), *listed(named, "ma"), named["sigma_innovation"] ** 2]
    assert_allclose(fit.loglik, peer.loglike(np.array(ours)), atol=1e-6)
    assert fit.loglik >= peer.fit(disp=False, maxiter=200).llf - 1e-6


@pytest.mark.parametrize("ends", ["free", ("free", "zero"), "zero"])
def test_almon_is_least_squares_on_the_transformed_lags(ends):
    model, lag = lagged_model(bt.Almon(4), ends=ends), np.arange(13.0)
    basis = {
        "free": np.vander(lag, 5),
        ("free", "zero"): np.vander(lag, 4) * (lag[:, None] - 13),
        "zero": np.vander(lag, 3) * ((lag + 1) * (lag - 13))[:, None],
    }[ends]
    y, columns = (
        model._specification.alignment.panel.y,
        np.column_stack([np.ones(len(windows_of(model))), windows_of(model) @ basis]),
    )
    coefficients, rss, *_ = np.linalg.lstsq(columns, y)
    cov = rss / (len(y) - columns.shape[1]) * np.linalg.inv(columns.T @ columns)[1:, 1:]
    curve = model.fit().curve()
    assert_allclose(curve["estimate"], basis @ coefficients[1:], atol=1e-8)
    assert_allclose(curve["se"], np.sqrt(np.diag(basis @ cov @ basis.T)), rtol=1e-5)


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_almon_degree_minimises_its_criterion(criterion):
    model = lagged_model(bt.Almon(criterion=criterion))
    y, windows = model._specification.alignment.panel.y, windows_of(model)

    def score(degree):
        columns = np.column_stack([np.ones(len(y)), windows @ np.vander(np.linspace(-1, 1, 13), degree + 1)])
        price = 2 if criterion == "aic" else np.log(len(y))
        return len(y) * np.log(np.linalg.lstsq(columns, y)[1][0]) + price * degree

    fit = model.fit()
    assert fit.orders == {"x_degree": min(range(11), key=score)}
    assert f"degree {fit.orders['x_degree']}, chosen by {criterion.upper()}" in " ".join(fit.summary().split())


def test_rational_lag_is_nonlinear_least_squares():
    model = lagged_model(bt.Rational(1, 1, delay=2))
    fit, y, windows = model.fit("ml"), model._specification.alignment.panel.y, windows_of(model)

    def residuals(point):
        return y - point[0] - windows @ impulse_response([0, 0, *point[1:3]], point[3:], 13)

    peer = least_squares(residuals, [0, 1, 0, 0.5], xtol=1e-14, ftol=1e-14)
    ours = fit.params.loc[["Intercept", "x_numerator[0]", "x_numerator[1]", "x_denominator[1]"]]
    assert_allclose(ours["estimate"], peer.x, atol=1e-5)
    # The peer's are Gauss and Newton's, which leave out the residuals' share of the curvature.
    assert_allclose(ours["se"], np.sqrt(np.mean(peer.fun**2) * np.diag(np.linalg.inv(peer.jac.T @ peer.jac))), rtol=0.1)


def test_the_denominator_stays_stable_where_the_effect_grows():
    data, driver = lagged_tables()
    data["y"] += np.convolve(driver["x"], 1.3 ** np.arange(13))[12 : len(driver)]
    fit = bt.TransferFunction(
        "y ~ 1", data, time="t", drivers=[bt.Lags(driver, "x", date="t", lags=12, form=bt.Rational())]
    ).fit()
    assert 0.99 < fit.params.loc["x_denominator[1]", "estimate"] < 1
    assert "unidentified" in [finding.kind for finding in fit.check()]
