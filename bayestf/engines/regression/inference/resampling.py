"""New errors, or a new panel, from whole units of a fitted one."""

import numpy as np
import scipy.linalg

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.engines.regression.covariances.spatial import SpatialErrors
from bayestf.engines.regression.data.panel import Panel
from bayestf.engines.regression.model.conditional import Conditional
from bayestf.engines.regression.model.normal import NormalRegression
from bayestf.engines.regression.model.regression import Regression
from bayestf.engines.regression.model.settings import Units
from bayestf.numerics.linalg import cholesky, group_sums
from bayestf.numerics.solvers.arma import Process
from bayestf.numerics.solvers.base import ErrorValues, Layout, best_weights


class Innovations:
    """Takes AR(1) out of each series' cell means, keeping their variance, and puts it back.

    Departures of replicates from their cell's mean pass through unchanged.
    """

    def __init__(self, layout: Layout, values: ErrorValues) -> None:
        self._cell = np.unique(layout.cell, return_inverse=True)[1]
        period, series = np.nonzero(layout.counts)
        self._sizes, self._period_starts = layout.counts[period, series], np.flatnonzero(np.diff(period)) + 1
        order = np.lexsort((period, series))
        self._previous = np.zeros(len(order), int)
        self._previous[order[1:]] = order[:-1]
        follows = (series[self._previous] == series) & (period[self._previous] < period)
        gap = np.maximum(layout.steps[period] - layout.steps[period[self._previous]], 1)
        variance = values.cov.diagonal()[series]
        reliability = np.sqrt(variance / (variance + values.replicate / self._sizes))
        self._carry = (follows * values.serial**gap * reliability * reliability[self._previous])[:, None]

    def _means(self, rows: Array) -> Array:
        return np.add.reduceat(rows, np.cumsum(self._sizes) - self._sizes) / self._sizes[:, None]

    def of(self, errors: Array) -> Array:
        means = self._means(errors)
        fresh = (means - self._carry * means[self._previous]) / np.sqrt(1 - self._carry**2)
        return errors + (fresh - means)[self._cell]

    def errors(self, innovations: Array) -> Array:
        if not self._carry.any():
            return innovations
        fresh = self._means(innovations)
        means = fresh * np.sqrt(1 - self._carry**2)
        for cells in np.split(np.arange(len(means)), self._period_starts):
            means[cells] += self._carry[cells] * means[self._previous[cells]]
        return innovations + (means - fresh)[self._cell]


class SplitInnovations:
    """The same, where each period's best average has a correlation of its own."""

    def __init__(self, layout: Layout, values: ErrorValues) -> None:
        periods = np.arange(len(layout.steps))
        patterns, pattern = np.unique(layout.counts > 0, axis=0, return_inverse=True)
        weights = np.zeros(patterns.shape)
        for row, seen in zip(weights, patterns, strict=True):
            row[seen] = best_weights(values.cov[np.ix_(seen, seen)])[0]
        self._weights = (weights[pattern.ravel()] / np.maximum(layout.counts, 1)).reshape(-1, 1)[layout.cell]
        self._layout, self._own = layout, Innovations(layout, values)
        one_series = Layout(periods, 0 * periods, layout.steps, 1)
        self._shared = Innovations(one_series, ErrorValues(np.ones((1, 1)), values.serial_of_average))

    def of(self, errors: Array) -> Array:
        average, period = self._average(errors), self._layout.period
        return self._own.of(errors - average[period]) + self._shared.of(average)[period]

    def errors(self, innovations: Array) -> Array:
        average, period = self._average(innovations), self._layout.period
        return self._own.errors(innovations - average[period]) + self._shared.errors(average)[period]

    def _average(self, rows: Array) -> Array:
        return group_sums(self._weights * rows, self._layout.period_starts)


class ArmaInnovations:
    """The same for ARMA errors, by the Cholesky factor of their correlation, which allows for absent periods."""

    def __init__(self, layout: Layout, values: ErrorValues) -> None:
        steps = layout.steps
        limits.require_memory("The residual bootstrap", 32.0 * len(steps) ** 2, 'Use kind="parametric".')
        correlations = Process(values.arma).correlations(int(np.ptp(steps)) + 1)
        self._factor = cholesky(correlations[np.abs(steps[:, None] - steps)])

    def of(self, errors: Array) -> Array:
        return scipy.linalg.solve_triangular(self._factor, errors, lower=True, check_finite=False)

    def errors(self, innovations: Array) -> Array:
        return self._factor @ innovations


class SpatialInnovations:
    """The same for Matérn errors, which it makes white."""

    def __init__(self, errors: SpatialErrors, values: ErrorValues) -> None:
        factor = errors.factor(values)
        self.of, self.errors = factor.whiten, factor.colour


class WeightedInnovations:
    """Those of rows that are first brought to a weight of one."""

    def __init__(self, inner: Innovations | SplitInnovations | ArmaInnovations, sd: Array) -> None:
        self._inner, self._sd = inner, sd[:, None]

    def of(self, errors: Array) -> Array:
        return self._inner.of(errors / self._sd)

    def errors(self, innovations: Array) -> Array:
        return self._inner.errors(innovations) * self._sd


AnyInnovations = Innovations | SplitInnovations | ArmaInnovations | SpatialInnovations | WeightedInnovations
FEWEST_PERIODS = 10
"""Fewer are too few to resample whole, and the model makes the whitened rows independent too."""


def residual_units(model: Regression) -> Units:
    units = model.units
    if (model.spatial or model.settings.apart) and units.kind != "cluster" and len(model.panel.steps) < FEWEST_PERIODS:
        return Units(np.arange(len(units.of_row)), ("",) * len(units.of_row), "row")
    return units


def residual_pool(model: NormalRegression, z: Array) -> "ResidualPool":
    values, units = model.errors.values(z)[0], residual_units(model)
    limits.require_memory("The residual bootstrap", 64.0 * units.sizes.max() ** 2, 'Use kind="parametric".')
    if model.spatial:
        white = SpatialInnovations(model.spatial, values)
        return ResidualPool(None, units, _restored_white(model.around(z), units, white), white)
    first_order = SplitInnovations if model.errors.shared_ar1 else Innovations
    plain = (ArmaInnovations if model.errors.arma else first_order)(model.layout, values)
    innovations = plain if model.errors.row_sd is None else WeightedInnovations(plain, model.errors.row_sd)
    residuals = _restored_innovations(model, z, units, innovations)
    if model.settings.apart and model.settings.errors == "independent":
        return ResidualPool(None, units, residuals, innovations)
    return ResidualPool(model.layout if units.kind == "row" else model.columns.layout, units, residuals, innovations)


def _unshrunk(white: Array, left: Array) -> Array:
    """White residuals (units, size, 1), whose covariance is `left`, with that of the errors again."""
    kept, rotation = np.linalg.eigh(left)
    # Where the fit has taken all, there is nothing to scale up.
    return rotation @ (rotation.transpose(0, 2, 1) @ white / np.sqrt(np.where(kept > 1e-3, kept, 1))[..., None])


def _restored_white(fit: Conditional, units: Units, innovations: SpatialInnovations) -> Array:
    white, spread = innovations.of(fit.errors[:, None]), innovations.of(fit.fitted_root)
    for _, rows in units.batches if not fit.values.random else ():
        white[rows] = _unshrunk(white[rows], np.eye(rows.shape[1]) - spread[rows] @ spread[rows].transpose(0, 2, 1))
    return white[:, 0] / np.sqrt(np.mean(white**2))


def _restored_innovations(model: NormalRegression, z: Array, units: Units, innovations: AnyInnovations) -> Array:
    """The residuals' innovations, scaled up by what the fit took out of them so that they vary as the errors' do."""
    fit, layout = model.around(z), model.layout
    values, residuals = fit.values, innovations.of(fit.errors[:, None])
    if model.random_terms:
        # What the random effects take is worked out for errors without serial correlation.
        unserial = model.around(
            z, fit.state._replace(errors=values._replace(serial=0.0, arma=0 * values.arma, shared_serial=None))
        )
    else:
        spread = innovations.of(fit.fitted_root)
    for _, rows in units.batches:
        i, j = rows[:, :, None], rows[:, None, :]
        cov = (layout.period[i] == layout.period[j]) * values.cov[layout.series[i], layout.series[j]]
        root = np.linalg.cholesky(cov + values.replicate * (i == j))
        if model.random_terms:
            own = root if model.errors.row_sd is None else root * model.errors.row_sd[i]
            left = own.mT @ unserial.marginal_blocks(rows) @ own
        else:
            leverage = np.linalg.solve(root, spread[rows])
            left = np.eye(rows.shape[1]) - leverage @ leverage.transpose(0, 2, 1)
        residuals[rows] = root @ _unshrunk(np.linalg.solve(root, residuals[rows]), left)
    return residuals[:, 0]


class ResidualPool:
    """Gives each unit the residuals of a random unit, series for series (the paper's section 3.2).

    In an unbalanced panel the donor is one that has all the rows that are needed. Some units then have
    few donors, so each donation also gets a random sign. Without a `layout`, rows are matched by their order.
    """

    def __init__(self, layout: Layout | None, units: Units, residuals: Array, innovations: AnyInnovations) -> None:
        self._unit, self._innovations = units.of_row, innovations
        if layout is None:
            places = np.empty((len(residuals), 1), int)
            places[np.concatenate(units.rows), 0] = np.concatenate([np.arange(size) for size in units.sizes])
        else:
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
        if not self._balanced:
            errors *= rng.choice([-1.0, 1.0], donor.shape)[self._unit]
        return self._innovations.errors(errors)


def panel_of_units(panel: Panel, units: Units, chosen: Index) -> Panel:
    """These units, with any repeats, set so far apart in time as to be independent."""
    rows = np.concatenate([units.rows[unit] for unit in chosen])
    distance = int(np.ptp(panel.steps)) + 1_000_000
    copy = np.repeat(np.arange(len(chosen)), units.sizes[chosen])
    return panel.take(rows, panel.steps[panel.period[rows]] + copy * distance)
