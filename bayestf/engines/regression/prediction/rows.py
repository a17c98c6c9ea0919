"""The rows that users ask about: the fitted ones or new ones, with their groups and weights, or under a scenario."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, suggestion
from bayestf.data.drivers.changes import Change, changed_record, columns_read
from bayestf.engines.regression.data.alignment import Alignment, OriginalRows
from bayestf.engines.regression.data.lagged import lagged_columns, with_lags
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.io.cells import row_name, to_numbers
from bayestf.io.columns import find_column, folded, matches, require_table, to_labels
from bayestf.io.table import as_list


class NewRows(NamedTuple):
    """With new tables or records for some drivers."""

    table: pd.DataFrame
    drivers: Mapping[str, Any] | None = None


def rows_of(fitted: Fitted, new: Any = None) -> pd.DataFrame:
    alignment = fitted.alignment.as_given
    return alignment.table.iloc[np.sort(alignment.used)] if new is None else require_table(new, "The new table")


def in_every_period(fitted: Fitted, cells: pd.DataFrame, by: Any) -> pd.DataFrame:
    """A grid that lacks the time that it is summed by serves all the fitted periods."""
    given = fitted.alignment.as_given
    time = given.description.time
    if not isinstance(time, str) or by is None or folded(time) not in map(folded, as_list(by)) or matches(cells, time):
        return cells
    periods = given.rows.column(time).iloc[given.used].drop_duplicates().to_frame()
    limits.require_at_most(
        "Cells times periods", len(cells) * len(periods), limits.RESPONSE_ROWS, "Use a coarser grid."
    )
    return periods.merge(cells, how="cross")


def groups_of(new: pd.DataFrame, by: Any, whole: str) -> tuple[Index, pd.Index]:
    if by is None or not as_list(by):
        return np.zeros(len(new), int), pd.Index([whole])
    columns = [find_column(new, name, "The table of rows") for name in as_list(by)]
    for column in columns:
        if (missing := to_labels(column)[0] < 0).any():
            raise BayestfError(f"by={column.name!r} is missing in {row_name(missing, new.index)}. Every row needs one.")
    grouped = new.groupby(columns, observed=True)
    return grouped.ngroup().to_numpy(), grouped.size().index


def weights_of(new: pd.DataFrame, weights: Any) -> Array:
    if isinstance(weights, str):
        weights = find_column(new, weights, "The table of rows")
    elif isinstance(weights, pd.Series) and not weights.index.equals(new.index):
        raise BayestfError("The weights have another index than the rows. Put them in a column, and give its name.")
    if np.ndim(weights) and np.shape(weights) != (len(new),):
        raise BayestfError(f"weights must be a column's name, a number, or one for each of the {len(new):,} rows.")
    values = to_numbers(pd.Series(1.0 if weights is None else weights, new.index, name="weights"))
    if (faulty := ~np.isfinite(values)).any():
        raise BayestfError(f"The weight is missing in {row_name(faulty, new.index)}. Use 0 to leave a row out.")
    return values


def changed_rows(whole: Alignment, changes: list[Change], new: pd.DataFrame | None) -> NewRows:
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
    return NewRows(table.iloc[np.sort(given.used)] if new is None else table, records)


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
