"""Variances on a boundary, and inputs that are easy to misread."""

import numpy as np
import pandas as pd
import pytest

import bayestf as bt
from tests.support import lagged_model, meuse


@pytest.mark.parametrize("seed", range(6))
def test_hessian_draws_of_a_variance_near_zero_stay_in_reach(seed):
    data = pd.DataFrame({"g": np.repeat(list("abcdefgh"), 10), "y": np.random.default_rng(seed).normal(size=80)})
    fit = bt.GAM("y ~ (1 | g)", data).fit()
    drawn = fit.bootstrap("hessian", 300, seed=1).params
    assert drawn.loc["Intercept", "se"] < 2 * fit.params.loc["Intercept", "se"]
    assert fit.derive(lambda p: p["g_sd[Intercept]"])["upper"].item() < data["y"].std()


def test_a_rational_curve_is_drawn_with_its_parameters():
    fit = lagged_model(bt.Rational(0, 1, delay=2)).fit()
    for result in (fit, fit.bootstrap("parametric", 10, refit=True, seed=1)):
        difference = result.derive(lambda p: p["x"].loc[2] - p["x_numerator[0]"])
        assert np.abs(difference.to_numpy()).max() < 1e-9


def test_a_boolean_after_by_has_two_levels():
    data = meuse().assign(limed=lambda table: table["lime"] == 1)
    formulas = ("s(dist, by=limed)", "s(dist, by=C(limed))", "C(limed) + s(dist, by=C(limed))")
    first, *others = (bt.GAM(f"log(zinc) ~ {terms}", data).fit() for terms in formulas)
    for other in others:
        pd.testing.assert_frame_equal(first.params, other.params)


def test_the_step_of_serial_errors_is_shown():
    y = np.random.default_rng(0).normal(size=120)
    assert "one step in time is 2" in repr(
        bt.GAM("y ~ 1", pd.DataFrame({"t": 2 * np.arange(120), "y": y}), time="t", ar1=True)
    )
    hourly = pd.DataFrame({"t": pd.date_range("2020-01-01", periods=120, freq="h"), "y": y})
    with pytest.warns(bt.BayestfWarning, match="Clock times are ignored"):
        assert "one step in time is 1 day" in repr(bt.GAM("y ~ 1", hourly, time="t", ar1=True))


def test_a_perfect_correlation_has_no_interval():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(6), 20)
    x, noise = np.tile(rng.normal(size=20), 6), np.tile(rng.normal(size=20), 6)
    data = pd.DataFrame({"g": group, "x": x, "y": rng.normal(size=6)[group] * (1 - x) + noise})
    fit = bt.GAM("y ~ x + (1 + x | g)", data).fit()
    assert np.isnan(fit.params.loc["g_corr[Intercept, x]", "se"])
    assert "perfectly correlated" in str(fit.check())


def test_compare_matches_rows():
    data = meuse()
    table = bt.compare(
        {name: bt.GAM("log(zinc) ~ s(dist)", rows).fit() for name, rows in (("a", data), ("b", data[::-1]))}
    )
    assert table["delta"].max() < 1e-2
    data.loc[[3, 5], "zinc"], data.loc[3, "dist"], data.loc[5, "elev"] = 300, np.nan, np.nan
    with pytest.warns(bt.BayestfWarning, match="Left out"):
        fits = {name: bt.GAM(f"zinc ~ {name}", data).fit("ml") for name in ("dist", "elev")}
    with pytest.raises(bt.BayestfError, match="different rows"):
        bt.compare(fits)


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("s(dist, by=factor(soil))", r"write C\(x\)"),
        ("s(soil, bs='re')", r"\(1 \| group\)"),
        ("s(kind)", r"\(1 \| kind\)"),
        ("draw", "keep for themselves"),
    ],
)
def test_habits_from_r_get_advice(terms, advice):
    data = meuse().assign(kind=lambda table: "soil " + table["soil"].astype(str), draw=lambda table: table["dist"])
    with pytest.raises(bt.BayestfError, match=advice):
        bt.GAM(f"zinc ~ {terms}", data)
