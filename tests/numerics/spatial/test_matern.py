"""Matérn errors and smooths, by every route, against the dense oracle."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import bayestf as bt
from bayestf.numerics.spatial.matern import Correlation
from bayestf.numerics.spatial.vecchia import nearest_earlier
from tests.oracle import Dense, assert_gradients, assert_matches_oracle, kriging, somewhere
from tests.support import SURVEY_LAYOUTS, small_tables, survey_model, survey_table
from validation.simulators.panels import model_of
from validation.simulators.surveys import matern

COUPLINGS = [(False, False), (True, False), (False, True), (True, True)]


@pytest.mark.parametrize("nu", [0.05, 0.3, 0.5, 1, 1.5, 2.5, 7, 40, 50])
@pytest.mark.parametrize("count", [20, 5000])
def test_correlation_is_the_bessel_formula(nu, count):
    distances = np.append(0, np.geomspace(1e-3, 2, count))
    for scale in np.array([0.003, 0.1, 20]) / max(nu, 1):
        assert_allclose(Correlation(distances, nu, 2.0).at(scale, nu)[0], matern(distances, scale, nu), atol=2e-9)


def routed(route, layout, ar1, persistent, **options):
    """Vecchia's approximation is exact when every earlier row is a neighbour."""
    model = survey_model(layout, ar1=ar1, persistent=persistent, neighbours=130, **options)
    model._specification.regression.spatial.route = route
    return model


def solver_options(layout, ar1, persistent):
    exact = ["dense"] + ["grid"] * (not ar1 or layout != "repeated") if ar1 or persistent else ["blocks"]
    return [*exact, "vecchia"]


CASES = [
    (route, layout, *coupling)
    for layout, coupling in itertools.product(SURVEY_LAYOUTS, COUPLINGS)
    for route in solver_options(layout, *coupling)
]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_every_route(case):
    model = routed(*case)
    assert_matches_oracle(model)
    regression, z = somewhere(model)
    dense, fit, units = Dense(regression, z), regression.given(z), regression.units
    rows = np.arange(len(dense.y))
    assert_allclose(fit.precision.entries(rows[:, None], rows), np.linalg.inv(dense.V), atol=1e-7)
    assert_allclose(fit.precision.entries(rows, rows), np.linalg.inv(dense.V).diagonal(), atol=1e-7)
    expected = [dense.logliks()[0] - dense.logliks(units.of_row != unit)[0] for unit in range(len(units.labels))]
    assert_allclose(fit.draw_with_loglik(np.random.default_rng(0))[1], expected, atol=1e-6)
    draws = regression.errors.simulate(fit.values, np.random.default_rng(0), 5000)
    white = np.linalg.solve(np.linalg.cholesky(dense.V), draws)
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 5.5 * np.sqrt(2 / 5000)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 0.8])
@pytest.mark.parametrize("nugget", [True, False])
def test_fixed_smoothness_with_and_without_a_nugget(nu, nugget):
    assert_matches_oracle(survey_model("missing", nu=nu, nugget=nugget, ar1=True, persistent=True))


@pytest.mark.parametrize("vecchia", [False, True])
def test_smooths_random_effects_and_a_field_combine(vecchia):
    formula = "z ~ s(x, y, k=8) + s(f2, by=boat, k=4) + (1 + x | period)"
    assert_matches_oracle(survey_model("repeated", formula, vecchia=vecchia, neighbours=40))


def test_a_transfer_function_with_random_curves_a_smooth_and_matern_errors():
    (data, c), rng = small_tables("unbalanced", series=6, variation=0.5), np.random.default_rng(0)
    place = pd.DataFrame(rng.uniform(size=(6, 2)), data["site"].unique(), ["east", "north"])
    data = data.join(place, on="site").assign(age=rng.uniform(size=len(data)))
    assert_matches_oracle(
        model_of(data, c, "y ~ s(age, k=5)", vary="smooth", errors=bt.Matern("east", "north"), ar1=True)
    )


@pytest.mark.parametrize("errors", ["independent", "diagonal"])
@pytest.mark.parametrize("time", [None, "period"])
@pytest.mark.parametrize("random", ["", "+ (1 + y | period)"])
def test_rows_apart(errors, time, random):
    data = survey_table("repeated")
    assert_matches_oracle(bt.GAM(f"z ~ s(x) + s(y, bs='ps') {random}", data, time=time, series="boat", errors=errors))


def test_vecchia_with_few_neighbours_is_near_and_has_its_own_gradient():
    data = survey_table("changing", sites=300, periods=2)
    (exact, z), rough = (
        somewhere(survey_model(data=data)),
        survey_model(data=data, vecchia=True)._specification.regression,
    )
    assert 1e-4 < abs(rough.log_marginal(z)[0] - exact.log_marginal(z)[0]) < 2
    assert_gradients(
        survey_model("changing", ar1=True, vecchia=True, neighbours=3)._specification.regression,
        np.append(z[:4], [0.5, 0]),
    )


def test_neighbours_are_the_nearest_earlier_points():
    points = np.random.default_rng(0).uniform(size=(300, 2))
    for i, found in enumerate(nearest_earlier(points, 7)):
        assert list(found[found >= 0]) == list(np.argsort(np.linalg.norm(points[:i] - points[i], axis=1))[:7])


@pytest.mark.parametrize("formula", ["z ~ s(x, k=5) + offset(y)", "z ~ x + (1 + y | boat)"])
@pytest.mark.parametrize("vecchia", [False, True])
@pytest.mark.parametrize(("ar1", "persistent"), COUPLINGS)
def test_kriging(ar1, persistent, vecchia, formula):
    """At a fitted site and a new one; in a sampled period, in one that was skipped, and in a later one."""
    # The oracle loses its digits if the persistent field's variance runs away.
    data, priors = survey_table("repeated"), {"sigma2_persistent": bt.priors.LogNormal(-1, 0.5)} if persistent else {}
    fit = survey_model(
        priors=priors, data=data, formula=formula, ar1=ar1, persistent=persistent, vecchia=vecchia, neighbours=70, nu=1
    ).fit()
    new = pd.DataFrame({"x": [data["x"][0], 0.4, 0.4, 0.6], "y": [data["y"][0], 0.5, 0.5, 0.2], "period": [1, 2, 3, 6]})
    new["boat"] = list("abca")
    regression, design = fit._engine.fitted.model, fit._engine.fitted.alignment.new_design(new, {})
    dense, panel, size = Dense(regression, fit._engine.fitted.posterior.hyper), regression.panel, len(data)
    points, times = (
        np.vstack([panel.design.sites, new[["x", "y"]]]),
        np.append(panel.steps[panel.period], new["period"] - 1),
    )
    prior = scipy.linalg.block_diag(dense.K, dense.G, dense.field(points, times, points, times))
    rows = np.hstack([dense.X, dense.Z, np.eye(size, size + 4)])
    flat = np.pad(dense.flat, ((0, len(prior) - len(dense.K)), (0, 0)))
    smoother, cov = kriging(rows, prior, flat, dense.named["nugget"] * np.eye(size))
    effects = [term.grouping_of(design).matrix.toarray() for term in regression.random_terms]
    smooth = np.hstack([design.dense(), *effects, np.zeros((4, size + 4))])
    field = np.eye(4, len(prior), len(prior) - 4)
    for part, matrix in (("smooth", smooth), ("field", field), ("total", smooth + field)):
        table = fit.predict(new, part=part)
        assert_allclose(table["estimate"], matrix @ smoother @ dense.y + design.offset * (part != "field"), atol=1e-6)
        assert_allclose(table["se"] ** 2, np.diag(matrix @ cov @ matrix.T), atol=1e-6)
        assert_allclose(table["upper"] - table["estimate"], 1.959964 * table["se"], atol=1e-6)
    assert_allclose(fit.predict(new, interval="prediction")["se"] ** 2, table["se"] ** 2 + dense.named["nugget"])
