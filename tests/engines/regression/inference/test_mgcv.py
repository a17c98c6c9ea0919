"""With the papers' prior, fits are those of mgcv. The R calls are in fixtures/mgcv.json."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from tests.support import DATA, FIXTURES, rainfall_model

REFERENCE = json.loads((FIXTURES / "mgcv.json").read_text())


def blueberry(ends, _):
    flowers = pd.read_csv(DATA / "blueberry_phenology.csv").query("phase == 'flowers'").groupby("year")["doy"].mean()
    weather = pd.read_csv(DATA / "blueberry_temperature_daily.csv", parse_dates=["date"])
    # The reference counts days of the year, so its positions move by a day in leap years.
    frame = weather.assign(year=weather["date"].dt.year, day=weather["date"].dt.day_of_year)[lambda t: t["day"] <= 140]
    driver = bt.Matrix("x", frame.pivot(index="year", columns="day", values="temp_c"), ends=ends, shrink=False)
    return bt.TransferFunction("doy ~ 1", flowers.reset_index(), time="year", drivers=[driver])


def canadian_weather(ends, _):
    frame = pd.read_csv(DATA / "canadian_weather_daily.csv").pivot(index="station", columns="day", values="temp_c")
    stations, driver = (
        pd.read_csv(DATA / "canadian_weather_stations.csv"),
        bt.Matrix("x", frame, ends=ends, shrink=False),
    )
    return bt.TransferFunction("log10(annual_precip_mm) ~ 1", stations, time="station", drivers=[driver])


def chicago_gaussian(ends, key):
    data = bt.read_table(DATA / "chicago_daily.csv")
    season = " + years(date)" + "".join(f" + {f}({2 * k}*pi*years(date))" for f in ("sin", "cos") for k in (1, 2, 3))
    driver = bt.Lags(data, "temp", lags=30, ends=ends, shrink=False)
    with pytest.warns(bt.BayestfWarning, match="30 rows"):
        return bt.TransferFunction("log(death) ~ dow" + season * ("season" in key), data, time="date", drivers=[driver])


def australia_rainfall(ends, _):
    return rainfall_model(window={"ends": ends, "shrink": False})


def simulated(stem, ends):
    driver = bt.Window(
        bt.read_table(f"{stem}_daily.csv"),
        "c",
        times="b",
        start="03-01",
        end="04-30",
        ends=ends,
        shrink=False,
    )
    return bt.TransferFunction(
        "y ~ b", bt.read_table(f"{stem}_response.csv"), time="year", series="series", drivers=[driver]
    )


MODELS = {build.__name__: build for build in (blueberry, canadian_weather, chicago_gaussian, australia_rainfall)} | {
    "simulated_panel": lambda ends, _: simulated(DATA / "simulated_panel", ends),
    "simulated_panel_seed12": lambda ends, _: simulated(FIXTURES / "simulated_panel_seed12", ends),
}


@pytest.mark.filterwarnings("error::bayestf.BayestfWarning")
@pytest.mark.parametrize(("case", "key"), [(case, key) for case in REFERENCE for key in REFERENCE[case]["fits"]])
def test_fit_matches_mgcv(case, key):
    expected = REFERENCE[case]["fits"][key]
    fit = MODELS[case]("zero" if "zero" in key else "free", key).fit("gcv" if "gcv" in key else "reml")
    close = {"rtol": 0, "atol": 1e-4 * np.abs(expected["psi"]).max()}
    assert_allclose(fit.curve()["estimate"], expected["psi"], **close)
    assert_allclose(fit.curve()["se"], expected["psi_se_bayes"], **close)
    assert_allclose(fit.curve(band="frequentist")["se"], expected["psi_se_freq"], **close)
    assert_allclose(fit.edf, expected["edf"], atol=1e-4)
    assert_allclose(fit.total().iloc[0, :2], [expected["psi_sum"], expected["psi_sum_se_bayes"]], rtol=1e-4)
    assert_allclose(*fit.smoothing.values(), expected["lambda"], rtol=1e-3)
    assert_allclose(fit.error_cov, expected.get("Omega") or expected["sigma2"], rtol=1e-4)
    loglik = expected["loglik"] if "gcv" in key else expected.get("restricted_loglik") or -expected["criterion_value"]
    assert_allclose(fit.loglik, loglik, atol=1e-4)


@pytest.mark.parametrize("ends", ["zero", "free"])
def test_where_the_published_iteration_collapses_the_fit_is_still_usable(ends):
    model, truth = (
        simulated(DATA / "simulated_panel", ends),
        pd.read_csv(DATA / "simulated_panel_truth.csv")["psi"],
    )
    with pytest.warns(bt.BayestfWarning, match="collapsed"):
        fit = model.fit("gcv")
    assert_allclose(fit.error_cov, REFERENCE["simulated_panel"]["fits"][f"{ends}_reml"]["Omega"], rtol=1e-4)
    assert np.corrcoef(fit.curve()["estimate"], truth)[0, 1] > 0.8
    assert fit.edf < 25
    assert "collapse" in [finding.kind for finding in fit.check()]
