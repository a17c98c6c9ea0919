"""`CurvePart`: what a driver's curve gains where it depends on something, such as its own value or the year."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.data.formula.splines import Spline
from bayestf.numerics.roughness import CurveBasis, coarse_basis, shrunk_variances
from bayestf.terms.base import Alternatives, Chosen, Term
from bayestf.terms.driver_curve import DriverCurve
from bayestf.terms.penalties import Penalty, SeparableRoughness, ShrunkRoughness

SHAPES = 16
"""Over the positions, for each of several functions. One function may have three times as many."""


@dataclass(frozen=True, kw_only=True)
class CurvePart(Term):
    """Each function of a `spline` has a curve of its own, which is a sum of smooth `shapes`. All of it is penalized."""

    dimension = "basis"

    driver: str
    part: str
    """What `test` calls it."""
    spline: Spline
    shapes: Array
    """(positions, shapes). The coefficients go by shape, and then by function."""
    shape_roughness: Array
    lengths: tuple[float, float]
    at: pd.Index
    """The driver's positions."""

    @property
    def involves(self) -> tuple[str, ...]:
        """The drivers without which it has no meaning."""
        return (self.driver,)

    def basis(self, chosen: Chosen) -> CurveBasis:
        size = len(self.labels)
        return CurveBasis(np.zeros((size, 0)), np.eye(size), np.kron(self.shape_roughness, self.spline.roughness))

    def penalty(self, basis: CurveBasis) -> Penalty:
        return self.smooth_departures()[1]

    def smooth_departures(self) -> tuple[Array, ShrunkRoughness]:
        """Smooth over the positions, and in what the curve depends on. By default it is the part's own prior too."""
        penalty = SeparableRoughness(self.shape_roughness, self.lengths, 1 / self.spline.roughness)
        return np.eye(len(self.labels)), penalty

    def to_curve(self, functions: Array) -> Array:
        """The matrix from its coefficients to what it adds at each position, where the functions have these values."""
        return np.kron(self.shapes, functions)

    @abstractmethod
    def grid(self, size: int) -> tuple[pd.Index, Array]:
        """At most so many values over those in the data, and the functions there."""

    def positions(self, at: object = None) -> pd.Index:
        return pd.MultiIndex.from_product([self.grid(11)[0], self.at])

    def to_values(self, positions: pd.Index) -> Array:
        return np.vstack([self.to_curve(functions) for functions in self.grid(11)[1]])

    def broad_sums(self) -> Array:
        """The smoothest two functions, with the level shape."""
        return self.columns @ np.eye(len(self.labels), min(2, len(self.spline.roughness)))

    def alternatives(self) -> Alternatives:
        """Smooth curves of three lengths, and single windows."""
        variances = (shrunk_variances(self.shape_roughness, length) for length in np.geomspace(*self.lengths, 4)[:-1])
        smooth = [self.root_along(np.diag(np.sqrt(own))) for own in variances]
        windows = [self.root_along(self.shapes.T @ own[:, None]) for own in scanned_windows(len(self.shapes)).T]
        return Alternatives(self.columns.dense(), [smooth, windows])

    def root_along(self, root: Array) -> Array:
        """Of a prior for the coefficients, given one for the shapes."""
        return np.kron(root, np.diag(self.spline.roughness**-0.4))


def part_fields(curve: DriverCurve, part: str, spline: Spline, most_shapes: int) -> dict[str, Any]:
    """Those that all parts have, apart from the columns."""
    size, functions = len(curve.labels), len(spline.roughness)
    basis = coarse_basis(size, curve.ends, False)
    kept = slice(most_shapes if functions > 1 else 3 * most_shapes)
    # Saved coefficients must not depend on which signs a machine gives the eigenvectors.
    shapes = basis.all[:, kept] * np.sign(basis.all[0, kept])
    return {
        "name": f"{curve.name}:{part}",
        "labels": tuple(range(1, shapes.shape[1] * functions + 1)),
        "shrinks": curve.shrinks,
        "driver": curve.name,
        "part": part,
        "spline": spline,
        "shapes": shapes,
        "shape_roughness": basis.roughness_of_all[kept],
        "lengths": (max(1.0, size / (4 * shapes.shape[1])), max(size, 2)),
        "at": curve.positions(),
    }


def scanned_windows(size: int) -> Array:
    """(positions, windows): the whole, and then halves, quarters and so on to sixteenths, which overlap by half."""
    places, found = np.arange(size), set()
    for pieces in (1, 2, 4, 8, 16):
        width = max(round(size / pieces), 1)
        found |= {(int(first), width) for first in np.linspace(0, size - width, 2 * pieces - 1).round()}
    return np.column_stack([(places >= first) & (places < first + width) for first, width in sorted(found)]) * 1.0
