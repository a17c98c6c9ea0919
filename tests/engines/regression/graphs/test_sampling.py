"""NUTS, the two PyMC graphs, and ArviZ."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayestf as bt
from bayestf.inference.target import Target
from tests.graphs import evaluate, hyper_point
from tests.oracle import Dense, finite_difference
from tests.support import STRUCTURES, rainfall_model, small_model, small_tables
from validation.simulators.panels import model_of

pytestmark = pytest.mark.sampling
CASES = [
    {"errors": "unstructured", "ends": "zero"},
    {"errors": "diagonal", "ends": "free", "shrink": False},
    {"errors": "exchangeable", "ends": "free", "layout": "replicated", "ar1": True},
]


@pytest.mark.parametrize("case", CASES)
def test_what_nuts_samples_is_the_collapsed_graph(case):
    model = small_model(**case)
    graph, target, space = (
        model.to_pymc(collapsed=True),
        Target(model._specification.regression),
        model._specification.regression.space,
    )
    x = np.random.default_rng(0).standard_normal(space.size)
    point = hyper_point(graph, space, target.hyper(x))
    value, gradient = evaluate(graph, [graph.logp(), graph.dlogp()], point)
    assert_allclose(value, target(x)[0], atol=1e-8)
    assert_allclose(gradient @ target._axes, target(x)[1], atol=1e-7)
    assert_allclose(target(x)[1], finite_difference(lambda p: target(p)[0], x), atol=1e-6)


@pytest.mark.parametrize("shrink", [False, True])
@pytest.mark.parametrize("errors", STRUCTURES)
def test_the_compiled_posterior_is_the_plain_one(errors, shrink):
    (data, c), priors = small_tables(series=4), {"b": bt.priors.Normal(1, 2), "c_snr": bt.priors.HalfNormal(30)}
    priors |= {"sigma": bt.priors.LogUniform(0.01, 3)} if shrink else {}
    drivers = [bt.Matrix("c", c, shrink=shrink, times="b"), bt.Matrix("d", c**2, ends="zero")]
    model = bt.TransferFunction(
        "y ~ b + s(year)", data, time="year", series="site", drivers=drivers, errors=errors, priors=priors
    )
    target = Target(model._specification.regression.for_sampling())
    compiled = target.fastest()
    assert compiled is not target
    for x in np.random.default_rng(0).standard_normal((3, model._specification.regression.space.size)):
        assert_allclose(np.append(*compiled(x)), np.append(*target(x)), atol=1e-7)
    assert compiled(1e4 * x)[0] == -np.inf


@pytest.mark.parametrize("case", CASES)
def test_explicit_density_is_the_marginal_one_times_the_conditional(case):
    model, rng = small_model(**case), np.random.default_rng(0)
    regression, graph = model._specification.regression, model.to_pymc()
    z = regression.starts()[0].copy()
    z[-1] = 1.0
    point = hyper_point(graph, regression.space, z)
    point |= {
        name: rng.standard_normal(value.shape) for name, value in graph.initial_point().items() if name not in point
    }
    latent = graph.replace_rvs_by_values([graph["Intercept"], graph["b"], graph["c"]])
    terms = graph.logp([graph[name] for name in ("Intercept", "b", "c", "y")], jacobian=False)
    density, *values = evaluate(graph, [terms, *latent], point)
    dense = Dense(regression, z)
    mean, cov, _ = dense.posterior()
    assert_allclose(
        density,
        dense.logliks()[0] + stats.multivariate_normal.logpdf(np.hstack(values), mean, cov),
        atol=1e-6,
    )


@pytest.mark.parametrize("window", [{"shrink": False, "ends": "zero"}, {}])
def test_find_map_at_the_gcv_fit_gives_that_fit(window):
    import pymc as pm

    model = rainfall_model(window=window)
    fit = model.fit("gcv")
    found = pm.find_MAP(model=model.to_pymc(at=fit), progressbar=False, tol=1e-14)
    curve = fit.curve()["estimate"]
    assert_allclose(found["soi"], curve, atol=1e-4 * curve.abs().max())
    assert_allclose(found["Intercept"], fit.params["estimate"][:4], atol=1e-5)


def test_posterior_agrees_with_quadrature():
    import arviz as az

    model = model_of(*small_tables(series=1), shrink=False)
    posterior, regression = model.sample(seed=1, progress=False), model._specification.regression
    scale = regression.space.hypers["sigma"].prior.sigma
    grid = [np.array([a, b]) for a in np.linspace(-3.2, 0, 33) for b in np.linspace(-16, 14, 41)]
    oracles = [Dense(regression, z) for z in grid]
    prior = [stats.t.logpdf(np.exp(a), 3, scale=scale) + a + stats.norm.logpdf(b, 0, 5) for a, b in grid]
    weights = np.exp(np.array([oracle.logliks()[0] for oracle in oracles]) + prior)
    mean = np.average([oracle.posterior()[0][2:] for oracle in oracles], axis=0, weights=weights)
    error = np.asarray(az.mcse(posterior.idata["posterior"]["c"].to_dataset())["c"])
    assert (np.abs(posterior.curve()["estimate"] - mean) < 4.5 * error).all()


def test_arviz_works_on_the_draws(small_posterior):
    import arviz as az

    idata = small_posterior.idata
    assert type(idata).__name__ == ("InferenceData" if az.__version__.startswith("0.") else "DataTree")
    assert idata["posterior"]["c"].dims == ("chain", "draw", "c_position")
    assert list(idata["log_likelihood"]["y"]["period"].values[:2]) == ["1951", "1952"]
    assert idata["observed_data"]["y"].size == 72
    assert not idata["sample_stats"]["diverging"].values.any()
    assert az.summary(idata)["r_hat"].astype(float).max() <= 1.01
    assert np.asarray(az.loo(idata, pointwise=True).pareto_k).shape == (24,)
    assert az.plot_trace(idata, var_names=["sigma", "b"]) is not None
    assert not {"rhat", "ess", "divergences"} & {finding.kind for finding in small_posterior.check()}


@pytest.mark.slow
def test_loo_prefers_the_model_with_the_driver(small_posterior):
    baseline = small_posterior.model.without("c").sample(draws=500, tune=300, seed=1, progress=False)
    table = bt.compare({"without": baseline, "with": small_posterior})
    assert list(table.index) == ["with", "without"]
    assert table.loc["without", "delta"] > 2


@pytest.mark.usefixtures("impatient")
def test_short_or_rough_runs_warn_and_seeds_repeat(capfd):
    model = small_model()
    with pytest.warns(bt.BayestfWarning) as caught:
        first = model.sample(draws=40, tune=60, chains=2, seed=3, target_accept=0.05)
    assert all(word in " ".join(str(w.message) for w in caught) for word in ("divergence", "R-hat", "ESS"))
    assert "NUTS" in capfd.readouterr().err
    with pytest.warns(bt.BayestfWarning):
        assert model.sample(40, 60, 2, 3, False, target_accept=0.05).curve().equals(first.curve())


def test_graph_can_be_extended_and_simulated_from():
    import pymc as pm

    model = small_model("replicated", ar1=True)
    fit = model.fit()
    with model.to_pymc(at=fit) as graph:
        pm.Deterministic("total", graph["c"].sum())
    estimates = fit.params["estimate"]
    given = {
        "c": fit.curve()["estimate"].to_numpy(),
        "b": estimates["b"],
        "Intercept": estimates[:3].to_numpy(),
    }
    fixed = pm.do(graph, given)
    total, y = pm.draw([fixed["total"], fixed["y"]], 400, random_seed=1, mode="FAST_COMPILE")
    assert_allclose(total, fit.total()["estimate"].item())
    assert (np.abs(y.mean(axis=0) - fit.predict()["estimate"]) < 5 * y.std(axis=0) / 20).all()
