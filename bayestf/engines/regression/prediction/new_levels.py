"""Draws of the effects of series and levels that were not fitted. All rows of one such level share them."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.model.variables import loading_variables
from bayestf.engines.regression.prediction.linear import has_new_levels, new_intercept_variance
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.linalg import square_root
from bayestf.terms.design import Design
from bayestf.terms.effects import FormulaEffects, RandomTerm
from bayestf.terms.loadings import Loadings


class NewLevels:
    def __init__(
        self, fitted: Fitted, new: pd.DataFrame, design: Design, vectors: Array, hypers: Index, rng: np.random.Generator
    ) -> None:
        self._drawn: list[tuple[Index, Array, Callable[[Design], Array]]] = []
        """Each row's place among some new levels, their effects (levels, width, draws), and the columns of those."""
        if not has_new_levels(design):
            return
        model, rows = fitted.model, fitted.alignment.new_rows(new)
        series = rows.series_labels[0]
        levels = {own.term.name: own.levels_of(rows.column, np.arange(len(new)))[0] for own in fitted.alignment.effects}

        def add(codes: Index, is_new: Array, roots: Array, columns: Callable[[Design], Array]) -> None:
            """`roots` has a factor of the effects' covariance for each draw, or one for all."""
            found, level = np.unique(codes[is_new], return_inverse=True)
            limits.require_memory("These new levels", 16.0 * len(found) * len(hypers) * roots.shape[1], "Use fewer.")
            if found.size:
                place = np.full(len(codes), -1)
                place[is_new] = level
                effects = roots @ rng.standard_normal((len(hypers), roots.shape[2], len(found)))
                self._drawn.append((place, np.ascontiguousarray(effects.T), columns))

        # A few of a posterior's variances stand in for all of them.
        states = [model.state(z).errors.random for z in fitted.hyper_draws[hypers[: 50 if fitted.hypers_vary else 1]]]
        for term in model.random_terms:
            roots = np.array([square_root(own[term.name]) for own in states])
            codes = levels[term.term] if isinstance(term, FormulaEffects) else series
            roots = roots[np.arange(len(hypers)) % len(roots)] if len(roots) > 1 else roots
            add(codes, term.grouping_of(design).level < 0, roots, partial(_columns, term))
        for driver, (_, sd) in loading_variables(model).items():
            roots = (vectors[1:, design.slices[driver]] * vectors[1:, sd.where, None])[..., None]
            add(series, design.series < 0, roots, partial(_columns, model.loadings[driver]))
        if fitted.alignment.own_intercepts and (design.series < 0).any():
            root = np.full((1, 1, 1), np.sqrt(new_intercept_variance(fitted)))
            add(series, design.series < 0, root, lambda own: np.ones((len(own.series), 1)))

    def on(self, design: Design, rows: Index) -> Array | float:
        """(draws, rows), for the design of these rows."""
        total: Array | float = 0.0
        for place, effects, columns in self._drawn:
            total = total + Grouping(place[rows], len(effects), columns(design)).spread(effects).T
        return total


def _columns(term: RandomTerm | Loadings, design: Design) -> Array:
    return term.grouping_of(design).columns
