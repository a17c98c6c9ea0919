"""A penalized regression in well-conditioned coordinates, with no more columns than the data can tell apart.

For y = Wα + Zb + e, with α unpenalized: W = Q_f·triangle, and the parts of Z and y that W cannot fit
are Q_z·loadings and ỹ. Likelihoods then work on the data matrix D = [Q_f, Q_z, ỹ]. A driver shared by
all series needs at most one column of Q_z for each period, however many days it has.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from bayestf.core.arrays import Array, Index

_MOST_KEPT = 10_000_000


class DependentColumn(Exception):
    """An unpenalized column is a combination of those before it."""

    def __init__(self, column: int) -> None:
        self.column = column


@dataclass(frozen=True)
class Reduction:
    data: Array
    """D, of shape (rows, n_flat + rank + 1)."""
    triangle: Array
    loadings: Array
    """(rank, penalized)"""
    projection: Array
    """Q_f'[Z, y], which was taken out of Z and y."""
    intercepts: scipy.sparse.csr_array
    """D's first columns again, if they are those of many series; or else none."""

    def times(self, weights: Array) -> Array:
        """D's first columns, as many as there are `weights`, times those."""
        first = self.intercepts.shape[1]
        product = self.data[:, first : len(weights)] @ weights[first:]
        return product + self.intercepts @ weights[:first] if first else product

    def collect(self, columns: Array, width: int) -> Array:
        """The products of so many of D's first columns with these."""
        first = self.intercepts.shape[1]
        product = self.data[:, first:width].T @ columns
        return np.concatenate([self.intercepts.T @ columns, product]) if first else product

    def less_flat(self, columns: Array) -> Array:
        """What the unpenalized columns cannot fit of these."""
        return columns - self.times(self.collect(columns, self.n_flat))

    @property
    def n_flat(self) -> int:
        return len(self.triangle)

    @cached_property
    def flat_logdet(self) -> float:
        """log |W'W|"""
        return 2 * np.log(np.abs(self.triangle.diagonal())).sum()

    @cached_property
    def expansion(self) -> Array:
        """From the working coefficients c = (Q_f's, b) to those of D's columns before ỹ."""
        flat = self.n_flat
        expansion = np.eye(flat + len(self.loadings), flat + self.loadings.shape[1])
        expansion[flat:, flat:] = self.loadings
        return expansion

    def expanded(self, gram: Array) -> Array:
        """expansion' · gram · expansion, without the work on its block that is the identity."""
        flat = self.n_flat
        half = np.hstack([gram[:, :flat], gram[:, flat:] @ self.loadings])
        return np.vstack([half[:flat], self.loadings.T @ half[flat:]])

    @cached_property
    def restoration(self) -> tuple[Array, Array]:
        """The matrix and the shift that take c back to (α, b)."""
        flat, width = self.n_flat, self.loadings.shape[1]
        back = np.linalg.inv(self.triangle)
        matrix = np.eye(flat + width)
        matrix[:flat] = np.hstack([back, -back @ self.projection[:, :-1]])
        return matrix, np.pad(back @ self.projection[:, -1], (0, width))


def reduce_regression(
    intercepts: scipy.sparse.csr_array, flat: Array, penalized: Callable[[Index], Array], y: Array, blocks: Index
) -> Reduction:
    """Reduce W, Z and y. W is the `intercepts`, which are indicators of rows, and then `flat`, which is overwritten.

    `penalized` gives rows of Z, which is held whole only if it is small.
    `blocks` numbers its groups of columns that share units.
    """
    own, basis, triangle = _orthonormal(intercepts, flat)
    n_own, n_flat = own.shape[1], len(triangle)
    pieces = [slice(rows[0], rows[-1] + 1) for rows in np.array_split(np.arange(len(y)), _pieces(len(y), len(blocks)))]
    projection = np.zeros((n_flat, len(blocks) + 1))
    for rows in pieces:
        part = np.column_stack([penalized(np.r_[rows]), y[rows]])
        projection[n_own:] += basis[rows].T @ part
        if n_own:
            projection[:n_own] += own[rows].T @ part

    def rest(rows: slice) -> Array:
        part = penalized(np.r_[rows]) - basis[rows] @ projection[n_own:, :-1]
        return part - own[rows] @ projection[:n_own, :-1] if n_own else part

    gram = np.zeros((len(blocks), len(blocks)))
    kept = list(map(rest, pieces)) if len(y) * len(blocks) <= _MOST_KEPT else []
    for part in kept or map(rest, pieces):
        gram += part.T @ part
    to_basis, loadings = _row_space(gram, blocks)
    data = np.zeros((len(y), n_flat + len(loadings) + 1))
    data[own.nonzero()], data[:, n_own:n_flat] = own.data, basis
    data[:, -1] = y - own @ projection[:n_own, -1] - basis @ projection[n_own:, -1]
    for rows, part in zip(pieces, kept or map(rest, pieces), strict=True):
        data[rows, n_flat:-1] = part @ to_basis
    return Reduction(data, triangle, loadings, projection, own)


def _pieces(rows: int, columns: int) -> int:
    return min(1 + rows * columns // 500_000, rows)


def _orthonormal(intercepts: scipy.sparse.csr_array, flat: Array) -> tuple[scipy.sparse.csr_array, Array, Array]:
    """Q_f for the intercepts and for the other columns, and the triangle that takes them back."""
    sizes, norms = np.sqrt(intercepts.sum(axis=0)), np.linalg.norm(flat, axis=0)
    if not sizes.all():
        raise DependentColumn(int(sizes.argmin()))
    own = intercepts.copy()
    own.data /= sizes[own.indices]
    along = np.zeros((len(sizes), flat.shape[1]))
    for _ in range(2 if len(sizes) else 0):  # the second pass takes out what rounding left of a large mean
        along += (step := own.T @ flat)
        flat -= own @ step
    basis, triangle = scipy.linalg.qr(flat, mode="economic", overwrite_a=True, check_finite=False)
    dependent = np.flatnonzero(np.abs(triangle.diagonal()) <= 1e-9 * norms[: len(triangle)])
    if dependent.size or len(norms) > len(triangle):
        raise DependentColumn(len(sizes) + (int(dependent[0]) if dependent.size else len(triangle)))
    return own, basis, np.block([[np.diag(sizes), along], [0 * along.T, triangle]])


def _row_space(gram: Array, blocks: Index) -> tuple[Array, Array]:
    """From Z'Z: the matrix that takes Z to orthonormal columns Q_z, and the loadings that take those back."""
    if not blocks.size:
        return np.zeros((0, 0)), np.zeros((0, 0))
    scale = np.sqrt(np.bincount(blocks, gram.diagonal()))[blocks]
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    keep = values > 1e-13 * values[-1]
    root, vectors = np.sqrt(values[keep]), vectors[:, keep]
    # Triangular loadings confine the columns whose prior variance can be huge to the first rows, where it
    # cannot swamp the rest: single coefficients first, then each curve from its smoothest shape on.
    order = np.argsort(np.bincount(blocks)[blocks] > 1, kind="stable")
    rotation, loadings = np.linalg.qr(((vectors * root).T * scale)[:, order])
    return (vectors / root / scale[:, None]) @ rotation, np.ascontiguousarray(loadings[:, np.argsort(order)])
