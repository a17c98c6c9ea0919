"""Where a curve could be least, given draws of a spline for it.

Quantiles of each draw's own minimum miss that of a lopsided curve, because smoothing moves it to the flatter side. So
the interval holds every point that is not significantly above some other point, as in Gupta's subset selection.
"""

import numpy as np
import scipy

from bayestf.core.arrays import Array


def with_detail(draws: Array, points: Array, knots: Array, rng: np.random.Generator) -> Array:
    """Draws at even `points` from the first knot to the last, plus what a spline leaves out between its knots.

    That is integrated Brownian motion, held at zero on the knots, and as rough as each draw is itself.
    """
    roughness = np.sqrt((np.diff(draws, 2) ** 2).sum(axis=1, keepdims=True) / (len(knots) - 2))
    paths = rng.standard_normal(draws.shape).cumsum(axis=1).cumsum(axis=1)
    on_knots = scipy.interpolate.CubicSpline(points, paths, axis=1)(knots)
    smooth = scipy.interpolate.CubicSpline(knots, on_knots, axis=1, bc_type="natural")(points)
    return draws + roughness * (paths - smooth)


def could_be_least(draws: Array, level: float) -> Array:
    """For each column of the draws."""
    mean = draws.mean(axis=0)
    centred, found = draws - mean, np.zeros(len(mean), bool)
    for point in range(len(mean)):
        errors = centred[:, [point]] - centred
        se = np.maximum(errors.std(axis=0), 1e-300)
        found[point] = ((mean[point] - mean) / se).max() <= np.quantile((errors / se).max(axis=1), level)
    return found
