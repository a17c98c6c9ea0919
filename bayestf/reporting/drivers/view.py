"""A driver's curve as a `Curve`."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing
from bayestf.core.wording import worded
from bayestf.data.drivers.kinds import AnyDriver, Matrix, Window
from bayestf.data.drivers.reach import day_of_year
from bayestf.inference.uncertainty import Band, Uncertainty
from bayestf.io.columns import label
from bayestf.reporting.curves import Curve
from bayestf.terms.driver_curve import DriverCurve

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Outcome:
    """What a curve acts on, in words."""

    response: str
    linear_name: str
    """What its effects are added to."""
    ratio_of: str | None = None
    """What the exponential of an effect multiplies, if that means something."""
    has_other_terms: bool = False

    def effect_words(self, summed: Band, units: float = 1.0) -> str:
        """A percentage where the model is of a logarithm."""
        values = units * np.concatenate([summed.estimate, summed.lower, summed.upper])
        if self.ratio_of and np.abs(values).max() < 3:
            estimate, lower, upper = map(_percent, 100 * np.expm1(values))
            return f"{estimate} in {worded(self.ratio_of)} (95% interval {lower} to {upper})"
        return f"{values[0]:+.3g} in {worded(self.linear_name)} (95% interval {values[1]:+.3g} to {values[2]:+.3g})"


def _percent(value: float) -> str:
    decimals = 0 if abs(value) >= 10 else 1 if abs(value) >= 1 else 2
    return f"{value:+.{decimals}f}%"


@dataclass(frozen=True, eq=False, kw_only=True)
class DriverView(Curve):
    has_total = True

    driver: AnyDriver
    uninformed: Array
    """The positions about which the data say nothing. They have no band, and count in no sum."""
    outcome: Outcome
    typical_change: Callable[[], float]
    """The standard deviation of the driver's mean over its window."""

    @classmethod
    def of(cls, term: DriverCurve, uncertainty: Uncertainty, per_sd: bool, is_common: bool, **others: Any) -> Self:
        """Weights sum to one only in the common curve, and not in that of a series or at a modifier's value."""
        return cls(
            uncertainty=uncertainty.scaled(term.columns.sd()) if per_sd else uncertainty,
            uninformed=term.uninformed,
            shows_timing=term.shows_timing,
            has_weights=term.is_weights and is_common and not per_sd,
            is_never_zero=term.is_weights and is_common,
            **others,
        )

    def band(self, level: float, simultaneous: bool = False) -> Band:
        estimate, *spread = super().band(level, simultaneous)
        return Band(estimate, *(np.where(self.uninformed, np.nan, part) for part in spread))

    @cached_property
    def draws(self) -> Array:
        return self.uncertainty.sample(4000) * ~self.uninformed

    @property
    def known(self) -> Array:
        return ~self.uninformed

    @property
    def is_stepped(self) -> bool:
        return not isinstance(self.driver, Matrix) and self.driver.resolved_step in ("month", "year")

    @property
    def marks_windows(self) -> bool:
        return not self.is_never_zero

    @property
    def ends(self) -> pd.Index:
        """A week or a month ends on its last day."""
        return (
            pd.Index(self.driver.calendar.labels(last_days=True)) if isinstance(self.driver, Window) else self.positions
        )

    def stretch(self, start: Any, end: Any) -> slice:
        """The positions from one label to another."""
        labels = self.driver.labels
        first = 0 if start is None else self._place(start)
        last = len(labels) - 1 if end is None else self._place(end)
        if first > last:
            raise BayestfError(f"start={start!r} comes after end={end!r} in the window {labels[0]} to {labels[-1]}.")
        if self.uninformed[first : last + 1].all():
            raise BayestfError(
                f"The driver {self.name!r} never varies from {labels[first]} to {labels[last]}, so the data say "
                "nothing about its effect there."
            )
        return slice(first, last + 1)

    def total(self, start: Any, end: Any, level: float) -> pd.DataFrame:
        stretch = self.stretch(start, end)
        index = pd.Index([f"{self.driver.labels[stretch.start]} to {self.ends[stretch.stop - 1]}"], name=self.name)
        return self.summed(stretch, level).table(index)

    def summed(self, stretch: slice, level: float) -> Band:
        weights = np.zeros((1, len(self.positions)))
        weights[0, stretch] = self.units * ~self.uninformed[stretch]
        return self.uncertainty.of_combinations(weights, level)

    def effect_words(self, stretch: slice, units: float = 1.0) -> str:
        return self.outcome.effect_words(self.summed(stretch, 0.95), units)

    def _place(self, wanted: object) -> int:
        """The place of a label. In a window of weeks or months, any date names the one that it falls in."""
        driver = self.driver
        labels = [label(value) for value in driver.labels]
        if label(wanted) in labels:
            return labels.index(label(wanted))
        parts = re.fullmatch(r"([0-9]+-[0-9]+)\s*(?:\(([-+]?[0-9]{1,3})\))?", str(wanted).strip())
        if isinstance(driver, Window) and parts:
            calendar, day = driver.calendar, day_of_year("The date", parts[1])
            years = [int(parts[2])] if parts[2] else range(calendar.first // 365, calendar.last // 365 + 1)
            inside = [year for year in years if calendar.starts[0] <= day + 365 * year <= calendar.last]
            if len(inside) == 1 or 0 in inside:
                day += 365 * (0 if 0 in inside else inside[0])
                return int(np.searchsorted(calendar.starts, day, "right")) - 1
        raise BayestfError(
            f"{wanted!r} is not one position of {self.name!r}, whose labels run {listing(labels, 3)}, to {labels[-1]}."
        )

    def stretch_weights(self, stretch: slice) -> float:
        return 1.0

    def draw_axis(self, axes: "Axes", most_ticks: int) -> Array:
        from bayestf.reporting.plots.axes import draw_driver_axis

        return draw_driver_axis(axes, self.driver, most_ticks)

    def both_windows(self) -> pd.DataFrame:
        """Those of the simultaneous 95% band and the pointwise one; and where timing is shown, those by `fdr`."""
        kinds = {"fdr 0.05": self.windows(0.95, True, 0.05)} if self.shows_timing else {}
        if not self.is_never_zero:
            kinds |= {"simultaneous": self.windows(0.95, True), "pointwise": self.windows(0.95, False)}
        return pd.concat(kinds, names=["band"]).reset_index(0)
