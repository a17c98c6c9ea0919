"""The single series of NOAA's Physical Sciences Laboratory and of the KNMI Climate Explorer."""

import calendar
import itertools
import re

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.io.calendars import Dated, from_360_days, model_dates, without_leap_days
from bayestf.io.cells import is_number
from bayestf.io.dates import from_parts, month_day, to_dates
from bayestf.io.downloads.download import HOURLY, YEARLY, Download, WeatherFile, WeatherVariable
from bayestf.io.downloads.fields import by_month, numbers, table_of
from bayestf.io.downloads.units import USUAL_NAMES, converted
from bayestf.io.header import Row

_MONTHS = list(calendar.month_abbr[1:])
_EXPLORER_MISSING = (-999.9, -999.8, -999, -999.99, -9999, -888.8)
_DERIVED = re.compile(r"(?im)^#(?!.*::).*(anomal|\bmonthly (max|min|sd|num)\w* of)|plotdat anom")
"""Comments that say that a series is no longer the variable whose name and unit it has."""


def read_psl(file: WeatherFile) -> Download:
    """The first and the last year; a line for each year; the missing code; and then any notes."""
    first, *rows = file.spaced_rows()
    years = range(int(first.cells[0]), int(first.cells[1]) + 1)
    for year, row in zip(years, rows, strict=False):
        if row.cells[0] != str(year):
            raise BayestfError(f"Line {row.line} should begin with the year {year}.")
    if len(rows) <= len(years) or len((footer := rows[len(years)]).cells) > 1 or not is_number(footer.cells[0]):
        line = rows[min(len(years), len(rows) - 1)].line
        raise BayestfError(f"The missing code should follow the year {years.stop - 1}, and line {line} is not it.")
    missing = numbers(table_of([footer], ["the missing code"]).iloc[:, 0]).tolist()
    table = table_of(rows[: len(years)], ["year", *_MONTHS])
    dates, values = by_month(table, "year", _MONTHS, missing)
    return Download(dates, None, [WeatherVariable("value", values, "value")], True, table.index.repeat(12))


def read_climate_explorer(file: WeatherFile) -> Download:
    """Comments; then a line for each year, or a date and a value on each line."""
    # A gap's first step repeats the value before it, for gnuplot.
    rows = [_without_comment(row) for row in file.spaced_rows() if "repeat last y" not in " ".join(row.cells)]
    rows = [row for row in rows if row.cells]
    width, note = len(rows[0].cells), ""
    if width == 13:
        table = table_of(rows, ["year", *_MONTHS])
        (dates, values), lines = by_month(table, "year", _MONTHS, _EXPLORER_MISSING), table.index.repeat(12)
    elif width in (2, 3, 4):
        table = table_of(rows, [*["year", "month", "day"][: width - 1], "value"])
        values, lines = numbers(table["value"], _EXPLORER_MISSING), table.index
        dates, note, _ = _dates([pd.Series(numbers(table[name]), lines, name=name) for name in table.columns[:-1]])
    else:
        raise BayestfError(f"Line {rows[0].line} has {width} numbers: neither a year's 12 months nor one reading.")
    is_monthly = bool((month_day(dates)[1] == 1).all())
    described = re.search(r"(?m)^#[^\S\n]*(\S+)[^\S\n]+\[(.*?)\]", file.head)
    name, unit = described.groups() if described else ("value", "")
    standard = "value" if _DERIVED.search(file.head) else USUAL_NAMES.get(name.casefold(), "value")
    if converted(standard, values, unit, dates, is_monthly) is None:
        standard = "value"
    station = re.search(r"station_code *:: *(\S+)", file.head)
    variables = [WeatherVariable(name, values, standard, unit)]
    return Download(dates, station[1] if station else None, variables, is_monthly, lines, [note] if note else [])


def _without_comment(row: Row) -> Row:
    return Row(row.line, list(itertools.takewhile(lambda cell: not cell.startswith("#"), row.cells)))


def _dates(columns: list[pd.Series]) -> Dated:
    """A year, a month and perhaps a day; 20010325 or 200103; or a year with a fraction."""
    if len(columns) == 1 and (columns[0] < 10_000).all():
        return _from_fractions(columns[0].to_numpy())
    if (columns[0] > 1e9).all():
        raise BayestfError(HOURLY)
    return model_dates(columns, None) or Dated(to_dates(columns, None))


def _from_fractions(years: Array) -> Dated:
    """2001.1667 is March in a monthly series. In a daily one, the fractions show how many days the year has."""
    step = np.diff(np.unique(years)).min(initial=np.inf) if len(years) > 1 else 1 / 12
    if step > 0.99:
        raise BayestfError(YEARLY)
    if 11 < 1 / step < 13:
        months = np.floor(12 * years + 0.01).astype(int)
        return Dated(from_parts(months // 12, months % 12 + 1, 1))
    year, fraction = np.floor(years).astype(int), years % 1
    lengths = {"real": 366 - np.isnat(from_parts(year, 2, 29)), "noleap": 365, "360_day": 360}
    for name, length in lengths.items():
        day = np.round(fraction * length).astype(int)
        if 330 < 1 / step < 400 and np.abs(fraction * length - day).max() < 0.1:
            if name == "360_day":
                return Dated(*from_360_days(year, day + 1))
            return Dated(from_parts(year, 1, 1) + day if name == "real" else without_leap_days(year, day + 1))
    raise BayestfError(f"It has about {1 / step:.0f} steps a year, which are neither days nor months.")
