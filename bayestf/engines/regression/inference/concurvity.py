"""The shapes that a smooth shares with a driver, such as the season in s(time) and in the temperature.

A penalty would shrink such a shape, and what it took from the smooth would pass for the driver's effect, by many
standard errors. So those few shapes are left unpenalized, much as in the method called spatial+.
"""

import numpy as np
import scipy.linalg

from bayestf.core.arrays import Array
from bayestf.engines.regression.model.columns import PlacedTerm
from bayestf.engines.regression.model.regression import Regression

_SHARED = 0.2
"""The part of a driver's variance, beyond chance, from which a smooth shares it."""


def shared_shapes(model: Regression) -> dict[str, list[list[float]]]:
    """For `Settings.chosen`: each smooth's shapes, as combinations of its penalized columns."""
    design = model.panel.design
    drivers = [curve for curve in model.curves if curve.name not in design.smooths and curve.term.shrinks]
    smooths = [curve for curve in model.curves if curve.name in design.smooths and curve.prior]
    if not (drivers and smooths):
        return {}
    known = [design.fixed, *(curve.term.columns @ curve.basis.flat for curve in smooths)]
    formula = scipy.linalg.orth(np.hstack(known) / np.linalg.norm(np.hstack(known), axis=0))
    found = {f"{smooth.name}_unpenalized": _shapes_of(model, smooth, drivers, formula) for smooth in smooths}
    return {key: shapes.tolist() for key, shapes in found.items() if shapes.size}


def _shapes_of(model: Regression, smooth: PlacedTerm, drivers: list[PlacedTerm], formula: Array) -> Array:
    def beyond_formula(columns: Array) -> Array:
        return columns - formula @ (formula.T @ columns)

    columns, shapes = beyond_formula(smooth.term.columns @ smooth.basis.penalized), []
    size = columns.shape[1]
    for driver in drivers:
        room = len(model.panel.steps) - model.columns.shared_flat if driver.shared else len(columns) - formula.shape[1]
        sums = beyond_formula(driver.term.broad_sums())
        fits = np.linalg.lstsq(columns, sums)[0]
        left = ((sums - columns @ fits) ** 2).sum(axis=0) / ((sums**2).sum(axis=0) + 1e-300)
        if room >= 3 * size:
            shapes += list(fits.T[(left > 1e-4) & (left * room / (room - size) < 1 - _SHARED)])
    if not shapes:
        return np.zeros((0, size))
    # Shapes that all but repeat one another count once, and at least half of the smooth stays penalized.
    scaled = np.array([shape / np.linalg.norm(columns @ shape) for shape in shapes])
    _, singular, mixes = np.linalg.svd(columns @ scaled.T, full_matrices=False)
    return (mixes[singular > 0.1] @ scaled)[: size // 2]
