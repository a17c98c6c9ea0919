"""The user's table of events, read and checked. Nothing here depends on how it is expanded into days."""

import ast
from dataclasses import replace

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, capitalized
from bayestf.data.drivers.filling import with_gaps_filled
from bayestf.data.drivers.kinds import Lags, Matrix, Window
from bayestf.data.drivers.reach import calendar_dates
from bayestf.data.drivers.shortfall import NEVER, shortfall
from bayestf.data.drivers.windows import anchor_dates, coverage_words, series_keys
from bayestf.data.event import DAY
from bayestf.data.formula.coding import missing_values
from bayestf.data.rows import Rows
from bayestf.engines.events.season import Reading, Season, latest_until
from bayestf.engines.regression.data.complete import complete_rows, row_sizes
from bayestf.engines.regression.data.description import Description, needed_columns
from bayestf.io.cells import to_numbers
from bayestf.io.columns import folded, matches, require_table, to_labels
from bayestf.io.table import NOTES

DATE = "date at risk"
_YES, _NO = {"1", "true", "t", "yes", "y"}, {"0", "false", "f", "no", "n"}
_LONG_BEFORE = 30
_VAGUE_NAMES = ("doy", "day", "date", "dayofyear", "y", "julian", "julianday", "yday")


class Events:
    """Each of the rows `used` lay in wait from `first` on, was `absent` until some day, and was `seen` on a later one.

    A `censored` row was absent on the day that it was last seen. All are numbers of days, as the `season` counts them.
    """

    def __init__(self, description: Description, data: object, only: Index | None) -> None:
        assert description.event is not None
        self.description, self.event = description, description.event
        self.table = require_table(data, "The data").copy()
        limits.require_at_most("Rows of responses", len(self.table), limits.RESPONSE_ROWS, "Count them, in weights=.")
        self.rows = description.rows(needed_columns(description, self.table), "The data")
        self.account: list[str] = list(self.table.attrs.get(NOTES, ()))
        self.doubts: list[str] = []
        self.column = _response_column(description, self.table)

        censored = self._censored()
        undated = censored & missing_values(self.rows.column(self.column))
        remedy = "Give it the last day on which it was watched. Leaving it out would make the events look earlier."
        self.rows.require(undated, np.arange(len(undated)), "A censored event has no date", remedy)
        complete = complete_rows(description, self.rows, None, self.note)
        complete = self._counted(complete)
        if missing_values(self.rows.column(self.column)).mean() > 0.05 and self.event.censored is None:
            text = f"Many rows have no {self.column}. If watching ended before the event, give the last day watched"
            self.note(f"{text} and censored=, or the events look earlier than they were.", doubt=True)
        years = season_years(self.rows, complete)
        self.season, absent, seen = self._dates(complete, years, censored[complete])

        kept = np.isin(complete, complete if only is None else only)
        kept[kept] = self._covered(complete[kept], years[kept], seen[kept])
        self.used, self.years, self.censored = complete[kept], years[kept], censored[complete[kept]]
        self.first, self.absent, self.seen = (
            self.season.days(self.years, dates)
            for dates in (self.season.first_dates(self.years), absent[kept], seen[kept])
        )
        counts = row_sizes(self.rows, self.used, description.weights, whole=True)
        self.counts = np.ones(len(self.used)) if counts is None else counts
        self._require_enough()
        self._require_earlier_weather()

    @property
    def name(self) -> str:
        """For the start of a sentence."""
        return self.event.name or ("The event" if folded(self.column) in _VAGUE_NAMES else self.column)

    @property
    def observed(self) -> Array:
        """The day; the middle of the possible ones between two visits; or NaN where one end is unknown."""
        is_open = self.censored | ((self.absent < self.first) & (self.seen > self.first))
        return np.where(is_open, np.nan, (self.absent + 1 + self.seen) / 2)

    @property
    def has_visits(self) -> bool:
        return bool((self.seen - self.absent > 1).any())

    def note(self, text: str, *, doubt: bool) -> None:
        self.account.append(text)
        self.doubts += [text] if doubt else []

    def _counted(self, used: Index) -> Index:
        """A census has rows that count no event."""
        name = self.description.weights
        if name is None or not (is_empty := to_numbers(self.rows.column(name))[used] == 0).any():
            return used
        self.note(f"Left out, with {name} of zero: {self.rows.account(used[is_empty])}.", doubt=False)
        return used[~is_empty]

    def _censored(self) -> Array:
        rows, name = self.rows, self.event.censored
        if name is None:
            return np.zeros(len(rows.table), bool)
        codes, labels = to_labels(rows.column(name))
        words, every = np.array([*map(str.casefold, labels), ""])[codes], np.arange(len(codes))
        remedy = "For the date of the visit before the event, use last_absent=."
        rows.require(~np.isin(words, [*_YES, *_NO, ""]), every, f"{name!r} is neither true nor false", remedy)
        if np.isin(words, list(_NO)).any():
            blank = (words == "") & ~missing_values(rows.column(self.column))
            rows.require(blank, every, f"{name!r} is empty", "Say whether the event was seen on that day.")
        return np.isin(words, list(_YES))

    def _dates(self, used: Index, years: Index, censored: Array) -> tuple[Season, Index, Index]:
        rows, event, dayfirst = self.rows, self.event, self.description.dayfirst
        reading = Reading.of(rows.column(self.column), dayfirst).take(used)
        if (reading.values % 1).any():
            self.note(f"{self.column} is rounded to whole days.", doubt=False)
        season, seen = reading.season(years, event), reading.dates(years, event).astype(int)
        first = season.first_dates(years)
        remedy = "Correct it, or move start. If the season runs past New Year, give time= a column with one year for "
        remedy += "each season" + (
            "." if reading.is_dated else ", and start_year=0 if that is the year in which it starts, or else -1."
        )
        rows.require(seen < first, used, f"{self.column} lies before the start, {season},", remedy)
        rows.require(
            seen > first + 365, used, f"{self.column} lies more than a year after the start, {season},", remedy
        )
        absent = seen - 1 if event.last_absent is None else self._last_absent(used, years, first, seen, censored)
        return season, np.where(censored, seen, absent), seen

    def _last_absent(self, used: Index, years: Index, first: Index, seen: Index, censored: Array) -> Index:
        rows, name, meaning = (
            self.rows,
            str(self.event.last_absent),
            "It is the day of the last visit without the event.",
        )
        reading = Reading.of(rows.column(name), self.description.dayfirst).take(used)
        before = latest_until(reading.in_any_year(years), seen + 182)
        rows.require((before >= seen) & ~censored, used, f"{name} does not come before {self.column}", meaning)
        is_open = ~(before >= first) & ~censored
        if is_open[~censored].all():
            raise BayestfError(f"{name} is empty, or lies before the start, in every row. {meaning}")
        if (unknown := is_open & ~(before > first - _LONG_BEFORE)).any():
            text = f"With no {name}, or one long before the start, the event may have come on any day from the start"
            self.note(f"{text}: {rows.account(used[unknown])}.", doubt=True)
        return np.fmax(before, first - 1).astype(int)

    def _covered(self, used: Index, years: Index, seen: Index) -> Array:
        """Which rows have the weather of all their days. A year at a site is kept or left out whole."""
        kept, rows = np.ones(len(used), bool), self.rows
        first_days = replace(
            rows, table=rows.table.iloc[used].assign(**{DATE: self.season.first_dates(years)}), until=DATE
        )
        for driver in (driver for driver in self.description.drivers if not isinstance(driver, Matrix)):
            record, name = with_gaps_filled(driver, driver.record), driver.name
            lacks = shortfall(driver, record, first_days, seen)
            remedy = "Extend the record, or take out that whole year, or censor it at the record's end."
            extent = f"{name!r} ({coverage_words(driver, record)})"
            rows.require(lacks.has_ended, used, f"The record of {extent} ends before the event", remedy)
            if (late := lacks.starts_late).any():
                text = f"the record of {extent} begins too late for {rows.account(used[late])}."
                if driver.outside == "error" or late.all():
                    raise BayestfError(f"{capitalized(text)} Extend the record, or use fewer lags or a later start.")
                self.note(f"Left out, because {text}", doubt=True)
            if driver.gaps in ("drop", "climatology") and (broken := (lacks.date < NEVER) & ~late).any():
                # Leaving out only the events after the gap would keep the early ones alone.
                weather = series_keys(driver, record, rows, used) * 10_000 + years
                broken = np.isin(weather, weather[broken])
                self.note(f"Left out, for a gap in {name!r} in their season: {rows.account(used[broken])}.", doubt=True)
                kept &= ~broken
            kept &= ~late
        if not kept.any():
            raise BayestfError("\n".join(["No row has the weather of all its days.", *self.account]))
        return kept

    def _require_enough(self) -> None:
        if len(np.unique(self.seen[~self.censored])) < 2:
            raise BayestfError(
                f"A hazard needs events on different days, and {self.column} has none.{self._flag_words}"
            )
        if self.censored.mean() > 0.5:
            self.note(f"{self.censored.mean():.0%} of the rows are censored.{self._flag_words}", doubt=True)

    def _require_earlier_weather(self) -> None:
        dates = self.season.dates(self.years, self.seen)
        for driver in self.description.drivers:
            if isinstance(driver, Window):
                if (calendar_dates(self.years, driver.calendar.first).astype(int) > dates).all():
                    raise BayestfError(
                        f"The window of {driver.name!r} begins after every event. For the year before, give it "
                        "end_year=-1."
                    )
            elif isinstance(driver, Lags) and driver.anchor and self.rows.has(driver.anchor):
                anchors = anchor_dates(driver, self.rows, self.used)
                if anchors is not None and np.ptp(dates - anchors.astype(int)) <= 1:
                    raise BayestfError(
                        f"anchor={driver.anchor!r} is the date of the event, which gives it away. Leave it out: the "
                        "lags then count back from each day at risk."
                    )

    @property
    def _flag_words(self) -> str:
        return f" {self.event.censored!r} must be true where the event was not seen." if self.censored.any() else ""


def season_years(rows: Rows, used: Index) -> Index:
    times = rows.times.take(used).years()
    is_wrong = (times.values < 1) | (times.values > 9997)
    rows.require(is_wrong, used, "The time is not a year", "An event's season needs one.")
    return times.values


def _response_column(description: Description, table: pd.DataFrame) -> str:
    formula = description.formula
    call = formula.response.call("doy")
    node = call.args[0] if call and call.args else formula.response.node
    if not isinstance(node, ast.Name):
        raise BayestfError(
            f"An event's response is a column of dates or of days of the year, and not {formula.response.name}."
        )
    (column,) = formula.source.columns(node)
    if formula.lags:
        raise BayestfError(f"{formula.lags[0].name} does not go with an Event. Put the earlier values in a column.")
    if folded(column) in map(folded, description.covariates):
        raise BayestfError(f"{column!r} is the response, so it cannot be a covariate, or an anchor, too.")
    uses_day = DAY in map(folded, replace(description, event=None).covariates)
    if uses_day and folded(column) != DAY and matches(table, DAY):
        raise BayestfError(f"With an Event, {DAY!r} is each day at risk. Give the data's column another name.")
    return column
