import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayestf.engines.regression.generalized import system
from bayestf.engines.regression.generalized.posterior import JointPosterior
from bayestf.engines.regression.inference.estimate import objective
from bayestf.numerics.likelihood.arrow import Arrow
from bayestf.numerics.likelihood.tall_arrow import TallArrow
from tests.contracts.agreement import assert_graph_matches_oracle
from tests.engines.regression.generalized.cases import CASES, dense_laplace
from tests.oracle import finite_difference, somewhere


@pytest.mark.parametrize("case", CASES)
def test_likelihoods_and_mode_equal_the_dense_ones(case):
    regression, z = somewhere(CASES[case]())
    fit = regression.given(z)
    restricted, profile, latent, _ = dense_laplace(regression, z, fit.mode.eta + 0.01)
    assert_allclose([regression.log_restricted(z)[0], regression.log_profile(z)[0]], [restricted, profile], atol=2e-4)
    assert_allclose(fit.latent(), latent, atol=1e-5)
    assert_allclose(
        regression.completed(*(found := regression.mode(z))[:1], found[1].u), fit.completed_mean(), atol=1e-5
    )
    for criterion in ("reml", "ml"):
        function = objective(regression, criterion)
        assert_allclose(function(z)[1], finite_difference(lambda p, f=function: f(p)[0], z, 1e-4), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("case", ["no latent errors", "presence", "heavy tails with years", "serial", "two groupings"])
def test_sparse_products_give_the_same_fit(case, monkeypatch):
    regression, z = somewhere(CASES[case]())

    def outputs():
        prior = np.diag(regression.state(z).prior)
        fit = regression.around(z, regression.state(z)._replace(prior=prior + 0.1 * prior.diagonal().min()))
        parts = [*regression.log_restricted(z), *regression.log_profile(z), fit.completed_mean(), fit.total_edf]
        joint = JointPosterior(regression, z)
        parts += joint.log_density(z + 0.1, np.random.default_rng(0).standard_normal(joint.size))
        return type(fit.system.arrow), np.hstack(parts)

    plain = outputs()
    monkeypatch.setattr(system, "_TALL", 0)
    sparse = outputs()
    assert (plain[0], sparse[0]) == (Arrow, TallArrow)
    assert_allclose(sparse[1], plain[1], atol=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_gradient_of_the_joint_posterior(case):
    (regression, z), rng = somewhere(CASES[case]()), np.random.default_rng(0)
    joint = JointPosterior(regression, z + 0.2)
    xi, directions = rng.standard_normal(joint.size), rng.standard_normal((3, joint.size))
    _, by_z, by_xi = joint.log_density(z, xi)
    assert_allclose(by_z, finite_difference(lambda p: joint.log_density(p, xi)[0], z, 1e-4), atol=1e-5, rtol=1e-5)
    slopes = finite_difference(lambda steps: joint.log_density(z, xi + steps @ directions)[0], np.zeros(3))
    assert_allclose(directions @ by_xi, slopes, atol=1e-5, rtol=1e-6)


def test_joint_posterior_is_the_marginal_one_where_the_working_model_is_exact():
    (regression, z), rng = somewhere(CASES["weighted replicates"]()), np.random.default_rng(0)
    joint, moved = JointPosterior(regression, z), z + 0.5 * (np.arange(len(z)) < len(z) - 1)
    xis = rng.standard_normal((2, joint.size))
    rests = [
        joint.log_density(p, xi)[0] + xi @ xi / 2 - regression.log_marginal(p)[0]
        for p, xi in zip((z, moved), xis, strict=True)
    ]
    assert rests[0] == pytest.approx(rests[1], abs=1e-7)
    fit = regression.given(moved)
    at = [joint.draw_with_loglik(moved, xi)[0][: len(fit.latent())] for xi in (0 * xis[0], *np.eye(joint.size))]
    assert_allclose(at[0], fit.latent(), atol=1e-8)
    assert_allclose((at[1:] - at[0]).T @ (at[1:] - at[0]), fit.latent_cov()[0], atol=1e-8)


@pytest.mark.sampling
@pytest.mark.parametrize(
    "case", ["no latent errors", "weighted counts", "trials", "gamma", "serial", "heavy tails with years"]
)
def test_explicit_density_is_the_oracles(case):
    assert_graph_matches_oracle(CASES[case]())


@pytest.mark.sampling
@pytest.mark.parametrize("case", ["random curves", "gamma", "field"])
def test_find_map_at_the_fitted_hyperparameters_gives_the_fit(case):
    import pymc as pm
    import pytensor

    fit = CASES[case]().fit()
    with pytensor.config.change_flags(mode=pytensor.compile.mode.Mode(linker="py", optimizer="fast_compile")):
        found = pm.find_MAP(model=fit.model.to_pymc(at=fit), progressbar=False, method="BFGS", tol=1e-9)
    given, name = fit._engine.fitted.conditional, "c" if "c" in found else "s(east)"
    assert_allclose(found[name], given.latent()[fit._engine.fitted.model.panel.design.slices[name]], atol=1e-5)
    assert_allclose(found["latent_error"], given.mode.eta - given.linear, atol=1e-4)
