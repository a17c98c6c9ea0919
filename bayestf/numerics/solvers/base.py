"""The covariance V of the errors of all rows, what a likelihood needs of it, and V for weighted rows.

Rows lie in cells (period t, series s). Cov(e_ts, e_uv) = serial^|t-u| · Ω_sv, and rows that share a
cell each add independent noise of variance `replicate`. A single series may be ARMA instead, and
the series' best average may have a serial correlation of its own. Random effects are integrated out, so each of their
terms adds ZΓZ' to V.
"""

import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from bayestf.core.arrays import Array, Index, in_pieces

_MOST_BYTES = 200e6
"""That a `RememberingSolver` keeps."""


class ErrorValues(NamedTuple):
    """The values that fix V, or the gradient of something with respect to them."""

    cov: Array
    serial: float = 0.0
    replicate: float = 0.0
    arma: Array = np.zeros((2, 0))
    """The ar and the ma coefficients, padded with zeros. Ω is the variance of the process itself."""
    random: Mapping[str, Array] = {}
    """Γ of each term of random effects."""
    field: Array = np.zeros(0)
    """Of Matérn errors: variance, range and ν, then the persistent field's variance and range. A gradient is in
    their logarithms. `serial` then applies to the first field alone, and `replicate` is the nugget.
    """
    shared_serial: float | None = None
    """If it is given, the series' best average has this correlation, and `serial` is that of the departures from it."""

    @property
    def serial_of_average(self) -> float:
        return self.serial if self.shared_serial is None else self.shared_serial


def best_weights(cov: Array) -> tuple[Array, float]:
    """The weights of the least noisy average of the series, and its variance."""
    sums = np.linalg.solve(cov, np.ones(len(cov)))
    return sums / sums.sum(), 1 / sums.sum()


def pairs_within(level: Index, reach: int) -> tuple[Index, Index]:
    """All pairs of places i and j among sorted levels, where j's level is i's or at most `reach` before it."""
    first, last = np.searchsorted(level, level - reach), np.searchsorted(level, level, "right")
    i = np.repeat(np.arange(len(level)), last - first)
    return i, np.arange(len(i)) + np.repeat(last - np.cumsum(last - first), last - first)


def piece_by_piece(entries: Callable[[Index, Index], Array], i: Index, j: Index, width: int) -> Array:
    """`entries` at indices that broadcast, where it needs `width` numbers for each index."""
    dimensions = max(i.ndim, j.ndim, 1)
    left, right = (own.reshape((1,) * (dimensions - own.ndim) + own.shape) for own in (i, j))
    length = max(len(left), len(right))
    count = min(length, 1 + max(i.size, j.size) * width // 4_000_000)
    found = [
        entries(left[piece] if len(left) > 1 else left, right[piece] if len(right) > 1 else right)
        for piece in np.array_split(np.arange(length), count)
    ]
    return np.concatenate(found).reshape(np.broadcast_shapes(i.shape, j.shape))


@dataclass(frozen=True)
class Layout:
    """Where the rows lie. They are sorted by period, then series."""

    period: Index
    series: Index
    steps: Index
    n_series: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.steps), self.n_series

    @cached_property
    def cell(self) -> Index:
        """Each row's place in the flattened (period, series) grid."""
        return self.period * self.n_series + self.series

    @cached_property
    def counts(self) -> Index:
        """Rows in each cell, (periods, series)."""
        return np.bincount(self.cell, minlength=len(self.steps) * self.n_series).reshape(self.shape)

    @cached_property
    def period_starts(self) -> Index:
        return np.searchsorted(self.period, np.arange(len(self.steps)))

    @cached_property
    def replicates(self) -> int:
        """How many rows share their cell with an earlier one."""
        return int((np.diff(self.cell) == 0).sum())

    def same_within_periods(self, columns: Array) -> bool:
        """Whether all rows of each period agree in these columns."""
        inner = np.flatnonzero(np.diff(self.period) == 0)
        pieces = in_pieces(inner, 1000)
        return all(np.array_equal(columns[rows], columns[rows + 1]) for rows in pieces)


class Precision(Protocol):
    """V⁻¹ at given values, for the data matrix D that its `CovarianceSolver` holds."""

    logdet: float
    """log |V|"""

    @property
    def gram(self) -> Array:
        """D'V⁻¹D"""

    def gradient(self, moment: Array) -> ErrorValues:
        """The gradient of -(log |V| + tr(moment · gram)) / 2, with the symmetric `moment` held."""

    def solve(self, columns: Array) -> Array:
        """V⁻¹ times a matrix of shape (rows, k)."""

    def entries(self, i: Index, j: Index) -> Array:
        """V⁻¹[i, j], with the indices broadcast."""


@runtime_checkable
class ByPeriod(Protocol):
    """A `Precision` that is quick to take apart by period."""

    def period_logdets(self) -> Array | None:
        """For each period, minus the log determinant of its diagonal block of V⁻¹; None if that is not quick."""


class CovarianceSolver(Protocol):
    """A way to work with V that suits one layout, with its sums over the data made once."""

    def at(self, values: ErrorValues) -> Precision: ...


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


class RememberingSolver:
    """A cache around a solver for the length of one fit, which comes back to the same values again and again.

    It keeps the last precision, and D'V⁻¹D at all values. The steps that measure a fit's curvature then also say how
    its coefficients and their variances move.
    """

    def __init__(self, solver: CovarianceSolver) -> None:
        self._solver, self._grams, self._bytes = solver, dict[bytes, Array](), 0
        self._last: tuple[bytes, Precision] | None = None

    def at(self, values: ErrorValues) -> Precision:
        key = _key(values)
        if self._last is None or self._last[0] != key:
            self._last = key, self._solver.at(values)
            if key not in self._grams and self._bytes < _MOST_BYTES:
                self._grams[key] = gram = self._last[1].gram
                self._bytes += gram.nbytes + len(key)
        return self._last[1]

    def gram(self, values: ErrorValues) -> Array:
        known = self._grams.get(_key(values))
        return self.at(values).gram if known is None else known


def _key(values: ErrorValues) -> bytes:
    return pickle.dumps(values)
