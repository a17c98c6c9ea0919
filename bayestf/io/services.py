"""The layouts of weather services and of tree-ring archives, and how each is known from its first lines."""

import re
from dataclasses import dataclass

HEAD = 40_000
"""A file is known from so many of its first characters."""
_NEXT = r'[ "]*[,;\t|][ "]*'
"""From one cell to the next, with whatever separator and quotes a spreadsheet has left."""


@dataclass(frozen=True)
class FileLayout:
    name: str
    sign: str
    """A pattern that only such a file has."""
    header: str = ""
    """A pattern of the line that names the columns, if that is not the sign."""
    reader: str = "read_weather"


GHCN_CSV = FileLayout("GHCN-Daily or GSOM", rf'^"?STATION{_NEXT}(?=.*\bDATE\b)(?=.*\b(PRCP|TMAX|TMIN|TAVG|SNWD)\b)')
GHCN_LONG = FileLayout(
    "GHCN-Daily", rf'^"?[A-Z]{{2}}[0-9A-Z_-]{{9}}{_NEXT}[0-9]{{8}}{_NEXT}[A-Z0-9]{{4}}{_NEXT}-?[0-9]'
)
GHCN_DLY = FileLayout("GHCN-Daily", r"^[A-Z]{2}[0-9A-Z_-]{9}[0-9]{6}[A-Z0-9]{4}[ 0-9-]{4}[0-9]")
ECAD = FileLayout("ECA&D", rf'^ *"?(STAID{_NEXT})?SOUID{_NEXT}DATE{_NEXT}')
DWD = FileLayout("DWD", rf'(?i)^ *"?STATIONS_ID{_NEXT}MESS_DATUM')
CANADA = FileLayout("Environment Canada", rf"^.*Date/Time[^,;\t\n]*{_NEXT}Year{_NEXT}Month{_NEXT}.*Flag")
MET_OFFICE = FileLayout("Met Office", r"^ *yyyy +mm +tmax +tmin +af +rain +sun")
DAYMET = FileLayout("Daymet", rf'^"?year{_NEXT}yday{_NEXT}(dayl|prcp|srad|swe|tmax|tmin|vp) \(')
POWER = FileLayout("NASA POWER", r'^"?-BEGIN HEADER-', rf'^"?((PARAMETER|LAT|LON){_NEXT})*YEAR{_NEXT}')
OPEN_METEO = FileLayout("Open-Meteo", rf"elevation{_NEXT}utc_offset_seconds")
PRISM = FileLayout("PRISM", r'^"?PRISM Time Series Data', rf'^"?(Name{_NEXT}.*)?Date{_NEXT}')
CLIMATE_EXPLORER = FileLayout(
    "Climate Explorer", r"\A(?=(#.*\n)*# *\S+ +(\[.*\]|::))(#.*\n|\n)+ *[0-9]{4,8}[ \t.][-+.0-9eE \t]*$"
)
PSL = FileLayout("NOAA PSL", r"\A\s*([0-9]{4})[ \t]+[0-9]{4}[ \t]*\n *\1([ \t]+-?[0-9.]+|-[0-9.]+){12}[ \t]*$")
NETCDF = FileLayout("netCDF", r"\A(CDF[\x01\x02\x05]|\x89HDF)")
CHRONOLOGY = FileLayout(
    "Tucson chronology",
    r"^(?=\S| {1,5}[A-Za-z]).{6}[ 0-9-]{3}[0-9]([ 0-9]{3}[0-9][ 0-9]{2}[0-9]){10}( |$)",
    reader="read_rings",
)
WIDTHS = FileLayout(
    "Tucson ring-width",
    r"^( {0,7}\S.{0,7}?)[ \t]*-?[0-9]{0,3}0([ \t]+-?[0-9]{1,5}){10}( +\S+)?[ \t]*\n+\1[ \t]*-?[0-9]{0,3}0[ \t]+-?[0-9]",
    reader="read_rings",
)
LAYOUTS = (
    *(GHCN_CSV, GHCN_LONG, GHCN_DLY, ECAD, DWD, CANADA, MET_OFFICE, DAYMET, POWER, OPEN_METEO, PRISM),
    *(CLIMATE_EXPLORER, PSL, NETCDF, CHRONOLOGY, WIDTHS),
)
KNOWN_WEATHER = ", ".join(
    dict.fromkeys(name for layout in LAYOUTS if layout.reader == "read_weather" for name in layout.name.split(" or "))
)
_NOAA = rf'^"?STATION{_NEXT}.*'
_LOOKALIKES = {
    "NOAA's Global Summary of the Day (GSOD), whose units and codes are not GHCN's": rf"{_NOAA}\b(FRSHTT|DEWP|SNDP)\b"
    rf"|{_NOAA}\b(TEMP|MAX|MIN)\b.*\bPRCP\b",
    "NOAA's hourly reports (LCD or ISD)": rf"{_NOAA}\bREPORT_?TYPE\b",
    "NOAA's normals, which are means over many years": rf"{_NOAA}\b(HLY|DLY|MLY|ANN|MTD|YTD)-",
    "NASA POWER's climatology, which is a mean over many years": rf'^"?((PARAMETER|LAT|LON){_NEXT})+JAN\b',
    "PRISM's normals, which are means over many years": r'^"?PRISM (.*\n){1,9}"?Dataset: *Norm',
}
"""Products that resemble a layout, and are not a daily or monthly series in it."""


def lookalike_of(head: str) -> str | None:
    return next((name for name, sign in _LOOKALIKES.items() if re.search(sign, head[:HEAD], re.MULTILINE)), None)


def layout_of(head: str) -> FileLayout | None:
    if lookalike_of(head):
        return None
    return next((layout for layout in LAYOUTS if re.search(layout.sign, head[:HEAD], re.MULTILINE)), None)
