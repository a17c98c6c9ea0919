"""The regression that stands for a table of events. It has a row for each spell of each stratum.

A spell is one day, or the time between two visits. Before a row's last visit without the event, its visits are taken
to have been as far apart as its last two. That leaves the likelihood as it is, and gives such visits' information.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
import scipy.sparse

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.data.event import DAY
from bayestf.data.formula.parser import Formula, WrittenEffects, quoted
from bayestf.data.formula.splines import Spline
from bayestf.data.rows import Rows
from bayestf.engines.events.season import Season
from bayestf.engines.events.table import DATE, Events, season_years
from bayestf.engines.regression.data.alignment import Alignment
from bayestf.engines.regression.data.description import Description
from bayestf.io.cells import FILE_ROW, row_number
from bayestf.io.columns import folded

MOST_DAYS = 150_000
"""Beyond these, spells without an event are sampled."""
_LEAST_FOR_EACH = 6
"""As many spells are kept for each that has an event, whatever their number."""
_GOLDEN = (5**0.5 - 1) / 2
HAZARD, AT_RISK = "daily hazard", "number at risk"
_MOST_INTERCEPTS = 20
"""More series than these get random intercepts."""


class Spells(NamedTuple):
    """In order of time within each `chain`, whose rows share their covariates, their weather and their visits."""

    chain: Index
    stratum: Index
    first: Index
    last: Index
    at_risk: Array
    events: Array
    is_sampled: Array
    """Whether it stands for its neighbours too."""

    @classmethod
    def of(cls, events: Events, stratum: Index) -> "Spells":
        lengths = events.seen - events.absent
        bounded = ~np.isnan(events.observed)
        lengths = np.where(events.censored, int(np.median(lengths[bounded])) if bounded.any() else 1, lengths)
        keys = np.column_stack([stratum, lengths, events.seen % lengths])
        _, example, chain = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        chain, length, start = chain.ravel(), lengths[example], events.first[example]
        end = pd.Series(events.seen).groupby(chain).max().to_numpy()
        sizes = (end - start) // length + 1
        limits.require_memory("These days at risk", 120.0 * sizes.sum(), "Round the covariates, or use a later start.")

        stops, owner = np.cumsum(sizes), np.repeat(np.arange(len(sizes)), sizes)
        place = stops[chain] - 1 - (end[chain] - events.seen) // lengths
        leaving = np.bincount(place, events.counts, stops[-1])
        gone = np.cumsum(leaving)
        last = end[owner] - (stops[owner] - 1 - np.arange(stops[-1])) * length[owner]
        return cls(
            chain=owner,
            stratum=stratum[example][owner],
            first=np.maximum(last - length[owner] + 1, start[owner]),
            last=last,
            at_risk=gone[stops - 1][owner] - gone + leaving,
            events=np.bincount(place, events.counts * ~events.censored, stops[-1]),
            is_sampled=np.zeros(stops[-1], bool),
        )

    @property
    def lengths(self) -> Index:
        return self.last - self.first + 1

    def days(self) -> tuple[Index, Index]:
        """Each day of each spell: its spell, and its number."""
        spell = np.repeat(np.arange(len(self.first)), self.lengths)
        return spell, self.last[spell] + 1 - np.cumsum(self.lengths)[spell] + np.arange(len(spell))

    def thinned(self) -> "Spells":
        """With about `MOST_DAYS`. Of each run of spells without an event one is drawn, and takes all their risk.

        So the log-likelihood stays unbiased. Runs are longest far from any event, where the hazard is next to nothing.
        """
        lengths, has_event = self.lengths, self.events > 0
        room = max(MOST_DAYS, _LEAST_FOR_EACH * lengths[has_event].sum())
        if lengths.sum() <= room:
            return self
        weights = self.at_risk / (1 + self._days_to_an_event() / 3) ** 2

        def shares(log_factor: float) -> Array:
            return np.where(has_event, 1, np.minimum(np.exp(log_factor) * weights, 1))

        share = shares(
            scipy.optimize.brentq(lambda log_factor: shares(log_factor) @ lengths - room, -40, 40, xtol=0.01)
        )
        is_whole = share == 1
        begins = (np.diff(np.floor(np.cumsum(share)), prepend=-1) > 0) | (np.diff(self.chain, prepend=-1) > 0)
        starts = np.flatnonzero(begins | is_whole | np.roll(is_whole, 1))
        risks, risk_so_far = np.add.reduceat(self.at_risk, starts), np.cumsum(self.at_risk)
        # An even sequence in the place of random numbers, so that a saved model is made again as it was.
        points = np.cumsum(risks) - risks * (np.arange(1, len(starts) + 1) * _GOLDEN % 1)
        drawn = Spells(*(column[np.searchsorted(risk_so_far, points)] for column in self))
        return drawn._replace(at_risk=risks, is_sampled=np.diff(starts, append=len(share)) > 1)

    def _days_to_an_event(self) -> Array:
        """To the next of its chain. Where that has none, to the day by which a tenth of all events have come."""
        days = pd.Series(np.where(self.events > 0, self.last, np.nan))
        return np.maximum(days.groupby(self.chain).bfill().fillna(days.quantile(0.1)).to_numpy() - self.last, 0)


class Strata(NamedTuple):
    """Rows that the model cannot tell apart: those of one year, series and set of covariates."""

    table: pd.DataFrame
    """Those columns, indexed by the number of each stratum's first row."""
    years: Index
    of_row: Index

    @classmethod
    def of(cls, description: Description, rows: Rows, used: Index, more: Array | None = None) -> "Strata":
        """`more` sets rows apart too."""
        names = [
            *description.covariates,
            description.series,
            rows.has(description.cluster or "") and description.cluster,
        ]
        names += [own for driver in description.drivers if rows.has(own := getattr(driver, "series", None) or "")]
        years = season_years(rows, used)
        table = pd.DataFrame({name: rows.column(name).array.take(used) for name in names if name})
        table = table.assign(**{year_column(description): years})
        keys = [table[name] for name in table] + ([] if more is None else [more])
        of_row = table.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
        first = np.unique(of_row, return_index=True)[1]
        numbers = pd.Index([row_number(row, rows.table.index) for row in used[first]], name=FILE_ROW)
        return cls(table.iloc[first].set_axis(numbers), years[first], of_row)

    def on_days(self, season: Season, stratum: Index, days: Index) -> pd.DataFrame:
        return self.table.iloc[stratum].assign(**{DAY: days, DATE: season.dates(self.years[stratum], days)})


def year_column(description: Description) -> str:
    """The model's time, if that is a column of years."""
    time = description.time
    if isinstance(time, str) and "date" not in folded(time) and time != description.formula.response.name:
        return time
    return "season" if "year" in map(folded, description.covariates) else "year"


class HazardAlignment(Alignment):
    """`description` is that of the regression, and `events` has the user's."""

    def __init__(
        self,
        description: Description,
        data: object,
        only: Index | None = None,
        splines: Mapping[str, Spline] | None = None,
        part_splines: Mapping[str, Spline] | None = None,
    ) -> None:
        self.events = events = Events(description, data, only)
        self.strata = Strata.of(description, events.rows, events.used)
        whole = Spells.of(events, self.strata.of_row)
        self.days_at_risk, self.spells = int(whole.at_risk @ whole.lengths), whole.thinned()
        if self.spells is not whole:
            sizes = f"{len(self.spells.first):,} stand for the {len(whole.first):,}"
            events.note(f"Days without an event are sampled, most thinly early in the season: {sizes}.", doubt=False)
        del whole

        spell, days = self.spells.days()
        counts = {HAZARD: self.spells.events[spell], AT_RISK: self.spells.at_risk[spell]}
        table = self.strata.on_days(events.season, self.spells.stratum[spell], days).assign(**counts)
        table.attrs = {}
        super().__init__(self._of_hazard(), table, None, splines, part_splines)
        self.account, self.doubts = list(dict.fromkeys(events.account + self.account)), events.doubts + self.doubts

        self.daily, self._spell_of_day, self._daily_rows = self.panel, spell[self.used], (self.used, self.times)
        self.shape = np.zeros(0)
        """With visits: the log hazard of each day, by which the days of a spell are weighted."""
        if events.has_visits:
            self._merge(np.zeros(len(self.used)))

    @property
    def as_given(self) -> Events:
        return self.events

    @property
    def unseen_effects(self) -> list[str]:
        """Those of a year, or of a year at a site."""
        year, series = self.description.time, self.description.series
        return [
            term.name
            for term in self.description.formula.random
            if _groups_of(term) in ({folded(year)}, {folded(year), folded(series)}) and not term.effects.term_names
        ]

    @property
    def spell_of_row(self) -> Index:
        return self.spells.days()[0][self.used]

    def _of_hazard(self) -> Description:
        events, description = self.events, self.events.description
        formula, year, series = description.formula, year_column(description), description.series
        added = []
        if not any(DAY in map(folded, term.covariates) for term in formula.smooths) and not any(
            DAY in map(folded, formula.source.columns(factor.node)) for term in formula.terms for factor in term
        ):
            added.append(f"s({DAY})" if np.ptp(np.append(events.first, events.seen)) > 3 else DAY)

        site = events.rows.series_labels[0][events.used]
        sites, counts = len(np.unique(site)), pd.Series(events.counts)
        groups = [[series]] if series and sites > _MOST_INTERCEPTS else []
        if description.season_effects and len(np.unique(events.years)) > 1:
            groups += [[year]] if counts.groupby(events.years).sum().max() > 1 else []
            groups += (
                [[series, year]]
                if series and sites > 1 and counts.groupby([site, events.years]).sum().max() > 1
                else []
            )
        written = [_groups_of(term) for term in formula.random if term.effects.intercept]
        added += [f"(1 | {':'.join(map(quoted, own))})" for own in groups if set(map(folded, own)) not in written]

        return replace(
            description,
            formula=Formula.parse(f"{quoted(HAZARD)} ~ {' + '.join([formula.right_side(), *added])}"),
            time=year,
            event=None,
            until=DATE,
            weights=None,
            trials=AT_RISK,
        )

    def shaped(self, log_hazards: Array) -> "HazardAlignment":
        """The same, with each spell's days weighted by these hazards of the `daily` rows."""
        other = copy.copy(self)
        other._merge(log_hazards)
        return other

    def _merge(self, log_hazards: Array) -> None:
        """One row for each spell. Its log hazard is the log of its days' sum, to first order around these."""
        is_first = np.diff(self._spell_of_day, prepend=-1) != 0
        spell, starts = np.cumsum(is_first) - 1, np.flatnonzero(is_first)
        log_weights = log_hazards - np.logaddexp.reduceat(log_hazards, starts)[spell]
        weights = scipy.sparse.csr_array((np.exp(log_weights), np.arange(len(spell)), np.append(starts, len(spell))))
        ends, daily, (used, times) = np.append(starts[1:], len(spell)) - 1, self.daily, self._daily_rows
        design = daily.design.averaged(weights, ends)
        design = replace(design, offset=design.offset - weights @ log_weights)
        self.panel = replace(daily, y=daily.y[ends], design=design, period=daily.period[ends])
        self.used, self.times, self.shape = used[ends], times.take(ends), log_hazards


def _groups_of(term: WrittenEffects) -> set[str]:
    return set(map(folded, term.groups))
