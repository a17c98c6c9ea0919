"""Worker processes that join a run once it turns out to be long. A short run starts none, and loses nothing."""

import multiprocessing
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from bayestf.core.progress import Stage

_JUDGED_AFTER, _WORTH_WORKERS = 0.3, 3.0
"""Seconds: of work done, and of work left. A worker takes more than one to start."""


class Helpers:
    """They take tasks from the end of `waiting`. One that fails with them is put back, and so raises its error here."""

    def __init__(
        self, waiting: deque[int], cores: int | None, job: Callable[[], bytes], call: Callable[[int | None], Any]
    ) -> None:
        """`job` gives its pickle. `call` gives what a worker is to run for a task; or for None, to get ready."""
        self._waiting, self._cores, self._job, self._call = waiting, cores, job, call
        # A worker of the user's own pool leaves the other cores to its fellows.
        self._is_decided = cores == 1 or (cores is None and multiprocessing.parent_process() is not None)
        self._pool: Any = None
        self._taken: set[int] = set()
        self._lock = threading.Lock()
        self._outcomes: SimpleQueue[tuple[int, Any]] = SimpleQueue()

    @property
    def in_hand(self) -> list[int]:
        """The tasks that are being worked on, here or by a worker."""
        with self._lock:
            return list(self._taken)

    def join_if_long(self, stage: Stage) -> None:
        if self._is_decided or stage.seconds < _JUDGED_AFTER or (stage.seconds_left or 0) < _WORTH_WORKERS:
            return
        from bayestf.inference.workers import Pool, room_for_workers

        self._is_decided = True
        if (size := min(room_for_workers(self._cores, len(self._job())), len(self._waiting))) < 1:
            return
        with suppress(OSError, NotImplementedError):  # some sandboxes have no semaphores
            self._pool = Pool(size)
            for _ in range(size):
                threading.Thread(target=self._help, args=(self._pool,), daemon=True).start()

    def _help(self, pool: Executor) -> None:
        with suppress(Exception):
            pool.submit(self._call(None)).result()
            while (task := self._take(self._waiting.pop)) is not None:
                piece = None
                try:
                    piece = pool.submit(self._call(task)).result()
                finally:
                    self._outcomes.put((task, piece))

    def _take(self, pop: Callable[[], int]) -> int | None:
        with self._lock:
            if not self._waiting:
                return None
            self._taken.add(task := pop())
            return task

    def _has_work(self) -> bool:
        with self._lock:  # or a task that is just being taken would be in neither
            return bool(self._waiting or self._taken)

    def share(self, here: Callable[[int], Any]) -> Iterator[tuple[int, Any]]:
        """Every task with its piece, as they finish."""
        try:
            while self._has_work():
                task = self._take(self._waiting.popleft) if self._outcomes.empty() else None
                task, piece = self._outcomes.get() if task is None else (task, None)
                yield task, here(task) if piece is None else piece
                with self._lock:
                    self._taken.remove(task)
        finally:
            with self._lock:
                self._waiting.clear()
            if self._pool is not None:
                self._pool.shutdown(kill_workers=True)
