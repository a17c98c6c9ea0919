"""`GAM`: the additive model, with errors that may be correlated in space and time."""

from collections.abc import Mapping, Sequence

import pandas as pd

from bayestf.core.forms import ARMA, Matern
from bayestf.core.priors import Prior
from bayestf.data.drivers.kinds import AnyDriver
from bayestf.data.event import Event
from bayestf.io.dates import DateColumns
from bayestf.models.panel import PanelModel


class GAM(PanelModel):
    """A response on factors, linear terms and smooths: ``y = Intercept + f(x) + g(u, v) + ... + error``.

    Parameters
    ----------
    formula
        Such as ``"log(zinc) ~ C(soil) + s(dist) + s(x, y, k=40) + (1 | observer)"``. A smooth takes ``k=``,
        ``by=``, ``period=`` and ``bs=``: ``"cr"``, ``"ps"``, ``"cc"`` or ``"tp"`` (docs/reference/additive-models.md).
    time
        The column of periods, if there are several. Periods are then resampled and held out whole.
    errors
        `Matern` for rows with coordinates, or any structure of `TransferFunction`. Without drivers, rows under
        ``"independent"`` and ``"diagonal"`` errors are independent even within a period and series.
    data, series, drivers, family, ar1, priors, cluster, dayfirst, weights, trials, labels
        As in `TransferFunction`.

    Examples
    --------
    >>> rain = bt.example_data()["rainfall"]
    >>> model = bt.GAM("log(rain_mm) ~ s(year)", rain, time="year", series="state", errors="exchangeable")
    >>> model.fit().curve("s(year)").shape
    (100, 4)
    """

    _stored_as = "gam"
    _rows_can_be_apart = True

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        time: DateColumns | None = None,
        series: str | None = None,
        errors: str | ARMA | Matern = "independent",
        drivers: Sequence[AnyDriver] = (),
        family: str | Event = "gaussian",
        ar1: bool = False,
        priors: Mapping[str, Prior] | None = None,
        cluster: str | None = None,
        dayfirst: bool | None = None,
        weights: str | None = None,
        trials: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        self._set_up(
            formula,
            data,
            drivers=drivers,
            time=time,
            series=series,
            errors=errors,
            family=family,
            ar1=ar1,
            priors=priors,
            cluster=cluster,
            dayfirst=dayfirst,
            weights=weights,
            trials=trials,
            labels=labels,
        )
