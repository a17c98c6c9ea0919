"""The ways of working that only large models take, on models that are just large enough, against the dense oracle."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from bayestf.engines.regression.covariances.select_solver import solver_options
from bayestf.engines.regression.generalized.posterior import JointPosterior
from bayestf.engines.regression.inference import diagnostics, nearby
from bayestf.inference import optimise
from bayestf.numerics.likelihood import wide_block
from bayestf.numerics.likelihood.arrow import ArrowFactor, WideLevels
from bayestf.numerics.solvers.compound import CompoundSerialSolver
from bayestf.numerics.solvers.crossed import CrossedSolver
from bayestf.numerics.solvers.grid import GridSolver
from bayestf.numerics.solvers.serial import SerialCells
from tests.engines.regression.generalized.cases import survey
from tests.oracle import Dense, assert_gradients, assert_matches_oracle, somewhere
from tests.support import STRUCTURES, grouped_tables, small_model
from validation.simulators.panels import Design, model_of


def gappy(periods, series, kept=0.7, own_drivers=False, seed=0, **design):
    rng = np.random.default_rng(seed)
    data, c = Design(periods, series, 8, sd=0.3, serial=0.5, own_drivers=own_drivers, **design).simulate(rng)
    return data[(rng.random(len(data)) < kept) & (data["year"] != 1955)], c


def assert_solver_matches_oracle(regression, z):
    data, cov = regression.reduction.data, Dense(regression, z).V
    precision, rows, inverse = (
        regression.solver.at(regression.state(z).errors),
        np.arange(len(data)),
        np.linalg.inv(cov),
    )
    assert_allclose(precision.logdet, np.linalg.slogdet(cov)[1], atol=1e-8)
    assert_allclose(precision.gram, data.T @ inverse @ data, atol=1e-7)
    assert_allclose(precision.solve(data), inverse @ data, atol=1e-7)
    assert_allclose(precision.entries(rows[:, None], rows), inverse, atol=1e-7)
    assert_allclose(precision.entries(rows, rows), inverse.diagonal(), atol=1e-7)
    assert_gradients(regression, z)


@pytest.mark.parametrize("replicated", [False, True])
@pytest.mark.parametrize("errors", STRUCTURES)
def test_ar1_with_more_empty_cells_than_one_block_holds(errors, replicated):
    data, c = gappy(60, 4, 0.65)
    if replicated:
        data = pd.concat([data, data[:30].assign(y=data["y"] + 0.1)])
    regression, z = somewhere(model_of(data, c, errors=errors, ar1=True))
    cells = SerialCells(regression.layout)
    regression.solver = GridSolver(regression.layout, regression.reduction.data, cells)
    assert len(cells.links.blocks) > 2
    assert_solver_matches_oracle(regression, z)


@pytest.mark.parametrize("series", [5, 32])
@pytest.mark.parametrize("errors", ["independent", "exchangeable"])
def test_ar1_series_by_series(errors, series):
    regression, z = somewhere(model_of(*gappy(12, series), errors=errors, ar1=True))
    regression.solver = CompoundSerialSolver(regression.layout, regression.reduction.data)
    assert_solver_matches_oracle(regression, z)


@pytest.mark.parametrize("ar1", [False, True])
@pytest.mark.parametrize("errors", ["exchangeable", "unstructured"])
def test_individuals_crossed_with_cells_and_observers(errors, ar1):
    formula = "y ~ b + (1 + age | bird) + (1 | observer)"
    regression, z = somewhere(model_of(*grouped_tables("replicated"), formula, errors=errors, ar1=ar1))
    data = regression.reduction.data
    options = {own.name: own for own in solver_options(regression.errors, regression.groupings, data.shape[1])}
    regression.solver = options["crossed"].build(data)
    assert isinstance(regression.solver, CrossedSolver)
    assert_solver_matches_oracle(regression, z)


@pytest.mark.parametrize("own_drivers", [False, True])
def test_many_intercepts_are_kept_sparse(own_drivers):
    data, c = gappy(12, 32, own_drivers=own_drivers)
    model = model_of(data, c, "y ~ b + year")
    assert model._specification.regression.reduction.intercepts.shape[1] == 32
    assert_matches_oracle(model)
    with pytest.raises(bt.BayestfError, match="'height' is constant, or a combination"):
        model_of(data.assign(height=data["site"].str[1:].astype(float)), c, "y ~ b + height")


def test_many_series_are_tested_one_by_one_as_few_are(monkeypatch):
    fitted = model_of(*gappy(14, 32, variation=0.6)).fit()._engine.fitted
    together = diagnostics.departures_from_curve(fitted.model, fitted.at_mode, "c")[1]
    monkeypatch.setattr(diagnostics, "_MOST_TESTED_JOINTLY", 0)
    assert_allclose(diagnostics.departures_from_curve(fitted.model, fitted.at_mode, "c")[1], together, rtol=1e-6)


@pytest.mark.parametrize("persistent", [False, True])
@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_a_wide_field_gives_what_a_narrow_one_does(family, persistent, monkeypatch):
    regression, z = somewhere(survey(family, nu=1.0, persistent=persistent))
    joint = JointPosterior(regression, z)
    xi = np.random.default_rng(0).standard_normal(joint.size)

    def outcomes():
        found = [*regression.log_restricted(z), *regression.log_profile(z), *joint.log_density(z, xi)]
        return np.hstack([*found, regression.given(z).total_edf, *joint.draw_with_loglik(z, xi)])

    expected = outcomes()
    monkeypatch.setattr(wide_block, "LEAST_WIDTH", 1)
    fit = regression.given(z)
    assert isinstance(ArrowFactor(fit.system.arrow, fit.row_weights).local, WideLevels)
    assert_allclose(outcomes(), expected, rtol=1e-6, atol=1e-6)


def test_many_hyperparameters_give_the_fit_that_measuring_them_all_does(monkeypatch):
    def fitted():
        return model_of(*gappy(60, 5, 0.9), errors="unstructured", ar1=True).fit().curve()

    expected = fitted()
    monkeypatch.setattr(optimise, "MOST_MEASURED", 10)
    monkeypatch.setattr("bayestf.engines.regression.model.normal.MOST_MEASURED", 10)
    assert_allclose(fitted(), expected, atol=1e-3 * expected["se"].min())


@pytest.mark.parametrize("own_drivers", [False, True])
def test_folds_that_start_from_the_fit_predict_as_those_fitted_afresh(own_drivers, monkeypatch):
    model = model_of(*gappy(40, 12, own_drivers=own_drivers), errors="exchangeable")
    afresh = model.fit().cross_validate()
    monkeypatch.setattr(nearby, "_LARGE", 0)
    fit = model.fit()
    assert fit._engine.fitted.nearby is not None
    started = fit.cross_validate()
    columns = ["predicted", "baseline"]
    assert_allclose(started.predictions[columns], afresh.predictions[columns], atol=0.05 * afresh.rmse)
    assert started.re == pytest.approx(afresh.re, abs=0.005)


@pytest.mark.parametrize("errors", STRUCTURES)
def test_draws_at_once_have_the_posterior_and_the_held_out_densities(errors):
    regression, z = somewhere(small_model(errors=errors))
    given, rng, size = regression.given(z), np.random.default_rng(0), 4000
    latent, loglik = regression.draws_with_loglik(np.tile(z, (size, 1)), rng)
    mean, cov = Dense(regression, z).posterior()[:2]
    sd = np.sqrt(cov.diagonal())
    assert np.abs((latent.mean(axis=0) - mean) / sd).max() < 4 / np.sqrt(size)
    assert np.abs((np.cov(latent.T) - cov) / sd / sd[:, None]).max() < 4.5 * np.sqrt(2 / size)
    assert_allclose(loglik[0], given.draw_with_loglik(rng)[1], atol=1e-8)


def test_a_period_that_alone_informs_a_coefficient_is_drawn_one_by_one():
    data, c = Design(20, 3, 8).simulate(np.random.default_rng(0))
    regression, z = somewhere(model_of(data, c, "y ~ b + I(year == 1960)"))
    assert regression.draws_with_loglik(z[None], np.random.default_rng(0)) is None


def test_a_report_can_skip_its_cross_validation(small_fit, tmp_path, monkeypatch):
    monkeypatch.setattr(type(small_fit._engine), "skill", property(lambda self: pytest.fail("it was measured")))
    page = small_fit.report(tmp_path / "report.html", cross_validate=False).read_text(encoding="utf-8")
    assert "cross-validation was switched off" in page
    assert "Skill was measured" not in page


@pytest.mark.parametrize("shrink", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_wrong_year_is_found_from_a_fit_that_saw_no_signal(seed, shrink, monkeypatch):
    rng, dates = np.random.default_rng(seed), pd.date_range("1950-01", "2011-12", freq="MS")
    weather = pd.DataFrame({"date": dates, "x": rng.normal(size=len(dates))})
    effect = weather["x"].to_numpy().reshape(-1, 12)[:-2] @ (0.4 * np.cos(np.linspace(0, 2 * np.pi, 12)))
    data = pd.MultiIndex.from_product([range(1951, 2011), range(6)], names=["year", "site"]).to_frame(index=False)
    data["y"] = np.repeat(effect + rng.normal(0, 0.5, 60), 6) + rng.normal(0, 0.3, len(data))
    driver = bt.Window(weather, "x", start="01-01", end="12-31", shrink=shrink)
    monkeypatch.setattr(nearby, "_LARGE", 0)
    fit = bt.TransferFunction("y ~ 1", data, time="year", series="site", drivers=[driver], errors="exchangeable").fit()
    assert "wrong-year" in [finding.kind for finding in fit.check()]
