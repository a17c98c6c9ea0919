"""Agreement with the R package MARSS 3.11.9. All the data but the Nile's are in BAYESTF_REFERENCE_DIR."""

import numpy as np
import pandas as pd
import pytest

import bayestf as bt
from tests.support import nile
from validation.peers.marss_cases import FOLDER, model_of, read_case

CASES = [
    "dfa_2trends_temp",
    "graywhales",
    "isle_royal_b",
    "isle_royal_b_equalvarcov",
    "nile_local_level",
    "salmon_dlm",
    "seal_coast_4pop_unconstrained",
    "seal_wa_2pop_unconstrained",
    "seal_wa_3pop_equalvarcov",
    "seal_wa_default",
    "seal_wa_onepop_r_equal",
    "seal_wa_onepop_r_unequal",
]
needs_reference = pytest.mark.skipif(not FOLDER.is_dir(), reason="needs BAYESTF_REFERENCE_DIR")


def test_nile():
    # MARSS(y, model = list(U = matrix(0))) to convergence, then tsSmooth() and forecast(h = 5).
    fit = bt.MARSS(nile(), U="zero").fit()
    assert (fit.loglik, fit.aic, fit.aicc) == pytest.approx((-637.7443387783, 1281.488677557, 1281.738677557), abs=1e-6)
    assert fit.params["estimate"].to_dict() == pytest.approx(
        {"R.R": 15448.009, "Q.Q": 1196.505, "x0.x0": 1110.575}, 1e-4
    )
    assert fit.params["se"].tolist() == pytest.approx([3130.8, 1094.31, 70.4996], rel=1e-3)
    assert fit.states(parameter_uncertainty=False).iloc[1, :2].tolist() == pytest.approx([1109.8447, 37.77838], 1e-5)
    ahead = fit.forecast(5, interval="prediction", parameter_uncertainty=False).loc["Flow", 1975]
    assert ahead.tolist() == pytest.approx([806.48167, 158.65990, 495.51397, 1117.44936], rel=1e-5)


def same(ours, theirs):
    for name, values in theirs.items():
        np.testing.assert_allclose(ours[name], np.array(values, float), rtol=1e-8, atol=1e-6, err_msg=name)


@needs_reference
@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:Z keeps its last value")
def test_outputs_at_the_stored_estimates(name):
    case, known = read_case(name), {"parameter_uncertainty": False}
    for theirs in filter(None, (case["tight_fit"], case.get("higher_optimum"))):
        fit = model_of(case).at(theirs["estimates"])
        assert list(fit.params.index) == list(theirs["estimates"])
        assert (fit.loglik, fit.aicc) == pytest.approx((theirs["logLik"], theirs["AICc"]), abs=1e-6)
        same(fit.states(**known)["estimate"], theirs["states"]["xtT"])
        same(fit.states(**known)["se"], theirs["states"]["se"])
        same(fit.predict(**known)["estimate"], theirs["fitted_ytT"]["mean"])
        same(fit.predict(**known)["se"], theirs["fitted_ytT"]["se_confidence"])
        same(fit.predict(interval="prediction", **known)["se"], theirs["fitted_ytT"]["sd_prediction"])
        same(fit.filled(**known)["estimate"], theirs["expected_y_given_data"]["mean"])
        same(fit.residuals(), theirs["innovations"]["raw"])
        # MARSS leaves the last step blank.
        standardized = {name: values[:-1] for name, values in theirs["innovations"]["standardized_marginal"].items()}
        same(fit.residuals(standardized=True)[:-1], standardized)
        forecast = theirs["forecast"]
        for interval in ("confidence", "prediction"):
            ahead = fit.forecast(
                5, d=pd.DataFrame(forecast["d"]) if "d" in forecast else None, interval=interval, **known
            )
            same(ahead["estimate"], forecast["mean"])
            for column in ("se", "lower", "upper"):
                same(ahead[column], forecast[interval][column])
        if "varimax" in theirs:
            # R stops its rotation at a tolerance of 1e-5 in the criterion.
            assert fit.loadings()["estimate"].to_numpy() == pytest.approx(
                np.ravel(theirs["varimax"]["loadings"], "F"), abs=5e-3
            )
            trends = fit.states(rotate=True, **known)["estimate"]
            assert trends.to_numpy() == pytest.approx(np.ravel(list(theirs["varimax"]["trends"].values())), abs=3e-2)


@needs_reference
@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:[QR] is on its boundary")
def test_own_starts_reach_the_best_known_optimum(name):
    case = read_case(name)
    best, fit = case.get("higher_optimum") or case["tight_fit"], model_of(case).fit()
    assert fit.loglik > best["logLik"] - 1e-4
    kinds = {finding.kind for finding in fit.check()}
    assert "convergence" not in kinds
    if fit.loglik < best["logLik"] + 1e-3:
        assert ("boundary" in kinds) == best["boundary"]["on_boundary"]
    if "higher_optimum" in case:
        assert "optima" in kinds
    elif "boundary" not in kinds:
        errors = case["statsmodels_check"]["exact_hessian_se_at_tight_fit"]
        assert fit.params["se"].to_dict() == pytest.approx(errors, rel=5e-3)
