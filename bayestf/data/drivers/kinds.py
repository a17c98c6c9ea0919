"""The three kinds of driver. Each reads its table once, and keeps a copy of what it needs."""

import copy
import numbers
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, field, fields
from typing import Any, Self

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.errors import BayestfError, require_choice, require_flag, require_integer, warn
from bayestf.core.forms import Adaptive, Form, Surface, Weights, from_text
from bayestf.core.wording import worded
from bayestf.data.drivers.reach import Calendar, day_of_year, resolved_step
from bayestf.data.drivers.readings import Values, read_dated, read_matrix
from bayestf.data.drivers.record import Record, without_outages
from bayestf.data.formula.expression import Source
from bayestf.data.formula.modifier import Modifier
from bayestf.io.columns import folded
from bayestf.io.dates import DateColumns
from bayestf.io.table import as_list

VARIATIONS = ("smooth", "identity", "diagonal", "ar1", "general", "multiplicative", "loading")
DEFAULT_MAX_GAP = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Driver:
    """The options of every driver.

    Parameters
    ----------
    ends
        ``"free"``, or ``"zero"`` for a curve that is zero just outside the window, as in the papers; or a
        pair, one for each end. Zero ends distort an effect at the edge, such as lag 0.
    shrink
        The prior for short panels (docs/reference/transfer-function.md). ``False`` is the papers' prior exactly.
    times
        A column of the data that multiplies the driver.
    transform
        An expression such as ``"maximum(temp - 5, 0)"``, applied to each reading. ``NA`` blanks one, as in
        ``"where(flag == 'S', NA, temp)"``.
    anomalies
        Use departures from the mean of the same date in all years.
    missing
        Codes for a missing value, such as ``[-999]``. Undeclared ones are refused; ``[]`` accepts them.
    gaps, max_gap
        What to do about missing steps inside the record: ``"error"``, ``"interpolate"``, ``"climatology"``, or
        ``"drop"`` the responses that they touch. `max_gap` is the most in a row that are filled: by default 3 by
        interpolation, and any number by climatology, which leaves out the responses that need a longer gap.
    outside
        What to do with responses whose window the record does not cover: ``"drop"`` or ``"error"``. With
        ``"zero"``, the steps before a series' first reading had no exposure.
    by
        What the curve changes with: a column of the data, another driver's mean over its window, or a smooth of
        either, such as ``"s(year)"``; or a list of these (docs/reference/modifiers.md).
    vary
        Give each series a curve of its own, ψ_s ~ N(φ, Γ). Use ``"smooth"`` unless you have a reason for
        ``"identity"``, ``"diagonal"``, ``"ar1"``, ``"general"`` or ``"multiplicative"``
        (docs/reference/random-curves.md). ``"loading"`` is one shape times a loading for each series.
    rank
        The rank of a ``"general"`` Γ. By default BIC chooses it.
    form
        `Adaptive`, `Weights`, `Surface`, `Almon` or `Rational`, in place of the smooth curve.
    """

    ends: str | Sequence[str] = "free"
    shrink: bool = True
    times: str | None = None
    transform: str | None = None
    anomalies: bool = False
    missing: Sequence[float] | None = None
    gaps: str = "error"
    max_gap: int | None = None
    outside: str = "drop"
    vary: str | None = None
    rank: int | None = None
    form: Form | None = None
    by: str | Sequence[str] = ()
    record: Record = field(init=False, repr=False)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _take(self, table: object) -> None:
        """Check the options, and read the table."""
        name = self.options()["name"]
        if not isinstance(name, str) or not name.strip():
            raise BayestfError(f"A driver's name must be text, not {name!r}. Give one with name=.")
        ends = [self.ends, self.ends] if isinstance(self.ends, str) else as_list(self.ends)
        for end in ends if len(ends) == 2 else [self.ends]:
            require_choice("ends", end, ("free", "zero"))
        self._set("ends", tuple(ends))
        require_choice("gaps", self.gaps, ("error", "interpolate", "climatology", "drop"))
        outside_choices = ("drop", "error") if isinstance(self, Matrix) else ("drop", "error", "zero")
        require_choice("outside", self.outside, outside_choices)
        if self.max_gap is not None:
            require_integer("max_gap", self.max_gap, 1, limits.TABLE_ROWS)
        require_flag("shrink", self.shrink)
        require_flag("anomalies", self.anomalies)
        if self.missing is not None:
            if not all(isinstance(code, numbers.Real) for code in as_list(self.missing)):
                raise BayestfError(f"missing must list numbers, such as [-999], not {self.missing!r}.")
            self._set("missing", tuple(float(code) for code in as_list(self.missing)))
        if self.transform is not None:
            Source.of(self.transform)
        self._set("record", table if isinstance(table, Record) else self.read(table))
        if self.max_gap is not None and not isinstance(table, Record):  # a saved record keeps its states
            if self.gaps == "climatology":
                self._set("record", without_outages(self.record, name, self.max_gap))
            elif self.gaps != "interpolate":
                warn(f'max_gap= does nothing to {name!r} without gaps="interpolate" or "climatology".')
        limits.require_at_most(
            "Positions", len(self.labels), limits.POSITIONS, 'Shorten the window, or bin it with step="week".'
        )
        self._check_variation()
        if self.form is not None:
            self._set("form", from_text("form", self.form, *Form.__subclasses__()))
            self.form.require_suitable(name, self.steps_back, ends.count("zero"))
        self._check_sampling()
        self._check_parts()

    @property
    def longest_interpolated(self) -> int:
        return self.max_gap or DEFAULT_MAX_GAP

    def _check_sampling(self) -> None:
        is_sampled = isinstance(self.form, Adaptive | Weights)
        if self.vary == "loading" and self.form is not None and not is_sampled:
            raise BayestfError(f'vary="loading" does not go with form={self.form}. Use vary="smooth", or another form.')
        if not self.shrink and (is_sampled or self.vary == "loading"):
            option = f"form={self.form}" if is_sampled else 'vary="loading"'
            raise BayestfError(
                f"shrink=False is the papers' prior, and {option} has its own. Give only one of the two."
            )

    def _check_parts(self) -> None:
        self._set("by", () if self.by is None else tuple(as_list(self.by)))
        names = [modifier.name for modifier in self.modifiers]
        if twice := [name for name in names if names.count(name) > 1]:
            raise BayestfError(f"by= has {twice[0]!r} twice.")
        if isinstance(self.form, Surface) and self.times:
            raise BayestfError(f"times= does not go with form={self.form}. Use by={self.times!r}.")

    @property
    def modifiers(self) -> list[Modifier]:
        return [Modifier.parse(entry) for entry in self.by]

    def without_modifier(self, driver: str) -> Self:
        """With none that is made from that driver."""
        kept = tuple(entry for entry in self.by if folded(driver) not in map(folded, Modifier.parse(entry).columns))
        other = copy.copy(self)
        other._set("by", kept)
        return other

    def _check_variation(self) -> None:
        if self.vary is not None:
            require_choice("vary", self.vary, VARIATIONS)
        if self.rank is not None:
            require_integer("rank", self.rank, 1, len(self.labels))
            if self.vary != "general":
                raise BayestfError('rank= belongs with vary="general".')
        if self.vary == "multiplicative" and self.form is not None:
            raise BayestfError(
                'vary="multiplicative" needs a smooth mean curve. Leave out form=, or use vary="smooth".'
            )

    @property
    def steps_back(self) -> tuple[int, ...]:
        """The lag of each position, for a rational lag."""
        return tuple(range(len(self.labels)))

    def _values(self, name: str, column: str) -> Values:
        return Values(name, column, None if self.missing is None else tuple(self.missing), self.transform)

    def options(self) -> dict[str, Any]:
        """The arguments that make this driver again, apart from its table."""
        return {option.name: getattr(self, option.name) for option in fields(self) if option.init}

    def read(self, table: object) -> Record:
        """Read a table of this driver: its own, or a new one for prediction."""
        raise TypeError("Use bt.Window, bt.Lags or bt.Matrix.")

    @property
    def labels(self) -> tuple[object, ...]:
        """The positions of the curve."""
        return tuple(self.record.times)


@dataclass(frozen=True, eq=False)
class _Dated(Driver):
    """A driver whose table has a reading for each date."""

    table: InitVar[pd.DataFrame]
    column: str
    _: KW_ONLY
    name: str = ""
    date: DateColumns = "date"
    series: str | None = None
    step: str | None = None
    aggregate: str = "mean"
    dayfirst: bool | None = None
    leap_days: bool | None = None
    since: str | None = None

    def __post_init__(self, table: pd.DataFrame) -> None:
        self._set("name", self.name or str(self.column))
        if self.step is not None:
            require_choice("step", self.step, ("day", "week", "month"))
        require_choice("aggregate", self.aggregate, ("mean", "sum"))
        for option in ("dayfirst", "leap_days"):
            if getattr(self, option) is not None:
                require_flag(option, getattr(self, option))
        if not isinstance(self.since, str | None):
            raise BayestfError(f"since= must be the name of a column of the data, not {self.since!r}.")
        self._take(table)
        if self.aggregate == "sum" and self.step is None and not isinstance(table, Record):
            warn(f'aggregate="sum" does nothing to {self.name!r} without step="week" or "month".')
        if self.leap_days is not None and "leap_days" in self.record.unused:
            raise BayestfError(f"leap_days= is for numbered days, and would do nothing to {self.name!r}. Leave it out.")
        if self.date != "date" and "date" in self.record.unused:
            raise BayestfError(f"date= is for a long table, and would do nothing to {self.name!r}. Leave it out.")

    def read(self, table: object) -> Record:
        return read_dated(
            table,
            self._values(self.name, self.column),
            date=self.date,
            series=self.series,
            dayfirst=self.dayfirst,
            leap_days=self.leap_days,
            counts_allowed=isinstance(self, Lags),
        )

    @property
    def resolved_step(self) -> str:
        return resolved_step(self.name, self.step, self.record)


@dataclass(frozen=True, eq=False, kw_only=True)
class Window(_Dated):
    """A driver over the same calendar dates in every year.

    A date keeps its position in leap years: 29 February is averaged into the 28th.

    Parameters
    ----------
    table, column
        A long table and its column of readings; or a table of years × days or years × months, and a name
        for its values.
    start, end
        ``"MM-DD"``, both included.
    start_year, end_year
        Offsets from the row's year. `start_year` defaults to `end_year`, or to the year before if `start`
        falls after `end`.
    name
        Defaults to the column.
    date
        The column of dates, or those of (year, month, day), (year, month) or (year, day of year).
    series
        The table's column of series, if each has its own driver.
    step, aggregate
        Bin daily readings by ``"week"`` or ``"month"``, with their ``"mean"`` or ``"sum"``.
    dayfirst, leap_days
        Settle dates such as 01/02/2001, and whether numbered days count 29 February.
    since
        The data's column of dates at which each row's history begins, such as its birth. Earlier steps have no
        effect, and the model allows for the history's length. With ``outside="zero"`` they are zero, as for a dose.
    ends, shrink, times, transform, anomalies, missing, gaps, max_gap, outside, vary, rank, form, by
        The options of every driver: see `Driver`, or docs/reference/transfer-function.md.

    Examples
    --------
    >>> soi = bt.example_data()["soi"]
    >>> bt.Window(soi, "soi", start="11-01", end="02-28").labels
    ('11-01 (-1)', '12-01 (-1)', '01-01', '02-01')
    """

    start: str
    end: str
    start_year: int | None = None
    end_year: int = 0

    @property
    def calendar(self) -> Calendar:
        first, last = day_of_year("start", self.start), day_of_year("end", self.end)
        for option in ("end_year", "start_year"):
            if option == "end_year" or self.start_year is not None:
                require_integer(f"{option} (an offset from the row's year)", getattr(self, option), -200, 200)
        start_year = self.end_year - (first > last) if self.start_year is None else self.start_year
        first, last = first + 365 * start_year, last + 365 * self.end_year
        if first > last:
            raise BayestfError(
                f"The window of {self.name!r} ends ({self.end}, year {self.end_year:+d}) before it starts "
                f"({self.start}, year {start_year:+d}). Check start_year and end_year."
            )
        if self.record.step == "year":
            raise BayestfError(f"The driver {self.name!r} has one reading a year. Use bt.Lags, or a covariate.")
        return Calendar(first, last, self.resolved_step, self.resolved_step != self.record.step)

    @property
    def labels(self) -> tuple[object, ...]:
        return self.calendar.labels()

    @property
    def steps_back(self) -> tuple[int, ...]:
        return super().steps_back[::-1]


@dataclass(frozen=True, eq=False, kw_only=True)
class Lags(_Dated):
    """A driver at steps back from each row's own date.

    Parameters
    ----------
    table, column, name, date, series, step, aggregate, dayfirst, leap_days, since
        As for `Window`.
    lags
        A range; ``30`` means 0 to 30.
    anchor
        The data's column of dates to count back from, or a date ``"MM-DD"`` in each row's year. By default,
        the model's `time`.
    ends, shrink, times, transform, anomalies, missing, gaps, max_gap, outside, vary, rank, form, by
        The options of every driver: see `Driver`, or docs/reference/transfer-function.md.

    Examples
    --------
    >>> bt.Lags(bt.example_data()["soi"], "soi", lags=range(1, 4)).labels
    (1, 2, 3)
    """

    lags: int | Sequence[int]
    anchor: str | None = None

    @property
    def span(self) -> range:
        lags: Any = self.lags
        if isinstance(lags, int | np.integer):
            require_integer("lags", lags, 0)
            lags = range(lags + 1)
        if isinstance(lags, range | list | tuple | np.ndarray):
            limits.require_at_most("Lags", len(lags[: 10**9]), limits.POSITIONS, 'Use fewer, or step="week".')
            whole = all(isinstance(lag, int | np.integer) and abs(int(lag)) < 10**6 for lag in lags)
            if len(lags) and whole and list(lags) == list(span := range(lags[0], lags[0] + len(lags))):
                return span
        raise BayestfError(
            f"lags must be a number (30 means 0 to 30) or consecutive ones such as range(1, 31), not {self.lags!r}."
        )

    @property
    def fixed_anchor(self) -> int | None:
        """The day of the year, if the anchor is a calendar date."""
        return day_of_year("anchor", self.anchor) if re.fullmatch(r"\d\d?-\d\d?", str(self.anchor)) else None

    @property
    def labels(self) -> tuple[object, ...]:
        resolved_step(self.name, self.step, self.record)
        return tuple(self.span)

    @property
    def steps_back(self) -> tuple[int, ...]:
        return tuple(self.span)


@dataclass(frozen=True, eq=False)
class Matrix(Driver):
    """A driver that is a ready table.

    Parameters
    ----------
    name
        What results call the driver.
    frame
        One row for each time, or each (time, series), and a column for each position, in order and evenly spaced.
        In a model without `time`, its index is that of the data.
    ends, shrink, times, transform, anomalies, missing, gaps, max_gap, outside, vary, rank, form, by
        The options of every driver: see `Driver`, or docs/reference/transfer-function.md.

    Examples
    --------
    >>> frame = pd.DataFrame([[1.0, 2, 4], [0, 1, 1]], index=[2001, 2002], columns=["May", "Jun", "Jul"])
    >>> bt.Matrix("rain", frame).labels
    ('May', 'Jun', 'Jul')
    """

    name: str
    frame: InitVar[pd.DataFrame]

    def __post_init__(self, frame: pd.DataFrame) -> None:
        self._take(frame)

    def read(self, table: object) -> Record:
        return read_matrix(table, self._values(self.name, self.name))


AnyDriver = Window | Lags | Matrix
DRIVERS: dict[str, type[AnyDriver]] = {"window": Window, "lags": Lags, "matrix": Matrix}


def step_word(driver: AnyDriver) -> str:
    return "position" if isinstance(driver, Matrix) else driver.resolved_step.replace("count", "step")


def subject_words(driver: AnyDriver) -> str:
    return " × ".join(worded(name) for name in (driver.name, driver.times) if name)


def names_of(drivers: Sequence[AnyDriver]) -> list[str]:
    """Their own, and those of the columns that they read."""
    return [name for own in drivers for name in (own.name, getattr(own, "column", own.name), *own.record.inputs)]


def checked_drivers(drivers: Any) -> tuple[AnyDriver, ...]:
    listed = tuple(drivers) if isinstance(drivers, list | tuple) else (drivers,)
    if not all(isinstance(driver, AnyDriver) for driver in listed):
        raise BayestfError("drivers must be a list of bt.Window, bt.Lags and bt.Matrix.")
    names = [driver.name for driver in listed]
    for name in names:
        if names.count(name) > 1:
            raise BayestfError(f"Two drivers are named {name!r}. Give one another name with name=.")
    return listed
