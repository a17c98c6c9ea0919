"""The local block of an arrow for fields, whose levels have as many values as rows: H = I + L'WL, where K = LL'.

All of it follows from B = I + √W·K·√W, which takes no product of large matrices (Rasmussen and Williams 2006, 3.4).
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from bayestf.core.arrays import Array
from bayestf.numerics.linalg import add_to_diagonal

LEAST_WIDTH = 100
_MOST_INFORMATION = 1e4
"""Of a row, over that of its prior. Beyond this, the differences below would lose digits."""


def suits(cov: Array | None, weights: Array) -> bool:
    if cov is None or len(cov) < LEAST_WIDTH:
        return False
    return bool(weights.min() > 0 and weights.max() * cov[0, 0] < _MOST_INFORMATION)


class WideLevel:
    def __init__(self, root: Array, cov: Array | None, weights: Array) -> None:
        assert cov is not None
        self._root, self._cov, self._scales = root, cov, np.sqrt(weights)[:, None]
        scaled = cov * self._scales
        scaled *= self._scales.T
        self._factor, failed = lapack.dpotrf(add_to_diagonal(scaled, 1.0).T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self.logdet = 2 * np.log(self._factor.diagonal()).sum()

    def solve(self, values: Array) -> Array:
        """H⁻¹ times a matrix."""
        if not values.size:
            return values
        solved = lapack.dpotrs(self._factor, self._scales * (self._root @ values), lower=True)[0]
        return values - self._root.T @ (self._scales * solved)

    @cached_property
    def _inverse(self) -> Array:
        """B⁻¹'s upper triangle."""
        return lapack.dpotri(self._factor, lower=True)[0].T

    @property
    def variances(self) -> Array:
        """The diagonal of LH⁻¹L'."""
        return np.clip((1 - self._inverse.diagonal()) / self._scales[:, 0] ** 2, 0, self._cov.diagonal())

    @property
    def marginal_precision(self) -> Array:
        """The upper triangle of (K + W⁻¹)⁻¹, which is L⁻ᵀ(I - H⁻¹)L⁻¹."""
        scaled = self._inverse * self._scales
        scaled *= self._scales.T
        return scaled

    @property
    def edf(self) -> float:
        """tr(I - H⁻¹)"""
        return float(len(self._cov) - self._inverse.trace())
