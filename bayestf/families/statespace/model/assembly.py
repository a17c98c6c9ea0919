"""From the parameters θ to the system's matrices, which are linear in them, and back for gradients."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import scipy.sparse

from bayestf.core.arrays import Array
from bayestf.families.statespace.model.linear import Linear
from bayestf.numerics.kalman.filter import Kalman, System


class Assembly:
    """The covariates c and d, which may reach beyond the data, become part of U and A."""

    def __init__(self, matrices: Mapping[str, Linear], c: Array, d: Array, tinitx: int) -> None:
        edges = np.cumsum([0, *(len(matrix.labels) for matrix in matrices.values())])
        parts = {}
        for (key, matrix), first in zip(matrices.items(), edges, strict=False):
            slopes = matrix.slopes @ scipy.sparse.eye_array(len(matrix.labels), edges[-1], k=first)
            parts[key] = (matrix.fixed.shape, scipy.sparse.hstack([matrix.fixed.reshape(-1, 1), slopes], "csr"))
        for key, effects, values in (("U", "C", c), ("A", "D", d)):
            if values.size:
                total = _times(*parts[key], np.ones((len(values), 1))) + _times(*parts[effects], values)
                parts[key] = ((len(values), *parts[key][0][1:]), total)
        shapes, maps = zip(*(parts[key] for key in System._fields[:8]), strict=True)
        whole = scipy.sparse.vstack(maps, "csr")
        self._fixed, self._slopes = whole[:, [0]].toarray().ravel(), whole[:, 1:]
        self._slopes = self._slopes.toarray() if math.prod(whole.shape) < 20_000 else self._slopes
        self._transposed, self._at_first = self._slopes.T, bool(tinitx)
        spans = itertools.starmap(slice, itertools.pairwise(np.cumsum([0, *map(math.prod, shapes)]).tolist()))
        self._pieces = list(zip(spans, shapes, strict=True))

    def _split(self, entries: Array) -> tuple[Array, ...]:
        return tuple([entries[span].reshape(shape) for span, shape in self._pieces])

    def system(self, theta: Array) -> System:
        return System._make((*self._split(self._fixed + self._slopes @ theta), self._at_first))

    def loglik(self, theta: Array, y: Array) -> tuple[float, Array]:
        """With its exact gradient."""
        kalman, grad = Kalman(self.system(theta), y), np.zeros(len(self._fixed))
        kalman.smooth_into(self._split(grad))
        return kalman.loglik, self._transposed @ grad


def _times(shape: tuple[int, ...], entries: scipy.sparse.csr_array, values: Array) -> scipy.sparse.csr_array:
    """The entries of matrix[t]·values[t] for every step, from those of the matrix."""
    t, i, j = np.indices((len(values), *shape[1:])).reshape(3, -1)
    places = (t * shape[1] + i, np.ravel_multi_index((np.minimum(t, shape[0] - 1), i, j), shape))
    return scipy.sparse.csr_array((values[t, j], places), (len(values) * shape[1], math.prod(shape))) @ entries
