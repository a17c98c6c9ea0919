"""`DriverCurve`: what the forms of a transfer function share; and the default form."""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.numerics.roughness import MOST_KNOTS, CurveBasis, coarse_basis, curve_basis, shrunk_variances
from bayestf.terms.base import Alternatives, Chosen, Scan, Term, outside_range
from bayestf.terms.penalties import Penalty, Roughness, ShrunkRoughness


@dataclass(frozen=True, kw_only=True)
class DriverCurve(Term):
    """Σ_j ψ_j·x_j over a driver's window. Its coefficients are the curve ψ. A subclass gives ψ its form."""

    dimension = "position"
    word: ClassVar[str] = ""
    """For its band, beside those of other fits."""
    can_shrink: ClassVar[bool] = False
    """Whether its form heeds the driver's ``shrink=``."""
    edge_level: ClassVar[float] = 0.99
    """Of the band by which `check` asks whether the effect reaches an end of the window."""
    is_weights: ClassVar[bool] = False
    """Whether it is one effect times weights that sum to one."""

    axis: str
    """What the positions are: "date", "lag" or "position"."""
    lags: tuple[int, ...]
    """How many steps back each position lies."""
    ends: tuple[str, str]
    shortest_length: float
    """The fewest positions over which the curve may turn."""
    form: Any

    @property
    def lengths(self) -> tuple[float, float]:
        """The range of a smooth curve's length ℓ."""
        return self.shortest_length, max(len(self.labels), 2)

    @property
    def shows_timing(self) -> bool:
        """Whether its prior is about when the driver acts, so that results show the timing by default."""
        return False

    @property
    def uninformed(self) -> Array:
        """The positions at which the driver never varies. A rigid form settles those from the others."""
        values = self.columns.values
        return (np.ptp(values, axis=0) <= 1e-12 * np.abs(values).max()) & (self.form is None or self.shrinks)

    def methods(self, chosen: Chosen) -> str:
        """`describe`, as it is said in a paper's methods."""
        return f"constrained to {self.describe(chosen)}"

    def positions(self, at: object = None) -> pd.Index:
        if at is not None:
            raise BayestfError("at= is for smooths, and per_sd for drivers, whose positions are fixed.")
        return pd.Index(self.labels, name=self.axis)

    def to_values(self, positions: pd.Index) -> None:
        return None

    def smooth_departures(self) -> tuple[Array, ShrunkRoughness]:
        """Second differences over the positions, whatever the form."""
        basis = curve_basis(len(self.labels), self.ends, False)
        return basis.all, ShrunkRoughness(basis.roughness_of_all, self.lengths)

    def alternatives(self) -> Alternatives:
        """Smooth curves of several lengths, and single windows, whatever the form."""
        basis = curve_basis(len(self.labels), self.ends, True)
        lengths = np.geomspace(self.shortest_length, len(self.labels), 5)[:-1]
        roots = [basis.penalized * np.sqrt(shrunk_variances(basis.roughness, length)) for length in lengths]
        return Alternatives(self.columns.dense(), [roots], basis.flat, flat_windows(len(self.labels)))

    def main_effects(self, count: int) -> Array:
        """(rows, at most `count`): the ways in which a smooth curve can most move the rows."""
        own, positions = self.columns, np.arange(len(self.labels))
        smoothing = np.exp(-18 * ((positions[:, None] - positions) / len(positions)) ** 2)
        sums = (own.values - own.values.mean(axis=0)) @ smoothing
        directions = np.linalg.eigh(sums.T @ sums)[1][:, ::-1]
        return replace(own, values=sums) @ directions[:, :count]

    def extrapolates(self, new: Self, estimate: Array) -> tuple[str, Array]:
        """By the window's sum, and by its effect."""
        summaries = np.column_stack([np.ones(len(self.labels)), estimate])
        outside = outside_range(self.columns @ summaries, new.columns @ summaries)
        return f"the driver {self.name!r}", np.asarray(outside.any(axis=1))

    def unidentified(self) -> BayestfError:
        return BayestfError(
            f"The driver {self.name!r} is constant from period to period, or its level or its shape over the "
            "window only repeats other terms of the model, so its curve cannot be estimated. Check the column "
            "and the window, or take out the term that it repeats."
        )

    @property
    def rounding(self) -> float:
        """A driver that sums to zero in every window has no level."""
        values = self.columns.values
        return 1e-10 * np.abs(self.columns.multiplier).max() * max(values.max(), -values.min())

    def without_mean(self) -> "DriverCurve":
        return self.recast(ZeroCurve)

    def recast(self, kind: type["DriverCurve"], **changes: Any) -> "DriverCurve":
        """The same driver, in another form."""
        return kind(**{own.name: getattr(self, own.name) for own in fields(DriverCurve)} | changes)

    def twin(self) -> "DriverCurve":
        return self


class SmoothCurve(DriverCurve):
    """A penalty on second differences. With `shrinks`, only the curve's level is left without a prior."""

    can_shrink = True

    def basis(self, chosen: Chosen) -> CurveBasis:
        return curve_basis(len(self.labels), self.ends, self.shrinks)

    def penalty(self, basis: CurveBasis) -> Penalty:
        return ShrunkRoughness(basis.roughness, self.lengths) if self.shrinks else Roughness(basis.roughness)

    def describe(self, chosen: Chosen) -> str:
        return "shrunk prior" if self.shrinks else "plain prior"

    def methods(self, chosen: Chosen) -> str:
        penalty = "a penalty on their second differences"
        return f"{penalty}, shrinkage towards an unpenalized level" if self.shrinks else penalty


class CoarseCurve(SmoothCurve):
    """A smooth curve on a limited number of knots, whose cost is linear in its positions."""

    @property
    def lengths(self) -> tuple[float, float]:
        return max(self.shortest_length, len(self.labels) / MOST_KNOTS), max(len(self.labels), 2)

    def basis(self, chosen: Chosen) -> CurveBasis:
        return coarse_basis(len(self.labels), self.ends, True)


class GivenCurve(DriverCurve):
    """A curve that the likelihood takes as given, and so has no coefficients in it."""

    def basis(self, chosen: Chosen) -> CurveBasis:
        none = np.zeros((len(self.labels), 0))
        return CurveBasis(none, none, np.zeros(0))

    def penalty(self, basis: CurveBasis) -> None:
        return None


class ZeroCurve(GivenCurve):
    """A mean curve of zero, from which the series may still depart: the null of a test."""

    def describe(self, chosen: Chosen) -> str:
        return "zero"


def flat_windows(size: int) -> Scan:
    """Widths rise by factors of about 1.6, and each has the same weight. A window moves by a third of its width."""
    least = 1 if size < 50 else max(size / 64, 2)
    widths = np.unique(np.geomspace(least, size, int(np.log(size / least) / np.log(1.6)) + 2).round().astype(int))
    places, shapes, weights = np.arange(size)[:, None], [], []
    for width in widths:
        firsts = np.linspace(0, size - width, int(np.ceil((size - width) / max(width / 3, 1))) + 1).round()
        shapes.append((places >= firsts) & (places < firsts + width))
        weights.append(np.full(len(firsts), 1 / len(firsts)))
    return Scan(np.hstack(shapes).astype(float), np.concatenate(weights))
