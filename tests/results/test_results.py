import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayestf as bt
from bayestf.inference import timing
from bayestf.inference.uncertainty import Band, NormalUncertainty
from tests.support import daily, rainfall_model, small_model, small_tables, spring_model, yearly
from validation.simulators.panels import PAPER, model_of

COLUMNS = ["estimate", "se", "lower", "upper"]


def test_fitting_imports_no_pymc():
    code = (
        "import sys, bayestf as bt; t = bt.example_data(); w = bt.Window(t['soi'], 'soi', start='01-01', end='12-31');"
        "f = bt.TransferFunction('rain_mm ~ 1', t['rainfall'], time='year', series='state', drivers=[w]).fit();"
        "f.summary(); print({'pymc', 'pytensor', 'arviz', 'nutpie', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"


def test_tables(rainfall_fit):
    curve = rainfall_fit.curve("soi", level=0.8)
    assert list(curve.columns) == list(rainfall_fit.params.columns) == list(rainfall_fit.total().columns) == COLUMNS
    assert list(curve.index[[0, 11, 12, 23]]) == ["01-01 (-1)", "12-01 (-1)", "01-01", "12-01"]
    # The years, less the intercept, the curve's level and three weights.
    df = rainfall_fit.residuals().size / 4 - 5
    assert_allclose(curve["upper"] - curve["estimate"], stats.t.ppf(0.9, df) * curve["se"], rtol=1e-3)
    assert_allclose(rainfall_fit.total("soi", "06-01", "11-30")["estimate"], curve["estimate"].iloc[17:23].sum())
    assert_allclose(rainfall_fit.total("soi", end="03-15 (-1)")["estimate"], curve["estimate"].iloc[:3].sum())
    sd = bt.example_data()["soi"]["soi"].to_numpy().reshape(-1, 12)[1:].std(axis=0, ddof=1)
    assert_allclose((rainfall_fit.curve(per_sd=True) / curve)["estimate"].iloc[12:], sd, rtol=0.005)
    assert "Weights of the series" in rainfall_fit.summary()
    assert_allclose(rainfall_fit.weights, (w := np.linalg.solve(rainfall_fit.error_cov, np.ones(4))) / w.sum())


def test_variance_intervals_match_the_textbook():
    data = yearly(1600, 1999)
    row = bt.TransferFunction("y ~ 1", data, time="year", drivers=[]).fit().params.loc["sigma"]
    sd = data["y"].std()
    assert_allclose(
        row,
        [sd, sd / np.sqrt(2 * 399), *(sd * np.sqrt(399 / stats.chi2.ppf([0.975, 0.025], 399)))],
        rtol=0.003,
    )


def test_simultaneous_band_of_independent_positions_is_sidaks():
    band = NormalUncertainty(np.zeros(20), np.diag(np.arange(1.0, 21))).band(0.95, simultaneous=True)
    assert_allclose(band.upper / band.se, stats.norm.ppf((1 + 0.95 ** (1 / 20)) / 2), atol=0.05)


def test_windows_and_modes():
    curve = np.array([3, 2, 0.5, 2, 4, 3, 5, 2, -2, -3, -2, 0.9, 0.2])
    band = Band(curve, np.ones(13), curve - 1, curve + 1)
    assert timing.stretches(band) == [slice(0, 2), slice(3, 8), slice(8, 11)]
    assert timing.modes(band) == [0, 4, 6, 9]
    fit = model_of(*PAPER.simulate(np.random.default_rng(0))).fit()
    windows = fit.windows()
    assert (fit.modes(), list(windows["sign"])) == (2, [1, 1])
    assert_allclose(windows["peak"], [20, 40], atol=2)
    assert_allclose(windows.loc[1, COLUMNS].astype(float), fit.total("c", *windows.loc[1, ["start", "end"]]).iloc[0])


def test_a_second_driver_of_noise_flattens():
    data, c = PAPER.simulate(np.random.default_rng(0))
    drivers = [bt.Matrix("c", c, times="b"), bt.Matrix("noise", PAPER.simulate(np.random.default_rng(1))[1])]
    fit = bt.TransferFunction("y ~ b", data, time="year", series="site", drivers=drivers).fit()
    assert fit.windows("noise").empty
    assert np.ptp(fit.curve("noise")["estimate"]) < 0.15 * np.ptp(fit.curve("c")["estimate"])
    assert fit.test("c", seed=1).pvalue < 0.001 < fit.test("noise", seed=1).pvalue


def test_derive(small_fit):
    derived = small_fit.derive(lambda p: {"total": p["c"].sum(), "positive": p["b"] > 1})
    assert_allclose(derived.loc["total"], small_fit.total().iloc[0], rtol=0.06)
    b = small_fit.params.loc["b"]
    assert derived.loc["positive", "estimate"] == pytest.approx(stats.norm.sf(1, b["estimate"], b["se"]), abs=0.035)
    boot = small_fit.bootstrap(n=200, seed=1)
    assert_allclose(boot.derive(lambda p: p["c"].sum()), boot.total())
    with pytest.warns(bt.BayestfWarning, match=r"held sigma.s1. fixed"):
        boot.derive(lambda p: p["sigma[s1]"])
    with pytest.raises(bt.BayestfError, match=r"no parameter or curve 'roh'"):
        small_fit.derive(lambda p: p["roh"])


def test_without_keeps_the_rows_and_compare_ranks():
    with pytest.warns(bt.BayestfWarning):
        model = spring_model(daily("1995-01-01"), yearly().assign(y=lambda t: t["y"] + 0.5 * t["year"]), "y ~ year")
    fits = {"full": model, "no driver": model.without("temp"), "no trend": model.without("year")}
    assert {len(m.fit().residuals()) for m in fits.values()} == {25}
    for criterion in ("ml", "gcv"):
        assert bt.compare({label: m.fit(criterion) for label, m in fits.items()}).index[-1] == "no trend"
    with pytest.raises(bt.BayestfError, match="unpenalized terms differ"):
        bt.compare({label: m.fit() for label, m in fits.items()})
    with pytest.raises(bt.BayestfError, match="different rows"):
        bt.compare({"a": model.fit("ml"), "b": spring_model(daily()).fit("ml")})
    table = bt.compare({errors: rainfall_model(errors=errors).fit() for errors in ("independent", "unstructured")})
    assert (table.index[0], table["by"].iloc[0]) == ("unstructured", "evidence")


def test_ml_without_drivers_is_least_squares():
    data = yearly()
    fit, line = (
        bt.TransferFunction("y ~ year", data, time="year", drivers=[]).fit("ml"),
        stats.linregress(data["year"], data["y"]),
    )
    loglik = stats.norm.logpdf(r := data["y"] - line.intercept - line.slope * data["year"], scale=r.std(ddof=0)).sum()
    assert_allclose([fit.params.loc["year", "estimate"], fit.r2, fit.edf], [line.slope, line.rvalue**2, 2])
    assert_allclose([fit.loglik, fit.aic, fit.aicc], [loglik, 6 - 2 * loglik, 6 - 2 * loglik + 24 / 25])


@pytest.mark.sampling
def test_five_bands_side_by_side(small_posterior):
    fit = small_posterior.model.fit()
    boots = [fit.bootstrap(kind, seed=1) for kind in ("residual", "parametric")]
    comparison = bt.compare_bands(fit, *boots, small_posterior)
    table = comparison.table
    assert list(table.index) == [
        "frequentist",
        "Bayesian",
        "residual bootstrap",
        "parametric bootstrap",
        "NUTS",
    ]
    assert (table["simultaneous_width"] > table["width"]).all()
    assert table.loc["frequentist", "width"] < table.loc["Bayesian", "width"]
    assert sum(axes.get_visible() for axes in comparison.plot().axes) == 5
    assert "bias of smoothing" in repr(comparison)
    assert len(small_posterior.plot(kind="trace").axes) >= 8


@pytest.mark.parametrize("option", [{"band": "frequentist"}, {"simultaneous": True}, {"per_sd": True}, {"series": 1}])
def test_a_plot_without_curves_refuses_their_options(small_fit, option):
    with pytest.raises(bt.BayestfError, match="takes no series="):
        small_fit.plot("residuals", **option)


def test_plots_name_their_band_and_dates(rainfall_fit):
    axes = rainfall_fit.plot(simultaneous=True).axes[0]
    assert axes.get_legend().get_texts()[0].get_text() == "95% simultaneous band (Bayesian)"
    assert axes.get_xticklabels()[0].get_text() == "Jan\nyear before"
    assert rainfall_fit.total().index[0] == "01-01 (-1) to 12-31"
    assert [a.get_xlabel() for a in rainfall_fit.plot(kind="residuals").axes] == [
        "Fitted log(rain_mm)",
        "year",
        "Normal quantile",
    ]


def test_series_of_3_and_30_periods_use_every_row():
    data, c = small_tables(periods=30, series=2)
    fit = model_of(data[(data["site"] == "s1") | (data["year"] < 1954)], c).fit()
    assert len(fit.residuals()) == 33
    assert "together in only 3 periods" in str(fit.model)


@pytest.mark.parametrize("missing", [[0], [3, 4, 5]])
def test_missing_first_value_or_whole_step_fits_exactly(missing):
    data, c = small_tables()
    model = model_of(data.assign(y=data["y"].mask(data.index.isin(missing))), c, ar1=True)
    assert f"with no y: {len(missing)} row" in str(model)
    assert model.fit().curve().equals(model_of(data.drop(missing), c, ar1=True).fit().curve())


def test_two_rows_for_one_cell_are_counted_replicates():
    data, c = small_tables()
    fit = model_of(pd.concat([data, data.iloc[[5]].assign(y=data["y"][5] + 0.1)]), c).fit()
    assert "2 rows are replicates, in 1 cell" in fit.summary()
    assert len(fit.residuals()) == 73


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.curve("d"), "no driver or smooth 'd'"),
        (lambda fit: fit.curve(level=95), "between 0 and 1"),
        (lambda fit: fit.curve(band="bayes"), "Did you mean 'bayesian'"),
        (lambda fit: fit.curve(series="s9"), "no series 's9'"),
        (lambda fit: fit.total("c", 5, 2), "comes after"),
        (lambda fit: fit.total("c", 40), "not one position"),
        (lambda fit: fit.bootstrap("wild"), "'residual'"),
        (lambda fit: fit.cross_validate(99), "24 periods"),
        (lambda fit: fit.plot(kind="trace"), "sample"),
        (lambda fit: fit.model.fit("aic"), "'reml'"),
        (lambda fit: fit.model.fit(smoothing={"c": -1}), "positive"),
        (lambda fit: fit.model.without("z"), "no driver or term"),
        (lambda fit: fit.model.sample(draws=0), "draws"),
        (lambda fit: small_model(errors="unstructred"), "Did you mean 'unstructured'"),
        (lambda fit: small_model(family="normal"), "'gaussian'"),
    ],
)
def test_bad_calls_name_the_cause(small_fit, call, message):
    with pytest.raises(bt.BayestfError, match=message):
        call(small_fit)


def test_each_step_imports_only_what_it_needs():
    code = (
        "import sys, bayestf as bt;"
        "heavy = {'pandas', 'numba', 'scipy.stats', 'arviz', 'nutpie', 'pymc', 'matplotlib'};"
        "show = lambda: print(*sorted(heavy & set(sys.modules)), sep=',');"
        "import bayestf.cli.main; show(); model = bt.example_model(); model.fit().curve(); show();"
        "model.sample(10, 10).curve(); show()"
    )
    lines = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert lines.splitlines() == ["", "pandas", "arviz,matplotlib,numba,nutpie,pandas,scipy.stats"]
