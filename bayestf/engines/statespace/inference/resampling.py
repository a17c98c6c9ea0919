"""Bootstraps of a state-space model, and filling in runs of whole steps from the rest.

Each draw is a θ estimated from resampled data, with states drawn at that θ given the real data.
"""

import math
from functools import cached_property

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_choice
from bayestf.engines.statespace.inference.estimate import NormalApproximation, estimate, fit_posterior
from bayestf.engines.statespace.model.starts import starting_point
from bayestf.engines.statespace.model.statespace import States, StateSpace
from bayestf.engines.statespace.model.written import Written
from bayestf.inference.bootstrap import Resampler
from bayestf.inference.crossval import Holdout, count_folds
from bayestf.numerics.kalman.filter import Kalman


class StateResampler(Resampler):
    refit = True
    unit = "step"
    remedy = "simplify the model, or use sample()"

    def __init__(self, model: StateSpace, theta: Array, kind: str) -> None:
        if kind == "case":
            raise BayestfError(
                'Steps cannot be resampled, since each depends on the last. Use "parametric" or "residual".'
            )
        require_choice("kind", kind, ("parametric", "residual", "hessian"))
        self.model, self.theta, self.kind = model, theta, kind
        self.width = sum(map(math.prod, model.latent_shapes.values()))
        self.normal = NormalApproximation(model, theta) if kind == "hessian" else None

    @cached_property
    def _fitted(self) -> Kalman:
        return self.model.kalman(self.theta)

    @cached_property
    def _white(self) -> Array:
        return self._fitted.white_innovations()

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        theta = self.normal.draws(rng, 1)[0] if self.normal else self._refitted(rng)
        given = States(self.model, theta)
        if not np.isfinite(given.kalman.loglik):
            raise BayestfError("The real data are impossible at its estimates.")
        return theta, given.draw(rng)

    def _refitted(self, rng: np.random.Generator) -> Array:
        y = _resampled(self._fitted, self._white, rng) if self.kind == "residual" else simulated(self._fitted, rng)
        other = self.model.with_y(y)
        found = estimate(other, [self.model.inside(self.theta)])
        theta = self.model.aligned(found.hyper, self.theta)
        if not found.converged or other.is_degenerate(theta):
            raise BayestfError("Its likelihood has no maximum that could be reached.")
        return theta


def simulated(fitted: Kalman, rng: np.random.Generator) -> Array:
    """New data, missing where the real data are."""
    return fitted.generator.simulate(len(fitted.y), rng)[1] + 0 * fitted.y


def _resampled(fitted: Kalman, white: Array, rng: np.random.Generator) -> Array:
    """The innovations bootstrap. It resamples whole steps or, if some are partly missing, single whitened values."""
    seen, drawn = np.isfinite(white), white.copy()
    where = seen.all(axis=1) if (seen.all(axis=1) == seen.any(axis=1)).all() else seen
    pool = white[where] - white[where].mean(axis=0)
    drawn[where] = rng.choice(pool / (pool.std() + 1e-300), len(pool))
    return fitted.rebuilt(drawn)


class StateHoldout(Holdout):
    """The observations run series after series."""

    def __init__(self, written: Written, theta: Array, folds: int | str | None) -> None:
        model = self._model = written.model
        self._twin, self._theta = written.twin().model, theta
        y = model.data.y
        has_value = np.isfinite(y).any(axis=1)
        size = count_folds(folds, int(has_value.sum()), "observed step")
        self._fold_of_step = np.maximum(np.cumsum(has_value) - 1, 0) * size // has_value.sum()
        self._series, self._step = np.nonzero(np.isfinite(y.T))
        self.fold, self.observed = self._fold_of_step[self._step], y[self._step, self._series]

    def predict(self, fold: int) -> tuple[Array, Array]:
        y = np.where((self._fold_of_step == fold)[:, None], np.nan, self._model.data.y)
        rest = self._model.with_y(y)
        found = fit_posterior(
            rest, self._twin.with_y(y), [self._model.inside(self._theta), starting_point(self._model)], share=0.3
        )
        step, series = self._step[self.fold == fold], self._series[self.fold == fold]
        predicted = np.where(rest.unknown_series(), np.nan, rest.kalman(found.hyper).fitted().mean)
        return predicted[step, series], pd.DataFrame(y).mean().to_numpy()[series]

    def hindsight(self) -> Array:
        return np.nanmean(self._model.data.y, axis=0)[self._series]
