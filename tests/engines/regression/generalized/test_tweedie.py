"""The Tweedie family, and an index made with it. The R calls are stored with mgcv's values."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayestf as bt
from bayestf.responses.tweedie import CompoundPoisson, log_series
from tests.support import FIXTURES

DATA = pd.read_csv(FIXTURES / "simulated_tweedie.csv")
MGCV = json.loads((FIXTURES / "mgcv_tweedie.json").read_text())


@pytest.fixture(scope="module")
def fit():
    return bt.GAM("y ~ g + s(x, k=10) + offset(log(effort))", DATA, family="tweedie").fit()


@pytest.mark.parametrize("case", ["reml", "ml", "sites"])
def test_it_is_mgcvs_tw(case):
    extra, criterion = ("(1 | site)", "reml") if case == "sites" else ("offset(log(effort))", case)
    fit = bt.GAM(f"y ~ g + s(x, k=10) + {extra}", DATA, family="tweedie").fit(criterion)
    ours, named, theirs = fit.predict(DATA[::15], scale="link"), fit.params["estimate"], MGCV[case]
    assert_allclose(ours["estimate"], theirs["link"], atol=1e-3)
    assert_allclose(named[["power", "dispersion"]], [theirs["power"], theirs["reml_scale"]], rtol=1e-3)
    assert fit.edf == pytest.approx(theirs["edf"], rel=1e-3)


@pytest.mark.parametrize(("dispersion", "power"), [(2.0, 1.5), (0.002, 1.2), (0.05, 1.95), (0.5, 1.08)])
def test_the_density_integrates_to_the_distribution_function(dispersion, power):
    mean, own = 3.0, CompoundPoisson(np.array([3.0]), dispersion, power)
    y = np.linspace(max(mean - 2 * own.var()[0] ** 0.5, 0.2), mean + own.var()[0] ** 0.5, 2001)
    kernel = (y * mean ** (1 - power) / (1 - power) - mean ** (2 - power) / (2 - power)) / dispersion
    density = np.exp(kernel + log_series(y, np.array(dispersion), power)[0])
    assert integrate.simpson(density, x=y) == pytest.approx((own.cdf(y[-1:]) - own.cdf(y[:1]))[0], rel=1e-6)
    draws = own.rvs(np.random.default_rng(0), 20_000)
    assert stats.binomtest(int((draws <= y[-1]).sum()), len(draws), own.cdf(y[-1:])[0]).pvalue > 1e-3


def test_predictions_and_residuals_are_calibrated(fit):
    band, y = fit.predict(interval="prediction", level=0.8), DATA["y"]
    assert (band["lower"] == 0).any()
    assert stats.binomtest(int((y > band["upper"]).sum()), len(y), 0.1).pvalue > 0.01
    assert stats.kstest(fit.residuals(standardized=True), "norm").pvalue > 0.01
    assert fit.check().ok
    assert 1 < fit.params.loc["power", "lower"] < 1.4 < fit.params.loc["power", "upper"] < 2


def test_the_units_change_nothing_else(fit):
    grams = bt.GAM("y ~ g + s(x, k=10) + offset(log(effort))", DATA.assign(y=1e6 * DATA["y"]), family="tweedie").fit()
    assert_allclose(grams.predict()["estimate"], 1e6 * fit.predict()["estimate"], rtol=1e-4)


def test_one_grid_serves_every_year_of_an_index(tmp_path):
    data = DATA.assign(year=2000 + 2 * (DATA.index % 4))
    fit = bt.GAM("y ~ C(year) + s(x, k=6)", data, time="year", family="tweedie").fit()
    grid = pd.DataFrame({"x": np.linspace(0.05, 0.95, 10), "area": np.arange(1.0, 11)})
    index, whole = fit.aggregate(grid, "area", by="year"), grid.merge(data[["year"]].drop_duplicates(), how="cross")
    assert_allclose(index["estimate"], (fit.predict(whole)["estimate"] * whole["area"]).groupby(whole["year"]).sum())
    assert_allclose(fit.plot("index", new=grid, weights="area").axes[0].lines[0].get_ydata(), index["estimate"])
    page = fit.report(tmp_path / "report.html", index=index).read_text()
    assert f"The index is highest in {index['estimate'].idxmax()}" in page
