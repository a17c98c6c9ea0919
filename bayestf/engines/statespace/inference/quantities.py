"""What `derive` can read of a state-space result."""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, suggestion, warn
from bayestf.engines.statespace.inference.fitted import StateFitted
from bayestf.engines.statespace.inference.future import Future
from bayestf.engines.statespace.inference.tables import matrix_frame, no_backcast
from bayestf.engines.statespace.model.statespace import States
from bayestf.inference.uncertainty import fixed_rng

_FUTURE = ("future_states", "future")


class _Quantities(Mapping[str, Any]):
    """The parameters, the matrices, the states and the curves at one θ. What is not read is not drawn."""

    def __init__(
        self,
        fitted: StateFitted,
        future: Future | None,
        rng: np.random.Generator,
        warn_of_gap: Callable[[], None],
        theta: Array,
        draw: Callable[[], Array],
    ) -> None:
        self._fitted, self._future, self._rng, self._theta, self._draw = fitted, future, rng, theta, draw
        self._warn_of_gap = warn_of_gap

    def __iter__(self) -> Iterator[str]:
        model = self._fitted.model
        later = _FUTURE if self._future else ()
        return iter(dict.fromkeys([*model.names, *model.matrices, *model.latent_shapes, *model.states, *later]))

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __contains__(self, name: object) -> bool:
        return name in list(self)

    @cached_property
    def _latent(self) -> Array:
        return self._draw()

    @cached_property
    def _path(self) -> tuple[Array, Array, Array]:
        assert self._future is not None
        return self._future.path(self._theta, self._latent, self._rng)

    def __getitem__(self, name: str) -> Any:
        model = self._fitted.model
        if name in model.names:
            return self._theta[model.names.index(name)]
        if name in model.matrices:
            return matrix_frame(self._fitted, name, self._theta)
        if name not in self:
            advice = "Give derive() steps=." if name in _FUTURE else suggestion(name, self)
            raise BayestfError(f"The result has no parameter, matrix, state or curve {name!r}. {advice}")
        if self._future and name in _FUTURE:
            columns = model.data.names if name == "future" else model.states
            return pd.DataFrame(self._path[_FUTURE.index(name)], self._future.index, list(columns))
        drawn = model.split_latent(self._latent)
        for term in model.forcing.terms.values() if model.forcing else ():
            if name == term.name:
                return pd.Series(drawn[name], term.curve.positions())
            if term.variation and name == term.variation.name:
                return pd.DataFrame(drawn[name].T, term.curve.positions(), list(model.states))
        unknown = model.unknown_states()
        if (unknown if name == "states" else unknown[:, model.states.index(name)]).any():
            self._warn_of_gap()
        states = pd.DataFrame(np.where(unknown, np.nan, drawn["states"]), model.data.axis.index(), list(model.states))
        return states if name == "states" else states[name]


def state_quantities(fitted: StateFitted, future: Future | None) -> Iterator[Mapping[str, Any]]:
    """At the estimate, and then at each draw."""
    model, rng, estimate = fitted.model, fixed_rng().spawn(1)[0], fitted.posterior.hyper

    @cache
    def warn_of_gap() -> None:
        warn(f"{no_backcast(model)} Those steps are NaN: leave them out of your function.")

    at = partial(_Quantities, fitted, future, rng, warn_of_gap)

    def drawn(theta: Array) -> Array:
        return States(model, theta).draw(rng)

    yield at(estimate, lambda: States(model, estimate).mean())
    if fitted.sample is None:
        for theta in np.resize(fitted.thetas(4000), (4000, len(estimate))):
            yield at(theta, partial(drawn, theta))
    else:
        for theta, latent in zip(*fitted.latent_draws, strict=True):
            yield at(theta, latent.copy)
