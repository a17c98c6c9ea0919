"""A smoothed state as a `Curve`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.families.statespace.data.axis import TimeAxis
from bayestf.families.statespace.inference import tables
from bayestf.families.statespace.inference.fitted import StateFitted
from bayestf.inference.uncertainty import Band, SampledUncertainty
from bayestf.results.curves import Curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class _Path:
    fitted: StateFitted
    state: int
    uncertain: bool

    def band(self, level: float, *, simultaneous: bool = False) -> Band:
        """The simultaneous band is the pointwise one, stretched to hold whole drawn paths."""
        table = tables.states_table(self.fitted, "smoothed", level, self.uncertain, False)
        band = Band(*table.loc[self.fitted.model.states[self.state]].to_numpy().T)
        if not simultaneous:
            return band
        deviations = self.fitted.state_draws(self.uncertain)[1][..., self.state] - band.estimate
        is_known = band.se <= 1e-6 * band.se.max()
        return band.holding(np.where(is_known, 0, deviations), level)

    def of_combinations(self, matrix: Array, level: float) -> Band:
        return SampledUncertainty(self.sample(0)).of_combinations(matrix, level)

    def sample(self, size: int) -> Array:
        """The paths that there are, however many are asked for."""
        return self.fitted.state_draws(self.uncertain)[1][..., self.state]


@dataclass(frozen=True, eq=False, kw_only=True)
class StateView(Curve):
    has_windows = False

    axis: TimeAxis
    allows_for: str

    @classmethod
    def of(cls, fitted: StateFitted, name: object, uncertain: bool) -> "StateView":
        state, axis = fitted.state(name), fitted.model.data.axis
        return cls(
            name=fitted.model.states[state],
            positions=axis.index(),
            uncertainty=_Path(fitted, state, uncertain),
            band_name=fitted.band_name(uncertain),
            effect_label=f"State {fitted.model.states[state]}",
            axis=axis,
            allows_for=fitted.allows_for(uncertain),
        )

    def table(self, level: float, simultaneous: bool = False) -> pd.DataFrame:
        table = super().table(level, simultaneous)
        if not simultaneous:
            table.attrs["uncertainty"] = f"{100 * level:g}% intervals for the smoothed states. {self.allows_for}"
        return table

    def total(self, start: Any, end: Any, level: float) -> None:
        return None

    def stretch_weights(self, stretch: slice) -> float:
        return 1 / (stretch.stop - stretch.start)

    def draw_axis(self, axes: "Axes", most_ticks: int) -> Array:
        from bayestf.families.statespace.reporting.axes import draw_time_axis

        return draw_time_axis(axes, self.axis)
