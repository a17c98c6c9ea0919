"""Bootstraps of a state-space model, and filling in runs of whole steps from the rest.

Each draw is a θ estimated from resampled data, with states drawn at that θ given the real data.
"""

import math
from functools import cached_property, reduce

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_choice
from bayestf.engines.statespace.inference.estimate import NormalApproximation, estimate, fit_posterior, starting_points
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
    """The observations run series after series. The baseline is the model without drivers, or each series' mean."""

    def __init__(self, written: Written, theta: Array, folds: int | str | None) -> None:
        self._written, self._theta, y = written, theta, written.model.data.y
        has_value = np.isfinite(y).any(axis=1)
        size = count_folds(folds, int(has_value.sum()), "observed step")
        self._fold_of_step = np.maximum(np.cumsum(has_value) - 1, 0) * size // has_value.sum()
        self._series, self._step = np.nonzero(np.isfinite(y.T))
        self.fold, self.observed = self._fold_of_step[self._step], y[self._step, self._series]
        self._baseline = None
        if written.drivers:
            plain = reduce(Written.without, [driver.name for driver in written.drivers], written)
            self._baseline = plain, estimate(plain.model, starting_points(plain.model, 3)).hyper

    def _rest(self, fold: int) -> Array:
        return np.where((self._fold_of_step == fold)[:, None], np.nan, self._written.model.data.y)

    def _filled(self, fold: int, written: Written, theta: Array, *, refit: bool = True) -> Array:
        y = self._rest(fold)
        rest = written.model.with_y(y)
        if refit:
            starts = [written.model.inside(theta), starting_point(written.model)]
            theta = fit_posterior(rest, written.twin().model.with_y(y), starts, share=0.3).hyper
        filled = np.where(rest.unknown_series(), np.nan, rest.kalman(theta).fitted().mean)
        return filled[self._step, self._series][self.fold == fold]

    def predict(self, fold: int) -> tuple[Array, Array]:
        means = pd.DataFrame(self._rest(fold)).mean().to_numpy()[self._series[self.fold == fold]]
        baseline = self._filled(fold, *self._baseline) if self._baseline else means
        return self._filled(fold, self._written, self._theta), baseline

    def hindsight(self) -> Array:
        """A baseline's parameters come from all steps. Its states do not, or they would be the data themselves."""
        found = np.nanmean(self._written.model.data.y, axis=0)[self._series]
        if self._baseline:
            for fold in np.unique(self.fold):
                found[self.fold == fold] = self._filled(fold, *self._baseline, refit=False)
        return found
