"""Random draws in seeded batches, so that they do not depend on who makes them."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, count, warn
from bayestf.inference.runs import Piece, Run

Job: TypeAlias = Callable[[int, np.random.Generator], Piece]
"""Makes so many draws: arrays with a row for each, and last, how many could not be fitted and were replaced."""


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
