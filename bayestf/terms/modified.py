"""A curve that changes with a modifier: ψ + Σ_k θ_k·m_k, for centred functions m of a covariate or of the year.

The change acts on the driver less its mean, so the model depends on the origin of neither.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.linalg

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.data.formula.splines import Spline, bends, row_products
from bayestf.terms.base import Chosen, Regressors, outside_range
from bayestf.terms.driver_curve import DriverCurve
from bayestf.terms.parts import SHAPES, CurvePart, part_fields


def line_spline(x: Array) -> Spline:
    """For one column, or for the indicators of a factor's levels: centred contrasts, which treat all levels alike."""
    width = x.shape[1]
    contrasts = scipy.linalg.helmert(width).T if width > 1 else 1 / x.std(axis=0)[None]
    return Spline(
        "line", np.zeros((1, width)), x.mean(axis=0), np.pad(contrasts, ((1, 0), (0, 0))), np.ones(contrasts.shape[1])
    )


def drift_spline(x: Array, size: int | None = None) -> Spline:
    """A straight line and its bends. Their variances fall slowly enough for a curve that changes in a few years."""
    distinct, centre = np.unique(x), x.mean(axis=0)
    size = size or min(int(np.clip(len(distinct) // 4, 4, 8)), len(distinct))
    knots = np.quantile(distinct, np.linspace(0, 1, size)) - centre
    vectors = np.column_stack([knots / distinct.std(), bends(knots, np.linspace(knots[0], knots[-1], 101))[0]])
    spline = Spline("cr", knots[:, None], centre, np.pad(vectors, ((0, 2), (0, 0))), np.arange(1.0, size) ** 2.5)
    return spline.zeroed(spline(x).mean(axis=0))


@dataclass(frozen=True, kw_only=True)
class ModifiedPart(CurvePart):
    beside_columns = ("x",)

    modifier: str
    """What the curve changes with: `part`, without any s()."""
    x: Array
    """Its values, or the indicators of its `levels`, for each distinct row of the columns."""
    levels: tuple[str, ...] = ()
    other_drivers: tuple[str, ...] = ()
    """Those whose means over their windows it is made from."""

    @classmethod
    def of(
        cls,
        curve: DriverCurve,
        part: str,
        spline: Spline,
        x: Array,
        centre: Array,
        most_shapes: int = SHAPES,
        **more: Any,
    ) -> "ModifiedPart":
        """`centre` is the driver's mean at each position, in the fitted rows."""
        fields, own = part_fields(curve, part, spline, most_shapes), curve.columns
        keys = np.column_stack([own.of_row, own.multiplier, x])
        _, rows, of_row = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        limits.require_memory(
            f"by={part!r}", 24.0 * len(rows) * len(fields["labels"]), "Use fewer levels, or a lower k."
        )
        columns = row_products(own.take(rows) @ fields["shapes"] - centre @ fields["shapes"], spline(x[rows]))
        return cls(**fields, columns=Regressors(columns, of_row.ravel(), np.ones(len(x))), x=x[rows], **more)

    @property
    def involves(self) -> tuple[str, ...]:
        return (self.driver, *self.other_drivers)

    @property
    def is_smooth(self) -> bool:
        return self.spline.kind != "line"

    @property
    def seen(self) -> Array:
        """`x`, for each row."""
        return self.x[self.columns.of_row]

    def describe(self, chosen: Chosen) -> str:
        subject = f"the window's mean of {self.modifier}" if self.other_drivers else self.modifier
        if self.levels:
            return f"a curve for each level of {subject}"
        return f"a curve that changes {'smoothly' if self.is_smooth else 'linearly'} with {subject}"

    def grid(self, size: int) -> tuple[pd.Index, Array]:
        if self.levels:
            return pd.Index(self.levels, name=self.modifier), self.spline(np.eye(len(self.levels)))
        values = np.unique(self.seen)
        values = values if len(values) <= size else np.linspace(values[0], values[-1], size)
        return pd.Index(values, name=self.modifier), self.spline(values[:, None])

    @property
    def landmarks(self) -> list[Any]:
        """A few of its values, at which to show the curve: all levels, or both ends and some between them."""
        if self.levels:
            return list(self.levels)
        shares = np.linspace(0, 1, 5) if self.is_smooth else (0.1, 0.5, 0.9)
        values = np.unique(np.quantile(np.unique(self.seen), shares, method="nearest"))
        return (values if (values % 1).any() else values.astype(int)).tolist()

    def given(self, value: object) -> dict[str, object]:
        return {self.modifier: value}

    def extrapolates(self, new: Self, estimate: Array) -> tuple[str, Array]:
        return repr(self.modifier), np.asarray(outside_range(self.seen, new.seen).any(axis=1))

    def unidentified(self) -> BayestfError:
        return BayestfError(f"by={self.part!r} of {self.driver!r} only repeats other terms of the model. Take it out.")
