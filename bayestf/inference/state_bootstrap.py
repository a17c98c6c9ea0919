"""Bootstraps of a state-space model, and predictions of steps that are held out.

Each draw is a θ estimated from resampled data, with states drawn at that θ given the real data.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError
from bayestf.core.records import Sample
from bayestf.inference.pieces import collect, run_pieces
from bayestf.inference.runs import Piece, Run
from bayestf.inference.state_estimate import NormalApproximation, estimate
from bayestf.numerics.kalman import Kalman
from bayestf.statespace.model import StateSpace
from bayestf.statespace.starts import starting_point

KINDS = ("parametric", "residual", "hessian")


def bootstrap(model: StateSpace, theta: Array, kind: str, n: int, seed: int | None, run: Run) -> Sample:
    limits.require_memory(
        f"{n:,} draws of the states", 24.0 * n * model.data.axis.size * len(model.states), "Ask for fewer."
    )
    job = _Job(model, theta, kind, NormalApproximation(model, theta) if kind == "hessian" else None)
    thetas, states, discarded = run_pieces(job, n, 10, seed, run)
    return Sample(kind, thetas[None], states[None], True, "step", discarded)


@dataclass(frozen=True)
class _Job:
    model: StateSpace
    theta: Array
    kind: str
    normal: NormalApproximation | None

    def __call__(self, size: int, rng: np.random.Generator) -> Piece:
        model, fitted = self.model, self.model.kalman(self.theta)
        start, white = model.inside(self.theta), fitted.white_innovations()

        def one() -> tuple[Array, Array]:
            if self.normal:
                theta = self.normal.draws(rng, 1)[0]
            else:
                other = model.with_y(
                    _resampled(fitted, white, rng) if self.kind == "residual" else simulated(fitted, rng)
                )
                found = estimate(other, [start])
                if not found.converged or other.is_degenerate(theta := model.aligned(found.theta, self.theta)):
                    raise BayestfError("Its likelihood has no maximum that could be reached.")
            if not np.isfinite((kalman := model.kalman(theta)).loglik):
                raise BayestfError("The real data are impossible at its estimates.")
            return theta, kalman.draw_states(rng).ravel()

        return collect(one, size, "simplify the model, or use sample()")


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


def held_out(model: StateSpace, theta: Array, fold: Index, run: Run) -> Array:
    """Each step's smoothed prediction, by a fit in which its fold is missing."""
    predicted, folds = np.empty(model.data.y.shape), np.unique(fold).tolist()
    for k, (values,) in zip(folds, run.map(partial(_filled, model, theta, fold), folds, "Holding out"), strict=True):
        predicted[fold == k] = values
    return predicted


def _filled(model: StateSpace, theta: Array, fold: Index, k: int) -> Piece:
    rest = model.with_y(np.where((fold == k)[:, None], np.nan, model.data.y))
    found = estimate(rest, [model.inside(theta), starting_point(model)])
    return (rest.kalman(found.theta).fitted().mean[fold == k],)
