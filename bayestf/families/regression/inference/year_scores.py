"""Each year's share in the score of some columns, for a test of a hazard.

An event's residuals are far from normal, and the days at risk depend on the events themselves. So the test relies only
on independent years, whose scores it flips in sign (Hemerik, Goeman and Finos, 2020).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.data.event import DAY
from bayestf.families.regression.generalized.laplace import WorkingFit
from bayestf.families.regression.model.regression import Regression
from bayestf.terms.spline import Smooth

_FEWEST_YEARS = 7
"""With fewer, too few flips exist, and each series in each year counts alone."""


class YearScores(NamedTuple):
    information: Array
    scores: Array
    """(years, columns)"""
    lost: Array
    """The variance that fitting the coefficients took from the years' scores. Their sum has lost none."""


def year_scores(null: Regression, fit: WorkingFit, columns: Array, nuisance: Array) -> YearScores:
    """The baseline is partialled out without its penalty, or the weather's own seasons could pass for an effect."""
    baselines = [term for term in null.panel.design.terms if isinstance(term, Smooth) and term.covariates == (DAY,)]
    nuisance = np.hstack([nuisance, *(term.columns.dense() for term in baselines)])
    flat = null.reduction.data[:, : null.reduction.n_flat]
    columns, nuisance = (own - flat @ (flat.T @ own) for own in (columns, nuisance))
    solved = fit.marginal_solve(nuisance)
    values, vectors = np.linalg.eigh(nuisance.T @ solved)
    keep = values > 1e-9 * values.max(initial=0)
    root = vectors[:, keep] / np.sqrt(values[keep])
    taken = solved @ root

    def partialled(of_rows: Array) -> Array:
        return of_rows - taken @ ((nuisance @ root).T @ of_rows)

    solved, score = partialled(fit.marginal_solve(columns)), partialled(fit.mode.derivatives.score[:, None])
    unit = _units(null)
    working = _covariance_within(null, fit, unit, np.hstack([score, fit.precision.solve(fit.fitted_root), taken]))
    of_years = np.array([working[rows].T @ solved[rows] for rows in pd.Series(unit).groupby(unit).indices.values()])
    lost = of_years[:, 1:].reshape(-1, solved.shape[1])
    return YearScores(columns.T @ solved, of_years[:, 0], lost.T @ lost)


def _units(null: Regression) -> Index:
    unit = null.units.of_row
    if unit.max() + 1 >= _FEWEST_YEARS:
        return unit
    return np.unique(unit * len(null.panel.series_labels) + null.panel.design.series, return_inverse=True)[1]


def _covariance_within(null: Regression, fit: WorkingFit, unit: Index, columns: Array) -> Array:
    """Times the columns. It has the errors, and the random effects whose every level lies within one unit."""
    total = columns / fit.row_weights[:, None]
    for name, grouping in null.groupings.items():
        if len(np.unique(grouping.level * (unit.max() + 1) + unit)) == len(np.unique(grouping.level)):
            total += grouping.spread(fit.values.random[name] @ grouping.collect(columns))
    return total
