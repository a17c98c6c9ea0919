"""The explicit graph's pointwise log-likelihood, beside the dense oracle."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayestf as bt
from tests.contracts.agreement import somewhere_inside
from tests.engines.regression.generalized.cases import log_density, panel
from tests.graphs import compiled, evaluate, hyper_point, variables_at
from tests.oracle import Dense, finite_difference
from tests.support import lagged_model, small_model, small_tables, survey_model, survey_table
from validation.simulators.panels import model_of

pytestmark = pytest.mark.sampling


def weighted():
    data, c = small_tables("unbalanced")
    return model_of(data.assign(n=1 + np.arange(len(data)) % 4), c, errors="exchangeable", ar1=True, weights="n")


LINKED_ROWS = {
    "grid": partial(small_model, errors="unstructured"),
    "unbalanced": partial(small_model, "unbalanced", errors="exchangeable"),
    "replicates": partial(small_model, "replicated", errors="diagonal"),
    "ar1": partial(small_model, errors="independent", ar1=True),
    "shared ar1 with replicates": partial(small_model, "replicated", errors="unstructured", ar1=True),
    "weighted ar1": weighted,
    "arma with gaps": partial(lagged_model, None, gaps=True, errors=bt.ARMA(2, 1)),
    "fields": partial(survey_model, "missing", nugget=False),
    "coupled fields": partial(survey_model, "missing", nugget=False, ar1=True, persistent=True, nu=0.5),
    "vecchia": partial(survey_model, "changing", nugget=False, vecchia=True, nu=0.5),
}


def somewhere_in_graph(model):
    regression, graph, rng = model._specification.settled, model.to_pymc(), np.random.default_rng(0)
    z = somewhere_inside(regression)
    point = {name: 0.3 * rng.standard_normal(value.shape) for name, value in graph.initial_point().items()}
    point |= hyper_point(graph, regression.space, z)
    return graph, point, variables_at(graph, ["linear_predictor"], point)["linear_predictor"], Dense(regression, z)


def pointwise(graph, point):
    return evaluate(graph, graph.logp(graph.observed_RVs, sum=False)[0], point)


def given_earlier(residuals, cov, ends):
    """The differences of the joint densities of the first rows."""
    return np.diff([0, *(stats.multivariate_normal.logpdf(residuals[:end], cov=cov[:end, :end]) for end in ends)])


@pytest.mark.parametrize("case", LINKED_ROWS)
def test_each_period_is_given_the_earlier_ones(case):
    model = LINKED_ROWS[case]()
    (graph, point, mean, dense), rows = somewhere_in_graph(model), model._specification.settled.panel
    sd = 1 if rows.design.weights is None else rows.design.weights**-0.5
    expected = given_earlier(rows.y - mean, dense.errors * np.outer(sd, sd), np.cumsum(np.bincount(rows.period)))
    assert_allclose(pointwise(graph, point), expected, rtol=1e-7)


def test_a_single_survey_has_a_value_for_each_site():
    model = bt.GAM("z ~ x", survey_table(periods=1), errors=bt.Matern("x", "y", nugget=False, nu=0.5))
    graph, point, mean, dense = somewhere_in_graph(model)
    assert_allclose(pointwise(graph, point), given_earlier(dense.y - mean, dense.errors, range(1, 16)), rtol=1e-7)


@pytest.mark.parametrize("family", ["negative_binomial", "trials"])
def test_the_weights_of_counts_are_in_their_log_likelihood(family):
    model = panel(family, "unbalanced", weights="n")
    graph, point, eta, dense = somewhere_in_graph(model)
    assert_allclose(pointwise(graph, point), log_density(model._specification.settled, dense.named, eta))


def test_weighted_counts_are_drawn_as_counts_of_one_weight():
    import pymc as pm

    model = panel("poisson", weights="n", errors="independent")
    graph = pm.do(model.to_pymc(proper=True), {"linear_predictor": np.full(72, np.log(4))})
    y = pm.draw(graph["y"], 100, random_seed=0, mode="FAST_COMPILE")
    assert (y.shape, y.dtype.kind) == ((100, 72), "i")
    assert_allclose([y.mean(), y.var()], 4, atol=0.3)


def test_samplers_get_the_sum_and_its_gradient_without_the_terms():
    from bayestf.core.graphs import Pointwise

    graph, point, *_ = somewhere_in_graph(small_model("unbalanced", errors="exchangeable", ar1=True))
    function = graph.compile_fn([graph.logp(), graph.dlogp([graph["sigma"]])])
    assert not any(isinstance(node.op, Pointwise) for node in function.f.maker.fgraph.apply_nodes)
    density, (value, gradient) = compiled(graph, graph.logp()), function(point)
    assert_allclose(value, density(point))
    moved = lambda step: density(point | {"sigma_log__": point["sigma_log__"] + step[0]})  # noqa: E731
    assert_allclose(gradient, finite_difference(moved, np.zeros(1)), rtol=1e-6)


def test_a_weighted_sum_of_periods_has_no_gradient():
    import pytensor

    graph, point, *_ = somewhere_in_graph(small_model(ar1=True, errors="independent"))
    terms, sigma = graph.logp(graph["y"], sum=False)[0], graph.rvs_to_values[graph["sigma"]]
    once, twice = (evaluate(graph, pytensor.grad((k * terms).sum(), sigma), point) for k in (1, 2))
    assert_allclose(twice, 2 * once)
    with pytest.raises(bt.BayestfError, match="Only the sum"):
        evaluate(graph, pytensor.grad(terms[0], sigma), point)
