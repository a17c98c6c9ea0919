"""A smoothed state, and a driver's effect on the states, as `Curve`s."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.wording import worded
from bayestf.data.drivers.kinds import step_word
from bayestf.engines.statespace.data.axis import TimeAxis
from bayestf.engines.statespace.inference import tables
from bayestf.engines.statespace.inference.drivers import curve_uncertainty
from bayestf.engines.statespace.inference.fitted import StateFitted
from bayestf.inference.uncertainty import Band, SampledUncertainty
from bayestf.io.columns import logged_column
from bayestf.reporting.curves import Curve
from bayestf.reporting.drivers.view import DriverView, Outcome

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
        deviations = self.fitted.state_draws(self.uncertain)[..., self.state] - band.estimate
        is_left_out = np.isnan(band.se) | (band.se <= 1e-6 * np.nanmax(band.se))
        return band.simultaneous(np.where(is_left_out, 0, deviations), level)

    def of_combinations(self, matrix: Array, level: float) -> Band:
        return SampledUncertainty(self.sample(0)).of_combinations(matrix, level)

    def sample(self, size: int) -> Array:
        """The paths that there are, however many are asked for."""
        return self.fitted.state_draws(self.uncertain)[..., self.state]


@dataclass(frozen=True, eq=False, kw_only=True)
class StateView(Curve):
    has_windows = False
    noun = "a state"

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
            effect_label=f"State {worded(fitted.model.states[state])}",
            axis=axis,
            allows_for=f"{fitted.allows_for(uncertain)} {tables.no_backcast(fitted.model)}".rstrip(),
        )

    def table(self, level: float, simultaneous: bool = False) -> pd.DataFrame:
        table = super().table(level, simultaneous)
        if not simultaneous:
            table.attrs["uncertainty"] = f"{100 * level:g}% intervals for the smoothed states. {self.allows_for}"
        return table

    def draw_axis(self, axes: "Axes", most_ticks: int) -> Array:
        from bayestf.engines.statespace.reporting.axes import draw_time_axis

        return draw_time_axis(axes, self.axis)


def driver_view(fitted: StateFitted, name: str, series: object, uncertain: bool, per_sd: bool) -> DriverView:
    """`series` is a state, for its own curve."""
    model = fitted.model
    assert model.forcing is not None
    fitted.require_can_leave_out(uncertain)
    term, state = model.forcing.terms[name], None if series is None else fitted.state(series)
    uncertainty, unit = curve_uncertainty(fitted, name, state, uncertain), "standard deviation" if per_sd else "unit"
    subject = (
        model.states[state or 0].removeprefix("X.") if state is not None or len(model.states) == 1 else "the states"
    )
    growth = f"the growth of {logged_column(subject) or subject}"
    return DriverView.of(
        term.curve,
        uncertainty,
        per_sd,
        is_common=state is None or not term.variation,
        name=name,
        positions=term.curve.positions(),
        band_name=fitted.band_name(uncertain),
        effect_label=f"Change in {worded(subject)} in a step\n"
        f"per {unit} of {worded(name)} in one {step_word(term.driver)}",
        driver=term.driver,
        outcome=Outcome(f"growth of {subject}", f"the step of {subject}", growth if logged_column(subject) else None),
        typical_change=lambda: float(term.curve.columns.values.mean(axis=1).std(ddof=1)),
    )
