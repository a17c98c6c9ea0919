"""Compiling a loop with Numba. Import this only when one is needed: Numba is slow to import."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Any:
    """It releases Python's lock, and is cached on disk until its own file changes, where a folder can be written."""
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        return numba.njit(function, **options)
