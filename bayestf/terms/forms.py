"""Which term each `form=` of a driver stands for."""

from bayestf.core.errors import BayestfError
from bayestf.core.forms import Almon, Rational
from bayestf.data.drivers.kinds import AnyDriver, Lags, Window
from bayestf.terms.almon import AlmonCurve
from bayestf.terms.base import Regressors
from bayestf.terms.driver_curve import DriverCurve
from bayestf.terms.rational import RationalCurve
from bayestf.terms.smooth_curve import SmoothCurve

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
