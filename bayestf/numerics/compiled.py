"""Compiling a loop with Numba. Import this only when one is needed: Numba is slow to import."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache

_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


class _ForgivingCache(FunctionCache):
    """A damaged file or a full disk costs a compilation, and no more."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling damaged bytes can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):  # it first reads the index, which may still be damaged
            super().save_overload(*arguments)


def compiled(function: Callable[..., Any]) -> Any:
    """It releases Python's lock, and is cached on disk until its own file changes, where a folder can be written."""
    dispatcher = numba.njit(function, **_OPTIONS)
    with contextlib.suppress(RuntimeError):  # no folder can be written
        dispatcher._cache = _ForgivingCache(function)
    return dispatcher


def compiled_part(function: Callable[..., Any]) -> Any:
    """For a function that only compiled ones call. Having no way in from Python, it compiles faster."""
    return numba.extending.register_jitable(**_OPTIONS)(function)
