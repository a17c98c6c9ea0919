"""The loops of `vecchia`, compiled by Numba and cached on disk. Each works on the rows from `first` to `last`.

`pair[i]` holds the place in `cov` of each pair of the row's members, as a lower triangle row by row.
"""

import math

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.numerics.compiled import compiled


@compiled
def find_pairs(first: int, last: int, members: Index, sizes: Index, pair: Index, starts: Index, others: Index) -> None:
    for i in range(first, last):
        place = 0
        for a in range(1, sizes[i]):
            for b in range(a):
                high, low = max(members[i, a], members[i, b]), min(members[i, a], members[i, b])
                pair[i, place] = starts[high] + np.searchsorted(others[starts[high] : starts[high + 1]], low)
                place += 1


@compiled
def _factor(count: int, pair: Index, cov: Array, own: float, factor: Array) -> bool:
    """Cholesky's factor of the neighbours' covariance, with the reciprocals of its diagonal."""
    for a in range(count):
        start, left = a * (a + 1) // 2 + 1, own
        for b in range(a):
            factor[a, b] = cov[pair[start + b]]
        for b in range(a):
            total = factor[a, b]
            for k in range(b):
                total -= factor[a, k] * factor[b, k]
            factor[a, b] = total * factor[b, b]
            left -= factor[a, b] ** 2
        if not left > 0:
            return False
        factor[a, a] = 1 / math.sqrt(left)
    return True


@compiled
def _solve(count: int, factor: Array, vector: Array) -> float:
    """Solve in place, and return the quadratic form."""
    square = 0.0
    for a in range(count):
        total = vector[a]
        for k in range(a):
            total -= factor[a, k] * vector[k]
        vector[a] = total * factor[a, a]
        square += vector[a] ** 2
    for a in range(count - 1, -1, -1):
        solved = vector[a] * factor[a, a]
        vector[a] = solved
        for k in range(a):
            vector[k] -= factor[a, k] * solved
    return square


@compiled
def regress(
    first: int, last: int, members: Index, sizes: Index, pair: Index, cov: Array, own: float, weights: Array
) -> bool:
    """Each row of U: one and minus the regression on the neighbours, over the standard deviation that is left."""
    factor, vector = np.zeros((members.shape[1], members.shape[1])), np.zeros(members.shape[1])
    for i in range(first, last):
        count = sizes[i] - 1
        if not _factor(count, pair[i], cov, own, factor):
            return False
        for a in range(count):
            vector[a] = cov[pair[i, a * (a + 1) // 2]]
        left = own - _solve(count, factor, vector)
        if not left > 0:
            return False
        weights[i, 0] = 1 / math.sqrt(left)
        for a in range(count):
            weights[i, a + 1] = -vector[a] * weights[i, 0]
    return True


@compiled
def differentiate(
    first: int,
    last: int,
    members: Index,
    sizes: Index,
    pair: Index,
    cov: Array,
    own: float,
    weights: Array,
    data: Array,
    weighted: Array,
) -> tuple[Array, float]:
    """The gradient in `cov` and in `own`, where `weighted` is U·D·moment.

    For a row u of U and its whitened data w, that in the members' covariance is (w'Mw - 1)/2·uu' + gu', with
    g the neighbours' inverse covariance times their D·M·w.
    """
    factor, vector = np.zeros((members.shape[1], members.shape[1])), np.zeros(members.shape[1] + 1)
    grad_cov, grad_own = np.zeros(len(cov)), 0.0
    for i in range(first, last):
        size, u, square = sizes[i], weights[i], 0.0
        for a in range(size):
            total = 0.0
            for k in range(data.shape[1]):
                total += data[members[i, a], k] * weighted[i, k]
            vector[a] = total
            square += total * u[a]
        _factor(size - 1, pair[i], cov, own, factor)
        _solve(size - 1, factor, vector[1:])
        vector[0], place = 0.0, 0
        for a in range(size):
            vector[a] += (square - 1) / 2 * u[a]
            grad_own += vector[a] * u[a]
            for b in range(a):
                grad_cov[pair[i, place]] += vector[a] * u[b] + vector[b] * u[a]
                place += 1
    return grad_cov, grad_own
