"""Several series and their covariates on one time axis, as a state-space model takes them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, count, listing, warn
from bayestf.data.drivers.kinds import AnyDriver
from bayestf.engines.statespace.data.axis import TimeAxis
from bayestf.engines.statespace.data.weather import parts_of_a_step
from bayestf.io.cells import missing_codes, to_numbers
from bayestf.io.columns import find_column, folded, in_rows, label, matches
from bayestf.io.table import NOTES

_TIME_WORDS = ("year", "years", "yr", "time", "date", "day", "month", "week", "step", "period")


@dataclass(frozen=True)
class Covariates:
    names: tuple[str, ...]
    values: Array
    """(steps, covariates)"""

    def without(self, name: str) -> "Covariates":
        kept = [i for i, own in enumerate(self.names) if own != name]
        return Covariates(tuple(self.names[i] for i in kept), self.values[:, kept])


@dataclass(frozen=True)
class Observations:
    axis: TimeAxis
    names: tuple[str, ...]
    y: Array
    """(steps, series), NaN where it is missing."""
    c: Covariates
    d: Covariates
    account: tuple[str, ...]

    @classmethod
    def of(cls, y: object, c: object, d: object, time: str | None, drivers: Sequence[AnyDriver] = ()) -> "Observations":
        table = _frame(y, "y", time)
        limits.require_at_most("Series", table.shape[1], limits.STATES, "Is y transposed? It needs a column for each.")
        for name in table.columns:
            _require_no_time(table[name], table.index)
        axis, places = TimeAxis.of(table.index, "y")
        inputs, offsets = (_covariate_table(own, key, time or axis.name, table) for key, own in (("c", c), ("d", d)))
        account, parts = list(table.attrs.get(NOTES, ())), [parts_of_a_step(driver, axis) for driver in drivers]
        if (cut := math.lcm(*parts, 1 if inputs is None else axis.parts_for(inputs.index, "c"))) > 1:
            axis, places = axis.divided(cut), places * cut
            account.append(f"A step is {axis.step_words}, so that what enters the states between the rows of y acts.")
        values = np.full((axis.size, table.shape[1]), np.nan)
        values[places] = _numbers(table, "y")
        for name, column in zip(table.columns, values.T, strict=True):
            if np.isnan(column).all():
                raise BayestfError(f"The series {name!r} has no value. Take it out.")
            if codes := missing_codes(column):
                account.append(f"The series {name!r} has {listing(f'{code:g}' for code in codes)}, used as a value.")
                warn(f"{account[-1]} If it stands for a missing one, replace it with NaN.")
        if len(absent := np.setdiff1d(np.arange(axis.size), places)):
            account.append(f"Absent from y, and so missing steps: {listing(map(label, axis.index()[absent]))}.")
        covariates = _covariates(inputs, "c", axis, 1), _covariates(offsets, "d", axis, cut)
        return cls(axis, tuple(table.columns), values, *covariates, tuple(account))

    def standardized(self) -> "Observations":
        if not (sd := np.sqrt(np.nanvar(self.y, axis=0))).all():
            raise BayestfError(f"The series {self.names[sd.argmin()]!r} is constant. Take it out.")
        y = (self.y - np.nanmean(self.y, axis=0)) / np.nanstd(self.y, axis=0, ddof=1)
        return replace(self, y=y, account=(*self.account, "Each series is z-scored, and results are on that scale."))

    def future(self, key: str, given: object, steps: int) -> Array:
        """The covariates c or d, followed by those of the steps to forecast."""
        known: Covariates = getattr(self, key)
        if not known.names:
            if given is not None:
                raise BayestfError(f"The model has no covariates {key}.")
            return np.zeros((self.axis.size + steps, 0))
        if given is None:
            raise BayestfError(f"A forecast needs the future covariates: give {key}= with {listing(known.names)}.")
        table = _frame(given, key, self.axis.name, known.names, required=False)
        values = _numbers(pd.concat([find_column(table, name, key) for name in known.names], axis=1), key)
        places = self.axis.places(table.index, key) - self.axis.size
        wanted = self.axis.index(self.axis.size, steps)
        by_order = self.axis.kind == "label" or table.index.equals(pd.RangeIndex(len(table)))
        if by_order and len(table) == steps:
            places = np.arange(steps)
        return np.vstack([known.values, _complete(values, places, wanted, known.names, key)])


def _frame(
    given: Any, what: str, time: str | None, names: Sequence[str] = (), *, required: bool = True
) -> pd.DataFrame:
    given = in_rows(given)
    if isinstance(given, pd.Series):
        given = given.to_frame(names[0] if len(names) == 1 else what if given.name is None else given.name)
    elif isinstance(given, np.ndarray | list | dict):
        try:
            given = pd.DataFrame(given)
        except ValueError as error:
            raise BayestfError(f"{what} cannot be read as a table: {error}") from error
        if isinstance(given.columns, pd.RangeIndex):
            stem = "Y" if what == "y" else what
            given.columns = names if len(names) == given.shape[1] else [f"{stem}{i + 1}" for i in given.columns]
    if not isinstance(given, pd.DataFrame) or given.empty:
        raise BayestfError(f"{what} must be a DataFrame with a row for each time and a column for each series.")
    if time is not None and (matches(given, time) or (required and folded(given.index.name) != folded(time))):
        given = given.set_index(find_column(given, time, what).name)
    table = given.set_axis([label(name) for name in given.columns], axis=1)
    if table.columns.has_duplicates or not table.shape[1]:
        raise BayestfError(f"{what} needs one or more columns, each with a name of its own.")
    return table


def _require_no_time(column: pd.Series, index: pd.Index) -> None:
    counts = False
    if pd.api.types.is_numeric_dtype(column) and len(column) > 5 and isinstance(index, pd.RangeIndex):
        gaps = np.diff(np.clip(to_numbers(column), -1e300, 1e300))
        counts = bool((gaps == np.round(gaps)).all() and gaps.min() > 0 and np.mean(gaps == gaps.min()) > 0.7)
    if folded(column.name) in _TIME_WORDS or pd.api.types.is_datetime64_any_dtype(column) or counts:
        raise BayestfError(
            f"The column {column.name!r} looks like a time, and would be fitted as a series. Make it the index, or "
            f"give time={column.name!r}. If it is a series, rename it and index the table by time."
        )


def _numbers(table: pd.DataFrame, what: str) -> Array:
    values = np.column_stack([to_numbers(table[name]) for name in table.columns])
    if (wild := np.abs(values) > 1e30).any():
        row, column = np.argwhere(wild)[0]
        raise BayestfError(
            f"In {what}, {table.columns[column]!r} is not finite at {label(table.index[row])}. If it is the log of "
            "zero, make it missing."
        )
    return values


def _covariate_table(given: object, key: str, time: str, y: pd.DataFrame) -> pd.DataFrame | None:
    """One without times of its own goes with y, row for row."""
    if given is None:
        return None
    table = _frame(given, key, time, required=False)
    by_order = len(table) == len(y) and table.index.name is None and table.index.equals(pd.RangeIndex(len(table)))
    return table.set_axis(y.index) if by_order else table


def _covariates(table: pd.DataFrame | None, key: str, axis: TimeAxis, every: int) -> Covariates:
    """They are needed at `every` so many steps. Between those, any that the table lacks are interpolated."""
    if table is None:
        return Covariates((), np.zeros((axis.size, 0)))
    places, numbers, names = axis.places(table.index, key), _numbers(table, key), tuple(table.columns)
    known = _complete(numbers, np.where(places % every, -1, places // every), axis.index()[::every], names, key)
    values = np.column_stack([np.interp(np.arange(axis.size) / every, range(len(known)), own) for own in known.T])
    inside = (places >= 0) & (places < axis.size)
    values[places[inside]] = np.where(np.isnan(numbers[inside]), values[places[inside]], numbers[inside])
    return Covariates(names, values)


def _complete(values: Array, places: Array, times: pd.Index, names: Sequence[str], key: str) -> Array:
    """The rows at these times, every one of which must be there once."""
    inside, found = (places >= 0) & (places < len(times)), np.full((len(times), len(names)), np.nan)
    if (twice := pd.Index(places[inside]).duplicated()).any():
        raise BayestfError(f"{key} has the time {label(times[places[inside][twice.argmax()]])} twice.")
    found[places[inside]] = values[inside]
    if (absent := np.isnan(found)).any():
        column = int(absent.any(axis=0).argmax())
        raise BayestfError(
            f"The covariate {names[column]!r} in {key} is missing at {count(int(absent[:, column].sum()), 'step')}: "
            f"{listing(map(label, times[absent[:, column]]))}. Covariates are taken as known at every step, and "
            "matched by their index. Fill them in, or make the covariate one more series of y."
        )
    return found
