"""A driver's dates where its table keeps a climate model's calendar, of 365 or of 360 days."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.io.cells import distinct, to_numbers
from bayestf.io.dates import NAT, counts_days, from_parts, to_dates, year_of

_FIRST_OF_MARCH = 60


class Dated(NamedTuple):
    dates: Array
    note: str = ""
    is_doubtful: bool = False


def without_leap_days(year: Array, day: Array) -> Array:
    """Day 60 is always 1 March."""
    is_leap = ~np.isnat(from_parts(year, 2, 29))
    return from_parts(year, 1, 1) + (day - 1 + (is_leap & (day >= _FIRST_OF_MARCH)))


def from_360_days(year: Array, day: Array) -> tuple[Array, str]:
    """Each day keeps its place in the year, as in xarray's `convert_calendar`; and a note that says so."""
    note = 'Its years have 360 days, which are spread over 365. gaps="interpolate" fills the five that lack a reading.'
    return without_leap_days(year, np.round(day * 365 / 360).astype(int)), note


def model_dates(columns: list[pd.Series], leap_days: bool | None) -> Dated | None:
    """None where the columns need no more than the real calendar."""
    if counts_days(columns):
        return _numbered(columns, leap_days)
    parts = _parts(columns)
    if parts is None or not ((parts[1] == 2) & (parts[2] == 30)).any():
        return None
    year, month, day = parts
    is_real = (year >= 100) & (year < 10_000) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 30)
    if not is_real.all():
        return None
    return Dated(*from_360_days(year.astype(int), (30 * (month - 1) + day).astype(int)))


def _parts(columns: list[pd.Series]) -> Array | None:
    """Years, months and days, where they are written as such."""
    if len(columns) == 3 and all(map(pd.api.types.is_numeric_dtype, columns)):
        return np.array([to_numbers(column) for column in columns])
    if len(columns) > 1 or pd.api.types.is_datetime64_any_dtype(columns[0]):
        return None
    codes, values = distinct(columns[0])
    found = [re.match(r"([0-9]{4})[-/]?([0-9]{2})[-/]?([0-9]{2})", str(value)) for value in values]
    return np.array([own.groups() if own else (0, 0, 0) for own in (*found, None)], float)[codes].T


def _numbered(columns: list[pd.Series], leap_days: bool | None) -> Dated:
    dates = to_dates(columns, None)
    known = ~np.isnat(dates)
    year, day = (np.where(known, to_numbers(column), 1).astype(int) for column in columns)
    last = pd.Series(day[known]).groupby(year[known]).max()
    if (
        leap_days is not True
        and len(last) >= 3
        and day.min() == 1
        and (last.iloc[:-1] == 360).all()
        and day.max() == 360
    ):
        spread, note = from_360_days(year, day)
        return Dated(np.where(known, spread, NAT), note, leap_days is None)
    if leap_days is False and day.max() < 366:
        # Before New Year, the days are counted back, and those before 1 March lie one further.
        early = (day <= 0) & (dates < from_parts(year_of(dates), 3, 1)) & ~np.isnat(from_parts(year - 1, 2, 29))
        shifted = np.where(day > 0, without_leap_days(year, day), dates - early.astype(int))
        return Dated(np.where(known, shifted, NAT), "Its days are numbered without 29 February.")
    of_leap_years = last[~np.isnat(from_parts(last.index.to_numpy(), 2, 29))]
    if leap_days is None and (of_leap_years == 365).sum() >= 2 and day.max() == 365:
        note = (
            "Its leap years end at day 365, and are taken to lack 31 December, as Daymet's do. Say leap_days=True if "
            "so, or leap_days=False if they lack 29 February, as a climate model's do."
        )
        return Dated(dates, note, True)
    return Dated(dates)
