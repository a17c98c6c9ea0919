"""A Matérn field at new places: kriging from the errors of the fitted rows, and draws from its prior.

Kriging gives the weights on those errors, and the variance that is left.

A draw is a sum of waves of random frequencies, so it can be read at any places, a few at a time.
The Matérn's spectrum is Student's t with 2ν degrees of freedom. Over the choice of frequencies the covariance is exact.
"""

import math
from typing import Any

import numpy as np
import scipy
import scipy.sparse
from scipy.special import gammainc, gammaincinv

from bayestf.core.arrays import Array
from bayestf.numerics.solvers.base import CovarianceSolver, ErrorValues
from bayestf.numerics.spatial.matern import carried, field_variance
from bayestf.numerics.spatial.solvers import Places
from bayestf.numerics.spatial.vecchia import nearest

_WAVES = 256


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


class _Waves:
    """With standard normal amplitudes, their sum has this variance, range and ν."""

    def __init__(
        self, variance: float, scale: float, nu: float, centre: Array, spacing: float, rng: np.random.Generator
    ) -> None:
        # Short waves are all that kriging leaves. So half are spread evenly over the spectrum's mass, and half over its
        # logarithm, down to a hundredth of the sites' spacing. Each has a stratum of its own.
        least = np.clip(gammainc(nu, (spacing / 100 / scale) ** 2 / 2), 1e-100, 0.01)
        even, logarithmic = (np.arange(_WAVES // 2) + rng.random((2, _WAVES // 2))) / (_WAVES // 2)
        masses = np.append(even, least**logarithmic)
        weights = 1 / (1 - (masses >= least) / (masses * np.log(least)))
        chi_squares = np.maximum(2 * gammaincinv(nu, masses), 1e-30)
        self._centre, self._sizes = centre, np.sqrt(variance * weights / weights.sum()).astype(np.float32)
        self._frequencies = rng.standard_normal((len(centre), _WAVES)) / np.sqrt(chi_squares) / scale

    def __call__(self, points: Array) -> Array:
        """(points, 2·waves). Single precision is several times as fast, and its error is lost among the draws'."""
        phases = ((points - self._centre) @ self._frequencies).astype(np.float32)
        return np.hstack([np.cos(phases) * self._sizes, np.sin(phases) * self._sizes])


class RandomField:
    """`size` draws from the prior, at any of some sorted `steps` of time. Reading those in order is quickest."""

    def __init__(
        self, values: ErrorValues, centre: Array, spacing: float, steps: Array, size: int, rng: np.random.Generator
    ) -> None:
        variance, scale, nu, lasting, lasting_scale = values.field
        self._steps, self._serial, self._size = steps, values.serial, size
        self._passing = _Waves(variance, scale, nu, centre, spacing, rng)
        self._lasting = _Waves(lasting, lasting_scale, nu, centre, spacing, rng) if lasting else None
        self._seed = int(rng.integers(2**62))
        self._lasting_amplitudes = self._fresh(len(steps))
        self._place, self._amplitudes = 0, self._fresh(0)

    def _fresh(self, place: int) -> Array:
        return np.random.default_rng([self._seed, place]).standard_normal((2 * _WAVES, self._size), np.float32)

    def _move_to(self, place: int) -> None:
        if place != self._place and not self._serial:
            self._place, self._amplitudes = place, self._fresh(place)
        if place < self._place:
            self._place, self._amplitudes = 0, self._fresh(0)
        while self._place < place:
            self._place += 1
            carry = float(carried(self._serial, self._steps[self._place] - self._steps[self._place - 1]))
            self._amplitudes = carry * self._amplitudes + math.sqrt(1 - carry**2) * self._fresh(self._place)

    def at(self, points: Array, step: float) -> Array:
        """(points, size)"""
        self._move_to(int(np.searchsorted(self._steps, step)))
        field = self._passing(points) @ self._amplitudes
        return field + self._lasting(points) @ self._lasting_amplitudes if self._lasting else field
