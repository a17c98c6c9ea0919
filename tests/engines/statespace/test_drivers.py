"""Transfer functions in the state equation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import linalg, stats

import bayestf as bt
from bayestf.core.errors import collected_warnings
from bayestf.numerics.roughness import second_differences
from tests.engines.statespace.oracle import Joint
from tests.oracle import finite_difference
from tests.support import daily
from validation.simulators.populations import Population, model_of

STEPS, SIZE = 16, 7
VALUES = {"R.diag": 0.03, "B.diag": 0.6, "U.X.n": 1.5, "U.X.o": 1.7, "Q.diag": 0.02, "Q.offdiag": 0.01}
VALUES |= {"temp_level": 0.02, "temp_snr": 2.0, "temp_length": 3.0}


def two_states(size=SIZE, vary=None, tinitx=0, V0=0.5):
    counts, weather = Population(STEPS, size, states=2).simulate(np.random.default_rng(1), later=3)
    counts = counts.mask(np.random.default_rng(2).random(counts.shape) < 0.15)
    options = {"Q": "equalvarcov", "x0": [4, 4], "V0": V0 * np.eye(2), "tinitx": tinitx}
    return counts, weather, model_of(counts, weather, {"vary": vary}, **options)


def dense(fit, counts, weather, tinitx, departure_sd):
    """The joint normal of the states, the observations, the common curve and the first state's own."""
    joint, size = Joint(fit, counts, tinitx=tinitx), weather.shape[1]
    windows = weather.to_numpy()[:STEPS].copy()
    windows -= windows[tinitx:].mean(axis=0)
    windows[:tinitx] = 0
    differences, beside_level = second_differences(size, ("free", "free")), np.eye(size) - 1 / size
    shape = beside_level @ np.linalg.inv(differences.T @ differences + 3.0**-4 * np.eye(size)) @ beside_level
    noise = fit.model._model.forcing.terms["temp"].noise
    common = shape * 2.0 * noise / np.mean(np.sum(windows @ shape * windows, axis=1))
    own = departure_sd**2 * np.eye(size) / windows.var(axis=0).sum()

    carried = np.tril(0.6 ** np.subtract.outer(np.arange(STEPS), np.arange(STEPS)).clip(0)) @ windows
    on_states = np.einsum("tp,sk->tskp", carried, np.array([[1, 1, 0], [1, 0, 1]])).reshape(2 * STEPS, -1)
    loads = np.vstack([on_states, on_states, np.kron([[1, 0, 0], [1, 1, 0]], np.eye(size))])
    prior, extra = linalg.block_diag(common, own, own), 2 * size
    joint.mean = np.pad(joint.mean, (0, extra)) + loads[:, :size].sum(axis=1) * 0.02
    joint.cov = np.pad(joint.cov, (0, extra)) + loads @ prior @ loads.T
    joint.values = np.pad(joint.values, (0, extra), constant_values=np.nan)
    joint.seen = np.isfinite(joint.values)
    return joint


@pytest.mark.parametrize(
    ("size", "vary", "tinitx", "V0"), [(SIZE, None, 0, 0.5), (SIZE, "identity", 1, 1e3), (25, "identity", 0, 0.0)]
)
def test_the_likelihood_the_states_and_the_curves_are_the_dense_ones(size, vary, tinitx, V0):
    counts, weather, model = two_states(size, vary, tinitx, V0)
    fit = model.at(VALUES | ({"temp_vary_sd": 0.05} if vary else {}))
    joint = dense(fit, counts, weather, tinitx, 0.05 if vary else 0)
    mean, cov = joint.given()
    assert fit.loglik == pytest.approx(joint.loglik(), abs=1e-7)
    states = fit.states().swaplevel().sort_index()
    ours = pd.concat([states, fit.curve("temp"), fit.curve("temp", series="n")])
    shown = np.r_[: 2 * STEPS, 4 * STEPS : len(mean)]
    assert_allclose(ours["estimate"], mean[shown], atol=1e-7)
    assert_allclose(ours["se"], np.sqrt(cov.diagonal()[shown]), atol=1e-6)

    draws = fit._engine.fitted.latent_draws[1][:, : len(shown)]
    shown = shown[: draws.shape[1]]
    scores = (draws - mean[shown]) / np.sqrt(cov.diagonal()[shown])
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / np.sqrt(len(draws))
    assert_allclose(scores.std(axis=0), 1, atol=4.5 / np.sqrt(2 * len(draws)))


@pytest.mark.parametrize(
    "driver", [{}, {"vary": "smooth", "ends": "zero"}, {"vary": "ar1", "shrink": False}, {"form": bt.Almon(2)}]
)
def test_the_gradient(driver):
    from bayestf.engines.statespace.model.starts import starting_point

    model = model_of(*Population(STEPS, 20, states=2).simulate(np.random.default_rng(0)), driver)._model
    u = model.coordinates.of(starting_point(model, np.random.default_rng(3))) + 0.05
    assert_allclose(model.objective(u)[1], finite_difference(lambda p: model.objective(p)[0], u), rtol=1e-4, atol=1e-4)


def test_a_polynomial_is_the_same_as_covariates():
    counts, weather = Population().simulate(np.random.default_rng(0))
    basis, options = np.vander(np.linspace(-1, 1, 24), 3), {"V0": None, "tinitx": 0}
    ours = model_of(counts, weather, {"form": bt.Almon(2)}, **options).fit(starts=3)
    theirs = model_of(counts, None, c=((weather - 15) @ basis).add_prefix("c"), **options).fit(starts=3)
    assert (ours.loglik, ours.aicc) == pytest.approx((theirs.loglik, theirs.aicc), abs=1e-6)
    assert_allclose(ours.curve()["estimate"], basis @ theirs.matrix("C").to_numpy()[0], atol=1e-6)


@pytest.fixture(scope="module")
def fit():
    return model_of(*Population(total=0.5).simulate(np.random.default_rng(0), later=5)).fit(starts=3)


def test_the_curve_is_found_whatever_the_origin_and_the_units(fit):
    counts, weather = Population(total=0.5).simulate(np.random.default_rng(0), later=5)
    fahrenheit = model_of(counts, 32 + 1.8 * weather).fit(starts=3)
    assert_allclose(1.8 * fahrenheit.curve()["estimate"], fit.curve()["estimate"], atol=1e-5)
    total, peak = fit.total().iloc[0], fit.timing().loc[(1, "peak")]
    assert total["lower"] < 0.5 < total["upper"]
    assert peak["lower"] <= 14.4 <= peak["upper"]
    assert fit.test(seed=0).pvalue < 0.01
    assert list(bt.compare_bands(fit).table.index) == ["plug-in", "Hessian"]
    assert bt.compare({"with": fit, "without": fit.model.without("temp").fit(starts=3)}).index[0] == "with"


def test_a_forecast_and_a_scenario_carry_the_weather_forward(fit):
    weather = Population(total=0.5).simulate(np.random.default_rng(0), later=5)[1]
    total, moves = fit.total()["estimate"].item(), fit.params.loc["B.B", "estimate"]
    with pytest.warns(bt.BayestfWarning, match="extrapolates"):
        warmer = fit.forecast(5, drivers={"temp": weather + 1})["estimate"]
        by_year = fit.scenario({"temp": "temp + 1"}, by="year")["estimate"]
    expected = total * np.cumsum(moves ** np.arange(5))
    assert_allclose(warmer - fit.forecast(5)["estimate"], expected, rtol=1e-6)
    assert_allclose(by_year[:6], np.append(0, expected), atol=1e-8)
    with pytest.raises(bt.BayestfError, match=r'does not cover the window of 2026.*drivers="past"'):
        fit.forecast(6)


def test_future_paths_have_the_moments_of_the_forecast():
    fit = two_states(vary="identity")[2].at(VALUES | {"temp_vary_sd": 0.05})
    paths, forecast = fit.simulate(3000, seed=0, steps=3), fit.forecast(3, interval="prediction")
    by_year = paths.groupby("year")
    assert_allclose(by_year.mean().unstack(), forecast["estimate"], atol=4.5 * forecast["se"].max() / np.sqrt(1200))
    assert_allclose(by_year.std().unstack(), forecast["se"], rtol=0.08)


def test_the_risk_of_a_random_walk_is_one_call():
    counts = pd.DataFrame({"n": [0.3, -0.1, 0.2, 0.0]}, range(2000, 2004))
    fit = bt.MARSS(counts, R="zero", x0="zero").at({"U.U": -0.01, "Q.Q": 0.01})
    risk = fit.derive(lambda p: p["future"]["n"].min() < -0.7, steps=30)["estimate"].item()
    # The first passage of Brownian motion, with Siegmund's correction for whole steps.
    depth, spread = 0.7 + 0.5826 * 0.1, 0.1 * np.sqrt(30)
    expected = stats.norm.cdf((0.3 - depth) / spread) + np.exp(2 * depth) * stats.norm.cdf((-0.3 - depth) / spread)
    assert risk == pytest.approx(expected, abs=4 * np.sqrt(0.25 / 4000))


def test_past_weather_adds_its_variance_to_a_forecast(fit):
    known, drawn = fit.forecast(5).iloc[-1], fit.forecast(5, drivers="past").iloc[-1]
    of_weather = fit.model._model.forcing.windows["temp"][1:, 0] @ fit.curve()["estimate"]
    added = of_weather.var() * np.sum(fit.params.loc["B.B", "estimate"] ** (2 * np.arange(5)))
    assert drawn["se"] == pytest.approx(np.sqrt(known["se"] ** 2 + added), rel=0.15)


def test_each_state_reads_its_own_station():
    counts = Population(20, states=2).simulate(np.random.default_rng(0))[0].set_axis(range(1995, 2015))
    weather = pd.concat([daily(seed=i).assign(site=site) for i, site in enumerate("on")])
    driver = bt.Window(weather, "temp", start="05-01", end="05-05", series="site")
    windows = bt.MARSS(counts, drivers=[driver])._model.forcing.windows["temp"]
    assert_allclose(windows[0, 0], daily(seed=1).set_index("date")["temp"]["1995-05-01":"1995-05-05"])
    with pytest.raises(bt.BayestfError, match="'n'"):
        bt.MARSS(
            counts,
            drivers=[bt.Window(weather[weather["site"] == "o"], "temp", start="05-01", end="05-05", series="site")],
        )


@pytest.mark.slow
def test_an_adaptive_curve_is_dated_saved_and_reported(tmp_path):
    design = replace(Population(), total=0.5, width=1.2)
    fit = model_of(*design.simulate(np.random.default_rng(0)), {"form": bt.Adaptive()}).fit()
    loaded, peak = bt.load(fit.save(tmp_path / "fit.nc")), fit.timing().loc[(1, "peak")]
    # The true peak is at 14.4. 40,000 draws give 12 to 17, with only 2.8% of them at 12, so short chains may say 13.
    assert peak["estimate"] == 14
    assert peak["lower"] in (12, 13)
    assert peak["upper"] == 17
    assert_frame_equal(loaded.curve(), fit.curve())
    with collected_warnings():
        page = loaded.report(tmp_path / "report.html", scenarios={"warm": {"temp": "temp + 0.1"}}).read_text()
    assert "goes with higher growth of n" in page


def test_what_could_pass_for_an_effect_is_found():
    counts, weather = Population(total=0, states=4, shared=0.8, process_sd=0.2).simulate(np.random.default_rng(0))
    warming = weather.add(np.linspace(0, 2, 45), axis=0)
    kinds = {finding.kind for finding in model_of(counts, warming, Q="diagonal and equal").fit(starts=2).check()}
    assert {"shared-trend", "shared-years"} <= kinds


@pytest.mark.parametrize(
    ("driver", "words"),
    [
        ({"form": bt.Surface()}, "does not go with a MARSS model"),
        ({"times": "age"}, "times= of the driver"),
        ({"vary": "general"}, "vary= is one of"),
        ({"vary": "smooth"}, "there is one state"),
    ],
)
def test_options_without_a_meaning_are_refused(driver, words):
    with pytest.raises(bt.BayestfError, match=words):
        model_of(*Population().simulate(np.random.default_rng(0)), driver)


def test_weather_that_falls_short_or_never_changes_is_refused():
    counts, weather = Population().simulate(np.random.default_rng(0))
    with pytest.raises(bt.BayestfError, match="does not cover the window of 2019, 2020"):
        model_of(counts, weather[:-2])
    with pytest.raises(bt.BayestfError, match="is constant from period to period"):
        model_of(counts, 0 * weather + np.arange(24))


def test_a_fitted_model_names_the_degree_that_was_chosen(tmp_path):
    model = model_of(*Population(total=0.5).simulate(np.random.default_rng(0)), {"form": bt.Almon()})
    assert "of a degree" in str(model)
    loaded = bt.load(model.fit(starts=1).save(tmp_path / "fit.nc"))
    assert "of a degree" not in str(model) and str(loaded.model) == str(model)
