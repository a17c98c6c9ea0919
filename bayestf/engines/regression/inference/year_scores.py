"""Each year's share in the score of some columns, for a test of a hazard.

An event's residuals are far from normal, and the days at risk depend on the events themselves. So the test relies only
on independent years, whose scores it flips in sign (Hemerik, Goeman and Finos, 2020).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.data.event import DAY
from bayestf.engines.regression.generalized.laplace import WorkingFit
from bayestf.engines.regression.model.regression import Regression
from bayestf.terms.spline import Smooth

_FEWEST_YEARS = 7
"""With fewer, too few flips exist, and each series in each year counts alone."""
_MOST_LEVERAGE = 0.95
_MOST_POWER = 1.5
"""With the jackknife's 1, the test rejects over 7% of the chaffinches' shuffled years."""


class YearScores(NamedTuple):
    information: Array
    scores: Array
    """(years, columns). Each is enlarged by what the fitted coefficients took from it."""
    total: Array
    """The score of all years, which has lost nothing."""


def year_scores(null: Regression, fit: WorkingFit, columns: Array, nuisance: Array) -> YearScores:
    """The baseline is partialled out without its penalty, or the weather's own seasons could pass for an effect."""
    baselines = [term for term in null.panel.design.terms if isinstance(term, Smooth) and term.covariates == (DAY,)]
    nuisance = np.hstack([nuisance, *(term.columns.dense() for term in baselines)])
    columns, nuisance = map(null.reduction.less_flat, (columns, nuisance))
    solved = fit.marginal_solve(nuisance)
    values, vectors = np.linalg.eigh(nuisance.T @ solved)
    keep = values > 1e-9 * values.max(initial=0)
    root = vectors[:, keep] / np.sqrt(values[keep])
    taken = solved @ root

    def partialled(of_rows: Array) -> Array:
        return of_rows - taken @ ((nuisance @ root).T @ of_rows)

    solved, score = partialled(fit.marginal_solve(columns)), partialled(fit.mode.derivatives.score[:, None])
    unit = _units(null)
    fitted = np.hstack([fit.precision.solve(fit.fitted_root), taken])
    residuals, spread = np.hsplit(_covariance_within(null, fit, unit, np.hstack([score, fitted])), [1])
    mean_leverage = np.vdot(spread, fitted) / (unit.max() + 1)
    scores = [
        _enlarged(residuals[rows, 0], spread[rows], fitted[rows], mean_leverage) @ solved[rows]
        for rows in pd.Series(unit).groupby(unit).indices.values()
    ]
    return YearScores(columns.T @ solved, np.array(scores), residuals[:, 0] @ solved)


def _enlarged(residuals: Array, spread: Array, fitted: Array, mean_leverage: float) -> Array:
    """One year's residuals, times a power of I - H. Its block of the hat matrix H is `spread @ fitted.T`.

    The power -1/2 restores the variance (Bell and McCaffrey, 2002). A very late event has the end of the baseline to
    itself, and needs more. So the power goes with the leverage (Cribari-Neto, 2004), as far as `_MOST_POWER`.
    """
    leverages, directions = np.linalg.eigh(spread.T @ fitted)
    leverages = np.clip(leverages, 1e-9, _MOST_LEVERAGE)
    power = -np.clip(leverages.sum() / mean_leverage / 2, 0.5, _MOST_POWER)
    gains = ((1 - leverages) ** power - 1) / leverages
    return residuals + spread @ (directions @ (gains * (residuals @ fitted @ directions)))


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
