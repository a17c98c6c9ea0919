"""The points at which smooths and maps are shown."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.data.cells import to_numbers
from bayestf.data.columns import find_column
from bayestf.data.panel import SmoothBlock


def near_grid(seen: Array, size: int) -> Array:
    """The points of an even grid over the data (rows, 1 or 2) that lie near some of them."""
    lowest, span = seen.min(axis=0), np.ptp(seen, axis=0) + 1e-300
    axes = np.meshgrid(*[np.linspace(0, 1, size)] * seen.shape[1], indexing="ij")
    grid, tree = np.stack(axes, axis=-1).reshape(-1, seen.shape[1]), KDTree(np.unique((seen - lowest) / span, axis=0))
    reach = max(0.06, 2.5 * np.median(tree.query(tree.data, [2])[0])) if seen.shape[1] > 1 else np.inf
    return lowest + span * grid[tree.query(grid)[0] <= reach]


def smooth_grid(block: SmoothBlock, at: object = None) -> pd.Index:
    """100 values over the covariate's range, or a 30 × 30 grid near the data; or the user's own points."""
    names = block.covariates
    if at is None:
        points = near_grid(block.seen, 100 if len(names) == 1 else 30)
    elif isinstance(at, pd.DataFrame):
        points = np.column_stack([to_numbers(find_column(at, name, "at=")) for name in names])
    else:
        try:
            points = np.asarray(at, float).reshape(-1, len(names))
        except (TypeError, ValueError):
            points = np.zeros((0, len(names)))
    if not points.size or not np.isfinite(points).all():
        raise BayestfError(f"at= needs values of {' and '.join(names)}, with none missing.")
    return (
        pd.Index(points[:, 0], name=names[0]) if len(names) == 1 else pd.MultiIndex.from_arrays(points.T, names=names)
    )
