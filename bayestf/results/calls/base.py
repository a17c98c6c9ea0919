"""What all public calls share: the refusal of what a model cannot do, the user's labels, and progress."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from bayestf.core.errors import BayestfError, Refusal, require_choice, require_level, require_seed
from bayestf.core.progress import in_progress
from bayestf.core.wording import Wording
from bayestf.engines.functional.engine import FunctionalEngine
from bayestf.engines.hurdle.engine import HurdleEngine
from bayestf.engines.regression.engine import RegressionEngine
from bayestf.engines.statespace.engine import StateEngine
from bayestf.results.support import AnyEngine, refusal

Method = TypeVar("Method", bound=Callable[..., Any])


class Calls:
    _engine: AnyEngine
    _wording: Wording

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            """A call is refused as soon as it is named, so that `hasattr` tells."""
            if not name.startswith("_") and (reason := self._refusal(name)):
                raise Refusal(reason)
            return super().__getattribute__(name)

    def _refusal(self, call: str) -> str | None:
        return refusal(self._engine, call)

    def __dir__(self) -> list[str]:
        """Completion offers only the calls that this model answers."""
        return [name for name in super().__dir__() if not self._refusal(name)]

    # For the calls that only some engines answer. The table of `results.support` has refused the others.

    @property
    def _regression(self) -> RegressionEngine:
        return cast(RegressionEngine, self._engine)

    @property
    def _panel(self) -> RegressionEngine | HurdleEngine:
        return cast(RegressionEngine | HurdleEngine, self._engine)

    @property
    def _marss(self) -> StateEngine:
        return cast(StateEngine, self._engine)

    @property
    def _functional(self) -> FunctionalEngine:
        return cast(FunctionalEngine, self._engine)


def public(method: Method) -> Method:
    """Refuse an option that the model lacks, unless it has its default. Check those that many calls take."""
    _, *parameters = inspect.signature(method).parameters.values()
    defaults = {parameter.name: parameter.default for parameter in parameters}

    @wraps(method)
    def call(self: Calls, *arguments: Any, **options: Any) -> Any:
        given = dict(zip(defaults, arguments, strict=False)) | options
        for name, value in given.items():
            if name in defaults and not (value is defaults[name] or (np.isscalar(value) and value == defaults[name])):
                if reason := refusal(self._engine, method.__name__, name):
                    raise BayestfError(reason)
                _SHARED_CHECKS.get(name, lambda value: None)(value)
        with self._wording.in_use(), in_progress(f"{method.__name__}()", shown=given.get("progress", True)):
            return method(self, *arguments, **options)

    return cast(Method, call)


_SHARED_CHECKS: dict[str, Callable[[Any], None]] = {
    "level": require_level,
    "seed": require_seed,
    "interval": lambda interval: require_choice("interval", interval, ("confidence", "prediction")),
}
