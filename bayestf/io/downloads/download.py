"""What each service's reader takes, a `WeatherFile`, and what it gives: a `Download`, in the file's own units."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.io import delimited
from bayestf.io.cells import FILE_LINE
from bayestf.io.dates import month_day, to_dates
from bayestf.io.header import Row, gather
from bayestf.io.opened import Opened
from bayestf.io.table import typed

HOURLY = "Its readings are hourly, or more frequent. Download the daily ones."
YEARLY = "It has one value a year. Put those in the table of responses, as a covariate."


@dataclass(frozen=True)
class WeatherVariable:
    name: str
    """In the file."""
    values: Array
    standard: str | None = None
    """Which of tmean, tmin, tmax, precip and value it is, if any."""
    unit: str = ""
    flagged: Array | bool = False
    """The readings that failed the service's checks."""


@dataclass(frozen=True)
class Download:
    dates: Array
    stations: pd.Series | str | None
    """Of each row, or of all. None where the file does not say."""
    variables: list[WeatherVariable]
    is_monthly: bool = False
    lines: pd.Index | None = None
    notes: list[str] = field(default_factory=list)
    product: str = ""
    """What it was read as, where one layout serves several."""


class WeatherFile(Opened):
    """A weather service's file, with the options that were given to `read_weather`."""

    def __init__(self, path: Path, units: str | None, dayfirst: bool | None) -> None:
        super().__init__(path)
        self.units, self.dayfirst = units, dayfirst

    @cached_property
    def header(self) -> tuple[int, str]:
        """The number and the text of the line that names the columns."""
        assert self.layout is not None
        found = re.search(self.layout.header or self.layout.sign, self.head, re.MULTILINE)
        if found is None:
            raise BayestfError("No line names its columns.")
        line = self.head.count("\n", 0, found.start()) + 1
        return line, self.head.split("\n")[line - 1]

    @property
    def separator(self) -> str:
        return max(",;\t|", key=self.header[1].count)

    def rows(self) -> Iterator[Row]:
        return self.sheet.rows() if self.kind == "workbook" else delimited.rows(self.text, self.separator)

    def spaced_rows(self) -> Iterator[Row]:
        """Rows split at white space. Numbers that fill their fields touch, and only a minus sign parts them."""
        return delimited.rows(re.sub(r"(?<=[0-9])-(?=[0-9])", " -", self.text.replace('"', " ")), " ")

    def table(self, text: Sequence[str] = ()) -> pd.DataFrame:
        """The file's table, indexed by line. The columns in `text` stay as they are written."""
        return self.table_below(self.header[0], self.rows(), text)

    def table_below(self, header: int, rows: Iterator[Row], text: Sequence[str]) -> pd.DataFrame:
        """As `table`, from rows that a reader has chosen or corrected. `header` is the line of their names."""
        cells = gather(rows, header, exact_width=self.kind == "text")
        if stray := [i for i in cells.skipped if header < i < cells.lines[-1] and i not in cells.repeated_headers]:
            raise BayestfError(f"Line {stray[0]} is not a row of readings.")
        table = typed(cells, None, self.separator, [], [name for name in text if name in cells.names])
        return table.set_axis(pd.Index(cells.lines, name=FILE_LINE))

    def days_or_months(self, cells: pd.Series) -> tuple[Array, bool]:
        """The dates of a layout that may be daily, monthly or yearly, and whether they are months.

        A spreadsheet turns 2001-03 into the first of March.
        """
        if pd.api.types.is_numeric_dtype(cells) and cells.between(1000, 2500).all():
            raise BayestfError(YEARLY)
        dates = to_dates([cells], self.dayfirst)
        known = np.unique(dates[~np.isnat(dates)])
        lacks_day = re.fullmatch(r"[0-9]{4}-[0-9]{2}", str(cells.iloc[0])) is not None
        return dates, lacks_day or (len(known) > 1 and bool((month_day(known)[1] == 1).all()))
