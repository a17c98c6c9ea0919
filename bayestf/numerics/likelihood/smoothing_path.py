"""Penalized fits for every value of one smoothing parameter, from a single eigendecomposition."""

from collections.abc import Callable

import numpy as np

from bayestf.core.arrays import Array
from bayestf.numerics.likelihood import prior_cov


class SmoothingPath:
    """Fits with H + (exp(-t) - 1)·penalty in place of H, where root · root' = H⁻¹."""

    def __init__(self, root: Array, penalty: Array, score: Array) -> None:
        shares, rotation = np.linalg.eigh(prior_cov.loaded(root.T, penalty) @ root)
        self._shares = np.clip(shares, 0, 1)
        self.directions = root @ rotation
        self._along = score @ self.directions

    def gains(self, t: Array) -> Array:
        """(len(t), directions): the inverse of the new H is directions · diag(gains) · directions'."""
        return 1 / (1 - self._shares + np.exp(-t)[:, None] * self._shares)

    def amounts(self, t: Array) -> Array:
        """The fits, as amounts of each direction."""
        return self.gains(t) * self._along


def _lowest_minimum(values: Array) -> int:
    """Where the criterion turns infinite, the fit all but interpolates. The point before that counts only
    when there is no other minimum.
    """
    padded = np.concatenate([[np.inf], values, [np.inf]])
    minima = np.flatnonzero(np.isfinite(values) & (values <= padded[:-2]) & (values <= padded[2:]))
    clear = minima[np.isfinite(np.append(values, 0)[minima + 1])]
    choices = clear if clear.size else minima
    return int(choices[values[choices].argmin()]) if choices.size else 0


def _downhill(values: Array, place: int) -> int:
    for step in (-1, 1):
        while 0 <= place + step < len(values) and (values[place + step] < values[place] or values[place] == np.inf):
            place += step
    return place


def minimise_on_grid(
    criterion: Callable[[Array], Array], grid: Array, zooms: int, points: int, start: float | None = None
) -> float:
    """Scan an even grid, zoom in on its lowest minimum or on the one downhill from `start`, and end with a
    parabola through three points.
    """
    values = criterion(grid)
    best = _lowest_minimum(values) if start is None else _downhill(values, int(np.abs(grid - start).argmin()))
    if not 0 < best < len(grid) - 1 or not np.isfinite(values[best - 1 : best + 2]).all():
        return float(grid[best])
    for _ in range(zooms):
        grid = np.linspace(grid[best - 1], grid[best + 1], points)
        values = criterion(grid)
        best = 1 + int(values[1:-1].argmin())
    left, middle, right = values[best - 1 : best + 2]
    bend = left - 2 * middle + right
    shift = np.clip((left - right) / (2 * bend), -1, 1) if bend > 0 else 0.0
    return float(grid[best] + shift * (grid[1] - grid[0]))
