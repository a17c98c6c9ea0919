"""What defines a regression apart from its data, and the groups of rows that it then treats as independent."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from bayestf.core.arrays import Index, in_pieces
from bayestf.core.forms import ARMA, Matern
from bayestf.core.priors import Prior
from bayestf.engines.regression.covariances.structures import COVARIANCES
from bayestf.engines.regression.data.alignment import Alignment
from bayestf.engines.regression.data.panel import Panel


@dataclass(frozen=True)
class Settings:
    errors: str
    """The name of a `Covariance`."""
    errors_reason: str | None = None
    """Why it was chosen, if the user left that open."""
    ar1: bool = False
    priors: Mapping[str, Prior] = field(default_factory=dict)
    smoothing: Mapping[str, float] = field(default_factory=dict)
    arma: ARMA | None = None
    chosen: Mapping[str, Any] = field(default_factory=dict)
    """What `with_choices` found from the data, such as a degree or a rank."""
    matern: Matern | None = None
    apart: bool = False
    """Whether rows of the same period and series are independent, and not replicates."""
    family: str = "gaussian"
    """The name of a `ResponseDistribution`."""
    centred: bool = True
    """Whether unstructured errors have the `CentredPrior` by default. Results of format version 1 do not."""
    natural: bool = False
    """Whether such errors are in the coordinates that suit NUTS."""
    shared_ar1: bool = True
    """Whether, under `ar1`, what the series share has a persistence of its own. Not in format version 1 either."""

    @property
    def errors_by_period(self) -> bool:
        """Whether the errors lie in the cells of periods and series, and not in space or in single rows."""
        return not (self.apart or self.matern)


@dataclass(frozen=True)
class Units:
    of_row: Index
    labels: tuple[str, ...]
    kind: str
    """"period", "block" of periods, "cluster", or the "site" or "row" of data without a time."""

    @classmethod
    def of_periods(cls, panel: Panel, *, blocks: bool) -> "Units":
        """Periods, or runs of about T^(1/3) of them, the usual length for a block bootstrap."""
        labels = panel.period_labels
        if not blocks:
            return cls(panel.period, labels, "period")
        length = max(2, round(len(labels) ** (1 / 3)))
        runs = [labels[first : first + length] for first in range(0, len(labels), length)]
        return cls(panel.period // length, tuple(f"{run[0]} to {run[-1]}" for run in runs), "block")

    @classmethod
    def of_cells(cls, panel: Panel) -> "Units":
        """Each series in each period, where a whole period would take its own coefficient with it."""
        _, first, cell = np.unique(panel.layout.cell, return_index=True, return_inverse=True)
        pairs = zip(panel.period[first], panel.design.series[first], strict=True)
        return cls(cell, tuple(f"{panel.period_labels[t]} ({panel.series_labels[s]})" for t, s in pairs), "row")

    @classmethod
    def of_sites(cls, site: Index) -> "Units":
        return cls(site, tuple(str(i + 1) for i in range(site.max() + 1)), "site")

    @cached_property
    def sizes(self) -> Index:
        return np.bincount(self.of_row)

    @cached_property
    def rows(self) -> list[Index]:
        """The rows of each unit."""
        return np.split(np.argsort(self.of_row, kind="stable"), np.cumsum(self.sizes)[:-1])

    @cached_property
    def batches(self) -> list[tuple[Index, Index]]:
        """Units of equal size with their rows, (units,) and (units, size), in batches of modest memory."""
        batches = []
        for size in np.unique(self.sizes):
            members = np.flatnonzero(self.sizes == size)
            for part in in_pieces(members, 1_000_000, size**2):
                batches.append((part, np.stack([self.rows[unit] for unit in part])))
        return batches


def clusters_of(alignment: Alignment, column: str, settings: Settings) -> Units:
    """The groups of a column of the data, which must keep rows with correlated errors together."""
    (codes, labels), panel = alignment.clusters(column), alignment.panel
    if settings.errors_by_period:
        together = np.diff(panel.period) == 0
        if not COVARIANCES[settings.errors].correlated:
            together &= np.diff(panel.design.series) == 0
        fault, remedy = f"cluster={column!r} splits a period", "Rows with correlated errors belong in one cluster."
        alignment.rows.require(together & (np.diff(codes) != 0), alignment.used[1:], fault, remedy)
    return Units(codes, labels, "cluster")
