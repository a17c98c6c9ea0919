"""A table to and from a saved result."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayestf.io.cells import distinct
from bayestf.io.columns import label


def pack_table(table: pd.DataFrame, data: xr.Dataset) -> dict[str, Any]:
    """Its values go into `data`, and the rest is returned."""
    levels = [pd.Series(table.index.get_level_values(i)) for i in range(table.index.nlevels)]
    return {
        "columns": [_pack_column(data, f"column_{i}", table.iloc[:, i]) for i in range(table.shape[1])],
        "index": [
            _pack_column(data, f"index_{i}", part) | {"name": as_plain(part.name)} for i, part in enumerate(levels)
        ],
    }


def unpack_table(plain: dict[str, Any], data: xr.Dataset) -> pd.DataFrame:
    table = pd.DataFrame({c["name"]: _unpack_column(data, f"column_{i}", c) for i, c in enumerate(plain["columns"])})
    levels = [pd.Index(_unpack_column(data, f"index_{i}", c), name=c["name"]) for i, c in enumerate(plain["index"])]
    return table.set_axis(levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels))


def as_plain(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray):
        return [as_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, str | int | float) else label(value)


def _pack_column(data: xr.Dataset, key: str, column: pd.Series) -> dict[str, Any]:
    """Numbers and dates go in as they are, and anything else as codes of labels."""
    entry: dict[str, Any] = {"name": str(column.name), "kind": "numbers"}
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if pd.api.types.is_datetime64_any_dtype(column):
        entry["kind"] = "dates"
        values = column.dt.tz_localize(None).to_numpy().astype("datetime64[us]").view(np.int64)
    elif isinstance(column.dtype, pd.CategoricalDtype):
        entry |= {"kind": "categories", "labels": as_plain(list(column.cat.categories))}
        values = column.cat.codes.to_numpy()
    elif pd.api.types.is_numeric_dtype(column):
        exact = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub"
        values = column.to_numpy() if exact else column.to_numpy(dtype=float, na_value=np.nan)
    else:
        values, labels = distinct(column)
        entry |= {"kind": "labels", "labels": as_plain(labels)}
    data[key] = ("table_row", values)
    return entry


def _unpack_column(data: xr.Dataset, key: str, entry: dict[str, Any]) -> Any:
    values = data[key].to_numpy()
    if entry["kind"] == "categories":
        return pd.Categorical.from_codes(values, entry["labels"])
    if entry["kind"] == "labels":
        return np.array([*entry["labels"], None], dtype=object)[values]
    return values.view("datetime64[us]") if entry["kind"] == "dates" else values
