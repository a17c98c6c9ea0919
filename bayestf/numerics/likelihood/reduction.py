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

from bayestf.core.arrays import Array, Index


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

    @cached_property
    def restoration(self) -> tuple[Array, Array]:
        """The matrix and the shift that take c back to (α, b)."""
        flat, width = self.n_flat, self.loadings.shape[1]
        back = np.linalg.inv(self.triangle)
        matrix = np.eye(flat + width)
        matrix[:flat] = np.hstack([back, -back @ self.projection[:, :-1]])
        return matrix, np.pad(back @ self.projection[:, -1], (0, width))


def reduce_regression(flat: Array, penalized: Callable[[Index], Array], y: Array, blocks: Index) -> Reduction:
    """Reduce W, which is overwritten, Z and y.

    `penalized` gives rows of Z, which is never held whole. `blocks` numbers its groups of columns that share units.
    """
    norms = np.linalg.norm(flat, axis=0)
    basis, triangle = scipy.linalg.qr(flat, mode="economic", overwrite_a=True, check_finite=False)
    dependent = np.flatnonzero(np.abs(triangle.diagonal()) <= 1e-9 * norms[: len(triangle)])
    if dependent.size or len(norms) > len(triangle):
        raise DependentColumn(int(dependent[0]) if dependent.size else len(triangle))
    pieces = np.array_split(np.arange(len(y)), 1 + len(y) * len(blocks) // 500_000)
    projection = np.column_stack([sum(basis[rows].T @ penalized(rows) for rows in pieces), basis.T @ y])

    def rest(rows: Index) -> Array:
        return penalized(rows) - basis[rows] @ projection[:, :-1]

    gram = np.zeros((len(blocks), len(blocks)))
    for part in map(rest, pieces):
        gram += part.T @ part
    to_basis, loadings = _row_space(gram, blocks)
    data = np.empty((len(y), len(norms) + len(loadings) + 1))
    data[:, : len(norms)] = basis
    data[:, -1] = y - basis @ projection[:, -1]
    for rows in pieces:
        data[rows, len(norms) : -1] = rest(rows) @ to_basis
    return Reduction(data, triangle, loadings, projection)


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
