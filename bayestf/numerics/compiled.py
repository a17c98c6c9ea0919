"""Compiling a loop with Numba. Import this only when one is needed: Numba is slow to import."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher

from bayestf.core.interrupts import allow_interrupt, uninterrupted

_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}
_functions: set[Callable[..., Any]] = set()
"""Those that are compiled, as Python has them."""


def compiled(function: Callable[..., Any]) -> Any:
    """It releases Python's lock. Where a folder can be written, it is cached until something that it uses changes."""
    _functions.add(function)
    kernel = _Kernel(function, targetoptions={"nopython": True, **_OPTIONS})
    with contextlib.suppress(RuntimeError):  # no folder can be written
        kernel._cache = _Cache(function)
    return function if numba.config.DISABLE_JIT else kernel


def compiled_part(function: Callable[..., Any]) -> Any:
    """For a function that only compiled ones call. Having no way in from Python, it compiles faster."""
    _functions.add(function)
    return numba.extending.register_jitable(**_OPTIONS)(function)


class _Kernel(CPUDispatcher):
    """Numba runs Python code to convert arguments and results, and does not expect a `KeyboardInterrupt` from it."""

    __call__ = uninterrupted(CPUDispatcher.__call__)


class _BetweenPasses(event.Listener):
    """Ctrl-C need not wait for the end of a compilation."""

    def on_start(self, _: event.Event) -> None:
        allow_interrupt()

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:run_pass", _BetweenPasses())


class _Cache(FunctionCache):
    """A damaged file or a full disk costs a compilation, and no more."""

    def _index_key(self, *arguments: Any) -> tuple[Any, ...]:
        """Numba looks only at the function's own file, but compiles in what the function uses from others."""
        used = "\n".join(_described([_OPTIONS, self._py_func], set()))
        return *super()._index_key(*arguments), hashlib.sha256(used.encode()).hexdigest()

    @contextlib.contextmanager
    def _guard_against_spurious_io_errors(self) -> Iterator[None]:
        """Numba loads and saves inside this. A save writes the index first, which may then point to older code."""
        try:
            yield
        except Exception:  # both unpickle the index, and damaged bytes can raise anything
            with contextlib.suppress(OSError):
                self.flush()


def _described(value: Any, seen: set[object]) -> Iterator[str]:
    """The value as text that is the same in every process. For a compiled function, with all that it uses."""
    value = getattr(value, "py_func", value)
    parts: Any = ()
    if isinstance(value, CodeType):
        parts = value.co_code, value.co_names, value.co_consts
    elif isinstance(value, dict):
        parts = value.items()
    elif isinstance(value, set | frozenset):
        parts = sorted(value, key=repr)
    elif isinstance(value, list | tuple):
        parts = value
    elif isinstance(value, np.ndarray):
        parts = value.dtype.str, value.shape, value.tobytes()
    elif not callable(value):
        yield repr(value)
    elif value in _functions and value not in seen:
        seen.add(value)
        parts = value.__code__, value.__defaults__, _looked_up(_names(value.__code__), value.__globals__)
    else:
        parts = getattr(value, "__name__", ""), getattr(value, "_fields", ())
    yield "("
    for part in parts:
        yield from _described(part, seen)
    yield ")"


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _looked_up(names: set[str], namespace: dict[str, Any]) -> dict[str, Any]:
    """Also as attributes of the modules that they name. NumPy's are left out, since it imports them lazily."""
    return {
        name: _looked_up(names - {name}, vars(value)) if isinstance(value, ModuleType) else value
        for name in sorted(names & namespace.keys())
        if (value := namespace[name]) is not np
    }
