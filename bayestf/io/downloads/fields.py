"""The fields of a service's table as numbers, with the line of any that is wrong; and its rows reshaped by date."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing
from bayestf.io.cells import FILE_LINE, distinct, is_missing, row_name, to_numbers
from bayestf.io.dates import from_parts
from bayestf.io.header import Row


def table_of(rows: Iterable[Row], names: Sequence[str]) -> pd.DataFrame:
    listed = list(rows)
    for row in listed:
        if len(row.cells) != len(names):
            raise BayestfError(f"Line {row.line} has {len(row.cells)} cells ({listing(row.cells)}), not {len(names)}.")
    if not listed:
        raise BayestfError("It has no rows of readings.")
    return pd.DataFrame([row.cells for row in listed], pd.Index([row.line for row in listed], name=FILE_LINE), names)


def column(table: pd.DataFrame, name: str) -> pd.Series:
    if name not in table:
        raise BayestfError(f"Its header lacks the column {name!r}.")
    return table[name]


def numbers(cells: pd.Series, missing: Sequence[float] = ()) -> Array:
    if not pd.api.types.is_numeric_dtype(cells):
        codes, words = distinct(cells)
        for code, word in enumerate(words):
            if not (is_missing(word) or re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", word)):
                where = row_name(codes == code, cells.index).capitalize()
                raise BayestfError(f"{where} has {word[:40]!r} for {cells.name}, which is not a number.")
    values = to_numbers(cells)
    return np.where(np.isin(values, missing) | (np.abs(values) > 1e30), np.nan, values)


def whole_numbers(cells: pd.Series) -> Array:
    values = numbers(cells)
    if (wrong := ~((values == np.round(values)) & (np.abs(values) < 1e9))).any():
        raise BayestfError(f"{row_name(wrong, cells.index).capitalize()} needs a whole number for {cells.name}.")
    return values.astype(int)


def name_and_unit(heading: str) -> tuple[str, str]:
    """Of a heading such as "tmax (deg c)"."""
    found = re.fullmatch(r"(.*?) *\(([^()]*)\)", heading)
    return (found[1], found[2]) if found else (heading, "")


def by_month(table: pd.DataFrame, year: str, months: Sequence[str], missing: Sequence[float]) -> tuple[Array, Array]:
    """The dates and values of a table with a row for each year."""
    dates = from_parts(whole_numbers(column(table, year))[:, None], np.arange(1, 13), 1)
    return dates.ravel(), np.column_stack([numbers(column(table, name), missing) for name in months]).ravel()


def by_variable(
    keys: pd.DataFrame, values: Array, flagged: Array
) -> tuple[pd.DataFrame, dict[str, tuple[Array, Array]]]:
    """From a row for each `station`, `date` and `variable` to one for each station and date, with values and flags."""
    keys = keys.assign(variable=keys["variable"].astype("string").str.upper())
    if (unnamed := ~keys["variable"].str.fullmatch(r"[A-Z0-9_]+", na=False).to_numpy(bool)).any():
        raise BayestfError(f"{row_name(unnamed, keys.index).capitalize()} does not have the code of a variable.")
    if (twice := keys.duplicated().to_numpy()).any():
        raise BayestfError(f"{row_name(twice, keys.index).capitalize()} repeats an earlier reading.")
    row = keys.groupby(["station", "date"], sort=False, dropna=False).ngroup().to_numpy()
    rows, (codes, names) = keys.iloc[np.unique(row, return_index=True)[1]], distinct(keys["variable"])
    found = {}
    for code, name in enumerate(names):
        own, grid, flags = codes == code, np.full(len(rows), np.nan), np.zeros(len(rows), bool)
        grid[row[own]], flags[row[own]] = values[own], flagged[own]
        found[str(name)] = grid, flags
    return rows, found
