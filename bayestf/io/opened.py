"""A user's file, opened: its bytes, its text, and the service that it came from."""

import itertools
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

from bayestf.core import limits
from bayestf.core.errors import BayestfError
from bayestf.io import delimited, workbook
from bayestf.io.services import HEAD, NETCDF, FileLayout, layout_of

SHRINK = "Keep only the columns, years and series that you need."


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
    def sheet(self) -> workbook.Sheet:
        return workbook.read_sheet(self.raw, self._sheet)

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
