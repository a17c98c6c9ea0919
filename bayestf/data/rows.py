"""The rows of a response table, or of a table to predict for: their times and their series."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, count, listing
from bayestf.io.cells import distinct, is_missing, row_name, row_number
from bayestf.io.columns import find_column, label, matches, to_labels
from bayestf.io.dates import DateColumns, date_columns, month_day, to_dates, year_of


@dataclass(frozen=True)
class Times:
    kind: str
    """"date", "count" or "label"."""
    values: Array
    """Days since 1970, the numbers themselves, or places among `labels`."""
    missing: Array
    labels: tuple[str, ...] = ()
    index: pd.Index | None = field(default=None, compare=False)
    """That of their table, to name a row in a message."""

    @property
    def dates(self) -> Array:
        return self.values.astype("datetime64[D]")

    def take(self, rows: Index) -> "Times":
        return Times(self.kind, self.values[rows], self.missing[rows], self.labels)

    def years(self) -> "Times":
        """The years of dates. Anything else is left as it is."""
        return Times("count", year_of(self.dates), self.missing) if self.kind == "date" else self

    def name(self, value: int) -> str:
        if self.kind == "label":
            return self.labels[value]
        return str(np.datetime64(int(value), "D")) if self.kind == "date" else str(value)

    def grid(self, values: Array) -> "Grid":
        """That of distinct, sorted values, with the longest step that fits them."""
        unit = "day" if self.kind == "date" else ""
        if self.kind == "date" and len(values) > 1:
            gaps, day = np.diff(values), month_day(values.astype("datetime64[D]"))[1]
            if gaps.min() >= 28 and (np.ptp(day) <= 3 or (gaps % 7).any()) and np.diff(_months(values)).all():
                values, unit = _months(values), "month"
        return Grid(unit, int(values[0]), max(int(np.gcd.reduce(values - values[0])), 1))

    def steps(self, values: Array) -> Array:
        """Distinct, sorted values as places on their grid."""
        grid = self.grid(values)
        return grid.offsets(values) // grid.step

    def step_words(self, values: Array) -> str:
        unit, _, step = self.grid(values)
        return count(step, unit) if unit else str(step)

    def require_like(self, new: "Times") -> None:
        if new.kind != self.kind:
            kinds = {"date": "dates", "count": "whole numbers", "label": "labels"}
            raise BayestfError(f"The fitted times are {kinds[self.kind]}, and the new ones are {kinds[new.kind]}.")

    def places(self, values: Array, new: "Times") -> Array:
        """Where new times lie on the axis of `steps(values)`. One that cannot be placed lies far from all."""
        if self.kind == "label" or new.kind == "label":
            known = {self.name(value): step for value, step in zip(values, self.steps(values), strict=True)}
            return np.array([known.get(new.name(value), -1e9) for value in new.values], float)
        self.require_like(new)
        grid = self.grid(values)
        return grid.offsets(new.values) / grid.step

    def require_no_mistyped_year(self, what: str) -> None:
        if self.kind != "label":
            require_no_mistyped_year(np.where(self.missing, np.nan, self.years().values), what, self.index)


class Grid(NamedTuple):
    """An even time axis."""

    unit: str
    """"day", "month", or "" for plain numbers."""
    origin: int
    step: int

    def offsets(self, values: Array) -> Array:
        """How many units these times lie after the origin."""
        return (_months(values) if self.unit == "month" else values) - self.origin


def _months(days: Array) -> Array:
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(int)


def require_no_mistyped_year(values: Array, what: str, index: pd.Index | None = None) -> None:
    """With the `index` of their table, `values` has one for each row, and the message names the first at fault."""
    known = values[~np.isnan(values)]
    if (stray := _stray_years(known)).size or (stray := _lone_years(known)).size:
        others = np.setdiff1d(known, stray)
        row = "that row" if index is None else row_name(np.isin(values, stray), index)
        raise BayestfError(
            f"{what} has the year {listing(f'{year:.10g}' for year in stray)}, and its others run from "
            f"{others[0]:.10g} to {others[-1]:.10g}. Correct it, or take {row} out."
        )


def _stray_years(values: Array) -> Array:
    """A few values that lie over five centuries from all the others, where those are calendar years."""
    values = np.sort(pd.unique(values))
    years = max(np.split(values, np.flatnonzero(np.diff(values) > 500) + 1), key=len)
    are_years = len(years) >= 3 and years[0] >= 1000 and years[-1] <= 2500 and np.median(np.diff(years)) <= 25
    is_few = len(values) - len(years) <= max(1, len(values) // 5)
    return np.setdiff1d(values, years) if are_years and is_few else values[:0]


def _lone_years(values: Array) -> Array:
    """A single first or last year that is nearer than five centuries, and still too far from the others to be meant.

    An early count or a late resurvey may well lie a century or two away. A year past 2100 has no such excuse.
    """
    years, rows = np.unique(values, return_counts=True)
    for end, others in ((-1, years[:-1]), (0, years[1:])) if len(years) > 1 else ():
        is_outnumbered = len(others) >= 3 or 10 * rows[end] < len(values)
        if is_outnumbered and others[0] >= 1000 and others[-1] < 2100:
            gap, widest = np.abs(others - years[end]).min(), np.diff(others).max(initial=1)
            if gap > 10 * widest and gap > (50 if years[end] > 2100 else max(300, 3 * np.ptp(others))):
                return years[[end]]
    return years[:0]


def read_times(columns: list[pd.Series], dayfirst: bool | None, *, labels_allowed: bool) -> Times:
    """Whole numbers are counts, unless they look like YYYYMMDD, YYYYMM or spreadsheet day numbers."""
    column = columns[0]
    if len(columns) == 1 and not pd.api.types.is_datetime64_any_dtype(column):
        codes, values = distinct(column)
        texts = [label(value) for value in values]
        whole = [bool(re.fullmatch(r"-?[0-9]{1,15}", text)) for text in texts]
        odd = [i for i, text in enumerate(texts) if not whole[i] and not is_missing(text)]
        seasons = [re.fullmatch(r"([0-9]{4})[-/–]([0-9]{2}|[0-9]{4})", texts[i]) for i in odd]
        if len(odd) > 1 and all(season and (int(season[1]) + 1 - int(season[2])) % 100 == 0 for season in seasons):
            if labels_allowed:
                return _labels(column)
            raise BayestfError(
                f"Column {column.name!r} names seasons, such as {texts[odd[0]]!r}. Give each row one of its two "
                "years, and place the window with start_year and end_year."
            )
        if not odd:
            numbers = np.array([int(text) if ok else 0 for text, ok in zip(texts, whole, strict=True)] + [0])
            missing = ~np.array([*whole, False])[codes]
            if labels_allowed or not _are_dates(numbers[:-1][whole]):
                return Times("count", numbers[codes], missing)
        elif not labels_allowed and 0 < len(odd) < sum(whole):
            raise BayestfError(
                f"Column {column.name!r}, {row_name(codes == odd[0], column.index)}: {texts[odd[0]][:60]!r} is "
                "not a whole number like the others. Correct the row, or take it out if it is a note or a total."
            )
    try:
        if labels_allowed and len(columns) == 1 and pd.api.types.is_float_dtype(column):
            return _labels(column)
        dates = to_dates(columns, dayfirst)
    except BayestfError:
        if labels_allowed and len(columns) == 1:
            return _labels(column)
        raise
    return Times("date", np.where(np.isnat(dates), 0, dates.astype(int)), np.isnat(dates))


def _labels(column: pd.Series) -> Times:
    codes, labels = to_labels(column)
    return Times("label", codes, codes < 0, labels)


def _are_dates(numbers: Array) -> bool:
    if not numbers.size or numbers.min() < 1 or _stray_years(numbers).size:
        return False
    if numbers.min() >= 100_001:
        months = numbers // 100 % 100 if numbers.min() >= 10_000_101 else numbers % 100
        return bool(((months >= 1) & (months <= 12)).all())
    gaps = np.diff(np.sort(numbers))
    monthly = gaps.size > 2 and bool(np.isin(gaps, (28, 29, 30, 31, 32)).all()) and np.ptp(gaps) > 0
    return bool(10_000 <= numbers.max() < 80_000 or monthly)


@dataclass(frozen=True, eq=False)
class Rows:
    table: pd.DataFrame
    what: str
    """The table's name in messages."""
    time: DateColumns | None
    series: str | None
    dayfirst: bool | None
    labels_allowed: bool
    """Whether the times may be plain labels, because no driver needs to find them in a calendar."""
    until: str | None = None
    """Where each row is a day on which an event could happen, the column of its date. It sees no later reading."""

    @property
    def days(self) -> Array | None:
        """Those dates, as days since 1970."""
        return None if self.until is None else self.table[self.until].to_numpy()

    def column(self, name: str) -> pd.Series:
        return find_column(self.table, name, self.what)

    def has(self, name: str) -> bool:
        return bool(matches(self.table, name))

    @cached_property
    def time_columns(self) -> list[pd.Series]:
        return [] if self.time is None else date_columns(self.table, self.time, self.what)

    @cached_property
    def times(self) -> Times:
        if self.time is None:
            return Times("label", np.zeros(len(self.table), int), np.zeros(len(self.table), bool), ("all",))
        times = read_times(self.time_columns, self.dayfirst, labels_allowed=self.labels_allowed)
        return replace(times, index=self.table.index)

    @cached_property
    def series_labels(self) -> tuple[Array, tuple[str, ...]]:
        if self.series is None:
            return np.zeros(len(self.table), int), ("",)
        return to_labels(self.column(self.series))

    def name(self, row: int) -> str:
        """A row by its number below the header, with its time and series."""
        codes, labels = self.series_labels
        parts = [] if self.time is None or self.times.missing[row] else [self.times.name(self.times.values[row])]
        parts += [labels[codes[row]]] if self.series and codes[row] >= 0 else []
        return f"row {row_number(row, self.table.index)}" + (f" ({', '.join(parts)})" if parts else "")

    def account(self, rows: Index) -> str:
        """How many rows these are, and the first few of them. The days of one event count as its row."""
        if self.until is not None:
            rows = rows[np.unique(self.table.index[rows], return_index=True)[1]]
        shown = listing(self.name(row) for row in rows[:4])
        return f"{count(len(rows), 'row')}: {shown}" + (f" and {len(rows) - 4:,} more" if len(rows) > 4 else "")

    def require(self, faulty: Array, rows: Index, fault: str, remedy: str) -> None:
        """Refuse the rows that are marked."""
        if faulty.any():
            raise BayestfError(f"{fault} in {self.account(np.sort(rows[faulty]))}. {remedy}")
