"""Spreadsheet workbooks to rows of cells."""

import datetime
import io
import re
import zipfile
from collections.abc import Iterator

from python_calamine import CalamineWorkbook

from bayestf.core import limits
from bayestf.core.errors import BayestfError, listing, suggestion
from bayestf.io.columns import folded
from bayestf.io.header import Row

_SHRINK = "Delete stray cells far from the table, or save the sheet as CSV or Parquet."


def rows(raw: bytes, sheet: str | None) -> Iterator[Row]:
    """The rows of the named sheet, or of the only one that holds a table."""
    try:
        if raw.startswith(b"PK"):
            _require_modest_size(raw)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = [name for name in book.sheet_names if sheet is None or folded(name) == folded(sheet)]
        grids = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except (BayestfError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in the Rust reader is not an Exception
        raise BayestfError(f"It is not a workbook that can be read ({error}).") from error
    if not grids:
        raise BayestfError(f"It has no sheet {sheet!r}. {suggestion(sheet, book.sheet_names)}")
    tables = [name for name, grid in grids.items() if sum(sum(c != "" for c in row) > 1 for row in grid[:1000]) > 1]
    if len(tables) > 1:
        raise BayestfError(f"It has tables on several sheets: {listing(map(repr, tables))}. Choose with sheet=.")
    for line, values in enumerate(grids[(tables or names)[0]], 1):
        cells = [_text(value) for value in values]
        if any(cells):
            yield Row(line, cells)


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
        limits.require_at_most("Bytes in the unpacked workbook", unpacked, limits.FILE_BYTES, _SHRINK)
        limits.require_memory("This workbook", 8.0 * unpacked, _SHRINK)
        for member in archive.namelist():
            if "worksheets/" not in member or not member.endswith(".xml"):
                continue
            xml = archive.read(member)
            letters = set(re.findall(rb"""[ :]r=["']([A-Z]{1,7})[0-9]""", xml))
            width = max((sum((c - 64) * 26**i for i, c in enumerate(reversed(w))) for w in letters), default=1)
            height = max(map(int, re.findall(rb"""[ :]r=["'][A-Z]*([0-9]{1,12})""", xml)), default=1)
            limits.require_at_most("Cells up to the sheet's last", width * height, limits.WORKBOOK_CELLS, _SHRINK)
            limits.require_memory("This workbook", 60.0 * width * height, _SHRINK)
