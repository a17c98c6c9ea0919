"""The tables that the command line writes for a regression."""

import itertools
from collections.abc import Mapping

import pandas as pd

from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.parameters import effects_table
from bayestf.engines.regression.fitted.variograms import variogram_table
from bayestf.engines.regression.reporting.curves import driver_view, view_of
from bayestf.reporting.bands import bands_table, gather_bands
from bayestf.reporting.curves import Curve, with_position_columns
from bayestf.reporting.page import Report
from bayestf.reporting.timing import probability_table, shares_table, timing_table

NAMES = ("params", "curves", "totals", "windows", "bands", "residuals", "held_out")
OPTIONAL_NAMES = (
    "series_curves",
    "random_effects",
    "smooths",
    "variogram",
    "timing",
    "probability",
    "weights",
    "shares",
    "exposure",
    "surface",
    "optimum",
    "attributable",
    "modified_curves",
    "scenarios",
    "shifts",
)


def _curve_table(fitted: Fitted, name: str) -> pd.DataFrame:
    return with_position_columns(view_of(fitted, name).table_with_both_bands())


def _by_driver(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["driver"]).reset_index(0) if tables else pd.DataFrame({"driver": []})


def regression_tables(fitted: Fitted, bands: Mapping[str, list[Curve]], report: Report) -> dict[str, pd.DataFrame]:
    """`bands` has each term's curve with all the bands that are compared."""
    model, views = fitted.model, {name: driver_view(fitted, name) for name in fitted.drivers}
    totals = {name: view.total(None, None, 0.95).rename_axis("positions").reset_index() for name, view in views.items()}
    tables = {
        "params": report.params.reset_index(),
        "curves": _by_driver({name: _curve_table(fitted, name) for name in views}),
        "totals": _by_driver(totals),
        "windows": _by_driver({name: view.both_windows() for name, view in views.items()}),
        "bands": _by_driver({name: bands_table(gather_bands(own, 0.95)).reset_index() for name, own in bands.items()}),
        "held_out": report.held_out,
    }
    if timed := {name: view for name, view in views.items() if view.shows_timing}:
        tables["timing"] = _by_driver({name: timing_table(view, 0.95).reset_index() for name, view in timed.items()})
        tables["probability"] = _by_driver(
            {name: with_position_columns(probability_table(view)) for name, view in timed.items()}
        )
    if weighted := {name: view for name, view in views.items() if view.has_weights}:
        tables["weights"] = _by_driver(
            {name: with_position_columns(view.as_weights().table(0.95)) for name, view in weighted.items()}
        )
        tables["shares"] = _by_driver({name: shares_table(view, 0.95) for name, view in weighted.items()})
    if differing := [name for name in fitted.drivers if fitted.differs_by_series(name)]:
        pairs = itertools.product(differing, model.panel.series_labels)
        own = {(name, series): _curve_table(fitted.of_series(series), name) for name, series in pairs}
        tables["series_curves"] = pd.concat(own, names=["driver", "series"]).reset_index([0, 1])
    if model.effects:
        effects = {term.group: effects_table(fitted, term.group, 0.95) for term in model.effects}
        tables["random_effects"] = pd.concat(effects).rename_axis(["group", "level", "term"]).reset_index()
    if fitted.smooths:
        smooths = {name: _curve_table(fitted, name) for name in fitted.smooths}
        tables["smooths"] = pd.concat(smooths, names=["smooth"]).reset_index(0)
    if model.spatial and not model.distribution:
        tables["variogram"] = variogram_table(fitted, 15).reset_index()
    return tables
