"""The quantities of a state-space result that `derive` can read."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, suggestion
from bayestf.families.statespace.inference.fitted import StateFitted
from bayestf.families.statespace.inference.tables import matrix_frame
from bayestf.inference.uncertainty import fixed_rng


class _Quantities(Mapping[str, Any]):
    """The parameters, the matrices and the states at one θ. States are drawn only if they are read."""

    def __init__(self, fitted: StateFitted, theta: Array, states: Callable[[], Array]) -> None:
        self._fitted, self._theta, self._draw = fitted, theta, states

    def __iter__(self) -> Iterator[str]:
        model = self._fitted.model
        return iter(dict.fromkeys([*model.names, *model.matrices, "states", *model.states]))

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __contains__(self, name: object) -> bool:
        return name in list(self)

    @cached_property
    def _states(self) -> pd.DataFrame:
        return pd.DataFrame(self._draw(), self._fitted.model.data.axis.index(), list(self._fitted.model.states))

    def __getitem__(self, name: str) -> Any:
        model = self._fitted.model
        if name in model.names:
            return self._theta[model.names.index(name)]
        if name in model.matrices:
            return matrix_frame(self._fitted, name, self._theta)
        if name != "states" and name not in model.states:
            raise BayestfError(f"The result has no parameter, matrix or state {name!r}. {suggestion(name, self)}")
        return self._states if name == "states" else self._states[name]


def state_quantities(fitted: StateFitted) -> Iterator[Mapping[str, Any]]:
    """At the estimate, and then at each draw."""
    model, rng, estimate = fitted.model, fixed_rng().spawn(1)[0], fitted.estimate.theta

    def drawn(theta: Array) -> Array:
        return model.kalman(theta).draw_states(rng)

    yield _Quantities(fitted, estimate, lambda: model.kalman(estimate).states().mean)
    if fitted.sample is None:
        for theta in np.resize(fitted.thetas(4000), (4000, len(estimate))):
            yield _Quantities(fitted, theta, partial(drawn, theta))
    else:
        for theta, states in zip(*fitted.state_draws(), strict=True):
            yield _Quantities(fitted, theta, states.copy)
