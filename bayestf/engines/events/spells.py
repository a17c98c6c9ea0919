"""From events to spells: stretches of days, each with how many waited at its start and how many had their event in it.

A spell is one day, or the time between two visits. Before a row's last visit without the event, its visits are taken
to have been as far apart as its last two. That leaves the likelihood as it is, and gives such visits' information.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.engines.events.table import Events

MOST_DAYS = 150_000
"""Beyond these, spells without an event are sampled."""
_LEAST_FOR_EACH = 6
"""As many spells are kept for each that has an event, whatever their number."""
_GOLDEN = (5**0.5 - 1) / 2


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
