"""Points from the grids of Daymet, NASA POWER, Open-Meteo and PRISM."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing
from bayestf.io.dates import to_dates
from bayestf.io.downloads.download import HOURLY, Download, WeatherFile, WeatherVariable
from bayestf.io.downloads.fields import by_month, by_variable, column, name_and_unit, numbers
from bayestf.io.header import Row

_DAYMET = {"tmin": "tmin", "tmax": "tmax", "prcp": "precip"}
_POWER = {"T2M": "tmean", "T2M_MIN": "tmin", "T2M_MAX": "tmax"}
_POWER |= dict.fromkeys(("PRECTOTCORR", "PRECTOT"), "precip")
_POWER_SUM = "PRECTOTCORR_SUM"
_OPEN_METEO = {f"temperature_2m_{kind}": f"t{kind}" for kind in ("mean", "min", "max")} | {
    "precipitation_sum": "precip"
}
_PRISM = {"tmean": "tmean", "tmin": "tmin", "tmax": "tmax", "ppt": "precip"}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def read_daymet(file: WeatherFile) -> Download:
    table = file.table()
    dates = to_dates([column(table, "year"), column(table, "yday")], None)
    variables = _variables_with_units(table, _DAYMET, ["year", "yday"], [-9999])
    notes = ["Daymet has no 31 December in leap years."]
    return Download(dates, _place_in(file.head), variables, lines=table.index, notes=notes)


def read_power(file: WeatherFile) -> Download:
    """Its header gives the missing code, and each parameter's unit."""
    table, about = file.table(text=["PARAMETER", "LAT", "LON"]), file.head.partition("-END HEADER-")[0]
    code = re.search(r"(?i)missing.*: *(-[0-9]+(?:\.[0-9]+)?)", about)
    missing = [-999.0, *([float(code[1])] if code else [])]
    units = dict(re.findall(r"(?m)^\W?(\w+) .*\(([^()]*)\)\W*$", about))
    stations = table["LAT"] + ", " + table["LON"] if {"LAT", "LON"} <= set(table) else _place_in(about)
    if "HR" in table:
        raise BayestfError(HOURLY)
    if "PARAMETER" in table:
        return _power_months(table, stations, units, missing)
    parts = ["YEAR", "DOY"] if "DOY" in table else ["YEAR", "MO", "DY"]
    variables = [
        WeatherVariable(name, numbers(table[name], missing), _POWER.get(name), units.get(name, ""))
        for name in table.columns.difference([*parts, "LAT", "LON"], sort=False)
    ]
    return Download(to_dates([column(table, name) for name in parts], None), stations, variables, lines=table.index)


def _power_months(
    table: pd.DataFrame, stations: pd.Series | str | None, units: dict[str, str], missing: list[float]
) -> Download:
    """A row for each parameter and year."""
    dates, values = by_month(table, "YEAR", _MONTHS, missing)
    keys = pd.DataFrame({"variable": table["PARAMETER"], "station": stations})
    rows, found = by_variable(keys.loc[keys.index.repeat(12)].assign(date=dates), values, np.zeros(len(dates), bool))
    # The sum is preferred: some files give a rate of 0 for a month of 30 mm.
    rain = next((name for name in (_POWER_SUM, "PRECTOTCORR", "PRECTOT") if name in found), "")
    standard, units = {"T2M": "tmean", rain: "precip"}, units | {_POWER_SUM: "mm"}
    variables = [
        WeatherVariable(name, own, standard.get(name), units.get(name, "")) for name, (own, _) in found.items()
    ]
    notes = [
        f"{name} is the month's extreme, and not its mean daily {_POWER[name]}, so it keeps its name."
        for name in ("T2M_MIN", "T2M_MAX")
        if name in found
    ]
    stations = rows["station"] if isinstance(stations, pd.Series) else stations
    return Download(rows["date"].to_numpy("datetime64[D]"), stations, variables, True, rows.index, notes)


def read_open_meteo(file: WeatherFile) -> Download:
    """A table of locations, and then one for each step that was asked for."""
    header, rows = _daily_table(file.rows())
    table = file.table_below(header, rows, text=["location_id"])
    if pd.api.types.is_numeric_dtype(time := column(table, "time")) and time.max() > 1e8:
        raise BayestfError("Its times are in seconds. Download it with timeformat=iso8601.")
    dates = to_dates([time], file.dayfirst)
    if len(steps := np.diff(np.unique(dates[~np.isnat(dates)]))) and steps.min() >= np.timedelta64(7, "D"):
        raise BayestfError("Its readings are weekly or monthly. Download the daily ones.")
    place = re.search(r"\n\W?(-?[0-9]+[.,][0-9]+)\W+?(-?[0-9]+[.,][0-9]+)", file.head)
    stations = table["location_id"] if "location_id" in table else f"{place[1]}, {place[2]}" if place else None
    clocks = [name for name in table if name.endswith("(iso8601)")]
    variables = _variables_with_units(table, _OPEN_METEO, ["time", "location_id", *clocks])
    variables += [WeatherVariable(name.replace("iso8601", "h"), _hour_of_day(table[name])) for name in clocks]
    of_models = [name for name in table if name.startswith(tuple(f"{own}_" for own in _OPEN_METEO))]
    note = f"Not converted, as each is one model's or member's: {listing(of_models)}. A single model's file is."
    return Download(dates, stations, variables, lines=table.index, notes=[note] if of_models else [])


def _daily_table(rows: Iterator[Row]) -> tuple[int, Iterator[Row]]:
    """The line of its header, and its rows from there. Tables of shorter steps come first, and have times of day."""

    def is_header(row: Row) -> bool:
        return "time" in row.cells[:2]

    cause = "No line names its columns."
    for header in filter(is_header, rows):
        at, first = header.cells.index("time"), list(itertools.islice(rows, 1))
        if not first or not re.search(r"[0-9]:[0-9]{2}", "".join(first[0].cells[at : at + 1])):
            body = itertools.takewhile(lambda row: row.cells == header.cells or not is_header(row), rows)  # noqa: B023
            return header.line, itertools.chain([header], first, body)
        cause = HOURLY
    raise BayestfError(cause)


def _hour_of_day(cells: pd.Series) -> Array:
    """Of a time such as that of sunrise. A spreadsheet may have made it a day's number with a fraction."""
    clock = cells.astype("string").str.extract(r"([0-9]{1,2}):([0-9]{2})(?::[0-9]{2})?$")
    hours = numbers(clock[0]) + numbers(clock[1]) / 60
    return np.where(np.isnan(hours), 24 * (numbers(cells.where(np.isnan(hours))) % 1), hours)


def read_prism(file: WeatherFile) -> Download:
    table = file.table(text=["Name"])
    places = [name for name in table if re.fullmatch(r"Name|Longitude|Latitude|Elevation.*", name)]
    dates, is_monthly = file.days_or_months(column(table, "Date"))
    variables = _variables_with_units(table, _PRISM, ["Date", *places], [-9999])
    stations = _prism_sites(table) if "Name" in table else _place_in(file.head)
    return Download(dates, stations, variables, is_monthly, table.index)


def _prism_sites(table: pd.DataFrame) -> pd.Series:
    """PRISM cuts names to 12 characters. Places that then share a name, or have none, get their coordinates."""
    if not {"Latitude", "Longitude"} <= set(table):
        return table["Name"]
    name = table["Name"].fillna("").astype(str)
    north, east = (pd.Series(numbers(table[own]), table.index).astype(str) for own in ("Latitude", "Longitude"))
    place = north + ", " + east
    is_shared = place.groupby(name).transform("nunique") > 1
    return name.mask(is_shared, name + " (" + place + ")").mask(name == "", place)


def _variables_with_units(
    table: pd.DataFrame, standard: Mapping[str, str], but: Sequence[str], missing: Sequence[float] = ()
) -> list[WeatherVariable]:
    """The columns whose headings end in their units."""
    found = []
    for heading in table.columns.difference(list(but), sort=False):
        name, unit = name_and_unit(heading)
        found.append(WeatherVariable(heading, numbers(table[heading], missing), standard.get(name), unit))
    return found


def _place_in(head: str) -> str | None:
    """The latitude and longitude that a header gives."""
    found = re.search(r"(?i)\blat(?:itude)?:? +(-?[0-9.]+)[, ]+lon(?:gitude)?:? +(-?[0-9.]+)", head)
    return f"{found[1]}, {found[2]}" if found else None
