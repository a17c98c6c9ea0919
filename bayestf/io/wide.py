"""Wide tables made long: a column for each series, or a column for each day or month."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing
from bayestf.io.calendars import from_360_days, without_leap_days
from bayestf.io.cells import row_name, to_numbers
from bayestf.io.columns import find_column, label, require_table
from bayestf.io.dates import NAT, from_parts, month_number, part_column, year_of
from bayestf.io.table import as_list

_NOT_A_SERIES = re.compile(r"(?i)(mean|average|avg|median|total|sum|sd|count)(\W.*)?|(?-i:n)(\W.*)?|column 1|unnamed.*")


def to_long(
    table: pd.DataFrame,
    *,
    keep: str | Sequence[str],
    value: str,
    series: str = "series",
    columns: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Stack a table that has a column for each series into one row for each time and series.

    Parameters
    ----------
    table, keep
        The wide table, and the columns that all series share: the time, and any covariates.
    value, series
        Names for the new columns.
    columns
        The series' columns. By default, all that are not kept.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> wide = pd.DataFrame({"year": [2001, 2002], "north": [1.0, 2.0], "south": [3.0, 4.0]})
    >>> bt.to_long(wide, keep="year", value="catch", series="site").shape
    (4, 3)
    """
    table = require_table(table, "The wide table")
    kept = [find_column(table, name, "The wide table") for name in as_list(keep)]
    names = [column.name for column in kept]
    wanted = [name for name in table.columns if name not in names] if columns is None else as_list(columns)
    stacked = [find_column(table, name, "The wide table") for name in wanted]
    if not stacked or len({*names, series, value}) < len(names) + 2:
        raise BayestfError("to_long needs columns to stack, and different names for series, value and keep.")
    if columns is None and (odd := [name for name in wanted if _NOT_A_SERIES.fullmatch(str(name).strip())]):
        raise BayestfError(
            f"The wide table's column {listing(map(repr, odd))} does not look like a series. List the series: "
            "columns=[...], or wide = [...] in a spec."
        )
    rows = np.tile(np.arange(len(table)), len(stacked))
    long = pd.DataFrame({column.name: column.array.take(rows) for column in kept})
    long[series] = np.repeat([label(column.name) for column in stacked], len(table))
    long[value] = np.concatenate([to_numbers(column) for column in stacked])
    long.attrs = dict(table.attrs)
    return long


def calendar_cells(table: pd.DataFrame, leap_days: bool | None) -> tuple[Array, Array, Array, str] | None:
    """For a years × days or years × months table: each cell's row, date and value, and a note on how it
    was read. None for any other table.
    """
    headings = {column: place for column in table.columns if (place := _place(label(column)))}
    kinds = {kind for kind, _, _ in headings.values()}
    if len(headings) < 2 or len(kinds) > 1 or any(part_column(table, part) for part in ("month", "day", "doy")):
        return None
    rest = [column for column in table.columns if column not in headings]
    year_name = part_column(table, "year") or (rest[0] if rest else None)
    years = to_numbers(table.index.to_series() if year_name is None else find_column(table, year_name, "The table"))
    wrong = ~((years >= 100) & (years <= 9999) & (years == np.round(years)))
    if wrong.any():
        row = row_name(wrong, table.index)
        raise BayestfError(f"The wide table needs a year in every row, but {row} has {years[wrong][0]:g}.")
    years = years.astype(int)[:, None]
    values = np.column_stack([to_numbers(find_column(table, column, "The table")) for column in headings])
    first, second = np.array([place[1:] for place in headings.values()]).T
    drops = np.flatnonzero(np.diff(100 * first + second) < 0)
    if len(drops) == 1 and (first[-1], second[-1]) < (first[0], second[0]):
        raise BayestfError(
            f"The wide table's columns run from {next(iter(headings))!r} past New Year, so each row spans two years. "
            "Put the columns of one calendar year in each row, or pass the table as it is to bt.Matrix."
        )
    if kinds == {"number"} and first.max() > 12:
        dates, reading = _numbered_days(years, first, values, leap_days)
    else:
        dates, reading = from_parts(years, first, second), "dates" if kinds == {"date"} else "months"
    if (stray := np.isnat(dates) & ~np.isnan(values)).any():
        row, column = np.argwhere(stray)[0]
        raise BayestfError(
            f"The wide table has a value under {list(headings)[column]!r} in {years[row, 0]}, a year without that day."
        )
    real = ~np.isnat(dates)
    unused = [column for column in rest if str(column) != str(year_name)]
    note = f"read as years × {reading}" + (f"; not used as values: {listing(unused)}" if unused else "")
    return np.nonzero(real)[0], dates[real], values[real], note


def _place(heading: str) -> tuple[str, int, int] | None:
    """("month", month, 1), ("date", month, day) or ("number", n, 1), for a heading that is one of these."""
    if month := month_number(heading):
        return "month", month, 1
    if date := re.fullmatch(r"-{0,2}([0-9]{2})-([0-9]{2})", heading):
        return "date", int(date[1]), int(date[2])
    named = re.fullmatch(r"([^\W\d_]{3,9})[-. ]*([0-9]{1,2})|([0-9]{1,2})[-. ]*([^\W\d_]{3,9})", heading)
    if named and (month := month_number(named[1] or named[4])):
        return "date", month, int(named[2] or named[3])
    number = re.fullmatch(r"(?:x|d|m|day|doy|month)?[-_. ]?([0-9]{1,3})", heading, re.IGNORECASE)
    return ("number", int(number[1]), 1) if number and 1 <= int(number[1]) <= 366 else None


def _numbered_days(years: Array, days: Array, values: Array, leap_days: bool | None) -> tuple[Array, str]:
    """Day 60 is 29 February or 1 March, depending on the year and on the table's convention."""
    leap = ~np.isnat(from_parts(years, 2, 29))
    if days.tolist() == list(range(1, 361)) and not leap_days:
        dates, note = from_360_days(years, days)
        return dates, f"days. {note.removesuffix('.')}"
    if days.max() == 366:
        common = values[~leap[:, 0]]
        if 60 in days and np.isnan(common[:, days == 60]).all() and not np.isnan(common[:, days == 366]).all():
            dates = from_parts(years, 1, 1) + (days - 1 - (~leap & (days > 60)))
            return np.where(~leap & (days == 60), NAT, dates), "days, with day 60 as 29 February"
    elif leap_days is None and leap.any() and days.max() >= 60:
        raise BayestfError(
            f"The wide table's days run to {days.max()}, so in a leap year day 60 could be 29 February or "
            "1 March. Say leap_days=True if the days count 29 February, or leap_days=False if they skip it."
        )
    skips_leap_days = leap_days is False and days.max() < 366
    dates = without_leap_days(years, days) if skips_leap_days else from_parts(years, 1, 1) + (days - 1)
    return np.where(year_of(dates) == years, dates, NAT), "days of the year"
