"""Long runs in seeded pieces, so that their results do not depend on who works on them."""

import time
from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np
from rich.console import Console
from rich.progress import Progress

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError

Piece = tuple[Array, Array, int]
"""Hyperparameters and latent parts, a row for each draw; and how many resamples could not be fitted."""
_PATIENCE = 2.0


def run_pieces(
    job: Callable[[int, np.random.SeedSequence], Piece],
    draws: int,
    piece: int,
    seed: int | None,
    executor: Executor | None,
    progress: bool,
) -> Piece:
    """A run that outlasts two seconds shows its progress and the time that is left."""
    sizes, found, start = np.diff([*range(0, draws, piece), draws]).tolist(), [], time.monotonic()
    bar = Progress(console=Console(stderr=True), disable=not progress)
    task = bar.add_task("Resampling", total=draws)
    try:
        for one in (executor.map if executor else map)(job, sizes, np.random.SeedSequence(seed).spawn(len(sizes))):
            found.append(one)
            bar.advance(task, len(one[0]))
            if time.monotonic() - start > _PATIENCE and not bar.finished:
                bar.start()
    finally:
        if bar.live.is_started:
            bar.stop()
    hyper, latent = (np.ascontiguousarray(np.concatenate([one[i] for one in found])) for i in (0, 1))
    return hyper, latent, sum(one[2] for one in found)


def collect(one: Callable[[], tuple[Array, Array]], size: int, remedy: str) -> Piece:
    """Draw until there are enough, counting the resamples that could not be fitted."""
    draws: list[tuple[Array, Array]] = []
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
    return np.array([z for z, _ in draws]), np.array([latent for _, latent in draws]), discarded
