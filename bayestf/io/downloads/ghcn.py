"""NOAA's GHCN-Daily, in its three layouts, and its monthly summaries (GSOM), which share the first.

GHCN-Daily's readme.txt, section III, and GSOM's define the fields, units and flags.
"""

import io
import itertools

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.io.cells import FILE_LINE, is_number
from bayestf.io.dates import from_parts, to_dates
from bayestf.io.downloads.download import Download, WeatherFile, WeatherVariable
from bayestf.io.downloads.fields import by_variable, column, numbers, whole_numbers
from bayestf.io.header import Row

UNITS = {"tenths": ("0.1 °C", "0.1 mm"), "metric": ("°C", "mm"), "standard": ("°F", "inches")}
_STANDARD = {"TAVG": "tmean", "TMIN": "tmin", "TMAX": "tmax", "PRCP": "precip"}
_OF_STATION = ("STATION", "DATE", "NAME", "STATION_NAME", "LATITUDE", "LONGITUDE", "ELEVATION")
_ARCHIVE = ["STATION", "DATE", "LATITUDE", "LONGITUDE", "ELEVATION", "NAME"]
"""How the archives' headers begin. An order's has NAME before DATE."""
_LONG = ("station", "date", "variable", "value", "measurement flag", "quality flag", "source flag", "time")
_MISSING = (-9999,)
_ENOUGH = 20
"""With fewer readings, all could be round by chance."""


def _variable(name: str, values: Array, flagged: Array | bool, units: str) -> WeatherVariable:
    return WeatherVariable(name, values, _STANDARD.get(name), UNITS[units][name == "PRCP"], flagged)


def read_csv(file: WeatherFile) -> Download:
    table = file.table(text=["STATION"])
    dates, is_monthly = file.days_or_months(column(table, "DATE"))
    names = [name for name in table if name not in _OF_STATION and not name.endswith("_ATTRIBUTES")]
    missing = (*_MISSING, 9999) if "STATION_NAME" in table else _MISSING  # as in older orders
    values = {name: numbers(table[name], missing) for name in names}
    units = file.units or _evident_units(table, values, is_monthly)
    variables = [_variable(name, values[name], _failed(table, name, is_monthly), units) for name in names]
    notes = [] if _has_flags(table) else ["It has no quality flags, so readings that failed NOAA's checks are kept."]
    product = "GSOM" if is_monthly else "GHCN-Daily"
    return Download(dates, column(table, "STATION"), variables, is_monthly, table.index, notes, product)


def _has_flags(table: pd.DataFrame) -> bool:
    return any(name.endswith("_ATTRIBUTES") for name in table)


def _failed(table: pd.DataFrame, name: str, is_monthly: bool) -> Array | bool:
    """A day's quality flag is its second attribute. A month's is the third of four, and some elements have none."""
    if (attributes := table.get(f"{name}_ATTRIBUTES")) is None:
        return False
    flagged = r"[^,]*,[^,]*, *[A-Z],[^,]*$" if is_monthly else r"[^,]*, *[A-Z]"
    return attributes.astype("string").str.match(flagged, na=False).to_numpy(bool)


def _evident_units(table: pd.DataFrame, values: dict[str, Array], is_monthly: bool) -> str:
    """NOAA writes each unit to its own number of decimals. That says nothing about a table that someone else made."""
    degrees = np.concatenate([[], *(values[name] for name in ("TAVG", "TMIN", "TMAX") if name in values)])
    degrees, rain = degrees[~np.isnan(degrees)], values.get("PRCP", np.zeros(0))
    is_archive = list(table.columns[:6]) == _ARCHIVE and _has_flags(table)
    has_codes = column(table, "STATION").str.fullmatch(r"(GHCND:)?[A-Z]{2}[0-9A-Z_-]{9}", na=True).all()
    is_noaas = has_codes or _has_flags(table) or "NAME" in table
    units = (_monthly_units if is_monthly else _daily_units)(degrees, rain[rain > 0], is_archive)
    if units is None or not is_noaas:
        raise BayestfError(
            'Its units cannot be told from its numbers. Say units="standard" for °F and inches, "metric" for °C and '
            'mm, or "tenths" for tenths of those.'
        )
    return units


def _has_hundredths(values: Array) -> bool:
    return bool((np.round(10 * values, 6) % 1).any())


def _daily_units(degrees: Array, rain: Array, is_archive: bool) -> str | None:
    """The archive has whole tenths. An order is metric, with tenths after a point; or in whole °F and in inches."""
    if (degrees % 1).any():
        return None if _has_hundredths(rain) or (degrees > 70).mean() > 0.01 else "metric"
    if _has_hundredths(rain):
        return "standard"
    if (rain % 1).any():
        return "metric" if len(rain) >= _ENOUGH else None
    return "tenths" if is_archive or len(rain) >= _ENOUGH or (np.abs(degrees) > 135).any() else None


def _monthly_units(degrees: Array, rain: Array, is_archive: bool) -> str | None:
    """Inches and the archive's °C have hundredths, and mm and °F tenths. No month has had a mean above 55 °C."""
    is_standard = _has_hundredths(rain) or (degrees > 55).any()
    is_metric = _has_hundredths(degrees) or (len(rain) >= _ENOUGH and (rain % 1).any() and not _has_hundredths(rain))
    if is_standard:
        return None if is_metric or (degrees > 135).any() else "standard"
    return "metric" if is_metric or is_archive else None


def read_long(file: WeatherFile) -> Download:
    """By station or by year: a line for each reading, with or without a header."""
    rows = file.rows()
    first = next(rows)
    has_readings = any(map(is_number, first.cells))
    rows = itertools.chain([Row(0, list(_LONG))], [first] if has_readings else [], rows)
    rows = (row if any(row.cells[len(_LONG) :]) else Row(row.line, row.cells[: len(_LONG)]) for row in rows)
    table = file.table_below(0, rows, text=["station", "variable", "quality flag"])
    keys = table[["station", "variable"]].assign(date=to_dates([table["date"]], None))
    return _download(keys, numbers(table["value"], _MISSING), table["quality flag"].notna().to_numpy())


def read_dly(file: WeatherFile) -> Download:
    """A line for each month of an element: 21 characters, then 8 for each of 31 days."""
    lines = pd.Series(file.text.split("\n")).str.rstrip()
    lines = lines.set_axis(pd.RangeIndex(1, len(lines) + 1, name=FILE_LINE))[lambda own: own != ""]
    if (wrong := ~lines.str.fullmatch(r"\S{11}[0-9]{6}\S{4}(?:[ 0-9-]{4}[0-9].{3}){30}[ 0-9-]{4}[0-9].{0,3}")).any():
        raise BayestfError(f"Line {wrong.idxmax()} does not hold a station, a month, an element and 31 readings.")
    fields = {"station": (0, 11), "year": (11, 15), "month": (15, 17), "variable": (17, 21)}
    fields |= {f"day {day + 1}": (21 + 8 * day, 26 + 8 * day) for day in range(31)}
    fields |= {f"flag {day + 1}": (27 + 8 * day, 28 + 8 * day) for day in range(31)}
    table = pd.read_fwf(
        io.StringIO("\n".join(lines)), colspecs=list(fields.values()), names=list(fields), dtype=str, na_filter=False
    ).set_axis(lines.index)
    dates = from_parts(whole_numbers(table["year"])[:, None], whole_numbers(table["month"])[:, None], np.arange(1, 32))
    values = np.column_stack([numbers(cells, _MISSING) for _, cells in table.filter(like="day ").items()])
    kept = ~np.isnat(dates) | ~np.isnan(values)
    keys = table[["station", "variable"]].iloc[np.nonzero(kept)[0]].assign(date=dates[kept])
    return _download(keys, values[kept], (table.filter(like="flag ") != "").to_numpy()[kept])


def _download(keys: pd.DataFrame, values: Array, flagged: Array) -> Download:
    rows, found = by_variable(keys, values, flagged)
    variables = [_variable(name, *own, "tenths") for name, own in found.items()]
    return Download(rows["date"].to_numpy("datetime64[D]"), rows["station"], variables, lines=rows.index)
