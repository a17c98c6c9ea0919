"""`TransferFunction`: the model of a response on smooth curves of its drivers."""

from collections.abc import Mapping, Sequence

import pandas as pd

from bayestf.core.errors import BayestfError
from bayestf.core.forms import ARMA, Matern
from bayestf.core.priors import Prior
from bayestf.data.drivers.kinds import AnyDriver, Window
from bayestf.data.event import Event
from bayestf.data.examples import example_data
from bayestf.io.dates import DateColumns
from bayestf.models.panel import PanelModel


class TransferFunction(PanelModel):
    """A response, at one site or several, on smooth curves of daily or monthly drivers.

    ``y[t, s] = Intercept[s] + (terms of the formula) + Σ_j ψ[j]·driver[t, j] + e[t, s]``, where ψ is smooth
    and common to all series, and the errors of a period have the covariance Ω. The constructor checks and
    aligns the data, and fits nothing. ``print(model)`` shows what it made of them.

    Parameters
    ----------
    formula
        Such as ``"log(catch) ~ biomass + year"``, with any smooths and random effects, as in `GAM`.
    data
        One row for each observation. Rows of the same period and series are replicates.
    drivers
        A list of `Window`, `Lags` and `Matrix`.
    time
        The column of years or dates, or the columns of (year, month) or (year, month, day). A cohort of
        independent rows, each with its own `anchor`, needs none.
    series
        The column that names each row's series. Each series gets its own intercept, unless the formula
        gives it a random one.
    errors
        ``"independent"``, ``"diagonal"``, ``"exchangeable"`` or ``"unstructured"``. ``"auto"`` takes
        unstructured given five or more periods for each series, and else exchangeable. A single series may have
        `ARMA` errors, and rows with coordinates `Matern` errors.
    family
        ``"gaussian"``, ``"poisson"``, ``"negative_binomial"``, ``"binomial"``, ``"gamma"``, ``"hurdle_gamma"``,
        ``"tweedie"`` or ``"student_t"``. The errors are then latent, on the link scale (docs/reference/families.md). An
        `Event` is for a response that is a date.
    weights, trials
        Columns: each row's weight, and the number of trials of which a binomial response counts the successes.
    ar1
        Add serial correlation between periods.
    priors
        Overrides by name, such as ``{"sigma": bt.priors.HalfNormal(0.5)}``. REML and ML fits use them too.
    cluster
        A column whose groups are resampled and held out whole, in place of periods.
    dayfirst
        Settles dates such as 01/02/2001 in `data`.
    labels
        The words for columns and drivers in plots and the report, as in ``{"temp_c": "Temperature (°C)"}``.

    Examples
    --------
    >>> tables = bt.example_data()
    >>> soi = bt.Window(tables["soi"], "soi", start="01-01", end="12-31", start_year=-1)
    >>> model = bt.TransferFunction(
    ...     "log(rain_mm) ~ 1", tables["rainfall"], time="year", series="state", drivers=[soi]
    ... )
    >>> model.fit().curve("soi").shape
    (24, 4)
    """

    _stored_as = "transfer_function"
    _rows_can_be_apart = False

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        drivers: Sequence[AnyDriver],
        time: DateColumns | None = None,
        series: str | None = None,
        errors: str | ARMA | Matern = "auto",
        family: str | Event = "gaussian",
        ar1: bool = False,
        priors: Mapping[str, Prior] | None = None,
        cluster: str | None = None,
        dayfirst: bool | None = None,
        weights: str | None = None,
        trials: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> None:
        if time is None and not drivers:
            raise BayestfError("A transfer function needs time=, the column of years or dates. bt.GAM needs none.")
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


def example_model() -> TransferFunction:
    """The demo's model, for trying things out.

    Returns
    -------
    TransferFunction
        The log rainfall of four Australian states, on the Southern Oscillation Index of that year and the one before.
    """
    tables = example_data()
    soi = Window(tables["soi"], "soi", start="01-01", end="12-31", start_year=-1)
    return TransferFunction("log(rain_mm) ~ 1", tables["rainfall"], time="year", series="state", drivers=[soi])
