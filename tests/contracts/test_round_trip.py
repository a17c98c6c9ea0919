"""For every family: the explicit graph can be drawn from, `idata` fits it, and its draws come back."""

from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayestf as bt
from bayestf.core.errors import collected_warnings
from tests.engines.events import cases as events
from tests.engines.functional.cases import CASES as FUNCTIONAL
from tests.engines.functional.cases import build
from tests.engines.regression.generalized.cases import CASES as LINKED
from tests.engines.regression.generalized.cases import panel
from tests.graphs import uncompiled
from tests.support import lagged_model, small_model, survey_model, varying_model, walks
from validation.simulators.populations import Population, model_of

pytestmark = pytest.mark.sampling


def driven(driver=None, states=1, **options):
    return model_of(*Population(20, 6, states=states).simulate(np.random.default_rng(0)), driver, **options)


MODELS = {
    "grid of series": partial(small_model, errors="unstructured"),
    "serial replicates": partial(small_model, "replicated", ar1=True, form=bt.Almon(2), ends="free"),
    "rational lag": partial(lagged_model, bt.Rational(1, 1, 2), errors=bt.ARMA(1, 1)),
    "smooth departures": partial(varying_model, "smooth", ends="free"),
    "multiplicative": partial(varying_model, "multiplicative", ends="free"),
    "adaptive with loadings": partial(varying_model, "loading", form=bt.Adaptive()),
    "weights": partial(small_model, form=bt.Weights(), errors="independent"),
    "fields": partial(survey_model, "repeated", persistent=True),
    "crossed and serial counts": LINKED["crossed"],
    "latent fields": LINKED["coupled fields"],
    "tweedie": partial(panel, "tweedie", weights="n"),
    "hurdle": partial(panel, "hurdle_gamma"),
    "events": partial(events.brief, 1),
    "walks": partial(bt.MARSS, walks(), Z="onestate", V0=[[0.5]], x0="zero", R="equalvarcov"),
    "factors": partial(bt.MARSS.dfa, walks(), 1),
    "driven states": partial(driven, {"vary": "smooth"}, 2, Q="equalvarcov"),
    "adaptive state": partial(driven, {"form": bt.Adaptive()}),
    "related subjects": partial(build, **FUNCTIONAL["families"]),
    "groups": partial(build, **FUNCTIONAL["groups"]),
    "response curve": partial(build, **FUNCTIONAL["response curve"]),
}
each_model = pytest.mark.parametrize("case", MODELS)


@cache
def posterior_of(case):
    with collected_warnings():
        return MODELS[case]().sample(draws=12, tune=25, chains=1, seed=0, progress=False, target_accept=0.6)


def follows_from_idata(post, graph):
    """The graph's deterministic variables, worked out from the free ones of the last draw."""
    import pytensor

    last = post.idata["posterior"].isel(chain=0, draw=-1)
    function = pytensor.function(graph.free_RVs, graph.deterministics, mode="FAST_COMPILE", on_unused_input="ignore")
    values = function(*(last[own.name].to_numpy() for own in graph.free_RVs))
    return {own.name: value for own, value in zip(graph.deterministics, values, strict=True)}, last


@each_model
@pytest.mark.slow
def test_the_free_variables_of_idata_give_its_curves_and_come_back(case, tmp_path):
    post = posterior_of(case)
    graph = post.model.to_pymc()
    found, last = follows_from_idata(post, graph)
    assert any(name.split("::")[-1].startswith("linear_predictor") for name in found)
    assert all(graph.named_vars_to_dims[own.name] for own in graph.data_vars)
    for name, value in found.items():
        if (own := name.replace("::", "_")) in last and last[own].shape == value.shape:
            assert_allclose(value, last[own], rtol=1e-4, atol=1e-4, err_msg=name)

    with collected_warnings():
        back = bt.load(post.model.from_idata(post.idata).save(tmp_path / "back.nc"))
        assert_frame_equal(back.params, post.params, rtol=1e-6)
        for name in post._engine.curve_names[:1]:
            assert_frame_equal(back.curve(name), post.curve(name), rtol=1e-6)
    assert set(back.idata["posterior"].data_vars) >= {own.name for own in graph.free_RVs}


@each_model
def test_pymc_predicts_from_idata_and_from_the_prior(case):
    import pymc as pm

    from bayestf.engines.imported import observed_data

    post = posterior_of(case)
    graph = post.model.to_pymc()
    drawn = pm.sample_posterior_predictive(post.idata, graph, progressbar=False, random_seed=0, **uncompiled())[
        "posterior_predictive"
    ]
    prior = pm.sample_prior_predictive(5, post.model.to_pymc(proper=True), random_seed=0, **uncompiled())[
        "prior_predictive"
    ]
    for own in graph.observed_RVs:
        y, replicates = observed_data(graph)[own.name].get_value(), drawn[own.name].to_numpy()[0]
        assert replicates.shape[1:] == y.shape == prior[own.name].shape[2:]
        assert np.isfinite(prior[own.name]).all()
        assert abs(replicates.mean() - y.mean()) < 0.6 * y.std()
        assert 0.4 < replicates.std() / y.std() < 2.5
    priors = pm.compute_log_prior(
        post.idata, model=graph, extend_inferencedata=False, progressbar=False, **uncompiled()
    )
    assert all(np.isfinite(priors[own.name]).all() for own in graph.free_RVs)
