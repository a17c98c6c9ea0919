"""Years that are mistyped, or labelled one off, in every kind of model."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import bayestf as bt
from bayestf.core.errors import collected_warnings
from tests.support import daily, yearly

YEARS = np.arange(1992, 2019)


@cache
def april():
    """Years × its first ten days."""
    days = daily().query("date.dt.month == 4 and date.dt.day <= 10")
    return days.pivot_table("temp", days["date"].dt.year.rename("year"), days["date"].dt.day)


DRIVERS = {
    "window": lambda: bt.Window(daily(), "temp", start="04-01", end="04-10"),
    "lags from a date": lambda: bt.Lags(daily(), "temp", lags=9, anchor="04-10"),
    "lags from a column": lambda: bt.Lags(daily(), "temp", lags=9, anchor="seen"),
    "yearly lags": lambda: bt.Lags(april().sum(axis=1).rename("temp").reset_index(), "temp", date="year", lags=0),
    "matrix": lambda: bt.Matrix("temp", april()),
    "weights": lambda: bt.Matrix("temp", april(), form=bt.Weights()),
}


def signal(years_off):
    return april().sum(axis=1)[YEARS + years_off].to_numpy() / 3


def named(model):
    with collected_warnings():
        return [finding.message for finding in model.fit().check() if finding.kind == "wrong-year"]


def regression(years_off, driver, family):
    rng, data = np.random.default_rng(0), pd.DataFrame({"year": YEARS, "seen": [f"{year}-04-10" for year in YEARS]})
    eta = signal(years_off) + rng.normal(0, 0.2, len(YEARS))
    y = {"gaussian": eta, "poisson": rng.poisson(20 * np.exp(eta / 2))}.get(family, np.round(125 - 5 * eta))
    return bt.TransferFunction("y ~ 1", data.assign(y=y), time="year", drivers=[DRIVERS[driver]()], family=family)


def states(years_off, driver):
    rng = np.random.default_rng(0)
    y = (signal(years_off) + rng.normal(0, 0.2, len(YEARS))).cumsum() + rng.normal(0, 0.1, len(YEARS))
    return bt.MARSS(pd.DataFrame({"n": y}, pd.Index(YEARS, name="year")), drivers=[DRIVERS[driver]()])


@pytest.mark.parametrize(
    ("driver", "family"),
    [*((name, "gaussian") for name in DRIVERS), ("matrix", "poisson"), ("window", bt.Event("04-15"))],
)
def test_responses_that_are_a_year_off_are_named(driver, family):
    (found,) = named(regression(-1, driver, family))
    assert "a year earlier" in found
    assert not named(regression(0, driver, family))


@pytest.mark.parametrize("driver", ["window", "matrix"])
def test_counts_of_a_population_that_are_a_year_off_are_named(driver):
    (found,) = named(states(1, driver))
    assert "a year later" in found
    assert not named(states(0, driver))


@pytest.mark.parametrize("days_off", [0, 365])
def test_a_daily_series_that_is_a_year_off_is_named_and_a_persistent_one_is_not(days_off):
    weather, rng = daily("2000-03-01", "2004-02-28"), np.random.default_rng(0)
    y = weather["temp"].shift(days_off) + lfilter([0.3], [1, -0.9], rng.normal(size=len(weather)))
    data = weather[["date"]].assign(y=y)[400:1000]
    model = bt.TransferFunction("y ~ 1", data, time="date", drivers=[bt.Lags(weather, "temp", lags=3)])
    assert len(named(model)) == (days_off > 0)


@pytest.mark.parametrize("typed", [201900, 20199, 219, 19, 9019, 1019, 2919, 2490, 2510, 2109, 1590])
def test_a_mistyped_year_is_refused(typed):
    data = yearly().replace({"year": {2019: typed}})
    for build in (
        lambda: bt.GAM("y ~ 1", data, time="year", ar1=True),
        lambda: bt.GAM("y ~ year", data),
        lambda: bt.TransferFunction("y ~ 1", data, time="year", drivers=[DRIVERS["matrix"]()]),
        lambda: bt.MARSS(data, time="year"),
        lambda: bt.Lags(data, "y", date="year", lags=2),
        lambda: bt.Matrix("y", data.set_index("year")),
    ):
        with pytest.raises(bt.BayestfError, match=f"the year {typed}, and its others run from 1991 to 2018"):
            build()


def test_the_row_is_named_in_a_covariate_and_in_a_marss_model():
    data = yearly().replace({"year": {1995: 2490}})
    for build in (lambda: bt.GAM("y ~ year", data), lambda: bt.MARSS(data, time="year")):
        with pytest.raises(bt.BayestfError, match="take row 5 out"):
            build()


def test_the_row_of_a_lone_year_is_named():
    data = pd.DataFrame({"year": np.arange(1980.0, 2021), "y": np.cos(np.arange(41))}).replace({"year": {1990: 2490}})
    data.loc[2, "year"] = np.nan
    with pytest.raises(bt.BayestfError, match=r"the year 2490, .* from 1980 to 2020\. Correct it, or take row 11 out"):
        bt.GAM("y ~ 1", data, time="year")


def test_a_lone_year_is_refused_among_the_dates_of_one_year():
    dates = pd.date_range("2019-03-01", periods=40).strftime("%Y-%m-%d").to_list()
    data = pd.DataFrame({"date": [*dates[:-1], "2190-04-09"], "y": np.cos(np.arange(40))})
    for build in (lambda: bt.GAM("y ~ 1", data, time="date"), lambda: bt.MARSS(data, time="date")):
        with pytest.raises(bt.BayestfError, match="the year 2190"):
            build()


HONEST_TIMES = {
    "two millennia": np.arange(-300, 2001, 10),
    "plain counts": np.arange(900, 30_000, 100),
    "an early count": [1850, *range(2010, 2020)],
    "a late resurvey": [*range(1880, 1890), 2015],
    "two surveys": [*range(1600, 1605), *range(2010, 2020)],
    "tree rings and an old beam": [1150, *range(1600, 2000)],
    "a projection": [*range(1980, 2021), 2100],
    "sparse projections": [2000, 2010, 2020, 2050, 2090, 2200],
}


@pytest.mark.parametrize("times", HONEST_TIMES.values(), ids=HONEST_TIMES)
def test_long_records_and_plain_counts_are_no_mistyped_years(times):
    data = pd.DataFrame({"year": times, "y": np.random.default_rng(0).normal(size=len(times))})
    assert len(bt.GAM("y ~ year", data, time="year").fit().residuals()) == len(times)
    bt.MARSS(data, time="year")
