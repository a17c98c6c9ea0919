"""`TallArrow`: an `Arrow` of many rows and narrow random effects, which makes no copy of its columns."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from bayestf.core.arrays import Array
from bayestf.numerics.likelihood import prior_cov
from bayestf.numerics.likelihood.arrow import AR1Prior, Arrow, Batch, weighted_gram

_ROWS_AT_ONCE = 1024


class TallArrow(Arrow):
    """A is `dense`·`root`, and then a sparse matrix of the `crossed` values and the local ones.

    Each component is a list of batches, and the last is local.
    """

    def __init__(
        self,
        dense: Array,
        root: Array,
        precisions: Array,
        components: Sequence[Sequence[Batch]],
        chain: AR1Prior | None,
    ) -> None:
        super().__init__(dense, precisions, components[-1] if components else [], chain)
        self._root, self._own = root, dense.shape[1]
        self._sparse = _as_sparse([batch for batches in components for batch in batches], self.rows)

    def times(self, u: Array) -> Array:
        return self.dense @ prior_cov.times(self._root, u[: self._own]) + self._sparse @ u[self._own :]

    def collect(self, columns: Array) -> Array:
        return np.concatenate([prior_cov.loaded(columns.T @ self.dense, self._root).T, self._sparse.T @ columns])

    def products(self, weights: Array, weighted: Sequence[Array], known: Array | None) -> tuple[Array, Array]:
        root, crossed = self._root, self.width - self._own
        own = prior_cov.between(weighted_gram(self.dense, weights) if known is None else known, root)
        effects = self._sparse.multiply(weights[:, None]).tocsr().T
        with_dense = prior_cov.loaded(effects @ self.dense, root)
        others = np.hstack([with_dense, (effects @ self._sparse[:, :crossed]).toarray()])
        return np.vstack([np.hstack([own, others[:crossed, : self._own].T]), others[:crossed]]), others[crossed:]

    def squares(self, u: Array) -> Array:
        coefficients, effects = prior_cov.times(self._root, u[: self._own]), np.ascontiguousarray(u[self._own :])
        total = np.empty(self.rows)
        for first in range(0, self.rows, _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            moved = self.dense[rows] @ coefficients
            if effects.size:
                moved += self._sparse[rows] @ effects
            total[rows] = np.einsum("ij,ij->i", moved, moved)
        return total


def _as_sparse(batches: Sequence[Batch], rows: int) -> scipy.sparse.csr_array:
    blocks = [scipy.sparse.coo_array((rows, 0))]
    for batch in batches:
        levels, width = batch.shape
        places = np.arange(levels * width).reshape(levels, 1, width)
        loading, row, place = np.broadcast_arrays(batch.loading, batch.rows[..., None], places)
        is_row = row < rows
        blocks.append(scipy.sparse.coo_array((loading[is_row], (row[is_row], place[is_row])), (rows, levels * width)))
    return scipy.sparse.hstack(blocks, format="csr")
