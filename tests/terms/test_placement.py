"""Any term can be placed and given random departures, with or without a regression."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from bayestf.core.hyper import HyperSpace
from bayestf.engines.regression.inference.choices import with_choices
from bayestf.inference.target import Target
from bayestf.terms.placement import Placement
from bayestf.terms.random_curves import VARIATIONS
from bayestf.terms.spline import Smooth
from bayestf.terms.surface import NonlinearPart
from tests.contracts.agreement import assert_graph_matches_oracle, assert_numpy_matches_oracle, somewhere_inside
from tests.extending.toy_penalty import Wandering
from tests.oracle import Dense, finite_difference
from tests.support import GAUSSIAN_VARIATIONS, varying_model

MODELS = {
    Smooth: lambda layout: varying_model(None, layout, formula="y ~ b + s(year, k=6)"),
    NonlinearPart: lambda layout: varying_model(None, layout, form=bt.Surface(), times=None, ends="free"),
}


@cache
def regression_and_term(kind, layout="unbalanced"):
    regression = MODELS[kind](layout)._specification.settled
    return regression, next(term for term in regression.panel.design.terms if isinstance(term, kind))


def with_departures(kind, vary, layout="unbalanced"):
    regression, term = regression_and_term(kind, layout)
    return regression.with_variation(term.name, vary)


def placed_alone(term):
    """With the covariance of its columns as the measure of its signal."""
    basis = term.basis({})
    power = np.cov((term.columns @ basis.penalized).T)
    return Placement(term, basis, lambda dense: power if dense else power.diagonal())


@pytest.mark.parametrize(
    ("kind", "vary"),
    [
        *((Smooth, vary) for vary in VARIATIONS),
        *((NonlinearPart, vary) for vary in ("smooth", "identity", "ar1")),
    ],
)
def test_a_regression_with_departures_of_any_term_is_the_dense_one(kind, vary):
    regression, name = with_departures(kind, vary), regression_and_term(kind)[1].name
    regression.validate()
    assert list(regression.variations) == [name]
    assert_numpy_matches_oracle(regression)
    z, size = somewhere_inside(regression), regression.variations[name].size
    expected = Dense(regression, z).G[:size, :size]
    assert_allclose(regression.state(z).errors.random[f"{name}_series"], expected, atol=1e-8 * expected.max())


@pytest.mark.sampling
@pytest.mark.parametrize("kind", MODELS)
def test_so_is_its_graph(kind):
    model = MODELS[kind]("unbalanced")
    vars(model._specification)["settled"] = with_departures(kind, "smooth")
    assert_graph_matches_oracle(model)


def test_so_is_the_compiled_kernel():
    target = Target(with_departures(Smooth, "smooth", "balanced").for_sampling())
    x = np.random.default_rng(0).standard_normal(with_departures(Smooth, "smooth", "balanced").space.size)
    assert target.fastest() is not target
    assert_allclose(np.append(*target.fastest()(x)), np.append(*target(x)), atol=1e-7)


def test_the_rank_of_a_smooths_departures_is_chosen():
    name = regression_and_term(Smooth)[1].name
    assert with_choices(with_departures(Smooth, "general")).settings.chosen[f"{name}_rank"] >= 1


@pytest.mark.parametrize("vary", GAUSSIAN_VARIATIONS)
@pytest.mark.parametrize("kind", MODELS)
def test_departures_need_only_the_term_and_the_levels_of_its_rows(kind, vary):
    term, rng = replace(regression_and_term(kind)[1], vary=vary), np.random.default_rng(0)
    columns = term.columns.dense()
    level = rng.integers(4, size=len(columns))
    departures = placed_alone(term).departures(level, tuple("abcd"), 1.0, {})
    departures.require_identified()
    blocks = [(columns - columns.mean(axis=0)) * (level == k)[:, None] for k in range(4)]
    assert_allclose(departures.grouping.matrix.toarray(), np.hstack(blocks))

    z = 0.3 * rng.standard_normal(HyperSpace(departures.hypers).size)
    (cov, pullback), weights = departures.covariance(z), np.cov(rng.standard_normal((len(term.labels), 9)))
    within = columns - np.array([columns[level == k].mean(axis=0) for k in level])
    sd = departures.reported(z)[f"{term.name}_vary_sd"]
    assert_allclose(np.mean(np.sum(within @ cov * within, axis=1)), sd**2)
    slopes = finite_difference(lambda point: np.vdot(weights, departures.covariance(point)[0]), z)
    assert_allclose(pullback(weights)[0], slopes, rtol=1e-5, atol=1e-7 * np.abs(slopes).max())


@pytest.mark.parametrize("kind", [*MODELS, Wandering])
def test_a_placed_term_has_the_signal_to_noise_ratio_of_its_prior(kind):
    if kind is Wandering:  # a dense penalty
        term = varying_model(None, form=Wandering())._specification.settled.panel.design.term("c")
    else:
        term = regression_and_term(kind)[1]
    placed, rng = placed_alone(term), np.random.default_rng(0)
    assert placed.departures(np.zeros(len(term.columns.of_row), int), ("a",), 1.0, {}) is None
    z, weights = rng.standard_normal(len(placed.prior.hypers)), np.cov(rng.standard_normal((len(term.labels), 9)))
    root, pullback = placed.penalized_root(z, noise=0.5)
    assert_allclose((term.columns @ root).var(axis=0, ddof=1).sum(), 0.5 * np.exp(z[0]))

    def weighted_cov(point):
        own = placed.penalized_root(point, noise=0.5)[0]
        return np.vdot(weights, own @ own.T)

    assert_allclose(pullback(weights), finite_difference(weighted_cov, z), rtol=1e-5, atol=1e-9)
