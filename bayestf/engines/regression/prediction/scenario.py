"""The rows and the drivers' records under a scenario."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayestf.core.errors import BayestfError, suggestion
from bayestf.data.drivers.changes import Change, changed_record, columns_read
from bayestf.engines.regression.data.alignment import Alignment, OriginalRows
from bayestf.engines.regression.data.lagged import lagged_columns, with_lags
from bayestf.engines.regression.prediction.rows import Rows
from bayestf.io.columns import find_column, folded


def changed_rows(whole: Alignment, changes: list[Change], new: pd.DataFrame | None) -> Rows:
    """Every driver that is made from a changed column follows it, and so does the formula."""
    given = whole.as_given
    description, drivers = given.description, given.description.drivers
    covariates = _covariates(given)
    known = [*(name for driver in drivers for name in columns_read(driver)), *covariates]
    for change in changes:
        if not any(map(change.is_of, known)):
            _refuse(given, change, known)
    of_rows = [change for change in changes if any(map(change.is_of, covariates))]
    for change in of_rows if whole.own_intercepts else ():
        _require_own_effect(given, change)

    def changed(table: pd.DataFrame, own: list[Change]) -> pd.DataFrame:
        column = partial(find_column, table, what="The table of rows")
        return table.assign(
            **{
                column(one.column).name: one.of_rows(column, given.rows.column(one.column), description.dayfirst)
                for one in own
            }
        )

    table, formula = changed(given.table if new is None else new, of_rows), description.formula
    if lagged := [change for change in of_rows if any(map(change.is_of, lagged_columns(formula)))]:
        rows = description.rows(
            table.drop(columns=[lag.name for lag in formula.lags], errors="ignore"), "The new table"
        )
        earlier = replace(given.rows, table=changed(given.table, lagged))
        table = with_lags(formula, rows, earlier, yearly=description.yearly)
    records = {driver.name: own for driver in drivers if (own := changed_record(driver, changes, drivers))}
    return Rows(table.iloc[np.sort(given.used)] if new is None else table, records)


def _placing(given: OriginalRows) -> list[str]:
    """The columns that say which row is which."""
    description = given.description
    names = [*(column.name for column in given.rows.time_columns), description.series]
    names += description.matern.columns if description.matern else []
    names += [getattr(driver, key, None) for driver in description.drivers for key in ("anchor", "since")]
    names += [group for term in description.formula.random for group in term.groups]
    return [name for name in names if name]


def _covariates(given: OriginalRows) -> list[str]:
    """Those that a scenario can change."""
    formula = given.description.formula
    held = [*_placing(given), *(lag.name for lag in formula.lags), *formula.source.columns(formula.response.node)]
    names = given.description.covariates + lagged_columns(formula)
    return [name for name in names if folded(name) not in map(folded, held)]


def _refuse(given: OriginalRows, change: Change, known: list[str]) -> None:
    if any(map(change.is_of, _placing(given))):
        raise BayestfError(
            f"{change.column!r} says when or where a row is, so a scenario cannot change it. Pass predict() other rows."
        )
    raise BayestfError(
        f"A scenario changes a column of a driver's table, or a covariate, and {change.column!r} is neither. "
        f"{suggestion(change.column, known)}"
    )


def _require_own_effect(given: OriginalRows, change: Change) -> None:
    """A modifier of whole series has none beside their intercepts."""
    column, series = given.rows.column(change.column).iloc[given.used], given.rows.series_labels[0][given.used]
    modifying = [name for driver in given.description.drivers for own in driver.modifiers for name in own.columns]
    if any(map(change.is_of, modifying)) and (column.groupby(series).nunique() == 1).all():
        raise BayestfError(
            f"{change.column!r} is constant in each series, whose intercepts take up its own effect. To change it, fit "
            f"with (1 | {given.description.series}) in the formula."
        )
