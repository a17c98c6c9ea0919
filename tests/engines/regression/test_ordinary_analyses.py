"""Analyses as users set them up, each with a known right answer. Responses are simulated, but for Chicago's."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import bayestf as bt
from bayestf.inference.timing import carrying
from bayestf.reporting.drivers.prose import driver_finding
from tests.support import DATA, SMALL, daily, small_model, small_tables, spring_model, survey_table
from validation.simulators.panels import model_of
from validation.studies import driver_checks, ordinary_analyses


def kinds(result):
    return {found.kind for found in result.check()}


def as_rows(y):
    rows = pd.MultiIndex.from_product(map(range, y.shape), names=["year", "site"])
    return pd.DataFrame({"y": y.ravel()}, rows).reset_index()


def transfer(formula, data, x, **options):
    options = {"time": "year", "series": "site"} | options
    return bt.TransferFunction(formula, data, drivers=[bt.Matrix("x", pd.DataFrame(x))], **options)


def test_a_constant_site_counts_as_one_of_four():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 8))
    y = 0.1 * x.sum(axis=1)[:, None] + rng.normal(0, 0.1, (40, 4))
    y[:, 1] = 0.1 * (np.arange(40) == 20)
    fit = transfer("y ~ 1", as_rows(y), x).fit()
    assert fit.total()["estimate"].item() == pytest.approx(0.75 * 0.8, abs=0.05)
    assert "'1' hardly varies" in str(fit.model)
    assert "constant-series" in kinds(fit)


def test_a_shared_signal_has_its_own_persistence():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 5))
    y = (0.05 * x.sum(axis=1) + lfilter([1], [1, -0.7], rng.normal(0, 0.1, 100)))[:, None] + rng.normal(
        0, 0.2, (100, 25)
    )
    trees = transfer("y ~ year", as_rows(y), x, ar1=True).fit()
    mean = transfer("y ~ year", as_rows(y.mean(axis=1, keepdims=True)), x, ar1=True, series=None).fit()
    assert_allclose(trees.params.loc["year"], mean.params.loc["year"], rtol=1e-3)
    assert_allclose(trees.params.loc["ar1_shared"], mean.params.loc["ar1"], rtol=1e-2)
    assert abs(trees.params.loc["ar1", "estimate"]) < 0.1
    for kind in ("residual", "parametric"):
        boot = trees.bootstrap(kind, n=400, seed=1)
        assert boot.params.loc["year", "se"] == pytest.approx(mean.params.loc["year", "se"], rel=0.2)


def test_counts_whose_shared_effect_outlasts_the_rest_are_told_so():
    rng = np.random.default_rng(0)
    eta = 2 + lfilter([1], [1, -0.8], rng.normal(0, 0.2, 200))[:, None] + rng.normal(0, 0.5, (200, 6))
    data = as_rows(rng.poisson(np.exp(eta)))
    options = {"time": "year", "series": "site", "errors": "exchangeable", "ar1": True}
    found = {own.kind: own for own in bt.GAM("y ~ 1", data, family="poisson", **options).fit().check()}
    assert "negative_binomial" in found["autocorrelation"].remedy
    assert "ar1" not in found["autocorrelation"].remedy
    assert "autocorrelation" not in kinds(bt.GAM("y ~ 1", data, family="negative_binomial", **options).fit())


@pytest.mark.parametrize("errors", ["auto", "exchangeable", "unstructured"])
def test_year_effects_beside_each_series_own_driver(errors, tmp_path):
    rng, keys = np.random.default_rng(0), pd.MultiIndex.from_product([range(15), range(8)], names=["year", "site"])
    x = pd.DataFrame(rng.normal(size=(120, 4)) + rng.normal(size=(15, 4)).repeat(8, axis=0), keys)
    y = x @ [0.1, -0.2, -0.5, -0.2] + rng.normal(size=15).repeat(8) + rng.normal(0, 0.3, 120)
    fit = transfer("y ~ C(year)", y.rename("y").reset_index(), x, errors=errors).fit()
    total = fit.total().iloc[0]
    assert abs(total["estimate"] + 0.8) < 3 * total["se"] < 0.25
    assert kinds(fit) <= {"edge"}
    assert fit.test(seed=0).pvalue < 0.001
    assert fit.bootstrap(n=300, seed=0).total()["se"].item() == pytest.approx(total["se"], rel=0.3)
    assert fit.cross_validate(4).re > 0.6
    assert bt.load(fit.save(tmp_path / "fit.nc")).params.equals(fit.params)


def test_year_effects_leave_nothing_for_a_shared_driver():
    data, c = small_tables()
    with pytest.raises(bt.BayestfError, match="effect for each period, and 'c' is the same"):
        model_of(data, c, "y ~ C(year)")


def test_rare_events_do_not_pass_for_an_effect():
    """A daily hazard, in which most rows have almost no chance."""
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(12):
        day = np.concatenate([np.arange(30, last) for last in rng.normal(95, 10, 30).astype(int)])
        data = pd.DataFrame({"year": np.arange(len(day)), "day": day, "y": np.diff(day, append=0) < 0}).astype(int)
        fit = transfer("y ~ s(day, k=5)", data, rng.normal(size=(len(day), 8)), series=None, family="binomial").fit()
        pvalues.append(fit.test("x", seed=1).pvalue)
    assert stats.kstest(pvalues, "uniform", alternative="greater").pvalue > 0.01


def field_survey(rng, sites, family="poisson"):
    xy = rng.uniform(0, 100, (sites, 2))
    field = np.linalg.cholesky(1.2 * np.exp(-cdist(xy, xy) / 8)) @ rng.normal(size=sites)
    n = rng.poisson(np.exp(1 + field)) if family == "poisson" else field + rng.normal(0, 0.3, sites)
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "n": n, "mean": np.exp(1 + field)})


def test_predicted_counts_under_a_field_sum_to_the_truth():
    rng, logs = np.random.default_rng(0), []
    for _ in range(6):
        sites = field_survey(rng, 500)
        fit = bt.GAM("n ~ 1", sites[:120], family="poisson", errors=bt.Matern("x", "y", nu=0.5)).fit()
        logs.append(np.log(fit.predict(sites[120:])["estimate"].sum() / sites["mean"][120:].sum()))
    assert abs(np.mean(logs)) < 0.12


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_prediction_is_the_average_period_and_says_how_the_typical_one_differs(family):
    rng = np.random.default_rng(0)
    eta = rng.normal(size=(150, 1)) + np.full(4, 1.5)
    data = as_rows(rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, stats.logistic.cdf(eta)))
    fit = bt.GAM("y ~ 1", data, time="year", series="site", family=family, errors="exchangeable").fit()
    predicted = fit.predict()
    assert predicted["estimate"].mean() == pytest.approx(data["y"].mean(), rel=0.1 if family == "poisson" else 0.02)
    assert "A typical period" in predicted.attrs["uncertainty"]
    assert "A typical period" in fit.summary()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_ignored_spatial_correlation_is_found_and_shown(family):
    rng = np.random.default_rng(0)
    sites = field_survey(rng, 200, family)
    options = {} if family == "gaussian" else {"family": "negative_binomial"}
    fit = bt.GAM("n ~ 1", sites, **options).fit()
    assert "spatial-correlation" in kinds(fit)
    variogram = fit.variogram()
    assert variogram["residual"].iloc[0] < 0.75 * variogram["model"].iloc[0]
    assert fit.plot(kind="variogram").axes[0].get_xlabel() == "Distance (units of x)"

    renamed = bt.GAM("n ~ 1", sites.rename(columns={"x": "a", "y": "b"}), **options).fit()
    assert renamed.variogram(x="a", y="b").equals(variogram)
    with pytest.raises(bt.BayestfError, match="Name two columns of coordinates"):
        renamed.variogram()
    shuffled = sites.assign(n=rng.permutation(sites["n"].to_numpy()))
    assert "spatial-correlation" not in kinds(bt.GAM("n ~ 1", shuffled, **options).fit())


@pytest.mark.filterwarnings("ignore:Left out, because the record")
def test_the_standard_model_of_daily_deaths():
    city = bt.read_table(DATA / "chicago_daily.csv").assign(t=lambda table: np.arange(len(table)))
    cold = bt.Lags(city, "temp", lags=21, transform="maximum(20 - temp, 0)", name="cold")
    fit = bt.TransferFunction(
        "death ~ dow + s(t, k=98)", city, time="date", drivers=[cold], family="negative_binomial"
    ).fit()
    found = {own.kind: own.remedy for own in fit.check()}
    assert "season" not in found
    assert found["autocorrelation"] == "Use ar1=True, or give s(t) a larger k."
    headline = driver_finding(fit._engine.one_curve("cold"), fit.test("cold", seed=0))[0]
    assert re.match(
        r"Higher cold at lags 1 to 1\d \(days\) goes with higher death; over the whole window.* \+0", headline
    )


def test_held_out_skill_does_not_extrapolate_a_smooth_of_time():
    rng, t = np.random.default_rng(0), np.arange(600)
    data = pd.DataFrame({"t": t, "y": np.sin(t / 10) + rng.normal(0, 0.3, 600)})
    assert bt.GAM("y ~ s(t, k=50)", data, time="t").fit().cross_validate(5).rmse < 0.35


def test_a_window_ends_on_the_same_day_in_prose_and_tables():
    weather = daily()
    march = weather[weather["date"].dt.month == 3].groupby(weather["date"].dt.year)["temp"].mean()
    data = pd.DataFrame({"year": march.index, "y": march.to_numpy() + np.random.default_rng(0).normal(0, 0.02, 30)})
    fit = spring_model(weather, data, start="01-01", end="05-31", step="month").fit()
    assert fit.windows()[["start", "end"]].to_numpy().tolist() == [["03-01", "03-31"]]
    assert fit.total(None, "03-01", "03-31").index.tolist() == ["03-01 to 03-31"]


def test_the_carrying_stretch_is_the_shortest_with_nine_tenths():
    assert carrying(np.array([-9, 0.2, 3, 4, -0.5, 3, 0.1, -1]), 1) == slice(2, 6)


def test_bootstraps_of_few_periods_say_so_and_can_be_calibrated(tmp_path):
    fit = model_of(*small_tables(periods=9, days=5), errors="exchangeable").fit()
    with pytest.warns(bt.BayestfWarning, match="rests on 9 periods"):
        plain = fit.bootstrap(seed=1)
    calibrated = fit.bootstrap(seed=1, calibrate=True)
    assert "few-units" in kinds(plain) - kinds(calibrated)
    assert plain.total()["se"].item() < 0.85 * calibrated.total()["se"].item()
    assert "calibrated" in bt.load(calibrated.save(tmp_path / "draws.nc")).summary()
    assert "few-units" not in kinds(small_model().fit().bootstrap(n=20, seed=1))


@pytest.mark.filterwarnings("ignore:This bootstrap rests on")
def test_calibration_turns_a_normal_interval_into_students():
    rng = np.random.default_rng(0)
    fit = bt.GAM("y ~ x", pd.DataFrame(rng.normal(size=(6, 2)), columns=["x", "y"])).fit()
    plain, calibrated = (
        fit.bootstrap("parametric", seed=1, calibrate=flag).params["se"]["x"] for flag in (False, True)
    )
    # The 95% point of 200 simulations has a standard error of a tenth here.
    assert calibrated / plain == pytest.approx(stats.t.ppf(0.975, 4) / stats.norm.ppf(0.975), rel=0.25)


def test_a_smooth_of_time_does_not_leave_its_season_to_the_driver(tmp_path):
    answers = [ordinary_analyses.daily_deaths(np.random.default_rng(seed)) for seed in range(10)]
    scores = [(own.interval["estimate"] - own.truth) / own.interval["se"] for own in answers]
    assert np.square(scores).sum() < stats.chi2.isf(0.001, 10)
    fit = answers[0].fit
    assert "unpenalized in the shapes that it shares" in fit.summary()
    assert bt.load(fit.save(tmp_path / "fit.nc")).params.equals(fit.params)


def test_a_short_series_of_counts_has_an_effect_of_each_year(tmp_path):
    fit = ordinary_analyses.yearly_count(np.random.default_rng(0)).fit
    assert "an effect of each period" in fit.summary()
    assert bt.load(fit.save(tmp_path / "fit.nc")).params.loc["sigma"].equals(fit.params.loc["sigma"])


def test_a_precise_site_is_named_and_doubted_only_if_it_differs():
    differs, agrees = (driver_checks.one_precise_site(np.random.default_rng(0), 30, own).fit() for own in (True, False))
    assert "dominant-series" in kinds(differs) - kinds(agrees)
    assert "The curve is mostly that of b" in agrees.summary()


def test_doubt_about_persistence_does_not_flatten_the_curve():
    fit = small_model("replicated", errors="exchangeable", ar1=True).fit()
    assert fit.curve()["estimate"].max() > 0.6 * SMALL.curve.max()


@pytest.mark.filterwarnings("error:No stretch calibrates")
def test_a_straight_smooth_is_calibrated_by_its_values():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=60)
    fit = bt.GAM("y ~ s(x, k=5)", pd.DataFrame({"x": x, "y": rng.normal(x, 0.3)})).fit()
    ratios = fit.bootstrap("parametric", 200, seed=1, calibrate=True).curve()["se"] / fit.curve()["se"]
    assert 0.8 < ratios.median() < 5


def test_a_variance_that_few_periods_estimate_does_not_set_the_mean():
    table = survey_table(sites=25)
    table["h"] = np.exp(table["z"] / 2) * (np.random.default_rng(10).random(len(table)) < 0.7)
    fit = bt.GAM("h ~ s(x, k=4)", table, time="period", errors=bt.Matern("x", "y", nu=1), family="hurdle_gamma").fit()
    assert fit.cross_validate(2).predictions["predicted"].mean() < 3 * table["h"].mean()


def test_year_effects_leave_counts_their_own_noise_and_can_be_resampled():
    rng, keys = np.random.default_rng(0), pd.MultiIndex.from_product([range(12), range(5)], names=["year", "site"])
    x, noise = pd.DataFrame(rng.normal(size=(60, 3)), keys), pd.Series(rng.normal(0, 0.7, 60), keys, name="y")
    counts = transfer("y ~ C(year)", np.exp(3 + noise).map(rng.poisson).reset_index(), x, family="poisson").fit()
    assert counts.params.loc["sigma", "estimate"] == pytest.approx(0.7, abs=0.25)
    assert "independent effects of each period and series" in counts.summary()
    assert np.isfinite(transfer("y ~ C(year)", noise.reset_index(), x, ar1=True).fit().cross_validate(2).rmse)
    assert "discarded" not in kinds(transfer("y ~ C(year)", noise.reset_index(), x).fit().bootstrap("case", 20, seed=1))
