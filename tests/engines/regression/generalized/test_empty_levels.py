"""A year with no catch, or with no empty tow."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayestf as bt
from bayestf.core.errors import collected_warnings
from tests.graphs import evaluate, variables_at

GRID = pd.DataFrame({"area": 1 / 3, "zone": list("abc"), "depth": 1050.0})


def tows(empty=2013, full=2015):
    """Six years of simulated tows. Zone b is empty in 2011."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": np.repeat(range(2010, 2016), 90), "zone": list("abc") * 180})
    is_caught = ((rng.random(540) < 0.6) | (table["year"] == full)) & (table["year"] != empty)
    is_caught &= (table["year"] != 2011) | (table["zone"] != "b")
    return table.assign(catch=is_caught * rng.gamma(2, 2, 540), depth=rng.uniform(1000, 1100, 540))


@pytest.mark.parametrize("family", ["hurdle_gamma", "tweedie"])
@pytest.mark.parametrize(
    ("formula", "empty"),
    [("C(year)", 2013), ("C(year) + depth", 2010), ("0 + C(year) + depth", 2013), ("C(year) * zone", 2013)],
)
def test_an_index_has_every_year(family, formula, empty, tmp_path):
    data = tows(empty)
    with collected_warnings() as said:
        fit = bt.GAM(f"catch ~ {formula}", data, time="year", family=family).fit()
        index = bt.load(fit.save(tmp_path / "fit.nc")).aggregate(GRID, "area", by="year")
    assert not said
    assert index.loc[empty, "estimate"] < 0.1
    assert index.loc[empty, "upper"] < 1
    assert (index["se"] < (index["upper"] - index["lower"]) / 3).all()
    others, by_year = index.drop(empty), data.groupby("year")["catch"]
    assert_allclose(others["estimate"], by_year.mean().drop(empty), rtol=0.04)
    assert_allclose(others["upper"] - others["lower"], 4 * by_year.sem().drop(empty), rtol=0.45)


def test_a_series_with_no_catch_has_a_prediction_in_a_hurdle():
    data = tows(None, None).assign(catch=lambda rows: rows["catch"] * (rows["zone"] != "c"))
    fit = bt.GAM("catch ~ 1", data, time="year", series="zone", family="hurdle_gamma", errors="independent").fit()
    assert_allclose(fit.predict(GRID)["estimate"], data.groupby("zone")["catch"].mean(), atol=0.03)
    with pytest.raises(bt.BayestfError, match="'d' is not in the fitted data"):
        fit.positive.predict(GRID.assign(zone="d"))


@pytest.mark.parametrize("reference", ["a", "b"])
def test_an_empty_level_has_half_an_event_and_leaves_the_others_alone(reference):
    data = pd.DataFrame({"g": np.repeat(["a", "b"], 40), "n": np.append(np.arange(40) % 5, np.zeros(40))})
    fit = bt.GAM(f"n ~ C(g, ref='{reference}')", data, family="poisson").fit()
    assert_allclose(np.exp(fit.predict(data[::40], scale="link")["estimate"]), [2, 0.5 / 40], rtol=1e-4)
    assert "half an event: 40 rows" in " ".join(str(fit.model).split())


@pytest.mark.sampling
@pytest.mark.slow
def test_the_posterior_of_an_empty_level_is_jeffreys():
    data = pd.DataFrame({"g": np.repeat(["a", "b"], 40), "n": np.append(np.arange(40) % 5, np.zeros(40))})
    model = bt.GAM("n ~ 0 + g", data, family="poisson")
    with collected_warnings():
        logs = model.sample(1500, chains=2, seed=1).idata["posterior"]["g[b]"].to_numpy().ravel()
    # With an effective size of 400, a quantile's probability has a standard error of at most 0.025.
    assert_allclose(stats.gamma(0.5, scale=1 / 40).cdf(np.exp(np.quantile(logs, [0.5, 0.9]))), [0.5, 0.9], atol=0.075)
    graph = model.to_pymc()
    points = [dict.fromkeys(graph.initial_point(), np.array(value)) for value in (0.0, -0.5)]
    for point in points:
        log_rate = variables_at(graph, ["g[b]"], point)["g[b]"]
        assert evaluate(graph, graph.potentiallogp, point) == pytest.approx(0.5 * log_rate)


def test_many_small_sets_get_no_half_events():
    """They would dilute the effect, which the sets with only zeros say nothing about."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(100), 4), "x": rng.normal(size=400)})
    data["n"] = rng.poisson(0.15 * np.exp(0.5 * data["x"]))
    with collected_warnings():
        whole, informative = (
            bt.GAM("n ~ x + C(id)", rows, family="poisson").fit().params.loc["x", "estimate"]
            for rows in (data, data[data.groupby("id")["n"].transform("sum") > 0])
        )
    assert whole == pytest.approx(informative, abs=1e-3)
