"""What is chosen from the data before a fit: degrees, ranks, scales, and the shapes that smooths share with drivers.

A penalty would shrink such a shape, and what it took from the smooth would pass for the driver's effect, by many
standard errors. So those few shapes are left unpenalized, much as in the method called spatial+.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import scipy.linalg

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.engines.regression.inference.estimate import optimum
from bayestf.engines.regression.model.columns import PlacedTerm
from bayestf.engines.regression.model.regression import Regression
from bayestf.terms.forms import MOST_DEGREE, AlmonCurve
from bayestf.terms.random_curves import General, Multiplicative

_SHARED = 0.2
"""The part of a driver's variance, beyond chance, from which a smooth shares it."""


def with_choices(model: Regression) -> Regression:
    """The model with all such choices made afresh, one driver after another."""
    if model.settings.chosen:
        model = model.changed(chosen={})
    if (twin := model.twin()) is not model:
        chosen = with_choices(twin).settings.chosen
        return model.changed(chosen=chosen) if chosen else model
    with model.threads():
        if shapes := shared_shapes(model):
            model = _choosing(model, **shapes)
        for term in model.panel.design.terms:
            if isinstance(term, AlmonCurve) and term.form.degree is None:
                model = _with_degree(model, term)
        for name, variation in model.variations.items():
            if isinstance(variation, General | Multiplicative):
                model = _with_scales(model, name)
            if isinstance(variation, General) and variation.curve.rank is None:
                model = _with_rank(model, name, variation.most_rank)
    return model


def _choosing(model: Regression, **values: object) -> Regression:
    return model.changed(chosen={**model.settings.chosen, **values})


def _scored(model: Regression, key: str, options: Iterable[int], criterion: str) -> Iterator[tuple[float, Regression]]:
    """The criterion of each option's maximum-likelihood fit, for as long as the data can carry them."""
    price = 2 if criterion == "aic" else math.log(len(model.panel.y))
    for i, option in enumerate(options):
        try:
            candidate = _choosing(model, **{key: option})
            z = optimum(candidate, "ml").z
        except BayestfError:
            if not i:
                raise
            return
        if i and candidate.errors.is_singular(candidate.errors.values(z)[0]):
            return
        parameters = candidate.reduction.n_flat + candidate.free_parameters
        yield price * parameters - 2 * candidate.log_profile(z)[0], candidate


def _with_degree(model: Regression, term: AlmonCurve) -> Regression:
    if next(curve.shared for curve in model.curves if curve.name == term.name):
        room = len(model.panel.steps) - model.columns.shared_flat
        if model.errors.structure.free_weights:
            room -= model.layout.n_series - 1
    else:
        room = len(model.panel.y) - model.reduction.n_flat
    # Near saturation any criterion prefers the largest model, so half of the room is left to the noise.
    highest = min(term.lowest_degree + min(len(term.labels) - 1, max(room // 2, 0)), MOST_DEGREE)
    scored = _scored(model, f"{term.name}_degree", range(term.lowest_degree, highest + 1), term.form.criterion)
    return min(scored, key=lambda pair: pair[0])[1]


def _with_scales(model: Regression, name: str) -> Regression:
    """The sizes of the departures and of the noise, from the same model with Γ ∝ I."""
    simple = model.with_variation(name, "identity")
    z = optimum(simple, "reml").z
    noise = simple.errors.best_average(simple.errors.values(z)[0])[1]
    scale = max(simple.parameters.reported(z)[f"{name}_vary_sd"], 0.1 * math.sqrt(noise))
    key, value = ("vary_scale", scale) if isinstance(model.variations[name], General) else ("noise", noise)
    return _choosing(model, **{f"{name}_{key}": float(value)})


def _with_rank(model: Regression, name: str, most: int) -> Regression:
    """The rank goes up for as long as BIC falls."""
    best = math.inf
    for score, candidate in _scored(model, f"{name}_rank", range(1, max(most, 1) + 1), "bic"):
        if score >= best:
            break
        best, model = score, candidate
    return model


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
