"""Bootstraps of a state-space model.

Each draw is a θ estimated from resampled data, with states drawn at that θ given the real data.
"""

from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_choice
from bayestf.families.statespace.inference.estimate import NormalApproximation, estimate
from bayestf.families.statespace.model.statespace import StateSpace
from bayestf.inference.bootstrap import Resampler
from bayestf.numerics.kalman.filter import Kalman


class StateResampler(Resampler):
    refit = True
    unit = "step"
    remedy = "simplify the model, or use sample()"

    def __init__(self, model: StateSpace, theta: Array, kind: str) -> None:
        kind = "residual" if kind == "innovations" else kind
        if kind == "case":
            raise BayestfError(
                'Steps cannot be resampled, since each depends on the last. Use "parametric" or "residual".'
            )
        require_choice("kind", kind, ("parametric", "residual", "hessian"))
        self.model, self.theta, self.kind = model, theta, kind
        self.width = model.data.axis.size * len(model.states)
        self.normal = NormalApproximation(model, theta) if kind == "hessian" else None

    @cached_property
    def _fitted(self) -> Kalman:
        return self.model.kalman(self.theta)

    @cached_property
    def _white(self) -> Array:
        return self._fitted.white_innovations()

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        theta = self.normal.draws(rng, 1)[0] if self.normal else self._refitted(rng)
        kalman = self.model.kalman(theta)
        if not np.isfinite(kalman.loglik):
            raise BayestfError("The real data are impossible at its estimates.")
        return theta, kalman.draw_states(rng).ravel()

    def _refitted(self, rng: np.random.Generator) -> Array:
        y = _resampled(self._fitted, self._white, rng) if self.kind == "residual" else simulated(self._fitted, rng)
        other = self.model.with_y(y)
        found = estimate(other, [self.model.inside(self.theta)])
        theta = self.model.aligned(found.theta, self.theta)
        if not found.converged or other.is_degenerate(theta):
            raise BayestfError("Its likelihood has no maximum that could be reached.")
        return theta


def simulated(fitted: Kalman, rng: np.random.Generator) -> Array:
    """New data, missing where the real data are."""
    return fitted.system.simulate(len(fitted.y), rng)[1] + 0 * fitted.y


def _resampled(fitted: Kalman, white: Array, rng: np.random.Generator) -> Array:
    """The innovations bootstrap. It resamples whole steps or, if some are partly missing, single whitened values."""
    seen, drawn = np.isfinite(white), white.copy()
    where = seen.all(axis=1) if (seen.all(axis=1) == seen.any(axis=1)).all() else seen
    pool = white[where] - white[where].mean(axis=0)
    drawn[where] = rng.choice(pool / (pool.std() + 1e-300), len(pool))
    return fitted.rebuilt(drawn)
