"""Where a row's season lies in the calendar, and how its days are numbered."""

import calendar
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.data.drivers.reach import calendar_dates, day_of_year
from bayestf.data.event import Event
from bayestf.data.formula.coding import missing_values
from bayestf.io.cells import to_numbers
from bayestf.io.dates import month_day, to_dates, year_of
from bayestf.reporting.words import year_words

LONGEST_WAIT = 270
"""In days. An event that would come later than this after a start in the year before is taken to precede the start."""
_LARGEST_DAY = 10_000
"""Larger numbers are dates, such as 20010325."""


def new_year(years: Index) -> Index:
    """In days since 1970, as all dates are here."""
    return calendar_dates(years, 0).astype(int)


def latest_until(candidates: Array, limit: Index) -> Array:
    """For each column of rising dates, the last that does not pass the limit; or else the first."""
    place = np.maximum((candidates <= limit).sum(axis=0) - 1, 0)
    return candidates[place, np.arange(len(place))]


@dataclass(frozen=True)
class Season:
    start: str
    start_year: int
    """As an offset from the row's year."""
    counted_from: int
    """The offset of the year whose 1 January is day 1."""

    def first_dates(self, years: Index) -> Index:
        return calendar_dates(years + self.start_year, day_of_year("start", self.start)).astype(int)

    def days(self, years: Index, dates: Array) -> Array:
        return dates - new_year(years + self.counted_from) + 1

    def dates(self, years: Index, days: Array) -> Array:
        return days + new_year(years + self.counted_from) - 1

    def date_words(self, day: float) -> str:
        """Such as "3 May", in a year that has no leap day."""
        month, day_of_month = month_day(calendar_dates(2001, np.array(round(day) - 1)))
        return f"{day_of_month} {calendar.month_name[int(month)]}"

    def __str__(self) -> str:
        year = f" of {year_words(self.start_year)}" if self.start_year else ""
        return self.date_words(day_of_year("start", self.start) + 1) + year


class Reading(NamedTuple):
    """A column of dates, or of days of the year. NaN where it is empty."""

    values: Array
    is_dated: bool

    @classmethod
    def of(cls, column: pd.Series, dayfirst: bool | None) -> "Reading":
        if not pd.api.types.is_datetime64_any_dtype(column):
            numbers = pd.to_numeric(column.astype(object), errors="coerce")
            if (numbers.abs() < _LARGEST_DAY).sum() >= (~missing_values(column)).sum() / 2:
                return cls(to_numbers(column), False)
        dates = to_dates([column], dayfirst)
        return cls(np.where(np.isnat(dates), np.nan, dates.astype(int)), True)

    def take(self, rows: Index) -> "Reading":
        return Reading(self.values[rows], self.is_dated)

    def dates(self, years: Index, event: Event) -> Array:
        """A day of the year belongs to the row's year, unless `start_year` sets it in the season."""
        if self.is_dated:
            return self.values
        days = np.clip(np.floor(self.values + 0.5), -_LARGEST_DAY, _LARGEST_DAY)
        plain = days + new_year(years) - 1
        if event.start_year is None:
            return plain
        first, placed = Season(event.start, event.start_year, 0).first_dates(years), plain
        for offset, longest in ((event.start_year + 1, LONGEST_WAIT), (event.start_year, 365), (0, 365)):
            date = days + new_year(years + offset) - 1
            placed = np.where((date >= first) & (date <= first + longest), date, placed)
        return placed

    def in_any_year(self, years: Index) -> Array:
        """(candidates, rows): a date, or a day of the year in the years around the row's."""
        if self.is_dated:
            return self.values[None]
        return np.floor(self.values + 0.5) + new_year(years + np.arange(-2, 3)[:, None]) - 1

    def season(self, years: Index, event: Event) -> Season:
        """That of the typical row. None may be empty."""
        dates = self.dates(years, event)
        year = int(np.quantile(year_of(dates.astype("datetime64[D]")) - years, 0.5, method="lower"))
        start_year = event.start_year
        if start_year is None:
            wait = np.median(dates - Season(event.start, year - 1, 0).first_dates(years))
            start_year = int(np.clip(year - (wait < LONGEST_WAIT), -1, 1))
        is_as_written = not self.is_dated and np.array_equal(self.dates(years, replace(event, start_year=None)), dates)
        return Season(event.start, start_year, 0 if is_as_written else int(np.clip(year, -1, 2)))
