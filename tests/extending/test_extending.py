"""A covariance, a penalty and a response that are added from outside the package work in every mode."""

from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import bayestf as bt
from bayestf.core.forms import Form
from bayestf.engines.regression.covariances.structures import COVARIANCES, Covariance, Exchangeable
from bayestf.inference.target import Target
from tests.extending import toy_covariance, toy_response  # noqa: F401
from tests.extending.toy_penalty import Wandering
from validation.simulators.panels import Design, model_of

DESIGN = Design(periods=60, series=4, days=10, sd=0.3, rho=0.0, driver_ar=0.3)
SHORT_RUN = {"draws": 300, "tune": 300, "chains": 2, "seed": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:The (effective sample size|chains disagree)")


def with_chained_errors():
    rng = np.random.default_rng(0)
    data, driver = DESIGN.simulate(rng)
    cov = 0.8**2 * (-0.7) ** np.abs(np.subtract.outer(range(4), range(4)))
    return model_of(
        data.assign(y=data["y"] + rng.multivariate_normal(np.zeros(4), cov, 60).ravel()), driver, errors="chain"
    )


def with_wandering_curve():
    return model_of(*DESIGN.simulate(np.random.default_rng(0)), form=Wandering(), errors="exchangeable", ends="free")


def with_weibull_response():
    rng = np.random.default_rng(0)
    data, driver = DESIGN.simulate(rng)
    mean = np.exp(data["b"] * (1 + np.repeat(driver.to_numpy() @ DESIGN.curve, 4)))
    y = mean / special.gamma(1.25) * rng.weibull(4, len(data))
    return model_of(data.assign(y=y), driver, family="weibull", errors="independent")


TOYS = {
    # The design's own errors, of variance 0.09, dilute the chain's correlation.
    "covariance": (with_chained_errors, "neighbours", -0.7 * 0.64 / 0.73, "decays from one series to the next"),
    "penalty": (with_wandering_curve, "sigma", 0.3, "a curve that wanders"),
    "response": (with_weibull_response, "steepness", 4.0, "The response was Weibull"),
}


def assert_finds(result, parameter, truth):
    row, total = result.params.loc[parameter], result.total("c").iloc[0]
    assert abs(row["estimate"] - truth) < 3 * row["se"] < 0.5 * abs(truth)
    assert row["lower"] < row["estimate"] < row["upper"]
    assert abs(total["estimate"] - DESIGN.curve.sum()) < 3 * total["se"] < DESIGN.curve.sum()


@pytest.mark.parametrize("toy", TOYS)
def test_fit_report_and_file(toy, tmp_path):
    build, parameter, truth, words = TOYS[toy]
    fit = build().fit()
    assert_finds(fit, parameter, truth)
    assert fit.test("c", seed=1).pvalue < 0.01
    assert words in fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert bt.load(fit.save(tmp_path / "fit.nc")).summary() == fit.summary()
    assert_allclose(fit.model.fit("gcv").total("c")["estimate"], fit.total("c")["estimate"], rtol=0.1)


@pytest.mark.sampling
@pytest.mark.parametrize("toy", TOYS)
def test_sample(toy):
    build, parameter, truth, _ = TOYS[toy]
    posterior = build().sample(**SHORT_RUN)
    assert_finds(posterior, parameter, truth)
    assert parameter in posterior.idata.posterior


@pytest.mark.sampling
@pytest.mark.parametrize("toy", TOYS)
def test_find_map_on_the_graph_gives_the_fit(toy):
    """tests/contracts holds each toy's graph to the dense oracle too."""
    import pymc as pm
    import pytensor

    fit = TOYS[toy][0]().fit()
    with pytensor.config.change_flags(mode=pytensor.compile.mode.Mode(linker="py", optimizer="fast_compile")):
        found = pm.find_MAP(model=fit.model.to_pymc(at=fit), progressbar=False, tol=1e-15)
    assert_allclose(found["c"], fit.curve("c")["estimate"], atol=1e-4)


def test_the_kernel_leaves_a_subclass_of_what_it_knows_to_numpy(monkeypatch):
    monkeypatch.setitem(COVARIANCES, "changed", type("Changed", (Exchangeable,), {}))
    target = Target(model_of(*DESIGN.simulate(np.random.default_rng(0)), errors="changed")._specification.regression)
    assert target.fastest() is target


def test_a_covariance_without_a_graph_cannot_be_used(monkeypatch):
    numpy_only = {name: getattr(toy_covariance.Chain, name) for name in ("apart", "hypers", "covariance")}
    monkeypatch.setitem(COVARIANCES, "half", type("Half", (Covariance,), numpy_only))
    with pytest.raises(TypeError, match="graph"):
        model_of(*DESIGN.simulate(np.random.default_rng(0)), errors="half")


def test_a_form_without_a_term_is_refused():
    @dataclass(frozen=True)
    class Unknown(Form):
        pass

    with pytest.raises(bt.BayestfError, match="has no term"):
        model_of(*DESIGN.simulate(np.random.default_rng(0)), form=Unknown())
