"""`read_rings`: the Tucson decadal files of the International Tree-Ring Data Bank."""

import itertools
import os
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayestf.core.errors import BayestfError, count, listing
from bayestf.io import services
from bayestf.io.opened import Opened, named_in_errors, require_path
from bayestf.io.table import NOTES

_MM_BY_STOP_MARK = {999: 0.01, -9999: 0.001}
_NO_INDEX = 9990
_HEADER_LINES = 3
_KNOWN = "The layouts known are Tucson's decadal ones: .rwl for ring widths, and .crn for a chronology."


class _Decade(NamedTuple):
    line: int
    series: str
    year: int
    values: list[int]


def read_rings(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a Tucson file of ring widths (.rwl) or of a chronology (.crn). docs/guides/tree-rings.md goes on from there.

    Parameters
    ----------
    path
        The file. Its three lines of header are optional.

    Returns
    -------
    DataFrame
        Of widths: `year`, `series`, `age` (the ring's number in its series) and `width` in mm, which is 0 for an absent
        ring. Of a chronology: `year`, `series`, `index`, and `depth`, the number of cores.

    Examples
    --------
    >>> with open("site.rwl", "w") as file:
    ...     print("OAK01A  1998   152    98", "OAK01A  2000   121   999", sep="\\n", file=file)
    >>> bt.read_rings("site.rwl")["width"].tolist()
    [1.52, 0.98, 1.21]
    """
    with named_in_errors(own := require_path("read_rings", path)):
        file = Opened(own)
        if file.layout and file.layout.reader != "read_rings":
            raise BayestfError(f"It is a file of {file.layout.name}. Read it with bt.{file.layout.reader}.")
        is_chronology = file.layout is services.CHRONOLOGY or (not file.layout and own.suffix.lower() == ".crn")
        try:
            if file.kind != "text":
                raise BayestfError("It is not text. bt.read_table reads a workbook, and bt.to_long stacks its cores.")
            table, notes = _chronology(file.text) if is_chronology else _widths(file.text)
        except BayestfError as error:
            raise BayestfError(f"{error} {_KNOWN}") from error
    table.attrs[NOTES] = (f"{own.name}: {' '.join(notes)}",)
    return table


def _decades(text: str, parse: Callable[[int, str], _Decade | None]) -> list[_Decade]:
    """Only a header, before a series, may be anything else; and comments."""
    lines = [(i, line.rstrip()) for i, line in enumerate(text.split("\n"), 1) if line.strip() and line[0] != "#"]
    found: list[_Decade] = []
    for is_other, group in itertools.groupby(((parse(*own), *own) for own in lines), lambda own: own[0] is None):
        run = list(group)
        if not is_other:
            found += [decade for decade, _, _ in run if decade]
            continue
        for place, (_, number, line) in enumerate(run):
            is_header = re.match(r".{6} [123] ", line) if found else place < _HEADER_LINES
            if not is_header or re.match(r".{8}[ 0-9-]{3}[0-9]( +-?[0-9]+ ).* [0-9]+$", line):
                raise BayestfError(f"Line {number} ({line[:60]!r}) is not a name, a year and up to ten whole numbers.")
    if not found:
        raise BayestfError(f"Line {lines[0][0] if lines else 1} and those after it hold no rings.")
    return found


def _decade_of_widths(number: int, line: str) -> _Decade | None:
    """A name in 8 characters, a year in 4 (or 5, before -999) and ten values in 6 each; or the same between gaps."""
    fixed = re.fullmatch(r"(.{7}[^-]|.{7}(?=-[0-9]{4}))( *-?[0-9]+)", line[:12])
    fields = re.findall(r".{1,6}", line[12:72].rstrip())
    if fixed and fixed[1].strip() and fields and all(len(f) == 6 and re.fullmatch(r" *-?[0-9]+", f) for f in fields):
        return _Decade(number, fixed[1].strip(), int(fixed[2]), list(map(int, fields)))
    name, *rest = line.split()
    if (
        2 <= len(rest) <= 12
        and all(re.fullmatch(r"-?[0-9]{1,5}", word) for word in rest)
        and not re.match(r".{6} [123] ", line)
    ):
        return _Decade(number, name, int(rest[0]), list(map(int, rest[1:])))
    return None


def _runs(decades: list[_Decade]) -> Iterator[list[_Decade]]:
    """Lines of one series whose years follow one another."""
    run = decades[:1]
    for before, decade in itertools.pairwise(decades):
        if decade.series != before.series or decade.year != before.year + len(before.values):
            yield run
            run = []
        run.append(decade)
    yield run


def _widths(text: str) -> tuple[pd.DataFrame, list[str]]:
    pieces, units = [], set()
    for run in _runs(_decades(text, _decade_of_widths)):
        *values, mark = [value for decade in run for value in decade.values]
        while mark == -9999 and values and values[-1] == mark:  # some programs fill the last decade with it
            values.pop()
        if mark not in _MM_BY_STOP_MARK:
            raise BayestfError(
                f"Line {run[-1].line} ends {run[-1].series} in {run[-1].year + len(run[-1].values) - 1} without 999 or "
                "-9999, which gives its unit; and no line goes on from that year."
            )
        units.add(unit := _MM_BY_STOP_MARK[mark])
        widths = np.array(values, float)
        widths[(widths < 0) | ((widths == mark) & (mark > 0))] = np.nan
        years = run[0].year + np.arange(len(values))
        piece = {"year": years, "series": run[0].series, "width": np.round(unit * widths, 3), "line": run[0].line}
        pieces.append(pd.DataFrame(piece))
    table = _without_repeats(pd.concat(pieces, ignore_index=True))
    table.insert(2, "age", table["year"] - table.groupby("series")["year"].transform("min") + 1)
    notes = [f"read as Tucson ring widths, from {' and '.join(f'{unit:g}' for unit in sorted(units))} mm to mm."]
    if absent := int((table["width"] == 0).sum()):
        notes.append(f"{count(absent, 'absent ring')} of width 0.")
    if lost := int(table["width"].isna().sum()):
        notes.append(f"{count(lost, 'ring')} marked as not measured.")
    return table, notes


def _decade_of_indices(number: int, line: str) -> _Decade | None:
    """A name in 6 characters and a year in 4; then ten times an index in 4 and a depth in 3; then any kind, as RES."""
    if not re.fullmatch(r"\S.{5} *-?[0-9]+", line[:10]) or len(line[10:80].rstrip()) % 7 or len(line) < 17:
        return None
    fields = [own for pair in re.findall(r"(.{4})(.{3})", line[10:80].rstrip()) for own in pair]
    if not fields or not all(re.fullmatch(r" *-?[0-9]+", own) for own in fields):
        return None
    year, name = int(line[6:10]), " ".join([line[:6].strip(), *line[80:].split()])
    is_padded = len(fields) // 2 > 10 - year % 10 or int(fields[0]) == _NO_INDEX
    return _Decade(number, name, year - year % 10 if is_padded else year, list(map(int, fields)))


def _chronology(text: str) -> tuple[pd.DataFrame, list[str]]:
    # A line of statistics, which have decimal points, may close a chronology.
    text, closing = re.subn(r"(?m)^\S.{5}(?: +[0-9]+)?(?: *-?[0-9]*\.[0-9]+){3}.*$", "", text)
    decades = _decades(text, _decade_of_indices)
    for before, decade in itertools.pairwise(decades):
        if decade.series == before.series and decade.year != before.year + len(before.values) // 2:
            raise BayestfError(f"Line {decade.line} does not go on from the last year of line {before.line}.")
    rows = [
        (decade.year + i, decade.series, index / 1000, depth, decade.line)
        for decade in decades
        for i, (index, depth) in enumerate(zip(decade.values[::2], decade.values[1::2], strict=True))
        if index != _NO_INDEX
    ]
    table = _without_repeats(pd.DataFrame(rows, columns=["year", "series", "index", "depth", "line"]))
    kinds = table["series"].unique()
    if len(kinds) == 1:
        table["series"] = kinds[0][:6].strip()
    notes = ["read as a Tucson chronology, from thousandths."]
    notes += [f"It holds {listing(kinds)}."] if len(kinds) > 1 else []
    return table, notes + ([f"{count(closing, 'line')} of statistics skipped."] if closing else [])


def _without_repeats(table: pd.DataFrame) -> pd.DataFrame:
    if table.empty:
        raise BayestfError("It holds no rings.")
    for row in table[table.duplicated(["series", "year"])].itertuples():
        raise BayestfError(f"From line {row.line}, {row.series} has the year {row.year} again. Rename one of the two.")
    return table.drop(columns="line")
