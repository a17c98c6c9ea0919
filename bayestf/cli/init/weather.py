"""The variables in a user's weather files, and which of them become drivers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayestf.cli.files import expanded, reader_of
from bayestf.cli.init import columns
from bayestf.cli.init.request import InputTable, Request
from bayestf.cli.init.responses import DraftResponses
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, suggestion
from bayestf.io.columns import folded, matches, to_labels
from bayestf.io.dates import part_column, to_dates
from bayestf.io.opened import named_in_errors
from bayestf.io.wide import calendar_cells

_TEMPERATURE = r"temp\w*|t ?(mean|min|max|avg|med|g|x|n|m)|tas(min|max)?|(mean|min|max|avg) ?t(emp)?|^(t|min|max)$"
_RAIN = r"rain\w*|prec\w*|prcp|ppt|rr|pr|niederschlag"
_PARTS = ("year", "month", "day")
_MOST_DRIVERS = 2
_WIDE = "weather"
"""What the values of a lone wide table are called."""


@dataclass(frozen=True)
class WeatherSource:
    """One plain table, or all the downloads."""

    table: InputTable
    station: str | None
    """Its column of stations."""
    site: str | None = None
    """The site that its file is named after."""
    keys: dict[str, Any] = field(default_factory=dict)
    """Those that say how to read its dates."""
    cells: Array | None = None
    """The values of a wide table."""

    @property
    def is_download(self) -> bool:
        return self.table.keys.get("read") == "weather"


@dataclass(eq=False)
class CandidateDriver:
    name: str
    column: str
    sources: list[WeatherSource]
    reason: str | None
    """Why it is no driver, unless the user says that it is."""

    def values(self) -> Array:
        """A dirty cell is refused."""
        found = []
        for source in self.sources:
            with named_in_errors(Path(source.table.title)):
                found.append(columns.numbers(self._in(source)) if source.cells is None else source.cells)
        return np.concatenate(found)

    def _in(self, source: WeatherSource) -> pd.Series:
        return source.table.rows[matches(source.table.rows, self.column)[0]]

    @property
    def share_read(self) -> float:
        return max(1.0 if own.cells is not None else self._in(own).notna().mean() for own in self.sources)


def variables_in(paths: Sequence[Path], responses: DraftResponses, request: Request) -> list[CandidateDriver]:
    paths = [file for path in paths for file in expanded(path)]
    readers = [reader_of(request.folder / request.relative(path)) for path in paths]
    if "rings" in readers:
        raise BayestfError(f"{paths[readers.index('rings')].name} holds tree rings. Give it first, before the weather.")
    sites = _sites_of_files(paths, responses)
    downloads = [path for path, reader in zip(paths, readers, strict=True) if reader == "weather"]
    found = _of_downloads(downloads, sites, request) if downloads else []
    for path in (path for path, reader in zip(paths, readers, strict=True) if reader != "weather"):
        table = request.read_plain(path)
        with named_in_errors(path):
            name = _named_by_file(path, sites.get(path)) if len(paths) > 1 else None
            found += _of_table(table, name, sites.get(path), responses, request)

    merged: dict[str, CandidateDriver] = {}
    for variable in found:
        if (known := merged.setdefault(folded(variable.name), variable)) is not variable:
            known.sources += variable.sources
            known.reason = known.reason and variable.reason
    return list(merged.values())


def _sites_of_files(paths: Sequence[Path], responses: DraftResponses) -> dict[Path, str]:
    """Empty unless the files are named after two or more sites."""
    rows = responses.table.rows
    name = next(iter(matches(rows, "station")), responses.series)
    labels = sorted(to_labels(rows[name])[1] if name else (), key=len, reverse=True)
    found: dict[Path, str] = {}
    for path in paths:
        stem = f" {columns.words(path.stem)} "
        named = [own for own in labels if own == path.stem] or [o for o in labels if f" {columns.words(o)} " in stem]
        found |= {path: named[0]} if named else {}
    return found if len(set(found.values())) > 1 else {}


def _named_by_file(path: Path, site: str | None) -> str:
    """The file's name without its site and its years."""
    stem = f" {columns.words(path.stem)} ".replace(f" {columns.words(site or '')} ", " ")
    return "_".join(re.sub("[0-9]+", "", stem).split()) or _WIDE


def by_site(files: Sequence[str], sites: Sequence[str | None]) -> str | list[str] | dict[str, list[str]]:
    """The value of `file`."""
    if None in sites or len(set(sites)) < 2:
        return files[0] if len(files) == 1 else list(files)
    return {str(site): [file for file, own in zip(files, sites, strict=True) if own == site] for site in sites}


def _of_downloads(paths: list[Path], sites: dict[Path, str], request: Request) -> list[CandidateDriver]:
    files = by_site([request.relative(path) for path in paths], [sites.get(path) for path in paths])
    try:
        table = request.read(file=files, read="weather")
    except BayestfError as error:
        if "Read them apart" not in str(error) or isinstance(files, dict):
            raise
        return [variable for path in paths for variable in _of_downloads([path], {}, request)]
    source = WeatherSource(table, "station" if "station" in table.rows else None)
    return _long_variables(source, ["date"], None, None)


def _of_table(
    table: InputTable, name: str | None, site: str | None, responses: DraftResponses, request: Request
) -> list[CandidateDriver]:
    """`name` is for values that the table itself does not name."""
    rows, keys = table.rows, dict[str, Any]()
    wide = calendar_cells(rows, True)
    time = [part_column(rows, "year") or rows.columns[0]] if wide else _date_columns(rows)
    constant = [str(own) for own in rows if columns.is_site(own) and rows[own].nunique() == 1]
    station = columns.series_column(rows, time) or next(iter(constant if name else ()), None)
    is_own = table.keys["file"] == responses.table.keys["file"] and table.keys.get("sheet") is None
    if wide:
        numbers = {columns.words(own).rpartition(" ")[2] for own in rows}
        keys = {"leap_days": False} if "365" in numbers and "366" not in numbers else {}
        name = name or next(iter(request.drivers), _WIDE)
        return [CandidateDriver(name, name, [WeatherSource(table, station, site, keys, wide[2])], None)]
    times, dayfirst = request.times([rows[own] for own in time])
    if times.kind != "date":
        raise BayestfError(
            f"The weather needs a column of daily, weekly or monthly dates, and {time[0]!r} holds none. Weather that "
            "has one value a year is a covariate of the formula."
        )
    source = WeatherSource(table, station, site, {"date": time[0] if len(time) == 1 else time} | dayfirst)
    variables = _long_variables(source, time, times.years().values, name)
    for variable in variables:
        variable.reason = "the response" if is_own and variable.column in responses.used else variable.reason
    return variables


def _date_columns(rows: pd.DataFrame) -> list[str]:
    """The year, month and day serve where the table's own dates are ambiguous, as 01-02-58 is."""
    time, parts = columns.time_columns(rows, years_suffice=False), [part_column(rows, own) for own in _PARTS]
    if None not in parts:
        try:
            to_dates([rows[name] for name in time], None)
        except BayestfError:
            return list(map(str, parts))
    return time


def _long_variables(
    source: WeatherSource, time: list[str], years: Array | None, unnamed: str | None
) -> list[CandidateDriver]:
    rows = source.table.rows
    stations = rows[source.station] if source.station else None
    variables = []
    for column, values in rows.items():
        if column not in (*time, source.station):
            name = unnamed if unnamed and folded(column) == "value" else str(column)
            reason = columns.why_no_measure(values, stations, years)
            variables.append(CandidateDriver(name, str(column), [source], reason))
    return variables


def chosen_drivers(
    variables: list[CandidateDriver], responses: DraftResponses, request: Request
) -> list[CandidateDriver]:
    """Those asked for. Or else one temperature, the rain, others up to two, and one from each file that is left."""
    if request.drivers:
        known = {folded(own.name): own for own in variables}
        for name in (name for name in request.drivers if folded(name) not in known):
            advice = suggestion(name, [own.name for own in variables])
            raise BayestfError(f"For --driver, the weather has no column {name!r}. {advice}")
        return [known[name] for name in dict.fromkeys(map(folded, request.drivers))]
    if not (measures := [own for own in variables if own.reason is None]):
        passed = "; ".join(f"{own.name!r} is {own.reason}" for own in variables)
        raise BayestfError(f"No column of the weather looks like readings{passed and ': '}{passed}. Give --driver.")
    best = max(own.share_read for own in measures)
    full = [own for own in measures if own.share_read >= 0.8 * best]
    for own in (own for own in measures if own not in full):
        own.reason = "many gaps, but --driver can choose it"
    temperatures = sorted(
        (own for own in full if columns.is_named(own.name, _TEMPERATURE)),
        key=lambda own: (bool(re.search("(?i)min|^tn", own.name)), bool(re.search("(?i)max|^tx", own.name))),
    )
    rains = [own for own in full if columns.is_named(own.name, _RAIN) and own not in temperatures]
    chosen = temperatures[:1] + rains[:1]
    first = full[0].sources[0]
    # The rest of a download is seldom wanted, and the rest of the responses' own table may be other responses.
    if not chosen or not (first.is_download or first.table.keys["file"] == responses.table.keys["file"]):
        chosen += [own for own in full if own not in temperatures + rains][: _MOST_DRIVERS - len(chosen)]
    for variable in measures:
        if not {id(source) for source in variable.sources} & {id(source) for own in chosen for source in own.sources}:
            chosen.append(variable)
    return chosen
