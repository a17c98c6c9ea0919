"""Which term each `form=` of a driver stands for; the default smooth curve; and Almon's (1965) polynomial."""

from bayestf.core.errors import BayestfError
from bayestf.core.forms import Almon, Rational
from bayestf.data.drivers.kinds import AnyDriver, Lags, Window
from bayestf.numerics.roughness import CurveBasis, curve_basis, polynomial_basis
from bayestf.terms.base import Chosen, Regressors
from bayestf.terms.driver_curve import DriverCurve
from bayestf.terms.penalties import Penalty, Roughness, ShrunkRoughness
from bayestf.terms.rational import RationalCurve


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


CURVES: dict[type, type[DriverCurve]] = {type(None): SmoothCurve, Almon: AlmonCurve, Rational: RationalCurve}
"""By the exact class of the form."""


def curve_of(driver: AnyDriver, columns: Regressors) -> DriverCurve:
    """The term of a driver whose windows are these `columns`."""
    if type(driver.form) not in CURVES:
        raise BayestfError(f"form={driver.form!r} has no term. Add its class to bayestf.terms.forms.CURVES.")
    return CURVES[type(driver.form)](
        name=driver.name,
        labels=driver.labels,
        columns=columns,
        shrinks=bool(driver.shrink) and driver.form is None,
        axis="date" if isinstance(driver, Window) else "lag" if isinstance(driver, Lags) else "position",
        lags=driver.steps_back,
        ends=(driver.ends[0], driver.ends[1]),
        shortest_length=1.0 if isinstance(driver, Lags) else max(1.0, len(driver.labels) / 60),
        form=driver.form,
        vary=driver.vary,
        rank=driver.rank,
    )
