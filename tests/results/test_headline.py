"""The bold sentences of a report are as strong as the evidence, and no stronger."""

import re

import numpy as np
import pandas as pd
import pytest

import bayestf as bt
from bayestf.core.records import TestResult
from bayestf.inference.crossval import CrossValidation
from bayestf.inference.uncertainty import SkewedUncertainty
from bayestf.reporting.drivers.prose import driver_finding


def skill(re):
    return CrossValidation(pd.DataFrame(), 10, 1.0, 1.0, re, re)


@pytest.mark.parametrize(
    ("pvalue", "held_out", "lead"),
    [
        (0.001, None, "Higher soi .* goes with higher"),
        (0.001, skill(0.2), "Higher soi .* goes with higher"),
        (0.045, skill(0.2), "There is only weak evidence that log.* is related to soi.$"),
        (0.001, skill(-0.02), ".* does not help to predict held-out data.$"),
        (0.3, None, "These data do not show that"),
    ],
)
def test_a_direction_leads_only_on_firm_evidence(pvalue, held_out, lead):
    sentences = driver_finding(bt.example_model().fit()._engine.one_curve("soi"), TestResult(1, pvalue, 9999), held_out)
    assert re.match(lead, sentences[0])
    assert "goes with higher" in " ".join(sentences)


@pytest.mark.parametrize(("effect", "is_bold"), [(3.0, True), (0.0, False)])
def test_a_scenario_is_no_firmer_than_its_driver(effect, is_bold, tmp_path):
    rng = np.random.default_rng(0)
    weather = pd.DataFrame(rng.standard_normal((30, 6)))
    data = pd.DataFrame({"year": range(30), "x": rng.standard_normal(30)})
    data["y"] = effect * weather.mean(axis=1) + data["x"] + rng.normal(0, 0.5, 30)
    fit = bt.TransferFunction("y ~ x", data, time="year", drivers=[bt.Matrix("temp", weather)]).fit()
    scenarios = {"warm": {"temp": "temp + 0.1"}, "more x": {"x": "x + 0.1"}}
    page = fit.report(tmp_path / "report.html", scenarios=scenarios).read_text(encoding="utf-8")
    *_, of_weather, of_covariate = re.findall("<strong>(.*?)</strong>", page)
    assert ("changes by +" in of_weather) == is_bold
    assert "changes by +" in of_covariate


def test_the_simultaneous_band_of_rare_spikes_is_smooth_and_holds_its_level():
    rng = np.random.default_rng(0)
    draws = rng.normal(0, 0.01, (2000, 1)) + (abs(np.arange(120) - 60) < 8) * rng.normal(1, 0.1, (2000, 1))
    draws[np.arange(200), rng.integers(120, size=200)] += rng.exponential(1, 200)
    band = SkewedUncertainty(draws).band(0.95, simultaneous=True)
    assert ((band.lower <= draws) & (draws <= band.upper)).all(axis=1).mean() == pytest.approx(0.95, abs=0.005)
    assert np.abs(np.diff(band.upper[:45])).max() < 0.2 * band.upper[:45].max()
    assert (band.lower[53:68] > 0).all()


def bold_sentences(fit, folder):
    return re.findall("<strong>(.*?)</strong>", fit.report(folder / "report.html").read_text(encoding="utf-8"))


def test_a_hurdles_useless_driver_borrows_no_evidence(tmp_path):
    rng = np.random.default_rng(1)
    rain, noise = (pd.DataFrame(rng.standard_normal((80, 3))) for _ in range(2))
    y = rng.gamma(20, np.exp(rain.mean(axis=1)) / 20) * (rng.random(80) < 0.7)
    drivers = [bt.Matrix("rain", rain), bt.Matrix("noise", noise)]
    data = pd.DataFrame({"year": range(80), "y": y})
    fit = bt.TransferFunction("y ~ 1", data, time="year", drivers=drivers, family="hurdle_gamma").fit()
    of_rain, of_noise, *_ = bold_sentences(fit, tmp_path)
    assert "goes with" in of_rain
    assert "goes with" not in of_noise


def test_the_skill_of_a_state_space_driver_is_against_the_model_without_it():
    rng = np.random.default_rng(0)
    walk = pd.DataFrame({"n": np.cumsum(rng.normal(0.3, 0.1, 30)) + rng.normal(0, 0.05, 30)})
    model = bt.MARSS(walk, drivers=[bt.Matrix("noise", pd.DataFrame(rng.standard_normal((30, 4))))])
    found, plain = (own.fit(starts=3).cross_validate(5) for own in (model, model.without("noise")))
    assert found.baseline_rmse == pytest.approx(plain.rmse, rel=0.02)
    assert found.re < 0.2 < plain.re
