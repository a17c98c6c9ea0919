"""The field at new places, given the errors of the fitted rows: its weights on those, and the variance that is left."""

from typing import Any

import numpy as np
import scipy
import scipy.sparse

from bayestf.core.arrays import Array
from bayestf.numerics.solvers.base import CovarianceSolver, ErrorValues
from bayestf.numerics.spatial.matern import field_variance
from bayestf.numerics.spatial.solvers import Places
from bayestf.numerics.spatial.vecchia import nearest


class ExactKriging:
    """From all rows. `solver` is that of the errors alone."""

    def __init__(self, places: Places, points: Array, steps: Array, solver: CovarianceSolver, *, coupled: bool) -> None:
        lags = np.abs(places.steps[places.period][:, None] - steps)
        self._solver, self._related = solver, np.full(lags.shape, True) if coupled else lags == 0
        distances = scipy.spatial.distance.cdist(places.points, points)[self._related]
        self._pairs = places.covariance(distances, lags.ravel() if coupled else None)

    def __call__(self, values: ErrorValues) -> tuple[Any, Array]:
        """The weights, (new, rows), and the variances."""
        cross = np.zeros(self._related.shape)
        cross[self._related] = self._pairs.at(values)[0]
        weights = self._solver.at(values).solve(cross)
        return weights.T, np.maximum(field_variance(values) - np.einsum("ij,ij->j", cross, weights), 0)

    def prepared(self, values: ErrorValues, errors: Array) -> Array:
        """What `predicted` needs of errors (rows, k). It serves any new places."""
        return self._solver.at(values).solve(errors)

    def predicted(self, values: ErrorValues, prepared: Array) -> Array:
        """The weights times the errors, (new, k)."""
        rows = self._related.any(axis=1)
        cross = np.zeros((rows.sum(), self._related.shape[1]))
        cross[self._related[rows]] = self._pairs.at(values)[0]
        return cross.T @ prepared[rows]


class LocalKriging:
    """From the nearest rows of the same period; if periods are coupled, also of the nearest other one, and of any."""

    def __init__(self, places: Places, points: Array, steps: Array, count: int, *, coupled: bool) -> None:
        times, self._rows = places.steps[places.period], len(places.period)
        near = np.full((len(points), 2 * count if coupled else count), -1)
        for step in np.unique(steps):
            lags, new = np.abs(times - step), steps == step
            pools = [(lags == 0, count)]
            if coupled:
                closest = lags[lags > 0].min(initial=np.inf)
                pools += [(lags == closest, count - count // 2), (lags > closest, count // 2)]
            near[new] = np.hstack(
                [np.append(np.flatnonzero(pool), -1)[nearest(points[new], places.points[pool], k)] for pool, k in pools]
            )
        self._near, self._there = np.maximum(near, 0), near >= 0
        self._lower = i, j = np.tril_indices(near.shape[1] + 1, -1)
        where = np.concatenate([points[:, None], places.points[self._near]], axis=1)
        when = np.column_stack([steps, times[self._near]])
        distances = np.sqrt(sum((axis[:, i] - axis[:, j]) ** 2 for axis in where.transpose(2, 0, 1)))
        self._pairs = places.covariance(distances.ravel(), np.abs(when[:, i] - when[:, j]).ravel() if coupled else None)

    def __call__(self, values: ErrorValues) -> tuple[Any, Array]:
        (new, count), (i, j) = self._near.shape, self._lower
        cov = np.zeros((new, count + 1, count + 1))
        cov[:, i, j] = cov[:, j, i] = self._pairs.at(values)[0].reshape(new, -1)
        cross, between = cov[:, 1:, 0] * self._there, cov[:, 1:, 1:] * self._there[:, None] * self._there[..., None]
        between += (field_variance(values) + values.replicate) * np.eye(count)
        weights = np.linalg.solve(between, cross[..., None])[..., 0]
        starts = count * np.arange(new + 1)
        matrix = scipy.sparse.csr_array((weights.ravel(), self._near.ravel(), starts), (new, self._rows))
        return matrix, np.maximum(field_variance(values) - (cross * weights).sum(axis=1), 0)

    def prepared(self, values: ErrorValues, errors: Array) -> Array:
        return errors

    def predicted(self, values: ErrorValues, prepared: Array) -> Array:
        return self(values)[0] @ prepared
