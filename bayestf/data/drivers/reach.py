"""Which steps of a record make up each position of a window: calendar dates, or lags."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, count
from bayestf.data.drivers.record import DAYS_BEFORE_MONTH, Record
from bayestf.io.dates import from_parts, month_day

_ORDER = ("day", "week", "month", "year")


class Reach(NamedTuple):
    """Arrays of shape (windows, steps). A weight of zero marks padding."""

    place: Index
    position: Index
    weight: Array


def resolved_step(name: str, wanted: str | None, record: Record) -> str:
    """The step of the positions: the record's own, or a longer one that it can be binned to."""
    if wanted in (None, record.step):
        return record.step
    if record.step == "day" and wanted in _ORDER:
        return wanted
    raise BayestfError(f"The driver {name!r} has one reading a {record.step}, so it cannot be binned by {wanted}.")


def day_of_year(option: str, text: object) -> int:
    """The place of "MM-DD" in a year of 365 days, from 0. 29 February is the 28th."""
    parts = re.fullmatch(r"-{0,2}([0-9]{1,2})-([0-9]{1,2})", str(text).strip())
    month, day = (int(parts[1]), int(parts[2])) if parts else (0, 0)
    if np.isnat(from_parts(np.array(2000), month, day)):
        raise BayestfError(f'{option} must be a month and a day, such as "03-25", not {text!r}.')
    return int(DAYS_BEFORE_MONTH[month - 1]) + day - 1 - (month == 2 and day == 29)


def calendar_dates(years: Array | int, days: Array | int) -> Array:
    """Dates from `days` counted from 1 January of `years` in a calendar without leap days."""
    offset, day = np.divmod(days, 365)
    month = np.searchsorted(DAYS_BEFORE_MONTH, day, "right")
    return from_parts(np.clip(years + offset, 1, 9999), month, day - DAYS_BEFORE_MONTH[month - 1] + 1)


@dataclass(frozen=True)
class Calendar:
    """A window of days, counted from 1 January of the row's year in a calendar without leap days."""

    first: int
    last: int
    step: str
    binned: bool

    @property
    def starts(self) -> Index:
        """The first day of each position."""
        days = np.arange(self.first, self.last + 1)
        if self.step == "month":
            month = np.searchsorted(DAYS_BEFORE_MONTH, days % 365, "right") - 1
            starts = np.unique(days - days % 365 + DAYS_BEFORE_MONTH[month])
            return np.maximum(starts, self.first) if self.binned else starts
        if self.step == "week":
            return days[::7] if self.binned else days[: max(len(days) - 6, 1) : 7]
        return days

    @property
    def ends(self) -> Index:
        """The last day of each position."""
        last = self.last
        if not self.binned and self.step != "day":
            month = np.searchsorted(DAYS_BEFORE_MONTH, last % 365, "right")
            month_end = last - last % 365 + np.append(DAYS_BEFORE_MONTH, 365)[month] - 1
            last = month_end if self.step == "month" else self.starts[-1] + 6
        return np.append(self.starts[1:] - 1, last)

    def labels(self, *, last_days: bool = False) -> tuple[str, ...]:
        """Each "MM-DD". Where the window spans years, other years than the row's add theirs: "11-01 (-1)"."""
        offsets, days = np.divmod(self.ends if last_days else self.starts, 365)
        dates = np.datetime_as_string(calendar_dates(2001, days))
        spans = self.first // 365 != self.last // 365
        return tuple(f"{d[5:]} ({o:+d})" if o and spans else d[5:] for d, o in zip(dates, offsets, strict=True))

    def notes(self, record: Record) -> list[str]:
        """Where the positions are not quite what the window asks."""
        notes, length = [], self.last - self.first + 1
        if self.step == "week" and length % 7 and length > 7:
            fate = "it is kept as it is" if self.binned else "it is left out"
            notes.append(f"the last week of the window is partial ({count(length % 7, 'day')}); {fate}")
        whole = self.first % 365 in DAYS_BEFORE_MONTH and (self.last + 1) % 365 in DAYS_BEFORE_MONTH
        if self.step == "month" and not whole:
            fate = "so that month is partial" if self.binned else "but its monthly reading is used whole"
            notes.append(f"the window begins or ends within a month, {fate}")
        if 58 in np.arange(self.first, self.last + 1) % 365 and not record.has_leap_days:
            notes.append("the record has no 29 February, so the 28th stands alone")
        return notes

    def reach(self, record: Record, years: Array) -> Reach:
        starts = self.starts
        if record.step != "day":
            begin = calendar_dates(years, starts[0]).astype(int)
            first = record.place_of(begin - 1) + 1 if record.step == "week" else record.place_of(begin)
            position = np.broadcast_to(np.arange(len(starts)), (len(years), len(starts)))
            return Reach(first[:, None] + position, position, np.ones(position.shape))
        days = np.arange(self.first, self.last + 1)
        dates = calendar_dates(years[:, None], days)
        weight = np.ones(dates.shape)
        # Each 28 February gets a second column for the 29th, which is padding in other years.
        february = np.flatnonzero(days % 365 == 58)
        leap = (month_day(dates[:, february] + np.timedelta64(1, "D"))[1] == 29) & record.has_leap_days
        share = 1.0 if self.step == "month" else 0.5
        weight[:, february] = np.where(leap, share, 1)
        place = record.place_of(np.hstack([dates, dates[:, february] + np.timedelta64(1, "D")]).astype(int))
        position = np.searchsorted(starts, np.append(days, days[february]), "right") - 1
        return Reach(place, np.broadcast_to(position, place.shape), np.hstack([weight, leap * share]))


def lag_reach(record: Record, anchors: Array, lags: range, step: str) -> Reach:
    """Lag 0 is the step that holds the anchor. Of binned days, it is the week that ends there, or its month."""
    back = np.array(lags)
    if step == record.step or step == "week":
        days = 1 if step == record.step else 7
        offsets = (back[:, None] * days + np.arange(days)).ravel()
        place = record.place_of(anchors)[:, None] - offsets
        position = np.broadcast_to(np.repeat(np.arange(len(back)), days), place.shape)
        return Reach(place, position, np.ones(place.shape))
    months = anchors.astype("datetime64[D]").astype("datetime64[M]")[:, None, None] - back[:, None]
    dates = months.astype("datetime64[D]") + np.arange(31)
    place = record.place_of(dates.astype(int)).reshape(len(anchors), -1)
    position = np.broadcast_to(np.repeat(np.arange(len(back)), 31), place.shape)
    return Reach(place, position, (dates.astype("datetime64[M]") == months).reshape(place.shape).astype(float))
