"""Seasons that cross New Year, the edges of a season, and the mistakes that are made with both."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from tests.engines.events.cases import fitted, model, tables, weekly
from validation.simulators.event_dates import Springs, simulated_weather

pytestmark = pytest.mark.filterwarnings("ignore:This prediction extrapolates")


@cache
def winters():
    """Ice comes after 100 degree-days below 3 °C. The year is the one in which winter begins."""
    weather = simulated_weather(np.random.default_rng(0), 21)
    cold = np.maximum(3 - weather.set_index("date")["temp"], 0)
    dates = [(cold[f"{year}-10-01" :].cumsum() > 100).idxmax() for year in range(1980, 2000)]
    data = pd.DataFrame({"year": range(1980, 2000), "site": 0, "date": dates})
    assert {1, 12} <= set(data["date"].dt.month)
    return data.assign(doy=data["date"].dt.day_of_year), weather


def ice(data=None, formula="date ~ day", driver=None, **event):
    data = winters()[0] if data is None else data
    return model(data, driver or weekly(winters()[1]), formula, {"start": "11-01"} | event).fit()


def kinds(fit):
    return [finding.kind for finding in fit.check()]


def test_a_day_without_a_year_is_placed_by_the_season():
    spring, winter = pd.DataFrame({"year": [1991], "site": [0]}), ice()
    for after in ("02-15", 46, "1991-02-15"):
        assert_allclose(fitted().predict(spring, after=after)["estimate"], fitted().predict(spring)["estimate"])
    latest = winters()[0].nlargest(1, "year").assign(year=winters()[0].query("doy < 100")["year"].iloc[0])
    days = [winter.predict(latest, after=after)["estimate"].item() for after in ("01-02", 2, 367)]
    assert_allclose(days, days[0], atol=1)
    assert min(days) > 367


def test_visits_may_be_days_of_the_year_beside_dates():
    data = winters()[0].assign(visit=lambda rows: rows["date"] - pd.Timedelta(days=9))
    dated, numbered = (ice(own, last_absent="visit") for own in (data, data.assign(visit=data["visit"].dt.day_of_year)))
    assert_allclose(numbered.curve("temp"), dated.curve("temp"))


def test_seasons_that_are_labelled_by_the_calendar_are_named():
    data = winters()[0].assign(year=lambda rows: rows["date"].dt.year)
    assert "new-year" not in kinds(ice())
    assert "new-year" in kinds(ice(data, "doy ~ day", start_year=-1))
    assert "new-year" in kinds(ice(data, "doy ~ day", start="01-01"))


def test_a_window_in_the_wrong_year_is_named():
    def window(weather, start, end, **years):
        return bt.Window(weather, "temp", start=start, end=end, step="week", series="site", **years)

    assert "wrong-year" in kinds(ice(driver=window(winters()[1], "11-01", "01-31")))
    assert "wrong-year" not in kinds(ice(driver=window(winters()[1], "11-01", "01-31", start_year=0, end_year=1)))
    with pytest.raises(bt.BayestfError, match=r"begins after every event.*end_year=-1"):
        model(driver=window(tables()[1], "10-01", "12-31"))


def test_events_that_pile_up_on_the_start_are_named():
    assert "late-start" in kinds(model(event={"start": "04-16"}).fit())
    with pytest.warns(bt.BayestfWarning, match="would come before the start, 10 April"):
        fitted().scenario({"temp": "temp + 8"})


def test_a_curve_that_falls_short_of_the_differences_between_years_is_named():
    case = Springs(25, individuals=30, error=5)
    data, weather = case.simulate(np.random.default_rng(0))
    fit = model(data, weekly(weather), event={"start": "03-20"}).fit()
    assert fit.scenario({"temp": "temp + 2"})["lower"].item() > (data["warmer_doy"] - data["true_doy"]).mean()
    assert "weak-response" in kinds(fit)


def test_counts_are_scored_as_their_rows_would_be():
    rows = pd.concat([tables()[0], tables()[0].query("year < 1984")], ignore_index=True)
    census = rows.value_counts(["year", "site", "doy"]).reset_index()
    census = pd.concat([census, census.head(1).assign(doy=110, count=0)])
    plain, counted = (
        own.fit().cross_validate(3, progress=False) for own in (model(rows), model(census, weights="count"))
    )
    assert_allclose([counted.rmse, counted.baseline_rmse], [plain.rmse, plain.baseline_rmse], rtol=1e-4)


def test_mistaken_columns_are_named():
    data = tables()[0]
    with pytest.raises(bt.BayestfError, match="lies before the start, in every row"):
        model(data.assign(gap=7), event={"last_absent": "gap"})
    dated = data.assign(seen=pd.to_datetime(data["year"].astype(str)) + pd.to_timedelta(data["doy"] - 1, "D"))
    with pytest.raises(bt.BayestfError, match="is the date of the event"):
        model(dated, weekly(anchor="seen"))
    with pytest.warns(bt.BayestfWarning, match="Many rows have no doy"):
        model(data.assign(doy=data["doy"].where(data["doy"] < 140)))
