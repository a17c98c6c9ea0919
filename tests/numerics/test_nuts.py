"""The sampler on densities whose moments are known, and the diagnostics against ArviZ's."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import digamma, polygamma

from bayestf.numerics import nuts
from bayestf.numerics.convergence import convergence

INTEGRATORS = [nuts.LEAPFROG, nuts.TWO_STAGE]


def sampled(density, size, integrator=nuts.LEAPFROG, draws=1500, tune=300):
    chains = [
        list(islice(nuts.chain(density, size, tune, 0.85, integrator, np.random.default_rng(seed)), tune, tune + draws))
        for seed in range(4)
    ]
    points = np.array([[x for x, _ in chain] for chain in chains])
    return points, nuts.Stats(*np.transpose([own for chain in chains for _, own in chain]))


def assert_means(values, expected):
    """Within four Monte Carlo errors."""
    rhat, sizes = convergence(values)
    assert rhat.max() < 1.02
    assert (np.abs(values.mean(axis=(0, 1)) - expected) < 4 * values.std(axis=(0, 1)) / np.sqrt(sizes)).all()


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_skewed_densities_have_their_moments_and_tails(integrator):
    shapes = np.array([0.7, 2.0, 9.0])
    x, found = sampled(lambda x: (shapes @ x - np.exp(x).sum(), shapes - np.exp(x)), 3, integrator)
    assert_means(x, digamma(shapes))
    assert_means((x - digamma(shapes)) ** 2, polygamma(1, shapes))
    assert_means(stats.gamma.cdf(np.exp(x), shapes) ** 8, 1 / 9)
    assert found.acceptance_rate.mean() > 0.8


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_a_correlated_normal_with_unequal_scales(integrator):
    sd = np.array([0.05, 1.0, 20.0])
    cov = 0.8 ** np.abs(np.subtract.outer(range(3), range(3))) * np.outer(sd, sd)
    precision = np.linalg.inv(cov)
    x, found = sampled(lambda x: (-0.5 * x @ precision @ x, -precision @ x), 3, integrator, 1000)
    assert_means((x[..., :, None] * x[..., None, :]).reshape(4, -1, 9), cov.ravel())
    assert found.n_steps.mean() < 25  # without learning the scales it takes hundreds
    assert not found.diverging.any()


def test_two_stages_need_fewer_gradients_in_many_dimensions():
    (_, leapfrog), (x, two_stage) = (sampled(lambda x: (-0.5 * x @ x, -x), 700, own, 150, 200) for own in INTEGRATORS)
    assert two_stage.n_steps.mean() < 0.6 * leapfrog.n_steps.mean()
    assert (x**2).mean() == pytest.approx(1, abs=0.015)


def test_a_wall_is_a_divergence_and_is_never_crossed():
    x, found = sampled(lambda x: (-0.5 * x @ x, -x) if x[0] > -0.5 else (-np.inf, 0 * x), 1)
    assert x.min() > -0.5
    assert found.diverging.any()
    assert_means(x, stats.truncnorm.mean(-0.5, np.inf))


@pytest.mark.sampling
@pytest.mark.parametrize(("chains", "draws"), [(4, 300), (2, 50), (3, 1000)])
def test_the_diagnostics_are_those_of_arviz(chains, draws):
    import arviz as az
    import xarray as xr
    from scipy.signal import lfilter

    noise = np.random.default_rng(chains).standard_normal((chains, draws, 6))
    values = np.stack([lfilter([1], [1, -r], noise[..., i]) for i, r in enumerate([-0.4, 0, 0.5, 0.9, 0, 0.3])], -1)
    values[0, :, 4] += 0.8
    values[..., 5] = np.maximum(values[..., 5], -0.5)  # ties, as an adaptive curve has at zero
    data = xr.Dataset({"x": (("chain", "draw", "quantity"), values)})
    sizes = [az.ess(data, method="bulk")["x"]]
    sizes += [az.ess(1.0 * (data <= q), method="mean")["x"] for q in np.quantile(values, [0.05, 0.95], axis=(0, 1))]
    rhat, ess = convergence(values)
    assert_allclose(rhat, az.rhat(data)["x"], rtol=1e-9)
    assert_allclose(ess, np.min(sizes, axis=0), rtol=1e-6)
