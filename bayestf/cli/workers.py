"""The executor that --jobs or --scheduler asks for."""

import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from bayestf.core.errors import BayestfError, require_integer, warn

_MOST_ON_WINDOWS = 60


@contextmanager
def executor_for(jobs: int | None, scheduler: str | None) -> Iterator[Executor | None]:
    """None means this process."""
    if jobs is not None and scheduler is not None:
        raise BayestfError("Give --jobs for this machine's cores, or --scheduler for a cluster, but not both.")
    if jobs is not None:
        require_integer("--jobs", jobs, 1, 1024)
    if scheduler is not None:
        with _cluster(scheduler) as executor:
            yield executor
    elif jobs is None or jobs == 1:
        yield None
    else:
        if sys.platform == "win32" and jobs > _MOST_ON_WINDOWS:
            warn(f"Windows allows {_MOST_ON_WINDOWS} worker processes, so that many are used.")
            jobs = _MOST_ON_WINDOWS
        from bayestf.inference.workers import Pool

        pool = Pool(jobs)
        try:
            yield pool
        finally:
            pool.shutdown(kill_workers=True)


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError as error:
        raise BayestfError('--scheduler needs Dask. Install it with: pip install ".[cluster]"') from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise BayestfError(f"No Dask scheduler answers at {address}: {error}") from error
    with client:
        if not client.nthreads():
            warn(f"The scheduler has no workers yet, so this run waits. Start one with: dask worker {address}")
        yield client.get_executor(pure=False)
