"""Results in days."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from tests.engines.events.cases import brief, fitted, model, tables, weekly
from validation.simulators.event_dates import Springs

pytestmark = pytest.mark.filterwarnings("ignore:This prediction extrapolates")
LAST = pd.DataFrame({"year": [1991], "site": [0]})


def plain_chances(fit, year, site):
    """Of each day from 10 April, by hand: the hazards' sum, averaged over a grid of the year's effects."""
    params, fitted = fit.params["estimate"], fit._engine.fitted.for_means
    *intercepts, slope = fitted.uncertainty().mean[:3]
    temp = tables()[1].query("site == @site").set_index("date")["temp"].rolling(7).mean()
    dates = pd.date_range(f"{year}-04-10", periods=100)
    weeks = np.column_stack([temp[dates - pd.Timedelta(weeks=lag)] for lag in range(8)])
    sums = np.exp(
        intercepts[site] + slope * dates.day_of_year.to_numpy() + weeks @ fitted.uncertainty().mean[3:11]
    ).cumsum()
    scores = np.linspace(-6, 6, 201)
    effects = scores * np.sqrt((params.filter(like="_sd") ** 2).sum())
    waiting = np.average(np.exp(-sums[:, None] * np.exp(effects)), axis=1, weights=np.exp(-(scores**2) / 2))
    return pd.Series(-np.diff(waiting, prepend=1), dates.day_of_year)


def test_the_predicted_day_is_the_mean_of_the_hazards_distribution():
    chances, found = plain_chances(fitted(), 1991, 0), fitted().predict(LAST).iloc[0]
    assert found["estimate"] == pytest.approx(chances @ chances.index, abs=0.02)
    assert found["date"].day_of_year == round(found["estimate"])
    day = round(found["estimate"])
    later = chances.loc[day + 1 :] / chances.loc[day + 1 :].sum()
    assert fitted().predict(LAST, after=day)["estimate"].item() == pytest.approx(later @ later.index, abs=0.03)


def test_a_prediction_interval_holds_the_simulated_events():
    band, days = fitted().predict(interval="prediction", level=0.8), fitted().simulate(2000, seed=1)
    # A day is the half day on either side of it.
    shares = [np.clip(band[end].to_numpy()[:, None] - days + 0.5, 0, 1).mean(axis=1) for end in ("lower", "upper")]
    assert_allclose(shares, np.tile([[0.1], [0.9]], len(band)), atol=0.03)


def test_part_way_through_a_season_the_rest_comes_from_other_years():
    weather, widths = tables()[1], []
    for end in ("1991-03-01", "1991-04-25", "1991-12-31"):
        found = fitted().predict(LAST, {"temp": weather[weather["date"] <= end]}, interval="prediction")
        assert ("drawn from other years" in found.attrs["uncertainty"]) == (end < "1991-06")
        widths.append((found["upper"] - found["lower"]).item())
    assert widths[0] > widths[1] > widths[2]
    assert_allclose(found["estimate"], fitted().predict(LAST)["estimate"])


def test_a_scenario_is_the_difference_of_two_predictions():
    data, weather = tables()
    warmer = fitted().predict(data, {"temp": weather.assign(temp=weather["temp"] + 2)})
    shift = fitted().scenario({"temp": "temp + 2"}).iloc[0]
    assert shift["estimate"] == pytest.approx((warmer["estimate"] - fitted().predict()["estimate"]).mean(), abs=0.01)
    assert shift["lower"] < shift["estimate"] < shift["upper"] < 0


@pytest.mark.slow
def test_warming_shifts_events_that_come_from_degree_days_by_the_right_amount():
    case, rng, ratios = Springs(30), np.random.default_rng(0), []
    for _ in range(6):
        data, weather = case.simulate(rng)
        shift = case.model(data, weather).fit().scenario({"temp": "temp + 2"})["estimate"].item()
        ratios.append(shift / (data["warmer_doy"] - data["doy"]).mean())
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_cross_validation_holds_out_years_and_scores_days():
    data, skill = tables()[0], fitted().cross_validate(3, progress=False)
    table = skill.predictions
    assert (table["fold"].groupby(data["year"]).nunique() == 1).all()
    assert skill.rmse == pytest.approx(np.sqrt(((table["predicted"] - data["doy"]) ** 2).mean()))
    assert skill.rmse < 0.7 * skill.baseline_rmse
    held_out = table["fold"] == table["fold"].iloc[0]
    refit = model(data[~held_out]).fit().predict(data[held_out])
    assert_allclose(table["predicted"][held_out], refit["estimate"], atol=0.5)


@pytest.mark.parametrize("visits", [1, 3])
def test_a_saved_result_gives_the_same_dates(visits, tmp_path):
    fit = brief(visits).fit()
    loaded = bt.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.predict(interval="prediction"), fit.predict(interval="prediction"))
    assert loaded.summary() == fit.summary()


@pytest.mark.slow
def test_the_report_speaks_of_days(tmp_path):
    fit = model(driver=weekly(), event={"name": "flowering <b>"}).fit()
    shift = -fit.scenario({"temp": "temp + 1"})["estimate"].item()
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"Flowering &lt;b&gt; comes {shift:.2g} days earlier for each degree" in page
    assert "Observed and predicted dates" in page


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore::bayestf.BayestfWarning")
@pytest.mark.slow
def test_the_posterior_and_the_bootstrap_agree_with_the_fit():
    fit = brief(1).fit()
    table = fit.predict()
    for draws in (fit.model.sample(200, 150, 1, seed=1, progress=False), fit.bootstrap(n=100, seed=1)):
        found = draws.predict()
        assert (abs(found["estimate"] - table["estimate"]) < table["se"]).all()
        assert 0.5 < (found["se"] / table["se"]).median() < 2
