"""Joint draws of the field at new places: a draw from its prior, plus the kriging of what that draw misses."""

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array, Index, in_pieces
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.residuals import spatial_errors
from bayestf.engines.regression.generalized.laplace import WorkingFit
from bayestf.engines.regression.prediction.linear import random_parts
from bayestf.numerics.spatial.kriging import RandomField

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
