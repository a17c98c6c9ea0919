"""The windows that an adaptive curve is made of.

A window has a shape, a `first` position and a `width`. Over those positions it keeps a quarter of its peak, and its
tails may reach beyond them. Each shape is a table over u, which runs from -1 to 1 across the width.
"""

from collections.abc import Callable

import numpy as np

from bayestf.core.arrays import Array

REACH, CELLS_PER_UNIT = 8, 256
"""The tables run from u = -REACH to REACH."""


def _falling(u: Array) -> Array:
    return (u > -1) * 4 ** (-(u + 1) / 2)


def _skewed(u: Array) -> Array:
    """A gamma density of shape three, which is at a quarter of its peak where x is 0.232 and 2.693."""
    x = np.maximum(0.232 + (u + 1) / 2 * (2.693 - 0.232), 0)
    return x**2 * np.exp(2 - 2 * x)


SHAPES: dict[str, tuple[float, Callable[[Array], Array]]] = {
    "flat": (0.48, lambda u: 1.0 * (np.abs(u) < 1)),
    "bell": (0.3, lambda u: (np.abs(u) < 1.5) * np.cos(np.pi * u / 3) ** 2),
    "pointed": (0.1, lambda u: np.maximum(1 - 0.75 * np.abs(u), 0)),
    "falling": (0.03, _falling),
    "rising": (0.03, lambda u: _falling(-u)),
    "early peak": (0.03, _skewed),
    "late peak": (0.03, lambda u: _skewed(-u)),
}
"""Each with its prior probability."""

SHAPE_CHANCES = np.array([chance for chance, _ in SHAPES.values()])
_U = (np.arange(2 * REACH * CELLS_PER_UNIT) + 0.5) / CELLS_PER_UNIT - REACH
TABLES = np.array([np.where(shape(_U) > 0.01, shape(_U), 0) for _, shape in SHAPES.values()])
SUPPORTS = np.array([_U[np.flatnonzero(table)[[0, -1]]] for table in TABLES]) + np.array([-1, 1]) / CELLS_PER_UNIT
"""The least and the greatest u at which each shape is not zero."""


def window(shape: int, first: int, width: int, size: int) -> Array:
    """Its values at all `size` positions."""
    cells = np.floor(((2 * (np.arange(size) - first) + 1 - width) / width + REACH) * CELLS_PER_UNIT).astype(int)
    return TABLES[shape, np.clip(cells, 0, TABLES.shape[1] - 1)]


def width_chances(size: int) -> Array:
    """Of the widths from 1 to `size`: log-uniform, but level over those under a twentieth of the size."""
    chances = 1 / np.maximum(np.arange(1, size + 1), size / 20)
    return chances / chances.sum()


def log_powers(signal_root: Array) -> Array:
    """(shapes, widths): the log of the variance that a window of height one gives the response, at an average place.

    A curve ψ gives the variance ‖signal_root·ψ‖². Its mean over places follows from the driver's spectrum.
    """
    size = signal_root.shape[1]
    spectrum = (np.abs(np.fft.fft(signal_root, 2 * size)) ** 2).sum(axis=0) / (2 * size**2)
    widths = np.unique(np.geomspace(1, size, 24).round().astype(int))
    found = []
    for shape in range(len(SHAPES)):
        windows = [window(shape, (size - width) // 2, width, size) for width in widths]
        powers = np.abs(np.fft.fft(windows, 2 * size)) ** 2 @ spectrum
        found.append(np.interp(np.log(np.arange(1, size + 1)), np.log(widths), np.log(powers)))
    return np.array(found)
