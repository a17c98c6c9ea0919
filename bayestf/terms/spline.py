"""A smooth of one or two covariates, such as s(depth)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import scipy

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, count
from bayestf.data.formula.parser import SmoothTerm
from bayestf.data.formula.splines import KINDS, Spline
from bayestf.io.cells import to_numbers
from bayestf.io.columns import find_column
from bayestf.numerics.roughness import CurveBasis
from bayestf.terms.base import Alternatives, Chosen, Regressors, Term, outside_range
from bayestf.terms.penalties import Penalty, Roughness, TensorRoughness


@dataclass(frozen=True, kw_only=True)
class Smooth(Term):
    """Its coefficients are those of a spline's basis functions, in which the penalty is diagonal."""

    dimension = "basis"
    beside_columns = ("x", "applies")

    written: str
    """The term of the formula that it comes from. One with ``by=`` has a smooth for each level."""
    covariates: tuple[str, ...]
    spline: Spline
    x: Array
    """The covariates, for each distinct row of the columns."""
    applies: Array
    """Which of those have the smooth: the rows of its level."""

    @classmethod
    def of(cls, name: str, term: SmoothTerm, spline: Spline, x: Array, weights: Array) -> "Smooth":
        return cls(
            name=name,
            labels=tuple(range(1, len(spline.roughness) + 1)),
            columns=Regressors(spline(x), np.arange(len(x)), weights),
            written=term.name,
            covariates=term.covariates,
            spline=spline,
            x=x,
            applies=weights != 0,
        )

    @property
    def seen(self) -> Array:
        """The covariates of the rows that have the smooth."""
        rows = self.columns.of_row
        return self.x[rows[self.applies[rows]]]

    def basis(self, chosen: Chosen) -> CurveBasis:
        identity, flat = np.eye(len(self.labels)), self.spline.roughness == 0
        basis = CurveBasis(identity[:, flat], identity[:, ~flat], self.spline.roughness[~flat])
        shapes = chosen.get(f"{self.name}_unpenalized")
        return basis.freeing(np.transpose(shapes)) if shapes else basis

    def penalty(self, basis: CurveBasis) -> Penalty:
        """A tensor product that has had shapes freed keeps one penalty, the sum of its two."""
        penalized, across = self.spline.roughness > 0, self.spline.across
        if across is None or penalized.sum() != len(basis.roughness):
            return Roughness(basis.roughness)
        return TensorRoughness(np.maximum(basis.roughness - across[penalized], 0), across[penalized])

    def describe(self, chosen: Chosen) -> str:
        words = f"a {KINDS[self.spline.kind]} with {count(len(self.labels), 'coefficient')}"
        return (
            f"{words}, unpenalized in the shapes that it shares with a driver"
            if chosen.get(f"{self.name}_unpenalized")
            else words
        )

    def positions(self, at: object = None) -> pd.Index:
        """100 values over the covariate's range, or a 30 × 30 grid near the data."""
        names = self.covariates
        points = near_grid(self.seen, 100 if len(names) == 1 else 30) if at is None else self._points(at)
        if not points.size or not np.isfinite(points).all():
            raise BayestfError(f"at= needs values of {' and '.join(names)}, with none missing.")
        if len(names) == 1:
            return pd.Index(points[:, 0], name=names[0])
        return pd.MultiIndex.from_arrays(points.T, names=names)

    def _points(self, at: object) -> Array:
        if isinstance(at, pd.DataFrame):
            return np.column_stack([to_numbers(find_column(at, name, "at=")) for name in self.covariates])
        try:
            return np.asarray(at, float).reshape(-1, len(self.covariates))
        except (TypeError, ValueError):
            return np.zeros((0, len(self.covariates)))

    def to_values(self, positions: pd.Index) -> Array:
        return self.spline(positions.to_frame().to_numpy(float))

    def alternatives(self) -> Alternatives:
        """Its own prior, and a rougher one."""
        basis, columns = self.basis({}), self.columns.dense()
        columns /= np.sqrt((columns**2).mean(axis=0))
        return Alternatives(columns, [[basis.penalized * basis.roughness**-power for power in (0.5, 0.25)]], basis.flat)

    def extrapolates(self, new: Self, estimate: Array) -> tuple[str, Array]:
        is_cyclic = self.spline.kind == "cc"
        return self.name, outside_range(self.seen, new.x).any(axis=1) & new.applies & (not is_cyclic)

    def unidentified(self) -> BayestfError:
        return BayestfError(
            f"The smooth {self.name} only repeats the intercepts or other terms of the model, as it does if its "
            "covariate is constant within each series or level. Take it out, or make those intercepts random."
        )


def near_grid(seen: Array, size: int) -> Array:
    """The points of an even grid over the data (rows, 1 or 2) that lie near some of them."""
    lowest, span = seen.min(axis=0), np.ptp(seen, axis=0) + 1e-300
    axes = np.meshgrid(*[np.linspace(0, 1, size)] * seen.shape[1], indexing="ij")
    grid, tree = (
        np.stack(axes, axis=-1).reshape(-1, seen.shape[1]),
        scipy.spatial.KDTree(np.unique((seen - lowest) / span, axis=0)),
    )
    reach = max(0.06, 2.5 * np.median(tree.query(tree.data, [2])[0])) if seen.shape[1] > 1 else np.inf
    return lowest + span * grid[tree.query(grid)[0] <= reach]
