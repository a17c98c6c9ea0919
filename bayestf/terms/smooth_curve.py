"""The default form of a driver's curve."""

from bayestf.numerics.roughness import MOST_KNOTS, CurveBasis, coarse_basis, curve_basis
from bayestf.terms.base import Chosen
from bayestf.terms.driver_curve import DriverCurve
from bayestf.terms.penalties import Penalty, Roughness, ShrunkRoughness


class SmoothCurve(DriverCurve):
    """A penalty on second differences. With `shrinks`, only the curve's level is left without a prior."""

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
