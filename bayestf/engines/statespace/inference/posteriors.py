"""A state-space model's posterior: by maximum likelihood and NUTS or, where curves are sampled, by Gibbs sampling.

Each turn of that draws the curves, and then moves the parameters. The states and any normal curves are integrated out.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.records import Sample
from bayestf.engines.statespace.inference.estimate import at, default_starts, estimate, starting_points
from bayestf.engines.statespace.model.starts import starting_point
from bayestf.engines.statespace.model.statespace import CollapsedStateSpace, States, StateSpace
from bayestf.engines.statespace.model.written import Written
from bayestf.inference import gibbs, nuts
from bayestf.inference.curve_sampler import CurveSampler, chains_agree
from bayestf.inference.posterior import Posterior
from bayestf.inference.runs import Run
from bayestf.inference.target import Target
from bayestf.numerics.linalg import blas_threads

_FIT_DRAWS = 250


class StateChain(gibbs.PosteriorChain):
    def __init__(self, model: StateSpace, target: Target, target_accept: float, rng: np.random.Generator) -> None:
        assert model.forcing is not None
        self._model, self._forcing, self.rng = model, model.forcing, rng
        self._hyper = gibbs.Hamiltonian(target, model.space.size, target_accept, rng)
        self.sampler = CurveSampler(model.forcing.sampled, self.log_noise)
        self._set_likelihood()

    @property
    def log_noise(self) -> float:
        return math.log(next(iter(self._forcing.terms.values())).noise)

    def theta(self) -> Array:
        """With the sampled curves."""
        return np.concatenate([self._model.working(self._hyper.z)[0], *self.sampler.curves.values()])

    def _set_likelihood(self) -> None:
        assert self._model.forcing is not None
        kalman = self._model.kalman(self._model.working(self._hyper.z)[0])
        self.sampler.set_likelihood(self._model.forcing.curve_likelihood(kalman))

    def move_curves(self, *, tuning: bool = False) -> None:
        self._set_likelihood()
        self.sampler.draw(self.rng, 1.0, self.log_noise, 3, tuning=tuning)
        self._model = self._model.with_curves(self.sampler.curves)

    def move_hyperparameters(self, *, tuning: bool = False) -> tuple[float, ...]:
        return self._hyper.move(CollapsedStateSpace(self._model).log_marginal, tuning=tuning)

    def draw(self) -> tuple[Array, Array, Array]:
        return (theta := self.theta()), *States(self._model, theta).draw_with_loglik(self.rng)


def _outset(model: StateSpace, twin: StateSpace) -> tuple[StateSpace, Target]:
    """The model given the curves of its smooth twin's fit, and the coordinates of its parameters there."""
    assert model.forcing is not None
    pilot = estimate(twin, starting_points(twin, min(default_starts(twin), 5))).hyper
    curves = twin.split_latent(States(twin, pilot).mean())
    given = model.with_curves({name: curves[name] for name in model.forcing.sampled})
    return given, Target(CollapsedStateSpace(given, [pilot[[twin.names.index(name) for name in model.names]]]))


def fit(model: StateSpace, twin: StateSpace, starts: Iterable[Array], share: float = 1.0) -> Posterior:
    """The best optimum from these starts; or short chains with a fixed seed, and this `share` of the usual draws."""
    if not model.is_sampled:
        return estimate(model, starts)
    rng, found = np.random.default_rng(0), []
    with blas_threads(0):
        given, target = _outset(model, twin)
        for _ in range(gibbs.SHORT_CHAINS):
            (chain := StateChain(given, target, 0.8, rng)).tune(20, 40)
            found += chain.short_run(round(share * _FIT_DRAWS), chain.theta)
    draws, size = np.array(found), len(model.names)
    middle = model.working(np.median([model.working.of(theta) for theta in draws], axis=0))[0]
    agree = chains_agree(draws[:, size:].reshape(gibbs.SHORT_CHAINS, len(draws) // gibbs.SHORT_CHAINS, -1))
    return replace(
        at(model, np.append(middle, draws[:, size:].mean(axis=0))), converged=agree, given=False, draws=draws
    )


def sample(written: Written, best: Posterior, options: nuts.Options, seed: int | None, run: Run) -> Sample:
    """`best` is the model's fit."""
    model, natural = written.model, written.model.working
    if model.is_sampled:
        with blas_threads(0):
            given, target = _outset(model, written.twin().model)
        found = gibbs.sample(partial(StateChain, given, target, options.target_accept), "gibbs", options, seed, run)
        return nuts.diagnosed(replace(found, unit="step"), np.arange(found.hyper.shape[2]) < len(given.names))

    def fix_signs(z: Array) -> Array:
        theta = natural(z)[0]
        return z if (turned := model.aligned(theta, best.hyper)) is theta else natural.of(turned)

    collapsed = CollapsedStateSpace(model, [*best.optima[:3, 2:], starting_point(model)])
    found = nuts.sample(collapsed, options, seed, run, fix_signs if model.mirrors else None)
    return replace(found, hyper=np.apply_along_axis(lambda z: natural(z)[0], -1, found.hyper), unit="step")
