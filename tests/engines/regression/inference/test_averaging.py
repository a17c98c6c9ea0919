"""The fit beside the posterior that it stands for, and Student's t where that is exact."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import bayestf as bt
from tests.support import small_tables
from validation.simulators.panels import model_of
from validation.studies.default_coverage import Cell


@pytest.mark.parametrize("shape", ["none", "narrow"])
def test_the_fit_is_the_mixture_over_a_fine_grid(shape):
    """Brute force over noise, ratio and length, with a flat prior on the noise's standard deviation."""
    model, _ = Cell(12, 1, shape).simulate(np.random.default_rng(0))
    fit, regression = model.fit(), model._specification.regression
    mode, (_, shortest, longest) = fit._engine.fitted.posterior.hyper, regression.space.boxes[0]
    axes = mode[0] + np.arange(-4, 2, 0.2), np.arange(-10, 13, 1.0), np.linspace(shortest, longest, 13)[1::2]
    logs, means, variances = [], [], []
    for z in map(np.array, itertools.product(*axes)):
        logs.append(regression.log_marginal(z)[0] + z[0] + stats.norm.logpdf(z[1], 0, 3))
        given = regression.given(z)
        means.append(given.latent()[1:])
        variances.append(((regression.columns.to_latent[0] @ given.root) ** 2).sum(axis=1)[1:])
    weights = np.exp(np.array(logs) - max(logs))
    mean, within = (np.average(values, 0, weights) for values in (means, variances))
    # The posterior is Student's t with 9 degrees of freedom, whose scale the fit gives as its standard error.
    scale = np.sqrt(within * 7 / 9 + np.average((means - mean) ** 2, 0, weights))
    curve = fit.curve()
    assert_allclose(curve["estimate"], mean, atol=0.02 * scale.min())
    assert_allclose(curve["se"], scale, rtol=0.03)


@pytest.mark.sampling
def test_the_fit_tells_the_story_of_nuts(small_fit, small_posterior):
    fitted, sampled = small_fit.curve(), small_posterior.curve()
    assert (abs(fitted["estimate"] - sampled["estimate"]) < 0.5 * sampled["se"]).all()
    assert_allclose(fitted["se"], sampled["se"], rtol=0.25)


def test_a_trend_in_a_panel_has_the_interval_of_the_periods_means():
    data, _ = small_tables(periods=9, series=5)
    found = bt.GAM("y ~ year", data, time="year", series="site", errors="exchangeable").fit().params.loc["year"]
    exact = smf.ols("y ~ year", data.groupby("year", as_index=False)["y"].mean()).fit().conf_int().loc["year"]
    assert_allclose(found[["lower", "upper"]], exact, atol=1e-4 * found["se"])


def test_the_mean_of_few_groups_has_their_degrees_of_freedom():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(list("abcd"), 30), "y": rng.normal(0, 2, 4).repeat(30) + rng.normal(size=120)})
    found, means = bt.GAM("y ~ (1 | g)", data).fit().params.loc["Intercept"], data.groupby("g")["y"].mean()
    assert_allclose(found[["lower", "upper"]], stats.t.interval(0.95, 3, means.mean(), means.sem()), rtol=1e-3)


@pytest.mark.parametrize(("options", "criterion"), [({"shrink": False}, "reml"), ({}, "gcv"), ({}, "ml")])
@pytest.mark.filterwarnings("ignore:The published GCV")
def test_the_published_methods_stay_at_the_mode(options, criterion):
    fit = model_of(*small_tables(), errors="exchangeable", **options).fit(criterion)
    fitted, curve = fit._engine.fitted, fit.curve()
    assert_allclose(fitted.latent.mean, fitted.model.given(fitted.posterior.hyper).latent())
    assert_allclose(curve["upper"] - curve["estimate"], stats.norm.ppf(0.975) * curve["se"])


def test_totals_on_short_panels_hold_their_level():
    rng, cell = np.random.default_rng(0), Cell(8, 4, "none", weather="real")
    totals = pd.concat([cell.simulate(rng)[0].fit().total() for _ in range(150)])
    misses = ((totals["lower"] > 0) | (totals["upper"] < 0)).sum()
    assert misses <= stats.binom.isf(0.01, 150, 0.05)
