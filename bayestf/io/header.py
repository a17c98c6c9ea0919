"""Finding a table among rows of cells: titles and comments above it, its header, and notes below it."""

import array
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from bayestf.core import limits
from bayestf.core.errors import BayestfError, count, listing, warn
from bayestf.io.cells import is_missing, is_number

SAMPLE_ROWS = 600
_DATE = re.compile(
    r"[0-9]{1,4}[-/. ]+(?:[0-9]{1,2}|[^\W\d_]{3,9})\b.*[0-9Z]|[^\W\d_]{3,9}\.?[-/ ][0-9 ,]*[0-9]{4}|[0-9]{4}-[0-9]{2}"
)
_UNIT = re.compile(r"[(\[].*[)\]]|°.*|%|deg.*|[cmk]?[mg]|[CFK]|h?Pa|m/s|y{4}.*|(dd|mm)[-/.].*|units?|", re.IGNORECASE)


class Row(NamedTuple):
    line: int
    cells: list[str]


class NoHeader(BayestfError):
    """With this separator, no row names the columns."""


@dataclass
class Cells:
    """A table of texts, and the lines of the file that are not part of it."""

    names: list[str]
    columns: list[pa.ChunkedArray]
    skipped: list[int] = field(default_factory=list)
    repeated_headers: list[int] = field(default_factory=list)
    """Among those skipped."""
    lines: array.array = field(default_factory=lambda: array.array("i"))
    """Of its rows."""


def is_comment(row: Row) -> bool:
    return row.cells[0].startswith(("#", "//")) and not re.match(r"#(N/A|[0-9]+$)", row.cells[0])


def _is_value(cell: str) -> bool:
    return is_number(cell) or _DATE.fullmatch(cell[:60]) is not None


def _is_units(row: Row) -> bool:
    return all(_UNIT.fullmatch(cell) or cell == "-" for cell in row.cells)


def _filled(row: Row) -> list[int]:
    return [i for i, cell in enumerate(row.cells) if cell]


def gather(rows: Iterator[Row], header: int | None, *, exact_width: bool, is_from_r: bool = False) -> Cells:
    """Collect the table. With `exact_width`, a short row is refused: its cells may have moved.

    A file `is_from_r` if its names and its first cell are in quotes.
    """
    sample = list(itertools.islice(rows, SAMPLE_ROWS))
    if not sample:
        raise BayestfError("It is empty.")
    at = _find_header(sample, exact_width, is_from_r) if header is None else _row_at(sample, header)
    names = [re.sub(r"^(#+|//)\s*", "", cell) or cell for cell in sample[at].cells[:1]] + sample[at].cells[1:]
    if exact_width and names[0] in ("#", "//"):
        del names[0]
    body = sample[at + 1 :]
    if _has_row_names(body, names, is_from_r):
        names.insert(0, "")
    limits.require_at_most("Columns", len(names), limits.TABLE_COLUMNS, "Keep only the columns that you need.")
    skipped = [row.line for row in sample[:at]]
    if len(body) > 1 and _is_units(body[0]) and any(map(_is_value, body[1].cells)):
        skipped.append(body.pop(0).line)
    table = Cells(names, [], skipped)
    table.columns = _columns(_data_rows(itertools.chain(body, rows), table, exact_width), len(names))
    return table


def _row_at(sample: list[Row], line: int) -> int:
    for at, row in enumerate(sample):
        if row.line == line:
            return at
    raise BayestfError(f"header={line}: that line is blank, or not among the first {SAMPLE_ROWS}.")


def _has_row_names(body: list[Row], names: list[str], is_from_r: bool) -> bool:
    """R writes them in a first column without a name. A decimal comma between commas also leaves a cell too many."""
    if len(body) < 2 or any(len(row.cells) != len(names) + 1 for row in body):
        return False
    first, last = [row.cells[0] for row in body], [row.cells[-1] for row in body]
    start = int(first[0]) if re.fullmatch(r"[0-9]{1,4}", first[0]) else 0
    is_counting = first == [str(start + i) for i in range(len(body))]
    if is_counting and start == 1:
        return True
    if not any(last) or not all(names) or len(set(first)) < len(first):
        return False
    return is_from_r or (is_counting and len(names) > 1 and not all(map(str.isdigit, last)) and not _names_year(names))


def _names_year(names: list[str]) -> bool:
    return any(name.casefold() in ("year", "yr") for name in names)


def _find_header(sample: list[Row], exact_width: bool, is_from_r: bool) -> int:
    """The last full row before the first row of values."""
    plain = [row for row in sample if not is_comment(row)] or sample
    body = [row for row in plain[len(plain) // 2 :] if len(_filled(row)) > 1] or plain[len(plain) // 2 :]
    full_rows = [row for row in plain if len(_filled(row)) > 1]
    width = Counter(len(row.cells) for row in body + full_rows[-2 * len(body) :]).most_common(1)[0][0]
    body = [row for row in body if len(row.cells) == width][:40] or [r for r in plain if len(r.cells) == width][-1:]
    used = {i for row in body for i in _filled(row)}
    valued = [
        i
        for i in sorted(used)
        if 2 * sum(_is_value(row.cells[i]) for row in body) > sum(not is_missing(row.cells[i]) for row in body)
    ]

    def is_data(row: Row) -> bool:
        cells = [row.cells[i] for i in valued if i < len(row.cells)]
        if is_comment(row) or len(_filled(row)) < min(2, len(used)) or not cells or not _is_value(cells[0]):
            return False
        # Next to a column of names, a header may be all numbers: 1, 2, 3 or 1990, 1991, 1992.
        numbers = [int(cell) for cell in cells if re.fullmatch(r"[0-9]{1,9}", cell)]
        counting = len(numbers) == len(cells) > 3 and all(b == a + 1 for a, b in itertools.pairwise(numbers))
        return not (counting and valued[0] > min(used)) and 2 * len(row.cells) > width

    def is_full(at: int) -> bool:
        row = sample[at]
        cells = row.cells[1:] if exact_width and row.cells[0] in ("#", "//") else row.cells
        if _has_row_names(sample[at + 1 : at + 6], cells, is_from_r):
            return True
        named = {i for i, cell in enumerate(cells) if cell} & used
        enough = len(named) >= max(min(2, len(used)), 0.6 * len(used))
        return enough and (len(cells) == width if exact_width else len(cells) > max(used))

    first = next((at for at, row in enumerate(sample) if is_data(row)), len(sample))
    full = [at for at in range(first) if is_full(at)]
    full = [at for at in full if not is_comment(sample[at])] or full
    if not full:
        shown = sample[min(first, len(sample) - 1)]
        raise NoHeader(
            f"No header names the {count(width, 'column')} of line {shown.line} ({listing(shown.cells)}). Add a "
            "row of names, put names with spaces in quotes, or give header= and separator=."
        )
    if not valued:
        return full[0]
    # A row of units, or a first row of data with a fault in it, may follow the header.
    while len(full) > 1 and full[-2] == full[-1] - 1 and _follows_header(sample[full[-1]], sample[full[-2]], valued):
        full.pop()
    return full[-1]


def _follows_header(row: Row, above: Row, valued: list[int]) -> bool:
    if _is_units(row):
        return True
    data_like = any(_is_value(row.cells[i]) or is_missing(row.cells[i]) for i in valued if i < len(row.cells))
    return data_like and len(_filled(above)) >= len(_filled(row)) and not any(map(_is_value, above.cells))


def _data_rows(rows: Iterator[Row], table: Cells, exact_width: bool) -> Iterator[list[str]]:
    """Rows of the header's width. Comments, repeats of the header and closing notes go to `table.skipped`."""
    width, short = len(table.names), []
    wide = sum(map(bool, table.names)) > 1
    notes: list[Row] = []
    for row in rows:
        cells = row.cells
        ordinary = len(cells) == width and cells[-1] and cells[0][:1] not in "#/" and cells != table.names
        if ordinary and not notes:
            table.lines.append(row.line)
            yield cells
            continue
        has_values = any(_is_value(cell) for cell in cells)
        if cells == table.names or (is_comment(row) and (len(cells) != width or not has_values)):
            table.skipped.append(row.line)
            table.repeated_headers += [row.line] if cells == table.names else []
        elif wide and not has_values and (len(_filled(row)) == 1 or (exact_width and len(cells) != width)):
            notes.append(row)  # a note if nothing but notes follows it
        else:
            for held in (*notes, row):
                if any(held.cells[width:]) or (exact_width and len(held.cells) != width):
                    raise BayestfError(
                        f"Line {held.line} has {len(held.cells)} cells ({listing(held.cells)}), but the header "
                        f"has {width}. Put text that holds the separator in quotes, and mark empty cells NA."
                    )
                if len(held.cells) < width:
                    short.append(held.line)
                table.lines.append(held.line)
                yield (held.cells + [""] * width)[:width]
            notes = []
    table.skipped += [row.line for row in notes]
    if short:
        warn(f"Line {listing(short)} has fewer cells than the header. The last ones are taken as missing.")


def _columns(rows: Iterator[list[str]], width: int) -> list[pa.ChunkedArray]:
    pieces: list[list[pa.Array]] = [[] for _ in range(width)]
    total = 0
    while batch := list(itertools.islice(rows, max(1, 100_000 // width))):
        total += len(batch)
        limits.require_at_most("Rows", total, limits.TABLE_ROWS, "Keep only the years and series that you need.")
        for piece, cells in zip(pieces, zip(*batch, strict=True), strict=True):
            piece.append(pa.array(cells, pa.string()))
    if not total:
        raise BayestfError("It has a header but no rows of data.")
    return [pa.chunked_array(piece) for piece in pieces]
