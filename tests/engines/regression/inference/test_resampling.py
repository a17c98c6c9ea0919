from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayestf as bt
from bayestf.engines.regression.inference.resampling import Innovations, ResidualPool
from tests.support import LAYOUTS, SMALL, small_model, small_tables
from validation.simulators.panels import model_of


@pytest.mark.parametrize("ar1", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_parametric_bootstrap_is_the_frequentist_band(layout, ar1):
    fit = small_model(layout, ar1=ar1).fit()
    boot, exact = fit.bootstrap("parametric", n=4000, seed=1).curve(), fit.curve(band="frequentist")
    assert_allclose(boot["se"], exact["se"], rtol=4 / np.sqrt(2 * 4000))
    assert_allclose(boot["estimate"], exact["estimate"], atol=1e-12)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("kind", "refit"),
    [("residual", False), ("residual", True), ("case", False), ("case", True), ("hessian", False)],
)
def test_other_bootstraps_agree_with_it_on_normal_data(kind, refit, layout):
    fit = model_of(*small_tables(layout, periods=150), errors="exchangeable").fit()
    boot = fit.bootstrap(kind, n=200, refit=refit, seed=1)
    # 200 draws give a standard error to 5%, and 150 periods give the data's own scatter to about 10%.
    assert boot.total()["se"].item() == pytest.approx(fit.total()["se"].item(), rel=0.35)
    assert np.isfinite(boot.params.loc["sigma", "se"]) == (refit or kind == "hessian")


@pytest.mark.parametrize("layout", LAYOUTS)
def test_residual_bootstrap_keeps_serial_correlation(layout):
    fit = model_of(*small_tables(layout, periods=200, serial=0.8), ar1=True, errors="exchangeable").fit()
    residual, parametric = (fit.bootstrap(kind, seed=1).params["se"].iloc[:3] for kind in ("residual", "parametric"))
    assert_allclose(residual, parametric, rtol=0.3)


def test_a_period_drawn_twice_is_not_taken_for_proof_of_no_noise():
    fit = model_of(*small_tables(periods=30, series=1, days=61)).fit()
    sigma = fit.bootstrap("case", n=60, refit=True, seed=1).params.loc["sigma"]
    assert sigma["lower"] < fit.params.loc["sigma", "estimate"] < sigma["upper"]


def test_resampling_and_folds_keep_years_whole():
    data, c = small_tables("replicated")
    fit = model_of(data, c).fit()
    model = fit._engine.fitted.model
    innovations = Innovations(model.layout, fit._engine.fitted.conditional.values)
    drawn = ResidualPool(model.layout, model.units, 1.0 + model.panel.period, innovations).draw(
        np.random.default_rng(0), 50
    )
    assert (pd.DataFrame(drawn).groupby(model.panel.period).nunique() == 1).all(axis=None)
    assert (fit.cross_validate(5).predictions.groupby("year")["fold"].nunique() == 1).all()


def test_units_are_blocks_under_ar1_and_clusters_on_request():
    assert small_model(ar1=True)._specification.regression.units.labels[0] == "1951 to 1953"
    data, c = small_tables()
    data["decade"] = data["year"] // 10
    held = model_of(data, c, cluster="decade").fit().cross_validate().predictions
    assert (held["fold"] == data["decade"] - 194).all()
    fit = model_of(data, c).fit()
    assert fit.cross_validate(cluster="decade").predictions.equals(held)
    assert "by cluster" in fit.bootstrap(n=20, cluster="decade").summary()
    with pytest.raises(bt.BayestfError, match="splits a period"):
        model_of(data, c, cluster="site")


def test_draws_depend_on_the_seed_alone(small_fit):
    serial = small_fit.bootstrap("case", n=250, seed=7).curve()
    with ProcessPoolExecutor(2, get_context("spawn")) as executor:
        assert small_fit.bootstrap("case", n=250, seed=7, executor=executor).curve().equals(serial)
    assert not small_fit.bootstrap("case", n=250, seed=8).curve().equals(serial)


def test_resamples_that_lose_a_series_are_counted():
    data, c = small_tables()
    fit = model_of(data[(data["site"] != "s3") | (data["year"] < 1953)], c).fit()
    with pytest.warns(bt.BayestfWarning, match="could not be fitted"):
        assert fit.bootstrap("case", n=100, seed=1).check()[0].kind == "discarded"
    with pytest.warns(bt.BayestfWarning, match=r"Not scored.*2 rows"):
        assert np.isfinite(fit.cross_validate(4).rmse)


def test_cross_validation_is_a_refit_without_the_fold():
    data, c = small_tables()
    result = model_of(data, c, errors="exchangeable").fit().cross_validate(3)
    held, table = result.predictions["fold"] == 2, result.predictions
    model = model_of(data[~held], c, errors="exchangeable")
    assert_allclose(table["predicted"][held], model.fit().predict(data[held])["estimate"], atol=1e-6)
    assert_allclose(table["baseline"][held], model.without("c").fit().predict(data[held])["estimate"], atol=1e-6)
    errors = table[["predicted", "baseline"]].sub(table["observed"], axis=0).pow(2).mean()
    assert_allclose([result.rmse**2, result.re], [errors.iloc[0], 1 - errors.iloc[0] / errors.iloc[1]])
    assert 0 < result.ce < result.re


@pytest.mark.slow
def test_null_pvalues_are_uniform_under_a_strong_year_effect(small_fit):
    rng, design = np.random.default_rng(0), replace(SMALL, effect=0, rho=0.9, series=5)
    pvalues = [model_of(*design.simulate(rng)).fit().test(seed=i).pvalue for i in range(150)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001
    assert small_fit.test(seed=1).pvalue < 0.01
