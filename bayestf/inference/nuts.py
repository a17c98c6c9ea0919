"""NUTS on the hyperparameters, then one exact draw of the latent part for each of its draws.

Each chain is a task of its own. nutpie is handed the collapsed graph's log density as a plain function, without
PyTensor. Compiling the graph around that function would take longer than the sampling does.
"""

import numbers
import timeit
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_integer
from bayestf.core.protocol import Collapsed, Compilable, ExactPosterior
from bayestf.core.records import Sample
from bayestf.inference.convergence import effective_size, rhat
from bayestf.inference.nutpie_chain import STATS, nutpie_chain
from bayestf.inference.optimise import Objective
from bayestf.inference.runs import Piece, Run, ticker
from bayestf.inference.target import Target
from bayestf.numerics.linalg import blas_threads

_GRADIENTS = 10
"""About how many a transition takes."""


class Options(NamedTuple):
    draws: int
    tune: int
    chains: int
    target_accept: float

    @classmethod
    def checked(cls, draws: int, tune: int, chains: int, target_accept: float) -> "Options":
        require_integer("draws", draws, 10, limits.DRAWS)
        require_integer("tune", tune, 10, limits.DRAWS)
        require_integer("chains", chains, 1, 1000)
        if not isinstance(target_accept, numbers.Real) or not 0 < target_accept < 1:
            raise BayestfError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
        return cls(int(draws), int(tune), int(chains), float(target_accept))


def sample(
    model: Collapsed,
    options: Options,
    seed: int | None,
    run: Run,
    fix_signs: Callable[[Array], Array] | None = None,
    joint: Callable[[Array], ExactPosterior] | None = None,
) -> Sample:
    """`fix_signs` picks one sign for each factor of a z, where both give the same likelihood.

    Where the model's marginal likelihood is approximate, `joint` gives the exact posterior, from a typical z.
    """
    draws, tune, chains, _ = options
    size = model.space.size
    with blas_threads(0):
        target = Target(model)
        centre = target.hyper(np.zeros(size))
        job = _Chain(model, target, joint(centre) if joint else None, options, fix_signs)
        latent, loglik = job.completed(centre[None], np.zeros((1, job.scores)), np.random.default_rng(0))
        needed = 8.0 * chains * (draws + tune) * (4 * size + 3 * job.scores + 3 * latent.size + 2 * loglik.size)
        limits.require_memory(f"{chains} chains of {draws:,} draws", needed, "Ask for fewer draws.")
        seconds = chains * (draws + tune) * _GRADIENTS * job.seconds_per_gradient()

    seeds = np.random.SeedSequence(seed).spawn(chains)
    pieces = run.map(job, seeds, "NUTS", [2 * draws + tune] * chains, seconds)
    hyper, latent, loglik, *stats = map(np.array, zip(*pieces, strict=True))
    found = Sample("nuts", hyper, latent, stats=dict(zip(STATS, stats, strict=True)), unit_loglik=loglik)
    return diagnosed(found, model.space.identified)


@dataclass(frozen=True)
class _Chain:
    """A job, whose task is a seed."""

    model: Collapsed
    target: Target
    exact: ExactPosterior | None
    options: Options
    fix_signs: Callable[[Array], Array] | None

    @property
    def scores(self) -> int:
        return self.exact.size if self.exact else 0

    def density(self) -> Objective:
        return self.target.joint(self.exact) if self.exact else self.target.fastest()

    def seconds_per_gradient(self) -> float:
        """This also does any compiling, once, before workers need it."""
        density, centre = self.density(), np.zeros(self.model.space.size + self.scores)
        return min(timeit.repeat(lambda: density(centre), number=1, repeat=3))

    def __call__(self, seed: np.random.SeedSequence) -> Piece:
        (draws, tune, _, target_accept), size = self.options, self.model.space.size
        rng, target_accept = np.random.default_rng(seed), joint_target_accept(target_accept, self.scores)
        points, stats = nutpie_chain(
            self.density(), size + self.scores, draws, tune, target_accept, int(rng.integers(2**63)), ticker()
        )
        x, xi = np.hsplit(points, [size])
        hyper = self.target.hyper(x)
        hyper = hyper if self.fix_signs is None else np.apply_along_axis(self.fix_signs, -1, hyper)
        return hyper, *self.completed(hyper, xi, rng), *stats

    def completed(self, hyper: Array, xi: Array, rng: np.random.Generator) -> Piece:
        """The latent part and the units' log-likelihoods, for each z and ξ."""
        if isinstance(self.model, Compilable) and (at_once := self.model.draws_with_loglik(hyper, rng)):
            return at_once
        tick, found = ticker(), []
        for z, own in zip(hyper, xi, strict=True):
            found.append(
                self.exact.draw_with_loglik(z, own) if self.exact else self.model.given(z).draw_with_loglik(rng)
            )
            tick()
        return tuple(map(np.array, zip(*found, strict=True)))


def joint_target_accept(target_accept: float, scores: int) -> float:
    """The target that gives this many standard normal scores about the step size which `target_accept` gives to 40.

    Their rejections grow as step² · √scores (Beskos and others, 2013), and are no sign of a hard posterior. The limit
    on the power keeps 0.85 above 0.56, near the most efficient rate in many dimensions.
    """
    return target_accept ** float(np.clip(np.sqrt(scores / 40), 1, 3.5))


def diagnosed(sample: Sample, identified: Array) -> Sample:
    """With R-hat and the effective sample size of every quantity that is identified, and not constant."""
    varies = np.ptp(sample.latent, axis=(0, 1)) > 1e-10 * np.abs(sample.latent).max(axis=(0, 1))
    draws = np.concatenate([sample.hyper[..., identified], sample.latent[..., varies]], axis=2)
    return replace(sample, rhat=rhat(draws), ess=effective_size(draws))
