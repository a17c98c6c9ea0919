"""A regression's drivers and smooths as `Curve`s."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.wording import worded
from bayestf.data.drivers.kinds import step_word, subject_words
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.io.columns import folded, label, logged_column
from bayestf.reporting.curves import Curve
from bayestf.reporting.drivers.view import DriverView, Outcome
from bayestf.reporting.words import band_name
from bayestf.responses.base import Link
from bayestf.terms.driver_curve import DriverCurve

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothView(Curve):
    """A smooth is centred, so it has no total, and its windows have their mean."""

    seen: Array

    @property
    def marks_windows(self) -> bool:
        return False

    @property
    def sites(self) -> Array:
        return self.seen

    def draw_axis(self, axes: "Axes", most_ticks: int) -> Array:
        from bayestf.reporting.plots.axes import draw_covariate_axis

        draw_covariate_axis(axes, self.positions.name, self.seen, most_ticks)
        return self.positions.to_numpy()


def view_of(
    fitted: Fitted, name: str, band: str | None = None, *, per_sd: bool = False, at: object = None
) -> DriverView | SmoothView:
    term = fitted.term(name)
    positions, named = term.positions(at), band_name(fitted.sample, band)
    uncertainty = fitted.curve_uncertainty(name, positions, band)
    shared: dict[str, Any] = {
        "name": name,
        "positions": positions,
        "effect_label": effect_label(fitted, name, fitted.linear_name, per_sd),
        "is_log_ratio": bool(fitted.link.ratio_words),
    }
    if not isinstance(term, DriverCurve):
        if per_sd:
            raise BayestfError(f"per_sd is for drivers, and {name} is a smooth.")
        return SmoothView(**shared, uncertainty=uncertainty, band_name=named, seen=fitted.smooths[name].seen)
    reading, has_terms = fitted.reading(name), bool(fitted.alignment.description.formula.terms)
    if per_sd and reading.value is not None:
        raise BayestfError(f"At a given value of {name!r} its curve is no effect per unit. Leave out per_sd.")
    is_common = (fitted.series is None or name not in fitted.model.variations) and not reading.functions
    return DriverView.of(
        term,
        uncertainty,
        per_sd,
        is_common,
        **shared,
        band_name=f"{named}, {term.word}" if term.word else named,
        driver=fitted.driver(name),
        outcome=replace(outcome_of(fitted.response, fitted.link), has_other_terms=has_terms),
        typical_change=partial(_typical_change, fitted, name),
    )


def outcome_of(response: str, link: Link) -> Outcome:
    ratio_of = link.ratio_of_words.format(response) if link.ratio_words else logged_column(response)
    return Outcome(response, link.predictor_words.format(response), ratio_of)


def _typical_change(fitted: Fitted, name: str) -> float:
    """The standard deviation of the driver's window mean, less what the formula's terms explain of it."""
    term, panel = fitted.term(name), fitted.model.panel
    mean = term.columns @ np.full(len(term.labels), 1 / len(term.labels))
    return float(panel.less_formula(mean[:, None]).std(ddof=1))


def driver_view(fitted: Fitted, name: str, *, per_sd: bool = False) -> DriverView:
    view = view_of(fitted, fitted.resolve_driver(name), per_sd=per_sd)
    assert isinstance(view, DriverView)
    return view


def effect_label(fitted: Fitted, name: str, outcome: str, per_sd: bool) -> str:
    if name in fitted.smooths:
        return f"{worded(name)}: effect on {worded(outcome)}"
    driver, unit = fitted.driver(name), "standard deviation" if per_sd else "unit"
    where = [] if fitted.series is None else [fitted.model.panel.series_labels[fitted.series][:30]]
    where += [given_words(key, value) for key, value in fitted.given.items() if folded(key) != folded(name)]
    if where:
        outcome += f" ({', '.join(where)})"
    surface, value = fitted.model.panel.design.surface(name), fitted.reading(name).value
    if surface and value is not None:
        return (
            f"Change in {worded(outcome)}\n"
            f"for one {step_word(driver)} at {worded(name)} = {value:.4g}, against {surface.reference:.4g}"
        )
    return f"Change in {worded(outcome)}\nper {unit} of {subject_words(driver)} in one {step_word(driver)}"


def given_words(name: str, value: object) -> str:
    return (
        f"{worded(name)} = {value:.4g}"
        if isinstance(value, float) and not value.is_integer()
        else f"{worded(name)} = {label(value)}"
    )


def series_totals(fitted: Fitted, name: str, level: float) -> pd.DataFrame:
    """Each series' summed effect."""
    labels = fitted.model.panel.series_labels
    rows = [driver_view(fitted.of_series(label), name).total(None, None, level) for label in labels]
    return pd.concat(rows).set_axis(pd.Index(labels, name="series"))
