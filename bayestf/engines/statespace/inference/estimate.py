"""A state-space model's posterior: by maximum likelihood and NUTS or, where curves are sampled, by Gibbs sampling.

Each turn of that draws the curves, and then moves the parameters. The states and any normal curves are integrated out.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.records import Sample
from bayestf.engines.statespace.model.starts import starting_point
from bayestf.engines.statespace.model.statespace import CollapsedStateSpace, States, StateSpace
from bayestf.engines.statespace.model.written import Written
from bayestf.inference import gibbs, nuts
from bayestf.inference.curve_sampler import CurveSampler, chains_agree
from bayestf.inference.optimise import curvature, maximise
from bayestf.inference.posterior import Posterior
from bayestf.inference.runs import Run
from bayestf.inference.target import Target
from bayestf.numerics.linalg import blas_threads

_SAME = 1e-3
"""Optima whose log-likelihoods are this close count as one."""
_FIT_DRAWS = 250


def default_starts(model: StateSpace) -> int:
    """Large models get fewer: they are slow, and their likelihoods are more regular."""
    work = model.data.axis.size * (len(model.data.names) + len(model.states) + 8) ** 3 * (len(model.names) + 30)
    if model.forcing:
        work += (30 * model.forcing.columns.shape[2] ** 3 + 5e6) * (len(model.names) + 30)
    return int(np.clip(3e9 / work, 3, 30))


def starting_points(model: StateSpace, count: int) -> Iterator[Array]:
    """The same on every run."""
    rng = np.random.default_rng(0)
    return (starting_point(model, rng if i else None) for i in range(count))


def estimate(model: StateSpace, starts: Iterable[Array]) -> Posterior:
    if not model.names:
        return at(model, np.zeros(0))
    coordinates, found = model.coordinates, []
    lower, upper = np.transpose(coordinates.bounds)
    with blas_threads(0):
        for start in starts:
            try:
                optimum = maximise(model.objective, [np.clip(coordinates.of(start), lower, upper)], coordinates.bounds)
            except (BayestfError, np.linalg.LinAlgError):
                continue  # a random start can overflow
            theta = model.aligned(coordinates(optimum.z)[0])
            found.append((model.is_degenerate(theta), optimum, theta))
    if not found:
        raise BayestfError("The likelihood cannot be evaluated at any start. Give start=, or simplify B.")
    # Where an observation is fitted exactly, the likelihood is unbounded. That counts only if there is nothing else.
    found = [one for one in found if not one[0]] or found
    found.sort(key=lambda one: -one[1].value)
    groups = np.cumsum(-np.diff([one[1].value for one in found], prepend=np.inf) > _SAME)
    firsts, counts = np.unique(groups, return_index=True, return_counts=True)[1:]
    optima = [[model.loglik(found[i][2])[0], count, *found[i][2]] for i, count in zip(firsts, counts, strict=True)]
    converged = any(one[1].converged for one in found[: counts[0]])
    return Posterior("ml", found[0][2], float(optima[0][0]), converged, optima=np.array(optima))


def at(model: StateSpace, theta: Array) -> Posterior:
    loglik = float(model.loglik(theta)[0])
    return Posterior("ml", theta, loglik, optima=np.array([[loglik, 1, *theta]]), given=True)


class NormalApproximation:
    """In the fit's coordinates, where every draw is a valid θ."""

    def __init__(self, model: StateSpace, theta: Array) -> None:
        self._model, self._centre = model, model.coordinates.of(theta)
        with blas_threads(0):
            bend = curvature(model.objective, self._centre)
        # A curve's length may lie at an end of its range, whose width then stands in for the curvature.
        for i, lower, upper in model.of_drivers.boxes:
            place = model.driver_places.start + i
            bend[place, place] = max(bend[place, place], 0) + 12 / (upper - lower) ** 2
        values, self._vectors = np.linalg.eigh(bend)
        self._values = np.maximum(values, 1e-2)
        self.flat = ((self._vectors[:, values < 1e-2] ** 2).sum(axis=1) > 0.1) & ~model.is_smoothing
        """Which parameters the likelihood all but ignores."""

    def standard_errors(self) -> Array:
        pullback, root = self._model.coordinates(self._centre)[1], self._vectors / np.sqrt(self._values)
        return np.array([np.linalg.norm(pullback(one) @ root) for one in np.eye(len(root))])

    def draws(self, rng: np.random.Generator, size: int) -> Array:
        """In opposite pairs. A variance that is barely on its boundary has no curvature there, so the roots of the
        variances are also held to about the size of the data's own changes.
        """
        precision = (self._vectors * self._values) @ self._vectors.T
        precision += np.diag(np.isin(np.arange(len(precision)), self._model.blocks.places) * 1.0)
        steps = np.linalg.solve(np.linalg.cholesky(precision).T, rng.standard_normal((len(precision), -(-size // 2)))).T
        points, own = self._centre + np.vstack([steps, -steps])[:size], self._model.driver_places
        points[:, own] = self._model.of_drivers.clip(points[:, own])
        return np.array([self._model.coordinates(point)[0] for point in points])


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


def fit_posterior(model: StateSpace, twin: StateSpace, starts: Iterable[Array], share: float = 1.0) -> Posterior:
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


def sample_posterior(written: Written, best: Posterior, options: nuts.Options, seed: int | None, run: Run) -> Sample:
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
