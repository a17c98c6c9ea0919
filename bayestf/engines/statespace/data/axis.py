"""An even time axis that a table's index lies on, and that goes on beyond it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError
from bayestf.data.rows import read_times, require_no_mistyped_year
from bayestf.io.columns import label
from bayestf.io.dates import to_dates, year_of

_DAY = 86_400


@dataclass(frozen=True)
class TimeAxis:
    name: str
    kind: str
    """"count", "number", "month", "second" or "label"."""
    origin: float
    step: float
    size: int
    labels: tuple[str, ...] = ()

    @classmethod
    def of(cls, index: pd.Index, what: str) -> tuple["TimeAxis", Index]:
        """The axis with the longest step that fits, and each row's place on it. Plain labels keep their order."""
        kind, values, name = *_values(index, what), str(index.name or "time")
        if kind == "label":
            axis = cls(name, kind, 0, 1, len(index), tuple(dict.fromkeys(values)))
        else:
            distinct = np.unique(values)
            years = year_of(values.astype("datetime64[s]")) if kind == "second" else values
            require_no_mistyped_year(years, what, index)
            if kind == "second" and len(distinct) > 1 and np.diff(distinct).min() >= 28 * _DAY:
                months, gaps = _months(distinct), np.diff(distinct)
                day = distinct - months.astype("datetime64[M]").astype("datetime64[s]").astype(int)
                if np.diff(months).all() and (np.ptp(day) <= 3 * _DAY or (gaps % (7 * _DAY)).any()):
                    kind, distinct = "month", months
            gaps, span = np.diff(distinct), np.ptp(distinct)
            step = span / np.round(gaps / gaps.min()).sum() if kind == "number" else max(np.gcd.reduce(gaps), 1)
            size = round(span / step) + 1
            limits.require_at_most("Time steps", size, limits.RESPONSE_ROWS, f"Are the times of {what} evenly spaced?")
            axis = cls(name, kind, float(distinct[0]), float(step), size)
        places = axis.places(index, what)
        if (places < 0).any():
            raise BayestfError(f"The times of {what} are not evenly spaced: {index[places.argmin()]} is between steps.")
        if (twice := pd.Index(places).duplicated()).any():
            raise BayestfError(
                f"{what} has the time {label(index[twice.argmax()])} twice. It needs one row for each time, and a "
                "column for each series: see DataFrame.pivot."
            )
        return axis, places

    def parts_for(self, index: pd.Index, what: str) -> int:
        """Into how many a step must be cut, for another table's times between the first and the last to be steps."""
        kind, values = _values(index, what)
        if not self._is_like(kind):
            return 1
        offsets = np.unique(self._offsets(values))
        gaps = np.diff(offsets[(offsets >= 0) & (offsets <= self.size - 1)])
        parts = 1 / gaps.min(initial=1)
        return round(parts) if abs(parts - round(parts)) < 0.02 else 1

    def divided(self, parts: int) -> "TimeAxis":
        size = (self.size - 1) * parts + 1
        limits.require_at_most(
            "Time steps", size, limits.RESPONSE_ROWS, "Give c a row for each step of y, and no more."
        )
        return replace(self, step=self.step / parts, size=size)

    def _is_like(self, kind: str) -> bool:
        return "label" not in (kind, self.kind) and (kind in ("count", "number")) == (self.kind in ("count", "number"))

    def _offsets(self, values: Array) -> Array:
        """In steps."""
        return ((_months(values) if self.kind == "month" else values) - self.origin) / self.step

    def places(self, index: pd.Index, what: str) -> Index:
        """Negative for a time that is not on the axis. It may lie beyond the end."""
        kind, values = _values(index, what)
        if self.kind == "label":
            known = {text: i for i, text in enumerate(self.labels)}
            return np.array([known.get(label(value), -1) for value in index])
        if not self._is_like(kind):
            return np.full(len(index), -1)
        places = self._offsets(values)
        near = np.abs(places - np.round(places)) < (0.1 if self.kind == "number" else 1e-9)
        return np.where(near, np.round(places), -1).astype(int)

    def index(self, first: int = 0, size: int | None = None) -> pd.Index:
        """The times of these steps; by default, of all."""
        places = first + np.arange(self.size if size is None else size)
        values: Any = self.origin + self.step * places
        if self.kind == "label":
            values = [self.labels[i] if i < self.size else f"+{i - self.size + 1}" for i in places]
        elif self.kind != "number":
            values = values.astype(np.int64)
            values = values.astype("datetime64[M]") if self.kind == "month" else values
            values = values if self.kind == "count" else values.astype("datetime64[s]")
        return pd.Index(values, name=self.name)

    def coordinate(self) -> Array:
        """The times in PyMC and ArviZ: numbers, or else text."""
        index = self.index()
        return index.to_numpy() if self.kind in ("count", "number") else np.array(list(map(label, index)))

    @property
    def step_words(self) -> str:
        if self.kind == "second" and not self.step % _DAY:
            return "1 day" if self.step == _DAY else f"{self.step / _DAY:g} days"
        if self.kind in ("month", "second"):
            return f"1 {self.kind}" if self.step == 1 else f"{self.step:g} {self.kind}s"
        return "one row" if self.kind == "label" else f"{self.step:g}"


def _months(seconds: Array) -> Array:
    return seconds.astype("datetime64[s]").astype("datetime64[M]").astype(int)


def _values(index: pd.Index, what: str) -> tuple[str, Array]:
    if index.nlevels > 1 or index.isna().any():
        raise BayestfError(f"The index of {what} must be one level of times, with none missing.")
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if isinstance(index, pd.DatetimeIndex):
        # Local midnights are a day apart, even when the clocks change.
        index = index.tz_convert(None) if index.tz and (index != index.normalize()).any() else index.tz_localize(None)
        return "second", index.to_numpy().astype("datetime64[s]").astype(int)
    column = pd.Series(index, name=index.name or "index")
    if pd.api.types.is_numeric_dtype(index):
        values = index.to_numpy(float)
        if not np.isfinite(values).all():
            raise BayestfError(f"The times of {what} must be finite.")
        if (values != np.round(values)).any():
            return ("number", values) if np.ptp(values) else ("label", np.array(list(map(label, index))))
        if values.min() < 100_001:
            return "count", values.astype(np.int64)
        times = read_times([column], None, labels_allowed=False)
    else:
        times = read_times([column], None, labels_allowed=True)
        if times.kind == "label" and column.astype(str).str.fullmatch(r"\d\d?[-./]\d\d?[-./]\d{4}").all():
            to_dates([column], None)  # says what is wrong with them
    if times.kind == "label":
        return "label", np.array(list(map(label, index)))
    return ("second", times.values * _DAY) if times.kind == "date" else ("count", times.values)
