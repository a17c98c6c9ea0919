"""The rows of a response table, or of a table to predict for: their times, series and columns."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, count, listing
from bayestf.data.times import Times, read_times
from bayestf.io.cells import row_number
from bayestf.io.columns import find_column, matches, to_labels
from bayestf.io.dates import DateColumns, date_columns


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
        return read_times(self.time_columns, self.dayfirst, labels_allowed=self.labels_allowed)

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
        """How many rows these are, and the first few of them."""
        shown = listing(self.name(row) for row in rows[:4])
        return f"{count(len(rows), 'row')}: {shown}" + (f" and {len(rows) - 4:,} more" if len(rows) > 4 else "")

    def require(self, faulty: Array, rows: Index, fault: str, remedy: str) -> None:
        """Refuse the rows that are marked."""
        if faulty.any():
            raise BayestfError(f"{fault} in {self.account(np.sort(rows[faulty]))}. {remedy}")
