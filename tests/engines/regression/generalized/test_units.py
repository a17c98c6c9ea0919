"""A response's units change no conclusion, whatever its family."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import bayestf as bt
from tests.graphs import evaluate, hyper_point
from tests.oracle import finite_difference
from tests.support import daily, yearly


def model_of(family, units, **options):
    rng, data = np.random.default_rng(0), yearly()
    values = rng.gamma(2, 1, 29) * (rng.random(29) < 0.7) if family == "tweedie" else rng.standard_t(2, 29)
    driver = bt.Window(daily(), "temp", start="03-01", end="03-20", **options)
    return bt.TransferFunction("y ~ 1", data.assign(y=units * values), time="year", drivers=[driver], family=family)


@pytest.mark.parametrize("family", ["tweedie", "student_t"])
@pytest.mark.parametrize(("form", "criterion"), [(None, "reml"), (bt.Almon(), "reml"), (bt.Almon(1), "ml")])
def test_a_total_is_the_same_in_grams_as_in_tonnes(family, form, criterion):
    usual = model_of(family, 1, form=form).fit(criterion).total()
    for units in (1e-3, 1e3):
        other = model_of(family, units, form=form).fit(criterion).total() / (units if family == "student_t" else 1)
        assert_allclose(other, usual, atol=1e-3 * usual["se"].item())


def test_maximum_likelihood_without_any_penalty_is_that_of_statsmodels():
    rng = np.random.default_rng(0)
    data = yearly().assign(x=rng.normal(size=29), n=rng.negative_binomial(2, 0.2, 29))
    ours = bt.GAM("n ~ x", data, family="negative_binomial").fit("ml")
    theirs = sm.NegativeBinomial(data["n"], sm.add_constant(data["x"])).fit(disp=False, method="newton")
    assert ours.loglik == pytest.approx(theirs.llf, abs=1e-6)
    assert ours.params.loc["theta", "estimate"] == pytest.approx(1 / theirs.params["alpha"], rel=1e-4)


@pytest.mark.sampling
def test_the_tweedie_posterior_has_no_units():
    densities = []
    for units in (1, 1e6):
        model = model_of("tweedie", units, form=bt.Almon(0))
        regression, graph = model._specification.regression, model.to_pymc(collapsed=True)
        space, found = regression.space, []
        for power in (1.2, 1.7):
            z = space.working({"dispersion": 2 * units ** (2 - power), "power": power})
            prior, gradient = space.log_prior(z)
            assert_allclose(gradient, finite_difference(lambda point, own=space: own.log_prior(point)[0], z), atol=1e-6)
            found.append(prior + regression.log_marginal(z)[0])
            assert evaluate(graph, graph.logp(), hyper_point(graph, space, z)) == pytest.approx(found[-1])
        densities.append(found[0] - found[1])
    assert densities[0] == pytest.approx(densities[1], abs=1e-5)
