"""Draws of a Matérn field that can be read at any places, a few at a time: sums of waves of random frequencies.

The Matérn's spectrum is Student's t with 2ν degrees of freedom. Over the choice of frequencies the covariance is exact.
"""

import math

import numpy as np
from scipy.special import gammainc, gammaincinv

from bayestf.core.arrays import Array
from bayestf.numerics.solvers.base import ErrorValues
from bayestf.numerics.spatial.matern import carried

_WAVES = 256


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
