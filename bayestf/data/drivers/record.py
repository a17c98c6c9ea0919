"""A driver's readings on an even time axis, with the state of every step."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, listing
from bayestf.io.dates import month_day, year_of

DAYS_BEFORE_MONTH = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])


class Status(IntEnum):
    READ = 0
    FILLED = 1
    ABSENT = 2
    EMPTY = 3
    UNDEFINED = 4
    """The transform gave no finite value."""
    OUTSIDE = 5
    """Before the series' first reading or after its last."""


class Readings(NamedTuple):
    values: Array
    """NaN where a reading is empty or `undefined`."""
    undefined: Array
    """Where the transform gave no finite value."""
    inputs: dict[str, Array]
    """What it was given."""

    def take(self, rows: Array) -> "Readings":
        return Readings(self.values[rows], self.undefined[rows], {name: own[rows] for name, own in self.inputs.items()})


@dataclass(frozen=True)
class Record:
    step: str
    """"day", "week", "month", "year", "count" (steps numbered by the user) or "position" (of a matrix)."""
    times: Array
    """Days since 1970, or the user's numbers."""
    keys: tuple[str, ...]
    """The label of each row of `values`: its series, or "" for a driver that all series share."""
    values: Array
    states: Array
    repeats: tuple[str, ...] = ()
    """The first few times that the table gives more than once."""
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    """Those of the notes that `check` repeats."""
    unused: tuple[str, ...] = ()
    """The options that have no meaning for the layout of its table."""
    inputs: Mapping[str, Array] = field(default_factory=dict)
    """The columns that a transform read, laid out as `values` is. A scenario changes those."""

    @property
    def dated(self) -> bool:
        return self.step not in ("count", "position")

    def name(self, key: int, place: int) -> str:
        """A step in the user's words."""
        when = str(self.times[place])
        if self.dated:
            when = str(np.datetime64(int(self.times[place]), "D"))
        return f"{when} ({self.keys[key]})" if self.keys[key] else when

    def place_of(self, times: Array) -> Index:
        """The step that holds each time, which may lie before the first step or after the last."""
        if self.step == "week":
            beyond = np.maximum(times - self.times[-1], 0) // 7 + np.minimum(times - self.times[0] + 7, 0) // 7
            return np.searchsorted(self.times, times, "right") - 1 + beyond
        return _ticks(times, self.step) - _ticks(self.times[:1], self.step)

    @property
    def longest_step(self) -> int:
        """In days."""
        return {"week": 7, "month": 31, "year": 366}.get(self.step, 1)

    def between(self, first: int, last: int) -> "Record":
        """The steps that hold these dates and those between them, whether or not the record reaches so far."""
        lowest, highest = self.place_of(np.array([first, last]))
        wanted = np.arange(lowest, highest + 1)
        place = np.clip(wanted, 0, len(self.times) - 1)
        if self.step == "week":
            times = self.times[place] + 7 * (wanted - place)
        else:
            start = np.datetime64(int(self.times[0]), "D").astype(f"datetime64[{self.step[0].upper()}]")
            times = (start + wanted).astype("datetime64[D]").astype(int)
        values = np.where(place == wanted, self.values[:, place], np.nan)
        states = np.where(place == wanted, self.states[:, place], np.int8(Status.OUTSIDE))
        return replace(self, times=times, values=values, states=states, inputs={})

    def season(self) -> Index:
        """Each step's place in the year; 29 February goes with the 28th."""
        if self.step in ("count", "year", "position"):
            return np.arange(len(self.times)) * (self.step == "position")
        month, day = month_day(self.times.astype("datetime64[D]"))
        day_of_year = DAYS_BEFORE_MONTH[month - 1] + day - 1 - ((month == 2) & (day == 29))
        return {"day": day_of_year, "week": np.minimum(day_of_year // 7, 51), "month": month - 1}[self.step]

    @cached_property
    def has_leap_days(self) -> bool:
        """False for a daily record that skips 29 February, in two or more leap years and in all of them."""
        if self.step != "day":
            return True
        month, day = month_day(self.times.astype("datetime64[D]"))
        leap = np.flatnonzero((month == 2) & (day == 29))
        expected = (self.states[:, np.maximum(leap - 1, 0)] == Status.READ).any(axis=0).sum()
        return bool(expected < 2 or (self.states[:, leap] == Status.READ).any())

    def filled(self, fill: Array) -> "Record":
        """With gaps taken from `fill`, where that has a value."""
        chosen = self.gaps & np.isfinite(fill)
        states = np.where(chosen, np.int8(Status.FILLED), self.states)
        return replace(self, values=np.where(chosen, fill, self.values), states=states)

    @property
    def gaps(self) -> Array:
        return (self.states == Status.ABSENT) | (self.states == Status.EMPTY)

    def interpolation(self, longest: int) -> Array:
        """Straight lines across runs of at most `longest` steps without a value; NaN elsewhere."""
        fill, places = np.full(self.values.shape, np.nan), np.arange(len(self.times))
        for key, row in enumerate(self.states == Status.READ):
            if (known := places[row]).size > 1:
                after = np.clip(np.searchsorted(known, places), 1, len(known) - 1)
                short = (known[after] - known[after - 1] <= longest + 1) & (places > known[0]) & (places < known[-1])
                fill[key, short] = np.interp(places[short], known, self.values[key, known])
        return fill


def _ticks(times: Array, step: str) -> Array:
    if step == "month":
        return times.astype("datetime64[D]").astype("datetime64[M]").astype(int)
    return year_of(times.astype("datetime64[D]")) if step == "year" else times


def _step_of(days: Array, name: str) -> str:
    gap = int(np.quantile(np.diff(days), 0.25, method="lower")) if len(days) > 1 else 0
    for step, gaps in {"day": (1,), "week": (7,), "month": range(28, 32), "year": (365, 366)}.items():
        if gap in gaps:
            return step
    raise BayestfError(
        f"The driver {name!r} has {f'readings {gap} days apart' if gap else 'only one date'}. It needs daily, "
        "weekly or monthly readings; bt.Matrix takes any other layout."
    )


def week_numbers(days: Array) -> Index:
    """From zero, for distinct sorted days. Weeks that start again each January leave a step of 1, 2, 8 or 9 days."""
    return np.cumsum(np.maximum(np.round(np.diff(days, prepend=days[0]) / 7), 1)).astype(int) - 1


def _axis(distinct: Array, step: str) -> tuple[Array, Index]:
    """The whole time axis, and the place on it of each distinct time."""
    if step == "week":
        place = week_numbers(distinct)
        return np.round(np.interp(np.arange(place[-1] + 1), place, distinct)).astype(int), place
    ticks = _ticks(distinct, step)
    steps, remedy = int(ticks[-1] - ticks[0]), "Look for a mistyped date."
    limits.require_at_most("Steps from the driver's first time to its last", steps, limits.TABLE_ROWS, remedy)
    axis = np.arange(ticks[0], ticks[-1] + 1)
    if step in ("month", "year"):
        axis = (axis if step == "month" else (axis - 1970) * 12).astype("datetime64[M]").astype("datetime64[D]")
    return axis.astype(int), ticks - ticks[0]


def build_record(name: str, times: Array, dated: bool, key: Index, keys: tuple[str, ...], readings: Readings) -> Record:
    """Lay readings out on the axis."""
    values, undefined, inputs = readings
    distinct = np.sort(pd.unique(times))
    step = _step_of(distinct, name) if dated else "count"
    axis, place = _axis(distinct, step)
    limits.require_memory(
        f"The driver {name!r}", 40.0 * len(keys) * len(axis), "Look for a mistyped date, or keep fewer years."
    )
    grid = np.full((len(keys), len(axis)), np.nan)
    states = np.full(grid.shape, Status.ABSENT, np.int8)
    input_grids = {column: grid.copy() for column in inputs}
    twice: list[int] = []
    for first in range(0, len(times), 100_000):
        rows = slice(first, first + 100_000)
        cell = key[rows].astype(int) * len(axis) + place[np.searchsorted(distinct, times[rows])]
        twice += cell[(states.flat[cell] != Status.ABSENT) | pd.Index(cell).duplicated()].tolist()
        grid.flat[cell] = values[rows]
        for column, own in inputs.items():
            input_grids[column].flat[cell] = own[rows]
        empty = np.where(np.isnan(values[rows]), Status.EMPTY, Status.READ)
        states.flat[cell] = np.where(undefined[rows], Status.UNDEFINED, empty)
    for row in states:
        known = np.flatnonzero((row == Status.READ) | (row == Status.UNDEFINED))
        row[: known[0] if known.size else None] = row[known[-1] + 1 if known.size else 0 :] = Status.OUTSIDE
    record = Record(step, axis, keys, grid, states, inputs=input_grids)
    repeats = [record.name(*divmod(cell, len(axis))) for cell in np.unique(twice)[:7].tolist()]
    return replace(record, repeats=tuple(repeats))


def without_outages(record: Record, name: str, longest: int) -> Record:
    """With gaps of more steps marked as outside the record, so that the responses which need them are left out.

    A response whose weather is all climatology says nothing about that weather.
    """
    edges = np.diff(np.pad(record.gaps, ((0, 0), (1, 1))).astype(np.int8))
    (keys, starts), stops = np.nonzero(edges > 0), np.nonzero(edges < 0)[1]
    is_long = stops - starts > longest
    if not is_long.any():
        return record
    states, spans = record.states.copy(), []
    for key, start, stop in zip(keys[is_long], starts[is_long], stops[is_long], strict=True):
        states[key, start:stop] = Status.OUTSIDE
        spans.append(f"{record.name(key, start)} to {record.name(key, stop - 1)}")
    note = f"{name}: these gaps are too long to fill: {listing(spans, 3)}."
    return replace(record, states=states, notes=(*record.notes, note))
