"""The prior of unstructured errors: it is the density of its own recipe, in either set of coordinates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayestf as bt
from bayestf.engines.regression.covariances.centred import Natural, NaturalPrior
from bayestf.inference.optimise import with_prior
from tests.oracle import finite_difference
from tests.support import small_model, small_tables
from validation.simulators.panels import model_of


def drawn_cov(structure, rng):
    size, half_t = structure.size - 1, np.abs(structure.scale * rng.standard_t(3, 2))
    shape = np.atleast_2d(stats.wishart(size, np.eye(size)).rvs(random_state=rng))
    of_contrasts = np.linalg.inv(shape / shape.trace() * size / half_t[1] ** 2)
    loads = structure.contrasts - rng.normal(0, 0.3, size)
    return half_t[0] ** 2 + loads @ of_contrasts @ loads.T


@pytest.mark.parametrize("series", [2, 3])
def test_the_density_is_that_of_draws_by_its_recipe(series):
    """For any narrow density g, the mean of g / p over draws from p is one."""
    structure, rng = Natural(tuple("abc"[:series]), 2.0), np.random.default_rng(0)
    z = np.array([structure.space.working(structure.nearest(drawn_cov(structure, rng))) for _ in range(2000)])
    narrow = stats.multivariate_normal(np.median(z, axis=0), (0.55 * stats.iqr(z, axis=0)) ** 2)
    ratios = np.exp(narrow.logpdf(z) - [NaturalPrior(structure).log_density(own)[0] for own in z])
    assert stats.sem(ratios) < 0.05
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)


@pytest.mark.parametrize("options", [{}, {"ar1": True}])
@pytest.mark.parametrize("series", [2, 4])
def test_both_coordinates_have_the_same_posterior(series, options):
    usual = model_of(*small_tables(series=series), errors="unstructured", **options)._specification.regression
    natural = usual.for_sampling()
    ours, theirs = (with_prior(own.log_marginal, own.space, fit_only=False) for own in (natural, usual))
    z = natural.starts()[0] + np.random.default_rng(0).normal(0, 0.1, natural.space.size)
    z[[i for i, _, _ in natural.space.boxes]] = 1
    jacobian = [natural.usual_hyper(z + h) - natural.usual_hyper(z - h) for h in 1e-6 * np.eye(len(z))]
    moved = natural.usual_hyper(z)
    assert_allclose(ours(z)[0], theirs(moved)[0] + np.linalg.slogdet(np.array(jacobian) / 2e-6)[1], atol=1e-6)
    for density, point in ((ours, z), (theirs, moved)):
        assert_allclose(density(point)[1], finite_difference(lambda p, f=density: f(p)[0], point, 1e-5), atol=1e-5)


def test_a_prior_of_the_users_takes_its_place():
    assert "centred on exchangeable" in str(small_model())
    assert "corr ~ LKJ" in str(small_model(priors={"sigma": bt.priors.HalfNormal(1)}))


def test_draws_have_the_density():
    """Under any smooth density, the mean of f·(slope of its logarithm) is minus that of f's slope."""
    prior, rng = small_model(errors="unstructured")._specification.regression.space.joint, np.random.default_rng(0)
    z = np.array([prior.draw(rng) for _ in range(3000)])
    slopes = np.array([prior.log_density(own)[1] for own in z])
    bounded = np.tanh(z - np.median(z, axis=0))
    for terms in (slopes, slopes * bounded + 1 - bounded**2):
        assert (np.abs(terms.mean(axis=0)) < 4 * terms.std(axis=0) / np.sqrt(len(z))).all()
