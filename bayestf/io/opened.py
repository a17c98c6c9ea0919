"""A user's file, opened: its bytes, its text or its workbook's sheet, and the service that it came from."""

import datetime
import io
import itertools
import os
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from python_calamine import CalamineWorkbook

from bayestf.core import limits
from bayestf.core.errors import BayestfError, count, listing, suggestion
from bayestf.io import delimited
from bayestf.io.columns import folded
from bayestf.io.header import Row
from bayestf.io.services import HEAD, NETCDF, FileLayout, layout_of

_SHRINK_SHEET = "Delete stray cells far from the table, or save the sheet as CSV or Parquet."
SHRINK = "Keep only the columns, years and series that you need."


@dataclass(frozen=True)
class Sheet:
    grid: list[list[object]]
    is_from_1904: bool
    """Whether its day numbers count from 1904, as on older Macs."""
    notes: list[str]

    def rows(self) -> Iterator[Row]:
        for line, values in enumerate(self.grid, 1):
            cells = [_text(value) for value in values]
            if any(cells):
                yield Row(line, cells)


class Opened:
    def __init__(self, path: Path, encoding: str | None = None, sheet: str | None = None) -> None:
        self.path, self.raw, self._encoding, self._sheet = path, _contents(path), encoding, sheet
        if self.kind == "text" and (end := re.search(rb"(?<=[\r\n])\x1a[\x1a\s]*\Z", self.raw[-256:])):
            self.raw = self.raw[: -len(end[0])]  # DOS ends a file with Ctrl-Z

    @property
    def kind(self) -> str:
        if self.raw.startswith(b"PAR1"):
            return "Parquet"
        if layout_of(self.raw[:4].decode("latin-1")) is NETCDF:
            return "netCDF"
        return "workbook" if self.raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) else "text"

    @cached_property
    def encoding(self) -> str:
        return self._encoding or delimited.encoding_of(self.raw)

    @cached_property
    def text(self) -> str:
        end = b"\n" if b"\n" in self.raw[:HEAD] else b"\r"
        below_first = self.raw.count(end) - self.raw.endswith((end, end + b"\0"))
        limits.require_at_most("Lines below the first", below_first, limits.TABLE_ROWS, SHRINK)
        return delimited.decode(self.raw, self.encoding)

    @cached_property
    def sheet(self) -> Sheet:
        return _read_sheet(self.raw, self._sheet)

    @cached_property
    def head(self) -> str:
        """A sheet's first rows have tabs between their cells."""
        if self.kind != "workbook":
            return self.text[:HEAD] if self.kind == "text" else ""
        rows = {row.line: "\t".join(row.cells).replace("\n", " ") for row in itertools.islice(self.sheet.rows(), 100)}
        return "\n".join(rows.get(line, "") for line in range(1, max(rows, default=0) + 1))[:HEAD]

    @cached_property
    def layout(self) -> FileLayout | None:
        return NETCDF if self.kind == "netCDF" else layout_of(self.head)


def require_path(call: str, path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise BayestfError(f"{call} needs the path of a file, not {type(path).__name__}.")
    return Path(path)


@contextmanager
def named_in_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except BayestfError as error:
        raise BayestfError(f"{path.name}: {error}") from error


def _contents(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise BayestfError(f"{path} is not a file.")
        size = path.stat().st_size
        limits.require_at_most("Bytes in the file", size, limits.FILE_BYTES, SHRINK)
        limits.require_memory("Reading it", 10.0 * size, SHRINK)
        return path.read_bytes()
    except BayestfError:
        raise
    except (OSError, ValueError) as error:
        raise BayestfError(f"{path} cannot be opened: {getattr(error, 'strerror', error)}.") from error


def _read_sheet(raw: bytes, sheet: str | None) -> Sheet:
    """The named sheet, or the only one that holds a table."""
    try:
        if raw.startswith(b"PK"):
            _require_modest_size(raw)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = [name for name in book.sheet_names if sheet is None or folded(name) == folded(sheet)]
        sheets = {name: book.get_sheet_by_name(name) for name in names}
        grids: dict[str, list[list[Any]]] = {name: own.to_python(skip_empty_area=False) for name, own in sheets.items()}
        merged = {name: own.merged_cell_ranges or [] for name, own in sheets.items()}
        is_from_1904 = raw.startswith(b"PK") and _is_from_1904(raw)
    except (BayestfError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in the Rust reader is not an Exception
        raise BayestfError(
            f"It is not a workbook that can be read ({error}). Unpack it if it is an archive."
        ) from error
    if not grids:
        raise BayestfError(f"It has no sheet {sheet!r}. {suggestion(sheet, book.sheet_names)}")
    tables = [name for name, grid in grids.items() if sum(sum(c != "" for c in row) > 1 for row in grid[:1000]) > 1]
    if len(tables) > 1:
        raise BayestfError(f"It has tables on several sheets: {listing(map(repr, tables))}. Choose with sheet=.")
    chosen = (tables or names)[0]
    filled = _fill_merged(grids[chosen], merged[chosen])
    notes = [f"{count(filled, 'merged cell')} repeated in each of the rows that they span."] if filled else []
    return Sheet(grids[chosen], is_from_1904, notes)


def _fill_merged(grid: list[list[Any]], ranges: Sequence[tuple[tuple[int, int], tuple[int, int]]]) -> int:
    """Downwards only: what spans columns is a title. It returns how many it filled."""
    tall = [(top, left, bottom) for (top, left), (bottom, right) in ranges if bottom > top and left == right]
    tall = [(top, left, bottom) for top, left, bottom in tall if top < len(grid) and left < len(grid[top])]
    for top, left, bottom in tall:
        for row in grid[top + 1 : bottom + 1]:
            row[left] = grid[top][left]
    return len(tall)


def _is_from_1904(raw: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    return re.search(rb"""date1904=["'](1|true)""", settings) is not None


def _text(value: object) -> str:
    if isinstance(value, float):
        text = str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
        # A fourth decimal keeps a true number from being taken for thousands.
        return text + "0" if re.search(r"\.[0-9]{3}$", text) else text
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value).strip()


def _require_modest_size(raw: bytes) -> None:
    """The reader holds the whole rectangle up to a sheet's last cell, however few cells are filled."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.require_at_most("Bytes in the unpacked workbook", unpacked, limits.FILE_BYTES, _SHRINK_SHEET)
        limits.require_memory("This workbook", 8.0 * unpacked, _SHRINK_SHEET)
        for member in archive.namelist():
            if "worksheets/" not in member or not member.endswith(".xml"):
                continue
            xml = archive.read(member)
            letters = set(re.findall(rb"""[ :]r=["']([A-Z]{1,7})[0-9]""", xml))
            width = max((sum((c - 64) * 26**i for i, c in enumerate(reversed(w))) for w in letters), default=1)
            height = max(map(int, re.findall(rb"""[ :]r=["'][A-Z]*([0-9]{1,12})""", xml)), default=1)
            limits.require_at_most("Cells up to the sheet's last", width * height, limits.WORKBOOK_CELLS, _SHRINK_SHEET)
            limits.require_memory("This workbook", 60.0 * width * height, _SHRINK_SHEET)
