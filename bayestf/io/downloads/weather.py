"""`read_weather`: the downloads of weather services, as one long table in °C and mm."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.errors import BayestfError, count, listing, require_choice, require_flag, warn
from bayestf.core.files import matching_files
from bayestf.core.progress import in_progress
from bayestf.io import services
from bayestf.io.cells import row_name
from bayestf.io.columns import label, to_labels
from bayestf.io.downloads import ghcn, gridded, indices, stations
from bayestf.io.downloads.download import Download, WeatherFile
from bayestf.io.downloads.units import STANDARD, converted
from bayestf.io.opened import SHRINK, named_in_errors, require_path
from bayestf.io.table import NOTES, as_list

Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def _read_netcdf(file: WeatherFile) -> Download:
    from bayestf.io.downloads import points  # it imports xarray, which is slow to load

    return points.read_netcdf(file)


_READERS: dict[services.FileLayout, Callable[[WeatherFile], Download]] = {
    services.GHCN_CSV: ghcn.read_csv,
    services.GHCN_LONG: ghcn.read_long,
    services.GHCN_DLY: ghcn.read_dly,
    services.ECAD: stations.read_ecad,
    services.DWD: stations.read_dwd,
    services.CANADA: stations.read_canada,
    services.MET_OFFICE: stations.read_met_office,
    services.DAYMET: gridded.read_daymet,
    services.POWER: gridded.read_power,
    services.OPEN_METEO: gridded.read_open_meteo,
    services.PRISM: gridded.read_prism,
    services.PSL: indices.read_psl,
    services.CLIMATE_EXPLORER: indices.read_climate_explorer,
    services.NETCDF: _read_netcdf,
}
_KNOWN = f"The layouts known are those of {services.KNOWN_WEATHER}; bt.read_table reads a plain table."


@in_progress("Reading")
def read_weather(
    path: Paths | Mapping[str, Paths], *, units: str | None = None, dayfirst: bool | None = None
) -> pd.DataFrame:
    """Read what a weather service gave you (docs/reference/downloads.md), whichever it was.

    Missing codes and readings that failed the service's checks become empty. A model's account names the service, the
    units that were converted and the readings that were removed.

    Parameters
    ----------
    path
        A file, a pattern such as ``"weather/*.csv"``, or a list of those. To name the stations as your sites are
        named, give a mapping such as ``{"North": "north.csv", "South": "south/*.csv"}``.
    units
        For a GHCN-Daily or GSOM CSV whose numbers do not show them: ``"standard"``, ``"metric"`` or ``"tenths"``.
    dayfirst
        Settles dates such as 01/02/2001, in a file that a spreadsheet has saved again.

    Returns
    -------
    DataFrame
        `date`; `station`, if there are several or you named them; those of `tmean`, `tmin`, `tmax` (°C) and `precip`
        (mm in each step) that it has; and any other variables as they are. An index is `value`.

    Examples
    --------
    >>> with open("nao.data", "w") as file:
    ...     print("2001 2001", "2001" + " 0.5" * 11 + " -99.9", "-99.9", sep="\\n", file=file)
    >>> bt.read_weather("nao.data")["value"].tail(2).tolist()
    [0.5, nan]
    """
    if units is not None:
        require_choice("units", units, tuple(ghcn.UNITS))
    if dayfirst is not None:
        require_flag("dayfirst", dayfirst)
    log, tables, rows = _ReadingLog(), [], 0
    for station, own in _files(path):
        with named_in_errors(own):
            tables.append(_read(WeatherFile(own, units, dayfirst), station, log))
        rows += len(tables[-1])
        limits.require_at_most("Rows in these files", rows, limits.TABLE_ROWS, SHRINK)
    if len(log.steps) > 1:
        raise BayestfError(f"{log.steps[True]} is monthly and {log.steps[False]} is not. Read them apart.")
    table = _joined(tables, log)
    first = ["date", "station", *(name for name in STANDARD if name in table)]
    table = table[[*first, *table.columns.difference(first, sort=False)]]
    if table["station"].nunique() == 1 and not isinstance(path, Mapping):
        del table["station"]
    table.attrs[NOTES] = tuple(log.notes())
    return table


def _files(path: object) -> Iterator[tuple[str | None, Path]]:
    named = path.items() if isinstance(path, Mapping) else [(None, path)]
    if not named or not all(as_list(paths) for _, paths in named):
        raise BayestfError("read_weather needs at least one file.")
    for station, paths in named:
        for entry in as_list(paths):
            own = require_path("read_weather", entry)
            matched = sorted(matching_files([own]))
            yield from ((None if station is None else label(station), Path(file)) for file in matched or [str(own)])


@dataclass
class _ReadingLog:
    """What was done to the files, gathered so that each note appears once."""

    files: dict[str, list[str]] = field(default_factory=dict)
    """By service."""
    steps: dict[bool, str] = field(default_factory=dict)
    """A file that is monthly, and one that is not."""
    conversions: dict[str, None] = field(default_factory=dict)
    flagged: Counter[str] = field(default_factory=Counter)
    first_flagged: dict[str, str] = field(default_factory=dict)
    remarks: dict[str, None] = field(default_factory=dict)

    def notes(self) -> Iterator[str]:
        for service, files in self.files.items():
            yield f"{listing(files, 3)}: read as {service}."
        if self.conversions:
            yield f"Converted: {'; '.join(self.conversions)}."
        for name, number in self.flagged.items():
            yield f"Removed by quality flags: {count(number, 'reading')} of {name}, first {self.first_flagged[name]}."
        yield from self.remarks


def _read(file: WeatherFile, station: str | None, log: _ReadingLog) -> pd.DataFrame:
    if (layout := file.layout) is None or layout not in _READERS:
        if layout:
            raise BayestfError(f"It is a {layout.name} file. Read it with bt.{layout.reader}.")
        if product := services.lookalike_of(file.head):
            raise BayestfError(f"It holds {product}. {_KNOWN}")
        line, text = next(((i, own) for i, own in enumerate(file.head.split("\n"), 1) if own.strip()), (1, ""))
        raise BayestfError(f"Line {line} ({text[:60]!r}) begins no weather file that is known. {_KNOWN}")
    if file.units and layout is not services.GHCN_CSV:
        raise BayestfError("units= is for a GHCN CSV with a column for each element. This file states its own.")
    try:
        if file.kind == "workbook" and layout in (services.GHCN_DLY, services.MET_OFFICE, services.PSL):
            raise BayestfError("A spreadsheet has saved it again. Give the file as it was downloaded.")
        download = _READERS[layout](file)
        table = _tidy(download, file.path, log)
    except BayestfError as error:
        raise BayestfError(f"{error} It was read as {layout.name}. {_KNOWN}") from error
    log.files.setdefault(download.product or layout.name, []).append(file.path.name)
    log.steps.setdefault(download.is_monthly, file.path.name)
    if station is not None and len(held := table["station"].cat.categories) > 1:
        raise BayestfError(f"It holds several stations ({listing(held)}), so it cannot be named {station!r}.")
    return table if station is None else table.assign(station=table["station"].cat.rename_categories([station]))


def _tidy(download: Download, path: Path, log: _ReadingLog) -> pd.DataFrame:
    dates, given = download.dates, download.stations
    lines = pd.RangeIndex(len(dates)) if download.lines is None else download.lines
    codes, names = (
        to_labels(given) if isinstance(given, pd.Series) else (np.zeros(len(dates), int), (given or path.stem,))
    )
    if (unplaced := np.isnat(dates) | (codes < 0)).any():
        raise BayestfError(f"{row_name(unplaced, lines).capitalize()} lacks a real date, or a station.")
    table = pd.DataFrame({"date": dates.astype("datetime64[s]"), "station": pd.Categorical.from_codes(codes, names)})
    if (twice := table.duplicated().to_numpy()).any():
        raise BayestfError(
            f"{row_name(twice, lines).capitalize()} gives {dates[twice][0]} again, for the same station."
        )
    for variable in download.variables:
        failed, name = variable.flagged & ~np.isnan(variable.values), variable.name
        values = np.where(failed, np.nan, variable.values)
        own = None
        if variable.standard is not None and variable.standard not in table:
            own = converted(variable.standard, values, variable.unit, dates, download.is_monthly)
            if own is None:
                log.remarks[f"{name} is left as it is, since its unit, {variable.unit!r}, is not plain."] = None
            else:
                if not np.allclose(own, values, equal_nan=True):
                    unit = "mm in each step" if variable.standard == "precip" else "°C"
                    log.conversions[f"{name} from {variable.unit} to {unit}"] = None
                name, values = variable.standard, own
        if own is None and name in STANDARD:
            name = f"{name} ({variable.unit})"
        if name in table:
            raise BayestfError(f"It has two columns for {name!r}.")
        table[name] = values
        if failed.any():
            log.flagged[name] += int(failed.sum())
            log.first_flagged.setdefault(name, str(dates[failed][0]))
    if not download.variables:
        raise BayestfError("It has no column of readings.")
    log.remarks |= dict.fromkeys(download.notes)
    return table


def _joined(tables: list[pd.DataFrame], log: _ReadingLog) -> pd.DataFrame:
    """A station's files may hold other years or other variables. Where they overlap, the first file is used."""
    if len(tables) == 1:
        return tables.pop().sort_values(["station", "date"], ignore_index=True)
    by_station: dict[str, list[pd.DataFrame]] = {}
    while tables:
        for station, rows in tables.pop(0).groupby("station", observed=True):
            by_station.setdefault(str(station), []).append(rows.drop(columns="station"))
    names, merged, differing = list(by_station), [], 0
    for name in names:
        rows = pd.concat(by_station.pop(name))
        if rows["date"].duplicated().any():
            days = rows.groupby("date")
            differing += int((days.max() - days.min() > 1e-6).sum().sum())
            rows = days.first().reset_index()
        merged.append(rows.sort_values("date"))
    if differing:
        note = f"The files differ on {count(differing, 'reading')}. The first file that has a reading gives it."
        log.remarks[note] = None
        warn(note)
    table = pd.concat(merged, ignore_index=True)
    table["station"] = pd.Categorical.from_codes(np.repeat(range(len(names)), [len(own) for own in merged]), names)
    return table
