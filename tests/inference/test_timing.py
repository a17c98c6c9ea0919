"""Probabilities, discoveries and dates, on draws whose answers can be counted."""

import numpy as np
from numpy.testing import assert_allclose

from bayestf.inference import timing


def box(first, last, height=1.0):
    return height * ((first <= np.arange(30)) & (np.arange(30) <= last))


def test_an_effect_is_a_tenth_of_the_largest_in_its_own_draw():
    draws = np.array([[1, 0.09, -0.1], [0.01, 0.01, 0], [0, 0, 0], [-5, 0.4, 0.5]])
    assert_allclose(timing.probabilities(draws), [[0.5, 0.25, 0.25], [0.25, 0, 0.25]])


def test_discoveries_are_the_most_positions_under_the_false_share():
    chances = np.array([[0.99, 0.0, 0.88, 0.5, 0.7], [0.0, 1.0, 0.0, 0.1, 0.0]])
    assert list(timing.discoveries(chances, 0.05)) == [1, -1, 1, 0, 0]
    assert list(timing.discoveries(chances, 0.11)) == [1, -1, 1, 0, 1]
    assert list(timing.discoveries(np.array([[1.0] * 30 + [0.4], [0.0] * 31]), 0.05)) == [1] * 30 + [0]
    assert not timing.discoveries(0.9 * chances, 0.05).any()


def test_dates_come_from_each_draws_own_window():
    draws = np.array([box(first, 12) + box(20, last, -2) for first in (4, 5, 5, 6) for last in (24, 25)])
    strongest, other = timing.dated_windows(draws.mean(axis=0), draws, 0.95)
    assert (strongest.sign, strongest.start, strongest.end) == (-1, (20, 0, 20, 20), (25, 0.5, 24, 25))
    assert (other.sign, other.probability, other.start.lower, other.start.upper) == (1, 1, 4, 6)
    assert (other.peak.lower, other.peak.upper) == (4, 12)  # every day of a flat window is its peak


def test_an_unlikely_second_window_is_not_listed():
    draws = np.array([box(3, 8) + box(20, 25, 0.9 * (i % 2)) for i in range(10)])
    assert len(timing.dated_windows(draws.mean(axis=0), draws, 0.95)) == 1


def test_quantiles_and_peaks_of_weights():
    weights = np.array([0.05, 0.2, 0.05, 0.01, 0.2, 0.4, 0.09])
    assert timing.quantile_places(np.tile(weights, (5, 1)), 0.5, 0.95) == (4, 0, 4, 4)
    assert timing.peak_stretches(weights) == [(1, slice(0, 3)), (5, slice(3, 7))]
