"""The package's error and warning, and the wording that its messages share."""

import contextlib
import difflib
import functools
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_OURS = (str(Path(__file__).parents[1]), contextlib.__file__, functools.__file__)
"""The package, and the modules whose decorators stand between it and its caller."""
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class BayestfError(ValueError):
    """Bad input. The message names the cause and what would work."""


class Refusal(BayestfError, AttributeError):
    """A call that has no meaning for this result. As an `AttributeError`, it keeps `hasattr` truthful."""


class BayestfWarning(UserWarning):
    """Something was left out, or a result is doubtful."""


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Our warnings go into a list. Unlike `warnings.catch_warnings`, this leaves other threads alone."""
    token = _collected.set(messages := list[str]())
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def distinct_warnings() -> Iterator[None]:
    """Each of our warnings is issued once, at the end."""
    with collected_warnings() as messages:
        yield
    for message in dict.fromkeys(messages):
        warn(message)


def warn(message: str) -> None:
    """Issue a `BayestfWarning` that points at the caller's line, not at ours."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BayestfWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items, and how many more there are."""
    items = list(items)
    shown = ", ".join(str(item)[:80] for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def count(n: int, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{n:,} {noun}" if n == 1 or noun.endswith("s") else f"{n:,} {noun}s"


def joined(items: Sequence[str]) -> str:
    """'a, b and c'."""
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def capitalized(text: str) -> str:
    """For the start of a sentence. Unlike `str.capitalize`, it leaves the other letters as they are."""
    return text[:1].upper() + text[1:]


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence with the nearest known name, if one is near, and one that lists the choices."""
    folded = {str(option).casefold(): str(option) for option in known}
    if not folded:
        return "There are none to choose from."
    near = difflib.get_close_matches(str(name)[:200].casefold(), folded, n=1, cutoff=0.5)
    guess = f"Did you mean {folded[near[0]]!r}? " if near else ""
    return f"{guess}Choose from {listing(map(repr, folded.values()), 12)}."


def require_choice(option: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise BayestfError(f"{option}={value!r} is not known. {suggestion(value, choices)}")


def require_integer(option: str, value: Any, least: int, most: int | None = None) -> None:
    """Refuse anything but a whole number in a range."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or int(value) < least or (most is not None and int(value) > most):
        span = f"of at least {least:,}" if most is None else f"from {least:,} to {most:,}"
        raise BayestfError(f"{option} must be a whole number {span}, not {value!r}.")


def checked_number(option: str, value: Any) -> float:
    """Refuse anything but a finite number."""
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or not abs(float(value)) < 1e30:
        raise BayestfError(f"{option} must be a number, not {value!r:.80}.")
    return float(value)


def require_flag(option: str, value: Any) -> None:
    """Refuse anything but True or False: the text 'false' would count as true."""
    if isinstance(value, str) or value not in (True, False):
        raise BayestfError(f"{option} must be True or False, not {value!r}.")


def require_level(level: Any) -> None:
    """Refuse an interval's level outside (0, 1)."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise BayestfError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def require_seed(seed: Any) -> None:
    """Refuse a seed that is neither None nor a whole number."""
    if seed is not None:
        require_integer("seed", seed, 0)
