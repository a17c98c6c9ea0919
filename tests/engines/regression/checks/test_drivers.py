"""Each mistake with a driver is named, and its sound twin is not. validation/studies/driver_checks.py has the rates."""

import numpy as np
import pandas as pd
import pytest

import bayestf as bt
from validation.studies import driver_checks
from validation.studies.driver_checks import CASES, model, on_days, responses, weather, weeks


def findings(built):
    return {finding.kind: str(finding) for finding in built.fit().check()}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.filterwarnings("ignore:The window of 'temp' ends up to")
@pytest.mark.parametrize("case", CASES)
def test_the_fault_is_found_and_its_twin_is_not(case, rng):
    build, kinds = CASES[case]
    assert kinds & set(findings(build(rng, 30, True)))
    assert not kinds & set(findings(build(rng, 30, False)))


def test_weather_from_after_the_observation_warns_at_once(rng):
    table = weather(rng, 12)
    data = responses(rng, table).assign(date=lambda rows: rows["year"].astype(str) + "-08-15")
    data.loc[5, "date"] = "2010-07-21"
    with pytest.warns(bt.BayestfWarning, match=r"up to 10 days after .* in 1 row: row 6 \(2010-07-21, b\)"):
        model(data, weeks(table), time="date").fit()
    data = data.assign(released=pd.to_datetime(data["date"]) + pd.Timedelta(days=9))
    with pytest.warns(bt.BayestfWarning, match="up to 7 days after"):
        model(data, bt.Lags(table, "temp", lags=range(2, 6), anchor="released"), time="date").fit()


@pytest.mark.filterwarnings("error::bayestf.BayestfWarning")
@pytest.mark.parametrize("stamp", ["-01-01", "-07-01"])
def test_a_first_day_stands_for_its_whole_year_or_month(stamp, rng):
    table = weather(rng, 12)
    data = responses(rng, table).assign(date=lambda rows: rows["year"].astype(str) + stamp)
    assert "after-observation" not in findings(model(data, weeks(table), time="date"))


def test_the_time_itself_can_be_the_anchor_that_gives_the_response_away(rng):
    data = pd.DataFrame({"year": range(1991, 2021), "y": rng.integers(95, 135, 30)})
    lags = bt.Lags(weather(rng, 30), "temp", lags=20)
    found = findings(model(data.assign(laid=on_days(data["year"], data["y"])), lags, time="laid", series=None))
    assert "'laid', whose day of the year gives the response away" in found["anchor"]


def test_positions_that_never_vary_are_in_no_band_window_or_total(rng, tmp_path):
    fit = driver_checks.no_snow_in_summer(rng, 30, True).fit()
    curve = fit.curve()
    has_snow = curve.index <= "04-30"
    assert (curve["se"].notna() == has_snow).all()
    assert fit.total()["estimate"].item() == pytest.approx(curve["estimate"][has_snow].sum())
    assert len(windows := fit.windows(simultaneous=False))
    assert (windows["end"] <= "04-30").all()
    with pytest.raises(bt.BayestfError, match="never varies from 06-04 to 08-27"):
        fit.total(start="06-04")
    assert "never varies at 17 positions" in fit.report(tmp_path / "report.html").read_text(encoding="utf-8")


def test_findings_name_the_drivers_the_column_and_the_site(rng):
    assert "'temp', 'other'" in findings(driver_checks.mean_and_minimum(rng, 30, True))["collinear"]
    uncentred = findings(driver_checks.times_altitude(rng, 30, True))
    assert "where 'altitude' is zero" in uncentred["uncentred"]
    assert "collinear" not in uncentred
    assert "hardly varies in 'b'" in findings(driver_checks.absent_at_one_site(rng, 30, True))["constant-series"]


def test_a_smooth_of_time_has_the_season_already(rng):
    table = weather(rng, 2).assign(day=lambda rows: np.arange(len(rows)))
    table["y"] = np.cos(2 * np.pi * table["day"] / 365.25) + rng.normal(size=len(table))
    plain, smooth = (
        findings(model(table[5:], bt.Lags(table, "temp", lags=5), formula=formula, time="date", series=None))
        for formula in ("y ~ s(day, k=3)", "y ~ s(day, k=24)")
    )
    assert "season" in plain.keys() - smooth.keys()


@pytest.mark.filterwarnings("error:.*still has the fitted readings", "ignore:This prediction extrapolates")
def test_a_driver_that_is_left_on_old_weather(rng):
    table = weather(rng, 20).assign(rain=lambda rows: rng.gamma(1, 3, len(rows)))
    hot = weeks(table, name="hot", transform="maximum(temp - 18, 0)")
    fit = model(responses(rng, table), weeks(table), hot, weeks(table, "rain")).fit()
    warmer = table.assign(temp=table["temp"] + 2)
    with pytest.warns(bt.BayestfWarning, match="'hot' still has the fitted readings") as caught:
        fit.predict(drivers={"temp": warmer})
    assert not any("'rain' still" in str(warning.message) for warning in caught)
    fit.predict(drivers={"temp": warmer, "hot": warmer})
