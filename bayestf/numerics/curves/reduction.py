"""All that a likelihood needs of noisy curves z = Ax + ε, ε ~ N(0, σ²R), in as many numbers as there are functions.

With R^(-1/2)·A = QF, the projection s = Q'R^(-1/2)·z is Fx plus white noise, and the rest of z is white noise alone.
"""

from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array, Index, in_pieces
from bayestf.core.curves import Observed


class Reduced(NamedTuple):
    """A subject with fewer points than functions has rows of zeros in F and s."""

    projections: Array
    """s, (subjects, functions)"""
    pattern: Index
    """Each subject's place among the `loads`."""
    rest: Array
    """The sum of squares that the functions cannot fit."""
    counts: Index
    logdet: Array
    """log |R|"""
    loads: Array
    """F for each pattern of positions."""

    @property
    def width(self) -> int:
        return self.projections.shape[1]

    def take(self, subjects: Index) -> "Reduced":
        return Reduced._make((*(part[subjects] for part in self[:-1]), self.loads))

    def noise_loglik(self, variance: float) -> Array:
        """For each subject, what the density has besides that of s."""
        if not self.width or not variance:
            return np.zeros(len(self.rest))
        spare = self.counts - self.width
        return -0.5 * (spare * np.log(2 * np.pi * variance) + self.rest / variance + self.logdet)

    def redrawn(self, scores: Array, variance: float, rng: np.random.Generator) -> "Reduced":
        """Of new curves with these scores, at the same positions."""
        noise = rng.normal(0, variance**0.5, scores.shape) * (np.arange(self.width) < self.counts[:, None])
        rest = variance * rng.gamma(np.maximum(self.counts - self.width, 0) / 2, 2)
        return self._replace(projections=times(self.loads, self.pattern, scores) + noise, rest=rest)


def nothing(subjects: int) -> Reduced:
    """In place of a response that is not known."""
    zeros = np.zeros(subjects, int)
    return Reduced(np.zeros((subjects, 0)), zeros, zeros, zeros, zeros, np.zeros((1, 0, 0)))


def times(matrices: Array, which: Index, vectors: Array) -> Array:
    """Each vector's own matrix times that vector."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    pieces = in_pieces(np.arange(len(which)), 2_000_000, matrices[0].size)
    return np.concatenate([np.einsum("uij,uj->ui", matrices[which[rows]], vectors[rows]) for rows in pieces])


def distinct_rows(rows: Index) -> tuple[Index, Index]:
    """The distinct rows, and each row's place among them."""
    if (rows == rows[0]).all():
        return rows[:1], np.zeros(len(rows), int)
    as_bytes = np.ascontiguousarray(rows, ">u8").view(f"S{8 * rows.shape[1]}")[:, 0]  # these sort far faster
    _, first, place = np.unique(as_bytes, return_index=True, return_inverse=True)
    return rows[first], place


def reduce_curves(curves: Observed, functions: Array) -> Reduced:
    """`functions` is (positions, functions), and the curves are centred."""
    size, width = len(curves.counts), functions.shape[1]
    projections, pattern = np.zeros((size, width)), np.zeros(size, int)
    rest, logdet = np.zeros((2, size))
    loads: list[Array] = []
    for members, places, values in curves.batches(width):
        distinct, own = distinct_rows(places)
        design = functions[distinct]
        if curves.correlation is not None:
            root = np.linalg.cholesky(curves.correlation[distinct[:, :, None], distinct[:, None]])
            whiten, logdet[members] = np.linalg.inv(root), 2 * np.log(np.einsum("pii->pi", root)).sum(axis=1)[own]
            design, values = whiten @ design, times(whiten, own, values)
        basis, triangle = np.linalg.qr(design)
        along = times(basis.transpose(0, 2, 1), own, values)
        projections[members, : along.shape[1]] = along
        rest[members] = ((values - times(basis, own, along)) ** 2).sum(axis=1)
        pattern[members] = own + sum(map(len, loads))
        loads.append(np.pad(triangle, ((0, 0), (0, width - along.shape[1]), (0, 0))))
    return Reduced(projections, pattern, rest, curves.counts, logdet, np.concatenate(loads))
