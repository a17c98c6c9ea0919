"""Joint draws of what new rows share: the field, and the effects of series and levels that were not fitted."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array, Index, in_pieces
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.residuals import spatial_errors
from bayestf.engines.regression.generalized.laplace import WorkingFit
from bayestf.engines.regression.model.variables import loading_variables
from bayestf.engines.regression.prediction.linear import has_new_levels, new_intercept_variance, random_parts
from bayestf.numerics.grouping import Grouping
from bayestf.numerics.linalg import square_root
from bayestf.numerics.spatial.kriging import RandomField
from bayestf.terms.design import Design
from bayestf.terms.effects import FormulaEffects, RandomTerm
from bayestf.terms.loadings import Loadings

_GROUPS = 16
"""The draws of a group share their frequencies; and in a posterior, the field's variance and range."""


class FieldDraws:
    """`vectors` are the estimate and the draws of `estimate_and_draws`. The estimate gets the kriged field alone."""

    def __init__(
        self, fitted: Fitted, vectors: Array, hypers: Index, new_steps: Array, rng: np.random.Generator
    ) -> None:
        model, errors = fitted.model, spatial_errors(fitted)
        places, groups = errors.places, np.array_split(np.arange(1, len(vectors)), min(_GROUPS, len(hypers)))
        limits.require_memory("Drawing this field", 32.0 * len(vectors) * len(places.period), "Ask for fewer draws.")
        is_drawn = bool(model.distribution) and fitted.is_posterior  # then the draws hold the latent errors
        self._model, self._fit = model, None if is_drawn else fitted.conditional
        values = [errors.values(fitted.hyper_draws[hypers[group[0] - 1]])[0] for group in groups]
        steps, centre = np.union1d(places.steps, new_steps), places.sites.mean(axis=0)
        self._priors = [
            RandomField(own, centre, errors.spacing, steps, len(group), rng)
            for own, group in zip(values, groups, strict=True)
        ]

        missed = (vectors[:, -len(places.period) :] if is_drawn else _errors_given(fitted, vectors)).T.copy()
        for period, step in enumerate(places.steps):
            for rows in pieces(np.flatnonzero(places.period == period)):
                missed[rows] -= self._prior(places.points[rows], step)
        own_noise = 1 / self._fit.row_weights[:, None] if isinstance(self._fit, WorkingFit) else 0.0
        for own, group in zip(values, groups, strict=True):
            missed[:, group] -= np.sqrt(own.replicate + own_noise) * rng.standard_normal((len(missed), len(group)))

        kriging = model.kriging(places.points[:1], places.steps[:1], self._fit)
        shares = np.hsplit(missed, [group[0] for group in groups[1:]]) if fitted.hypers_vary else [missed]
        self._prepared = [(own, kriging.prepared(own, share)) for own, share in zip(values, shares, strict=False)]

    def _prior(self, points: Array, step: float) -> Array:
        return np.hstack([np.zeros((len(points), 1)), *(field.at(points, step) for field in self._priors)])

    def at(self, points: Array, step: float) -> Array:
        """(estimate and draws, points)"""
        kriging = self._model.kriging(points, np.full(len(points), step), self._fit)
        kriged = np.hstack([kriging.predicted(values, prepared) for values, prepared in self._prepared])
        return (kriged + self._prior(points, step)).T


def pieces(rows: Index) -> list[Index]:
    """Few enough rows at a time for all their draws to take little memory."""
    return in_pieces(rows, 500)


def _errors_given(fitted: Fitted, vectors: Array) -> Array:
    design = fitted.model.panel.design
    y = fitted.conditional.columns.panel.y - design.offset
    return y - fitted.applied(vectors, design.dense(), random_parts(fitted, design))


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
