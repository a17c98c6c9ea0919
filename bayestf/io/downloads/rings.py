"""`read_rings`: the Tucson decadal files of the International Tree-Ring Data Bank.

Each line holds a series' name, a year, and the values to the end of that decade.
"""

import itertools
import os
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayestf.core.errors import BayestfError, count, listing
from bayestf.io import services
from bayestf.io.opened import Opened, named_in_errors, require_path
from bayestf.io.table import NOTES

_MM_BY_STOP_MARK = {999: 0.01, -9999: 0.001}
_WIDE_RING = 500
"""In hundredths of a mm."""
_KNOWN = "The layouts known are Tucson's decadal ones: .rwl for ring widths, and .crn for a chronology."
BLANK = -1
"""A field that is left empty. Like any negative value, it is a ring that was not measured."""
NO_INDEX = 9990
_HEADER_LINES = 3
_LAST_COLUMN = 72
"""Where the tenth width ends."""
_NAME_AND_YEAR = re.compile(r"(?= {0,7}\S)([^\t]{7}(?=-[0-9]{4})|[^\t]{8})( *-?[0-9]+|(?<! [0-9-])[0-9]{3} )")
_WHOLE = re.compile(r" *-?[0-9]+")
_FIELD = re.compile(r"(?=.{6})( *-?[0-9]+| *NaN| +)")
_WORDS = re.compile(r"(?:(?:^|\s+|(?=-))(?:-?[0-9]{1,5}|NaN)){1,11}")
_HEADER = re.compile(r".{6} {1,2}[123]( +[^\s0-9-]|$)|.{6} [123] ")
_COMMENT = re.compile(r"#|.{8}#")


class Decade(NamedTuple):
    line: int
    series: str
    year: int
    values: list[int]
    is_aligned: bool = True
    """Whether each value is in its own columns, which then give its year."""

    @property
    def next_year(self) -> int:
        return self.year + len(self.values)


def read_rings(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a Tucson file of ring widths (.rwl) or of a chronology (.crn). docs/guides/tree-rings.md goes on from there.

    Parameters
    ----------
    path
        The file. Its header is optional.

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


def _widths(text: str) -> tuple[pd.DataFrame, list[str]]:
    decades, skipped = _parse_widths(text)
    rows, units, broken = [], set(), []
    for name, own in _by_series(decades).items():
        measured = list(_with_units(own))[::-1]
        units |= {unit for _, unit in measured}
        rows += [
            (year, name, unit * value if value >= 0 else np.nan, decade.line)
            for decade, unit in measured
            for year, value in enumerate(decade.values, decade.year)
        ]
        if any(after.year > before.next_year for (before, _), (after, _) in itertools.pairwise(measured)):
            broken.append(name)
    table = _without_repeats(pd.DataFrame(rows, columns=["year", "series", "width", "line"]).round({"width": 3}))
    table.insert(2, "age", table["year"] - table.groupby("series")["year"].transform("min") + 1)
    notes = [f"read as Tucson ring widths, from {' and '.join(f'{unit:g}' for unit in sorted(units))} mm to mm."]
    if absent := int((table["width"] == 0).sum()):
        notes.append(f"{count(absent, 'absent ring')} of width 0.")
    if lost := int(table["width"].isna().sum()):
        notes.append(f"{count(lost, 'ring')} marked as not measured.")
    if broken:
        notes.append(f"Years are missing within {listing(broken)}.")
    return table, notes + skipped


def _by_series(decades: list[Decade]) -> dict[str, list[Decade]]:
    """Each series' decades, in order of time. Its name may change its letter case on the way, and nothing else."""
    starts, names = {(own.series, own.year) for own in decades}, {}
    for before, after in itertools.pairwise(decades):
        is_open = before.values and before.values[-1] not in _MM_BY_STOP_MARK
        if is_open and after.year == before.next_year and (before.series, after.year) not in starts:
            if before.series.casefold() == after.series.casefold():
                names[after.series.casefold()] = after.series
            elif max(after.values, default=BLANK) >= 0:
                raise BayestfError(
                    f"Line {after.line} goes on from {before.series} under the name {after.series}. Give both one "
                    "name, or end the first with 999 or -9999."
                )
    series: dict[str, list[Decade]] = {}
    for decade in decades:
        series.setdefault(names.get(decade.series.casefold(), decade.series), []).append(decade)
    return {name: sorted(own, key=lambda decade: decade.year) for name, own in series.items()}


def _with_units(decades: list[Decade]) -> Iterator[tuple[Decade, float]]:
    """One series' decades from the last to the first, without stop marks. A mark gives the unit of what precedes it."""
    mark, following = None, None
    for decade in reversed(decades):
        values, room = list(decade.values), 10 - decade.year % 10
        while len(values) > (room if mark else 0) and -9999 < values[-1] < 0:  # padding, after the mark or the decade
            values.pop()
        if not values:
            continue
        last, where = values[-1], f"Line {decade.line} ends {decade.series} in {decade.year + len(values) - 1}"
        is_continued, is_full = following == decade.year + len(values), len(values) == room
        if last in _MM_BY_STOP_MARK and (last == -9999 or not is_continued or len(values) < room):
            if is_full and mark not in (None, last) and (last == 999 or is_continued):
                raise BayestfError(
                    f"{where} with {last}, and a later line with {mark}, so its unit is in doubt. If the two parts "
                    "differ in their units, rename one."
                )
            mark = values.pop()
            while mark == -9999 and values and values[-1] == mark:  # some programs fill the last decade with it
                values.pop()
        elif mark is None:
            raise BayestfError(f"{where} without 999 or -9999, which gives its unit.")
        elif not (is_continued or is_full) and (not decade.is_aligned or len(values) > room):
            raise BayestfError(
                f"Line {decade.line} has {count(len(values), 'value')} where {room} would fill its decade, so their "
                "years are in doubt."
            )
        # Among hundredths, 999 stands for a ring that was not measured, unless the tree grew about that fast.
        if mark == 999 and not any(value > _WIDE_RING and value != mark for value in values):
            values = [BLANK if value == mark else value for value in values]
        following = decade.year
        yield decade._replace(values=values), _MM_BY_STOP_MARK[mark]


def _chronology(text: str) -> tuple[pd.DataFrame, list[str]]:
    decades, skipped = _parse_indices(text)
    for before, decade in itertools.pairwise(decades):
        if decade.series == before.series and decade.year != before.year + len(before.values) // 2:
            raise BayestfError(f"Line {decade.line} does not go on from the last year of line {before.line}.")
    rows = [
        (decade.year + i, decade.series, index / 1000, depth, decade.line)
        for decade in decades
        for i, (index, depth) in enumerate(zip(decade.values[::2], decade.values[1::2], strict=True))
        if index != NO_INDEX
    ]
    table = _without_repeats(pd.DataFrame(rows, columns=["year", "series", "index", "depth", "line"]))
    kinds = table["series"].unique()
    if len(kinds) == 1:
        table["series"] = kinds[0][:6].strip()
    notes = ["read as a Tucson chronology, from thousandths."]
    notes += [f"It holds {listing(kinds)}."] if len(kinds) > 1 else []
    return table, notes + skipped


def _without_repeats(table: pd.DataFrame) -> pd.DataFrame:
    if table.empty:
        raise BayestfError("It holds no rings.")
    is_repeated = table.duplicated(["series", "year"], keep=False)
    is_spare = is_repeated & table.isna().any(axis=1)  # a ring that was not measured contradicts nothing
    table = table[~is_spare].reset_index(drop=True)
    for row in table[table.duplicated(["series", "year"])].itertuples():
        raise BayestfError(f"From line {row.line}, {row.series} has the year {row.year} again. Rename one of the two.")
    return table.drop(columns="line")


def _parse_widths(text: str) -> tuple[list[Decade], list[str]]:
    """The decades of a .rwl file, and a note of the lines that were skipped."""
    lines = [(number, part) for number, line in _lines(text) for part in _unjoined(line)]
    in_columns = 2 * sum(line[11:14] == "0  " for _, line in lines) >= len(lines)
    has_labels = 2 * sum(len(line) > _LAST_COLUMN for _, line in lines) > len(lines)
    return _checked(
        (number, line, _decade_of_widths(number, _without_label(line, has_labels), in_columns))
        for number, line in lines
    )


def _parse_indices(text: str) -> tuple[list[Decade], list[str]]:
    """The decades of a .crn file, whose values are by turns an index and a depth; and a note of the lines skipped."""
    # A line of statistics, which have decimal points, may close a chronology.
    text, closing = re.subn(r"(?m)^.{6}(?: +[0-9]+)?(?: *-?[0-9]*\.[0-9]+){3}.*$", "", text)
    decades, notes = _checked((number, line, _decade_of_indices(number, line)) for number, line in _lines(text))
    return decades, notes + ([f"{count(closing, 'line')} of statistics skipped."] if closing else [])


def _lines(text: str) -> list[tuple[int, str]]:
    return [(number, line.rstrip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]


def _checked(lines: Iterable[tuple[int, str, Decade | None]]) -> tuple[list[Decade], list[str]]:
    """Only headers, comments and stray words may be anything but a decade."""
    found: list[Decade] = []
    titles, strays = 0, []
    for number, line, decade in lines:
        if decade:
            found.append(decade)
        elif not _COMMENT.match(line):
            titles += 1
            is_header = _HEADER.match(line) or (not found and titles <= _HEADER_LINES and not _is_damaged(line))
            if not (is_header or re.fullmatch(r"\s*\w{1,8}", line)):
                raise BayestfError(f"Line {number} ({line[:80]!r}) is not a name, a year and up to ten whole numbers.")
            strays += [] if is_header else [number]
    if not found:
        raise BayestfError("Line 1 and those after it hold no rings.")
    return found, [f"{count(len(strays), 'stray word')} skipped (line {listing(strays)})."] if strays else []


def _is_damaged(line: str) -> bool:
    """Whether a year and mostly numbers follow the name, so that it is no title."""
    start = re.match(r"\s*\S+\s+-?[0-9]{3,4}\b|.{6,8}?[ 0-9-][0-9]{3}", line)
    words = line[start.end() :].split() if start else []
    return 2 * sum(bool(re.search("[0-9]", word)) for word in words) > len(words)


def _unjoined(line: str) -> list[str]:
    """A lost line end leaves the next decade behind the tenth value."""
    parts = [line[start : start + _LAST_COLUMN] for start in range(0, len(line), _LAST_COLUMN)]
    is_joined = len(parts) > 1 and all(len(part) > 12 and _in_columns(0, part, aligned=True) for part in parts)
    return parts if is_joined else [line]


def _without_label(line: str, has_labels: bool) -> str:
    """The columns after the tenth value are for a label. A number there is one if it is far off, or on most lines."""
    body, rest = line[:_LAST_COLUMN].rstrip(), line[_LAST_COLUMN:]
    if not rest or not (_in_columns(0, body, aligned=True) or re.match(r" +[^ 0-9-]", rest)):
        return line
    is_value = re.fullmatch(r" *(999|-9999)" if has_labels else r" {0,5}-?[0-9]+( +-?[0-9]+)?", rest)
    return line if is_value and len(body) == _LAST_COLUMN else body


def _decade_of_widths(number: int, line: str, in_columns: bool) -> Decade | None:
    """Edited lines slip out of their columns, and some files have only gaps between the cells."""
    if _COMMENT.match(line):
        return None
    if decade := _in_columns(number, line, aligned=True):
        return decade
    if _HEADER.match(line):
        return None
    shifted, spaced = _in_columns(number, line, aligned=False), _between_gaps(number, line)
    return (shifted or spaced) if in_columns else (spaced or shifted)


def _in_columns(number: int, line: str, *, aligned: bool) -> Decade | None:
    """A name in 8 characters and a year in 4 (or 7 and 5, before -999); then values, if aligned in 6 each."""
    head, rest = _NAME_AND_YEAR.fullmatch(line[:12]), line[12:]
    # A year that stops a column short is one of three digits only if the values have not slipped with it.
    if not head or len(line) < 12 or (line[11] == " " and not aligned):
        return None
    cells = re.findall(r".{1,6}", rest) if aligned else re.findall(r"-?\w+", rest)
    if not (all(map(_FIELD.fullmatch, cells)) and len(cells) <= 11 if aligned else _WORDS.fullmatch(rest)):
        return None
    year = int(head[2])
    # A first line may leave blank the years of its decade that precede its own.
    if len(cells) > 10 - year % 10 and not "".join(cells[: year % 10]).strip():
        del cells[: year % 10]
    return Decade(number, head[1].strip(), year, _numbers(cells), aligned)


def _between_gaps(number: int, line: str) -> Decade | None:
    found = re.fullmatch(r"\s*(\S+)\s+(-?[0-9]{1,5})(\s.*)", line)
    if not found or not _WORDS.fullmatch(found[3]):
        return None
    return Decade(number, found[1], int(found[2]), _numbers(re.findall(r"-?\w+", found[3])), False)


def _numbers(cells: list[str]) -> list[int]:
    return [int(cell) if cell[-1].isdigit() else BLANK for cell in cells]


def _decade_of_indices(number: int, line: str) -> Decade | None:
    """A name in 6 characters and a year in 4 (or 5 and 5), ten times an index in 4 and a depth in 3, and a kind."""
    head, rest = re.fullmatch(r"(.{5}(?=-[0-9]{4})|.{6})( *-?[0-9]+)", line[:10]), line[10:80].rstrip()
    fields = [own for pair in re.findall(r"(.{4})(.{3})", rest) for own in pair]
    if not (head and head[1].strip() and fields) or len(rest) % 7 or not all(map(_WHOLE.fullmatch, fields)):
        return None
    year, name = int(head[2]), " ".join([head[1].strip(), *line[80:].split()])
    is_padded = len(fields) // 2 > 10 - year % 10 or int(fields[0]) == NO_INDEX
    return Decade(number, name, year - year % 10 if is_padded else year, list(map(int, fields)))
