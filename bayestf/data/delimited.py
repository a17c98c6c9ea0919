"""Text files to rows of cells: the encoding and the separator."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import charset_normalizer

from bayestf.core.errors import BayestfError
from bayestf.data.header import SAMPLE_ROWS, Row, is_comment

SEPARATORS = ("\t", ";", "|", ",", "  ", " ")
"""In order of preference: a comma may be a decimal mark, and a space part of a name."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]


def decode(raw: bytes, encoding: str | None) -> bytes:
    """The file as UTF-8."""
    encoding = encoding or _encoding(raw)
    try:
        text = raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
        if re.search(r"[\x00-\x08\x0e-\x1a]", text):
            raise BayestfError("It is not a text table, a workbook or a Parquet file. Unpack or export it first.")
        return text.encode()
    except BayestfError:
        raise
    except (ValueError, LookupError) as error:
        raise BayestfError(f"It cannot be read as {encoding} ({error}). Name its encoding with encoding=.") from error


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    start = raw[:2000]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        raw.decode()
    except UnicodeDecodeError:
        # Western text has a few accents, too few to guess from. Other scripts have runs of high bytes.
        if run := re.search(rb"[\x80-\xff]{4}", raw):
            sample = raw[raw.rfind(b"\n", 0, run.start()) + 1 :][:100_000].rpartition(b"\n")[0]
            if guess := charset_normalizer.from_bytes(sample, cp_isolation=_WINDOWS).best():
                return guess.encoding
        return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw) else "cp1252"
    return "utf-8"


def likely_separators(data: bytes) -> list[str]:
    """The separators that split the first lines into equally many cells, the likeliest first."""
    if declared := re.match(rb'"?sep=([ -~\t])"?[\r\n]', data):
        return [declared[1].decode()]
    agreeing = {}
    for separator in SEPARATORS:
        sample = itertools.islice(rows(data, separator, strict=False), SAMPLE_ROWS)
        widths = Counter(len(row.cells) for row in sample if len(row.cells) > 1 and not is_comment(row))
        agreeing[separator] = max(widths.values(), default=0)
    most = max(agreeing.values())
    close = [separator for separator in SEPARATORS[:4] if agreeing[separator] >= max(0.5 * most, 2)]
    return close + sorted((s for s in SEPARATORS[4:] if agreeing[s] > 1), key=lambda s: -agreeing[s]) or [","]


def rows(data: bytes, separator: str, *, strict: bool = True) -> Iterator[Row]:
    """The rows that are not blank, with their cells stripped."""
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline=None)
    if separator in ("  ", " "):
        cell = re.compile(r'"([^"]*)"|(\S+)' if separator == " " else r'"([^"]*)"(?! \S)|(\S+(?: \S+)*)')
        for number, line in enumerate(lines, 1):
            if cells := [(quoted or bare).strip() for quoted, bare in cell.findall(line)]:
                yield Row(number, cells)
        return
    reader, start = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if strict and reader.line_num > start and any(separator in cell and "\n" in cell for cell in cells):
                _require_closed_quotes(cells, separator, start)
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Row(start, cells)
            start = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise BayestfError(f"Line {start} cannot be read ({error}). Look for a quote left open.") from error


def _require_closed_quotes(cells: list[str], separator: str, line: int) -> None:
    """A note may run over several lines, but a stray quote would swallow rows of data."""
    inner = [part for cell in cells for part in cell.split("\n")[1:]]
    if any(separator in part and re.search(rf"(^|{re.escape(separator)})-?[0-9]", part) for part in inner):
        raise BayestfError(f"Line {line} opens a quote that takes in the rows after it. Close or remove it.")
