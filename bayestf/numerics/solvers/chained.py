"""A positive definite matrix that links only the same or neighbouring periods, factored along them.

That is a Kalman filter and smoother in information form, so the work is linear in the periods.
"""

import itertools
from functools import cached_property

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.numerics.linalg import inverse_root
from bayestf.numerics.solvers.base import pairs_within

_LEAST_BLOCK = 24
"""Periods are taken together until they have so many unknowns, since each block costs some calls."""


class Links:
    """Of unknowns in sorted periods. The matrix's entries are at (`i`, `j`): j's period is i's or the one before."""

    def __init__(self, period: Index) -> None:
        self.i, self.j = pairs_within(period, 1)
        edges = [0]
        for end in np.cumsum(np.unique(period, return_counts=True)[1]):
            if end - edges[-1] >= _LEAST_BLOCK or end == len(period):
                edges.append(int(end))
        self.blocks = [slice(*pair) for pair in itertools.pairwise(edges)]

        # Each block of rows is stored from the first column that it reaches, up to the end of its own columns.
        starts, ends = np.array(edges[:-1], int), np.array(edges[1:], int)
        reach = np.searchsorted(period, period[starts] - 1)
        self._shapes = list(zip(ends - starts, ends - reach, strict=True))
        self._offsets = np.cumsum([0, *((ends - starts) * (ends - reach))])
        block = np.searchsorted(ends, self.i, "right")
        self.places = self._offsets[block] + (self.i - starts[block]) * (ends - reach)[block] + self.j - reach[block]

    def storage(self) -> tuple[Array, list[tuple[Array, Array]]]:
        """Zeros; and views of them as each block's link to the end of the one before, and its own square."""
        flat = np.zeros(self._offsets[-1])
        views = []
        for offset, (rows, columns) in zip(self._offsets, self._shapes, strict=False):
            panel = flat[offset : offset + rows * columns].reshape(rows, columns)
            views.append((panel[:, : columns - rows], panel[:, columns - rows :]))
        return flat, views


def _end(rows: Array, count: int) -> Array:
    return rows[len(rows) - count :]


class ChainedFactor:
    """M = LL', for M with these `entries`. L has the blocks `link` and `root`⁻¹."""

    def __init__(self, links: Links, entries: Array) -> None:
        flat, views = links.storage()
        flat[links.places] = entries
        self._pattern, self._parts, self.logdet = links, list[tuple[slice, Array, Array]](), 0.0
        root = np.zeros((0, 0))
        for rows, (beside, own) in zip(links.blocks, views, strict=True):
            corner = len(root) - beside.shape[1]
            link = beside @ root[corner:, corner:].T
            root, logdet = inverse_root(own - link @ link.T)
            self._parts.append((rows, link, root))
            self.logdet += logdet

    def whiten(self, columns: Array) -> Array:
        """L⁻¹ times a matrix."""
        white = np.empty(columns.shape)
        for rows, link, root in self._parts:
            np.matmul(root, columns[rows] - link @ _end(white[: rows.start], link.shape[1]), out=white[rows])
        return white

    def solve_white(self, white: Array) -> Array:
        """L⁻ᵀ times a matrix: after `whiten`, that is M⁻¹."""
        solved = white.copy()
        for rows, link, root in reversed(self._parts):
            solved[rows] = own = root.T @ solved[rows]
            solved[rows.start - link.shape[1] : rows.start] -= link.T @ own
        return solved

    @cached_property
    def inverse_entries(self) -> Array:
        """M⁻¹ where M has its entries, by Takahashi's recursion."""
        flat, views = self._pattern.storage()
        for k in reversed(range(len(views))):
            root, own = self._parts[k][2], views[k][1]
            own[...] = root.T @ root
            if k + 1 < len(views):
                link, (beside, following) = self._parts[k + 1][1], views[k + 1]
                gain = link @ _end(root, link.shape[1])
                carried = following @ gain
                own += gain.T @ carried
                beside[...] = -carried[:, len(root) - link.shape[1] :]
        return flat[self._pattern.places]
