"""Long runs, as one job over many tasks: in this process or on an executor, with progress and checkpoints.

A task's result is the same to the last bit wherever it is worked on. To that end every task runs on one BLAS thread,
and on a copy of the job that has been through pickle, which can change how arrays lie in memory.
"""

import importlib.util
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import closing
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, TypeAlias

import cloudpickle
import numpy as np
from rich.console import Console
from rich.progress import Progress

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_seed
from bayestf.core.files import require_folder
from bayestf.core.version import __version__
from bayestf.inference.checkpoints import Checkpoints
from bayestf.numerics.linalg import blas_threads

Piece: TypeAlias = tuple[Any, ...]
"""What a task gives: arrays of numbers or text."""
Folder: TypeAlias = str | os.PathLike[str] | None

_PATIENCE = 2.0
_IN_FLIGHT = 256
"""Each submitted task holds a copy of the job on a Dask scheduler."""
_tick: ContextVar[Callable[[], None]] = ContextVar("tick", default=lambda: None)


def ticker() -> Callable[[], None]:
    """For a slow task: a function that reports one unit of its size as done."""
    return _tick.get()


@dataclass(frozen=True)
class Run:
    """Where the tasks are worked on, where finished ones are kept, and whether progress is shown."""

    executor: Executor | None = None
    checkpoint: Folder = None
    progress: bool = False

    @classmethod
    def checked(cls, seed: int | None, executor: Executor | None, checkpoint: Folder, progress: bool) -> "Run":
        require_seed(seed)
        if executor is not None and not isinstance(executor, Executor):
            hint = "For a Dask client, use client.get_executor()." if hasattr(executor, "get_executor") else ""
            raise BayestfError(
                f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. {hint}".strip()
            )
        if not isinstance(checkpoint, str | os.PathLike | None):
            raise BayestfError(f"checkpoint must be the path of a folder, not {type(checkpoint).__name__}.")
        if checkpoint is not None:
            require_folder("checkpoint", checkpoint)
        if checkpoint is not None and seed is None:
            raise BayestfError("A run resumes only with the same random numbers, so checkpoint= needs seed=.")
        return cls(executor, checkpoint, progress)

    def map(
        self,
        job: Callable[[Any], Piece],
        tasks: Sequence[Any],
        label: str,
        sizes: Sequence[int] | None = None,
        threads: int = 1,
    ) -> list[Piece]:
        """The pieces, in the order of the tasks. Without an executor, so many `threads` of this process work."""
        kept = None if self.checkpoint is None else Checkpoints(self.checkpoint, job)
        found = {i: piece for i, task in enumerate(tasks) if kept and (piece := kept.load(task)) is not None}
        bar = _Bar(label, sizes or [1] * len(tasks), list(found), self.progress)
        left = {i: task for i, task in enumerate(tasks) if i not in found}
        packed = cloudpickle.dumps(job)
        with blas_threads(0), closing(bar), closing(self._finished(packed, left, bar, threads)) as finished:
            for i, piece in finished:
                found[i] = piece
                if kept:
                    kept.save(tasks[i], piece)
                bar.finish(i)
        return [found[i] for i in range(len(tasks))]

    def _finished(self, job: bytes, tasks: dict[int, Any], bar: "_Bar", threads: int) -> Any:
        if self.executor is not None:
            yield from self._on(self.executor, lambda i: partial(_elsewhere, __version__, job, tasks[i]), tasks, bar)
        elif threads > 1:
            with ThreadPoolExecutor(threads) as pool:
                calls = {i: partial(_here, pickle.loads(job), tasks[i], partial(bar.tick, i)) for i in tasks}
                yield from self._on(pool, calls.__getitem__, tasks, bar)
        else:
            copy = pickle.loads(job)
            yield from ((i, _here(copy, task, partial(bar.tick, i))) for i, task in tasks.items())

    def _on(
        self, executor: Executor, call: Callable[[int], Callable[[], Piece]], tasks: dict[int, Any], bar: "_Bar"
    ) -> Iterator[tuple[int, Piece]]:
        waiting, running = iter(tasks), dict[Future[Piece], int]()
        try:
            while True:
                running |= {_submitted(executor, call(i)): i for i in islice(waiting, _IN_FLIGHT - len(running))}
                if not running:
                    return
                done = wait(running, 0.5, FIRST_COMPLETED).done
                bar.show()
                # What has finished is kept before any failure is raised.
                for future in sorted(done, key=lambda future: future.cancelled() or future.exception() is not None):
                    yield running.pop(future), future.result()
        except BrokenExecutor as error:
            remedy = "Run it again to resume." if self.checkpoint else "With checkpoint=, a run can resume."
            raise BayestfError(f"A worker process ended, perhaps for lack of memory. {remedy}") from error
        finally:
            bar.abandoned = True
            for future in running:
                future.cancel()


SERIAL = Run()


def each_draw(job: Callable[..., dict[str, Array]], *draws: Array) -> dict[str, Array]:
    """`job` takes a generator and one of each of the `draws`, (chain, draw, ...). The seed is fixed."""
    shape, rng, found = draws[0].shape[:2], np.random.default_rng(0), []
    with blas_threads(0), closing(_Bar("The graph's variables", [shape[0] * shape[1]], [], shown=True)) as bar:
        for place in np.ndindex(shape):
            found.append(job(rng, *(own[place] for own in draws)))
            bar.tick(0)
    return {
        name: np.reshape([own[name] for own in found], (*shape, *np.shape(first))) for name, first in found[0].items()
    }


def _submitted(executor: Executor, call: Callable[[], Piece]) -> Future[Piece]:
    try:
        return executor.submit(call)
    except BrokenExecutor:
        raise
    except RuntimeError as error:
        raise BayestfError(f"The executor takes no work. Has its `with` block ended? It said: {error}") from error


def _here(job: Callable[[Any], Piece], task: Any, tick: Callable[[], None]) -> Piece:
    token = _tick.set(tick)
    try:
        return tuple(map(np.asarray, job(task)))
    finally:
        _tick.reset(token)


def _elsewhere(version: str, job: bytes, task: Any) -> Piece:
    if version != __version__:
        raise BayestfError(f"A worker has bayestf {__version__}, and this process {version}. Install the same one.")
    with blas_threads(0):
        return _here(pickle.loads(job), task, lambda: None)


class _Bar:
    """It appears, with the time that is left, once the run has lasted two seconds."""

    def __init__(self, label: str, sizes: Sequence[int], resumed: Sequence[int], shown: bool) -> None:
        self._left, self._start, self._lock, self.abandoned = list(sizes), time.monotonic(), threading.Lock(), False
        # In a notebook, rich needs ipywidgets. Without that it is told to write plain text.
        console = Console(stderr=True, force_jupyter=None if importlib.util.find_spec("ipywidgets") else False)
        self._progress = Progress(console=console, disable=not shown, speed_estimate_period=600)
        self._task = self._progress.add_task(label, total=sum(sizes), completed=sum(sizes[i] for i in resumed))
        if shown and resumed:
            self._progress.console.print(f"{label}: resuming, with {len(resumed)} of {len(sizes)} pieces done.")

    def tick(self, i: int) -> None:
        if self.abandoned:
            raise CancelledError
        self._advance(i, min(self._left[i], 1))

    def finish(self, i: int) -> None:
        self._advance(i, self._left[i])

    def _advance(self, i: int, units: int) -> None:
        self._left[i] -= units
        self._progress.advance(self._task, units)
        self.show()

    def show(self) -> None:
        with self._lock:
            if time.monotonic() - self._start > _PATIENCE and not self._progress.finished:
                self._progress.start()

    def close(self) -> None:
        if self._progress.live.is_started:
            self._progress.stop()
