"""The test against single windows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import bayestf as bt
from bayestf.inference.score_test import _STRENGTHS, _scanned
from bayestf.terms.base import Scan
from bayestf.terms.driver_curve import flat_windows


@pytest.mark.parametrize("size", [1, 2, 12, 61, 365, 2000])
def test_every_window_resembles_a_scanned_one(size):
    shapes, rng = flat_windows(size).shapes, np.random.default_rng(0)
    assert shapes.shape[1] < 600
    for width in rng.integers(max(size // 60, 1), size + 1, 50):
        window = np.roll(np.arange(size) < width, rng.integers(size - width + 1))
        assert (window @ shapes / np.sqrt(width * shapes.sum(axis=0))).max() > 0.7


def test_the_tabulated_bayes_factor_is_the_ratio_of_densities():
    rng = np.random.default_rng(0)
    shapes, residuals, weights = rng.standard_normal((6, 4)), 2 * rng.standard_normal((6, 5)), np.arange(1, 5) / 10
    shapes /= np.linalg.norm(shapes, axis=0)
    covs = [[np.eye(6) + strength * np.outer(own, own) for own in shapes.T] for strength in _STRENGTHS]
    logs = np.array([[multivariate_normal.logpdf(residuals.T, cov=cov) for cov in row] for row in covs])
    expected = logsumexp(logs, b=weights[:, None] / len(covs), axis=(0, 1)) - multivariate_normal.logpdf(
        residuals.T, cov=np.eye(6)
    )
    assert_allclose(_scanned(Scan(shapes, weights), residuals, 10**9), expected, atol=0.01)


def fit_of(rng, days, effect):
    """A search of a year, whose first half varies three times as much."""
    weather = lfilter([1], [1, -0.7], rng.standard_normal((25, 365)), axis=1) * np.where(np.arange(365) < 180, 3, 1)
    signal = weather[:, days].mean(axis=1)
    data = pd.DataFrame({"year": range(25), "y": effect * signal / signal.std() + rng.standard_normal(25)})
    return bt.TransferFunction("y ~ 1", data, time="year", drivers=[bt.Matrix("temp", pd.DataFrame(weather))]).fit()


def test_a_short_window_in_the_quiet_season_of_a_long_search_is_found():
    rng = np.random.default_rng(0)
    assert np.median([fit_of(rng, slice(250, 270), 2).test(seed=0).pvalue for _ in range(7)]) < 0.001
