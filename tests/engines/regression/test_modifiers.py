"""``by=``: curves that change with a covariate, with another driver or over time; and the checks that ask for it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from validation.studies.drift_and_bend_tests import CURVE, TRUTHS, Case

SHAPE = np.exp(-((np.arange(10) - 4) ** 2) / 6)
HEIGHTS = {"a": 200, "b": 500, "c": 900, "d": 1400}


@cache
def tables():
    """Warmth acts more at height and in wet years, and less as time goes on."""
    rng, years = np.random.default_rng(0), pd.RangeIndex(1950, 2020, name="year")
    temp, rain = (pd.DataFrame(rng.normal(mean, 1, (len(years), 10)), years) for mean in (15, 4))
    data = pd.MultiIndex.from_product([years, list(HEIGHTS)], names=["year", "site"]).to_frame(index=False)
    data = data.assign(height=data["site"].map(HEIGHTS), slope=np.where(data["site"] < "c", "north", "south"))
    strength = (
        1 + (data["height"] - 750) / 1000 + (rain.mean(axis=1) - 4).to_numpy().repeat(4) - (data["year"] - 1985) / 50
    )
    data["y"] = strength * ((temp - 15) @ SHAPE).to_numpy().repeat(4) + rng.normal(0, 0.3, len(data))
    return data.assign(amount=np.exp(data["y"] / 4) * (rng.random(len(data)) < 0.8)), temp, rain


def model(by, formula="y ~ 1", data=None, shift=0, family="gaussian", **driver):
    usual, temp, rain = tables()
    drivers = [bt.Matrix("temp", temp + shift, by=by, **driver), bt.Matrix("rain", rain + shift)]
    options = {"time": "year", "series": "site", "errors": "exchangeable", "family": family}
    return bt.TransferFunction(formula, usual if data is None else data, drivers=drivers, **options)


@cache
def fitted(*by, **options):
    return model(list(by), **options).fit()


ALL = ("height", "rain", "s(year)")


def test_it_finds_each_modifier():
    fit = fitted(*ALL)
    for given, strength in (
        ({"height": 1400}, 1.65),
        ({"year": 1960}, 1.5),
        ({"rain": 3.6, "height": 200, "year": 2010}, -0.45),
    ):
        strength += 0 if "rain" in given else tables()[2].mean().mean() - 4
        total = fit.total("temp", given=given).iloc[0]
        assert abs(total["estimate"] - strength * SHAPE.sum()) < 3 * total["se"] < 1.5
    assert all(fit.test("temp", part=part, seed=1).pvalue < 0.01 for part in ALL)
    assert fit.timing("temp", given={"height": 1400}).loc[(1, "peak"), "estimate"] == 4
    assert set(fit.windows("temp", given={"height": 200, "year": 2019})["sign"]) <= {-1}


def test_a_curve_at_given_values_is_a_difference_of_predictions():
    fit, (data, temp, rain) = fitted(*ALL), tables()
    row = data.query("year == 1961 and site == 'c'")
    rises = [fit.predict(row, {"temp": temp + np.eye(10)[day]}) - fit.predict(row) for day in (0, 4)]
    given = {"year": 1961, "height": 900, "rain": rain.loc[1961].mean()}
    assert_allclose(fit.curve("temp", given=given)["estimate"][[0, 4]], [rise["estimate"].item() for rise in rises])
    assert_allclose(fit.curve("temp", given={"height": 750}), fit.curve("temp"))


def test_no_result_depends_on_an_origin():
    data = tables()[0]
    moved = model(
        ["height", "rain", "s(t)"],
        data=data.assign(height=3.28 * data["height"] - 9000, t=data["year"] - 2000),
        shift=273,
    )
    fit, usual = moved.fit(), fitted(*ALL)
    assert_allclose(fit.predict(), usual.predict(), atol=1e-4)
    assert_allclose(fit.curve("temp"), usual.curve("temp"), atol=1e-4)
    given = {"height": 3.28 * 900 - 9000, "t": -30, "rain": 277.2}
    assert_allclose(
        fit.curve("temp", given=given), usual.curve("temp", given={"height": 900, "year": 1970, "rain": 4.2}), atol=1e-4
    )
    assert fit.test("temp", part="s(t)").statistic == pytest.approx(
        usual.test("temp", part="s(year)").statistic, abs=0.01
    )


def test_a_modifier_gets_an_effect_of_its_own_where_it_lacks_one():
    assert "effect of its own: s(year)." in str(model(["height", "s(year)"]))
    assert "effect of its own: height." in str(model("height", "y ~ (1 | site)"))
    assert "effect of its own" not in str(model(["height", "s(year)", "rain"], "y ~ s(year, k=5) + height:year"))


@pytest.mark.filterwarnings("ignore:This prediction extrapolates")
def test_a_series_curve_includes_its_modifier():
    fit = fitted("height")
    assert_allclose(fit.curve("temp", series="d"), fit.curve("temp", given={"height": 1400}))
    assert_allclose(
        fit.plot("temp", kind="series").axes[0].lines[3].get_ydata(), fit.curve("temp", series="d")["estimate"]
    )
    varying = fitted("height", vary="smooth")
    change = varying.scenario({"temp": "temp + 1"}, by="site")
    assert_allclose(
        varying.total("temp", series="d")[["estimate", "se"]], change.loc[["d"], ["estimate", "se"]], rtol=1e-6
    )


def test_factors_and_expressions():
    by_slope, logged = fitted("slope"), fitted("log(height)")
    assert_allclose(by_slope.curve("temp", given={"slope": "south"}), by_slope.curve("temp", series="c"))
    assert_allclose(
        logged.curve("temp", given={"height": 500}), logged.curve("temp", given={"log(height)": np.log(500)})
    )
    assert len(by_slope.plot("temp").axes) == 3


def test_a_driver_is_tested_with_its_parts_and_jointly():
    case = Case(60, 1, "Reverses halfway")
    data, weather, _ = case.simulate(np.random.default_rng(1))
    assert case.fit(data, weather).test(seed=1).pvalue > 0.01
    assert case.fit(data, weather, by="s(year)").test(seed=1).pvalue < 0.001
    fit = fitted("height")
    assert fit.test("rain", seed=1).pvalue > 0.05
    assert fit.test(["rain", "temp"], seed=1).pvalue < 0.001
    assert "δ_j(rain)" not in str(fitted(*ALL).model.without("rain"))


def test_with_other_forms_and_families(tmp_path):
    for options in (
        {"form": bt.Adaptive()},
        {"form": bt.Surface()},
        {"formula": "amount ~ 1", "family": "hurdle_gamma"},
    ):
        fit = fitted("height", **options)
        low, high = (fit.total("temp", given={"height": height})["estimate"].item() for height in (200, 1400))
        assert high > 2 * low > 0
        loaded = bt.load(fit.save(tmp_path / "fit.nc"))
        assert_allclose(loaded.curve("temp", given={"height": 200}), fit.curve("temp", given={"height": 200}))


def test_it_is_shown(tmp_path):
    fit = fitted(*ALL)
    assert len(fit.plot("temp").axes) == 9
    assert "year = 1970" in fit.plot("temp", given={"year": 1970}).axes[0].get_ylabel()
    assert "Total effect of temp, by year" in fit.summary()
    page = fitted("height").report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The effect of temp changes with height (p &lt; 0.001)" in page
    with pytest.warns(bt.BayestfWarning, match="year runs from 1950 to 2019"):
        fit.curve("temp", given={"year": 2050})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model("hieght"), "no column 'hieght'. Did you mean 'height'"),
        (lambda: model("height + year"), "Give several as a list"),
        (lambda: model(["height", " height"]), "twice"),
        (lambda: model(3), "by= takes a column"),
        (lambda: model("one", data=tables()[0].assign(one=1)), "'one' is constant"),
        (lambda: model("s(slope)"), "needs numbers"),
        (lambda: model("s(height, k=6)"), "needs 6 distinct values, and has 4"),
        (lambda: fitted("height").curve("temp", given={"year": 1990}), "does not change with 'year'.*'height'"),
        (lambda: fitted("height").curve("rain", given={"height": 500}), "the same everywhere"),
        (lambda: fitted("height").curve("temp", given={"height": [1, 2]}), "one value of 'height' at a time"),
        (lambda: fitted("slope").curve("temp", given={"slope": "east"}), "Choose from 'north', 'south'"),
        (lambda: fitted("height").test("temp", part="s(year)"), r"no part 's\(year\)'.*by='s\(year\)'"),
        (lambda: fitted("height").plot("rain", kind="slices"), "needs a driver with by="),
    ],
)
def test_refusals(call, message):
    with pytest.raises(bt.BayestfError, match=message):
        call()


@pytest.mark.parametrize("size", [Case(60, 1), Case(30, 8)], ids=str)
@pytest.mark.parametrize("truth", TRUTHS)
def test_check_names_the_option(truth, size):
    case = replace(size, truth=truth)
    data, weather, _ = case.simulate(np.random.default_rng(0))
    remedies = {finding.kind: finding.remedy for finding in case.fit(data, weather).check()}
    if truth == "Linear and fixed":
        assert not {"drift", "nonlinear"} & set(remedies)
    elif truth.endswith("halfway"):
        assert 'by="s(year)"' in remedies["drift"]
        assert "drift" not in {finding.kind for finding in case.fit(data, weather, by="s(year)").check()}
    else:
        assert "form=bt.Surface()" in remedies["nonlinear"]


def test_a_signal_that_fades_in_weather_far_from_zero():
    """The response then has a large trend of its own, which must neither hide the drift nor bend its estimate."""
    case, rng = Case(60, 1), np.random.default_rng(0)
    data, weather, _ = case.simulate(rng)
    data["y"] = (weather + 15).to_numpy() @ CURVE * (1 - case.times) / 8 + rng.normal(0, 0.5, 60)
    assert "drift" in {finding.kind for finding in case.fit(data, weather + 15).check()}
    total = case.fit(data, weather + 15, by="s(year)").total(given={"year": 1955}).iloc[0]
    assert abs(total["estimate"] - CURVE.sum() * (1 - case.times[5]) / 8) < 3 * total["se"] < 2


@pytest.mark.parametrize("by", ["log(rain)", "s(rain)", "scale(rain)"])
def test_a_driver_that_modifies_another_keeps_its_own_effect(by):
    data, _, rain = tables()
    wetter = data.assign(y=data["y"] + 20 * rain.mean(axis=1).to_numpy().repeat(4))
    total = model([by, "height", "s(year)"], data=wetter).fit().total("rain").iloc[0]
    assert abs(total["estimate"] - 20) < 3 * total["se"] < 2


def test_no_driver_changes_with_itself():
    with pytest.raises(bt.BayestfError, match="change with itself"):
        model("temp")


def test_a_scenario_for_a_modifier_of_whole_series_needs_random_intercepts():
    with pytest.raises(bt.BayestfError, match=r"constant in each series.*\(1 \| site\)"):
        fitted("height").scenario({"height": "height + 100"})
    data = tables()[0].assign(y=lambda rows: rows["y"] + rows["height"] / 100)
    fit = model("slope", "y ~ height + (1 | site)", data).fit()
    moved = fit.predict(data.assign(slope="north"))["estimate"] - fit.predict()["estimate"]
    assert fit.scenario({"slope": "north"})["estimate"].item() == pytest.approx(moved.mean())


def test_no_fraction_is_given_for_a_part_of_an_effect_or_of_transformed_values():
    data, temp, rain = tables()

    def attributable(formula, by=()):
        drivers = [bt.Matrix("temp", temp, form=bt.Surface()), bt.Matrix("rain", rain, by=by)]
        rows = data.assign(size=np.exp(data["y"] / 4)).query("site == 'a'")
        return bt.TransferFunction(formula, rows, time="year", drivers=drivers).fit().attributable("temp")

    with pytest.warns(bt.BayestfWarning), pytest.raises(bt.BayestfError, match="also changes the curve of 'rain'"):
        attributable("log(size) ~ 1", "temp")
    with pytest.warns(bt.BayestfWarning), pytest.raises(bt.BayestfError, match=r"the response is sqrt\(size\)"):
        attributable("sqrt(size) ~ 1")
