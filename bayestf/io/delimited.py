"""Text files to rows of cells: chardet finds the encoding, and pandas splits the lines."""

import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import chardet
import pandas as pd

from bayestf.core import limits
from bayestf.core.errors import BayestfError
from bayestf.io.header import SAMPLE_ROWS, Row, is_comment

SEPARATORS = ("\t", ";", "|", ",", "  ", " ")
"""In order of preference: a comma may be a decimal mark, and a space part of a name."""
_GAPS = {" ": r"[^\S\n]+", "  ": r"[^\S\n]{2,}|[^\S\n ]"}
_END = "\x01"
"""A control character, which `decode` has refused in the file itself."""
_WESTERN = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_NOT_TEXT = "It is not a text table, a workbook or a Parquet file. Unpack or export it first."


def decode(raw: bytes, encoding: str | None) -> str:
    """The text of a file, with \\n for every kind of line end."""
    # A table with a few accents fits many code pages equally. Only other scripts have runs of high bytes.
    candidates = None if re.search(rb"[\x80-\xff]{4}", raw) else _WESTERN
    encoding = encoding or chardet.detect(raw, max_bytes=len(raw) + 1, include_encodings=candidates)["encoding"]
    if encoding is None:
        raise BayestfError(_NOT_TEXT)
    try:
        text = io.TextIOWrapper(io.BytesIO(raw), encoding).read().lstrip("\ufeff").rstrip("\x1a")
    except (ValueError, LookupError) as error:
        remedy = "Name its encoding with encoding=, or unpack it if it is not a text table."
        raise BayestfError(f"It cannot be read as {encoding} ({error}). {remedy}") from error
    if re.search(r"[\x00-\x08\x0e-\x1a]", text):
        raise BayestfError(_NOT_TEXT)
    return text


def likely_separators(text: str) -> list[str]:
    """The separators that split the first lines into equally many cells, the likeliest first."""
    if declared := re.match(r'"?sep=([ -~\t])"?\n', text):
        return [declared[1]]
    lines = itertools.islice(re.finditer(r"(?m)^.*[^\s,;|].*", text), SAMPLE_ROWS)
    sample = "\n".join(line[0] for line in lines)
    agreeing = {}
    for separator in SEPARATORS:
        split = rows(sample, separator, strict=False) if separator in sample or separator in _GAPS else ()
        widths = Counter(len(row.cells) for row in split if len(row.cells) > 1 and not is_comment(row))
        agreeing[separator] = max(widths.values(), default=0)
    most = max(agreeing.values())
    close = [separator for separator in SEPARATORS[:4] if agreeing[separator] >= max(0.5 * most, 2)]
    gaps = sorted((gap for gap in SEPARATORS[4:] if agreeing[gap] > 1), key=lambda gap: -agreeing[gap])
    return close + gaps or [","]


def rows(text: str, separator: str, *, strict: bool = True) -> Iterator[Row]:
    """The rows that are not blank, with their cells stripped and the line on which each starts."""
    line = 1
    for cells in _tokens(text, separator):
        breaks = "".join(cells).count("\n")
        if strict and breaks:
            _require_closed_quotes(cells, separator, line)
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield Row(line, cells)
        line += 1 + breaks


def _tokens(text: str, separator: str) -> Iterator[list[str]]:
    """The cells of each row. pandas pads short rows, so each line gets a last cell that marks where it ended."""
    lines = text.split("\n")
    if separator in _GAPS:
        quoted_or_gap = re.compile(rf'("[^"]*")|{_GAPS[separator]}')
        lines = [quoted_or_gap.sub(lambda match: match[1] or "\t", line.strip()) for line in lines]
        separator = "\t"
    width = max(line.count(separator) for line in lines) + 2
    limits.require_at_most("Cells", width * len(lines), limits.FILE_BYTES, "Keep only the columns that you need.")
    ending = f"{separator}{_END}\n"
    marked = io.StringIO(ending.join([*lines, f'{_END}"', ""]))  # the last line closes a quote that was left open
    options = {"names": range(width), "dtype": object, "na_filter": False, "chunksize": 1 + 100_000 // width}
    try:
        for chunk in pd.read_csv(marked, sep=separator, skipinitialspace=True, index_col=False, **options):
            for padded in chunk.to_numpy().tolist():
                cells = padded[: padded.index(_END)]
                if _END in "".join(cells):
                    cells = [cell.replace(ending, "\n").partition(_END)[0] for cell in cells]
                yield cells
    except ValueError as error:
        raise BayestfError(f"It cannot be split into cells ({error}). Look for a quote left open.") from error


def _require_closed_quotes(cells: list[str], separator: str, line: int) -> None:
    """A note may run over several lines, but a stray quote would swallow rows of data."""
    inner = [part for cell in cells for part in cell.split("\n")[1:]]
    if any(separator in part and re.search(rf"(^|{re.escape(separator)})-?[0-9]", part) for part in inner):
        raise BayestfError(f"Line {line} opens a quote that takes in the rows after it. Close or remove it.")
