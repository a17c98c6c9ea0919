"""Vague and diffuse starts, against statsmodels' exact diffuse filter and against the plain filter."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.tsa.statespace.structural import UnobservedComponents

import bayestf as bt
from bayestf.numerics.kalman import vague
from tests.engines.statespace.oracle import random_model
from tests.graphs import compiled, variables_at
from tests.oracle import finite_difference
from tests.support import nile, walks

SEASONAL = {
    "Z": [[1, 0, 1, 0, 0]],
    "B": [[1, 1, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, -1, -1, -1], [0, 0, 1, 0, 0], [0, 0, 0, 1, 0]],
    "Q": np.diag([1e-4, 1e-6, 2e-5, 0, 0]),
    "R": [[3e-4]],
    "U": "zero",
    "A": "zero",
    "x0": "zero",
    "tinitx": 1,
}
SECOND_ORDER = {
    "Z": [[1, 0]],
    "B": [["b1", "b2"], [1, 0]],
    "Q": [["q", 0], [0, 0]],
    "U": "zero",
    "A": "zero",
    "V0": "diffuse",
}


def quarters():
    rng = np.random.default_rng(0)
    y = 5 + rng.normal(0, 0.01, 40).cumsum() + np.tile([0.1, 0, -0.05, -0.05], 10) + rng.normal(0, 0.02, 40)
    return pd.DataFrame({"y": y}).mask(np.isin(np.arange(40), (2, 17))[:, None])


@pytest.mark.parametrize("V0", ["diffuse", 1e6, 1e12, 1e20])
def test_states_are_those_of_the_exact_diffuse_filter(V0):
    y = quarters()
    peer = UnobservedComponents(y["y"].to_numpy(), "lltrend", seasonal=4, use_exact_diffuse=True)
    exact = peer.smooth([3e-4, 1e-4, 1e-6, 2e-5])
    fit = bt.MARSS(y, V0=V0 if V0 == "diffuse" else V0 * np.eye(5), **SEASONAL).fit()
    for kind, means, covs, first in (
        ("smoothed", exact.smoothed_state, exact.smoothed_state_cov, 0),
        ("filtered", exact.filtered_state, exact.filtered_state_cov, 7),
    ):
        level = fit.states(kind).loc["X1"][first:]
        assert_allclose(level["estimate"], means[0, first:], atol=1e-6)
        assert_allclose(level["se"], np.sqrt(covs[0, 0, first:]), rtol=1e-5)
    # statsmodels counts log 2π for the five steps that settle the start, and a proper prior has its own constant.
    constant = 2.5 * np.log(2 * np.pi) - (0 if V0 == "diffuse" else 2.5 * np.log(2 * np.pi * V0))
    assert fit.loglik == pytest.approx(exact.llf + constant, abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_the_augmented_filter_equals_the_plain_one(seed, monkeypatch):
    fitted = random_model(seed)[0]._engine.fitted
    system = fitted.model.assembly.system(fitted.posterior.hyper)
    system = system._replace(V0=system.V0 + 50 * np.eye(system.V0.shape[1]))

    def outputs(threshold):
        monkeypatch.setattr(vague, "_VAGUE", threshold)
        kalman = type(fitted.model.kalman(fitted.posterior.hyper))(system, fitted.model.data.y)
        assert (kalman._vague is None) == (threshold > 1)
        gradient = tuple(np.zeros_like(matrix) for matrix in system[:8])
        kalman.smooth_into(gradient)
        tables = [kalman.states(), kalman.states("filtered"), kalman.fitted("ahead"), kalman.filled()]
        return [kalman.loglik, *gradient, *tables, kalman.innovations(), kalman.shocks(), kalman.left_out()]

    for augmented, plain in zip(outputs(0), outputs(np.inf), strict=True):
        assert_allclose(augmented, plain, rtol=1e-6, atol=1e-7)


def test_the_nile_has_durbin_and_koopmans_variances(tmp_path):
    fit = bt.MARSS(nile(), U="zero", V0="diffuse").fit()
    assert_allclose(fit.params["estimate"], [15099, 1469.1], rtol=2e-4)
    assert fit.residuals().iloc[:, 0].isna().tolist() == [True] + [False] * 99
    assert "empty until" in fit.predict(kind="ahead").attrs["uncertainty"]
    assert fit.check().ok
    for kind in ("parametric", "residual"):
        assert fit.bootstrap(kind, n=20, seed=1).params.loc["R.R", "estimate"] == pytest.approx(15099, rel=0.2)
    assert abs(fit.simulate(50, seed=1).xs(1871, level=1).mean().item() - 1110) < 80
    assert bt.load(fit.save(tmp_path / "nile.nc")).forecast(3).equals(fit.forecast(3))
    assert "diffuse" in fit.report(tmp_path / "nile.html").read_text()


def test_a_walk_seen_without_error_has_the_variance_of_its_steps():
    y = walks(series=1)
    fit = bt.MARSS(y, R="zero", U="zero", V0="diffuse").fit()
    assert fit.params.loc["Q.Q", "estimate"] == pytest.approx((y.diff() ** 2).mean().item(), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": "unconstrained"}, "x0 has nothing to estimate"),
        ({"Z": [["a"], ["b"], ["c"]], "A": "zero", "Q": "identity"}, "grows without bound"),
        ({"Z": [[1, 1], [1, 1], [1, 1]], "A": "zero", "U": "zero"}, "must determine every first state"),
    ],
)
def test_what_a_diffuse_start_cannot_do_is_refused(options, message):
    with pytest.raises(bt.BayestfError, match=message):
        bt.MARSS(walks(), V0="diffuse", **options)


def test_diffuse_likelihoods_compare_only_with_their_like():
    fits = {str(V0): bt.MARSS(nile(), U="zero", V0=V0).fit() for V0 in ("diffuse", None)}
    with pytest.raises(bt.BayestfError, match="different numbers of diffuse states"):
        bt.compare(fits)


def stationary(late):
    rng = np.random.default_rng(0)
    y = pd.DataFrame(5 + lfilter([1], [1, -0.7], rng.normal(0, 0.3, (60, 3)), axis=0))
    y.iloc[:late, 2] = np.nan
    return y


@pytest.mark.parametrize("late", [0, 1, 5, 40])
def test_a_late_series_leaves_b_at_the_least_squares_value(late):
    y = stationary(late)
    fit = bt.MARSS(y, B="diagonal and equal", Q="diagonal and equal", R="zero", V0="diffuse").fit()
    pairs = pd.DataFrame({"now": y.stack(), "before": y.shift().stack()}).dropna()
    peer = sm.OLS(
        pairs["now"],
        pd.get_dummies(pairs.index.get_level_values(1), dtype=float).set_axis(pairs.index).assign(b=pairs["before"]),
    ).fit()
    assert fit.params.loc["B.diag", "estimate"] == pytest.approx(peer.params["b"], abs=1e-5)
    assert fit.loglik == pytest.approx(peer.llf, abs=1e-5)
    states = fit.states()["estimate"]
    assert (states.isna().sum(), states.between(3, 7).sum()) == (late, y.size - late)


def test_a_state_that_is_seen_only_through_b_leaves_it_at_the_least_squares_value():
    y = lfilter([1], [1, -0.5, -0.3], np.random.default_rng(0).normal(size=100))
    fit = bt.MARSS(pd.DataFrame({"y": y}), **SECOND_ORDER, R="zero").fit()
    peer = sm.OLS(y[2:], np.column_stack([y[1:-1], y[:-2]])).fit()
    assert_allclose(fit.params["estimate"][:2], peer.params, atol=1e-5)
    assert fit.loglik == pytest.approx(peer.llf, abs=1e-5)


def test_holding_out_the_first_steps_makes_every_series_late():
    fit = bt.MARSS(stationary(0), B="diagonal and equal", Q="diagonal and equal", V0="diffuse").fit(starts=2)
    with pytest.warns(bt.BayestfWarning, match="Not scored, because .* nothing before them"):
        held_out = fit.cross_validate(4).predictions
    assert held_out.query("fold == 1")["predicted"].isna().all()
    assert held_out.query("fold > 1")["predicted"].between(3, 7).all()


@pytest.mark.sampling
@pytest.mark.parametrize("is_hidden", [False, True])
def test_the_explicit_graph_and_the_gradient_have_the_same_start(is_hidden):
    y = stationary(3)[:7] + np.random.default_rng(1).normal(0, 0.1, (7, 3))
    options = (
        SECOND_ORDER | {"R": [[0.3]]} if is_hidden else {"B": "diagonal and equal", "Q": "identity", "R": "identity"}
    )
    model = bt.MARSS((stationary(3)[[2]][:10] if is_hidden else y), **options | {"V0": "diffuse"})
    own, graph = model._model, model.to_pymc()
    differences = []
    for shift in (0.0, 0.2):
        point = {name: 0 * value + (shift + 0.4) * (value.ndim == 0) for name, value in graph.initial_point().items()}
        theta = np.array(list(variables_at(graph, own.names, point).values()))
        value, gradient = own.loglik(theta)
        assert_allclose(gradient, finite_difference(lambda at: own.loglik(at)[0], theta), rtol=1e-5, atol=1e-6)
        differences.append(value - integrated(graph, point, ["initial_offsets", "state_scores"]))
    assert differences[0] == pytest.approx(differences[1], abs=1e-5)


def integrated(graph, point, names):
    """The log of the graph's density without its parameters' priors, over variables in which that is quadratic."""
    density = compiled(graph, graph.logp([*(graph[name] for name in names), *graph.observed_RVs, *graph.potentials]))
    edges = np.cumsum([point[name].size for name in names])

    def at(x):
        parts = zip(names, np.split(x, edges[:-1]), strict=True)
        return float(density(point | {name: part.reshape(point[name].shape) for name, part in parts}))

    steps, zero = np.eye(edges[-1]), at(np.zeros(edges[-1]))
    ones = np.array([at(step) for step in steps])
    bend = ones[:, None] + ones - zero - np.array([[at(one + other) for one in steps] for other in steps])
    slope = ones - zero + bend.diagonal() / 2
    return zero + 0.5 * (slope @ np.linalg.solve(bend, slope) - np.linalg.slogdet(bend)[1])
