"""A cohort, whose rows have dates and histories of their own; and lag() in formulas."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from tests.support import daily, windows_of

LAGS = np.arange(8)
CURVE = np.exp(-LAGS / 3)


@cache
def cohort():
    """People with 2 to 14 days of doses up to their visit; those doses; and their windows, written out."""
    rng = np.random.default_rng(0)
    visits = pd.Timestamp("2001-01-01") + pd.to_timedelta(rng.integers(1500, size=150), "D")
    doses, windows = [], np.zeros((len(visits), len(LAGS)))
    for person, visit in enumerate(visits):
        own = rng.gamma(2, 1, rng.integers(2, 15))
        doses.append(pd.DataFrame({"id": person, "date": pd.date_range(end=visit, periods=len(own)), "dose": own}))
        windows[person, : len(own)] = own[::-1][: len(LAGS)]
    data = pd.DataFrame(
        {"id": range(len(visits)), "visit": visits, "y": windows @ CURVE + rng.normal(0, 0.5, len(visits))}
    )
    return data.set_axis(data.index + 1000), pd.concat(doses), windows


def by_history(**options):
    data, doses, _ = cohort()
    driver = bt.Lags(doses, "dose", lags=7, anchor="visit", series="id", **options)
    return bt.TransferFunction("y ~ 1", data, drivers=[driver])


def test_a_short_history_is_no_exposure_before_it(tmp_path):
    (data, _, windows), model = cohort(), by_history(outside="zero")
    assert_allclose(windows_of(model), windows)
    assert "'dose' is taken as zero before the history of" in str(model)
    fit = bt.load(model.fit().save(tmp_path / "fit.nc"))
    assert (abs(fit.curve()["estimate"] - CURVE) < 3 * fit.curve()["se"]).all()
    assert fit.check().ok
    assert fit.cross_validate().re > 0.8
    assert fit.scenario({"dose": "dose + 1"})["estimate"].item() == pytest.approx(
        np.mean((windows > 0) @ fit.curve()["estimate"])
    )
    ready = bt.TransferFunction("y ~ 1", data, drivers=[bt.Matrix("dose", pd.DataFrame(windows, data.index)[::-1])])
    assert_allclose(bt.load(ready.fit().save(tmp_path / "ready.nc")).predict(), fit.predict(), atol=1e-6)


def test_short_histories_are_not_lost_in_silence():
    with pytest.warns(bt.BayestfWarning, match='Left out.*use outside="zero"'):
        by_history()


def test_a_dose_is_zero_before_a_date_of_the_row_s_own():
    data, weather = cohort()[0].assign(born=lambda rows: rows["visit"] - pd.to_timedelta(rows["id"] % 12, "D")), daily()
    options = {"lags": 7, "anchor": "visit", "outside": "zero"}
    whole, young = (
        windows_of(bt.GAM("y ~ 1", data, drivers=[bt.Lags(weather, "temp", **options, since=since)]))
        for since in (None, "born")
    )
    assert_allclose(young, whole * (data[["id"]].to_numpy() % 12 >= LAGS))
    kelvin = weather.assign(temp=weather["temp"] + 280)
    with pytest.warns(bt.BayestfWarning, match=r"Zero lies far from the readings.*anomalies=True"):
        bt.GAM("y ~ 1", data, drivers=[bt.Lags(kelvin, "temp", **options, since="born")])


def growth(effect, origin=10.0, ages=12):
    """Chicks that grow with their age, and by `effect` for each degree on each of their last eight days."""
    rng, weather = np.random.default_rng(0), daily()
    seen, age = rng.integers(400, 9000, 600), rng.integers(ages, size=600)
    warmth = (weather["temp"].to_numpy()[seen[:, None] - LAGS] * (age[:, None] >= LAGS)).sum(axis=1)
    data = pd.DataFrame({"visit": weather["date"].to_numpy()[seen], "y": np.sqrt(np.minimum(age, 7)) + effect * warmth})
    data = data.assign(y=data["y"] + rng.normal(0, 0.3, 600), born=data["visit"] - pd.to_timedelta(age, "D"))
    driver = bt.Lags(weather.assign(temp=weather["temp"] + origin), "temp", lags=7, anchor="visit", since="born")
    return data, bt.TransferFunction("y ~ 1", data, drivers=[driver])


@pytest.mark.parametrize("effect", [0, 0.05])
@pytest.mark.parametrize("ages", [12, 3])
def test_the_length_of_a_history_is_no_effect_of_the_weather(effect, ages):
    celsius, kelvin = (growth(effect, origin, ages)[1].fit() for origin in (10, 283))
    last = min(ages - 1, 7)
    total = celsius.total(start=0, end=last).iloc[0]
    assert abs(total["estimate"] - (last + 1) * effect) < 3 * total["se"] < 0.2
    assert_allclose(kelvin.curve()[: last + 1], celsius.curve()[: last + 1], atol=1e-5)


def test_the_length_stays_when_its_driver_is_taken_out(tmp_path):
    data, model = growth(0)
    fit = bt.load(model.without("temp").fit("ml").save(tmp_path / "fit.nc"))
    assert bt.compare({"with": model.fit("ml"), "without": fit}).index[0] == "without"
    assert (fit.predict(data)["estimate"] - data["y"]).std() < 0.35


def test_check_sees_a_cohort_s_shared_years():
    data = cohort()[0].assign(year=lambda rows: rows["visit"].dt.year)
    data["y"] += 2 * np.cos(2 * data["year"])
    driver = bt.Lags(daily(), "temp", lags=7, anchor="visit")
    for formula, is_found in (("y ~ 1", True), ("y ~ (1 | year)", False)):
        findings = bt.TransferFunction(formula, data, drivers=[driver]).fit().check()
        assert any("add (1 | year)" in finding.remedy for finding in findings) == is_found


def test_a_calendar_window_still_needs_a_time():
    with pytest.raises(bt.BayestfError, match=r"'temp' needs time=.*Only a cohort"):
        bt.TransferFunction("y ~ 1", cohort()[0], drivers=[bt.Window(daily(), "temp", start="03-01", end="03-10")])


@cache
def counts():
    """Shuffled rows of two sites, with a year missing from one."""
    rng = np.random.default_rng(0)
    data = pd.MultiIndex.from_product([range(2000, 2030), ["a", "b"]], names=["year", "site"]).to_frame(index=False)
    return data.assign(n=rng.gamma(9, 1, 60), x=rng.normal(size=60)).drop(21).sample(frac=1, random_state=0)


def test_lag_goes_by_the_time_within_each_series(tmp_path):
    data, options = counts(), {"time": "year", "series": "site"}
    by_hand = data.merge(
        data.assign(year=data["year"] + 2)[["year", "site", "x"]], on=["year", "site"], suffixes=("", "2")
    )
    by_hand = by_hand.merge(data.assign(year=data["year"] + 1, n1=np.log(data["n"]))[["year", "site", "n1"]])
    model = bt.GAM("log(n) ~ lag(log(n), 1) + lag(x, k=2)", data, **options)
    fit = bt.load(model.fit().save(tmp_path / "fit.nc"))
    assert_allclose(fit.params, bt.GAM("log(n) ~ n1 + x2", by_hand, **options).fit().params)
    assert "Left out, with no lag(log(n), 1): 3 rows" in str(model)
    known, (_, level, growth, slope) = data.set_index(["year", "site"]), fit.params["estimate"][:4]
    expected = level + growth * np.log(known.loc[(2029, "b"), "n"]) + slope * known.loc[(2028, "b"), "x"]
    assert fit.predict(pd.DataFrame({"year": [2030], "site": "b"}))["estimate"].item() == pytest.approx(expected)
    with pytest.raises(bt.BayestfError, match=r"'lag\(log\(n\), 1\)' is missing in 1 row"):
        fit.predict(pd.DataFrame({"year": [2031], "site": "b"}))


def test_a_lag_of_weeks_that_start_again_each_january_is_a_week():
    dates = [day for year in range(2001, 2005) for day in pd.date_range(str(year), periods=52, freq="7D")]
    data = pd.DataFrame({"date": dates, "x": np.random.default_rng(0).normal(size=208), "y": np.cos(np.arange(208))})
    fit, by_hand = bt.GAM("y ~ lag(x, 2)", data[:-1], time="date").fit(), data.assign(x=data["x"].shift(2))[2:]
    expected = bt.GAM("y ~ x", by_hand[:-1], time="date").fit()
    assert_allclose(fit.params, expected.params)
    assert_allclose(fit.predict(data[-1:]), expected.predict(by_hand[-1:]))


@pytest.mark.parametrize("fitted_times", [np.arange(1960, 2020, 2), pd.date_range("2001", periods=30, freq="14D")])
def test_new_rows_do_not_change_the_step_of_a_lag(fitted_times):
    rng, step = np.random.default_rng(0), fitted_times[1] - fitted_times[0]
    data = pd.DataFrame({"t": fitted_times, "x": rng.normal(size=30), "y": rng.normal(size=30)})
    fit = bt.GAM("y ~ lag(x, 1)", data, time="t").fit()
    intercept, slope = fit.params["estimate"][:2]
    times = [fitted_times[-1] + step * halves // 2 for halves in (1, 2, 3)]
    new = pd.DataFrame({"t": times, "x": [1.0, 0.0, 0.5]})
    with pytest.raises(bt.BayestfError, match=r"'lag\(x, 1\)' is missing in 1 row: row 1"):
        fit.predict(new)
    assert fit.predict(new[1:2])["estimate"].item() == pytest.approx(intercept + slope * data["x"].iloc[-1])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("n ~ lag(x, 1)", {}, r"lag\(\) needs time="),
        ("n ~ lag(x, 1)", {"time": "year"}, "several values to choose from.*series="),
        ("n ~ lag(x, -1)", {"time": "year", "series": "site"}, "a positive number of steps back"),
        ("n ~ lag(z, 1)", {"time": "year", "series": "site"}, "no column 'z'"),
    ],
)
def test_refusals_of_lag(formula, options, message):
    with pytest.raises(bt.BayestfError, match=message):
        bt.GAM(formula, counts(), **options)


def test_nothing_is_attributed_to_the_days_before_a_history():
    data, doses, windows = cohort()
    harm = (0.02 * (windows - 3) ** 2 - 0.18).sum(axis=1)
    counts = data.assign(y=np.random.default_rng(1).poisson(50 * np.exp(harm)))
    driver = bt.Lags(doses, "dose", lags=7, anchor="visit", series="id", outside="zero", form=bt.Surface())
    fit = bt.TransferFunction("y ~ 1", counts, drivers=[driver], family="poisson").fit()
    best = fit.predict(counts, {"dose": doses.assign(dose=fit.optimum()["estimate"].item())})["estimate"]
    expected = counts["y"] @ (1 - best / fit.predict(counts)["estimate"])
    assert fit.attributable().loc["number", "estimate"] == pytest.approx(expected, rel=1e-3)


def test_a_hurdle_whose_amounts_have_too_few_lengths_for_a_smooth():
    rng, dates = np.random.default_rng(0), pd.date_range("2001-01-01", periods=400)
    weather, days = pd.DataFrame({"date": dates, "temp": rng.normal(size=400)}), rng.integers(1, 8, 120)
    data = pd.DataFrame({"seen": rng.choice(dates[20:], 120), "y": rng.gamma(2, 1, 120) * np.isin(days, [2, 4, 6])})
    data["y"] *= rng.random(120) < 0.8
    data["born"] = data["seen"] - pd.to_timedelta(days, "D")
    driver = bt.Lags(weather, "temp", lags=7, anchor="seen", since="born", form=bt.Almon(1))
    fit = bt.TransferFunction("y ~ 1", data, drivers=[driver], family="hurdle_gamma").fit()
    assert len(fit.presence.curve("s(temp_history)")) and "temp_history" in fit.positive.params.index
    assert fit._engine.curve_names == ["temp"]
    with pytest.raises(bt.BayestfError, match="Only the presence part"):
        fit.curve("s(temp_history)")
