"""The tables that the command line writes for a regression."""

import itertools
from collections.abc import Mapping

import pandas as pd

from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.parameters import effects_table
from bayestf.engines.regression.fitted.residuals import variogram_table
from bayestf.engines.regression.reporting.curves import driver_view, view_of
from bayestf.reporting.bands import bands_table, gather_bands
from bayestf.reporting.curves import Curve
from bayestf.reporting.drivers.tables import curve_table, driver_tables, stacked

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


def regression_tables(fitted: Fitted, bands: Mapping[str, list[Curve]]) -> dict[str, pd.DataFrame]:
    """`bands` has each term's curve with all the bands that are compared."""
    model, tables = fitted.model, driver_tables([driver_view(fitted, name) for name in fitted.drivers], "driver")
    tables["bands"] = stacked(
        {name: bands_table(gather_bands(own, 0.95)).reset_index() for name, own in bands.items()}, "driver"
    )
    if differing := [name for name in fitted.drivers if fitted.differs_by_series(name)]:
        pairs = itertools.product(differing, model.panel.series_labels)
        own = {(name, series): curve_table(view_of(fitted.of_series(series), name)) for name, series in pairs}
        tables["series_curves"] = pd.concat(own, names=["driver", "series"]).reset_index([0, 1])
    if model.effects:
        effects = {term.group: effects_table(fitted, term.group, 0.95) for term in model.effects}
        tables["random_effects"] = pd.concat(effects).rename_axis(["group", "level", "term"]).reset_index()
    if fitted.smooths:
        tables["smooths"] = stacked({name: curve_table(view_of(fitted, name)) for name in fitted.smooths}, "smooth")
    if model.spatial and not model.distribution:
        tables["variogram"] = variogram_table(fitted, 15).reset_index()
    return tables
