"""Penalized fits for every value of one smoothing parameter, from a single eigendecomposition."""

from collections.abc import Callable

import numpy as np

from bayestf.core.arrays import Array


class SmoothingPath:
    """Fits with H + (exp(-t) - 1)·diag(penalty) in place of H, where root · root' = H⁻¹."""

    def __init__(self, root: Array, penalty: Array, score: Array) -> None:
        shares, rotation = np.linalg.eigh((root.T * penalty) @ root)
        self._shares = np.clip(shares, 0, 1)
        self.directions = root @ rotation
        self._along = score @ self.directions

    def gains(self, t: Array) -> Array:
        """(len(t), directions): the inverse of the new H is directions · diag(gains) · directions'."""
        return 1 / (1 - self._shares + np.exp(-t)[:, None] * self._shares)

    def amounts(self, t: Array) -> Array:
        """The fits, as amounts of each direction."""
        return self.gains(t) * self._along


def lowest_minimum(criterion: Callable[[Array], Array], grid: Array) -> tuple[int, bool]:
    """The place on the grid of the lowest minimum, and whether it lies between two finite neighbours.

    Where the criterion turns infinite, the fit all but interpolates. The point before that counts only
    when there is no other minimum.
    """
    values = criterion(grid)
    padded = np.concatenate([[np.inf], values, [np.inf]])
    minima = np.flatnonzero(np.isfinite(values) & (values <= padded[:-2]) & (values <= padded[2:]))
    clear = minima[np.isfinite(np.append(values, 0)[minima + 1])]
    choices = clear if clear.size else minima
    best = int(choices[values[choices].argmin()]) if choices.size else 0
    return best, bool(np.isfinite(padded[[best, best + 2]]).all())


def minimise_on_grid(criterion: Callable[[Array], Array], grid: Array, zooms: int, points: int) -> float:
    """Scan an even grid, zoom in on its lowest minimum, and end with a parabola through three points."""
    best, inside = lowest_minimum(criterion, grid)
    if not inside:
        return float(grid[best])
    for _ in range(zooms):
        grid = np.linspace(grid[best - 1], grid[best + 1], points)
        values = criterion(grid)
        best = 1 + int(values[1:-1].argmin())
    left, middle, right = values[best - 1 : best + 2]
    bend = left - 2 * middle + right
    shift = np.clip((left - right) / (2 * bend), -1, 1) if bend > 0 else 0.0
    return float(grid[best] + shift * (grid[1] - grid[0]))
