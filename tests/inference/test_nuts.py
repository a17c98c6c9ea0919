"""The sampler on densities whose moments are known, and its diagnostics."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter
from scipy.special import digamma, polygamma

from bayestf.inference.convergence import effective_size, rhat
from bayestf.inference.curve_sampler import chains_agree
from bayestf.inference.nutpie_chain import STATS, nutpie_chain
from bayestf.inference.nuts import joint_target_accept

pytestmark = pytest.mark.sampling


def sampled(density, size, draws=1500):
    chains = [nutpie_chain(density, size, draws, 300, 0.85, seed, lambda: None) for seed in range(4)]
    points, found = zip(*chains, strict=True)
    return np.array(points), dict(zip(STATS, np.swapaxes(found, 0, 1), strict=True))


def assert_means(values, expected):
    """Within four Monte Carlo errors."""
    assert rhat(values).max() < 1.02
    errors = values.std(axis=(0, 1)) / np.sqrt(effective_size(values))
    assert (np.abs(values.mean(axis=(0, 1)) - expected) < 4 * errors).all()


def test_skewed_densities_have_their_moments_and_tails():
    shapes = np.array([0.7, 2.0, 9.0])
    x, found = sampled(lambda x: (shapes @ x - np.exp(x).sum(), shapes - np.exp(x)), 3)
    assert_means(x, digamma(shapes))
    assert_means((x - digamma(shapes)) ** 2, polygamma(1, shapes))
    assert_means(stats.gamma.cdf(np.exp(x), shapes) ** 8, 1 / 9)
    assert found["acceptance_rate"].mean() > 0.8
    assert_allclose(found["lp"], x @ shapes - np.exp(x).sum(axis=2))


def test_a_wall_is_a_divergence_and_is_never_crossed():
    x, found = sampled(lambda x: (-0.5 * x @ x, -x) if x[0] > -0.5 else (-np.inf, 0 * x), 1)
    assert x.min() > -0.5
    assert found["diverging"].any()
    assert_means(x, stats.truncnorm.mean(-0.5, np.inf))


def test_a_chain_starts_where_there_is_a_density():
    x, _ = sampled(lambda x: (-5e3 * x @ x, -1e4 * x) if np.abs(x).max() < 0.1 else (-np.inf, 0 * x), 8, 300)
    assert_means(x**2, 1e-4)


def test_every_transition_is_counted():
    ticks = []
    nutpie_chain(lambda x: (-0.5 * x @ x, -x), 2, 30, 20, 0.85, 0, lambda: ticks.append(1))
    assert len(ticks) == 50


def test_many_scores_keep_the_step_size_of_few():
    def step_size(scores, target_accept):
        target = joint_target_accept(target_accept, scores)
        found = nutpie_chain(lambda x: (-0.5 * x @ x, -x), scores, 50, 400, target, 0, lambda: None)[1]
        return dict(zip(STATS, found, strict=True))["step_size"].mean()

    assert joint_target_accept(0.85, 0) == joint_target_accept(0.85, 40) == 0.85
    assert joint_target_accept(0.85, 10**6) > 0.5
    assert step_size(400, 0.85) == pytest.approx(step_size(40, 0.85), rel=0.2)
    assert step_size(400, 0.99) < 0.5 * step_size(400, 0.85)


@pytest.mark.parametrize("chains", [1, 4])
def test_the_diagnostics_of_known_chains(chains):
    noise = np.random.default_rng(chains).standard_normal((chains, 20_000 // chains + 1, 4))
    values = np.stack([lfilter([1], [1, -r], noise[..., i]) for i, r in enumerate([0, 0.5, 0, 0])], -1)
    values[..., 2] = np.maximum(values[..., 2], -0.5)  # ties, as an adaptive curve has at zero
    values[0, : values.shape[1] // 2, 3] += 1
    assert_allclose(effective_size(values)[:3], [20_000, 20_000 / 3, 20_000], rtol=0.15)
    assert (rhat(values) < 1.01).tolist() == [True, True, True, False]


def test_chains_of_a_curve_disagree_only_where_it_matters():
    curves = np.random.default_rng(0).standard_normal((2, 500, 12))
    curves[..., :2] = 0
    curves[0, :, :2] = 0.01
    assert chains_agree(curves)
    curves[0, :, 2:4] += 0.4
    assert chains_agree(curves)
    curves[0, :, 2:4] += 0.6
    assert not chains_agree(curves)
