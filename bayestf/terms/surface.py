"""A driver whose effect bends with its value: the usual curve, and a `NonlinearPart` beside it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array, Index, in_pieces
from bayestf.core.errors import BayestfError, count
from bayestf.data.formula.splines import Spline, bends, row_products
from bayestf.numerics.roughness import CurveBasis
from bayestf.terms.base import Alternatives, Chosen, Regressors
from bayestf.terms.driver_curve import DriverCurve
from bayestf.terms.parts import SHAPES, CurvePart, part_fields
from bayestf.terms.penalties import Penalty, TensorRoughness

NONLINEAR = "nonlinear"
KNOTS = 10
FEWEST_VALUES = 3


def value_spline(curve: DriverCurve, reference: float | None, size: int = KNOTS) -> Spline:
    """The functions of the value beyond a straight line. They are zero at the `reference`, which is their centre."""
    values = curve.columns.values
    distinct = np.unique(values)
    if len(distinct) < FEWEST_VALUES:
        raise BayestfError(
            f"The driver {curve.name!r} has {count(len(distinct), 'distinct value')}, so its effect cannot bend. "
            "Leave out form=bt.Surface()."
        )
    centre = float(np.median(values)) if reference is None else reference
    # Thresholds lie in the tails, where knots at the quantiles alone would be few.
    shares, low, high = np.linspace(0, 1, min(size, len(distinct))), distinct[0], distinct[-1]
    knots = (np.quantile(distinct, shares) + low + shares * (high - low)) / 2 - centre
    vectors, roughness = bends(knots, np.linspace(knots[0], knots[-1], 41) if curve.shrinks else knots)
    spline = Spline(
        "cr", knots[:, None], np.array([centre]), np.pad(vectors, ((0, 2), (0, 0))), roughness / roughness[0]
    )
    return spline.zeroed(spline(spline.centre[None])[0])


@dataclass(frozen=True, kw_only=True)
class NonlinearPart(CurvePart):
    """Σ_j Σ_k θ_jk·g_k(x_j), for functions g of the driver's value."""

    beside_columns = ("windows",)

    windows: Array
    """The driver's values, for each distinct row of the columns."""

    @classmethod
    def of(cls, curve: DriverCurve, spline: Spline, most_shapes: int = SHAPES) -> "NonlinearPart":
        own, fields = curve.columns, part_fields(curve, NONLINEAR, spline, most_shapes)
        limits.require_memory(
            f"The surface of {curve.name!r}", 24.0 * len(own.values) * len(fields["labels"]), "Bin it."
        )
        columns = summed_functions(spline, fields["shapes"], own.values)
        return cls(**fields, columns=Regressors(columns, own.of_row, own.multiplier), windows=own.values)

    @property
    def reference(self) -> float:
        return float(self.spline.centre[0])

    def penalty(self, basis: CurveBasis) -> Penalty:
        """Without `shrinks`, that of mgcv's `te` and of the penalized dlnm."""
        if self.shrinks:
            return super().penalty(basis)
        in_position, in_value = np.meshgrid(self.shape_roughness, self.spline.roughness, indexing="ij")
        return TensorRoughness(in_value.ravel(), in_position.ravel())

    def describe(self, chosen: Chosen) -> str:
        return (
            f"an effect that is smooth in the value ({len(self.spline.knots)} knots), and zero at {self.reference:.4g}"
        )

    def grid(self, size: int) -> tuple[pd.Index, Array]:
        values = np.linspace(self.windows.min(), self.windows.max(), size)
        return pd.Index(values, name=self.driver), self.spline(values[:, None])

    @cached_property
    def _shares(self) -> Array:
        """Of the rows, that have each of the `windows`."""
        return np.bincount(self.columns.of_row, minlength=len(self.windows)) / len(self.columns.of_row)

    def _table(self) -> tuple[Array, Array, Index]:
        """Close points over the values, the functions there, and each value's nearest point: (positions, windows)."""
        points = np.linspace(self.windows.min(), self.windows.max(), 2001)
        nearest = np.rint((self.windows.T - points[0]) / (points[1] - points[0])).astype(int)
        return points, self.spline(points[:, None]), nearest

    @cached_property
    def to_mean_slopes(self) -> Array:
        """The matrix from its coefficients to its slope at each position, averaged over the rows."""
        points, functions, nearest = self._table()
        slopes = np.gradient(functions, points, axis=0)
        return row_products(self.shapes, np.array([self._shares @ slopes[own] for own in nearest]))

    def alternatives(self) -> Alternatives:
        """Less each position's best line, so that what a penalty took from the curve cannot pass for a bend."""
        (_, functions, nearest), centred = self._table(), self.windows - self._shares @ self.windows
        weights = self._shares * centred.T / (self._shares @ centred**2 + 1e-12 * centred.var())[:, None]
        slopes = np.array([own @ functions[places] for own, places in zip(weights, nearest, strict=True)])
        columns = replace(self.columns, values=self.columns.values - centred @ row_products(self.shapes, slopes))
        return super().alternatives()._replace(columns=columns.dense())

    def extrapolates(self, new: Self, estimate: Array) -> tuple[str, Array]:
        beyond = (new.windows < self.windows.min()) | (new.windows > self.windows.max())
        return f"the values of {self.driver!r}", beyond.any(axis=1)[new.columns.of_row]

    def unidentified(self) -> BayestfError:
        return BayestfError(
            f"The surface of {self.driver!r} only repeats other terms of the model. Leave out form=bt.Surface()."
        )


def summed_functions(spline: Spline, shapes: Array, windows: Array, counted: Array | None = None) -> Array:
    """The columns of a `NonlinearPart` for these windows, of which only some positions may be `counted`."""
    columns = np.empty((len(windows), shapes.shape[1] * len(spline.roughness)))
    for rows in in_pieces(np.arange(len(windows)), 200_000, windows.shape[1]):
        places, values = pd.factorize(windows[rows].ravel())
        functions = spline(values[:, None])[places].reshape(len(rows), len(shapes), len(spline.roughness))
        if counted is not None:
            functions *= counted[rows, :, None]
        columns[rows] = (shapes.T @ functions).reshape(len(rows), columns.shape[1])
    return columns
