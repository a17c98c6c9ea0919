"""The joint likelihood against a dense oracle, and the fit against the thesis's ECME."""

import numpy as np
import pytest

from tests.engines.functional.cases import CASES, Dense, build
from tests.graphs import evaluate, hyper_point, variables_at
from validation.peers.thesis_ecme import ecme
from validation.simulators.noisy_curves import Mice, model_of


def somewhere(model):
    z = model.starts()[0]
    return z + np.random.default_rng(0).normal(0, 0.2, len(z))


@pytest.mark.parametrize("case", CASES)
def test_likelihood_and_scores_equal_the_dense_ones(case):
    fit = build(**CASES[case]).fit()
    model, z = fit._engine.fitted.model, somewhere(fit._engine.fitted.model)
    assert fit._engine.fitted.posterior.converged
    oracles = [Dense(model, z, g) for g in range(len(model.groups))]
    total = sum(oracle.loglik() for oracle in oracles)
    assert sum(group.loglik(own)[0] for group, own in model.each(z)) == pytest.approx(total, abs=1e-6)
    curves = sum(oracle.logpdf(oracle.values[: oracle.points], oracle.hidden) for oracle in oracles)
    assert model.unit_loglik(z).sum() == pytest.approx(total - curves, abs=1e-6)
    for g, members in enumerate(model.members):
        expected = Dense(model, fit._engine.fitted.posterior.hyper, g).scores()
        assert fit.scores().to_numpy()[members].ravel() == pytest.approx(expected, abs=1e-7)
    slopes = [(model.log_marginal(z + h)[0] - model.log_marginal(z - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(z))]
    assert model.log_marginal(z)[1] == pytest.approx(slopes, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("noise", [0.03, 0.12])
@pytest.mark.parametrize("seed", range(4))
def test_fit_is_as_high_as_the_ecme(seed, noise):
    data, table = Mice(noise=noise).simulate(np.random.default_rng(seed))
    fit = model_of(data, table, components=4).fit()
    functions = fit.eigenfunctions().to_numpy()
    loglik, coefficients = ecme(table["z"].to_numpy().reshape(39, -1), data["y"].to_numpy(), functions, 200)
    assert fit.loglik > loglik - 1e-6
    if noise < 0.1:
        assert fit.loglik == pytest.approx(loglik, abs=1e-4)
        assert fit.curve()["estimate"].to_numpy() == pytest.approx(functions @ coefficients, abs=1e-3)
    assert fit.loglik >= fit.model.fit("two-stage").loglik


@pytest.mark.sampling
@pytest.mark.parametrize("case", [case for case in CASES if not CASES[case].get("surface")])
def test_explicit_density_equals_the_oracle(case):
    public = build(**CASES[case])
    model, graph, rng = public._model, public.to_pymc(), np.random.default_rng(1)
    z = somewhere(model)
    point, expected = hyper_point(graph, model.space, z), 0.0
    for g, ((group, own), suffix) in enumerate(zip(model.each(z), model.suffixes, strict=True)):
        oracle = Dense(model, z, g)
        scores = oracle.scores() + rng.normal(0, 0.02, oracle.hidden)
        point[f"scores{suffix}"] = scores.reshape(len(model.members[g]), -1)
        expected += oracle.logpdf(np.append(scores, oracle.values), 0)
        curve = group.joint.slope.functions @ group.joint.latent(own)[len(group.joint.terms) :, 0]
    named = [graph[f"scores{suffix}"] for suffix in model.suffixes]
    assert evaluate(graph, graph.logp([*named, *graph.observed_RVs, *graph.potentials]), point) == pytest.approx(
        expected, abs=1e-6
    )
    assert variables_at(graph, [f"z{suffix}"], point)[f"z{suffix}"] == pytest.approx(curve)


@pytest.mark.sampling
@pytest.mark.parametrize("case", ["chosen", "groups", "response curve"])
def test_collapsed_graph_is_the_density_that_nuts_samples(case):
    public = build(**CASES[case])
    model, graph = public._model, public.to_pymc(collapsed=True)
    z = somewhere(model)
    expected = model.log_marginal(z)[0] + model.space.log_prior(z)[0]
    expected -= sum(np.log(hyper.unit) * (hyper.size or 1) for hyper in model.space.hypers.values())  # the Jacobian
    assert evaluate(graph, graph.logp(), hyper_point(graph, model.space, z)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.sampling
@pytest.mark.parametrize("case", ["families", "response curve"])
def test_find_map_gives_the_scores(case):
    import pymc as pm

    fit = build(**CASES[case]).fit()
    found = pm.find_MAP(model=fit.model.to_pymc(at=fit), progressbar=False, tol=1e-14)
    assert found["scores"] == pytest.approx(fit.scores().to_numpy(), abs=1e-4)
