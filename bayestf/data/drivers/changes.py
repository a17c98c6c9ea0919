"""Altered copies of a driver's record: under a scenario such as ``{"temp": "temp + 2"}``, or moved by a year."""

import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, suggestion
from bayestf.data.drivers.filling import climatology
from bayestf.data.drivers.kinds import AnyDriver, Lags, Matrix, Window
from bayestf.data.drivers.readings import BLANKS, KEY_SEPARATOR, Transform
from bayestf.data.drivers.record import Record, Status
from bayestf.data.formula.expression import Evaluator, Source
from bayestf.io.columns import folded

SHIFTS = {-1: "earlier", 1: "later"}
LEAST_GAIN = 5.0
"""In log-likelihood, from which another year's weather is said to fit far better."""


@dataclass(frozen=True)
class Change:
    """What a column becomes. All of a scenario's changes read the columns as they were."""

    column: str
    source: Source

    @classmethod
    def listed(cls, changes: object) -> list["Change"]:
        if not isinstance(changes, Mapping) or not changes:
            raise BayestfError('A scenario maps columns to what they become, as in {"temp": "temp + 2"}.')
        texts = {key: str(text) if isinstance(text, numbers.Real) else text for key, text in changes.items()}
        for column, text in texts.items():
            if isinstance(text, str) and re.fullmatch(r"\s*\+\s*[\d.]+\s*", text):
                raise BayestfError(f'To raise {column!r}, write "{column} {text.strip()}". A number alone sets it.')
        return [cls(str(column), Source.of(text)) for column, text in texts.items()]

    def is_of(self, name: object) -> bool:
        return folded(name) == folded(self.column)

    def applied(self, column: Callable[[str], pd.Series], size: int, dayfirst: bool | None = None) -> Array:
        evaluator = Evaluator(self.source, column, dayfirst=dayfirst)
        values = evaluator.numbers(self.source.parse(self.source.code)) + np.zeros(size)
        evaluator.require_texts_found()
        return values

    def of_rows(self, column: Callable[[str], pd.Series], fitted: pd.Series, dayfirst: bool | None) -> object:
        """A column of text, or of true and false, may be set to one of its `fitted` levels."""
        if pd.api.types.is_bool_dtype(fitted) or not pd.api.types.is_numeric_dtype(fitted):
            for level in fitted.dropna().unique():
                if str(level) == self.source.original.strip("'\" "):
                    return level
        return self.applied(column, len(column(self.column)), dayfirst)


def new_records(drivers: Sequence[AnyDriver], tables: Mapping[str, Any] | None) -> dict[str, Record]:
    """Each driver's own, or that of its new table."""
    records = {driver.name: driver.record for driver in drivers}
    if not isinstance(tables, Mapping | None):
        raise BayestfError('drivers must map each name to its new table, as in drivers={"temp": table}.')
    for name, table in (tables or {}).items():
        if name not in records:
            raise BayestfError(f"The model has no driver {name!r}. {suggestion(name, records)}")
        driver = next(driver for driver in drivers if driver.name == name)
        records[name] = table if isinstance(table, Record) else driver.read(table)
    return records


def columns_read(driver: AnyDriver) -> list[str]:
    """Of its table. A matrix is one column, under its name."""
    if driver.transform is None:
        return [driver.name if isinstance(driver, Matrix) else driver.column]
    return [name for name in Transform(driver.transform).columns if name not in BLANKS or name in driver.record.inputs]


def changed_record(driver: AnyDriver, changes: Sequence[Change], others: Sequence[AnyDriver]) -> Record | None:
    """None if the driver reads none of the columns. An expression may use what the `others` read at the same times."""
    own = {name: change for name in columns_read(driver) for change in changes if change.is_of(name)}
    if not own:
        return None
    record, inputs = driver.record, _inputs(driver)

    def column(name: str) -> pd.Series:
        return _column(name, driver, others)

    inputs |= {name: change.applied(column, record.values.size) for name, change in own.items()}
    values = Transform(driver.transform).of(inputs).values if driver.transform else next(iter(inputs.values()))
    values, was_read = values.reshape(record.values.shape), np.isin(record.states, (Status.READ, Status.UNDEFINED))
    states = np.where(was_read, np.where(np.isfinite(values), Status.READ, Status.UNDEFINED), record.states)
    changed = replace(record, values=np.where(states == Status.READ, values, np.nan), states=states.astype(np.int8))
    # Its gaps are filled from the changed readings, and not from the driver's own.
    return changed.filled(climatology(changed, changed)) if driver.gaps == "climatology" else changed


def _inputs(driver: AnyDriver) -> dict[str, Array]:
    if driver.transform is None:
        return {columns_read(driver)[0]: driver.record.values.ravel()}
    if not driver.record.inputs:
        raise BayestfError(
            f"This result was saved without the readings that the transform of {driver.name!r} was given, so they "
            "cannot be changed. Fit the model again, or pass predict() a changed table."
        )
    return {name: grid.ravel() for name, grid in driver.record.inputs.items()}


def _column(name: str, driver: AnyDriver, others: Sequence[AnyDriver]) -> pd.Series:
    """Of the driver's table, with a row for each step of each series."""
    record, known = driver.record, []
    for other in (driver, *others):
        if other.record.keys == record.keys and np.array_equal(other.record.times, record.times):
            known += columns_read(other)
            for own in (own for own in columns_read(other) if folded(own) == folded(name)):
                return pd.Series(_inputs(other)[own], name=name)
    if not isinstance(driver, Matrix):
        known.append(driver.date if isinstance(driver.date, str) else "date")
        if folded(name) == folded(known[-1]):
            times = record.times.astype("datetime64[D]") if record.dated else record.times
            return pd.Series(np.tile(times, len(record.keys)), name=name)
        if driver.series and folded(name) == folded(driver.series):
            codes = np.repeat(np.arange(len(record.keys)), len(record.times))
            return pd.Series(pd.Categorical.from_codes(codes, record.keys), name=name)
    raise BayestfError(
        f"A scenario for the driver {driver.name!r} can use only what the model read from its table, and not "
        f"{name!r}. {suggestion(name, known)}"
    )


def of_other_year(record: Record, years: int) -> Record | None:
    """The record shifted by whole years, to check that the responses were given the right years.

    Each time gets the readings of `years` later. None if its times are neither years nor dates.
    """
    if record.step == "position":
        times = [key.partition(KEY_SEPARATOR)[0] for key in record.keys]
        if not all(time.isdecimal() and len(time) == 4 for time in times) or not _are_years(np.array(times, int)):
            return None
        return replace(record, keys=tuple(f"{int(key[:4]) - years}{key[4:]}" for key in record.keys))
    if record.step in ("day", "week"):
        months = (dates := record.times.astype("datetime64[D]")).astype("datetime64[M]")
        later = (months + 12 * years + (dates - months)).astype(int)
        source = record.place_of(later + 3 * (record.step == "week"))
    elif record.dated or _are_years(record.times):
        source = np.arange(len(record.times)) + years * (12 if record.step == "month" else 1)
    else:
        return None
    place = np.clip(source, 0, len(record.times) - 1)
    states = np.where(place == source, record.states[:, place], np.int8(Status.OUTSIDE))
    return replace(record, values=np.where(place == source, record.values[:, place], np.nan), states=states, inputs={})


def _are_years(times: Array) -> bool:
    return bool(times.min() >= 1000 and times.max() <= 2500)


def wrong_year_words(driver: AnyDriver, years: int, gain: float) -> tuple[str, str]:
    """A finding's message and remedy."""
    remedy = "Check which year the response belongs to, and that the driver's table labels its seasons alike."
    if isinstance(driver, Window):
        remedy = f"Check which year the response belongs to, or move start_year and end_year by {years:+d}."
    elif isinstance(driver, Lags) and driver.record.step in ("year", "count"):
        remedy = f"Check which year the response belongs to, or move the lags by {-years:+d}."
    message = f"The window of {driver.name!r} fits far better a year {SHIFTS[years]}"
    return f"{message} (log-likelihood higher by {gain:.0f}).", remedy
