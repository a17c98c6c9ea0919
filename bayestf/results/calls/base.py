"""How a public call reaches a family, or is refused by name."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from bayestf.core.errors import BayestfError, Refusal
from bayestf.core.progress import in_progress
from bayestf.core.wording import Wording
from bayestf.engines.base import Inferred
from bayestf.inference.runs import Run


class Calls:
    _inferred: Inferred
    _wording: Wording

    def _forward(self, call: str, arguments: dict[str, Any]) -> Any:
        """Pass a call's `arguments` to the family's method of that name. An option that it lacks must be unused."""
        method = self._member(call)
        accepted = set(inspect.signature(method).parameters)
        if "view" in accepted:
            accepted |= set(inspect.signature(self._inferred.curves).parameters)
        options = {name: value for name, value in arguments.items() if name != "self"}
        if "executor" in options:
            where = options.pop("executor"), options.pop("checkpoint"), options.pop("progress")
            options["run"] = Run.checked(options.get("seed", 0), *where)
        for name, parameter in inspect.signature(getattr(type(self), call)).parameters.items():
            if name in options and name not in accepted and not _is_default(options[name], parameter.default):
                raise BayestfError(self._inferred.refusal(f"{call}({name}=...)"))
        with self._wording.in_use(), in_progress(f"{call}()", shown=arguments.get("progress", True)):
            return method(**{name: value for name, value in options.items() if name in accepted})

    def _member(self, name: str) -> Any:
        if not self._inferred.answers(name):
            raise Refusal(self._inferred.refusal(name))
        return getattr(self._inferred, name)


def _is_default(value: object, default: object) -> bool:
    return value is default or (np.isscalar(value) and value == default)


Method = TypeVar("Method", bound=Callable[..., Any])


class _Optional:
    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method
        self.__doc__, self.__module__ = method.__doc__, method.__module__  # so that doctest finds its examples

    def __get__(self, result: Calls | None, owner: type) -> Any:
        if result is not None:
            result._member(self._method.__name__)
        return self._method.__get__(result, owner)


def optional(method: Method) -> Method:
    """For a call that some families lack. Their results refuse it as soon as it is named, so `hasattr` tells."""
    return cast(Method, _Optional(method))
