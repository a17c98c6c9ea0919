"""Cutting each row's window out of a driver's record, with an account of what is missing or filled."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, collected_warnings, count, listing, suggestion
from bayestf.data.drivers.filling import climatology, prepared
from bayestf.data.drivers.kinds import AnyDriver, Lags, Matrix, Window
from bayestf.data.drivers.reach import Reach, calendar_dates, lag_reach
from bayestf.data.drivers.readings import KEY_SEPARATOR, matrix_keys
from bayestf.data.drivers.record import Record, Status
from bayestf.data.rows import Rows, Times, read_times
from bayestf.io.columns import matches, places, to_labels

_REMEDIES = {
    "error": 'Complete the record, or choose gaps="interpolate", "climatology" or "drop".',
    "interpolate": 'Such gaps are longer than max_gap. Raise it, or choose gaps="climatology" or "drop".',
    "climatology": 'No other year has a value for such a date. Choose gaps="interpolate" or "drop".',
    "drop": "Complete the record.",
}


@dataclass
class Cut:
    """The distinct windows that some rows need."""

    driver: AnyDriver
    record: Record
    windows: Array
    window_of_row: Index
    worst: Array
    """The worst `Status` in each row's window."""
    is_shortened: Array
    """Whether each row's history begins within its window, or after it."""
    in_history: Array
    """Whether each position of each window lies in its history. The others hold `before_history`."""
    steps: dict[Status, set[tuple[int, int]]] = field(default_factory=dict)
    """The (key, place) of each step inside the windows that was not simply read."""

    def touched(self, *states: Status) -> Array:
        return np.isin(self.worst, states)

    def named(self, state: Status) -> str:
        steps = sorted(self.steps.get(state, ()), key=lambda step: step[::-1])
        unit = self.record.step.replace("count", "step")
        shown = listing(self.record.name(*step) for step in steps[:6])
        return f"{count(len(steps), unit)} ({shown}{f' and {len(steps) - 6:,} more' if len(steps) > 6 else ''})"

    def faults(self, rows: Rows, used: Index, *, gaps_allowed: bool) -> list[str]:
        """What is wrong with the record, one sentence for each kind of fault."""
        subject, faults = f"The driver {self.driver.name!r}", []
        if repeats := self.record.repeats:
            shown = f"{listing(repeats[:6])} and more" if len(repeats) > 6 else listing(repeats)
            faults.append(
                f"{subject} is given twice for {shown}. Keep one reading for each step: "
                "average hourly ones, or name the column of series with series=."
            )
        if Status.UNDEFINED in self.steps:
            value = repr(self.driver.transform) if self.driver.transform else "value"
            faults.append(f"{subject} has no finite {value} for {self.named(Status.UNDEFINED)}.")
        if not gaps_allowed and (affected := self.touched(Status.ABSENT, Status.EMPTY)).any():
            for state, fault in ((Status.ABSENT, "has no row for"), (Status.EMPTY, "is empty on")):
                faults += [f"{subject} {fault} {self.named(state)}."] if state in self.steps else []
            faults.append(f"This affects {rows.account(used[affected])}. {_REMEDIES[self.driver.gaps]}")
        return faults

    def coverage(self) -> str:
        return coverage_words(self.driver, self.record)


def coverage_words(driver: AnyDriver, record: Record) -> str:
    if isinstance(driver, Matrix):
        return f"its rows are {listing(record.keys, 3)}; are they indexed by time, or else as the data are?"
    known = np.flatnonzero((record.states != Status.OUTSIDE).any(axis=0))
    shared = replace(record, keys=("",))
    return f"it runs from {shared.name(0, known[0])} to {shared.name(0, known[-1])}"


def cut_windows(driver: AnyDriver, record: Record, rows: Rows, used: Index) -> Cut:
    """The windows of these rows in `record`, which is the driver's own or a new one."""
    record = prepared(driver, record)
    if isinstance(driver, Matrix):
        key, anchor = _matrix_rows(record, rows)[used], np.zeros(len(used), int)
        if not record.states.any() and key.min() >= 0:
            whole = np.broadcast_to(True, record.values.shape)
            worst, is_shortened = np.zeros(len(used), np.int8), np.zeros(len(used), bool)
            return Cut(driver, record, record.values, key, worst, is_shortened, whole)
    else:
        key, anchor = series_keys(driver, record, rows, used), anchors_of(driver, record, rows, used)
    ends, usual = np.full(len(used), np.iinfo(int).max), None
    if rows.days is not None and may_lie_ahead(driver):
        record = record.between(record.times[0], max(record.times[-1], rows.days.max()) + 2 * 366)
        ends, usual = record.place_of(rows.days[used] + 1), _usual_values(driver, record)
    begins = history_starts(driver, record, rows, used, key)
    codes = [np.unique(own, return_inverse=True)[1] for own in (anchor, key, begins, ends)]
    _, distinct, window_of_row = np.unique(
        np.ravel_multi_index(codes, [own.max() + 1 for own in codes]), return_index=True, return_inverse=True
    )
    size, width = len(distinct), len(driver.labels)
    limits.require_memory(f"The windows of {driver.name!r}", 24.0 * size * width, "Shorten or bin them.")
    windows, worst, is_shortened = np.empty((size, width)), np.empty(size, np.int8), np.empty(size, bool)
    cut = Cut(driver, record, windows, window_of_row, worst, is_shortened, np.ones((size, width), bool))
    batch, before = max(1, 20_000 // width), before_history(driver)
    for target in (slice(first, first + batch) for first in range(0, size, batch)):
        own = distinct[target]
        anchors, of_window = np.unique(anchor[own], return_inverse=True)
        reach = Reach(*(part[of_window] for part in reach_of(driver, record, anchors)))
        _gather(cut, target, key[own, None], reach, (begins[own, None], ends[own, None]), (before, usual))
    cut.worst, cut.is_shortened = cut.worst[window_of_row], cut.is_shortened[window_of_row]
    return cut


def may_lie_ahead(driver: AnyDriver) -> bool:
    """Whether the window of a day at risk can hold steps that have not wholly passed by then."""
    if isinstance(driver, Lags):
        return driver.anchor is not None or driver.resolved_step == "month" or driver.record.step != "day"
    return isinstance(driver, Window)


def _usual_values(driver: AnyDriver, record: Record) -> Array:
    """They stand in for steps that have not passed. Those then tell no year from another, whatever the origin."""
    return np.zeros(record.values.shape) if driver.anomalies else np.nan_to_num(climatology(driver.record, record))


def reach_of(driver: AnyDriver, record: Record, anchors: Array) -> Reach:
    if isinstance(driver, Window):
        return driver.calendar.reach(record, anchors)
    if isinstance(driver, Lags):
        return lag_reach(record, anchors, driver.span, driver.resolved_step)
    place = np.arange(len(record.times))[None]
    return Reach(place, place, np.ones(place.shape))


def history_starts(driver: AnyDriver, record: Record, rows: Rows, used: Index, key: Index) -> Index:
    """The place in the record at which each row's history begins."""
    starts = np.full(len(used), np.iinfo(int).min)
    if driver.outside == "zero":
        is_known = record.states != Status.OUTSIDE
        starts = np.where(is_known.any(axis=1)[key], is_known.argmax(axis=1)[key], starts)
    if isinstance(driver, Matrix) or driver.since is None:
        return starts
    since = read_times([rows.column(driver.since)], rows.dayfirst, labels_allowed=False).take(used)
    rows.require(since.missing, used, f"{driver.since!r} is missing", "The row's history begins there.")
    if since.kind != ("date" if record.dated else "count"):
        raise BayestfError(f"since={driver.since!r} needs times like those of {driver.name!r} ({record.name(0, 0)}).")
    return np.maximum(starts, record.place_of(since.values))


def has_open_start(driver: AnyDriver) -> bool:
    """Whether a row's history begins at a date of its own, before which the driver was not zero but did not act."""
    return not isinstance(driver, Matrix) and driver.since is not None and driver.outside != "zero"


def before_history(driver: AnyDriver) -> float:
    """What stands in for the steps before a history. The mean reading makes a fit free of the driver's origin."""
    return float(np.nanmean(prepared(driver, driver.record).values)) if has_open_start(driver) else 0.0


def history_lengths(driver: Window | Lags, rows: Rows, used: Index) -> Array:
    """How many of the window's positions lie in each row's history."""
    anchors = anchors_of(driver, driver.record, rows, used)
    first, last = (extreme_place(driver, driver.record, anchors, extreme) for extreme in (np.min, np.max))
    begins = history_starts(driver, driver.record, rows, used, np.zeros(len(used), int))
    return len(driver.labels) * np.clip((last + 1 - begins) / (last + 1 - first), 0, 1)


def extreme_place(driver: Window | Lags, record: Record, anchors: Index, extreme: Callable[..., Index]) -> Index:
    """The first or the last place in the record of each anchor's window."""
    distinct, of_row = np.unique(anchors, return_inverse=True)
    reach = reach_of(driver, record, distinct)
    return extreme(np.where(reach.weight > 0, reach.place, reach.place[:, :1]), axis=1)[of_row]


def _gather(
    cut: Cut, target: slice, key: Index, reach: Reach, seen: tuple[Index, Index], unseen: tuple[float, Array | None]
) -> None:
    """`seen` has the first place of each window's history and the first after it; `unseen`, what lies either side."""
    before, usual = unseen
    in_history, has_passed = reach.place >= seen[0], reach.place < seen[1]
    record, needed = cut.record, (reach.weight > 0) & in_history & has_passed
    cut.is_shortened[target] = ((reach.weight > 0) & ~in_history).any(axis=1)
    place = np.clip(reach.place, 0, len(record.times) - 1)
    states = np.where((place == reach.place) & (key >= 0), record.states[key, place], Status.OUTSIDE) * needed
    cut.worst[target] = worst = states.max(axis=1)
    noted = (states != Status.READ) & (worst != Status.OUTSIDE)[:, None]
    for state in np.unique(states[noted]):
        window, step = np.nonzero(noted & (states == state))
        cut.steps.setdefault(Status(state), set()).update(zip(key[window, 0], place[window, step], strict=True))
    shape = cut.windows[target].shape
    cell = (np.arange(shape[0])[:, None] * shape[1] + reach.position).ravel()
    if cut.is_shortened[target].any():
        cut.in_history[target] = np.bincount(cell, (reach.weight * in_history).ravel()).reshape(shape) > 0
    ahead = 0 if usual is None else usual[key, place] * (in_history & ~has_passed)
    values = np.where(needed, record.values[key, place], np.where(in_history, ahead, before))
    totals = np.bincount(cell, (values * reach.weight).ravel())
    summed = getattr(cut.driver, "aggregate", "mean") == "sum"
    cut.windows[target] = (totals if summed else totals / np.bincount(cell, reach.weight.ravel())).reshape(shape)


def series_keys(driver: Window | Lags, record: Record, rows: Rows, used: Index) -> Index:
    """The driver's series of each row: by the data's column of the same name, or else by the model's series."""
    if driver.series is None:
        return np.zeros(len(used), int)
    if rows.series is None or rows.has(driver.series):
        codes, labels = to_labels(rows.column(driver.series))
    else:
        codes, labels = rows.series_labels
    rows.require(codes[used] < 0, used, f"{driver.series!r} is missing", "The driver needs it.")
    key = places(labels, record.keys)[codes[used]]
    if (key < 0).any():
        unknown = labels[codes[used][key.argmin()]]
        raise BayestfError(f"The driver {driver.name!r} has no series {unknown!r}. {suggestion(unknown, record.keys)}")
    return key


def anchors_of(driver: Window | Lags, record: Record, rows: Rows, used: Index) -> Array:
    """Each row's year, or the time that its lags count back from."""
    if isinstance(driver, Lags) and driver.anchor is None and rows.days is not None:
        return rows.days[used]
    times = rows.times.take(used)
    if isinstance(driver, Lags) and driver.fixed_anchor is None:
        if driver.anchor is not None:
            times = read_times([rows.column(driver.anchor)], rows.dayfirst, labels_allowed=False).take(used)
            rows.require(times.missing, used, f"{driver.anchor!r} is missing", "The lags count back from it.")
        if times.kind == ("date" if record.dated else "count"):
            return times.values
        if times.kind == "date" or record.step != "year":
            raise BayestfError(
                f"The lags of {driver.name!r} need times like the driver's ({record.name(0, 0)}), but the rows have "
                f'times like {times.name(times.values[0])}. Name a column of dates, or a date "MM-DD", with anchor=.'
            )
    years = _years(times, rows, used)
    if isinstance(driver, Window):
        return years
    if not record.dated:
        raise BayestfError(f"anchor={driver.anchor!r} needs a driver with dates, and {driver.name!r} has none.")
    return calendar_dates(years, driver.fixed_anchor or 0).astype(int)


def anchor_dates(driver: Lags, rows: Rows, used: Index) -> Array | None:
    """The dates that the rows' lags count back from. None for a record without dates, or of whole years."""
    if not driver.record.dated or driver.record.step == "year":
        return None
    return anchors_of(driver, driver.record, rows, used).astype("datetime64[D]")


def window_ends(driver: AnyDriver, rows: Rows, used: Index) -> Array | None:
    """The last date of each row's window. None where it has no dates, or is meant to lie ahead of its row."""
    if isinstance(driver, Window) and driver.end_year <= 0:
        return calendar_dates(anchors_of(driver, driver.record, rows, used), driver.calendar.last)
    if not isinstance(driver, Lags) or driver.anchor is None or driver.span[0] < 0:
        return None
    dates, days_in_step = anchor_dates(driver, rows, used), {"day": 1, "week": 7}.get(driver.resolved_step, 31)
    return None if dates is None else dates - driver.span[0] * days_in_step


def has_other_readings(driver: AnyDriver, table: pd.DataFrame, rows: Rows, used: Index) -> bool:
    """Whether a table that was given for another driver also holds this one's column, with other values."""
    if isinstance(driver, Matrix) or not matches(table, driver.column):
        return False
    try:
        with collected_warnings():
            own, other = (cut_windows(driver, record, rows, used) for record in (driver.record, driver.read(table)))
    except BayestfError:
        return False  # it is no table of this driver
    covered = other.touched(Status.READ, Status.FILLED)
    return not np.allclose(own.windows[own.window_of_row[covered]], other.windows[other.window_of_row[covered]])


def _years(times: Times, rows: Rows, used: Index) -> Array:
    years = times.years().values
    rows.require((years < 1) | (years > 9999), used, "The time is not a year", "The driver's window needs one.")
    return years


def _matrix_rows(record: Record, rows: Rows) -> Index:
    """Each row's place in a matrix, or -1."""
    index = {key: i for i, key in enumerate(record.keys)}
    if rows.time is None:
        return np.array([index.get(key, -1) for key in matrix_keys(rows.table.index)])
    times, (codes, labels) = rows.times, rows.series_labels
    as_written, written = to_labels(rows.time_columns[0])
    by_series = KEY_SEPARATOR in record.keys[0]
    if by_series and rows.series is None:
        raise BayestfError("A matrix indexed by (time, series) needs the model's series=.")
    found = np.full(len(codes), -1)
    for row in np.flatnonzero(~times.missing & (codes >= 0)):
        suffix = KEY_SEPARATOR + labels[codes[row]] if by_series else ""
        found[row] = index.get(written[as_written[row]] + suffix, -1) if len(rows.time_columns) == 1 else -1
        if found[row] < 0:
            found[row] = index.get(times.name(times.values[row]) + suffix, -1)
    return found


def resolved_example(driver: AnyDriver, rows: Rows, row: int) -> str:
    """One row's window in full dates, since a window in the wrong year is the easiest mistake to make."""
    if isinstance(driver, Matrix):
        return f"columns {driver.labels[0]} to {driver.labels[-1]}"
    anchor = anchors_of(driver, driver.record, rows, np.array([row]))
    record = replace(driver.record, keys=("",))
    if isinstance(driver, Window):
        first, last = calendar_dates(anchor, np.array([driver.calendar.first, driver.calendar.last]))
        return f"{anchor[0]}: {first} to {last}"
    reach = reach_of(driver, record, anchor)
    steps = reach.place[reach.weight > 0]
    when = rows.name(row) if rows.time is None else rows.times.name(rows.times.values[row])
    first, last = np.clip([steps.min(), steps.max()], 0, len(record.times) - 1)
    return f"{when}: {record.name(0, first)} to {record.name(0, last)}"
