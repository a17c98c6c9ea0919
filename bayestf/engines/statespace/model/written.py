"""A MARSS model as the user wrote it, which is what a file keeps."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_integer, suggestion
from bayestf.core.priors import Prior, checked_priors
from bayestf.data.drivers.kinds import AnyDriver, Window
from bayestf.engines.statespace.data.multiseries import Observations
from bayestf.engines.statespace.data.weather import require_suits_states, windows_of
from bayestf.engines.statespace.model.diffuse import DiffuseStart
from bayestf.engines.statespace.model.forcing import DrivenTerm, Forcing
from bayestf.engines.statespace.model.specification import (
    DEFAULTS,
    as_cells,
    dfa_matrices,
    is_diffuse,
    read_matrices,
    require_suits_diffuse,
)
from bayestf.engines.statespace.model.statespace import StateSpace

_RESERVED = (*DEFAULTS, "states", "state", "series", "time", "y", "c", "d", "chain", "draw", "future", "future_states")


@dataclass(frozen=True, eq=False)
class Written:
    data: Observations
    matrices: Mapping[str, Any]
    """Words, or cells. Those left to their defaults are absent."""
    tinitx: int
    priors: Mapping[str, Prior]
    trends: int | None
    """Of a factor analysis."""
    drivers: tuple[AnyDriver, ...] = ()
    chosen: Mapping[str, int] = field(default_factory=dict)
    """The degrees of Almon polynomials that the data chose."""
    is_twin: bool = False
    """Whether each curve's `twin` stands in for it."""
    has_plain_start: bool = False
    """Whether a diffuse start is flat at the first step whatever B is, as it was up to format 3."""

    @classmethod
    def of(
        cls, data: Observations, given: Mapping[str, Any], tinitx: int, priors: Any, trends: int | None = None
    ) -> "Written":
        require_integer("tinitx", tinitx, 0, 1)
        given = {key: value for key, value in given.items() if value is not None}
        matrices = {key: value if isinstance(value, str) else as_cells(key, value) for key, value in given.items()}
        return cls(data, matrices, int(tinitx), checked_priors(priors), trends)

    @cached_property
    def model(self) -> StateSpace:
        implied = dfa_matrices(len(self.data.names), self.trends) if self.trends else {}
        diffuse = is_diffuse(self.matrices)
        implied |= {"V0": "zero", "x0": self.matrices.get("x0", "zero")} if diffuse else {}
        matrices, states = read_matrices({**self.matrices, **implied}, self.data)
        if diffuse:
            require_suits_diffuse(matrices, states)
        if self.trends:
            states = tuple(f"X{j + 1}" for j in range(self.trends))
        tinitx = 1 if diffuse else self.tinitx
        windows, notes = self._windows(states, tinitx)
        data = replace(self.data, account=(*self.data.account, *notes))
        start = None
        if diffuse:
            plain = DiffuseStart(np.zeros(len(states), int))
            start = plain if self.has_plain_start else DiffuseStart.of(matrices, data.y)
        return StateSpace(data, matrices, states, tinitx, self.priors, start, partial(self._forcing, windows, states))

    def _windows(self, states: tuple[str, ...], tinitx: int) -> tuple[dict[str, Array], list[str]]:
        """With tinitx=1 nothing enters at the first step, which gets the average window."""
        found, notes, times = {}, list[str](), self.data.axis.index()[tinitx:]
        for driver in self.drivers:
            require_suits_states(driver)
            if driver.name in (*_RESERVED, *states):
                raise BayestfError(f"The model has a {driver.name!r} already. Give the driver another name with name=.")
            windows, own = windows_of(driver, driver.record, times, states, "Extend it, or take those steps out of y.")
            average = np.broadcast_to(windows.mean(axis=(0, 1)), (tinitx, *windows.shape[1:]))
            found[driver.name] = np.concatenate([average, windows])
            notes += [note for note in own if note not in (*notes, *self.data.account)]
            if isinstance(driver, Window):
                notes += [f"{driver.name}: {note}." for note in driver.calendar.notes(driver.record)]
        return found, notes

    def _forcing(self, windows: Mapping[str, Array], states: tuple[str, ...], step: float) -> Forcing | None:
        terms = [DrivenTerm(own, windows[own.name], states, step, self.chosen, self.is_twin) for own in self.drivers]
        return Forcing(terms, windows, self.priors) if terms else None

    def twin(self) -> "Written":
        """The same model, with each curve's `twin` in its place."""
        terms = self.model.forcing.terms.values() if self.model.forcing else ()
        return self if all(term.curve.twin() is term.curve for term in terms) else replace(self, is_twin=True)

    def without(self, name: str) -> "Written":
        data, matrices = self.data, dict(self.matrices)
        if name not in (known := (*data.c.names, *data.d.names, *(driver.name for driver in self.drivers))):
            raise BayestfError(f"The model has no covariate or driver {name!r}. {suggestion(name, known)}")
        for key, names in (("C", data.c.names), ("D", data.d.names)):
            if name in names and len(names) == 1:
                matrices.pop(key, None)
            elif name in names and isinstance(cells := matrices.get(key), np.ndarray):
                matrices[key] = np.delete(cells, names.index(name), axis=-1)
        data = replace(data, c=data.c.without(name), d=data.d.without(name))
        drivers = tuple(driver for driver in self.drivers if driver.name != name)
        smaller = replace(self, data=data, matrices=matrices, drivers=drivers, priors={})
        left = smaller.model.space.hypers
        return replace(smaller, priors={key: prior for key, prior in self.priors.items() if key in left})
