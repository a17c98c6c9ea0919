"""Which rows of the data have all that a model needs of them."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, listing
from bayestf.data.formula.coding import missing_values
from bayestf.data.rows import Rows, require_no_mistyped_year
from bayestf.engines.regression.data.description import Description
from bayestf.io.cells import missing_codes, to_numbers
from bayestf.io.columns import folded


def complete_rows(description: Description, rows: Rows, only: Index | None, note: Callable[..., None]) -> Index:
    """The rows with a response and every covariate. `note` takes a text on any others, and `doubt`."""
    formula, used = description.formula, np.arange(len(rows.table)) if only is None else np.sort(only)
    responses = formula.source.columns(formula.response.node)
    if only is None:  # a saved result opens with the rows that it has
        _require_plausible_years(description, rows)
    expected = responses + [lag.name for lag in formula.lags]
    for name in responses + description.covariates + description.sizes:
        column = rows.column(name)
        absent = missing_values(column)[used]
        if absent.all():
            raise BayestfError(f"Column {name!r} has no value in any row that could be used.")
        if absent.any():
            note(f"Left out, with no {name}: {rows.account(used[absent])}.", doubt=name not in expected)
        used = used[~absent]
        if pd.api.types.is_numeric_dtype(column) and (codes := missing_codes(to_numbers(column))):
            shown = listing(f"{code:g}" for code in codes)
            note(
                f"Column {name!r} has {shown}, which was used as a value. If it stands for a missing "
                f"one, read the file with missing=[{shown}].",
                doubt=True,
            )
    require_placed(rows, used)
    return used


def _require_plausible_years(description: Description, rows: Rows) -> None:
    if rows.time is not None:
        rows.times.require_no_mistyped_year(f"Column {rows.time_columns[0].name!r}")
    for column in (rows.column(name) for name in description.covariates if folded(name) in ("year", "yr")):
        if pd.api.types.is_numeric_dtype(column):
            require_no_mistyped_year(column.to_numpy(float, na_value=np.nan), f"Column {column.name!r}", column.index)


def require_placed(rows: Rows, used: Index) -> None:
    rows.require(rows.times.missing[used], used, "The time is missing", "Fill it in, or take the row out.")
    rows.require(
        rows.series_labels[0][used] < 0,
        used,
        f"The series {rows.series!r} is missing",
        'Fill it in. If a series is named "NA", read the file with text=[...].',
    )


def row_sizes(rows: Rows, used: Index, name: str | None, *, whole: bool) -> Array | None:
    """Weights or trials. New rows need not have them."""
    if name is None or not rows.has(name):
        return None
    values = to_numbers(rows.column(name))[used]
    faulty = ~((values > 1e-30) & (values < 1e30)) | (whole & (np.abs(values - np.round(values)) > 1e-8))
    fault = f"{name!r} is not a positive {'whole number' if whole else 'number'}"
    rows.require(faulty, used, fault, "Correct it, or take the row out.")
    return np.round(values) if whole else values
