"""Each family's fit is mgcv's. The R calls are stored with the values, in the fixtures."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from tests.support import FIXTURES
from validation.benchmarks.count_speed import chicago

REFERENCE = json.loads((FIXTURES / "mgcv_families.json").read_text())
CHICAGO = json.loads((FIXTURES / "mgcv_chicago_poisson.json").read_text())
EFFORT = " + offset(log(effort))"
CASES = {
    "poisson": ("poisson", EFFORT, "reml", {}),
    "poisson_ubre": ("poisson", EFFORT, "gcv", {}),
    "poisson_ml": ("poisson", EFFORT, "ml", {}),
    "poisson_sites": ("poisson", " + (1 | site)", "reml", {"weights": "w"}),
    "negative_binomial": ("negative_binomial", EFFORT, "reml", {}),
    "binomial": ("binomial", "", "reml", {}),
    "trials": ("successes", "", "reml", {"family": "binomial", "trials": "n"}),
    "gamma": ("gamma", "", "reml", {"weights": "w"}),
    "gamma_gcv": ("gamma", "", "gcv", {}),
    "presence": ("hurdle_gamma", "", "reml", {}),
    "positive": ("hurdle_gamma", "", "reml", {}),
    "student_t": ("student_t", "", "reml", {}),
    "gaussian": ("gaussian", "", "reml", {"weights": "w"}),
}


@pytest.mark.parametrize("case", CASES)
def test_simulated_data(case):
    (response, extra, criterion, options), theirs = CASES[case], REFERENCE[case]
    data = pd.read_csv(FIXTURES / "simulated_families.csv")
    fit = bt.GAM(f"{response} ~ g + s(x, k=10){extra}", data, **{"family": response} | options).fit(criterion)
    fit = getattr(fit, case) if response == "hurdle_gamma" else fit
    ours, named = fit.predict(data[::15], scale="link"), fit.params["estimate"]
    assert_allclose(ours["estimate"], theirs["link"], atol=1e-4)
    assert fit.edf == pytest.approx(theirs["edf"], abs=1e-3)
    assert_allclose(named.filter(["df", "scale", "theta"]), theirs["theta"], rtol=1e-4)
    if "shape" in named and criterion == "reml":
        assert 1 / named["shape"] == pytest.approx(theirs["reml_scale"], rel=1e-4)
    # mgcv's standard errors for a gamma response rest on a moment estimate of the scale, and ours on REML's.
    factor = (theirs["reported_scale"] * named["shape"]) ** 0.5 if "shape" in named else 1
    assert_allclose(factor * ours["se"], theirs["se"], rtol=1e-3)


@pytest.mark.parametrize("case", CHICAGO)
def test_chicago(case):
    theirs = CHICAGO[case]
    with pytest.warns(bt.BayestfWarning, match="30 rows"):
        fit = chicago(theirs["ends"], "season" in case).fit()
    curve, size = fit.curve(), np.abs(theirs["psi"]).max()
    assert_allclose(curve["estimate"], theirs["psi"], atol=1e-4 * size)
    assert_allclose(curve["se"], theirs["psi_se_bayes"], rtol=1e-3)
    assert_allclose(fit.curve(band="frequentist")["se"], theirs["psi_se_freq"], rtol=1e-3)
    found = [fit.smoothing["temp"], fit.edf, fit.deviance]
    assert_allclose(found, [theirs["lambda"], theirs["edf"], theirs["deviance"]], rtol=1e-3)
    assert fit.loglik == pytest.approx(-theirs["criterion_value"], abs=1e-3)
    if case == "dow_zero":
        assert {"overdispersion", "autocorrelation", "season"} <= {finding.kind for finding in fit.check()}
