"""`bayestf init`: a spec that runs on a user's two files, with each guess marked as one."""

import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from bayestf.cli.build import build_model
from bayestf.cli.files import read_file, reader_of
from bayestf.cli.spec import File, parse_spec
from bayestf.core.errors import BayestfError, collected_warnings, listing
from bayestf.data.drivers.kinds import Lags
from bayestf.data.drivers.record import State
from bayestf.data.formula.parser import quoted
from bayestf.data.rows import Times, read_times
from bayestf.io.cells import is_code, missing_codes, to_numbers
from bayestf.io.columns import to_labels
from bayestf.io.dates import date_columns, part_column
from bayestf.io.downloads.units import STANDARD
from bayestf.io.wide import calendar_cells

_SERIES = re.compile(r"(?i)series|site|station|plot|population|location|state|region|stand|lake|tree|core|colony")
_NO_MEASURE = re.compile(r"(?i)column 1|.*\bid|.*_id|lat(itude)?|lon(g|gitude)?|elev(ation)?|year|month|day|week")
_WORDS = {
    **{"tmean": "mean temperature (°C)", "tmin": "minimum temperature (°C)", "tmax": "maximum temperature (°C)"},
    **{"precip": "precipitation (mm)", "index": "Ring-width index", "width": "Ring width (mm)"},
}
_MOST_DRIVERS = 2
_LONGEST_INTERPOLATED = 3


@dataclass
class _Section:
    heading: str
    lines: list[str] = field(default_factory=list)

    def put(self, key: str, value: object, guess: str = "") -> None:
        if guess:
            self.lines.append(f"# GUESS: {' '.join(guess.split())}")
        self.lines.append(f"{key} = {json.dumps(value, ensure_ascii=False)}")

    def __str__(self) -> str:
        return "\n".join([self.heading, *self.lines, ""])


@dataclass(frozen=True)
class _Responses:
    table: pd.DataFrame
    time: list[str]
    times: Times
    series: str | None
    labels: tuple[str, ...]
    """Of the series."""
    column: str
    is_rings: bool

    @property
    def years(self) -> np.ndarray:
        return self.times.years().values[~self.times.missing]


def first_spec(responses: Path, weather: Sequence[Path], folder: Path) -> str:
    """Its paths are relative to `folder`. It is tried before it is returned."""
    data, model, labels = _Section("[data]"), _Section("[model]"), _Section("[labels]")
    with collected_warnings():
        found = _responses(responses, folder, data, model)
        drivers, names, (first, last) = _drivers(weather, folder, found)
        _keep_covered(found, first, last, data)
        for name in dict.fromkeys([*names, found.column] if found.is_rings else names):
            if name in _WORDS and (name not in names or reader_of(weather[0]) == "weather"):
                labels.put(name, _WORDS[name])
        opening = "# Written by bayestf init. Check each GUESS: docs/reference/command-line.md describes the keys.\n"
        sections = [str(section) for section in (data, model, *drivers, labels) if section.lines]
        text = "\n".join([opening, *sections])
        try:
            build_model(parse_spec(text), folder)
        except BayestfError as error:
            raise BayestfError(f"No spec that runs could be guessed. {error}\n\nThis was tried:\n\n{text}") from error
    return text


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()


def _time_columns(table: pd.DataFrame, what: str) -> list[str]:
    """Under a usual name, or else the first column of years or of dates."""
    try:
        return [str(column.name) for column in date_columns(table, "date", what)]
    except BayestfError:
        if year := part_column(table, "year"):
            return [year]
    for name, column in table.items():
        are_years = pd.api.types.is_integer_dtype(column) and column.between(1000, 2200).all()
        if are_years or column.dropna().astype(str).str.match(r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}").all():
            return [str(name)]
    raise BayestfError(f"{what} has no column of years or dates among {listing(table.columns)}. Name one year or date.")


def _series_column(table: pd.DataFrame, time: Sequence[str]) -> str | None:
    """One that tells apart the rows of a time; of several, that with a usual name."""
    if not table.duplicated(time).any():
        return None
    rest = [str(name) for name in table if name not in time and 1 < table[name].nunique() <= len(table) / 2]
    words = [name for name in rest if not pd.api.types.is_numeric_dtype(table[name]) and table[name].notna().all()]
    usual = [name for name in rest if _SERIES.match(name)]
    return next(iter(usual or [name for name in words if not table.duplicated([*time, name]).any()]), None)


def _measures(table: pd.DataFrame, but: Sequence[str | None]) -> list[str]:
    return [
        str(name)
        for name, column in table.items()
        if name not in but
        and pd.api.types.is_numeric_dtype(column)
        and column.nunique() > 1
        and not _NO_MEASURE.fullmatch(str(name))
    ]


def _responses(path: Path, folder: Path, data: _Section, model: _Section) -> _Responses:
    if (reader := reader_of(path)) == "weather":
        raise BayestfError(f"{path.name} is a weather download. Give the responses first, and then the weather.")
    table = read_file(File(file=path.name), path.parent)
    time = _time_columns(table, path.name)
    series = _series_column(table, time)
    measures = (
        [name for name in ("width", "index") if name in table]
        if reader == "rings"
        else _measures(table, [*time, series])
    )
    if not measures:
        raise BayestfError(
            f"{path.name} has no column of numbers to be the response, among {listing(table.columns)}. "
            "If the response is a date, give it as a day of the year, or see docs/reference/events.md."
        )
    # Codes for varieties or plots take few values.
    column = next(name for name in measures if table[name].nunique() >= 0.3 * table[measures].nunique().max())
    data.put("file", _relative(path, folder))
    if codes := missing_codes(values := to_numbers(table[column])):
        data.put("missing", codes, "these stand for missing values.")
    values = values[~np.isnan(values) & ~is_code(values, codes)]

    if reader == "rings" and column == "width":
        guess = (
            "s(age) takes out the age trend, and the square root allows for absent rings (docs/guides/tree-rings.md)."
        )
        model.put("formula", "sqrt(width) ~ s(age)", guess)
        model.put("errors", "exchangeable" if series else "independent")
    else:
        rest = [name for name in measures if name != column]
        others = f" The other columns of numbers are {listing(rest)}." if rest else ""
        guess = f"{column} is the response, and may have a trend in time.{others}"
        is_dated = not pd.api.types.is_integer_dtype(table[time[0]]) or table[time[0]].max() > 2200
        trend = f"years({quoted(time[0])})" if is_dated else quoted(time[0])
        model.put("formula", f"{quoted(column)} ~ {trend}", guess)
        if set(values) == {0, 1}:
            model.put("family", "binomial", "the response is 0 or 1.")
        elif (values % 1 == 0).all() and values.min() == 0:
            model.put("family", "negative_binomial", "the response is a count.")
    model.put("time", time[0] if len(time) == 1 else time)
    if series:
        model.put("series", series, "" if reader == "rings" else "this column names the sites.")
    if reader == "rings":
        model.put("ar1", True, "a ring carries over some of the year before.")
    times = read_times([table[name] for name in time], None, labels_allowed=False)
    labels = to_labels(table[series])[1] if series else ()
    return _Responses(table, time, times, series, labels, column, reader == "rings")


def _drivers(
    paths: Sequence[Path], folder: Path, responses: _Responses
) -> tuple[list[_Section], list[str], tuple[int, int]]:
    """The sections, their names, and the first and last years whose windows they all cover."""
    is_download = len(paths) > 1 or reader_of(paths[0]) == "weather"
    files = [_relative(path, folder) for path in paths]
    source = File(file=[str(path) for path in paths]) if is_download else File(file=str(paths[0]))
    table, shared = read_file(source, Path()), _Section("")
    shared.put("file", files[0] if len(files) == 1 else files)
    is_wide = calendar_cells(table, True) is not None
    date = ["date"] if is_wide else _time_columns(table, paths[0].name)
    station = _series_column(table, [part_column(table, "year") or table.columns[0]] if is_wide else date)
    if is_download:
        shared.put("read", "weather")
    elif not is_wide:
        shared.put("date", date[0] if len(date) == 1 else date)
    if station:
        stations = to_labels(table[station])[1]
        if responses.labels and set(responses.labels) <= set(stations):
            shared.put("series", station, "each site has the weather of the station of its name.")
        else:
            where = f"{quoted(station)} == {json.dumps(stations[0], ensure_ascii=False)}"
            shared.put("where", where, f"all sites have the weather of one of the stations {listing(stations)}.")
            table, station = table[table[station].astype(str) == stations[0]], None

    columns = ["weather"] if is_wide else _chosen(table, _measures(table, [*date, station]), is_download)
    sections, spans = [], []
    for column in columns:
        section = _Section("[[drivers]]", list(shared.lines))
        options = {"date": "date" if is_wide else date, "series": station}
        spans.append(_driver(section, table, column, options, responses, is_wide))
        sections.append(section)
    return sections, columns, (max(first for first, _ in spans), min(last for _, last in spans))


def _chosen(table: pd.DataFrame, measures: list[str], is_download: bool) -> list[str]:
    """One temperature and the rain, if they are known by name."""
    full = [name for name in measures if table[name].notna().mean() >= 0.8 * table[measures].notna().mean().max()]
    temperature = next(([name] for name in ("tmean", "tmax", "tmin") if name in full), [])
    standard = temperature + [name for name in STANDARD[3:] if name in full] if is_download else []
    if not measures:
        raise BayestfError(f"The weather has no column of readings, among {listing(table.columns)}.")
    return standard or full[:_MOST_DRIVERS]


def _driver(
    section: _Section, table: pd.DataFrame, column: str, options: dict, responses: _Responses, is_wide: bool
) -> tuple[int, int]:
    section.put("column", column, "" if is_wide else f"{column} is a driver. Take out any that you do not want.")
    cells = table.select_dtypes("number").to_numpy(float).ravel() if is_wide else to_numbers(table[column])
    if codes := missing_codes(cells):
        section.put("missing", codes, "these stand for missing values.")
    if is_wide and any(str(name).strip() == "365" for name in table) and "366" not in map(str, table):
        section.put("leap_days", False, "the numbered days skip 29 February.")
        options = options | {"leap_days": False}
    record = Lags(table, column, lags=1, missing=codes or None, **options).record
    if not record.dated or record.step == "year":
        raise BayestfError(f"The weather needs daily, weekly or monthly readings, and {column!r} has one a year.")

    if responses.times.kind == "date":
        lags = {"day": 90, "week": 26, "month": 12}[record.step]
        section.put("lags", lags, f"the {lags} {record.step}s up to each response's date can matter.")
        reach = 0
    else:
        start, end, words = ("10-01", "09-30", "a northern growing season and the winter before it")
        if not responses.is_rings:
            start, end, words = "01-01", "12-31", "the response's own year. End it before the response is measured"
        section.put("start", start, f"the window is {words}. Choose it from what you know, and not from the results.")
        section.put("end", end)
        reach = int(start > end)
    if record.step == "day":
        section.put("form", "Adaptive()")
    if (record.gaps & (record.has_leap_days | ~_is_leap_day(record.times))).any():
        is_short = np.isfinite(record.interpolation(_LONGEST_INTERPOLATED)[record.gaps]).all()
        how = "a straight line" if is_short else "the date's mean in other years"
        section.put("gaps", "interpolate" if is_short else "climatology", f"missing readings are filled by {how}.")

    read = record.times[(record.states != State.OUTSIDE).all(axis=0)].astype("datetime64[D]")
    if not len(read):
        raise BayestfError(f"The stations have no time in common for {column!r}.")
    first, last = pd.Timestamp(read[0]), pd.Timestamp(read[-1]) + pd.Timedelta(days=record.longest_step - 1)
    if responses.times.kind == "date":
        return first.year, last.year
    return first.year + reach + (f"{first:%m-%d}" > start), last.year - (f"{last:%m-%d}" < end)


def _is_leap_day(times: np.ndarray) -> np.ndarray:
    dates = pd.DatetimeIndex(times.astype("datetime64[D]"))
    return np.asarray((dates.month == 2) & (dates.day == 29))


def _keep_covered(responses: _Responses, first: int, last: int, data: _Section) -> None:
    years = responses.years
    if not ((years >= first) & (years <= last)).any():
        raise BayestfError(
            f"The responses run from {years.min()} to {years.max()}, and the weather covers {first} to {last}. They "
            "need years in common."
        )
    if responses.times.kind != "date" and (years.min() < first or years.max() > last):
        data.lines.append("# The years that the weather covers.")
        data.put("where", f"{first} <= {quoted(responses.time[0])} <= {last}")
