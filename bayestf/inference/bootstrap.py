"""Random draws in seeded batches, and the bootstrap of any model. The draws depend on the seed alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, count, warn
from bayestf.core.records import Sample
from bayestf.inference.runs import Piece, Run

Job: TypeAlias = Callable[[int, np.random.Generator], Piece]
"""Makes so many draws: arrays with a row for each, and last, how many could not be fitted and were replaced."""
BOOTSTRAP_KINDS = ("residual", "parametric", "case", "hessian")


def _seeded(job: Job, task: tuple[int, np.random.SeedSequence]) -> Piece:
    return job(task[0], np.random.default_rng(task[1]))


def draw_in_batches(
    job: Job, draws: int, batch_size: int, seed: int | None, run: Run, label: str = "Resampling"
) -> Piece:
    """What one call of `job` for all the draws would give."""
    sizes = np.diff([*range(0, draws, batch_size), draws]).tolist()
    tasks = list(zip(sizes, np.random.SeedSequence(seed).spawn(len(sizes)), strict=True))
    *arrays, discarded = zip(*run.map(partial(_seeded, job), tasks, label, sizes), strict=True)
    return *(np.ascontiguousarray(np.concatenate(parts)) for parts in arrays), int(sum(discarded))


def collect(one: Callable[[], tuple[Array, ...]], size: int, remedy: str) -> Piece:
    """Draw until there are enough, counting the resamples that could not be fitted."""
    draws: list[tuple[Array, ...]] = []
    discarded = 0
    while len(draws) < size:
        try:
            draws.append(one())
        except (BayestfError, np.linalg.LinAlgError) as error:
            discarded += 1
            if discarded > max(3 * size, 20):
                raise BayestfError(
                    f"Most resamples cannot be fitted, so {remedy}. The last one said: {error}"
                ) from error
    return *map(np.array, zip(*draws, strict=True)), discarded


def warn_of(discarded: int) -> None:
    if discarded:
        warn(f"{count(discarded, 'simulation')} could not be fitted, and others were drawn in their place.")


class Resampler(ABC):
    """Makes draws of one `kind`, in any process."""

    kind: str
    refit: bool
    """Whether the hyperparameters are estimated again in each draw."""
    unit: str
    """What is resampled."""
    units: int | None = None
    """How many there are, if too few would make the bands too narrow."""
    width: int
    """Of a draw's latent part."""
    remedy: str
    """What to do if most resamples cannot be fitted."""
    batch_size: int = 10

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The hyperparameters and the latent part. It raises `BayestfError` if the resample cannot be fitted."""

    def batch(self, size: int, rng: np.random.Generator) -> Piece:
        return collect(partial(self.draw, rng), size, self.remedy)

    def recentred(self, latent: Array) -> Array:
        """All the draws, less any bias of the resampling itself."""
        return latent


def bootstrap(resampler: Resampler, n: int, seed: int | None, run: Run) -> Sample:
    limits.require_memory(f"{n:,} bootstrap draws", 32.0 * n * resampler.width, "Ask for fewer.")
    hyper, latent, discarded = draw_in_batches(resampler.batch, n, resampler.batch_size, seed, run)
    latent = resampler.recentred(latent)
    sample = Sample(resampler.kind, hyper[None], latent[None], resampler.refit, resampler.unit, discarded)
    return replace(sample, units=resampler.units)
