"""`draws`, `aggregate` and `scenario` beside `predict`, and joint draws of a field beside dense kriging."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from tests.engines.regression.generalized.cases import panel as counts
from tests.oracle import Dense, kriging
from tests.support import daily, survey_model, survey_table, varying_model, yearly
from validation.outputs.models import panel
from validation.studies.adaptive_prediction import FOLDER
from validation.studies.scenario_coverage import corn

pytestmark = pytest.mark.filterwarnings("ignore:This prediction extrapolates", "ignore:Not in the fitted data")
WEATHER = daily().assign(low=lambda days: days["temp"] - 3 + np.cos(days.index))


@cache
def degree_days():
    """Three drivers and a covariate, of which one driver does not read the temperature."""
    window = {"start": "02-20", "end": "03-10"}
    drivers = [
        bt.Window(WEATHER, "temp", name="heat", transform="maximum(temp - 0.5, 0)", **window),
        bt.Window(WEATHER, "temp", name="summer", start="06-01", end="07-31", step="month", anomalies=True),
        bt.Window(WEATHER, "low", **window),
    ]
    data = yearly().assign(food=lambda rows: np.sin(rows["year"]))
    return bt.TransferFunction("y ~ food + lag(food, 1)", data, time="year", drivers=drivers).fit(), data


def mean_change(fit, new=None, drivers=None, usual=None):
    return (fit.predict(new, drivers)["estimate"] - fit.predict(usual)["estimate"]).mean()


@pytest.mark.parametrize(
    ("changes", "table"),
    [
        ({"temp": "temp + 2"}, WEATHER.assign(temp=WEATHER["temp"] + 2)),
        (
            {"Temp": "temp + 2 * (month(date) == 3)"},
            WEATHER.assign(temp=WEATHER["temp"] + 2 * (WEATHER["date"].dt.month == 3)),
        ),
        ({"temp": "low", "low": "temp"}, WEATHER.assign(temp=WEATHER["low"], low=WEATHER["temp"])),
        ({"low": 0}, WEATHER.assign(low=0.0)),
    ],
)
def test_every_driver_follows_its_column(changes, table, tmp_path):
    fit = degree_days()[0]
    expected = mean_change(fit, drivers=dict.fromkeys(("heat", "summer", "low"), table))
    assert fit.scenario(changes)["estimate"].item() == pytest.approx(expected)
    assert_allclose(bt.load(fit.save(tmp_path / "fit.nc")).scenario(changes), fit.scenario(changes))


def test_a_covariate_changes_with_its_lags():
    fit = degree_days()[0]
    both = fit.params.loc[["food", "lag(food, 1)"], "estimate"].sum()
    assert fit.scenario({"food": "food + 3"})["estimate"].item() == pytest.approx(3 * both)
    last = degree_days()[1].tail(1)
    assert fit.scenario({"food": "food + 3"}, last)["estimate"].item() == pytest.approx(3 * both)


def test_a_bare_increment_is_not_taken_for_a_value():
    with pytest.raises(bt.BayestfError, match=r'write "temp \+2"'):
        degree_days()[0].scenario({"temp": "+2"})


def test_a_linear_scenario_is_the_total(rainfall_fit):
    assert_allclose(rainfall_fit.scenario({"soi": "soi + 2"}, level=0.8), 2 * rainfall_fit.total(level=0.8), rtol=1e-6)
    rows = pd.DataFrame({"year": 1990, "state": ["Victoria", "Queensland"]})
    assert_allclose(rainfall_fit.aggregate(rows, by="state"), rainfall_fit.predict(rows)[::-1], rtol=1e-9)


@pytest.mark.skipif(not FOLDER.exists(), reason="It needs BAYESTF_REFERENCE_DIR.")
def test_the_corn_two_degrees_warmer():
    model, weather = corn(form=bt.Surface())
    fit = model.fit()
    change = fit.scenario({"temp": "temp + 2"}).iloc[0]
    assert change["estimate"] == pytest.approx(mean_change(fit, drivers={"temp": weather + 2}))
    assert change["lower"] < change["estimate"] < min(change["upper"], 0)


MODELS = {
    "effects": lambda: panel("y ~ b + (1 | bird)", errors="exchangeable", vary="identity"),
    "loadings": lambda: varying_model("loading"),
    "poisson": lambda: panel(family="poisson"),
    "binomial": lambda: counts("binomial"),
    "hurdle": lambda: panel(family="hurdle_gamma", errors="exchangeable"),
}


@pytest.mark.parametrize("name", MODELS)
def test_draws_have_the_intervals_of_predict(name):
    fit = MODELS[name]().fit()
    new = fit._engine.fits[0].alignment.table[:12]
    draws, table = fit.draws(new, n=20_000, seed=1), fit.predict(new)
    assert draws.shape == (20_000, 12)
    assert_allclose(fit.draws(new, n=50, seed=1), fit.draws(new, n=50, seed=1))
    ends = np.quantile(draws, [0.025, 0.975], axis=0)
    assert (abs(ends - table[["lower", "upper"]].T) < 0.3 * table["se"]).all(axis=None)
    weights = np.arange(12.0)
    total = fit.aggregate(new, weights).iloc[0]
    assert abs(total["estimate"] - weights @ table["estimate"]) < 0.03 * total["se"]
    assert total["se"] == pytest.approx((draws @ weights).std(), rel=0.1)


def test_rows_of_a_new_level_share_its_effect():
    fit = MODELS["effects"]().fit()
    new = fit._engine.fitted.alignment.table.iloc[[0] * 4].assign(
        bird=["x", "x", "y", "y"], site=["new", "new", "new", "other"]
    )
    with pytest.warns(bt.BayestfWarning, match="each is taken as a new level"):
        draws, table = fit.draws(new, n=4000, seed=1), fit.predict(new)
    assert_allclose(draws.std(axis=0), table["se"], rtol=0.08)
    assert_allclose(draws[:, 0], draws[:, 1])
    assert 0 < np.corrcoef(draws.T)[0, 3] < np.corrcoef(draws.T)[0, 2] < 1 - 1e-6


@pytest.mark.parametrize(
    "options", [{}, {"ar1": True, "persistent": True}, {"vecchia": True, "neighbours": 14}], ids=str
)
def test_draws_of_a_field_have_the_covariance_of_kriging(options):
    fit, rng = survey_model("changing", "z ~ x", nu=1.0, **options).fit(), np.random.default_rng(0)
    new = pd.DataFrame(rng.uniform(0.2, 0.6, (12, 2)), columns=["x", "y"]).assign(period=np.repeat([1, 2, 6, 1], 3))
    fitted = fit._engine.fitted
    dense, panel = Dense(fitted.model, fitted.posterior.hyper), fitted.model.panel
    points, steps = fitted.alignment.new_places(new)
    points, steps = np.vstack([panel.design.sites, points]), np.append(panel.steps[panel.period], steps)
    # The latent vector is the two coefficients, and the field at the fitted rows and the new ones.
    prior, rows = np.pad(dense.field(points, steps, points, steps), (2, 0)), len(panel.y)
    design = np.column_stack([np.ones(len(points)), points[:, 0], np.eye(len(points))])
    gain, cov = kriging(design[:rows], prior, np.eye(len(prior), 2), dense.named["nugget"] * np.eye(rows))
    mean, cov = design[rows:] @ gain @ panel.y, design[rows:] @ cov @ design[rows:].T
    # One call's draws share 16 sets of frequencies, which leaves 5% of noise in a variance.
    draws, sd = np.vstack([fit.draws(new, n=1000, seed=seed) for seed in range(16)]), np.sqrt(cov.diagonal())
    assert_allclose(draws.mean(axis=0) / sd, mean / sd, atol=0.05)
    assert_allclose(np.cov(draws.T) / np.outer(sd, sd), cov / np.outer(sd, sd), atol=0.08)
    total = fit.aggregate(new).iloc[0]
    assert (total["estimate"], total["se"]) == (pytest.approx(mean.sum()), pytest.approx(np.sqrt(cov.sum()), rel=0.1))


@pytest.mark.parametrize("family", ["poisson", "hurdle_gamma"])
def test_a_field_under_a_link(family):
    data, rng = survey_table("changing", sites=30, periods=3), np.random.default_rng(0)
    data["z"] = rng.poisson(5 * np.exp((data["z"] - data["z"].mean()) / 2)) * (
        family == "poisson" or rng.random(len(data)) < 0.7
    )
    fit = bt.GAM("z ~ x", data, time="period", errors=bt.Matern("x", "y", nu=1.5), family=family).fit()
    new = data[::9].assign(x=data["x"] + 0.05)
    found, table = fit.aggregate(new.assign(row=range(len(new))), by="row"), fit.predict(new)
    assert_allclose(found["estimate"], table["estimate"], rtol=0.03)
    assert_allclose(found[["lower", "upper"]], table[["lower", "upper"]], rtol=0.12)


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore:The (effective sample|chains disagree)", "ignore:NUTS had")
def test_a_posterior_with_a_field():
    posterior = survey_model("same", "z ~ x", nu=1.5).sample(300, 200, 1, seed=1, progress=False)
    new = survey_table()[:4].assign(x=0.5, row=range(4))
    found, table = posterior.aggregate(new, by="row"), posterior.predict(new)
    assert (abs(found["estimate"] - table["estimate"]) < 0.25 * table["se"]).all()
    assert_allclose(found["se"], table["se"], rtol=0.2)


def test_a_sum_never_holds_all_its_draws():
    fit, rng = survey_model("same", "z ~ x", nu=1.5).fit(), np.random.default_rng(0)
    grid = pd.DataFrame(rng.uniform(size=(10_000, 2)), columns=["x", "y"]).assign(period=1)
    tracemalloc.start()
    fit.aggregate(grid)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1000 * len(grid) / 2


def test_the_report_has_named_scenarios(rainfall_fit, tmp_path):
    path = rainfall_fit.report(tmp_path / "report.html", scenarios={"La Niña <b>": {"soi": "soi + 10"}})
    change = rainfall_fit.scenario({"soi": "soi + 10"})["estimate"].item()
    assert f"La Niña &lt;b&gt;&#34;, log(rain_mm) changes by {change:+.3g}" in path.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit, data: fit.scenario({"heat": "heat + 1"}), "'heat' is neither.*'temp', 'low', 'food'"),
        (lambda fit, data: fit.scenario({"year": "year + 1"}), "when or where"),
        (lambda fit, data: fit.scenario("temp + 2"), "maps columns to what they become"),
        (lambda fit, data: fit.scenario({"temp": "temp + wind"}), "only what the model read.*not 'wind'"),
        (lambda fit, data: fit.scenario({"low": "log(low)"}), "'low' has no finite value for"),
        (lambda fit, data: fit.scenario({"temp": "temp + 2"}, by="region"), "no column 'region'"),
        (lambda fit, data: fit.aggregate(data[1:], [1, 2]), "one for each of the 28 rows"),
        (lambda fit, data: fit.aggregate(data[1:].assign(area=np.nan), "area"), "weight is missing in row"),
        (lambda fit, data: fit.aggregate(data[1:], data["food"]), "another index"),
        (lambda fit, data: fit.aggregate(data[1:].assign(zone=None), by="zone"), "'zone' is missing in row"),
        (lambda fit, data: fit.draws(n=10**12), "from 1 to 1,000,000"),
        (lambda fit, data: fit.draws(data.iloc[np.ones(10**5, int)], n=10**6), "GB of memory"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(bt.BayestfError, match=message):
        call(*degree_days())
