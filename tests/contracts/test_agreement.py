"""For every term, penalty, covariance and response: NumPy, the kernel, the PyMC graph and the dense oracle agree."""

import inspect
from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayestf as bt
from bayestf.engines.regression.covariances.structures import COVARIANCES, Covariance
from bayestf.inference.target import Target
from bayestf.responses.base import ResponseDistribution
from bayestf.responses.registry import RESPONSES
from bayestf.terms.base import Term
from bayestf.terms.driver_curve import ZeroCurve
from bayestf.terms.effects import RandomTerm
from bayestf.terms.forms import CURVES
from bayestf.terms.penalties import Penalty
from bayestf.terms.random_curves import VARIATIONS
from tests.contracts.agreement import (
    assert_given_curves_match_oracle,
    assert_graph_matches_oracle,
    assert_numpy_matches_oracle,
)
from tests.engines.events import cases as events
from tests.engines.regression.generalized.cases import panel
from tests.extending import toy_covariance, toy_response  # noqa: F401
from tests.extending.toy_penalty import Wandering
from tests.support import grouped_tables, small_model, small_tables, varying_model
from validation.simulators.panels import model_of

FORMS = {type(None): None, bt.Almon: bt.Almon(3), bt.Rational: bt.Rational(1, 2, 1), Wandering: Wandering()}
FORMS[bt.Surface] = bt.Surface()


def with_form(kind):
    return small_model(form=FORMS[kind], ends="free", times=None if kind is bt.Surface else "b")


def dense_beside_others():
    """A dense penalty makes the whole prior a matrix, around a smooth, a rational lag and a normal prior."""
    data, c = small_tables()
    drivers = [bt.Matrix("c", c, form=Wandering()), bt.Matrix("d", np.sin(c), form=bt.Rational())]
    priors = {"b": bt.priors.Normal(1, 0.5)}
    return bt.TransferFunction("y ~ b + s(year, k=5)", data, time="year", series="site", drivers=drivers, priors=priors)


def beside_a_confounded_smooth():
    data, c = small_tables(periods=40)
    driver = bt.Matrix("c", c.add(np.sin(np.arange(40) / 5), axis=0))
    model = bt.TransferFunction("y ~ s(year, k=8)", data, time="year", series="site", drivers=[driver])
    assert model._specification.settled.settings.chosen
    return model


CASES = {
    "confounded smooth": beside_a_confounded_smooth,
    "shared persistence": partial(small_model, "unbalanced", ar1=True),
    **{f"errors {name}": partial(small_model, errors=name) for name in COVARIANCES},
    **{f"form {kind.__name__}": partial(with_form, kind) for kind in CURVES if kind not in (bt.Adaptive, bt.Weights)},
    **{f"vary {name}": partial(varying_model, name, ends="free") for name in VARIATIONS},
    **{f"family {name}": partial(panel, name, "replicated", weights="n") for name in RESPONSES if name != "event"},
    "family event": partial(events.brief, 1),
    "family event, with visits": partial(events.brief, 3),
    "plain surface": partial(small_model, form=bt.Surface(), times=None, shrink=False),
    "modifiers": partial(small_model, by=["site", "s(year, k=4)"]),
    "tensor product": partial(small_model, formula="y ~ te(b, year, k=[3, 4])"),
    "plain prior": partial(small_model, shrink=False),
    "smooth": partial(small_model, formula="y ~ b + s(year, k=6)"),
    "effects": lambda: model_of(*grouped_tables("replicated"), "y ~ b + (1 + age | bird)", ar1=True),
    "no latent errors": partial(panel, "poisson", errors="independent"),
    "shared latent errors": partial(panel, "negative_binomial", errors="exchangeable"),
    "latent chain": partial(panel, "poisson", errors="chain"),
    "dense penalty, unbalanced": partial(small_model, "unbalanced", form=Wandering()),
    "dense penalty, random curves": partial(varying_model, "smooth", form=Wandering()),
    "dense penalty, with a link": partial(panel, "poisson", form=Wandering()),
    "dense penalty, beside others": dense_beside_others,
}
COMPILED = {"form NoneType", "plain prior", "smooth", "vary identity", "vary smooth"}
COMPILED |= {"confounded smooth"} | {
    f"errors {name}" for name in ("independent", "diagonal", "exchangeable", "unstructured")
}

SAMPLED = {
    "adaptive": partial(small_model, "unbalanced", form=bt.Adaptive(), ar1=True),
    "weights": partial(small_model, form=bt.Weights()),
    "loadings": partial(varying_model, "loading", "replicated"),
}
"""Their curves are not integrated out, so their likelihood is that given the curves."""


@cache
def model_for(case):
    return (CASES | SAMPLED)[case]()


def concrete(kind):
    """Those of the package, and the toys."""
    found = {own for child in kind.__subclasses__() for own in concrete(child)}
    is_ours = kind.__module__.startswith(("bayestf", "tests.extending.toy"))
    return found | {kind} if is_ours and not inspect.isabstract(kind) else found


def test_the_cases_hold_every_class():
    used = {ZeroCurve}  # it has no coefficients, and is only ever the null of a test
    for regression in (model_for(case)._specification.settled for case in CASES | SAMPLED):
        parts = [
            *regression.twin().panel.design.terms,
            regression.errors.structure,
            regression.distribution,
            *regression.random_terms,
        ]
        parts.append(regression.for_sampling().errors.structure)
        parts += [*regression.panel.design.terms, *(prior.penalty for _, prior in regression.parameters.penalized)]
        used |= set(map(type, parts))
    for kind in (Term, RandomTerm, Penalty, Covariance, ResponseDistribution):
        assert concrete(kind) - used == set()


@pytest.mark.parametrize("case", CASES)
def test_numpy(case):
    assert_numpy_matches_oracle(model_for(case)._specification.settled)


@pytest.mark.sampling
@pytest.mark.parametrize("case", CASES)
def test_graph(case):
    assert_graph_matches_oracle(model_for(case))


@pytest.mark.parametrize("case", [case for case in CASES if not case.startswith("family")])
def test_kernel(case):
    regression = model_for(case)._specification.settled
    target = Target(regression.for_sampling())
    fastest = target.fastest()
    assert (fastest is not target) == (case in COMPILED)
    for x in np.random.default_rng(0).standard_normal((2, regression.space.size)) if case in COMPILED else ():
        assert_allclose(np.append(*fastest(x)), np.append(*target(x)), atol=1e-7)


@pytest.mark.sampling
@pytest.mark.parametrize("case", SAMPLED)
def test_given_the_sampled_curves(case):
    assert_given_curves_match_oracle(model_for(case))
