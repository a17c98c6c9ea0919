"""`bt.Surface`: against mgcv, against predictions of changed weather, and on known truths."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import bayestf as bt
from tests.support import DATA, FIXTURES, meuse

MGCV = json.loads((FIXTURES / "mgcv_tensors.json").read_text())
DAYS, WEIGHTS = 6, np.array([0.2, 1, 0.8, 0.4, 0.1, 0])
pytestmark = pytest.mark.filterwarnings("ignore:This prediction extrapolates")


@cache
def tables(years=150):
    """Three sites, each with its own weather. The effect is least at 12."""
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(years), list("abc")], names=["year", "site"])
    x = pd.DataFrame(rng.normal(10, 3, (len(rows), DAYS)), rows)
    effect = 0.005 * ((x - 12) ** 2).to_numpy() @ WEIGHTS
    data = pd.DataFrame({"y": effect + rng.normal(0, 0.1, len(rows)), "n": 200}, rows).reset_index()
    data["count"], data["height"] = rng.poisson(80 * np.exp(effect)), data["site"].map({"a": 100, "b": 300, "c": 800})
    data["hits"] = rng.binomial(200, 1 / (1 + np.exp(1 - effect)))
    data["amount"] = rng.gamma(50, np.exp(effect) / 50) * (rng.random(len(rows)) < 1 / (1 + np.exp(-2 * effect)))
    return data, x


def model(formula="y ~ 1", family="gaussian", reference=None, x=None, **driver):
    data, weather = tables()
    drivers = [bt.Matrix("x", weather if x is None else x, form=bt.Surface(reference), **driver)]
    options = {"family": family, "trials": "n" if family == "binomial" else None, "errors": "independent"}
    return bt.TransferFunction(formula, data, time="year", series="site", drivers=drivers, **options)


@cache
def fitted(*arguments, **options):
    return model(*arguments, **options).fit()


def predicted(fit, x, scale="response"):
    return fit.predict(drivers={"x": x}, scale=scale)["estimate"].to_numpy()


@pytest.mark.filterwarnings("ignore:Left out, because the record")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_at_equal_penalties_it_is_mgcv_s_tensor_product(family):
    case, city = MGCV["surface"], pd.read_csv(DATA / "chicago_daily.csv", parse_dates=["date"])[:1500]
    theirs, knots = case[family], np.array(case["knots"])
    # ∫f''² of the cardinal splines, and the part of it that the smoothest bend has.
    points = np.linspace(knots[0], knots[-1], 20001)
    bends = CubicSpline(knots, np.eye(10), bc_type="natural")(points, 2)
    penalty = np.trapezoid(bends[:, :, None] * bends[:, None], points, axis=0)
    in_value = theirs["in_value"] / penalty[0, 0] * 10 * np.linalg.eigvalsh(penalty)[2]
    balance = 10 * theirs["in_lag"] / in_value
    driver = bt.Lags(city, "temp", lags=11, form=bt.Surface(case["reference"]), shrink=False)
    priors = {"temp:nonlinear_balance": bt.priors.LogUniform(balance, balance * (1 + 1e-9))}
    ours = bt.TransferFunction("death ~ 1", city, time="date", drivers=[driver], family=family, priors=priors)
    fit = ours.fit(smoothing={"temp": theirs["in_lag"] * 10 * knots.var(), "temp:nonlinear": in_value})
    for column in ("estimate", "se"):
        found = fit.surface(values=case["values"])[column]
        assert_allclose(found, theirs[column], atol=1e-3 * np.abs(theirs[column]).max())


def test_te_and_ns_match_r():
    fit = bt.GAM("log(zinc) ~ te(dist, elev, k=[5, 4])", meuse()).fit()
    assert_allclose(fit.predict()[::8][["estimate", "se"]].T, [MGCV["te"]["estimate"], MGCV["te"]["se"]], atol=1e-3)
    assert fit.edf == pytest.approx(MGCV["te"]["edf"], abs=0.01)
    assert fit.curve("te(dist, elev)").index.names == ["dist", "elev"]
    found = bt.GAM("log(zinc) ~ ns(dist, df=4)", meuse()).fit().predict(pd.DataFrame({"dist": MGCV["ns"]["dist"]}))
    assert_allclose(found[["estimate", "se"]].T, [MGCV["ns"]["estimate"], MGCV["ns"]["se"]], atol=1e-6)


def test_every_table_is_a_difference_of_predictions():
    fit, x = fitted(reference=9), tables()[1]
    usual = predicted(fit, 0 * x + 9)[0]
    assert fit.exposure(values=14)["estimate"].item() == pytest.approx(predicted(fit, 0 * x + 14)[0] - usual)
    one_day = (0 * x + 9).assign(**{"2": 14.0}).drop(columns=2)[[0, 1, "2", 3, 4, 5]].set_axis(x.columns, axis=1)
    assert fit.surface(values=[14]).loc[(14, 2), "estimate"] == pytest.approx(predicted(fit, one_day)[0] - usual)
    assert_allclose(fit.curve(given={"x": 14}), fit.surface(values=[14]))
    assert_allclose(fit.total(start=1, end=3, given={"x": 14}), fit.exposure(values=[14], start=1, end=3))
    assert_allclose(fit.exposure(values=9), 0, atol=1e-12)
    slope = np.mean(predicted(fit, x + 0.01) - predicted(fit, x - 0.01)) / 0.02
    assert fit.total()["estimate"].item() == pytest.approx(slope, rel=1e-3)
    assert fit.derive(lambda named: named["x"].sum())["estimate"].item() == pytest.approx(slope, rel=1e-3)


def test_neither_the_reference_nor_the_units_change_the_fit():
    fahrenheit = model(x=32 + 1.8 * tables()[1]).fit()
    assert_allclose(fahrenheit.predict(), fitted(reference=9).predict(), atol=1e-6)
    assert fahrenheit.optimum()["estimate"].item() == pytest.approx(
        32 + 1.8 * fitted(reference=9).optimum()["estimate"].item()
    )
    assert_allclose(fahrenheit.exposure(values=32 + 1.8 * np.median(tables()[1])), 0, atol=1e-9)


FAMILIES = [
    ("y ~ 1", "gaussian"),
    ("count ~ 1", "poisson"),
    ("count ~ 1", "negative_binomial"),
    ("hits ~ 1", "binomial"),
]


@pytest.mark.parametrize(("formula", "family"), FAMILIES)
def test_it_finds_a_known_surface(formula, family):
    fit, values = fitted(formula, family, 9), np.array([5, 8, 12, 15])
    table, best = fit.exposure(values=values), fit.optimum().iloc[0]
    truth = 0.005 * WEIGHTS.sum() * ((values - 12) ** 2 - 9)
    assert (abs(table["estimate"] - truth) < 3 * table["se"]).all()
    assert (table["se"] < 0.1).all()
    assert abs(best["estimate"] - 12) < 3 * best["se"] < 3
    assert fit.test(part="nonlinear", seed=1).pvalue < 0.001


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("count ~ 1", "poisson", {}),
        ("log(count) ~ 1", "gaussian", {"vary": "smooth", "by": "height"}),
        ("count ~ 1", "gaussian", {}),
        ("hits ~ 1", "binomial", {}),
        ("amount ~ 1", "hurdle_gamma", {}),
    ],
)
def test_the_attributable_number_is_that_of_weather_at_the_optimum(formula, family, options):
    fit, (data, x) = fitted(formula, family, 9, **options), tables()
    y, best = data[formula.removeprefix("log(").split()[0].rstrip(")")], fit.optimum()["estimate"].item()
    for low, high in ((None, None), (None, 8)):
        now, ideal = predicted(fit, x), predicted(fit, x.mask(x <= (high or np.inf), best))
        if formula.startswith("log"):
            now, ideal = np.exp(now), np.exp(ideal)
        number = (now - ideal).sum() if (formula, family) == ("count ~ 1", "gaussian") else y @ (1 - ideal / now)
        table = fit.attributable(low=low, high=high)
        assert_allclose(table["estimate"], [number / y.sum(), number], rtol=1e-6)
        assert (table["lower"] < table["estimate"]).all() and (table["estimate"] < table["upper"]).all()


def test_a_hurdle_s_exposure_is_that_of_its_mean():
    fit, x = fitted("amount ~ 1", "hurdle_gamma", 9), tables()[1]
    ratio = predicted(fit, 0 * x + 5).sum() / predicted(fit, 0 * x + 9).sum()
    assert fit.exposure(values=5, scale="response")["estimate"].item() == pytest.approx(ratio, rel=1e-6)
    assert fit.test(part="nonlinear").pvalue < 0.001


def test_values_beyond_the_data_warn():
    fit = fitted(reference=9)
    for call in (
        lambda: fit.exposure(values=[10, 30]),
        lambda: fit.surface(values=30),
        lambda: fit.curve(given={"x": 30}),
    ):
        with pytest.warns(bt.BayestfWarning, match="extrapolates: x runs from .* nothing about 30"):
            call()
    with pytest.warns(bt.BayestfWarning, match="the values of 'x' in row"):
        fit.scenario({"x": "x + 1"})
    with pytest.warns(bt.BayestfWarning, match="no maximum between"):
        fit.optimum(kind="max")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model(x=(tables()[1] > 10) * 1.0), "2 distinct values, so its effect cannot bend"),
        (lambda: model(times="height"), "times= does not go with form=Surface.*by='height'"),
        (lambda: model(vary="loading"), "does not go with form=Surface"),
        (lambda: bt.Surface("warm"), "reference must be a number"),
        (lambda: bt.example_model().fit().exposure(), r"straight line in its value. Give it form=bt.Surface\(\)"),
        (lambda: bt.example_model().fit().test(part="nonlinear"), r"no part 'nonlinear'.*form=bt.Surface\(\)"),
        (lambda: fitted(reference=9).attributable(), "needs a count or an amount"),
        (lambda: fitted(reference=9).attributable(low=5, high=1), "low=5 lies above high=1"),
        (lambda: fitted(reference=9).exposure(values=["hot"]), "must be a number"),
        (lambda: fitted(reference=9).curve(given={"x": 12}, per_sd=True), "no effect per unit"),
        (lambda: fitted(reference=9).exposure(given={"x": 12}), "as values="),
        (lambda: bt.GAM("zinc ~ te(dist)", meuse()), r"te\(\) takes two covariates"),
        (lambda: bt.GAM("zinc ~ ns(dist)", meuse()), r"ns\(\) takes a covariate and a whole number"),
        (lambda: bt.GAM("zinc ~ ns(ffreq, 3)", meuse()), "needs 4 distinct values, and has 3"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(bt.BayestfError, match=message):
        call()


def test_it_is_shown_and_saved(tmp_path):
    fit = fitted("count ~ 1", "poisson", 9)
    assert [len(fit.plot(kind=kind).axes) for kind in ("curve", "exposure", "slices", "surface")] == [4, 1, 1, 2]
    assert "Optimum of x" in fit.summary()
    loaded = bt.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.attributable(), fit.attributable())
    page = loaded.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "count is lowest where x is 1" in page
    assert "Values away from the optimum account for" in page


def test_the_optimum_of_a_lopsided_curve_lies_in_its_interval():
    """Smoothing moves the estimate far to the flat side, where the draws' own optima would all be."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(10, 6, (3000, 3)))
    effect = ((x - 16) ** 2 * np.where(x > 16, 0.012, 0.001)).sum(axis=1)
    data = pd.DataFrame({"year": x.index, "y": effect + rng.normal(0, 0.3, len(x))})
    fit = bt.TransferFunction("y ~ 1", data, time="year", drivers=[bt.Matrix("x", x, form=bt.Surface())]).fit()
    _, _, lower, upper = fit.optimum().iloc[0]
    assert lower < 16 < upper
    assert upper - lower < np.ptp(x.to_numpy()) / 4


@pytest.mark.sampling
@pytest.mark.slow
def test_the_posterior_and_the_bootstrap_agree_with_the_fit():
    fit = fitted(reference=9)
    table = fit.exposure(values=[5, 14])
    for draws in (fit.model.sample(600, 200, 2, seed=1, progress=False), fit.bootstrap(n=300, seed=1)):
        found = draws.exposure(values=[5, 14])
        assert (abs(found["estimate"] - table["estimate"]) < 0.25 * table["se"]).all()
        assert_allclose(found["se"], table["se"], rtol=0.2)
