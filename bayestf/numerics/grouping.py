"""The design Z of random effects that are independent between the levels of a group."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from bayestf.core.arrays import Array, Index


@dataclass(frozen=True, eq=False)
class Grouping:
    """Row i gets `columns[i] · effects[level[i]]`. Effects have the shape (levels, width, k)."""

    level: Index
    """-1 for a row of no known level, which gets nothing."""
    levels: int
    columns: Array

    @property
    def width(self) -> int:
        return self.columns.shape[1]

    @property
    def size(self) -> int:
        return self.levels * self.width

    @cached_property
    def matrix(self) -> scipy.sparse.csr_array:
        """Z"""
        places = np.maximum(self.level, 0)[:, None] * self.width + np.arange(self.width)
        values, starts = self.columns * (self.level >= 0)[:, None], self.width * np.arange(len(self.level) + 1)
        return scipy.sparse.csr_array((values.ravel(), places.ravel(), starts), (len(self.level), self.size))

    @cached_property
    def _transposed(self) -> scipy.sparse.csr_array:
        return self.matrix.T.tocsr()

    @cached_property
    def rows(self) -> list[Index]:
        """The rows of each level."""
        return np.split(np.argsort(self.level, kind="stable"), np.cumsum(self.counts)[:-1])

    @cached_property
    def counts(self) -> Index:
        return np.bincount(self.level, minlength=self.levels)

    def spread(self, effects: Array) -> Array:
        """Z times the effects: (rows, k)."""
        return self.matrix @ effects.reshape(self.size, -1)

    def collect(self, columns: Array) -> Array:
        """Z' times a matrix (rows, k), in the shape of effects."""
        return (self._transposed @ columns).reshape(self.levels, self.width, -1)

    def prior_variances(self, cov: Array) -> Array:
        """The variance that each row gets from a new level, whose effects have this covariance."""
        return ((self.columns @ cov) * self.columns).sum(axis=1)
