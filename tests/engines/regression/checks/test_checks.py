"""Each check fires on the fault that it is for, and sound data seldom set any off."""

import numpy as np
import pandas as pd
import pytest

import bayestf as bt
from tests.support import ROOT, daily, rainfall_model, small_tables, spring_model, windows_of, yearly
from validation.simulators.panels import PAPER, model_of


def kinds(model):
    return {finding.kind for finding in model.fit().check()}


@pytest.mark.slow
def test_sound_data_seldom_set_off_a_check():
    rng = np.random.default_rng(0)
    results = [model_of(*PAPER.simulate(rng), errors="exchangeable").fit().check() for _ in range(30)]
    assert sum(not result.ok for result in results) <= 6  # a handful of checks at 1% each


def test_autocorrelation_until_ar1_takes_it_up():
    tables = small_tables(periods=100, serial=0.7)
    assert "autocorrelation" in kinds(model_of(*tables)) - kinds(model_of(*tables, ar1=True))


def test_outlier_is_named():
    data, c = small_tables(periods=60)
    data.loc[31, "y"] += 3
    found = [finding for finding in model_of(data, c).fit().check() if finding.kind == "non-normal"]
    assert "row 32 (1961, s2)" in found[0].message
    assert "transform" in found[0].remedy


def test_series_that_does_not_share_the_curve():
    rain = bt.read_table(ROOT / "bayestf/data/examples/australia_rainfall.csv").query("year > 1900")
    found = {finding.kind: finding.message for finding in rainfall_model(rain).fit().check()}
    assert "Northern Territory" in found["series-differ"]
    assert "South Australia (-0." in found["negative-weight"]


def test_ignored_correlation_between_series():
    assert "correlated-series" in kinds(model_of(*small_tables(rho=0.8), errors="independent"))


def test_singular_covariance_and_duplicated_rows():
    data, c = small_tables()
    with pytest.warns(bt.BayestfWarning, match="identical"):
        model_of(pd.concat([data, data]), c).fit()
    data.loc[data["site"] == "s2", "y"] = data.loc[data["site"] == "s1", "y"].to_numpy() + 1
    with pytest.warns(bt.BayestfWarning, match="nearly singular"):
        assert "singular" in kinds(model_of(data, c))


def test_unconverged_fit_warns(monkeypatch):
    from bayestf.engines.regression.inference import estimate
    from bayestf.inference import optimise

    monkeypatch.setattr(estimate, "maximise", lambda _, starts, __, **___: optimise.Optimum(starts[0], 0.0, False))
    with pytest.warns(bt.BayestfWarning, match="optimiser stopped"):
        assert "convergence" in kinds(rainfall_model())


def planted(weather, curve, **window):
    data = yearly()
    return data.assign(y=0.3 * data["y"] + windows_of(spring_model(weather, **window)) @ curve)


@pytest.mark.parametrize("ends", ["free", "zero"])
def test_effect_at_the_edge(ends):
    weather, hump = daily(), np.exp(-0.5 * ((np.arange(19) - 9) / 2) ** 2)
    assert "edge" in kinds(spring_model(weather, planted(weather, np.linspace(0, 1, 19) ** 2), ends=ends))
    assert "edge" not in kinds(spring_model(weather, planted(weather, hump), ends=ends))


def test_window_in_the_wrong_year():
    weather = daily()
    data = planted(weather, np.ones(19), end_year=-1)
    found = [str(finding) for finding in spring_model(weather, data).fit().check() if finding.kind == "wrong-year"]
    assert len(found) == 1
    assert "a year earlier" in found[0]
    assert "wrong-year" not in kinds(spring_model(weather, data, end_year=-1))


def test_shared_trend_until_it_is_in_the_formula():
    weather, data = daily(), yearly()
    weather["temp"] += np.linspace(0, 3, len(weather))
    data["y"] += 0.2 * data["year"]
    assert "trend" in kinds(spring_model(weather, data)) - kinds(spring_model(weather, data, "y ~ year"))


def test_shared_season_until_it_is_in_the_formula():
    table = daily("2000-01-01", "2002-12-31")
    season = np.sin(2 * np.pi * np.arange(len(table)) / 365.25)
    table = table.assign(temp=table["temp"] + 3 * season, y=season + np.random.default_rng(2).normal(size=len(table)))
    plain, seasonal = (
        bt.TransferFunction(formula, table[5:], time="date", drivers=[bt.Lags(table, "temp", lags=5)])
        for formula in ("y ~ 1", "y ~ sin(2*pi*years(date)) + cos(2*pi*years(date))")
    )
    assert "season" in kinds(plain) - kinds(seasonal)
