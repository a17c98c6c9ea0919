"""Finding a table's columns by name, and reading a column as labels."""

import datetime
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing, suggestion
from bayestf.io.cells import FILE_ROW, distinct


def folded(name: object) -> str:
    """A name without its letter case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", str(name)).casefold()


def in_pandas(table: Any) -> Any:
    """A table of Polars, Arrow or xarray as one of pandas, with NumPy's dates. Anything else is left as it is."""
    if type(table).__module__.startswith("xarray.") and hasattr(table, "to_dataframe") and table.dims:
        is_unnamed = getattr(table, "name", "") is None
        table = table.to_dataframe("value") if is_unnamed else table.to_dataframe()
    elif not isinstance(table, pd.DataFrame | pd.Series):
        import narwhals

        frame = narwhals.from_native(table, pass_through=True)
        frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
        table = frame.to_pandas() if isinstance(frame, narwhals.DataFrame) else table
    if not isinstance(table, pd.DataFrame):
        return table
    arrow = {name: own for name, own in table.dtypes.items() if isinstance(own, pd.ArrowDtype) and own.kind == "M"}
    zones = {name: getattr(own.pyarrow_dtype, "tz", None) for name, own in arrow.items()}
    kinds = {name: pd.DatetimeTZDtype("us", zone) if zone else "datetime64[us]" for name, zone in zones.items()}
    return table.astype(kinds) if kinds else table


def in_rows(table: Any) -> Any:
    """As `in_pandas`, for a table whose index labels its rows: an xarray of two dimensions keeps its shape."""
    return table.to_pandas() if type(table).__name__ == "DataArray" and table.ndim <= 2 else in_pandas(table)


def require_table(table: Any, what: str) -> pd.DataFrame:
    """The table, with any named index among its columns. The caller's own is never changed."""
    table = in_pandas(table)
    if isinstance(table, pd.Series):
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame):
        raise BayestfError(
            f"{what} must be a DataFrame, not {type(table).__name__}. bt.read_table reads one from a file."
        )
    if table.empty:
        raise BayestfError(f"{what} has no rows.")
    limits.require_at_most(f"Rows in {what.lower()}", len(table), limits.TABLE_ROWS, "Keep only what the model uses.")
    names = list(table.index.names)
    if names == [None] and isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex):
        names = ["date"]
    extra = [(i, name) for i, name in enumerate(names) if name not in (None, FILE_ROW) and not matches(table, name)]
    if extra:
        table = table.copy(deep=False)
        for level, name in extra:
            table[name] = table.index.get_level_values(level)
    return in_pandas(table)


def matches(table: pd.DataFrame, name: object) -> list[Hashable]:
    """The columns with exactly this name, or else with this name apart from case and spaces."""
    columns = table.columns.tolist()
    exact = [column for column in columns if str(column) == str(name)]
    return exact or [column for column in columns if folded(column) == folded(name)]


def find_column(table: pd.DataFrame, name: object, what: str) -> pd.Series:
    found = matches(table, name)
    if not found:
        raise BayestfError(f"{what} has no column {name!r}. {suggestion(name, table.columns)}")
    if len(found) > 1:
        raise BayestfError(f"{what} has several columns that {name!r} could mean: {listing(map(repr, found))}.")
    return table[found[0]]


def label(value: object) -> str:
    """One spelling for 2001, 2001.0 and "2001 "; empty for a missing value."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else str(int(value)) if float(value).is_integer() else str(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return " ".join(str(value).replace("\x00", "").split())


def to_labels(column: pd.Series) -> tuple[Array, tuple[str, ...]]:
    """Each row's place among the labels (-1 where it has none), and the labels in natural order.

    A categorical column keeps the order of its categories.
    """
    codes, values = distinct(column)
    texts = [label(value) for value in values]
    are_counts = column.dtype.kind in "iu" and all(text.isdigit() and len(text) < 16 for text in texts)
    ordered = sorted(set(texts) - {""}, key=int if are_counts else _natural)
    if isinstance(column.dtype, pd.CategoricalDtype):
        rank = {label(category): i for i, category in enumerate(column.cat.categories)}
        ordered.sort(key=rank.__getitem__)
    return places(texts, ordered).astype(np.int32)[codes], tuple(ordered)


def _natural(text: str) -> tuple[float, list[tuple[int, str]], str]:
    """Numbers by value, and 'site2' before 'site10'."""
    value = float(text) if re.fullmatch(r"-?[0-9]{1,300}(\.[0-9]+)?", text) else np.inf
    return value, [(len(part) * part.isdigit(), part) for part in re.split(r"([0-9]+)", text)], text


def same_partition(a: Array, b: Array) -> bool:
    """Whether two codings put the same rows together."""
    return np.array_equal(pd.factorize(a)[0], pd.factorize(b)[0])


def places(labels: Sequence[str], among: Sequence[str]) -> Array:
    """Where each label lies among others, or -1. A last entry of -1 serves rows without a label."""
    place = {text: i for i, text in enumerate(among)}
    return np.array([place.get(text, -1) for text in labels] + [-1])


def logged_column(response: str) -> str:
    """The name in a response such as log(deaths), or else nothing."""
    return found[1] if (found := re.fullmatch(r"log\(([\w. ]+)\)", response)) else ""
