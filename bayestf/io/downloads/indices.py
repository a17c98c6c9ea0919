"""The single series of NOAA's Physical Sciences Laboratory and of the KNMI Climate Explorer."""

import calendar
import re

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.io.cells import is_number
from bayestf.io.dates import from_parts, month_day, to_dates
from bayestf.io.downloads.download import Download, Options, Variable, by_month, numbers, spaced_rows, table_of
from bayestf.io.downloads.units import converted
from bayestf.io.opened import Opened

USUAL_NAMES = {
    **dict.fromkeys(("tg", "tavg", "tmean", "temp", "tmp", "t2m", "tas"), "tmean"),
    **dict.fromkeys(("tn", "tmin", "tmn", "tasmin", "mn2t", "tmmn"), "tmin"),
    **dict.fromkeys(("tx", "tmax", "tmx", "tasmax", "mx2t", "tmmx"), "tmax"),
    **dict.fromkeys(("rr", "prcp", "precip", "precipitation", "pre", "pr", "ppt", "tp"), "precip"),
}
"""What climate archives call the standard variables."""
_MONTHS = list(calendar.month_abbr[1:])
_EXPLORER_MISSING = (-999.9, -888.8)


def read_psl(file: Opened, options: Options) -> Download:
    """The first and the last year; a line for each year; the missing code; and then any notes."""
    first, *rows = spaced_rows(file)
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
    return Download(dates, None, [Variable("value", values, "value")], True, table.index.repeat(12))


def read_climate_explorer(file: Opened, options: Options) -> Download:
    """Comments; then a line for each year, or a date and a value on each line."""
    rows = [row for row in spaced_rows(file) if not row.cells[0].startswith("#")]
    width = len(rows[0].cells)
    if width == 13:
        table = table_of(rows, ["year", *_MONTHS])
        (dates, values), lines = by_month(table, "year", _MONTHS, _EXPLORER_MISSING), table.index.repeat(12)
    elif width in (2, 3, 4):
        table = table_of(rows, [*["year", "month", "day"][: width - 1], "value"])
        values, lines = numbers(table["value"], _EXPLORER_MISSING), table.index
        dates = _dates(table["year"]) if width == 2 else to_dates([table[name] for name in table.columns[:-1]], None)
    else:
        raise BayestfError(f"Line {rows[0].line} has {width} numbers: neither a year's 12 months nor one reading.")
    is_monthly = bool((month_day(dates)[1] == 1).all())
    described = re.search(r"(?m)^# *(\S+) +\[(.*?)\](.*)", file.head)
    name, unit, words = described.groups() if described else ("value", "", "")
    standard = "value" if "anomal" in words.casefold() else USUAL_NAMES.get(name.casefold(), "value")
    if converted(standard, values, unit, dates, is_monthly) is None:
        standard = "value"
    station = re.search(r"station_code *:: *(\S+)", file.head)
    return Download(dates, station[1] if station else None, [Variable(name, values, standard, unit)], is_monthly, lines)


def _dates(cells: pd.Series) -> Array:
    """20010325 or 200103; or 2001.1667, which is March."""
    years = numbers(cells)
    if not (years < 10_000).all():
        return to_dates([cells], None)
    months = np.floor(12 * years + 0.01).astype(int)
    if (np.diff(months) == 12).all():
        raise BayestfError("It has one value a year. Put those in the table of responses, as a covariate.")
    return from_parts(months // 12, months % 12 + 1, 1)
