"""The aligned arrays that a regression works on. Rows are sorted by period, then series, then site."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.numerics.solvers.base import Layout
from bayestf.terms.base import Term
from bayestf.terms.design import Design
from bayestf.terms.spline import Smooth


@dataclass(frozen=True)
class Panel:
    """Responses with their design and their places in time."""

    y: Array
    design: Design
    period: Index
    steps: Index
    """Each period's place on the time axis, so that absent periods leave a gap."""
    period_labels: tuple[str, ...]
    series_labels: tuple[str, ...]
    intercepts: int
    """How many there are: none, one, or one for each series."""

    @property
    def shape(self) -> tuple[int, int]:
        """(periods, series)"""
        return len(self.steps), len(self.series_labels)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.period, self.design.series, self.steps, len(self.series_labels))

    def with_terms(self, terms: Iterable[Term]) -> "Panel":
        return replace(self, design=replace(self.design, terms=tuple(terms)))

    def with_term(self, new: Term) -> "Panel":
        """With this term in the place of the one that has its name."""
        return self.with_terms(new if term.name == new.name else term for term in self.design.terms)

    def take(self, rows: Index, steps: Index | None = None) -> "Panel":
        """These rows, at their own places on the time axis or at new ones, which must not decrease."""
        period = self.period[rows]
        distinct, first, inverse = np.unique(
            self.steps[period] if steps is None else steps, return_index=True, return_inverse=True
        )
        labels = tuple(self.period_labels[i] for i in period[first])
        design = self.design.take(rows)
        return Panel(self.y[rows], design, inverse, distinct, labels, self.series_labels, self.intercepts)

    @cached_property
    def has_period_effects(self) -> bool:
        """Whether several series have a coefficient for each period, which leaves only their differences to explain."""
        covariates, (periods, series) = self.design.fixed[:, self.intercepts :], self.shape
        if series == 1 or periods == 1 or covariates.shape[1] + 1 < periods:
            return False
        return min(self.intercepts, 1) + sum(map(self.layout.same_within_periods, covariates.T)) >= periods

    def less_formula(self, columns: Array) -> Array:
        """What least squares on the formula's plain terms leaves of these columns."""
        covariates = self.design.fixed[:, self.intercepts :]
        both = pd.DataFrame(np.hstack([covariates, columns]))
        if self.intercepts:
            both -= both.groupby(self.design.series if self.intercepts > 1 else 0 * self.period).transform("mean")
        covariates, columns = np.hsplit(both.to_numpy(), [covariates.shape[1]])
        return columns - covariates @ np.linalg.lstsq(covariates, columns)[0]

    def smooths_of_time(self) -> list[Smooth]:
        """Those whose covariate rises or falls from period to period."""
        found = []
        for smooth in self.design.smooths.values():
            values = smooth.x[smooth.columns.of_row]
            steps = np.diff(values[self.layout.period_starts], axis=0)
            if self.layout.same_within_periods(values) and ((steps >= 0).all() or (steps <= 0).all()):
                found.append(smooth)
        return found

    def still_series(self) -> list[str]:
        """Those whose response hardly varies, beside the others'."""
        by_series = pd.Series(self.y - self.design.offset).groupby(self.design.series)
        spreads = by_series.std()[by_series.size() >= 8]
        typical = spreads.median() if len(spreads) > 2 else spreads.max()
        return [self.series_labels[i] for i in spreads.index[spreads < 0.2 * typical]]
