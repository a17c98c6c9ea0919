"""Smooths, Matérn errors and kriging against mgcv, nlme and fields. The calls are in fixtures/meuse.json."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from tests.support import FIXTURES, meuse

PEERS = json.loads((FIXTURES / "meuse.json").read_text())
NEW = pd.DataFrame(PEERS["new_points"]).assign(xk=lambda t: t["x"] / 1000, yk=lambda t: t["y"] / 1000)
SMOOTHS = {"cr": "s(dist, bs='cr', k=10)", "ps": "s(dist, bs='ps')", "tp": "s(xk, yk, k=60)"}


def assert_covariance(fit, peer, names=("sigma2", "range", "nugget")):
    theirs = {"sigma2": peer["sigma2"], "range": peer["phi"], "nugget": peer["tau2"]}
    assert_allclose(fit.loglik, peer["loglik"], atol=1e-5)
    assert_allclose(fit.params["estimate"][list(names)], [theirs[name] for name in names], rtol=1e-4)


@pytest.mark.parametrize("case", PEERS["gam"])
def test_smooths(case):
    peer, (kind, criterion) = PEERS["gam"][case], case.split("_")
    fit = bt.GAM(f"log(zinc) ~ {SMOOTHS[kind]}", meuse()).fit(criterion)
    assert_allclose(fit.predict()[["estimate", "se"]][::8].T, [peer["fitted"], peer["fitted_se_bayes"]], atol=1e-4)
    assert_allclose(fit.predict(NEW)[["estimate", "se"]].T, [*peer["new_points"].values()], atol=1e-4)
    ours = [fit.edf, *fit.smoothing.values(), fit.params["estimate"]["sigma"] ** 2]
    assert_allclose(ours, [peer["edf"], peer["lambda"], peer["sigma2"]], rtol=1e-3)


@pytest.mark.parametrize("peer", PEERS["more"], ids=lambda peer: peer["call"])
def test_more_smooths(peer):
    fit = bt.GAM(peer["formula"], meuse()).fit(peer["criterion"])
    assert_allclose(fit.predict()[["estimate", "se"]][::8].T, [peer["fitted"], peer["se"]], atol=1e-4)
    assert_allclose(fit.edf, peer["edf"], atol=1e-3)


@pytest.mark.parametrize("case", PEERS["gamm"])
def test_a_smooth_with_exponential_errors(case):
    peer = PEERS["gamm"][case]
    fit = bt.GAM("log(zinc) ~ s(dist)", meuse(), errors=bt.Matern("xk", "yk", nu=0.5)).fit(case.lower())
    assert_covariance(fit, peer)
    assert_allclose([fit.edf, fit.smoothing["s(dist)"]], [peer["edf"], peer["lambda"]], rtol=1e-4)
    curve = pd.DataFrame(peer["curve"])
    assert_allclose(fit.predict(curve, part="smooth")[["estimate", "se"]], curve[["mean", "se_bayes"]], atol=1e-5)
    rows = fit._engine.fitted.alignment.new_design(curve, {}).dense()
    assert_allclose(
        np.sqrt(np.diag(rows @ fit._engine.fitted.latent.frequentist_cov @ rows.T)), curve["se_freq"], atol=1e-5
    )


@pytest.mark.parametrize("case", PEERS["matern"])
def test_matern_errors_and_kriging(case):
    peer, (_, nu, criterion) = PEERS["matern"][case], case.split("_")
    errors = bt.Matern("xk", "yk", nu=None if nu == "free" else float(nu))
    fit = bt.GAM("log(zinc) ~ sqrt(dist)", meuse(), errors=errors).fit(criterion.lower())
    assert_covariance(fit, peer)
    assert_allclose(fit.params[["estimate", "se"]][:2].T, [peer["beta"], peer["beta_se"]], atol=1e-5)
    if nu == "free":
        assert "smoothness" in [finding.kind for finding in fit.check()]
    else:
        assert_allclose(fit.predict(NEW)[["estimate", "se"]].T, [peer["mean"], peer["se_signal"]], atol=1e-5)
        assert_allclose(fit.predict(NEW, interval="prediction")["se"], peer["se_new_observation"], atol=1e-5)
