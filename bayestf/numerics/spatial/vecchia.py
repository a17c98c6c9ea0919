"""Vecchia's (1988) approximation: each row is conditioned on a few near rows before it, in place of all of them.

Then V⁻¹ ≈ U'U for a sparse triangular U. The periods are taken in turn, and the rows of each from coarse to fine,
an order that Guinness (2018) found accurate. The covariance of each pair of rows that meet is worked out once.
"""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
import psutil
import scipy
import scipy.sparse

from bayestf.core.arrays import Array, Index
from bayestf.numerics.solvers.base import ErrorValues
from bayestf.numerics.spatial.matern import field_variance
from bayestf.numerics.spatial.solvers import Places

_PIECES = 8
"""Sums are made piece by piece, so that results do not depend on the number of threads."""


def nearest(points: Array, among: Array, count: int) -> Index:
    """(points, count) places among the others, nearest first, and -1 where there are no more."""
    if not len(among):
        return np.full((len(points), count), -1)
    found = scipy.spatial.KDTree(among).query(points, range(1, count + 1), workers=-1)[1]
    return np.where(found < len(among), found, -1)


def nearest_earlier(points: Array, count: int) -> Index:
    """As `nearest`, for each point among those before it."""
    found, first = np.full((len(points), count), -1), 1
    while first < len(points):
        last = min(2 * first, len(points))
        waiting, asked = np.arange(first, last), 2 * count
        while waiting.size:
            near = nearest(points[waiting], points[:last], asked)
            near[near >= waiting[:, None]] = -1
            found[waiting] = _valid_first(near)[:, :count]
            waiting, asked = waiting[(found[waiting, -1] < 0) & (asked < last)], 2 * asked
        first = last
    return found


def _valid_first(places: Index) -> Index:
    return np.take_along_axis(places, np.argsort(places < 0, axis=1, kind="stable"), axis=1)


def _coarse_to_fine(points: Array) -> Index:
    """An order near to the maximin one: each ever finer grid takes a point from every cell that has none yet."""
    level = np.full(len(points), np.inf)
    scaled = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() + 1e-300)
    for k in range(40):
        places = scaled * 2 ** (k / 2)
        cell = np.floor(places) @ (2.0**21) ** -np.arange(points.shape[1])
        order = np.lexsort((((places % 1 - 0.5) ** 2).sum(axis=1), level, cell))
        first = order[np.append(True, np.diff(cell[order]) != 0)]
        level[first] = np.minimum(level[first], k)
        if np.isinf(level).mean() < 0.05:
            break
    return np.argsort(level, kind="stable")


def _conditioning(places: Places, count: int, coupled: bool) -> tuple[Index, Index]:
    """The order of the rows, and each one's neighbours. Coupled periods add as many again, from those before."""
    rng, points = np.random.default_rng(0), places.points
    periods = np.split(np.arange(len(points)), np.flatnonzero(np.diff(places.period)) + 1)
    neighbours, order = np.full((len(points), count * (1 + coupled)), -1), []
    for t, rows in enumerate(periods):
        rows = rng.permutation(rows)
        order.append(rows := rows[_coarse_to_fine(points[rows])])
        neighbours[rows, :count] = np.append(rows, -1)[nearest_earlier(points[rows], count)]
        if coupled and t:
            last, older = periods[t - 1], np.arange(periods[max(t - 9, 0)][0], periods[t - 1][0])
            parts = ((last, count - count // 2), (older, count // 2))
            near = [np.append(pool, -1)[nearest(points[rows], points[pool], size)] for pool, size in parts]
            neighbours[rows, count:] = np.hstack(near)
    return np.concatenate(order), _valid_first(neighbours)


class Vecchia:
    """Each row's `members` are itself and then its neighbours."""

    def __init__(self, places: Places, count: int, *, coupled: bool) -> None:
        from bayestf.numerics.spatial import vecchia_kernels

        self.kernels, self.coupled, self.period, rows = vecchia_kernels, coupled, places.period, len(places.period)
        self.order, neighbours = _conditioning(places, count, coupled)
        self.members = np.column_stack([np.arange(rows), neighbours]).astype(np.int32)
        self.sizes = (self.members >= 0).sum(axis=1)
        together = self.matrix(np.ones(self.members.shape, np.float32))
        pairs = scipy.sparse.tril(together.T @ together, -1, "csr")
        pairs.sort_indices()
        width = self.members.shape[1]
        self.pair = np.zeros((rows, width * (width - 1) // 2), np.int32)
        self.each_piece(vecchia_kernels.find_pairs, pairs.indptr, pairs.indices)
        i, j, times = np.repeat(np.arange(rows), np.diff(pairs.indptr)), pairs.indices, places.steps[places.period]
        distances = np.sqrt(sum((axis[i] - axis[j]) ** 2 for axis in places.points.T))
        self.pairs = places.covariance(distances, np.abs(times[i] - times[j]) if coupled else None)

    def matrix(self, weights: Array) -> scipy.sparse.csr_array:
        there = self.members >= 0
        starts = np.append(0, np.cumsum(self.sizes)).astype(np.int32)
        return scipy.sparse.csr_array((weights[there], self.members[there], starts), (len(there),) * 2)

    def each_piece(self, kernel: Callable[..., Any], *arguments: Any) -> list[Any]:
        edges = np.linspace(0, len(self.members), _PIECES + 1).astype(int)
        with ThreadPoolExecutor(psutil.cpu_count() or 1) as threads:
            shared = (self.members, self.sizes, self.pair, *arguments)
            return list(threads.map(lambda span: kernel(*span, *shared), itertools.pairwise(edges)))

    def solver(self, data: Array) -> "VecchiaSolver":
        return VecchiaSolver(self, np.ascontiguousarray(data))


class VecchiaSolver:
    def __init__(self, graph: Vecchia, data: Array) -> None:
        self.graph, self.data = graph, data

    def at(self, values: ErrorValues) -> "VecchiaPrecision":
        return VecchiaPrecision(self.graph, self.data, values)


class VecchiaPrecision:
    """See `base.Precision`."""

    def __init__(self, graph: Vecchia, data: Array, values: ErrorValues) -> None:
        self._graph, self._data, self._own = graph, data, float(field_variance(values) + values.replicate)
        self._cov, self._pullback = graph.pairs.at(values)
        self._weights = np.zeros(graph.members.shape)
        if not all(graph.each_piece(graph.kernels.regress, self._cov, self._own, self._weights)):
            raise np.linalg.LinAlgError("the covariance is not positive definite")
        self._root = graph.matrix(self._weights)
        self.logdet = -2 * np.log(self._weights[:, 0]).sum()

    @cached_property
    def _white(self) -> Array:
        return self._root @ self._data

    @cached_property
    def gram(self) -> Array:
        return self._white.T @ self._white

    def gradient(self, moment: Array) -> ErrorValues:
        arguments = (self._cov, self._own, self._weights, self._data, self._white @ moment)
        pieces = self._graph.each_piece(self._graph.kernels.differentiate, *arguments)
        return self._pullback(np.sum([piece[0] for piece in pieces], axis=0), sum(piece[1] for piece in pieces))

    def whiten(self, columns: Array) -> Array:
        return self._root @ columns

    def diagonal(self) -> Array:
        return self._weights[:, 0]

    def colour(self, columns: Array) -> Array:
        order, coloured = self._graph.order, np.empty_like(columns)
        coloured[order] = scipy.sparse.linalg.spsolve_triangular(self._root[order][:, order], columns[order])
        return coloured

    def solve(self, columns: Array) -> Array:
        return self._root.T @ (self._root @ columns)

    @cached_property
    def _inverse(self) -> scipy.sparse.csr_array:
        return (self._root.T @ self._root).tocsr()

    def entries(self, i: Index, j: Index) -> Array:
        i, j = np.broadcast_arrays(i, j)
        if (i == j).all():
            return np.bincount(self._root.indices, self._root.data**2)[i]
        return self._inverse[i.ravel(), j.ravel()].reshape(i.shape)

    def period_logdets(self) -> Array | None:
        return None if self._graph.coupled else np.bincount(self._graph.period, -2 * np.log(self._weights[:, 0]))
