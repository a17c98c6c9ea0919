"""New errors, or a new panel, from whole units of a fitted one."""

import numpy as np

from bayestf.core.arrays import Array
from bayestf.data.panel import Panel
from bayestf.numerics.noise import Layout
from bayestf.regression.units import Units


class ResidualPool:
    """Gives each unit the residuals of a random unit, series for series (the paper's section 3.2).

    In an unbalanced panel the donor is one that has all the rows that are needed. Some units then have
    few donors, so each donation also gets a random sign.
    """

    def __init__(self, layout: Layout, units: Units, residuals: Array) -> None:
        self._unit = units.of_row
        first_period = np.array([layout.period[rows[0]] for rows in units.rows])
        rank_in_cell = np.arange(len(residuals)) - np.searchsorted(layout.cell, layout.cell)
        places = np.column_stack([layout.period - first_period[self._unit], layout.series, rank_in_cell])
        self._place = np.unique(places, axis=0, return_inverse=True)[1]
        self._table = np.zeros((len(units.rows), self._place.max() + 1))
        self._table[self._unit, self._place] = residuals
        present = np.zeros(self._table.shape, bool)
        present[self._unit, self._place] = True
        self._balanced = bool(present.all())
        if self._balanced:
            self._table -= self._table.mean(axis=0)
        patterns, pattern = np.unique(present, axis=0, return_inverse=True)
        self._exchanges = [
            (np.flatnonzero(pattern == i), np.flatnonzero(present[:, needed].all(axis=1)))
            for i, needed in enumerate(patterns)
        ]

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """(rows, size)"""
        donor = np.empty((len(self._table), size), int)
        for takers, donors in self._exchanges:
            donor[takers] = rng.choice(donors, (len(takers), size))
        errors = self._table[donor[self._unit], self._place[:, None]]
        return errors if self._balanced else errors * rng.choice([-1.0, 1.0], donor.shape)[self._unit]


def resample_units(panel: Panel, units: Units, rng: np.random.Generator) -> Panel:
    """As many units as the panel has, with replacement, set so far apart in time as to be independent."""
    chosen = rng.integers(len(units.rows), size=len(units.rows))
    rows = np.concatenate([units.rows[unit] for unit in chosen])
    distance = int(np.ptp(panel.steps)) + 1_000_000
    copy = np.repeat(np.arange(len(chosen)), units.sizes[chosen])
    return panel.take(rows, panel.steps[panel.period[rows]] + copy * distance)
