"""Every family has one interface: a call gives what its signature says, or is refused by name."""

import inspect
import pydoc
import re
import typing
from functools import cache

import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayestf as bt
from tests.engines.events import cases as events
from validation.outputs.models import functional, panel, walks

MODELS = {
    "regression": lambda: panel("y ~ b + (1 | bird)", errors="exchangeable", vary="identity"),
    "hurdle": lambda: panel(family="hurdle_gamma", errors="independent"),
    "event": lambda: events.brief(1),
    "marss": lambda: walks(Z=[1, 1, 1], R="equalvarcov"),
    "functional": lambda: functional(components=2, group="sex"),
}
DATES = ["date", "earliest", "latest"]
FEW = {"n": 20, "seed": 1}
ARGUMENTS = {
    "derive": {"function": lambda quantities: 1.0},
    "scenario": {"changes": {"c": "c + 0.1"}},
    "draws": FEW,
    "forecast": {"steps": 2},
    "matrix": {"name": "Q"},
    "simulate": FEW,
    "bootstrap": FEW,
    "aicb": FEW,
    "correction": FEW,
    "test_common": FEW,
    "cross_validate": {"folds": 3},
}
OF_ALL = "aic aicc bootstrap check criterion cross_validate curve derive edf loglik parameters params plot predict r2"
OF_ALL += " report residuals save summary"
ANSWERED = {
    "regression": "correction curve_cov error_cov ljung_box modes orders random_effects simulate smoothing smooths "
    "term_edf test test_common total weights windows deviance variogram timing probability quantiles shares",
    "hurdle": "modes positive presence test total windows timing probability quantiles shares",
    "event": "curve_cov deviance modes orders random_effects simulate smoothing smooths term_edf test total windows "
    "timing probability quantiles shares scenario aggregate draws exposure surface optimum",
    "marss": "aicb filled forecast loadings matrix optima simulate states",
    "functional": "covariance denoised difference eigenfunctions modes orders outliers response_loglik score_cov "
    "scores test test_common total windows timing probability quantiles shares",
}
ANSWERED |= {
    family: f"{ANSWERED[family]} scenario aggregate draws exposure surface optimum attributable"
    for family in ("regression", "hurdle")
}
NEED_ANOTHER_MODEL = {("regression", "deviance"), ("regression", "variogram"), ("functional", "modes")}
NEED_ANOTHER_MODEL.add(("event", "curve_cov"))
NEED_ANOTHER_MODEL |= {
    (family, call)
    for family in MODELS
    for call in ("quantiles", "shares", "exposure", "surface", "optimum", "attributable")
}
pytestmark = pytest.mark.filterwarnings("ignore:.* resamples? could not be fitted", "ignore:Q is on its boundary")


def public(kind):
    return {name: member for name, member in inspect.getmembers(kind) if not name.startswith("_")}


def function_of(member):
    return getattr(member, "fget", None) or getattr(member, "func", member)


def returned_by(call):
    names = {"Figure": Figure, "pm": typing.Annotated, "az": typing.Annotated}
    return typing.get_type_hints(function_of(call), localns=names)["return"]


@cache
def results_of(family):
    fit = MODELS[family]().fit()
    return {bt.Fit: fit, bt.Draws: fit.bootstrap("hessian", **FEW)}


@pytest.mark.parametrize("kind", [bt.Fit, bt.Draws])
@pytest.mark.parametrize("family", MODELS)
def test_a_call_is_answered_or_refused_by_name(family, kind, tmp_path):
    """The reports of draws are slow, and are written from the saved files in tests/results."""
    result, answered = results_of(family)[kind], f"{OF_ALL} {ANSWERED[family]} kind".split()
    assert type(result) is kind
    for name, member in public(kind).items():
        if name not in (*answered, "idata"):
            with pytest.raises(bt.BayestfError, match=name):
                getattr(result, name)
            assert not hasattr(result, name)
            assert name not in dir(result)
        elif name != "idata" and (family, name) not in NEED_ANOTHER_MODEL and (kind, name) != (bt.Draws, "report"):
            value = getattr(result, name)
            if inspect.isfunction(member):
                value = value(**{"path": tmp_path / name} if name in ("report", "save") else ARGUMENTS.get(name, {}))
            expected = kind if (expected := returned_by(member)) is typing.Self else expected
            assert isinstance(value, dict if typing.get_origin(expected) is dict else expected), name
            assert name in dir(result)


@pytest.mark.parametrize("family", MODELS)
def test_tables_have_the_same_columns(family):
    for result in results_of(family).values():
        for table in (result.params, result.curve(), result.predict(), result.derive(lambda quantities: 1.0)):
            assert list(table[table.columns.drop(DATES, "ignore")]) == ["estimate", "se", "lower", "upper"]


@pytest.mark.parametrize(
    ("family", "call", "option"),
    [
        ("regression", "predict", {"kind": "ahead"}),
        ("regression", "curve", {"parameter_uncertainty": False}),
        ("regression", "test", {"statistic": "wald"}),
        ("regression", "predict", {"after": "05-01"}),
        ("event", "predict", {"scale": "link"}),
        ("regression", "plot", {"steps": 3}),
        ("hurdle", "predict", {"method": "t"}),
        ("hurdle", "cross_validate", {"cluster": "decade"}),
        ("marss", "curve", {"per_sd": True}),
        ("marss", "predict", {"new": pd.DataFrame()}),
        ("marss", "bootstrap", {"cluster": "a"}),
        ("functional", "curve", {"at": [0.5]}),
        ("functional", "predict", {"drivers": {}}),
        ("functional", "residuals", {"kind": "jumps"}),
    ],
)
def test_an_option_of_another_family_is_refused_by_name(family, call, option):
    with pytest.raises(bt.BayestfError, match=rf"{call}\({next(iter(option))}="):
        getattr(results_of(family)[bt.Fit], call)(**option)


def public_calls():
    fit = results_of("regression")[bt.Fit]
    named = {name: getattr(bt, name) for name in bt.__all__ if callable(getattr(bt, name))}
    named = {name: call for name, call in named.items() if not name.startswith("Bayestf")}
    owners = [bt.Fit, bt.Draws, bt.TransferFunction, bt.GAM, bt.MARSS, bt.FunctionalRegression]
    owners += [type(bt.compare_bands(fit)), typing.get_type_hints(bt.screen)["return"]]
    return named | {f"{kind.__name__}.{name}": member for kind in owners for name, member in public(kind).items()}


def test_every_public_call_is_typed_and_documented():
    for name, call in public_calls().items():
        doc = inspect.getdoc(call)
        assert doc, name
        if not inspect.isclass(call):
            assert "Any" not in str(function_of(call).__annotations__["return"]), name
        if inspect.isroutine(call) and not hasattr(call, "func"):
            assert "\nReturns\n-------\n" in doc, name
        if callable(call) and call not in (bt.Fit, bt.Draws):
            headings = re.findall(r"(?m)^([\w, ]+)\n    \S", doc.partition("Parameters\n----------")[2])
            arguments = set(inspect.signature(call).parameters) - {"self"}
            assert arguments - set(re.findall(r"\w+", " ".join(headings))) == set(), name


@pytest.mark.parametrize("kind", [bt.Fit, bt.Draws])
def test_help_shows_the_calls(kind):
    page = pydoc.plain(pydoc.render_doc(kind))
    assert all(f"{name}(self" in page for name in ("curve", "total", "windows", "predict", "report", "states"))
