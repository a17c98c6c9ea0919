"""Gibbs sampling for curves that cannot be integrated out. Each turn draws the curves, and then the hyperparameters.

An engine supplies a `Chain`. All that is normal is integrated out of both steps, and is drawn afterwards.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.records import Sample
from bayestf.inference.curve_sampler import CurveSampler
from bayestf.inference.nuts import Options
from bayestf.inference.optimise import Objective
from bayestf.inference.runs import Piece, Run, ticker
from bayestf.inference.target import Target
from bayestf.numerics.metropolis import StepSize, acceptance_of

T = TypeVar("T")
STATS = ("diverging", "energy", "n_steps", "step_size", "acceptance_rate", "lp")
SHORT_CHAINS = 4
"""How many a fit runs."""
_MOST_LEAPS = 12


class Chain(ABC):
    """A subclass gives `sampler` its first likelihood before `tune` is called."""

    sampler: CurveSampler
    rng: np.random.Generator

    @property
    @abstractmethod
    def log_noise(self) -> float:
        """The log of the variance that the curves' signal-to-noise ratios refer to."""

    @abstractmethod
    def move_curves(self, *, tuning: bool = False) -> None: ...

    @abstractmethod
    def move_hyperparameters(self, *, tuning: bool = False) -> tuple[float, ...]:
        """It returns the `STATS` of its Hamiltonian step, if it has one."""

    def move_tempered(self, temperature: float) -> None:
        """Draw the curves as if their likelihood's errors had this variance."""
        self.sampler.draw(self.rng, temperature, self.log_noise, 2, tuning=True)

    def tune(self, annealing: int, turns: int) -> None:
        """Anneal the curves at fixed hyperparameters, then tune both steps."""
        tick = ticker()
        for temperature in np.geomspace(self.sampler.likelihood.initial_temperature, 1, annealing).tolist():
            self.move_tempered(temperature)
            tick()
        for _ in range(turns):
            self.move_curves(tuning=True)
            self.move_hyperparameters(tuning=True)
            tick()

    def short_run(self, draws: int, record: Callable[[], T], every: int = 1) -> list[T]:
        """For a fit: a record after each draw of the curves. The hyperparameters move after `every` so many."""
        found = []
        for turn in range(draws):
            self.move_curves()
            found.append(record())
            if turn % every == 0:
                self.move_hyperparameters()
        return found


class PosteriorChain(Chain):
    @abstractmethod
    def draw(self) -> tuple[Array, Array, Array]:
        """The hyperparameters; a draw of the latent part given them and the curves; and each unit's log-likelihood."""


def sample(
    new_chain: Callable[[np.random.Generator], PosteriorChain], kind: str, options: Options, seed: int | None, run: Run
) -> Sample:
    seeds, sizes = np.random.SeedSequence(seed).spawn(options.chains), [options.draws + options.tune] * options.chains
    pieces = run.map(partial(_one_chain, new_chain, options), seeds, "Gibbs chains", sizes)
    hyper, latent, loglik, *rest = map(np.array, zip(*pieces, strict=True))
    stats, (names, *parts) = dict(zip(STATS, rest, strict=False)), rest[len(STATS) :]
    free = dict(zip(map(str, names[0]), parts, strict=True))
    return Sample(kind, hyper, latent, stats=stats, unit_loglik=loglik, free=free)


def _one_chain(
    new_chain: Callable[[np.random.Generator], PosteriorChain], options: Options, seed: np.random.SeedSequence
) -> Piece:
    """Its draws and `STATS`; then the names of the curves' variables in the explicit graph, and the draws of each."""
    chain, spare_rng = new_chain(np.random.default_rng(seed)), np.random.default_rng(seed.generate_state(4))
    annealing, tick, found, parts = options.tune // 3 + 1, ticker(), [], []
    chain.tune(annealing, options.tune - annealing)
    for _ in range(options.draws):
        chain.move_curves()
        parts.append(chain.sampler.parts(chain.log_noise, spare_rng))
        found.append((*chain.draw(), *chain.move_hyperparameters()))
        tick()
    return *zip(*found, strict=True), list(parts[0]), *([own[name] for own in parts] for name in parts[0])


class Hamiltonian:
    """The step that moves the hyperparameters, in the coordinates of `target`."""

    def __init__(self, target: Target, size: int, target_accept: float, rng: np.random.Generator) -> None:
        self._target, self._rng = target, rng
        self._x, self._step = _with_density(target, rng.uniform(-1, 1, size)), StepSize(0.7, target_accept)
        self.z = target.hyper(self._x)

    def move(
        self, log_marginal: Objective, more: Callable[[Array], float] = lambda z: 0.0, *, tuning: bool
    ) -> tuple[float, ...]:
        """It returns the `STATS`. `more` is a part of the density that counts only in the acceptance."""
        density, rng = partial(self._target.with_likelihood, log_marginal), self._rng
        x, momentum, step = self._x, rng.standard_normal(len(self._x)), self._step.jittered(rng)
        (start, gradient), leaps = density(x), min(math.ceil(1.2 / self._step.size), _MOST_LEAPS)
        if not math.isfinite(start):  # the other steps have moved the density away, and no slope leads back to it
            x = self._x = _with_density(density, x)
            (start, gradient), self.z = density(x), self._target.hyper(x)
        value = start = start + more(self.z)
        energy = float(0.5 * momentum @ momentum - start)
        for _ in range(leaps):
            momentum = momentum + 0.5 * step * gradient
            value, gradient = density(x := x + step * momentum)
            momentum = momentum + 0.5 * step * gradient
        if math.isfinite(value):
            value += more(self._target.hyper(x))
        error = float(0.5 * momentum @ momentum - value - energy)
        if rng.random() < acceptance_of(-error):
            self._x, self.z, start, energy = x, self._target.hyper(x), value, energy + error
        if tuning:
            self._step.tune(acceptance_of(-error))
        return not error < 1000, energy, leaps, step, acceptance_of(-error), start


def _with_density(density: Objective, x: Array) -> Array:
    """x, halved until its log density is not far under that of the origin, which is about the mode."""
    least = density(0 * x)[0] - len(x) - 5
    for _ in range(30):
        if density(x)[0] > least:
            break
        x = x / 2
    return x
