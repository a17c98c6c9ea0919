"""A driver's table to a `Record`: its dates, series, missing-value codes and transform."""

import ast
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, collected_warnings, count, listing, suggestion, warn
from bayestf.data.drivers.outliers import out_of_season
from bayestf.data.drivers.record import Readings, Record, Status, build_record
from bayestf.data.formula.expression import Evaluator, Source
from bayestf.data.rows import read_times, require_no_mistyped_year
from bayestf.io.calendars import Dated, model_dates
from bayestf.io.cells import far_out, is_code, missing_codes, row_name, to_numbers
from bayestf.io.columns import find_column, folded, in_rows, label, matches, require_table, to_labels
from bayestf.io.dates import DateColumns, counts_days, date_columns, to_dates, year_of
from bayestf.io.table import NOTES
from bayestf.io.wide import calendar_cells

BLANKS = ("NA", "nan", "NaN", "np.nan")
"""Each stands for no reading, unless the table has a column of that name."""
_EMPTY = "(empty)"
KEY_SEPARATOR = " | "
"""Between the time and the series in the key of a matrix's row."""
_REMEDY = "Correct any slip, and declare any code with missing=[...]; or say missing=[] if they are real."


class Transform:
    """A driver's `transform`: an expression in the columns of its table, which may also blank a reading.

    Its inputs are all numbers: those of columns, and the outcome of each comparison with a text.
    """

    def __init__(self, text: str) -> None:
        self._written = source = Source.of(text)
        self._tests: dict[str, ast.expr] = {}
        words = dict(source.words)

        def has_text(node: ast.AST) -> bool:
            return any(isinstance(own, ast.Name) and own.id in words and own.id[0] == "s" for own in ast.walk(node))

        def named(node: ast.Compare) -> ast.expr:
            if not has_text(node):
                return node
            token, name = f"v{len(words)}", source.factor(node).name
            words[token], self._tests[name] = name, node
            return ast.Name(token)

        replacer = ast.NodeTransformer()
        replacer.visit_Compare = named  # type: ignore[method-assign]
        self._node, self._source = replacer.visit(source.parse(source.code)), replace(source, words=words)

    @property
    def columns(self) -> list[str]:
        """The names that it reads as numbers, with any of `BLANKS`."""
        return [name for name in self._source.columns(self._node) if name not in self._tests]

    def tests(self, column: Callable[[str], pd.Series]) -> dict[str, Array]:
        """An empty flag equals "", and no other text."""
        source = replace(self._written, words={token: word or _EMPTY for token, word in self._written.words.items()})
        evaluator = Evaluator(source, lambda name: column(name).astype(object).fillna(_EMPTY).replace("", _EMPTY))
        return {name: evaluator.numbers(node) for name, node in self._tests.items()}

    def of(self, inputs: Mapping[str, Array]) -> Readings:
        def values_with(blank: float) -> Array:
            evaluator = Evaluator(self._source, lambda name: pd.Series(inputs.get(name, blank), range(size), name=name))
            return evaluator.numbers(self._node)

        size = len(next(iter(inputs.values())))
        values = values_with(np.nan)
        empty = np.logical_or.reduce([np.isnan(numbers) for numbers in inputs.values()])
        if any(name not in inputs for name in self.columns):
            empty |= np.isnan(values) & np.isfinite(values_with(1.0))
        undefined = ~np.isfinite(values) & ~empty
        return Readings(np.where(undefined | empty, np.nan, values), undefined, dict(inputs))


class _Columns(NamedTuple):
    find: Callable[[str], pd.Series]
    names: Collection[object] = ()


@dataclass(frozen=True)
class Values:
    """How a driver's numbers are read."""

    name: str
    column: str
    missing: tuple[float, ...] | None
    transform: str | None
    doubts: list[str] = field(default_factory=list)
    """That arose in reading."""

    def read(self, columns: _Columns, where: Callable[[Array], str]) -> Readings:
        if self.transform is None:
            values = self._cleaned(to_numbers(columns.find(self.column)), self.column, where)
            return Readings(values, np.zeros(len(values), bool), {})
        transform = Transform(self.transform)
        names = [name for name in transform.columns if name not in BLANKS or name in columns.names]
        inputs = {name: self._cleaned(to_numbers(columns.find(name)), name, where) for name in names}
        if not (inputs := inputs | transform.tests(columns.find)):
            reason = f"a transform must use the driver's column, as in 'maximum({self.column} - 5, 0)'"
            raise Source.of(self.transform).refusal(reason)
        return transform.of(inputs)

    def doubt(self, text: str) -> None:
        self.doubts.append(text)
        warn(text)

    def doubt_seasons(self, record: Record) -> None:
        if self.missing == () or record.step not in ("day", "week", "month"):
            return
        for column, grid in (record.inputs or {self.column: record.values}).items():
            if (found := out_of_season(grid, record.times)).any():
                found &= ~far_out(grid.ravel()).reshape(grid.shape)  # those have been named
            if cells := np.argwhere(found.T)[:4].tolist():
                shown = listing(f"{grid[key, place]:g} on {record.name(key, place)}" for place, key in cells)
                self.doubt(
                    f"The driver {self.name!r} has {count(int(found.sum()), 'reading')} of {column!r} far from all "
                    f"others at that time of year, first {shown}. {_REMEDY}"
                )

    def _cleaned(self, values: Array, column: str, where: Callable[[Array], str]) -> Array:
        if self.missing:
            values = np.where(is_code(values, self.missing), np.nan, values)
        if (values > 1e30).any() or (values < -1e30).any():
            raise BayestfError(f"The driver {self.name!r} is infinite, or as good as, at {where(abs(values) > 1e30)}.")
        if self.missing != () and (codes := missing_codes(values)):
            found, shown = is_code(values, codes), listing(f"{code:g}" for code in codes)
            raise BayestfError(
                f"The driver {self.name!r} has {shown} in column {column!r} {count(int(found.sum()), 'time')}, "
                f"first at {where(found)}. That looks like a code for a missing value: declare it with "
                f"missing=[{shown}], or say missing=[] if it is a real reading."
            )
        if self.missing != () and (found := far_out(values)).any():
            self.doubt(
                f"The driver {self.name!r} has {count(int(found.sum()), 'reading')} far from all the others, first "
                f"{values[found][0]:g} at {where(found)}. {_REMEDY}"
            )
        return values


def read_dated(
    table: object,
    values: Values,
    *,
    date: DateColumns,
    series: str | None,
    dayfirst: bool | None,
    leap_days: bool | None,
    counts_allowed: bool,
) -> Record:
    """A long table, or a wide one of years × days or years × months."""
    what = f"The table of the driver {values.name!r}"
    frame = require_table(table, what)
    notes = list(frame.attrs.get(NOTES, ()))
    keys: tuple[str, ...] = ("",)
    key = np.zeros(len(frame), np.int8)
    if series is not None:
        key, keys = to_labels(find_column(frame, series, what))
        limits.require_at_most(
            "Series of the driver", len(keys), limits.DRIVER_SERIES, "Keep those that have a response."
        )

    wide = None if matches(frame, values.column) else calendar_cells(frame, leap_days)
    if wide:
        rows, dates, cells, note = wide
        times, dated, undated, key = dates.astype(int), True, np.zeros(len(rows), bool), key[rows]
        source = _only(values.column, cells)
        notes.append(f"{values.name}: the table was {note}.")
        unused = ["date"] if "× days" in note else ["leap_days", "date"]
    else:
        if len(frame.columns) > 12 and not matches(frame, values.column):
            raise BayestfError(
                f"{what} has no column {values.column!r}. {suggestion(values.column, frame.columns)} A wide table "
                "needs one row for each year, and columns such as Jan to Dec, 01-01 to 12-31, or 1 to 366."
            )
        find_column(frame, values.column, what)
        columns = date_columns(frame, date, what)
        unused = [] if counts_days(columns) else ["leap_days"]
        with collected_warnings() as said:
            times, dated, undated, calendar = _times(columns, dayfirst, leap_days, counts_allowed)
        if calendar and calendar.is_doubtful:
            said += [] if any("Daymet" in note for note in notes) else [f"{what}: {calendar.note}"]
        elif calendar and calendar.note:
            notes.append(f"{values.name}: {calendar.note}")
        for doubt in said:
            values.doubt(doubt)
        source = _Columns(lambda name: find_column(frame, name, what), frame.columns)

    def where(mask: Array) -> str:
        time = int(times[mask.argmax()])
        return str(np.datetime64(time, "D") if dated else time)

    readings = values.read(source, where)
    if (unplaced := undated | (key < 0)).any():
        if (lost := unplaced & (readings.undefined | ~np.isnan(readings.values))).any():
            row = f"row {rows[lost.argmax()] + 1}" if wide else row_name(lost, frame.index)
            raise BayestfError(f"{what} has a value without a date or series in {row}.")
        times, key, readings = times[~unplaced], key[~unplaced], readings.take(~unplaced)
    if np.isnan(readings.values).all() and not readings.undefined.any():
        raise BayestfError(f"{what} has no values in column {values.column!r}.")
    require_no_mistyped_year(year_of(pd.unique(times).astype("datetime64[D]")) if dated else times, what)
    record = build_record(values.name, times, dated, key, keys, readings)
    values.doubt_seasons(record)
    return replace(record, notes=(*notes, *values.doubts), doubts=tuple(values.doubts), unused=tuple(unused))


def _times(
    columns: list[pd.Series], dayfirst: bool | None, leap_days: bool | None, counts_allowed: bool
) -> tuple[Array, bool, Array, Dated | None]:
    """Each row's time; whether those are dates; the rows that have none; and any model's calendar."""
    calendar = model_dates(columns, leap_days)
    if counts_allowed and not calendar:
        read = read_times(columns, dayfirst, labels_allowed=False)
        return read.values, read.kind == "date", read.missing, None
    dates = calendar.dates if calendar else to_dates(columns, dayfirst)
    return dates.view(np.int64), True, np.isnat(dates), calendar


def read_matrix(table: object, values: Values) -> Record:
    """A frame indexed by time or by (time, series), with a column for each position."""
    what, table = f"The frame of the driver {values.name!r}", in_rows(table)
    if not isinstance(table, pd.DataFrame) or table.empty or table.index.nlevels > 2:
        raise BayestfError(f"{what} must be a DataFrame with rows, indexed by time or by (time, series).")
    limits.require_at_most("Positions", table.shape[1], limits.POSITIONS, "Average neighbouring columns.")
    if table.columns.has_duplicates:
        raise BayestfError(f"{what} has two columns named {table.columns[table.columns.duplicated()][0]!r}.")
    keys, times = matrix_keys(table.index), table.index.get_level_values(0)
    if folded(times.name) in ("year", "yr") and pd.api.types.is_numeric_dtype(times):
        require_no_mistyped_year(times.to_numpy(float), what, table.index)
    if all(dtype.kind in "fiub" for dtype in set(table.dtypes)):
        cells = np.array(table.to_numpy(dtype=float, na_value=np.nan), order="C")
    else:
        cells = np.column_stack([to_numbers(column) for _, column in table.items()])
    names = np.array([_plain(column) for column in table.columns], dtype=object)

    def where(mask: Array) -> str:
        row, column = divmod(int(mask.argmax()), table.shape[1])
        return f"{names[column]} ({keys[row]})"

    numbers, undefined, inputs = values.read(_only(values.column, cells.ravel()), where)
    states = np.isnan(numbers).astype(np.int8) * np.int8(Status.EMPTY)
    states[undefined] = Status.UNDEFINED
    repeats = tuple(key for key, times in Counter(keys).items() if times > 1)
    return Record(
        step="position",
        times=names,
        keys=keys,
        values=numbers.reshape(cells.shape),
        states=states.reshape(cells.shape),
        repeats=repeats,
        notes=tuple(values.doubts),
        doubts=tuple(values.doubts),
        inputs={name: own.reshape(cells.shape) for name, own in inputs.items()},
    )


def matrix_keys(index: pd.Index) -> tuple[str, ...]:
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    return tuple(KEY_SEPARATOR.join(map(label, parts)) for parts in zip(*levels, strict=True))


def _plain(column: object) -> object:
    """A column's label as a plain number or text, which is how it is saved."""
    value = column.item() if isinstance(column, np.generic) else column
    return value if isinstance(value, int | float | str) else label(value)


def _only(column: str, cells: Array) -> _Columns:
    def find(name: str) -> pd.Series:
        if folded(name) != folded(column):
            raise BayestfError(f"The transform of a wide table can use only {column!r}, not {name!r}.")
        return pd.Series(cells, name=column, copy=False)

    return _Columns(find, [column])
