"""ArviZ's R-hat and effective sample sizes, for draws of the shape (chains, draws, quantities)."""

from typing import Any

import numpy as np

from bayestf.core.arrays import Array
from bayestf.core.imports import import_arviz


def rhat(draws: Array, method: str = "rank") -> Array:
    """By default the rank-normalized split R-hat. A single chain counts as its two halves."""
    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = np.concatenate([draws[:, :half], draws[:, -half:]])
    return _per_quantity(import_arviz().rhat, draws, method=method)


def effective_size(draws: Array) -> Array:
    """The lesser of the bulk's and the tails'."""
    ess = import_arviz().ess
    bulk, tail = _per_quantity(ess, draws, method="bulk"), _per_quantity(ess, draws, method="tail", prob=(0.05, 0.95))
    return np.minimum(bulk, tail)


def _per_quantity(diagnostic: Any, draws: Array, **options: Any) -> Array:
    """Both generations of ArviZ take one quantity as an array. A `Dataset` would import Dask, if that is installed."""
    with np.errstate(divide="ignore", invalid="ignore"):  # a chain that never moved has no variance
        return np.array([diagnostic(values, **options) for values in np.moveaxis(draws, 2, 0)], float)
