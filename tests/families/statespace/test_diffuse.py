"""Vague and diffuse starts, against statsmodels' exact diffuse filter and against the plain filter."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayestf as bt
from bayestf.numerics.kalman import vague
from tests.families.statespace.oracle import random_model
from tests.support import nile, walks

SEASONAL = {
    "Z": [[1, 0, 1, 0, 0]],
    "B": [[1, 1, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, -1, -1, -1], [0, 0, 1, 0, 0], [0, 0, 0, 1, 0]],
    "Q": np.diag([1e-4, 1e-6, 2e-5, 0, 0]),
    "R": [[3e-4]],
    "U": "zero",
    "A": "zero",
    "x0": "zero",
    "tinitx": 1,
}


def quarters():
    rng = np.random.default_rng(0)
    y = 5 + rng.normal(0, 0.01, 40).cumsum() + np.tile([0.1, 0, -0.05, -0.05], 10) + rng.normal(0, 0.02, 40)
    return pd.DataFrame({"y": y}).mask(np.isin(np.arange(40), (2, 17))[:, None])


@pytest.mark.parametrize("V0", ["diffuse", 1e6, 1e12, 1e20])
def test_states_are_those_of_the_exact_diffuse_filter(V0):
    y = quarters()
    peer = UnobservedComponents(y["y"].to_numpy(), "lltrend", seasonal=4, use_exact_diffuse=True)
    exact = peer.smooth([3e-4, 1e-4, 1e-6, 2e-5])
    fit = bt.MARSS(y, V0=V0 if V0 == "diffuse" else V0 * np.eye(5), **SEASONAL).fit()
    for kind, means, covs, first in (
        ("smoothed", exact.smoothed_state, exact.smoothed_state_cov, 0),
        ("filtered", exact.filtered_state, exact.filtered_state_cov, 7),
    ):
        level = fit.states(kind).loc["X1"][first:]
        assert_allclose(level["estimate"], means[0, first:], atol=1e-6)
        assert_allclose(level["se"], np.sqrt(covs[0, 0, first:]), rtol=1e-5)
    # statsmodels counts log 2π for the five steps that settle the start, and a proper prior has its own constant.
    constant = 2.5 * np.log(2 * np.pi) - (0 if V0 == "diffuse" else 2.5 * np.log(2 * np.pi * V0))
    assert fit.loglik == pytest.approx(exact.llf + constant, abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_the_augmented_filter_equals_the_plain_one(seed, monkeypatch):
    fitted = random_model(seed)[0]._inferred.fitted
    system = fitted.model.assembly.system(fitted.estimate.theta)
    system = system._replace(V0=system.V0 + 50 * np.eye(system.V0.shape[1]))

    def outputs(threshold):
        monkeypatch.setattr(vague, "_VAGUE", threshold)
        kalman = type(fitted.model.kalman(fitted.estimate.theta))(system, fitted.model.data.y)
        assert (kalman._vague is None) == (threshold > 1)
        gradient = tuple(np.zeros_like(matrix) for matrix in system[:8])
        kalman.smooth_into(gradient)
        tables = [kalman.states(), kalman.states("filtered"), kalman.fitted("ahead"), kalman.filled()]
        return [kalman.loglik, *gradient, *tables, kalman.innovations(), kalman.shocks(), kalman.left_out()]

    for augmented, plain in zip(outputs(0), outputs(np.inf), strict=True):
        assert_allclose(augmented, plain, rtol=1e-6, atol=1e-7)


def test_the_nile_has_durbin_and_koopmans_variances(tmp_path):
    fit = bt.MARSS(nile(), U="zero", V0="diffuse").fit()
    assert_allclose(fit.params["estimate"], [15099, 1469.1], rtol=2e-4)
    assert fit.residuals().iloc[:, 0].isna().tolist() == [True] + [False] * 99
    assert "empty until" in fit.predict(kind="ahead").attrs["uncertainty"]
    assert fit.check().ok
    for kind in ("parametric", "residual"):
        assert fit.bootstrap(kind, n=20, seed=1).params.loc["R.R", "estimate"] == pytest.approx(15099, rel=0.2)
    assert abs(fit.simulate(50, seed=1).xs(1871, level=1).mean().item() - 1110) < 80
    assert bt.load(fit.save(tmp_path / "nile.nc")).forecast(3).equals(fit.forecast(3))
    assert "diffuse" in fit.report(tmp_path / "nile.html").read_text()


def test_a_walk_seen_without_error_has_the_variance_of_its_steps():
    y = walks(series=1)
    fit = bt.MARSS(y, R="zero", U="zero", V0="diffuse").fit()
    assert fit.params.loc["Q.Q", "estimate"] == pytest.approx((y.diff() ** 2).mean().item(), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": "unconstrained"}, "x0 has nothing to estimate"),
        ({"Z": [["a"], ["b"], ["c"]], "A": "zero", "Q": "identity"}, "grows without bound"),
        ({"Z": [[1, 1], [1, 1], [1, 1]], "A": "zero", "U": "zero"}, "must determine every first state"),
    ],
)
def test_what_a_diffuse_start_cannot_do_is_refused(options, message):
    with pytest.raises(bt.BayestfError, match=message):
        bt.MARSS(walks(), V0="diffuse", **options)


def test_diffuse_likelihoods_compare_only_with_their_like():
    fits = {str(V0): bt.MARSS(nile(), U="zero", V0=V0).fit() for V0 in ("diffuse", None)}
    with pytest.raises(bt.BayestfError, match="different numbers of diffuse states"):
        bt.compare(fits)
