"""Weighted rows: V = S·V₀·S, where the diagonal S holds each row's relative standard deviation."""

from collections.abc import Callable

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.numerics.solvers.base import CovarianceSolver, ErrorValues, Precision


class ScaledSolver:
    def __init__(self, base: Callable[[Array], CovarianceSolver], sd: Array, data: Array) -> None:
        self._base, self._sd = base(data / sd[:, None]), sd

    def at(self, values: ErrorValues) -> Precision:
        return _ScaledPrecision(self._base.at(values), self._sd)


class _ScaledPrecision:
    def __init__(self, base: Precision, sd: Array) -> None:
        self._base, self._sd, self.logdet = base, sd, base.logdet + 2 * np.log(sd).sum()

    @property
    def gram(self) -> Array:
        return self._base.gram

    def gradient(self, moment: Array) -> ErrorValues:
        return self._base.gradient(moment)

    def solve(self, columns: Array) -> Array:
        return self._base.solve(columns / self._sd[:, None]) / self._sd[:, None]

    def entries(self, i: Index, j: Index) -> Array:
        return self._base.entries(i, j) / (self._sd[i] * self._sd[j])
