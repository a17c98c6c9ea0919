"""The tables of drivers' curves that the command line writes."""

from collections.abc import Callable, Mapping

import pandas as pd

from bayestf.reporting.curves import Curve, with_position_columns
from bayestf.reporting.drivers.view import DriverView
from bayestf.reporting.timing import probability_table, shares_table, timing_table


def stacked(tables: Mapping[str, pd.DataFrame], column: str) -> pd.DataFrame:
    """With their names in a first column."""
    return pd.concat(tables, names=[column]).reset_index(0) if tables else pd.DataFrame({column: []})


def curve_table(curve: Curve) -> pd.DataFrame:
    return with_position_columns(curve.table_with_both_bands())


def driver_tables(views: list[DriverView], column: str) -> dict[str, pd.DataFrame]:
    """By the name of their file. `column` holds the drivers' names."""

    def each(chosen: list[DriverView], make: Callable[[DriverView], pd.DataFrame]) -> pd.DataFrame:
        return stacked({view.name: make(view) for view in chosen}, column)

    tables = {
        "curves": each(views, curve_table),
        "totals": each(views, lambda view: view.total(None, None, 0.95).rename_axis("positions").reset_index()),
        "windows": each(views, DriverView.both_windows),
    }
    if timed := [view for view in views if view.shows_timing]:
        tables["timing"] = each(timed, lambda view: timing_table(view, 0.95).reset_index())
        tables["probability"] = each(timed, lambda view: with_position_columns(probability_table(view)))
    if weighted := [view for view in views if view.has_weights]:
        tables["weights"] = each(weighted, lambda view: with_position_columns(view.as_weights().table(0.95)))
        tables["shares"] = each(weighted, lambda view: shares_table(view, 0.95))
    return tables
