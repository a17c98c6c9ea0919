"""The steps after the last: their system, their weather, and drawn paths."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_choice, require_integer, warn
from bayestf.data.drivers.changes import new_records
from bayestf.engines.statespace.data.weather import windows_of
from bayestf.engines.statespace.inference.drivers import warn_of_extrapolation
from bayestf.engines.statespace.inference.fitted import StateFitted
from bayestf.engines.statespace.model.forcing import Forcing
from bayestf.engines.statespace.model.linear import Assembly
from bayestf.engines.statespace.model.specification import extended
from bayestf.engines.statespace.model.statespace import StateSpace
from bayestf.numerics.kalman.filter import System, along

PAST = "past"
_RUN = 3
"""Past years are drawn in runs of so many, which keeps some of their persistence."""


@dataclass(frozen=True, eq=False)
class Future:
    model: StateSpace
    steps: int
    assembly: Assembly
    """Of the fitted steps and these. It lacks the drivers where their weather is drawn from the past."""
    windows: Mapping[str, Array] | None
    """Those of these steps, or None where they are drawn."""

    @classmethod
    def of(cls, fitted: StateFitted, steps: int, c: Any, d: Any, matrices: Any, drivers: Any) -> "Future":
        model, data = fitted.model, fitted.model.data
        require_integer("steps", steps, 1, limits.RESPONSE_ROWS)
        windows, forcing = _future_windows(fitted, int(steps), drivers), None
        if model.forcing and windows is not None:
            whole = {name: np.concatenate([own, windows[name]]) for name, own in model.forcing.windows.items()}
            forcing = model.forcing.with_windows(whole)
        covariates = data.future("c", c, steps), data.future("d", d, steps)
        future = _future_matrices(model, steps, matrices)
        assembly = Assembly(future, *covariates, model.tinitx, model.assembly.diffuse, forcing)
        return cls(model, int(steps), assembly, windows)

    @property
    def index(self) -> Any:
        return self.model.data.axis.index(self.model.data.axis.size, self.steps)

    def _weather(self, forcing: Forcing, rng: np.random.Generator) -> Mapping[str, Array]:
        if self.windows is not None:
            return self.windows
        first, known = self.model.tinitx, self.model.data.axis.size - self.model.tinitx
        runs = rng.integers(known, size=(-(-self.steps // _RUN), 1)) + np.arange(_RUN)
        return {name: own[first + runs.ravel()[: self.steps] % known] for name, own in forcing.windows.items()}

    def path(self, theta: Array, latent: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Going on from one draw: the states, the series' means, and new observations."""
        model, drawn = self.model, self.model.split_latent(latent)
        whole, known = self.assembly.with_forcing(None).system(theta), model.data.axis.size
        later = [matrix if len(matrix) == 1 else along(matrix, known + self.steps)[known:] for matrix in whole[:6]]
        if model.forcing:
            later[1] = later[1] + model.forcing.entering(self._weather(model.forcing, rng), drawn)[..., None]
        system = System._make((*later, drawn["states"][-1][None, :, None].copy(), 0 * whole.V0, False, False, None))
        states, observations = system.simulate(self.steps, rng)
        return states, system.observe(states[..., None]), observations


def _future_matrices(model: StateSpace, steps: int, matrices: Any) -> dict[str, Any]:
    if matrices is not None and not isinstance(matrices, Mapping):
        raise BayestfError('matrices must map each name to its future values, as in {"Z": array}.')
    future, known = dict(model.matrices), model.data.axis.size
    for key, values in (matrices or {}).items():
        require_choice("matrices", key, [name for name in future if name not in ("x0", "V0")])
        future[key] = extended(future[key], values, known, steps)
    if held := [key for key, matrix in future.items() if len(matrix.fixed) == known]:
        warn(f"{' and '.join(held)} keeps its last value in this forecast. matrices= can give its future ones.")
    return future


def _future_windows(fitted: StateFitted, steps: int, tables: Any) -> dict[str, Array] | None:
    model, axis, drivers = fitted.model, fitted.model.data.axis, fitted.written.drivers
    if model.forcing is None:
        if tables is not None:
            raise BayestfError("The model has no drivers.")
        return {}
    is_yearly = axis.kind in ("count", "label") or (axis.kind == "month" and axis.step % 12 == 0)
    if isinstance(tables, str):
        require_choice("drivers", tables, [PAST])
        if not is_yearly:
            raise BayestfError(f'drivers="{PAST}" draws whole years, and a step is {axis.step_words}. Give tables.')
        return None
    records, found = new_records(drivers, tables), {}
    for driver in drivers:
        remedy = f"Give its future table, as in drivers={{{driver.name!r}: table}}"
        remedy += f', or draw past years at random with drivers="{PAST}".' if is_yearly else "."
        found[driver.name], notes = windows_of(
            driver, records[driver.name], axis.index(axis.size, steps), model.states, remedy
        )
        for note in (note for note in notes if note not in model.data.account):
            warn(note)
        warn_of_extrapolation(driver.name, model.forcing.windows[driver.name], found[driver.name])
    return found
