"""The steps before a state's series begin, under a diffuse start: the model's own backcast, or none."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import bayestf as bt

LATE = 8
YEARS = pd.RangeIndex(1990, 2020, name="year")
REASON = "no estimate of X.late before 1998"


def counts():
    """Two populations that grow from a low start and level off."""
    rng = np.random.default_rng(0)
    x = lfilter([1], [1, -0.85], rng.normal(0.9, 0.15, (len(YEARS), 2)), axis=0)
    y = pd.DataFrame(x + rng.normal(0, 0.1, x.shape), YEARS, ["late", "early"])
    y.iloc[:LATE, 0] = y.iloc[20, 0] = np.nan
    return y


@cache
def result(kind):
    B = {"coupled": [["b", 0], ["k", "b"]], "fixed": 0.85 * np.eye(2)}.get(kind, "diagonal and equal")
    fit = bt.MARSS(counts(), B=B, Q="diagonal and equal", R=0.01 * np.eye(2), V0="diffuse").fit(starts=1)
    return fit.bootstrap("hessian", n=50, seed=0, progress=False) if kind == "draws" else fit


@pytest.mark.parametrize("kind", ["estimated", "coupled", "fixed", "draws"])
def test_a_held_state_has_no_backcast(kind):
    fit = result(kind)
    for table in (fit.states(), fit.states("filtered"), fit.predict(), fit.filled()):
        assert table[:LATE].isna().all(axis=None)
        assert table[LATE:].notna().all(axis=None)
        assert REASON in table.attrs["uncertainty"]
    assert_array_equal(fit.curve("late"), fit.states().loc["X.late"])
    assert fit.predict(kind="ahead").loc["late", "estimate"].first_valid_index() == 1999
    for table in (fit.simulate(seed=0), fit.simulate(seed=0, of="states")):
        assert table.isna().sum().tolist() == [LATE, 0]
    assert kind == "draws" or fit.residuals(kind="jumps")["X.late"].first_valid_index() == 1999
    assert fit.forecast(2).notna().all(axis=None)


def test_derive_sees_no_backcast_and_says_why():
    fit = result("draws")
    assert np.isfinite(fit.derive(lambda p: p["X.early"].iloc[0])).all(axis=None)
    with pytest.warns(bt.BayestfWarning, match=REASON) as said:
        table = fit.derive(lambda p: p["states"].isna().sum())
    assert (table["estimate"].tolist(), len(said)) == ([LATE, 0], 1)
    with pytest.warns(bt.BayestfWarning, match=REASON), pytest.raises(bt.BayestfError, match="not finite"):
        fit.derive(lambda p: p["X.late"].iloc[0])


def test_a_result_without_a_backcast_is_checked_and_saved(tmp_path):
    fit = result("draws")
    fit.check()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bt.load(tmp_path / "fit.nc").states(), fit.states())


def test_a_late_series_of_a_state_that_is_seen_already_is_filled():
    fit = bt.MARSS(counts(), Z="onestate", B="unconstrained", V0="diffuse").fit(starts=1)
    assert fit.filled().notna().all(axis=None)
    assert "no estimate" not in fit.filled().attrs["uncertainty"]


def test_a_random_walk_is_cast_back_with_its_drift_and_covariates():
    y, c = counts(), pd.DataFrame({"c": np.cos(np.arange(len(YEARS)))}, YEARS)
    given = {"U": [[0.1], [0.2]], "C": [[0.3], [0.0]], "Q": 0.04 * np.eye(2), "R": 0.01 * np.eye(2)}
    fit = bt.MARSS(y, c=c, V0="diffuse", **given).fit()
    states = fit.states().loc["X.late"][: LATE + 1]
    assert_allclose(np.diff(states["estimate"]), 0.1 + 0.3 * c["c"][1 : LATE + 1])
    assert_allclose(np.diff(states["se"] ** 2), -0.04)
    filled = fit.filled().loc["late"][:LATE]
    assert_array_equal(filled.index, YEARS[:LATE])
    assert_allclose(filled["estimate"], states["estimate"][:LATE])
    assert_allclose(filled["se"] ** 2, states["se"][:LATE] ** 2 + 0.01)


def test_bands_and_the_report_begin_with_the_series(tmp_path):
    fit = result("draws")
    assert REASON in fit.curve("late").attrs["uncertainty"]
    assert fit.curve("late", simultaneous=True).isna().sum().eq(LATE).all()
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "from 1998 to 2019" in page
    assert REASON in page
