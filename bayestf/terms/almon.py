"""A transfer function that is a polynomial (Almon, 1965)."""

from bayestf.core.errors import BayestfError
from bayestf.core.forms import Almon
from bayestf.numerics.roughness import CurveBasis, polynomial_basis
from bayestf.terms.base import Chosen
from bayestf.terms.driver_curve import DriverCurve


class AlmonCurve(DriverCurve):
    form: Almon

    @property
    def lowest_degree(self) -> int:
        """Each zero end takes one."""
        return self.ends.count("zero")

    def degree(self, chosen: Chosen) -> int | None:
        """None while it is still to be chosen."""
        degree = chosen.get(f"{self.name}_degree", self.form.degree)
        return None if degree is None else int(degree)

    def basis(self, chosen: Chosen) -> CurveBasis:
        return polynomial_basis(len(self.labels), self.ends, self.degree(chosen) or self.lowest_degree)

    def penalty(self, basis: CurveBasis) -> None:
        return None

    def describe(self, chosen: Chosen) -> str:
        degree = self.degree(chosen)
        words = f"an Almon polynomial of {'a degree' if degree is None else f'degree {degree}'}"
        return f"{words}, chosen by {self.form.criterion.upper()}" if self.form.degree is None else words

    def unidentified(self) -> BayestfError:
        return BayestfError(f"{super().unidentified()} Or lower the degree.")
