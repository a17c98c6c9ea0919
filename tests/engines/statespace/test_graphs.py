"""The PyMC graphs of MARSS models, and NUTS."""

import numpy as np
import pytest
from scipy import integrate, stats

import bayestf as bt
from tests.engines.statespace.oracle import Joint, random_model
from tests.graphs import compiled, evaluate, variables_at
from tests.support import nile, walks
from validation.studies.state_space_coverage import simulated_dfa

pytestmark = pytest.mark.sampling


@pytest.mark.parametrize("seed", range(6))
def test_explicit_density_equals_the_oracle(seed):
    fit, data = random_model(seed, steps=7)
    graph, rng = fit.model.to_pymc(), np.random.default_rng(seed)
    point = {name: rng.normal(0, 0.4, np.shape(value)) for name, value in graph.initial_point().items()}
    values = variables_at(graph, [*fit.params.index, "states"], point)
    states = values.pop("states").ravel()
    joint = Joint(fit.model.at({name: float(value) for name, value in values.items()}), *data)
    own, seen = joint.is_state, joint.seen
    inverse = np.linalg.pinv(joint.cov[np.ix_(own, own)], 1e-11, hermitian=True)
    gain = joint.cov[np.ix_(seen, own)] @ inverse
    mean = joint.mean[seen] + gain @ (states - joint.mean[own])
    given = stats.multivariate_normal(mean, joint.cov[np.ix_(seen, seen)] - gain @ joint.cov[np.ix_(own, seen)])
    assert evaluate(graph, graph.observedlogp, point) == pytest.approx(given.logpdf(joint.values[seen]), rel=1e-6)
    # The states are linear in standard normal scores, so this fixes their distribution.
    scores = {name: value for name, value in point.items() if name.endswith("_scores")}
    zeros = point | {name: 0 * value for name, value in scores.items()}
    at = states_of(graph)
    assert at(zeros) == pytest.approx(joint.mean[own], abs=1e-8)
    steps = [{name: one.reshape(value.shape)} for name, value in scores.items() for one in np.eye(value.size)]
    root = np.array([at(zeros | step) - joint.mean[own] for step in steps]).reshape(-1, own.sum())
    assert root.T @ root == pytest.approx(joint.cov[np.ix_(own, own)], abs=1e-7)
    density = sum(stats.norm.logpdf(value).sum() for value in scores.values())
    assert evaluate(graph, graph.logp([graph[name] for name in scores]), point) == pytest.approx(density)


def states_of(graph):
    function = compiled(graph, graph.replace_rvs_by_values([graph["states"]]))
    return lambda point: function(point)[0].ravel()


@pytest.mark.parametrize("seed", range(6))
def test_collapsed_graph_is_the_density_that_nuts_samples(seed):
    fit, data = random_model(seed, steps=7)
    graph, rng, working = (
        fit.model.to_pymc(collapsed=True),
        np.random.default_rng(seed),
        fit._engine.fitted.model.working,
    )
    differences = []
    for _ in range(2):
        point = {name: rng.normal(0, 0.4, np.shape(value)) for name, value in graph.initial_point().items()}
        there = fit.model.at({k: float(v) for k, v in variables_at(graph, list(fit.params.index), point).items()})
        prior = fit.model._model.space.log_prior(working.of(there._engine.fitted.posterior.hyper))[0]
        differences.append(evaluate(graph, graph.logp(), point) - prior - Joint(there, *data).loglik())
    assert differences[0] == pytest.approx(differences[1], abs=1e-6)


@pytest.mark.parametrize(
    "options", [{"Z": "onestate"}, {"Z": ["n", "n", "s"], "B": "diagonal and equal", "V0": "identity"}]
)
def test_find_map_gives_the_smoothed_states(options):
    import pymc as pm

    fit = (model := bt.MARSS(walks(), **options)).fit()
    found = pm.find_MAP(model=model.to_pymc(at=fit), progressbar=False, tol=1e-13)
    assert found["states"].T.ravel() == pytest.approx(fit.states()["estimate"], abs=1e-4)


@pytest.mark.filterwarnings("ignore:The (effective sample size|chains disagree)")
@pytest.mark.slow
def test_nuts_equals_quadrature():
    import arviz as az

    model = bt.MARSS(nile(), U="zero", R=[[15000]], x0=[[1100]])
    post, prior = model.sample(seed=1, progress=False), model._model.space.hypers["Q.Q"].prior
    sds = np.linspace(1, 150, 300)
    fits = [model.at({"Q.Q": sd**2}) for sd in sds]
    weights = np.exp([fit.loglik + 640 for fit in fits]) * stats.t.pdf(sds / prior.sigma, prior.nu)
    weights /= integrate.trapezoid(weights, sds)
    level = np.array([fit.states()["estimate"].iloc[28] for fit in fits])
    drawn = post.idata["posterior"]
    for draws, values in ((drawn["Q.Q"].to_numpy() ** 0.5, sds), (drawn["states"].to_numpy()[..., 28, 0], level)):
        error = draws.std() / np.sqrt(float(az.ess(draws)))
        assert draws.mean() == pytest.approx(integrate.trapezoid(weights * values, sds), abs=4 * error)
    assert "Q.Q" in az.summary(post.idata, var_names=["Q.Q"]).index
    other = bt.MARSS(nile(), U="zero", Q="zero", x0=[[920]]).sample(300, 300, 2, seed=1, progress=False)
    assert list(bt.compare({"constant": other, "walk": post}).index) == ["walk", "constant"]


@pytest.mark.slow
def test_signs_of_trends_are_resolved(tmp_path):
    model = bt.MARSS.dfa(simulated_dfa(np.random.default_rng(0)), 2)
    post = model.sample(400, 300, seed=1, progress=False)
    assert not {"rhat", "ess", "divergences"} & {finding.kind for finding in post.check()}
    loadings = model.fit().loadings()["estimate"]
    assert ((post.loadings()["lower"] < loadings) & (loadings < post.loadings()["upper"])).all()
    again = bt.load(post.save(tmp_path / "dfa.nc"))
    assert again.forecast(2).equals(post.forecast(2))
    assert again.idata["log_likelihood"]["y"].shape == (4, 400, 60)
    assert post.report(tmp_path / "dfa.html").read_text().count("data:image/png") == 6
