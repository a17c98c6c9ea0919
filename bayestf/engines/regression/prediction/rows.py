"""The rows that users ask about: the fitted ones or new ones, with their groups and weights."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.io.cells import row_name, to_numbers
from bayestf.io.columns import find_column, folded, matches, require_table, to_labels
from bayestf.io.table import as_list


class Rows(NamedTuple):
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
