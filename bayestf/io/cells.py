"""Numbers and missing values, as people write them."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError

FILE_ROW = "bayestf_row"
"""The name of an index that holds the rows' numbers in their file."""
FILE_LINE = "bayestf_line"
"""The same for their lines."""
ALWAYS_MISSING = frozenset({"", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "NaT"})
MISSING_AMONG_VALUES = frozenset(
    {word.casefold() for word in ALWAYS_MISSING}
    | {"-", "--", "---", "–", "—", ".", "..", "...", "?", "*", "**", "***", "m", "none", "nil", "missing"}
    | {
        "n.a.",
        "n.a",
        "nd",
        "n.d.",
        "n/d",
        "no data",
        "nodata",
        "\\n",
        "#na",
        "#nv",
        "#value!",
        "#div/0!",
        "#num!",
    }
)
"""Compared without regard to case. In a column of text these could be real labels."""

_CODES = [sign * code for code in (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999) for sign in (1, -1)]
_CODES += [999999, -999999, -32768, -32767, 32767, -6999, -7777, -8888, -888, -777, 1e20]
_SPACERS = " '’\u00a0\u202f\u2009"


def number_pattern(decimal: str) -> str:
    """A number with this decimal mark, and the other mark, a space or an apostrophe between thousands."""
    point, other = re.escape(decimal), re.escape("," if decimal == "." else ".")
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_SPACERS}][0-9]{{3}})+)"
    return rf"[-+−–]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]{{1,3}})?"


_ANY_NUMBER = re.compile(f"{number_pattern('.')}|{number_pattern(',')}")


def is_number(text: str) -> bool:
    return _ANY_NUMBER.fullmatch(text) is not None


def is_missing(text: str) -> bool:
    return text.casefold() in MISSING_AMONG_VALUES


def parse_numbers(texts: Iterable[str], decimal: str) -> Array:
    """Texts that match `number_pattern(decimal)`, as floats."""
    other = "," if decimal == "." else "."
    plain = str.maketrans({decimal: ".", "−": "-", "–": "-"} | dict.fromkeys(other + _SPACERS))
    return np.array([float(text.translate(plain)) for text in texts], dtype=float)


def distinct(column: pd.Series) -> tuple[Array, list[Any]]:
    """Each row's place among the distinct values (-1 where it is missing), and those values."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise BayestfError(f"The cells of column {column.name!r} must be single numbers, dates or texts.") from error
    return codes, values.tolist()


def to_numbers(column: pd.Series) -> Array:
    """A column as floats, with NaN for missing values. Text that is not a number is refused."""
    if column.dtype == np.float64:
        return column.to_numpy()
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, values = distinct(column)
    texts = [str(float(v)) if isinstance(v, bool | np.bool_) else str(v).strip() for v in values]
    plain = re.compile(r"[-+−]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
    wrong = [i for i, text in enumerate(texts) if not (is_missing(text) or plain.fullmatch(text))]
    if wrong:
        worst = next((i for i in wrong if not is_number(texts[i])), None)
        remedy = "Correct it, or declare it missing: bt.read_table(..., missing=[...])."
        if worst is not None and re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", texts[worst]):
            remedy = (
                "Make a number of it with years() or doy(). For a response that is a date, use family=bt.Event(...)."
            )
        if worst is None:
            worst, remedy = wrong[0], "Write all its numbers one way, and read the file with bt.read_table."
        raise BayestfError(
            f"Column {column.name!r} must hold numbers, but {row_name(codes == worst, column.index)} has "
            f"{texts[worst][:60]!r}. {remedy}"
        )
    return np.append(parse_numbers(("nan" if is_missing(text) else text for text in texts), "."), np.nan)[codes]


def row_number(row: int, index: pd.Index) -> int:
    """Counted from 1 below the header, before any filter of ours."""
    return int(index[row]) if index.name == FILE_ROW else row + 1


def row_name(mask: Array, index: pd.Index) -> str:
    """The first marked row."""
    if index.name == FILE_LINE:
        return f"line {index[int(np.argmax(mask))]}"
    return f"row {row_number(int(np.argmax(mask)), index)}"


def is_code(values: Array, codes: Iterable[float]) -> Array:
    """Which values are one of the codes, in double precision or after a time in single."""
    doubles = np.array(list(codes), dtype=float)
    with np.errstate(over="ignore"):
        return np.isin(values, np.append(doubles, doubles.astype(np.float32)))


def far_out(values: Array) -> Array:
    """Which values lie very far from nearly all others. The upper bound leaves room for heavy rain."""
    sample = values[:: 1 + len(values) // 200_000]
    sample = sample[~np.isnan(sample)]
    if codes := _recurring_extremes(sample):
        is_recurring = np.isin(values, codes)
        return is_recurring | far_out(np.where(is_recurring, np.nan, values))
    low, middle, high = np.quantile(sample, [0.01, 0.5, 0.99]) if len(sample) >= 100 else (0, 0, 0)
    if high == middle:
        return np.zeros(len(values), bool)
    return (values < low - 1.5 * (high - low)) | (values > high + 15 * (high - middle))


def _recurring_extremes(values: Array) -> list[float]:
    """The lowest or highest few values, if each recurs and a gap of half the others' range sets them apart."""
    distinct_values, counts = np.unique(values, return_counts=True)
    if len(distinct_values) < 20:
        return []
    for ordered, times in ((distinct_values, counts), (distinct_values[::-1], counts[::-1])):
        for k in (1, 2, 3):
            others = abs(ordered[-2] - ordered[k])
            if times[:k].min() >= 3 and abs(ordered[k] - ordered[k - 1]) > others / 2:
                return ordered[:k].tolist()
    return []


def missing_codes(values: Array) -> list[float]:
    """The usual codes for "no value", such as -999, that occur here far from all real values."""
    large = np.unique(values[(values >= 99) | (values <= -99)])
    present = [code for code in _CODES if large.size and is_code(large, [code]).any()]
    if not present:
        return []
    real = values[np.isfinite(values) & ~is_code(values, present)]
    if not real.size:
        return []
    low, high = real.min(), real.max()
    # Rain has a long upper tail, so a high code must stand further off than a negative one.
    floor = low - (high - low) / 2 if low < 0 else -1e-9
    return [code for code in present if (code < 0 and code < floor) or code > max(high, 0) + 1.5 * (high - low)]
