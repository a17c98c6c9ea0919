"""Random curves and random effects, as a user meets them."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from bayestf.numerics.roughness import second_differences
from tests.oracle import Dense
from tests.support import (
    FIXTURES,
    GAUSSIAN_VARIATIONS,
    SMALL,
    grouped_tables,
    lagged_model,
    small_model,
    small_tables,
    varying_model,
)
from validation.peers import thesis_em
from validation.simulators.panels import model_of

VARIATIONS = (*GAUSSIAN_VARIATIONS, "multiplicative")


@pytest.fixture(scope="module")
def varying_fit():
    return varying_model("smooth").fit()


def kinds(result):
    return {finding.kind for finding in result.check()}


@pytest.mark.parametrize("vary", VARIATIONS)
def test_own_curves_beat_the_pooled_one(vary):
    design, rng = replace(SMALL, periods=40, series=8, variation=0.6), np.random.default_rng(0)
    curves = design.own_curves(rng)
    tables = design.simulate(rng, curves)

    def error(fit):
        return np.mean([(fit.curve(series=f"s{i + 1}")["estimate"] - curve) ** 2 for i, curve in enumerate(curves)])

    fits = {str(label): model_of(*tables, vary=label, errors="exchangeable").fit() for label in (vary, None)}
    assert error(fits[vary]) < error(fits["None"])
    assert bt.compare(fits).index[0] == vary


@pytest.mark.parametrize("vary", ["identity", "diagonal", "ar1", "general", "multiplicative"])
def test_the_penalized_likelihood_is_at_least_that_of_the_em(vary):
    data, c = small_tables(periods=40, series=7, days=5, variation=0.6)
    model = model_of(data, c, vary=vary, rank=5 if vary == "general" else None, shrink=False, errors="exchangeable")
    fitted = model.fit("gcv", smoothing={"c": 5.0})._engine.fitted
    b, a = data["b"].to_numpy()[::7], second_differences(5, ("zero", "zero"))
    y, x = data["y"].to_numpy().reshape(40, 7), b[:, None] * c.to_numpy()
    best = max(
        value
        for _, value in zip(range(60), thesis_em.iterate(y, b, x, 5 * a.T @ a, vary, "exchangeable"), strict=False)
    )
    ours = fitted.model.log_penalized(fitted.posterior.hyper)[0]
    assert best - 1e-6 < ours < best + (1e-3 if vary == "identity" else np.inf)


@pytest.mark.parametrize(
    "case", json.loads((FIXTURES / "lme4.json").read_text())["fits"], ids=lambda case: case["call"]
)
def test_random_effects_are_those_of_lme4(case):
    data = pd.read_csv(FIXTURES / "simulated_birds.csv")
    fit = bt.TransferFunction(case["formula"], data, time="row", drivers=[]).fit(case["criterion"])
    assert_allclose(fit.loglik, case["loglik"], atol=1e-5)
    assert_allclose(fit.params[["estimate", "se"]][:2].T, [case["coefficients"], case["se"]], atol=1e-4)
    assert_allclose(fit.predict()["estimate"][:10], case["fitted"], atol=1e-4)


def test_a_known_series_and_a_new_one(varying_fit):
    new = pd.DataFrame({"year": 1960, "site": ["s2", "elsewhere"], "b": 1.5})
    with pytest.warns(bt.BayestfWarning, match="new series: 'elsewhere'"):
        table = varying_fit.predict(new)
    columns = varying_fit._engine.fitted.term("c").columns
    x, centre, params = 1.5 * columns.values[9], columns.dense().mean(axis=0), varying_fit.params["estimate"]
    mean, own = (varying_fit.curve(series=series)["estimate"] for series in (None, "s2"))
    shared = 1.5 * params["b"] + x @ mean
    assert_allclose(
        table["estimate"], [params["Intercept[s2]"] + shared + (x - centre) @ (own - mean), params[:5].mean() + shared]
    )
    unknown = (x - centre) @ varying_fit.curve_cov() @ (x - centre) + params[:5].var() * 1.2
    assert unknown < table["se"][1] ** 2 < unknown + 0.1
    assert "new series" in table.attrs["uncertainty"]


def test_a_new_level_gets_the_mean_and_the_variation():
    data, c = grouped_tables()
    fit, new = model_of(data, c, "y ~ b + (1 | bird)").fit(), data[:1].assign(bird="ringless")
    with pytest.warns(bt.BayestfWarning, match="'ringless'"):
        unseen = fit.predict(new).iloc[0]
    own = fit.random_effects().loc[(data["bird"][0], "Intercept"), "estimate"]
    assert_allclose(unseen["estimate"], fit.predict()["estimate"][0] - own)
    assert unseen["se"] > fit.params.loc["bird_sd[Intercept]", "estimate"]


def test_the_parametric_bootstrap_redraws_the_curves():
    fit = varying_model("smooth", shrink=False).fit()
    draws = fit.bootstrap("parametric", n=4000, seed=1)
    for series in (None, "s2"):
        expected = fit.curve(series=series, band="frequentist")
        assert_allclose(draws.curve(series=series)["estimate"], expected["estimate"], atol=1e-10)
        assert_allclose(draws.curve(series=series)["se"], expected["se"], rtol=4.5 / np.sqrt(8000))
    dense = Dense(fit._engine.fitted.model, fit._engine.fitted.posterior.hyper)
    assert_allclose(fit.curve(band="frequentist")["se"] ** 2, dense.posterior()[2].diagonal()[-12:])


@pytest.mark.parametrize(("kind", "refit"), [("residual", False), ("parametric", True), ("hessian", False)])
@pytest.mark.parametrize(
    "model",
    [
        lambda: varying_model("smooth", "unbalanced", ar1=True),
        lambda: varying_model("multiplicative"),
        lambda: lagged_model(bt.Rational(0, 1, 2), gaps=True, errors=bt.ARMA(1, 1)),
    ],
)
@pytest.mark.slow
def test_bootstraps_agree_roughly_with_the_normal_band(model, kind, refit):
    fit = model().fit()
    draws = fit.bootstrap(kind, n=10 if refit else 200, refit=refit, seed=1)
    series = "s1" if fit._engine.fitted.model.variations else None
    widths = bt.compare_bands(fit, draws, series=series).table["width"]
    assert 0.5 < widths.iloc[2] / widths["Bayesian" if kind == "hessian" else "frequentist"] < 2


def test_common_and_differing_curves_are_told_apart(varying_fit):
    assert varying_fit.test_common(seed=1, n=99).pvalue == 0.01
    assert varying_fit.test_common("c", 1, n=19) == varying_model(None).fit().test_common("c", 1, n=19)
    pvalues = [small_model(seed=seed).fit().test_common(seed=seed, n=19).pvalue for seed in range(12)]
    assert abs(np.mean(pvalues) - 0.525) < 3.5 * np.sqrt(1 / 12 / 12)


def test_the_mean_curve_is_tested_against_the_variation():
    design, rng = replace(SMALL, series=6), np.random.default_rng(0)
    opposite = np.outer([1, -1, 1, -1, 1, -1], design.curve)
    fit = model_of(*design.simulate(rng, opposite), vary="smooth").fit()
    assert fit.test(seed=1).pvalue > 0.05
    assert fit.total(series="s1")["lower"].item() > 0 > fit.total(series="s2")["upper"].item()


def test_derived_differences_and_held_out_skill(varying_fit):
    difference = varying_fit.derive(lambda p: (p["c_series"]["s1"] - p["c_series"]["s2"]).sum()).iloc[0]
    assert_allclose(
        difference["estimate"], (varying_fit.total(series="s1") - varying_fit.total(series="s2"))["estimate"].item()
    )
    assert varying_fit.cross_validate(4).rmse < varying_model(None).fit().cross_validate(4).rmse


@pytest.mark.parametrize("vary", VARIATIONS)
def test_units_and_origin_change_nothing(vary):
    data, c = small_tables(series=5, variation=0.6)

    def fitted(data, c):
        driver = bt.Matrix(
            "c", c.mul(data["b"].to_numpy()[::5] / data["b"].abs().max(), axis=0) + c.attrs.get("origin", 0), vary=vary
        )
        return bt.TransferFunction("y ~ b", data, time="year", series="site", drivers=[driver]).fit().curve(series="s1")

    moved = 50 * c
    moved.attrs["origin"] = 273
    expected = fitted(data, c)
    assert_allclose(fitted(data.assign(y=1000 * data["y"]), moved) / 20, expected, atol=2e-3 * expected["se"].max())


@pytest.mark.parametrize(
    "model",
    [
        *(lambda vary=vary: varying_model(vary, "unbalanced") for vary in VARIATIONS),
        lambda: model_of(*grouped_tables(), "y ~ b + (1 + age | observer/bird)", form=bt.Almon(criterion="bic")),
        lambda: lagged_model(bt.Rational(1, 1, 2), errors=bt.ARMA(1, 1)),
    ],
)
def test_results_survive_saving(model, tmp_path):
    fit = model().fit()
    for result in (fit, fit.bootstrap("residual", n=20, seed=1)):
        loaded = bt.load(result.save(tmp_path / "result.nc"))
        assert loaded.summary() == result.summary()
        assert loaded.predict(interval="prediction").equals(result.predict(interval="prediction"))


@pytest.mark.slow
def test_plot_and_report_show_each_series(varying_fit, tmp_path):
    assert [axes.get_title() for axes in varying_fit.plot(kind="series").axes[1:]] == ["s1", "s2", "s3", "s4", "s5"]
    page = varying_fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "own curves differ from it" in page
    assert "own curve: c" in page


def test_what_the_data_cannot_tell_is_flagged_with_the_simpler_model():
    findings = {
        f.kind: f for f in model_of(*small_tables(series=5, days=30, periods=12), vary="diagonal").fit().check()
    }
    assert 'vary="smooth"' in findings["unidentified"].remedy
    data, c = small_tables(series=5, days=3)
    y, x = data["y"].to_numpy().reshape(24, 5), np.column_stack([np.ones(24), data["b"].to_numpy()[::5, None] * c])
    data["y"] -= (x @ np.linalg.lstsq(x, y - y.mean(axis=1, keepdims=True))[0]).ravel()  # no difference is left
    assert "no-variation" in kinds(model_of(data, c, vary="smooth").fit())
    assert "few-levels" in kinds(model_of(*small_tables(variation=0.6), vary="smooth").fit())
    assert "unidentified" in kinds(lagged_model(bt.Rational(0, 1, 2), errors=bt.ARMA(4, 4)).fit())
    assert not kinds(varying_model("smooth").fit()) & {"unidentified", "no-variation", "series-differ"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: varying_model("smoth"), "Did you mean 'smooth'"),
        (lambda: varying_model("general", rank=4), r'Use rank=3, or vary="smooth"'),
        (lambda: varying_model("smooth", rank=2), "belongs with"),
        (lambda: model_of(*small_tables(series=1), vary="smooth"), "two or more"),
        (lambda: model_of(*small_tables(series=1)).fit().test_common(), "two or more"),
        (lambda: varying_model("multiplicative", form=bt.Almon(2)), "smooth mean curve"),
        (lambda: varying_model("smooth").fit().curve(series="s9"), "no series 's9'"),
        (lambda: varying_model("smooth").fit().bootstrap("case"), "cannot draw new random"),
        (lambda: varying_model(None).fit().plot(kind="series"), "share the curve"),
        (lambda: varying_model(None).fit().random_effects(), "no random effects"),
        (lambda: varying_model(None, errors=bt.ARMA(1, 1)), "one series"),
        (lambda: lagged_model(None, errors=bt.ARMA(1), ar1=True), "only one of the two"),
        (lambda: lagged_model(None, errors="ARMA(1, x)"), r"Write ARMA\(p, q\)"),
        (lambda: lagged_model("Almon(__import__('os'))"), "is not known"),
        (lambda: lagged_model(bt.Rational(2, 2, 10)), "cover at least 10 to 14"),
        (lambda: lagged_model(bt.Almon(1), ends="zero"), "must be from 2"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(bt.BayestfError, match=message):
        call()
