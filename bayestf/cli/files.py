"""The tables of a spec: which reader each file needs, and the rows that `where` keeps."""

from pathlib import Path

import numpy as np
import pandas as pd

from bayestf.cli.spec import File
from bayestf.core.errors import BayestfError, count, listing
from bayestf.data.formula.expression import Evaluator, Source
from bayestf.io.cells import FILE_ROW
from bayestf.io.columns import find_column
from bayestf.io.downloads.rings import read_rings
from bayestf.io.downloads.units import STANDARD
from bayestf.io.downloads.weather import read_weather
from bayestf.io.opened import Opened, named_in_errors
from bayestf.io.services import GHCN_CSV
from bayestf.io.table import NOTES, as_list, read_table

_OF_TABLES = ("sheet", "header", "separator", "decimal", "encoding", "missing", "text")


def reader_of(path: Path) -> str:
    """For a download "weather" or "rings", and else "table"."""
    if not path.exists() and any(mark in path.name for mark in "*?"):
        return "weather"
    try:
        with named_in_errors(path):
            layout = Opened(path).layout
    except BayestfError:
        return "table"  # whose reader says what is wrong, or is told the sheet or the encoding
    if layout is None:
        return "rings" if path.suffix.lower() in (".rwl", ".crn") else "table"
    return layout.reader.removeprefix("read_")


def _reader(spec: File, folder: Path) -> str:
    """A download stays a plain table for a spec that names the service's own columns, or says how to read it."""
    if spec.read or not isinstance(spec.file, str) or spec.units:
        return spec.read or "weather"
    if spec.given(*_OF_TABLES, but=("missing",)):
        return "table"
    found = reader_of(folder / spec.file)
    is_tidy = getattr(spec, "column", None) in STANDARD and getattr(spec, "date", None) in (None, "date")
    if found == "weather" and is_tidy and _may_mean_raw_values(spec, folder):
        return "table"
    return "table" if found == "weather" and not is_tidy else found


def _may_mean_raw_values(spec: File, folder: Path) -> bool:
    """The name tmax also finds GHCN's own TMAX, which a spec may already convert or filter."""
    has_own_steps = spec.given("transform", "where", "missing") or getattr(spec, "series", None) not in (
        None,
        "station",
    )
    if not has_own_steps or getattr(spec, "column", None) not in ("tmin", "tmax"):
        return False
    return (path := folder / str(spec.file)).is_file() and Opened(path).layout is GHCN_CSV


def read_file(spec: File, folder: Path) -> pd.DataFrame:
    """With all its rows."""
    reader = _reader(spec, folder)
    used = {"table": _OF_TABLES, "weather": ("units", "missing")}.get(reader, ())
    for key in spec.given(*_OF_TABLES, "units", but=used):
        raise BayestfError(f'{spec.title} is read as "{reader}", for which {key} has no meaning. Take it out.')
    if reader == "weather":
        named = spec.file.items() if isinstance(spec.file, dict) else ()
        paths = {station: [folder / name for name in as_list(names)] for station, names in named}
        return read_weather(paths or [folder / name for name in spec.files], **spec.given("units", "dayfirst"))
    if not isinstance(spec.file, str):
        raise BayestfError(f'Only weather is read from several files, and these are read as "{reader}".')
    return read_rings(folder / spec.file) if reader == "rings" else read_table(folder / spec.file, **spec.given(*used))


def read_rows(spec: File, folder: Path) -> pd.DataFrame:
    return filtered(read_file(spec, folder), spec)


def filtered(table: pd.DataFrame, spec: File) -> pd.DataFrame:
    if spec.where is None:
        return table
    source = Source.of(spec.where)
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
