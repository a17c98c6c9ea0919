"""The mean curves and eigenfunctions, which the likelihood takes as known; and the basis and prior of β(t).

β's basis is scaled so that each coefficient is the standard deviation that its function gives the response.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.curves import Observed
from bayestf.core.errors import BayestfError
from bayestf.data.formula.splines import make_spline
from bayestf.numerics.curves.eigenfunctions import Components, bends, on_a_grid, trapezoid, with_own_positions
from bayestf.numerics.curves.reduction import Reduced, reduce_curves

MOST_SPARSE = 10
_SPLINES, _POINTS = 20, 101
WIDEST = 2.5
"""The prior standard deviation of an unpenalized coefficient, in the response's own."""


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions by their values at `points`, with cubic interpolation between."""

    points: Array
    means: Array
    """(groups, points)"""
    functions: Array
    """(points, functions), orthonormal in the integral over the user's axis."""
    variances: Array
    """Of their scores."""
    noise: float
    smoothing: float

    @property
    def size(self) -> int:
        return len(self.variances)

    @cached_property
    def weights(self) -> Array:
        return trapezoid(self.points)

    def at(self, positions: Array, columns: Array) -> Array:
        """Columns of values at the points, at other positions. Beyond the ends they stay level."""
        if np.array_equal(positions, self.points):
            return columns
        return scipy.interpolate.CubicSpline(self.points, columns)(np.clip(positions, self.points[0], self.points[-1]))

    def reduce(self, curves: Observed, group: int) -> Reduced:
        centred = curves.less(self.at(curves.positions, self.means[group]))
        return reduce_curves(centred, self.at(curves.positions, self.functions))

    def first(self, size: int) -> "Basis":
        return replace(self, functions=self.functions[:, :size], variances=self.variances[:size])


def has_grid(curves: Observed) -> bool:
    return curves.filled >= 0.9 and len(curves.positions) <= limits.POSITIONS


def most_components(curves: Observed) -> int:
    return len(curves.positions) - 1 if has_grid(curves) else min(len(curves.positions), _SPLINES) - 1


def find_basis(curves: Observed, group: Index, least: int, most: int, *, constant: bool = False) -> Basis:
    """With as many functions, between `least` and `most`, as stand out from the noise."""
    points = curves.positions
    if len(points) == 1:
        means = np.bincount(group, curves.values) / np.bincount(group)
        return Basis(points, means[:, None], np.ones((1, 1)), (curves.values - means[group]).var()[None], 0.0, 0.0)
    most = max(min(most, most_components(curves)), least)
    if has_grid(curves):
        return _orthonormal(points, on_a_grid(curves, group, least, most), most, constant)
    spline = make_spline("cr", points[:, None], min(len(points), _SPLINES), None, centred=False)
    most = min(most, max(MOST_SPARSE, least))
    found = with_own_positions(curves, group, spline(points[:, None]), spline.roughness, least, most)
    if len(points) > limits.POSITIONS or curves.filled < 0.3:
        points = np.linspace(points[0], points[-1], _POINTS)
    values = spline(points[:, None])
    at_points = found._replace(means=found.means @ values.T, factor=values @ found.factor)
    return _orthonormal(points, at_points, most, constant)


def _orthonormal(points: Array, found: Components, most: int, constant: bool) -> Basis:
    root = np.sqrt(trapezoid(points))[:, None]
    factor, level = root * found.factor, root / np.linalg.norm(root)
    vectors, sd, _ = np.linalg.svd(factor, full_matrices=False)
    if constant:
        along, weakest = level.T @ factor, sd[-1]
        vectors, sd, _ = np.linalg.svd(factor - level @ along, full_matrices=False)
        kept = len(sd) - (len(sd) == most or sd[-1] < 0.7 * weakest)
        vectors = np.hstack([level, vectors[:, :kept]])
        sd = np.append(max(np.linalg.norm(along), 0.1 * weakest), sd[:kept])
    functions = vectors / root
    # The sign of the integral, or where that is near zero, of the value at the far end.
    lean = (level.T @ vectors)[0]
    functions *= np.sign(np.where(np.abs(lean) > 0.1, lean, functions[-1] + 1e-300))
    return Basis(points, found.means, functions, np.maximum(sd, 1e-8 * sd.max()) ** 2, found.noise, found.smoothing)


@dataclass(frozen=True, eq=False)
class Slope:
    functions: Array
    """ψ, (points, functions)"""
    penalties: Array
    """A coefficient's prior precision is 1/WIDEST² + penalty/scale², in the response's units. All are zero if the
    prior has no scale.
    """

    @property
    def size(self) -> int:
        return len(self.penalties)

    def transfer(self, basis: Basis) -> Array:
        """Wang's T': from the curves' scores to the integrals of each ψ times the curve."""
        return (basis.functions.T * basis.weights) @ self.functions

    def precisions(self, log_scale: float) -> Array:
        return WIDEST**-2 + self.penalties * np.exp(-2 * log_scale)


def eigen_slope(basis: Basis, *, ridge: bool) -> Slope:
    """β in the eigenfunctions. The `ridge` prior gives each of their coefficients the same variance."""
    return Slope(basis.functions / np.sqrt(basis.variances), ridge * basis.variances.max() / basis.variances)


def own_slope(basis: Basis, functions: Array) -> Slope:
    functions = functions / (np.sqrt(basis.weights @ functions**2) + 1e-300)
    transfer = Slope(functions, np.zeros(0)).transfer(basis)
    if np.linalg.svd(transfer, compute_uv=False)[-1] < 1e-6:
        raise BayestfError(
            "The curves do not vary along some combination of the functions of basis=, so its effect cannot be "
            "estimated. Use fewer functions, or more components."
        )
    triangle = np.linalg.qr(np.sqrt(basis.variances)[:, None] * transfer).R
    return Slope(functions @ np.linalg.inv(triangle), np.zeros(len(triangle)))


def smoothed(slope: Slope, basis: Basis) -> Slope:
    """With a penalty on second differences, from the smoothest function on."""
    bent = bends(basis.points) @ slope.functions
    roughness, vectors = np.linalg.eigh(bent.T @ bent)
    roughness = np.maximum(roughness, 1e-14 * roughness[-1] + 1e-300)
    return Slope(slope.functions @ vectors, roughness / roughness[min(2, slope.size - 1)] * (slope.size > 1))
