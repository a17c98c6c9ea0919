"""`SurfaceView`: a driver's effect by value and position, and the tables that are read from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, checked_number, require_choice, require_integer, warn
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.given import warn_beyond
from bayestf.engines.regression.prediction.attribution import Combine
from bayestf.inference.uncertainty import Band, Uncertainty, fixed_rng
from bayestf.io.table import as_list
from bayestf.numerics.curves.optimum import could_be_least, with_detail
from bayestf.reporting.drivers.view import DriverView
from bayestf.terms.surface import NonlinearPart

_SEARCHED = (0.01, 0.99)
"""The quantiles between which an optimum is sought. Beyond them, a few readings would decide it."""
_TESTED_EVERY = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class SurfaceView:
    slopes: DriverView
    """The driver's curve, for its positions."""
    part: NonlinearPart
    outcome: str
    effects: Callable[[Array, Array], Uncertainty]
    """Against the reference: at each of some values, summed over the positions with each row of some weights."""

    @property
    def name(self) -> str:
        return self.slopes.name

    def values(self, given: Any, size: int, stretch: slice = slice(None)) -> pd.Index:
        """Those that are given, or so many over the range that the driver has at these positions."""
        seen = self.part.windows[:, stretch]
        if given is None:
            return pd.Index(np.linspace(seen.min(), seen.max(), size), name=self.name)
        values = np.array([checked_number("Each of values", value) for value in as_list(given)])
        require_integer("The number of values", len(values), 1, limits.POSITIONS)
        warn_beyond(self.name, values, seen)
        return pd.Index(values, name=self.name)

    def summed(self, values: Array, stretch: slice = slice(None)) -> Uncertainty:
        weights = np.zeros((1, len(self.slopes.positions)))
        weights[0, stretch] = self.slopes.known[stretch]
        return self.effects(values, weights)

    def exposure(self, values: Any, start: Any, end: Any, level: float, simultaneous: bool = False) -> pd.DataFrame:
        stretch = self.slopes.stretch(start, end)
        index = self.values(values, 100, stretch)
        return self.summed(index.to_numpy(), stretch).band(level, simultaneous=simultaneous).table(index)

    def slice_at(self, value: float, level: float) -> Band:
        estimate, *spread = self.effects(np.array([value]), np.eye(len(self.slopes.positions))).band(level)
        return Band(estimate, *(np.where(self.slopes.known, own, np.nan) for own in spread))

    def whole(self, values: Any, level: float) -> pd.DataFrame:
        index = self.values(values, 25)
        slices = [self.slice_at(value, level).table(self.slopes.positions) for value in index]
        return pd.concat(slices, keys=index, names=[self.name])

    def searched(self, stretch: slice = slice(None)) -> Array:
        lowest, highest = np.quantile(self.part.windows[:, stretch], _SEARCHED)
        return np.linspace(lowest, highest, 401)

    def optimum(self, kind: str, level: float, stretch: slice = slice(None)) -> Band:
        """The interval spans the values at which the data allow it. `se` is that of the draws' own optima."""
        require_choice("kind", kind, ("min", "max"))
        grid, sign = self.searched(stretch), 1 if kind == "min" else -1
        estimate = grid[[(sign * self.summed(grid, stretch).mean).argmin()]]

        knots, tried = self.part.spline.knots[:, 0] + self.part.reference, grid[::_TESTED_EVERY]
        points = np.linspace(knots[0], knots[-1], 401)
        draws = with_detail(sign * self.summed(points, stretch).sample(2000), points, knots, fixed_rng())
        draws = scipy.interpolate.CubicSpline(points, draws, axis=1)(tried)
        # The interval ends halfway to the first value that is refused.
        first, last = _TESTED_EVERY * np.flatnonzero(could_be_least(draws, level))[[0, -1]]
        lower, upper = grid[np.clip([first - _TESTED_EVERY // 2, last + _TESTED_EVERY // 2], 0, len(grid) - 1)]
        se = tried[draws.argmin(axis=1)].std(keepdims=True)
        return Band(estimate, se, np.minimum(lower, estimate), np.maximum(upper, estimate))

    def is_inside(self, optimum: Band, stretch: slice = slice(None)) -> bool:
        """Whether an optimum is a turn of the curve, and not the end of the search."""
        grid = self.searched(stretch)
        return bool(grid[0] < optimum.estimate[0] < grid[-1])

    def warn_of_edge(self, optimum: Band, kind: str, stretch: slice = slice(None)) -> None:
        if not self.is_inside(optimum, stretch):
            warn(
                f"The summed effect of {self.name!r} has no {kind}imum between the "
                f"1st and the 99th percentile of the data. The end of that range, {optimum.estimate[0]:.4g}, stands in."
            )

    @property
    def landmarks(self) -> Array:
        """The 1st, 10th, 90th and 99th percentile, as far as they differ from one another and from the reference."""
        values = np.quantile(self.part.windows, (0.01, 0.1, 0.9, 0.99), method="nearest")
        return np.setdiff1d(values, self.part.reference) if np.ptp(values) else self.part.windows.max(keepdims=True)[0]


def surface_of(fits: Sequence[Fitted], slopes: DriverView, combine: Combine, band: str | None) -> SurfaceView:
    """Of one regression, or of a hurdle's parts."""
    name = slopes.name
    if (part := fits[0].model.panel.design.surface(name)) is None:
        raise BayestfError(f"The effect of {name!r} is a straight line in its value. Give it form=bt.Surface().")

    def effects(values: Array, weights: Array) -> Uncertainty:
        return combine([own.of_driver(name, *own.reading(name).effects(values, weights), band) for own in fits])

    return SurfaceView(slopes=slopes, part=part, outcome=fits[-1].linear_name, effects=effects)
