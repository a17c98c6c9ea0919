"""The PyMC graphs and NUTS, for random terms, lag forms and ARMA errors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from tests.contracts.agreement import assert_graph_matches_oracle
from tests.graphs import evaluate, hyper_point, variables_at
from tests.support import GAUSSIAN_VARIATIONS, grouped_tables, lagged_model, varying_model
from validation.simulators.panels import model_of

pytestmark = pytest.mark.sampling
MODELS = {
    **{vary: lambda vary=vary: varying_model(vary, ends="free") for vary in (*GAUSSIAN_VARIATIONS, "multiplicative")},
    "effects": lambda: model_of(*grouped_tables("replicated"), "y ~ b + (1 + age | bird)", vary="smooth", ar1=True),
    "almon": lambda: lagged_model(bt.Almon(3), gaps=True, errors=bt.ARMA(2, 1)),
    "rational": lambda: lagged_model(bt.Rational(1, 2, 2), errors=bt.ARMA(1, 2)),
}


@pytest.mark.parametrize("name", ["effects", "almon", "rational"])
def test_explicit_density_is_the_oracles(name):
    assert_graph_matches_oracle(MODELS[name]())


@pytest.mark.parametrize("name", MODELS)
def test_find_map_at_the_fitted_hyperparameters_gives_the_fit(name):
    import pymc as pm
    import pytensor

    model = MODELS[name]()
    fit = model.fit()
    with pytensor.config.change_flags(mode=pytensor.compile.mode.Mode(linker="py", optimizer="fast_compile")):
        found = pm.find_MAP(model=model.to_pymc(at=fit), progressbar=False, method="BFGS", tol=1e-8)
    driver = fit._engine.fitted.drivers[0]
    assert_allclose(found[driver], fit.curve()["estimate"], atol=1e-5)
    assert_allclose(found["Intercept"], fit.params["estimate"].filter(regex="^Intercept").squeeze(), atol=1e-5)
    if fit._engine.fitted.model.variations:
        assert_allclose(found["c_series"][1], fit.curve(series="s2")["estimate"], atol=1e-5)
    if name == "effects":
        assert_allclose(found["bird_effect"].ravel(), fit.random_effects()["estimate"], atol=1e-5)


def test_the_exact_multiplicative_form():
    model, rng = varying_model("multiplicative"), np.random.default_rng(0)
    graph = model.to_pymc(exact=True)
    point = {name: rng.standard_normal(value.shape) for name, value in graph.initial_point().items()}
    values = variables_at(graph, ["c", "c_series", "c_vary_cv"], point)
    assert_allclose(values["c_series"], values["c"] * np.exp(values["c_vary_cv"] * point["c_series_scores"]))
    with pytest.raises(bt.BayestfError, match="multiplicative"):
        varying_model("smooth").to_pymc(exact=True)


@pytest.mark.parametrize("name", ["general", "multiplicative", "effects", "rational"])
def test_the_collapsed_graph_is_what_nuts_samples(name):
    model = MODELS[name]()
    regression, graph = model._specification.settled, model.to_pymc(collapsed=True)
    z = regression.starts()[0] * 0.999 + 0.002
    value = evaluate(graph, graph.potentiallogp, hyper_point(graph, regression.space, z))
    assert_allclose(value, regression.log_marginal(z)[0])


@pytest.mark.parametrize("name", ["smooth", "multiplicative", "rational"])
@pytest.mark.filterwarnings("ignore:The (effective sample size|chains disagree)")
@pytest.mark.filterwarnings("ignore:NUTS had .* divergence")
@pytest.mark.slow
def test_nuts_lands_near_the_fit_and_is_saved_whole(name, tmp_path):
    model = MODELS[name]()
    fit, posterior = model.fit(), model.sample(150, 150, 2, seed=1, progress=False)
    series = None if name == "rational" else "s2"
    ours, theirs = (result.curve(series=series) for result in (fit, posterior))
    assert (np.abs(ours["estimate"] - theirs["estimate"]) <= 1.5 * theirs["se"]).all()
    assert 0.7 < theirs["se"].mean() / ours["se"].mean() < 1.5
    assert series is None or posterior.idata["posterior"]["c_series"].dims[2:] == ("series", "c_position")
    assert bt.load(posterior.save(tmp_path / "draws.nc")).curve(series=series).equals(theirs)
