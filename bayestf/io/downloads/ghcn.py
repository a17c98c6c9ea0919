"""NOAA's GHCN-Daily, in its three layouts. Its readme.txt, section III, defines the fields, units and flags."""

import io

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.io.cells import FILE_LINE, row_name
from bayestf.io.dates import from_parts, to_dates
from bayestf.io.downloads.download import (
    Download,
    Options,
    Variable,
    by_variable,
    cells_below_header,
    column,
    numbers,
    whole_numbers,
)
from bayestf.io.opened import Opened

UNITS = {"tenths": ("0.1 °C", "0.1 mm"), "metric": ("°C", "mm"), "standard": ("°F", "inches")}
_STANDARD = {"TAVG": "tmean", "TMIN": "tmin", "TMAX": "tmax", "PRCP": "precip"}
_OF_STATION = ("STATION", "DATE", "NAME", "STATION_NAME", "LATITUDE", "LONGITUDE", "ELEVATION")
_LONG = ("station", "date", "variable", "value", "measurement flag", "quality flag", "source flag", "time")
_MISSING = (-9999,)
_ENOUGH = 20
"""With fewer readings, all could be round by chance."""


def _variable(name: str, values: Array, flagged: Array | bool, units: str) -> Variable:
    return Variable(name, values, _STANDARD.get(name), UNITS[units][name == "PRCP"], flagged)


def read_csv(file: Opened, options: Options) -> Download:
    table = cells_below_header(file, text=["STATION"])
    names = [name for name in table if name not in _OF_STATION and not name.endswith("_ATTRIBUTES")]
    values = {name: numbers(table[name], _MISSING) for name in names}
    units = options.units or _evident_units(values, list(table.columns))
    variables = [_variable(name, values[name], _failed(table, name), units) for name in names]
    lacks_flags = not any(name.endswith("_ATTRIBUTES") for name in table)
    notes = ["It has no quality flags, so readings that failed NOAA's checks are kept."] if lacks_flags else []
    dates = to_dates([column(table, "DATE")], options.dayfirst)
    return Download(dates, column(table, "STATION"), variables, lines=table.index, notes=notes)


def _failed(table: pd.DataFrame, name: str) -> Array | bool:
    """The quality flag is the second of the attributes."""
    if (attributes := table.get(f"{name}_ATTRIBUTES")) is None:
        return False
    return attributes.astype("string").str.match(r"[^,]*, *[A-Z]", na=False).to_numpy(bool)


def _evident_units(values: dict[str, Array], header: list[str]) -> str:
    """The archive has whole tenths. An order is metric, with tenths after a point; or in whole °F and in inches."""
    degrees = np.concatenate([[], *(values[name] for name in ("TAVG", "TMIN", "TMAX") if name in values)])
    degrees, rain = degrees[~np.isnan(degrees)], values.get("PRCP", np.zeros(0))
    rain = rain[rain > 0]
    if (degrees % 1).any():
        return "metric"
    if (np.round(10 * rain, 6) % 1).any():
        return "standard"
    if (rain % 1).any():
        if len(rain) >= _ENOUGH:
            return "metric"
    elif header[:6] == [*_OF_STATION[:2], *_OF_STATION[4:], "NAME"] or len(rain) >= _ENOUGH or (degrees > 135).any():
        return "tenths"
    raise BayestfError(
        'Its units cannot be told from its numbers. Say units="standard" for °F and inches, "metric" for °C and mm, or '
        '"tenths" for tenths of those.'
    )


def read_long(file: Opened, options: Options) -> Download:
    """By station or by year: a line for each reading."""
    table = cells_below_header(file, text=["station", "variable", "quality flag"], names=_LONG)
    keys = table[["station", "variable"]].assign(date=to_dates([table["date"]], None))
    if (unnamed := keys["variable"].isna().to_numpy()).any():
        raise BayestfError(f"{row_name(unnamed, table.index).capitalize()} names no element.")
    return _download(keys, numbers(table["value"], _MISSING), table["quality flag"].notna().to_numpy())


def read_dly(file: Opened, options: Options) -> Download:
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
