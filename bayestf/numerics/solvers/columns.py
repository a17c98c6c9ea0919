"""Cross-products of a data matrix whose first columns may be the intercepts of many series, and so are sparse."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from bayestf.core.arrays import Array, Index
from bayestf.numerics.solvers.base import Layout

MANY_SERIES = 30


def indicators(level: Index, levels: int, values: Array | float = 1.0) -> scipy.sparse.csr_array:
    """(rows, levels), with one entry in each row."""
    rows = len(level)
    return scipy.sparse.csr_array((values * np.ones(rows), level, np.arange(rows + 1)), (rows, levels))


def split_columns(data: Array, layout: Layout) -> list[Array | scipy.sparse.csr_array]:
    """The data as blocks of columns, side by side."""
    series = layout.n_series
    if MANY_SERIES <= series <= data.shape[1]:
        own = data[np.arange(len(data)), layout.series]
        if np.count_nonzero(own) == np.count_nonzero(data[:, :series] != 0):
            return [indicators(layout.series, series, own), np.ascontiguousarray(data[:, series:])]
    return [data]


def dense(block: Array | scipy.sparse.sparray) -> Array:
    return block if isinstance(block, np.ndarray) else block.toarray()


def cross_products(blocks: Sequence, between: scipy.sparse.sparray | None = None) -> Array:
    """D'D for the blocks of columns of D; or D'MD, for a symmetric M `between` the rows."""
    moved = blocks if between is None else [between @ block for block in blocks]
    upper = {(i, j): dense(blocks[i].T @ moved[j]) for j in range(len(blocks)) for i in range(j + 1)}
    return np.block(
        [[upper[i, j] if i <= j else upper[j, i].T for j in range(len(blocks))] for i in range(len(blocks))]
    )
