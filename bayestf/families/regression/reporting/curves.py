"""A regression's drivers and smooths as `Curve`s."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing
from bayestf.data.drivers.kinds import AnyDriver, Window, step_word, subject_words
from bayestf.data.drivers.reach import day_of_year
from bayestf.families.regression.fitted.base import Fitted
from bayestf.inference.uncertainty import Band
from bayestf.io.columns import folded, label
from bayestf.results.curves import Curve
from bayestf.results.words import band_name
from bayestf.terms.driver_curve import DriverCurve
from bayestf.terms.sampled import SampledCurve, WeightsCurve

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, kw_only=True)
class DriverView(Curve):
    driver: AnyDriver
    uninformed: Array
    """The positions about which the data say nothing. They have no band, and count in no sum."""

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
        weights[0, stretch] = ~self.uninformed[stretch]
        return self.uncertainty.of_combinations(weights, level)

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
        from bayestf.families.regression.reporting.axes import draw_driver_axis

        return draw_driver_axis(axes, self.driver, most_ticks)

    def both_windows(self) -> pd.DataFrame:
        """Those of the simultaneous 95% band and the pointwise one; and where timing is shown, those by `fdr`."""
        kinds = {"fdr 0.05": self.windows(0.95, True, 0.05)} if self.shows_timing else {}
        if not self.is_never_zero:
            kinds |= {"simultaneous": self.windows(0.95, True), "pointwise": self.windows(0.95, False)}
        return pd.concat(kinds, names=["band"]).reset_index(0)


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothView(Curve):
    """A smooth is centred, so it has no total, and its windows have their mean."""

    seen: Array

    def total(self, start: Any, end: Any, level: float) -> None:
        return None

    def stretch_weights(self, stretch: slice) -> float:
        return 1 / (stretch.stop - stretch.start)

    @property
    def marks_windows(self) -> bool:
        return False

    @property
    def sites(self) -> Array:
        return self.seen

    def draw_axis(self, axes: "Axes", most_ticks: int) -> Array:
        from bayestf.families.regression.reporting.axes import draw_covariate_axis

        draw_covariate_axis(axes, self.positions.name, self.seen, most_ticks)
        return self.positions.to_numpy()


def view_of(
    fitted: Fitted, name: str, band: str | None = None, *, per_sd: bool = False, at: object = None
) -> DriverView | SmoothView:
    term = fitted.term(name)
    positions = term.positions(at)
    uncertainty = fitted.curve_uncertainty(name, positions, band)
    shared: dict[str, Any] = {
        "name": name,
        "positions": positions,
        "band_name": band_name(fitted.sample, band),
        "effect_label": effect_label(fitted, name, fitted.linear_name, per_sd),
        "is_log_ratio": bool(fitted.link.ratio_words),
    }
    if isinstance(term, SampledCurve):
        is_common = (fitted.series is None or name not in fitted.model.variations) and not fitted.reading(
            name
        ).functions
        shared |= {
            "band_name": f"{shared['band_name']}, {term.word}",
            "shows_timing": term.form is not None,
            "has_weights": isinstance(term, WeightsCurve) and is_common and not per_sd,
            "is_never_zero": isinstance(term, WeightsCurve) and is_common,
        }
    if isinstance(term, DriverCurve):
        if per_sd and fitted.reading(name).value is not None:
            raise BayestfError(f"At a given value of {name!r} its curve is no effect per unit. Leave out per_sd.")
        uncertainty = uncertainty.scaled(term.columns.sd()) if per_sd else uncertainty
        return DriverView(**shared, uncertainty=uncertainty, driver=fitted.driver(name), uninformed=term.uninformed)
    if per_sd:
        raise BayestfError(f"per_sd is for drivers, and {name} is a smooth.")
    return SmoothView(**shared, uncertainty=uncertainty, seen=fitted.smooths[name].seen)


def driver_view(fitted: Fitted, name: str, *, per_sd: bool = False) -> DriverView:
    view = view_of(fitted, fitted.resolve_driver(name), per_sd=per_sd)
    assert isinstance(view, DriverView)
    return view


def effect_label(fitted: Fitted, name: str, outcome: str, per_sd: bool) -> str:
    if name in fitted.smooths:
        return f"{name}: effect on {outcome}"
    driver, unit = fitted.driver(name), "standard deviation" if per_sd else "unit"
    where = [] if fitted.series is None else [fitted.model.panel.series_labels[fitted.series][:30]]
    where += [given_words(key, value) for key, value in fitted.given.items() if folded(key) != folded(name)]
    if where:
        outcome += f" ({', '.join(where)})"
    surface, value = fitted.model.panel.design.surface(name), fitted.reading(name).value
    if surface and value is not None:
        return (
            f"Change in {outcome}\nfor one {step_word(driver)} at {name} = {value:.4g}, against {surface.reference:.4g}"
        )
    return f"Change in {outcome}\nper {unit} of {subject_words(driver)} in one {step_word(driver)}"


def given_words(name: str, value: object) -> str:
    return (
        f"{name} = {value:.4g}" if isinstance(value, float) and not value.is_integer() else f"{name} = {label(value)}"
    )


def series_totals(fitted: Fitted, name: str, level: float) -> pd.DataFrame:
    """Each series' summed effect."""
    labels = fitted.model.panel.series_labels
    rows = [driver_view(fitted.of_series(label), name).total(None, None, level) for label in labels]
    return pd.concat(rows).set_axis(pd.Index(labels, name="series"))
