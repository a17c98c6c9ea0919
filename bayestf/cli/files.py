"""The tables of a spec: the reader of each file, joining several files, and the rows that `where` keeps."""

import glob
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayestf.cli.spec import DatedSpec, File
from bayestf.core.errors import BayestfError, count, listing
from bayestf.data.formula.expression import Evaluator, Source
from bayestf.io.calendars import model_dates
from bayestf.io.cells import FILE_ROW, is_code, to_numbers
from bayestf.io.columns import find_column, folded, label, matches
from bayestf.io.dates import date_columns, to_dates
from bayestf.io.downloads.rings import read_rings
from bayestf.io.downloads.units import STANDARD
from bayestf.io.downloads.weather import read_weather
from bayestf.io.opened import Opened, named_in_errors
from bayestf.io.services import FileLayout
from bayestf.io.table import NOTES, as_list, read_table
from bayestf.io.wide import calendar_cells

_OF_TABLES = ("sheet", "header", "separator", "decimal", "encoding", "missing", "text")
_Read = TypeVar("_Read")
_already_read: ContextVar[dict[str, Any] | None] = ContextVar("already_read", default=None)
_FILE = "bayestf_file"


@contextmanager
def read_once() -> Iterator[None]:
    """Within it, sections that name the same file share one reading of it."""
    outer = _already_read.get()
    token = _already_read.set({} if outer is None else outer)
    try:
        yield
    finally:
        _already_read.reset(token)


def _key(read: Callable[..., object], path: object, options: dict[str, Any]) -> str:
    return repr((read, path, sorted(options.items())))


def _once(read: Callable[..., _Read], path: object, **options: Any) -> _Read:
    if (known := _already_read.get()) is None:
        return read(path, **options)
    if (key := _key(read, path, options)) not in known:
        known[key] = read(path, **options)
    return known[key]


def expanded(path: Path) -> list[Path]:
    """The files that a pattern matches, or else the path itself."""
    is_pattern = any(mark in str(path) for mark in "*?") and "\0" not in str(path) and not path.exists()
    return [Path(name) for name in sorted(glob.glob(str(path)) if is_pattern else ())] or [path]


def _layout(path: Path) -> FileLayout | None:
    with named_in_errors(path):
        return Opened(path).layout


def reader_of(path: Path) -> str:
    """For a download "weather" or "rings", and else "table"."""
    try:
        layout = _once(_layout, expanded(path)[0])
    except BayestfError:
        return "table"  # whose reader says what is wrong, or is told the sheet or the encoding
    if layout is None:
        return "rings" if path.suffix.lower() in (".rwl", ".crn") else "table"
    return layout.reader.removeprefix("read_")


def _reader(spec: File, folder: Path) -> str:
    """A download stays a plain table for a spec that names the service's own columns, or says how to read it."""
    if spec.read or spec.units or not spec.files:
        return spec.read or "weather"
    if spec.given(*_OF_TABLES, but=("missing",)):
        return "table"
    if _has_several_files(spec, folder):
        return "weather" if any(reader_of(folder / name) == "weather" for name in spec.files) else "table"
    found = reader_of(folder / spec.files[0])
    is_tidy = getattr(spec, "column", None) in STANDARD and getattr(spec, "date", None) in (None, "date")
    return "table" if found == "weather" and not is_tidy else found


def _has_several_files(spec: File, folder: Path) -> bool:
    return not isinstance(spec.file, str) or expanded(folder / spec.file) != [folder / spec.file]


def is_joined(spec: File, folder: Path) -> bool:
    """Whether it is several plain tables, whose dates are read as they are joined."""
    return _has_several_files(spec, folder) and _reader(spec, folder) == "table"


def read_file(spec: File, folder: Path) -> pd.DataFrame:
    """With all its rows."""
    reader = _reader(spec, folder)
    used = {"table": _OF_TABLES, "weather": ("units", "missing")}.get(reader, ())
    for key in spec.given(*_OF_TABLES, "units", but=used):
        raise BayestfError(f'{spec.title} is read as "{reader}", for which {key} has no meaning. Take it out.')
    named = spec.file.items() if isinstance(spec.file, dict) else [(None, spec.file)]
    paths = {station: [folder / name for name in as_list(names)] for station, names in named}
    if reader == "weather":
        return _once(read_weather, paths.get(None, paths), **spec.given("units", "dayfirst"))
    if not _has_several_files(spec, folder):
        return _once(read_rings, paths[None][0]) if reader == "rings" else _table(paths[None][0], spec)
    if reader == "rings" or not isinstance(spec, DatedSpec) or not spec.files:
        raise BayestfError(f"Only a driver's dated readings come from several files, and {spec.title} must be one.")
    files = [(station, file) for station, own in paths.items() for path in own for file in expanded(path)]
    source = _condition(spec.where or "True")
    parts = ((station, file, _table(file, spec)) for station, file in files)
    return joined_tables(parts, spec, source.columns(source.parse(source.code)))


def _table(path: Path, spec: File) -> pd.DataFrame:
    """Numeric codes are blanked in a table that was already read without them."""
    options, codes = spec.given(*_OF_TABLES), [code for code in spec.missing or () if not isinstance(code, str)]
    words = [code for code in options.pop("missing", None) or () if isinstance(code, str)]
    table = (_already_read.get() or {}).get(_key(read_table, path, options | {"missing": words}))
    if table is None or not codes:
        return _once(read_table, path, **options, missing=[*words, *codes])
    table = table.copy()
    for name in table.select_dtypes("number"):
        table[name] = table[name].mask(is_code(to_numbers(table[name]), codes))
    return table


def read_rows(spec: File, folder: Path) -> pd.DataFrame:
    return filtered(read_file(spec, folder), spec)


def _condition(text: str) -> Source:
    """Inside double quotes, "" is one quotation mark, as in a CSV file."""
    source = Source.of(text)
    words = dict(source.words)

    def merged(tokens: re.Match[str]) -> str:
        words[token := f"s{len(words)}"] = '"'.join(words[own] for own in tokens[0].split())
        return token

    return replace(source, code=re.sub(r"\bs[0-9]+(?:  s[0-9]+)+", merged, source.code), words=words)


def filtered(table: pd.DataFrame, spec: File) -> pd.DataFrame:
    if spec.where is None:
        return table
    source = _condition(spec.where)
    evaluator = Evaluator(source, lambda name: find_column(table, name, spec.title))
    keep = np.broadcast_to(evaluator.numbers(source.parse(source.code)), len(table))
    evaluator.require_texts_found()
    if not np.isin(keep[~np.isnan(keep)], (0, 1)).all() or not (keep == 1).any():
        raise BayestfError(f"where = {spec.where!r} must be a condition that some rows of {spec.title} meet.")
    kept = table.set_axis(pd.RangeIndex(1, len(table) + 1, name=FILE_ROW))[keep == 1]
    names = listing([Path(name).name for name in spec.files], 3)
    note = f"{names}: {count(len(table) - len(kept), 'row')} left out by where = {spec.where!r}."
    kept.attrs = {NOTES: (*table.attrs.get(NOTES, ()), note)}
    return kept


def joined_tables(
    parts: Iterable[tuple[str | None, Path, pd.DataFrame]], spec: DatedSpec, filtered_by: Sequence[str]
) -> pd.DataFrame:
    """Several plain tables of weather as one. They may hold other years, other variables or other stations.

    The result is long, with a column `date`, and `station` if the spec names the station of each file.
    """
    tables, notes, spellings = [], [], {"date": "date", "station": "station"}
    for station, path, table in parts:
        with named_in_errors(path):
            long = _long(table, spec)
        long = long.rename(columns=lambda name: spellings.setdefault(folded(name), name)).assign(**{_FILE: path.name})
        tables.append(long if station is None else long.assign(station=station))
        notes += table.attrs.get(NOTES, ())
    rows = pd.concat(tables, ignore_index=True)
    column = find_column(rows, spec.column, spec.title).name
    if spec.series:
        series = find_column(rows, spec.series, spec.title)
        rows[series.name] = series.map(label, na_action="ignore")
    shared = [own for name in ("station", *filtered_by) if all(matches(table, name) for table in tables)
              for own in matches(rows, name)]  # fmt: skip
    keys = list(dict.fromkeys(["date", *(matches(rows, spec.series) if spec.series else ()), *shared]))
    if rows.duplicated(keys).any():
        _require_agreement(rows, keys, column)
        rows = rows.groupby(keys, dropna=False, sort=False).first().reset_index()
    rows = rows.drop(columns=_FILE)
    rows.attrs = {NOTES: (*notes, f"{spec.title}: joined by date.")}
    return rows


def _long(table: pd.DataFrame, spec: DatedSpec) -> pd.DataFrame:
    if not matches(table, spec.column) and (wide := calendar_cells(table, spec.leap_days)):
        rows, dates, cells, _ = wide
        return table.iloc[rows].assign(**{"date": dates.astype("datetime64[s]"), spec.column: cells})
    columns = date_columns(table, spec.date or "date", "It")
    calendar = model_dates(columns, spec.leap_days)
    dates = calendar.dates if calendar else to_dates(columns, spec.dayfirst)
    numbers = {str(name): to_numbers(table[name]) for name in matches(table, spec.column)}
    return table.drop(columns=matches(table, "date")).assign(date=dates.astype("datetime64[s]"), **numbers)


def _require_agreement(rows: pd.DataFrame, keys: list, column: object) -> None:
    read = rows[rows[column].notna() & rows["date"].notna()]
    steps = read.groupby(keys, dropna=False)[column]
    if (differs := ~np.isclose(steps.transform("min"), steps.transform("max"))).any():
        step = steps.ngroup()
        both = read[step == step[differs].iloc[0]]
        raise BayestfError(
            f"{column!r} has several values on {both['date'].iloc[0]:%Y-%m-%d}, in {listing(both[_FILE].unique())}. "
            "If these are stations, give each file's station in file = { North = ... }, or their column in series. "
            "Otherwise keep one reading for each date."
        )
