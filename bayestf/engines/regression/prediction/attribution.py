"""How much of the response is owed to a surface's values in some range, against the value at which it is least.

It looks backward in time, as in Gasparrini and Leone (2014): each row's response is set beside what it would have been,
had those values in its own window been at the optimum. For the upper limit each draw has its own optimum. Noise
alone deepens a draw's dip, so for the lower limit all have the estimate's, against which the fraction can only be less.
"""

import ast
from collections.abc import Callable, Sequence
from functools import reduce
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError
from bayestf.data.drivers.windows import cut_windows
from bayestf.data.formula.splines import row_products
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.draws import affordable_draws, estimate_and_draws
from bayestf.engines.regression.prediction.random_draws import pieces
from bayestf.inference.uncertainty import SampledUncertainty, Uncertainty, fixed_rng
from bayestf.io.columns import logged_column
from bayestf.numerics.grouping import Grouping
from bayestf.responses.base import IDENTITY
from bayestf.terms.modified import ModifiedPart
from bayestf.terms.surface import summed_functions

Combine: TypeAlias = Callable[[Sequence[Uncertainty]], Uncertainty]
"""From an effect in each of a model's regressions to that on its mean."""


def why_not_attributable(fitted: Fitted, name: str) -> str | None:
    response = fitted.alignment.description.formula.response.node
    is_bent = any(isinstance(node, ast.Call | ast.Pow) for node in ast.walk(response))
    if is_bent and not (fitted.link == IDENTITY and logged_column(fitted.response)):
        return f"A fraction needs a count, an amount or log(column), and the response is {fitted.response}."
    for part in fitted.model.panel.design.parts:
        if isinstance(part, ModifiedPart) and name in part.other_drivers:
            return f"{name!r} also changes the curve of {part.driver!r}, so its own surface is not all of its effect."
    return None


def attributable_table(
    fits: Sequence[Fitted], combine: Combine, name: str, grid: Array, low: float, high: float, level: float
) -> pd.DataFrame:
    """The optimum is sought among the values of `grid`."""
    if reason := why_not_attributable(fits[-1], name):
        raise BayestfError(f"{reason} Use scenario().")
    size, rng, whole = affordable_draws(fits, 2000), fixed_rng(), np.ones((1, len(fits[0].term(name).labels)))
    vectors = [estimate_and_draws(fitted, size, rng)[0] for fitted in fits]
    exposures = [
        SampledUncertainty(fitted.applied(own, fitted.reading(name).effects(grid, whole)[0], {}))
        for fitted, own in zip(fits, vectors, strict=True)
    ]
    optima = grid[combine(exposures).sample(size).argmin(axis=1)]
    own, common = (
        SampledUncertainty(values[1:]).band(level)._replace(estimate=values[0])
        for values in (_owed(fits, vectors, name, at, low, high) for at in (optima, np.full(1 + size, optima[0])))
    )
    band = own._replace(lower=np.minimum(own.lower, common.lower), upper=np.maximum(own.upper, common.upper))
    return band.table(pd.Index(["fraction", "number"], name=name))


def _owed(fits: Sequence[Fitted], vectors: list[Array], name: str, optima: Array, low: float, high: float) -> Array:
    """The fraction and the number, for each of the vectors."""

    last = fits[-1]  # a hurdle's zeros have nothing to attribute
    is_logged = last.link == IDENTITY and bool(logged_column(last.response))
    amounts = np.exp(last.model.panel.y) if is_logged else last.model.panel.y
    if amounts.min() < 0:
        raise BayestfError(f"A fraction needs a count or an amount, and {last.response} is negative. Use scenario().")
    number = np.zeros(len(optima))
    places = [pd.Index(own.alignment.used).get_indexer(last.alignment.used) for own in fits]
    cut = cut_windows(last.driver(name), last.driver(name).record, last.alignment.rows, last.alignment.used)
    counted = cut.in_history & (cut.windows >= low) & (cut.windows <= high)
    for rows in pieces(np.arange(len(amounts))):
        excess = [
            _excess(fitted, drawn, name, own[rows], optima, counted[cut.window_of_row[rows]].astype(float))
            for fitted, drawn, own in zip(fits, vectors, places, strict=True)
        ]
        if last.link == IDENTITY and not is_logged:
            number += excess[0].sum(axis=1)
            continue
        ratios = (_ratio(fitted, own[rows], part) for fitted, own, part in zip(fits, places, excess, strict=True))
        number += (1 - reduce(np.multiply, ratios)) @ amounts[rows]
    return np.column_stack([number / amounts.sum(), number])


def _excess(fitted: Fitted, vectors: Array, name: str, rows: Index, optima: Array, counted: Array) -> Array:
    """What the `counted` values add to the linear predictor, beyond the optimum: (draws, rows)."""
    design = fitted.model.panel.design.take(rows)
    surface, windows = design.surface(name), design.term(name).columns.dense()
    assert surface is not None

    def through_slopes(weights: Array) -> Array:
        fixed, random = np.zeros((len(rows), len(fitted.latent.mean))), {}
        fixed[:, design.slices[name]] = weights
        for part in design.modified(name):
            fixed[:, design.slices[part.name]] = row_products(weights @ part.shapes, part.spline(part.seen))
        if variation := fitted.model.variations.get(name):
            random[variation.name] = Grouping(design.series, len(variation.levels), weights).matrix
        return fitted.applied(vectors, fixed, random)

    coefficients = vectors[:, design.slices[surface.name]]
    by_shape = coefficients.reshape(len(vectors), surface.shapes.shape[1], -1)
    at_optima = np.einsum("dpk,dk->dp", by_shape, surface.spline(optima[:, None])) @ (counted @ surface.shapes).T
    bending = coefficients @ summed_functions(surface.spline, surface.shapes, windows, counted).T - at_optima
    return through_slopes(counted * windows) - optima[:, None] * through_slopes(counted) + bending


def _ratio(fitted: Fitted, rows: Index, excess: Array) -> Array:
    """Of the mean without the excess to the mean with it. An identity link is here that of a logged response."""
    if fitted.link == IDENTITY:
        return np.exp(-excess)
    linear = fitted.conditional.linear[rows]
    return fitted.link.inverse(linear - excess) / fitted.link.inverse(linear)
