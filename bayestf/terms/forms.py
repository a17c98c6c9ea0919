"""Which term each `form=` of a driver stands for; and Almon's (1965) polynomial."""

from bayestf.core.errors import BayestfError
from bayestf.core.forms import Adaptive, Almon, Rational, Surface, Weights
from bayestf.data.drivers.kinds import AnyDriver, Lags, Window
from bayestf.numerics.roughness import CurveBasis, polynomial_basis
from bayestf.terms.base import Chosen, Regressors
from bayestf.terms.driver_curve import DriverCurve, SmoothCurve
from bayestf.terms.rational import RationalCurve
from bayestf.terms.sampled import AdaptiveCurve, LoadedCurve, WeightsCurve

MOST_DEGREE = 10
"""Of a polynomial whose degree the data choose."""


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


CURVES: dict[type, type[DriverCurve]] = {
    type(None): SmoothCurve,
    Adaptive: AdaptiveCurve,
    Weights: WeightsCurve,
    Surface: SmoothCurve,
    Almon: AlmonCurve,
    Rational: RationalCurve,
}
"""By the exact class of the form."""


def curve_of(driver: AnyDriver, columns: Regressors) -> DriverCurve:
    """The term of a driver whose windows are these `columns`."""
    if type(driver.form) not in CURVES:
        raise BayestfError(f"form={driver.form!r} has no term. Add its class to bayestf.terms.forms.CURVES.")
    kind = LoadedCurve if driver.vary == "loading" and driver.form is None else CURVES[type(driver.form)]
    return kind(
        name=driver.name,
        labels=driver.labels,
        columns=columns,
        shrinks=bool(driver.shrink) and kind.can_shrink,
        axis="date" if isinstance(driver, Window) else "lag" if isinstance(driver, Lags) else "position",
        lags=driver.steps_back,
        ends=(driver.ends[0], driver.ends[1]),
        shortest_length=1.0 if isinstance(driver, Lags) else max(1.0, len(driver.labels) / 60),
        form=driver.form,
        vary=driver.vary,
        rank=driver.rank,
    )
