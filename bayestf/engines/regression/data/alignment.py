"""From a response table and its drivers to a `Panel`, with an account of all that is left out or filled."""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array, Index, is_unusable
from bayestf.core.errors import BayestfError, capitalized, count, listing, suggestion, warn
from bayestf.data.drivers.changes import new_records
from bayestf.data.drivers.kinds import AnyDriver, Lags, Window
from bayestf.data.drivers.record import Record, Status
from bayestf.data.drivers.windows import Cut, cut_windows, has_open_start
from bayestf.data.formula.coding import Coding, EffectsCoding
from bayestf.data.formula.splines import Spline
from bayestf.data.rows import Rows, Times
from bayestf.engines.regression.data import sites
from bayestf.engines.regression.data.complete import complete_rows, require_placed, row_sizes
from bayestf.engines.regression.data.description import Description, needed_columns
from bayestf.engines.regression.data.lagged import with_lags
from bayestf.engines.regression.data.new_tables import require_predictable, warn_of_old_readings
from bayestf.engines.regression.data.panel import Panel
from bayestf.engines.regression.data.parts import HistoriesCoding, PartsCoding
from bayestf.engines.regression.data.smooths import SmoothsCoding, Span
from bayestf.io.cells import row_number, to_numbers
from bayestf.io.columns import find_column, folded, places, require_table, same_partition, to_labels
from bayestf.io.dates import are_packed_dates
from bayestf.io.table import NOTES
from bayestf.terms.base import Regressors, Term
from bayestf.terms.design import Design
from bayestf.terms.driver_curve import DriverCurve
from bayestf.terms.forms import curve_of


class OriginalRows(Protocol):
    description: Description
    table: pd.DataFrame
    rows: Rows
    used: Index


class Alignment:
    """`used` holds the place in the table of each row of `panel`. `account` says what happened to the rest.

    `doubts` is the part of the account that deserves a warning. With `only`, no other rows are considered.
    `splines` are those of the smooths in an earlier alignment of the same rows. `part_splines` are those of the
    drivers' parts, which the two regressions of a hurdle share too.
    """

    def __init__(
        self,
        description: Description,
        data: object,
        only: Index | None = None,
        splines: Mapping[str, Spline] | None = None,
        part_splines: Mapping[str, Spline] | None = None,
    ) -> None:
        self.description = description
        table = require_table(data, "The data")
        limits.require_at_most("Rows of responses", len(table), limits.RESPONSE_ROWS, "Average the replicates.")
        table = with_lags(description.formula, description.rows(table, "The data"), None, yearly=description.yearly)
        self.rows = description.rows(needed_columns(description, table), "The data")
        self.table = table.copy()
        """All columns, of which a saved result keeps only those in `rows`."""
        self._whole = splines is None
        self.account: list[str] = list(table.attrs.get(NOTES, ()))
        self.doubts: list[str] = []
        self._empty_series: Collection[str] = ()
        self._kept: Index | None = None
        used = complete_rows(description, self.rows, only, self._note)
        cuts = [cut_windows(driver, driver.record, self.rows, used) for driver in description.drivers]
        keep = self._covered(cuts, used)

        times, matern = self.rows.times.take(used[keep]), description.matern
        if description.time is None and matern is None:
            numbers = tuple(str(row_number(row, table.index)) for row in used[keep])
            times = Times("label", np.arange(len(numbers)), times.missing, numbers)
        self.times = times.years() if description.yearly else times
        codes, labels = self.rows.series_labels
        given = sites.coordinates(matern, self.rows, used[keep]) if matern else np.zeros((len(times.values), 0))
        order = np.lexsort((*given.T[::-1], codes[used[keep]], self.times.values))
        self.coordinates = given[order]
        for doubt in sites.degrees_taken_as_planar(matern, given) if matern else ():
            self._note(doubt, doubt=True)
        chosen = np.flatnonzero(keep)[order]
        self.used, self.times = used[chosen], self.times.take(order)
        present = np.unique(codes[self.used])
        self.series_labels = tuple(labels[code] for code in present)

        series, formula = np.searchsorted(present, codes[self.used]), description.formula
        self.effects = [
            EffectsCoding(term, self.rows.column, self.used, description.dayfirst) for term in formula.random
        ]
        self.own_intercepts = description.series is not None and not any(
            coding.term.effects.intercept and same_partition(coding.level, series) for coding in self.effects
        )
        """Whether each series has an unpenalized intercept. A random one takes its place."""
        self._note_series(labels, np.bincount(series))
        self.coding = Coding(formula, description.series if self.own_intercepts else None, description.dayfirst)
        curves = [self._curve(cut, chosen, self.rows, self.used) for cut in cuts]
        self.smooths = SmoothsCoding(self.coding, splines)
        self.parts = PartsCoding(description.drivers, self.smooths, description.dayfirst, part_splines)
        self._histories = HistoriesCoding(description.histories, self.smooths)
        design = self._design(self.rows, self.used, series, curves)
        design = replace(design, sites=sites.points(matern, self.coordinates) if matern else None)
        self.account += self.parts.notes + self._histories.notes + self.smooths.notes
        y = self.coding.response(self.rows.column, self.used)
        self.rows.require(
            ~np.isfinite(y),
            self.used,
            f"{description.formula.response.name} is not finite",
            "Choose another transform, or leave such values empty.",
        )
        self.rows.require(np.abs(y) > 1e30, self.used, "The response is too large", "Rescale it.")
        if are_packed_dates(y):
            name = formula.response.name
            raise BayestfError(
                f"The response {name} holds dates, such as {y[0]:.0f}, which jump at each month's end. Use its day of "
                f"the year, doy({name}), or family=bt.Event(...)."
            )
        if description.presence:
            fault = f"{formula.response.name} is negative"
            self.rows.require(y < 0, self.used, fault, "A hurdle model needs zeros and positive values.")
            y = (y > 0).astype(float)
        self.period_values, period = np.unique(self.times.values, return_inverse=True)
        names = tuple(self.times.name(value) for value in self.period_values)
        steps = self.times.steps(self.period_values)
        self.panel = Panel(y, design, period, steps, names, self.series_labels, len(self._intercepts))

    def take_levels_of(self, presence: "Alignment") -> None:
        """In a hurdle, a level of only zeros gets the commonest level's amounts; such a series gets the mean."""
        self.coding.wider, self._empty_series = presence.coding, presence.series_labels

    @property
    def as_given(self) -> OriginalRows:
        """The description, and the rows that were used, as the user knows them."""
        return self

    @property
    def unseen_effects(self) -> list[str]:
        """The random terms that a prediction averages over, whether or not their levels were fitted."""
        return []

    @property
    def _intercepts(self) -> list[str]:
        if self.own_intercepts:
            return [f"Intercept[{label}]" for label in self.series_labels]
        return ["Intercept"] if self.description.formula.intercept else []

    @property
    def merges_clock_times(self) -> bool:
        columns = self.rows.time_columns
        dated = self.times.kind == "date" and len(columns) == 1
        return dated and columns[0].iloc[self.used].nunique() > len(self.period_values)

    def _note(self, text: str, *, doubt: bool) -> None:
        self.account.append(text)
        self.doubts += [text] if doubt else []

    def _covered(self, cuts: list[Cut], used: Index) -> Array:
        """Which rows have all their windows."""
        keep = np.ones(len(used), bool)
        for cut in cuts:
            driver, name = cut.driver, cut.driver.name
            self.account += [note for note in cut.record.notes if note not in self.account]
            if faults := cut.faults(self.rows, used, gaps_allowed=driver.gaps == "drop"):
                raise BayestfError("\n".join(faults))
            outside, broken = cut.touched(Status.OUTSIDE), cut.touched(Status.ABSENT, Status.EMPTY)
            if outside.any():
                text = f"the record of {name!r} ({cut.coverage()}) does not cover the window of"
                text += f" {self.rows.account(used[outside])}."
                if driver.outside == "error" or outside.all():
                    raise BayestfError(f"{capitalized(text)} Check the window's years, or extend the record.")
                if isinstance(driver, Lags) and driver.anchor and driver.series and driver.outside != "zero":
                    text += ' If a series had no exposure before its first reading, use outside="zero".'
                self._note(f"Left out, because {text}", doubt=True)
            if (shortened := cut.is_shortened & ~outside & ~broken).any():
                self._note_short_histories(cut, used[shortened])
            if broken.any():
                gaps = " and ".join(cut.named(state) for state in (Status.ABSENT, Status.EMPTY) if state in cut.steps)
                self._note(f"Left out, because {name!r} lacks {gaps}: {self.rows.account(used[broken])}.", doubt=True)
            if Status.FILLED in cut.steps:
                how = "interpolation" if driver.gaps == "interpolate" else "the mean of other years"
                self._note(f"Filled in {name!r} by {how}: {cut.named(Status.FILLED)}.", doubt=False)
            if isinstance(driver, Window):
                self.account += [f"{name}: {note}." for note in driver.calendar.notes(driver.record)]
            keep &= ~(outside | broken)
        if not keep.any():
            raise BayestfError("\n".join(["No row has complete windows of all the drivers.", *self.account]))
        return keep

    def _note_short_histories(self, cut: Cut, rows: Index) -> None:
        name, lowest, highest = cut.driver.name, np.nanmin(cut.record.values), np.nanmax(cut.record.values)
        if has_open_start(cut.driver):
            self._note(f"{name!r} has no effect before the history of {self.rows.account(rows)}.", doubt=False)
            return
        self._note(f"{name!r} is taken as zero before the history of {self.rows.account(rows)}.", doubt=False)
        if max(lowest, -highest) > highest - lowest:
            self._note(
                f"Zero lies far from the readings of {name!r} ({lowest:.4g} to {highest:.4g}), so its curve may just "
                "follow the length of each history. Give it anomalies=True, so that zero is an average step.",
                doubt=True,
            )

    def _note_series(self, labels: tuple[str, ...], sizes: Array) -> None:
        limits.require_at_most("Series", len(self.series_labels), limits.SERIES, "Average them by region.")
        if lost := sorted(set(labels) - set(self.series_labels)):
            self._note(f"Series with no row that can be used: {listing(lost)}.", doubt=True)
        if self.own_intercepts and (single := list(itertools.compress(self.series_labels, sizes == 1))):
            self._note(f"Series with one row, which only fixes their intercept: {listing(single)}.", doubt=True)
        spellings: dict[str, str] = {}
        for label in self.series_labels:
            if (other := spellings.setdefault(folded(label), label)) != label:
                self._note(f"{other!r} and {label!r} are taken as different series.", doubt=True)

    def _curve(self, cut: Cut, chosen: Index, rows: Rows, used: Index) -> DriverCurve:
        driver = cut.driver
        needed, window_of_row = np.unique(cut.window_of_row[chosen], return_inverse=True)
        windows = cut.windows if len(needed) == len(cut.windows) else cut.windows[needed]
        multiplier = to_numbers(rows.column(driver.times))[used] if driver.times else np.ones(len(used))
        rows.require(is_unusable(multiplier), used, f"{driver.times!r} is not finite", "Correct it.")
        return curve_of(driver, Regressors(windows, window_of_row, multiplier))

    def _informed(self, names: list[str], terms: Array, series: Index) -> Index:
        """The columns that the first rows can tell apart. A hurdle's positive part lacks its cells of only zeros."""
        if self._kept is None:
            intercepts = (
                np.eye(len(self._intercepts))[series * self.own_intercepts] if self._intercepts else terms[:, :0]
            )
            span = Span(intercepts)
            self._kept = np.flatnonzero([span.grows(column) for column in terms.T])
            if lost := np.delete(names, self._kept).tolist():
                self._note(
                    f"Taken as zero, since the values above zero say nothing of it: {listing(lost)}.", doubt=False
                )
        return self._kept

    def _design(self, rows: Rows, used: Index, series: Index, curves: list[DriverCurve]) -> Design:
        names, terms, offset = self.coding.columns(rows.column, used)
        effects = tuple(coding.block(rows.column, used) for coding in self.effects)
        named = [pair for block in effects for pair in zip(block.names, block.columns.T, strict=True)]
        for name, values in [*zip(names, terms.T, strict=True), ("The offset", offset), *named]:
            rows.require(is_unusable(values), used, f"{name} is not finite", "Choose another transform.")
        intercepts = self._intercepts
        if self.description.amounts:
            kept = self._informed(names, terms, series)
            names, terms = [names[i] for i in kept], terms[:, kept]
        limits.require_memory("An intercept for each series", 32.0 * len(used) * len(intercepts), "Use fewer series.")
        fixed = np.zeros((len(used), len(intercepts) + len(names)))
        if intercepts:
            fixed[np.arange(len(used)), np.maximum(series, 0) if self.own_intercepts else 0] = 1
            fixed[series < 0, : len(intercepts)] = 1 / len(intercepts)
        fixed[:, len(intercepts) :] = terms
        random = [coding.level for coding in self.effects if coding.term.effects.intercept]
        means, smooths = self.smooths.terms(rows, used, fixed, random)
        parts, added = self.parts.terms(rows, used, curves, smooths)
        lengths = self._histories.terms(rows, used)
        means |= added.columns | lengths.columns
        fixed = np.column_stack([fixed, *means.values()]) if means else fixed
        offset = 0 * offset if self.description.presence else offset
        return Design(
            fixed=fixed,
            fixed_names=(*intercepts, *names, *means),
            terms=(*curves, *parts, *smooths, *added.smooths, *lengths.smooths),
            offset=offset,
            series=series,
            effects=effects,
            weights=row_sizes(rows, used, self.description.weights, whole=False),
            trials=row_sizes(rows, used, self.description.trials, whole=True),
        )

    def new_places(self, new: object) -> tuple[Array, Array]:
        """The sites of new rows, and their places on the time axis."""
        description, table = self.description, require_table(new, "The new table")
        rows, used = replace(description, series=None).rows(table, "The new table"), np.arange(len(table))
        assert description.matern is not None
        require_placed(rows, used)
        steps = self.times.places(self.period_values, rows.times.years() if description.yearly else rows.times)
        return sites.points(description.matern, sites.coordinates(description.matern, rows, used)), steps

    def new_rows(self, new: object) -> Rows:
        description, formula = self.description, self.description.formula
        description = (
            description
            if description.drivers or description.former or formula.lags
            else replace(description, time=None)
        )
        rows = description.rows(require_table(new, "The new table"), "The new table")
        return (
            replace(rows, table=with_lags(formula, rows, self.rows, yearly=description.yearly))
            if formula.lags
            else rows
        )

    def new_design(self, new: object, tables: Mapping[str, Any] | None) -> Design:
        """The design of new rows, with new tables or records for some drivers. Nothing is left out: it is refused."""
        drivers, rows = self.description.drivers, self.new_rows(new)
        records, used = new_records(drivers, tables), np.arange(len(rows.table))
        require_predictable(self.description, rows)
        codes, labels = rows.series_labels
        series = places(labels, self.series_labels)[codes]
        if unseen := [labels[code] for code in np.unique(codes[series < 0]) if labels[code] not in self._empty_series]:
            self._note_new_series(unseen)
        for coding in (own for own in self.effects if own.term.name not in self.unseen_effects):
            if unseen := sorted({*coding.levels_of(rows.column, used)[1]} - {*coding.labels, *labels}):
                warn(
                    f"{coding.term.name} was not fitted to {listing(map(repr, unseen))}: each is taken as a new level."
                )
        curves = []
        for driver in drivers:
            name, cut = driver.name, cut_windows(driver, records[driver.name], rows, used)
            if faults := cut.faults(rows, used, gaps_allowed=False):
                raise BayestfError("\n".join(faults))
            rows.require(
                cut.touched(Status.OUTSIDE),
                used,
                f"The record of {name!r} ({cut.coverage()}) does not cover the window",
                "Pass a table for it that covers the whole window.",
            )
            if Status.FILLED in cut.steps:
                warn(f"Filled in {name!r} for this prediction: {cut.named(Status.FILLED)}.")
            curves.append(self._curve(cut, used, rows, used))
        warn_of_old_readings(drivers, tables or {}, rows, used)
        return self._design(rows, used, series, curves)

    def _note_new_series(self, unseen: list[str]) -> None:
        """A model in which the series are a sample can predict another one."""
        known = suggestion(unseen[0], self.series_labels)
        if self.own_intercepts and not any(driver.vary for driver in self.description.drivers):
            raise BayestfError(
                f"The series {unseen[0]!r} is not in the fitted data, so it has no intercept and cannot be predicted. "
                f"{known} To predict new series, fit with (1 | {self.description.series}) or vary=."
            )
        warn(f"Not in the fitted data, and so predicted as new series: {listing(map(repr, unseen))}. {known}")

    def with_record(self, driver: AnyDriver, record: Record) -> tuple[list[Term], Array]:
        """The drivers' terms with other readings for this one, and which rows those cover."""
        cut = cut_windows(driver, record, self.rows, self.used)
        covered, design = cut.touched(Status.READ, Status.FILLED), self.panel.design
        cut.windows = np.nan_to_num(cut.windows)
        moved = self._curve(cut, np.arange(len(self.used)), self.rows, self.used)
        curves = list((design.drivers | {driver.name: moved}).values())
        return [*curves, *self.parts.terms(self.rows, self.used, curves, [])[0]], covered

    def clusters(self, name: str) -> tuple[Index, tuple[str, ...]]:
        """Each fitted row's cluster, by a column of the data."""
        what = "The data" if self._whole else "The data (of which a saved result keeps only the model's columns)"
        codes, labels = to_labels(find_column(self.table, name, what).iloc[self.used])
        self.rows.require(codes < 0, self.used, f"The cluster {name!r} is missing", "Every row needs one.")
        if len(labels) < 3:
            raise BayestfError(f"The column {name!r} makes {count(len(labels), 'cluster')}; at least 3 are needed.")
        return codes, labels
