"""The station files of ECA&D, the DWD, Environment Canada and the Met Office."""

import re

import numpy as np

from bayestf.core.errors import BayestfError, count
from bayestf.io.dates import to_dates
from bayestf.io.downloads.download import HOURLY, YEARLY, Download, WeatherFile, WeatherVariable
from bayestf.io.downloads.fields import column, name_and_unit, numbers, table_of, whole_numbers
from bayestf.io.header import Row

_ECAD = {"TG": "tmean", "TN": "tmin", "TX": "tmax", "RR": "precip"}
_DWD = {
    **{"TMK": "tmean", "TNK": "tmin", "TXK": "tmax", "RSK": "precip", "RS": "precip"},
    **{"MO_TT": "tmean", "MO_TN": "tmin", "MO_TX": "tmax", "MO_RR": "precip"},
    **{"LUFTTEMPERATUR": "tmean", "LUFTTEMPERATUR_MINIMUM": "tmin", "LUFTTEMPERATUR_MAXIMUM": "tmax"},
    "NIEDERSCHLAGSHOEHE": "precip",
}
"""The long names are those of files from before 2017, both daily and monthly."""
_MONTH = np.timedelta64(31, "D")
_CANADA = {
    **{"Mean Temp": "tmean", "Min Temp": "tmin", "Max Temp": "tmax", "Total Precip": "precip"},
    **{"Mean Min Temp": "tmin", "Mean Max Temp": "tmax"},
}
_CANADA_UNSOUND = ("A", "F", "C", "L", "M", "N", "Y", "I", "^")
"""Summed over several days, of uncertain amount, missing, or from an incomplete month. Estimates and traces stay."""
_MET_OFFICE = {"tmax": "tmax", "tmin": "tmin", "af": None, "rain": "precip", "sun": None}


def _metric(standard: str | None) -> str:
    return "mm" if standard == "precip" else "°C"


def read_ecad(file: WeatherFile) -> Download:
    """A quality code is 0 for valid, 1 for suspect and 9 for missing."""
    table = file.table(text=["STAID"])
    variables = [
        WeatherVariable(
            name,
            numbers(table[name], [-9999]),
            _ECAD.get(name),
            f"0.1 {_metric(_ECAD.get(name))}",
            whole_numbers(column(table, f"Q_{name}")) != 0,
        )
        for name in table.columns.difference(["STAID", "SOUID", "DATE"], sort=False)
        if not name.startswith("Q_")
    ]
    named = re.search(r"STAID: *([0-9]+)", file.head)
    stations = table["STAID"] if "STAID" in table else named[1] if named else None
    return Download(to_dates([column(table, "DATE")], file.dayfirst), stations, variables, lines=table.index)


def read_dwd(file: WeatherFile) -> Download:
    """Its quality levels say how a reading was checked, and not whether it failed."""
    header, _ = file.header
    rows = (_dwd_names(row) if row.line == header else row for row in file.rows())
    table = file.table_below(header, rows, text=["STATIONS_ID"])
    is_monthly = "MESS_DATUM_BEGINN" in table
    first = column(table, "MESS_DATUM_BEGINN" if is_monthly else "MESS_DATUM")
    if re.match(r"[0-9]{10}", str(first.iloc[0])):
        raise BayestfError(HOURLY)
    dates = to_dates([first], file.dayfirst)
    if is_monthly and (to_dates([column(table, "MESS_DATUM_ENDE")], file.dayfirst) - dates > _MONTH).all():
        raise BayestfError(YEARLY)
    variables = [
        WeatherVariable(name, numbers(table[name], [-999]), _DWD.get(name), _metric(_DWD.get(name)))
        for name in table
        if not re.fullmatch(r"STATIONS_ID|MESS_DATUM.*|QN.*|QUALITAETS_NIVEAU|ART [0-9]+|EOR", name)
    ]
    return Download(dates, column(table, "STATIONS_ID"), variables, is_monthly, table.index)


def _dwd_names(header: Row) -> Row:
    """Older files vary in case, and have a column ART, for the method, before each group of readings."""
    names = [cell if "(" in cell else cell.upper() for cell in header.cells]
    return Row(header.line, [f"ART {i}" if name == "ART" else name for i, name in enumerate(names)])


def read_canada(file: WeatherFile) -> Download:
    if re.search(r"(?<!Date/)\bTime\b", file.header[1]):
        raise BayestfError(HOURLY)
    table = file.table(text=["Climate ID"])
    variables = []
    for heading in table:
        name, unit = name_and_unit(heading)
        if not unit or name in ("Longitude", "Latitude"):
            continue
        # A gust below the instrument's range is written "<31".
        cells = table[heading].replace(r"^<[0-9]+$", "", regex=True) if "Gust" in name else table[heading]
        flagged = table[f"{name} Flag"].isin(_CANADA_UNSOUND).to_numpy() if f"{name} Flag" in table else False
        variables.append(WeatherVariable(heading, numbers(cells), _CANADA.get(name), unit, flagged))
    parts = [column(table, "Year"), column(table, "Month"), *([table["Day"]] if "Day" in table else [])]
    named = re.search(r"Climate Identifier\W+(\w+)", file.head)
    stations = table["Climate ID"] if "Climate ID" in table else named[1] if named else None
    return Download(to_dates(parts, None), stations, variables, "Day" not in table, table.index)


def read_met_office(file: WeatherFile) -> Download:
    """A mark may follow a value, and words a row."""
    header, names = file.header
    rows = [row for row in file.spaced_rows() if row.line > header and row.cells[0] != "degC"]
    if rows and rows[-1].cells[0].casefold() == "site":  # "Site closed"
        rows.pop()
    lines = file.text.split("\n")
    end_of_rain = names.index("rain") + len("rain")

    def readings(row: Row) -> Row:
        # Without its last cell, a row ends under "rain". One that ends elsewhere was cut short or has lost a cell.
        overhang = len(lines[row.line - 1].rstrip()) - end_of_rain + (row.cells[-1] == "---")
        cells = [*row.cells, "---"] if len(row.cells) == 6 and 0 <= overhang <= 2 else row.cells
        return Row(row.line, [re.sub(r"(?<=[0-9-])([*#$|]|[A-Za-z]{2}).*", "", cell) for cell in cells[:7]])

    table = table_of(map(readings, rows), ["yyyy", "mm", *_MET_OFFICE])
    variables = [WeatherVariable(name, numbers(table[name]), own, _metric(own)) for name, own in _MET_OFFICE.items()]
    dates = to_dates([table["yyyy"], table["mm"]], None)
    station = lines[0].strip() if header > 1 else None
    estimates = sum("*" in cell for row in rows for cell in row.cells)
    provisional = sum("provisional" in " ".join(row.cells).casefold() for row in rows)
    note = f"Kept: {count(estimates, 'estimated value')} and {count(provisional, 'provisional month')}."
    return Download(dates, station, variables, True, table.index, [note] if estimates or provisional else [])
