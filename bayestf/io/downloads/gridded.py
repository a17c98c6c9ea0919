"""Points from the grids of Daymet, NASA POWER, Open-Meteo and PRISM."""

import re

import numpy as np
import pandas as pd

from bayestf.core.errors import BayestfError
from bayestf.io.dates import month_day, to_dates
from bayestf.io.downloads.download import (
    Download,
    Options,
    Variable,
    by_month,
    by_variable,
    cells_below_header,
    column,
    numbers,
    place_in,
    variables_with_units,
)
from bayestf.io.opened import Opened

_DAYMET = {"tmin": "tmin", "tmax": "tmax", "prcp": "precip"}
_POWER = {"T2M": "tmean", "T2M_MIN": "tmin", "T2M_MAX": "tmax"}
_POWER |= dict.fromkeys(("PRECTOTCORR", "PRECTOT"), "precip")
_OPEN_METEO = {f"temperature_2m_{kind}": f"t{kind}" for kind in ("mean", "min", "max")} | {
    "precipitation_sum": "precip"
}
_PRISM = {"tmean": "tmean", "tmin": "tmin", "tmax": "tmax", "ppt": "precip"}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def read_daymet(file: Opened, options: Options) -> Download:
    table = cells_below_header(file)
    dates = to_dates([column(table, "year"), column(table, "yday")], None)
    variables = variables_with_units(table, _DAYMET, ["year", "yday"], [-9999])
    notes = ["Daymet has no 31 December in leap years."]
    return Download(dates, place_in(file.head), variables, lines=table.index, notes=notes)


def read_power(file: Opened, options: Options) -> Download:
    """Its header gives the missing code, and each parameter's unit."""
    table, about = cells_below_header(file, text=["PARAMETER", "LAT", "LON"]), file.head.partition("-END HEADER-")[0]
    code = re.search(r"(?i)missing.*: *(-[0-9]+(?:\.[0-9]+)?)", about)
    missing = [float(code[1]) if code else -999.0]
    units = dict(re.findall(r"(?m)^\W?(\w+) .*\(([^()]*)\)\W*$", about))
    stations = table["LAT"] + ", " + table["LON"] if {"LAT", "LON"} <= set(table) else place_in(about)

    def variable(name: str, values: np.ndarray) -> Variable:
        return Variable(name, values, _POWER.get(name), units.get(name, ""))

    if "PARAMETER" not in table:
        parts = ["YEAR", "DOY"] if "DOY" in table else ["YEAR", "MO", "DY"]
        names = table.columns.difference([*parts, "HR", "LAT", "LON"], sort=False)
        variables = [variable(name, numbers(table[name], missing)) for name in names]
        return Download(to_dates([column(table, name) for name in parts], None), stations, variables, lines=table.index)

    dates, values = by_month(table, "YEAR", _MONTHS, missing)
    keys = pd.DataFrame({"variable": table["PARAMETER"].fillna("unnamed"), "station": stations})
    rows, found = by_variable(keys.loc[keys.index.repeat(12)].assign(date=dates), values, np.zeros(len(dates), bool))
    variables = [variable(name, own) for name, (own, _) in found.items()]
    stations = rows["station"] if isinstance(stations, pd.Series) else stations
    return Download(rows["date"].to_numpy("datetime64[D]"), stations, variables, True, rows.index)


def read_open_meteo(file: Opened, options: Options) -> Download:
    """A table of locations lies above that of the readings."""
    table = cells_below_header(file, text=["location_id"])
    if pd.api.types.is_numeric_dtype(time := column(table, "time")) and time.max() > 1e8:
        raise BayestfError("Its times are in seconds. Download it with timeformat=iso8601.")
    place = re.search(r"\n\W?(-?[0-9]+[.,][0-9]+)\W+?(-?[0-9]+[.,][0-9]+)", file.head)
    stations = table["location_id"] if "location_id" in table else f"{place[1]}, {place[2]}" if place else None
    variables = variables_with_units(table, _OPEN_METEO, ["time", "location_id"])
    return Download(to_dates([time], options.dayfirst), stations, variables, lines=table.index)


def read_prism(file: Opened, options: Options) -> Download:
    table = cells_below_header(file, text=["Name"])
    places = [name for name in table if re.fullmatch(r"Name|Longitude|Latitude|Elevation.*", name)]
    dates = to_dates([column(table, "Date")], options.dayfirst)
    is_monthly = len(dates) > 1 and bool((month_day(dates)[1] == 1).all())
    variables = variables_with_units(table, _PRISM, ["Date", *places], [-9999])
    return Download(
        dates, table["Name"] if "Name" in table else place_in(file.head), variables, is_monthly, table.index
    )
