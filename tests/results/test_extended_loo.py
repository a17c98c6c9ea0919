"""Leave-one-out for the draws of an extended graph."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayestf as bt
from bayestf.core.errors import collected_warnings
from tests.contracts.test_round_trip import MODELS, posterior_of
from tests.engines.regression.generalized.cases import log_density, panel
from tests.engines.statespace.oracle import Joint
from tests.graphs import uncompiled
from tests.oracle import Dense
from tests.support import lagged_model, small_model, small_tables, survey_model, walks

pytestmark = pytest.mark.sampling


def briefly(model, draws=10):
    with collected_warnings():
        return model.sample(draws=draws, tune=20, chains=1, seed=0, progress=False, target_accept=0.6)


def wave(rows):
    import pymc as pm

    return pm.Normal("gain") * np.cos(np.arange(len(rows)))


def wave_of_the_graph(rows):
    import pymc as pm

    return wave(rows) * pm.math.tanh(pm.modelcontext(None).free_RVs[-2].sum())


def extended_draws(post, add, gain=0.1):
    """Its draws, with what PyMC would keep of the extended graph at this gain."""
    import pymc as pm
    import xarray as xr

    posterior = post.idata["posterior"]
    posterior = posterior.to_dataset() if isinstance(posterior, xr.DataTree) else posterior
    graph = post.model.to_pymc(add=add)
    (name,) = (own for own in graph.named_vars if own.endswith("gain"))
    posterior = posterior.assign({name: gain + 0.0 * posterior["chain"] * posterior["draw"]})
    found = pm.compute_deterministics(posterior, model=graph, progressbar=False, **uncompiled())
    return found.merge(posterior, compat="override", join="override")


def taken_back(post, posterior, **groups):
    with collected_warnings():
        return post.model.from_idata({"posterior": posterior, **groups})


def last_loglik(result):
    return result._sample.unit_loglik[0, -1]


def given_others(density, unit):
    return [density(unit >= 0) - density(unit != left) for left in np.unique(unit)]


NORMAL = {
    "grid": small_model,
    "unbalanced": partial(small_model, "unbalanced", errors="exchangeable"),
    "serial random curves": partial(small_model, "replicated", ar1=True, vary="identity"),
    "arma": partial(lagged_model, bt.Rational(1, 1, 2), gaps=True, errors=bt.ARMA(1, 1)),
    "field": partial(survey_model, "missing", nu=0.5, nugget=False),
}


@pytest.mark.parametrize("case", NORMAL)
def test_a_unit_is_given_the_others_and_the_term(case):
    """The coefficients are integrated out, unless the term is made from the graph's variables."""
    post = briefly(NORMAL[case]())
    regression, drawn = post.model._specification.settled, extended_draws(post, wave)
    back, unit = taken_back(post, drawn), regression.units.of_row
    dense = Dense(regression, back._sample.hyper[0, -1])
    dense.y -= drawn["added_term"][0, -1].to_numpy()
    assert_allclose(last_loglik(back), given_others(lambda rows: dense.logliks(rows)[0], unit), rtol=1e-6)

    drawn = extended_draws(post, wave_of_the_graph)
    residuals = regression.panel.y - drawn["linear_predictor"][0, -1].to_numpy()
    density = lambda rows: stats.multivariate_normal.logpdf(residuals[rows], cov=dense.errors[rows][:, rows])  # noqa: E731
    assert_allclose(last_loglik(taken_back(post, drawn)), given_others(density, unit), rtol=1e-6)


def test_a_field_that_other_data_may_share_is_held_at_its_draw():
    import xarray as xr

    post = briefly(survey_model("missing", nu=0.5))
    drawn, regression = extended_draws(post, wave), post.model._specification.settled
    back, last = taken_back(post, drawn, observed_data=xr.Dataset({"other": 1.0})), drawn.isel(chain=0, draw=-1)
    rows = stats.norm.logpdf(regression.panel.y, last["linear_predictor"] + last["field"], last["nugget"] ** 0.5)
    assert_allclose(last_loglik(back), np.bincount(regression.panel.period, rows))


def test_latent_errors_are_held_at_their_draws_only_if_the_term_may_use_them():
    post = briefly(panel("poisson"))
    drawn, regression = extended_draws(post, wave_of_the_graph), post.model._specification.settled
    rows = log_density(regression, {}, drawn["linear_predictor"][0, -1].to_numpy())
    assert_allclose(last_loglik(taken_back(post, drawn)), np.bincount(regression.panel.period, rows))
    assert_allclose(last_loglik(taken_back(post, extended_draws(post, wave, 0))), last_loglik(post), rtol=1e-5)


def test_a_term_of_marss_comes_off_the_data():
    y = walks(12)
    post = briefly(bt.MARSS(y, Z="onestate", R="equalvarcov", x0="zero", V0=[[1.0]]))
    drawn = extended_draws(post, wave)
    last = drawn.isel(chain=0, draw=-1)
    joint = Joint(post.model.at({k: float(last[k]) for k in post.params.index}), y - last["added_term"].to_numpy())
    expected = [joint.loglik() - joint.loglik(joint.step != t) for t in range(12)]
    assert_allclose(last_loglik(taken_back(post, drawn)), expected, rtol=1e-6)


def test_states_that_the_term_may_use_are_held_at_their_draws():
    y = walks(12)
    post = briefly(bt.MARSS(y, Z="onestate", V0="diffuse"))
    drawn = extended_draws(post, wave_of_the_graph)
    last = drawn.isel(chain=0, draw=-1)
    cells = stats.norm.logpdf(y, last["linear_predictor"], float(last["R.diag"]) ** 0.5)
    assert_allclose(last_loglik(taken_back(post, drawn)), np.nansum(cells, axis=1), rtol=1e-6)


@pytest.mark.parametrize("case", ["hurdle", "events", "driven states", "multiplicative"])
def test_a_term_of_zero_ranks_level_with_none(case, tmp_path):
    post = briefly(MODELS[case](), 30)  # ArviZ 1 needs 25
    add = {"positive": wave} if case == "hurdle" else wave
    zero, harmful = (taken_back(post, extended_draws(post, add, gain)) for gain in (0, 3))
    with collected_warnings():
        table = bt.compare({"harmful": bt.load(harmful.save(tmp_path / "own.nc")), "zero": zero, "none": post})
    assert table.index[-1] == "harmful"
    assert table.loc["zero", "elpd_loo"] == pytest.approx(table.loc["none", "elpd_loo"], abs=1e-3)


def test_different_kinds_of_value_are_refused():
    serial, plain = (briefly(small_model(errors="exchangeable", ar1=ar1)) for ar1 in (True, False))
    extended = taken_back(serial, extended_draws(serial, wave))
    with pytest.raises(bt.BayestfError, match="leave out different units"):
        bt.compare({"blocks": extended, "periods": plain})
    with pytest.raises(bt.BayestfError, match="Compare fits with fits"):
        bt.compare({"draws": extended, "fit": serial.model.fit()})
    extended._engine.posterior.extension.attrs.clear()  # as in a file of format 3
    with pytest.raises(bt.BayestfError, match=r"leaves out your extension \(.*gain"):
        bt.compare({"saved": extended, "plain": serial})


def test_an_extended_functional_regression_is_refused():
    post = posterior_of("related subjects")
    with pytest.raises(bt.BayestfError, match="'own' has no log-likelihood"):
        bt.compare({"plain": post, "own": taken_back(post, extended_draws(post, wave))})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("series", [1, 3])
def test_from_pymc_through_arviz_to_a_ranking(series):
    import arviz as az
    import pymc as pm

    table = small_tables(series=series, periods=40)[0]
    table["y"] += 3 * (table["year"] % 4 == 0)
    model = bt.GAM("y ~ b", table, time="year", series="site", errors="independent", ar1=True)
    quiet = {"progressbar": False, "random_seed": 0}
    with model.to_pymc(add=lambda rows: pm.Normal("leap", 0, 3) * (rows["year"] % 4 == 0).to_numpy()):
        idata = pm.sample(200, tune=200, chains=1, compute_convergence_checks=False, nuts_sampler="pymc", **quiet)
        pm.stats.compute_log_likelihood(idata, progressbar=False)
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, **quiet)
    assert np.shape(az.loo(idata, pointwise=True).pareto_k) == (40,)
    with collected_warnings():
        ranked = bt.compare({"plain": model.sample(200, 200, 1, 0, False), "leap": model.from_idata(idata)})
    assert ranked.loc["plain", "delta"] > 2 * ranked.loc["plain", "delta_se"]

    if series > 1:  # as in docs/reference/pymc.md
        period = pd.factorize(table["year"].iloc[idata["constant_data"]["row"]])[0]
        drawn, by_period = idata["posterior_predictive"]["y"], idata["log_likelihood"]["y"].to_numpy()
        idata["log_likelihood"]["y"] = drawn.copy(data=by_period[..., period].reshape(drawn.shape))
    pit = np.asarray(az.loo_pit(idata, y="y") if az.__version__.startswith("0.") else az.loo_pit(idata)["y"])
    assert pit.shape == (len(table),)
    assert abs(pit.mean() - 0.5) < 0.1
    assert 0.2 < pit.std() < 0.35
