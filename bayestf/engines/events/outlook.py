"""The days on which some rows' events could fall, with their weather. What is not known comes from other years."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import collected_warnings
from bayestf.data.drivers.changes import new_records
from bayestf.data.drivers.filling import OtherYears, with_gaps_filled
from bayestf.data.drivers.kinds import Lags, Matrix, Window
from bayestf.data.drivers.reach import calendar_dates, day_of_year
from bayestf.data.drivers.record import Record
from bayestf.data.drivers.shortfall import NEVER, Shortfall, shortfall
from bayestf.data.drivers.windows import coverage_words
from bayestf.data.rows import Rows
from bayestf.engines.events.alignment import HazardAlignment, Strata
from bayestf.engines.events.season import Reading, latest_until
from bayestf.engines.events.table import season_years
from bayestf.engines.regression.data.new_tables import require_predictable, warn_of_old_readings
from bayestf.io.columns import require_table
from bayestf.terms.design import Design

_MOST_YEARS, _FEWEST_YEARS = 30, 3
_ROWS_AT_ONCE = 60_000


class Stretch(NamedTuple):
    """Some strata, with the design of all their days. There are several where the weather is not all known."""

    strata: Index
    designs: list[Design]


class Outlook:
    """Each stratum has `length` days from its `first`. Its event has not happened by the day `after`."""

    def __init__(self, alignment: HazardAlignment, new: object, tables: Any = None, after: object = None) -> None:
        events, description = alignment.events, alignment.events.description
        self.alignment, self.season = alignment, events.season
        self.rows = rows = description.rows(require_table(new, "The new table"), "The new table")
        used = np.arange(len(rows.table))
        require_predictable(description, rows)
        waits = events.seen - events.first
        self.length = int(min(waits.max() + max(45, np.ptp(waits)), 366))
        after_days = self._after(after)
        self.strata = Strata.of(description, rows, used, after_days)
        years = self.strata.years
        self.after = after_days[np.unique(self.strata.of_row, return_index=True)[1]]
        self.first = self.season.days(years, self.season.first_dates(years))

        self._records = new_records(description.drivers, tables)
        changed = [name for name, table in (tables or {}).items() if isinstance(table, Record)]
        self._other_years: dict[str, OtherYears] = {}
        self._lacks: dict[str, Shortfall] = {}
        first_days = alignment.description.rows(self._on_days(np.arange(len(years)), self.first), "The new table")
        for driver in description.drivers:
            if not isinstance(driver, Matrix):
                self._look_at(driver, first_days, is_changed=driver.name in changed)
        warn_of_old_readings(description.drivers, tables or {}, first_days, np.arange(len(years)))

    def _after(self, after: object) -> Array:
        """A day without a year lies in the season if it can, and otherwise before it."""
        rows, season = self.rows, self.season
        if after is None:
            return np.full(len(rows.table), -np.inf)
        years = season_years(rows, np.arange(len(rows.table)))
        if isinstance(after, str) and re.fullmatch(r"\d\d?-\d\d?", after):
            candidates = calendar_dates(years + np.arange(-2, 3)[:, None], day_of_year("after", after)).astype(int)
        else:
            is_column = isinstance(after, str) and (rows.has(after) or not after[:1].isdigit())
            column = rows.column(str(after)) if is_column else pd.Series([after] * len(years), name="after")
            reading = Reading.of(column, self.alignment.events.description.dayfirst)
            candidates = reading.in_any_year(years)
        dates = latest_until(candidates, season.first_dates(years) + self.length - 1)
        return np.nan_to_num(season.days(years, dates), nan=-np.inf)

    def _look_at(self, driver: Window | Lags, first_days: Rows, *, is_changed: bool) -> None:
        assert first_days.days is not None
        record = self._records[driver.name] = with_gaps_filled(driver, self._records[driver.name])
        lacks = shortfall(driver, record, first_days, first_days.days + self.length - 1)
        is_own = not is_changed and set(record.keys) <= set(driver.record.keys)
        other_years = OtherYears(driver.record if is_own else record)
        fault = f"The record of {driver.name!r} ({coverage_words(driver, record)})"
        remedy = f"Pass a table that reaches further, as drivers={{{driver.name!r}: table}}."
        every = np.arange(len(self.strata.of_row))
        self.rows.require(
            lacks.starts_late[self.strata.of_row], every, f"{fault} begins too late for the season", remedy
        )
        self.rows.require(lacks.is_unread[self.strata.of_row], every, f"{fault} ends before the season", remedy)
        self._lacks[driver.name], self._other_years[driver.name] = lacks, other_years

    def _on_days(self, stratum: Index, days: Index) -> pd.DataFrame:
        return self.strata.on_days(self.season, stratum, days)

    def unknown_from(self, name: str) -> Index:
        """For each stratum, the first day that needs a reading which this driver lacks."""
        return self.season.days(self.strata.years, self._lacks[name].date)

    def guesses(self) -> Iterator[tuple[str, Index, Array]]:
        """Each driver's name and `unknown_from`; and where other years stand in poorly, or unexpectedly."""
        for name, lacks in self._lacks.items():
            yield name, self.unknown_from(name), ~lacks.has_ended | (self._other_years[name].years < _FEWEST_YEARS)

    def design(self, stratum: Index, days: Index, years_back: int = 1) -> Design:
        records = dict(self._records)
        for name, lacks in self._lacks.items():
            if (lacks.date[stratum] < NEVER).any():
                needed = records[name].between(lacks.span[0][stratum].min(), lacks.span[1][stratum].max())
                records[name] = self._other_years[name].continued(needed, years_back)
        design = self.alignment.new_design(self._on_days(stratum, days), records)
        unseen = self.alignment.unseen_effects
        effects = tuple(
            replace(block, level=0 * block.level, columns=0 * block.columns) if block.term in unseen else block
            for block in design.effects
        )
        return replace(design, effects=effects)

    def stretches(self, most_years: int = _MOST_YEARS) -> Iterator[Stretch]:
        is_open, years = np.zeros(len(self.first), bool), 1
        for name, lacks in self._lacks.items():
            is_open |= lacks.date < NEVER
            years = max(years, self._other_years[name].years - 1)
        affordable = max(10 * _ROWS_AT_ONCE // max(is_open.sum() * self.length, 1), _FEWEST_YEARS)
        order = np.argsort(self.strata.years, kind="stable")
        for chosen, size in ((order[~is_open[order]], 1), (order[is_open[order]], min(years, most_years, affordable))):
            batch = max(_ROWS_AT_ONCE // (size * self.length), 1)
            for strata in (chosen[first : first + batch] for first in range(0, len(chosen), batch)):
                days = (self.first[strata, None] + np.arange(self.length)).ravel()
                with collected_warnings():  # `dates` has had them from one design of all the strata
                    designs = [self.design(strata.repeat(self.length), days, 1 + back) for back in range(size)]
                yield Stretch(strata, designs)
