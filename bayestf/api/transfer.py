"""`TransferFunction`: the model of a response on smooth curves of its drivers."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayestf.api.results import Draws, Fit
from bayestf.core.errors import (
    BayestfError,
    require_choice,
    require_flag,
    require_integer,
    require_seed,
    suggestion,
    warn,
)
from bayestf.core.forms import ARMA, from_text
from bayestf.core.priors import PRIORS, Prior
from bayestf.data.alignment import Alignment, Description
from bayestf.data.columns import folded
from bayestf.data.dates import DateColumns
from bayestf.data.drivers import AnyDriver, Lags, Matrix, Window
from bayestf.data.formula import Formula
from bayestf.inference.choice import with_choices
from bayestf.inference.estimate import CRITERIA, estimate
from bayestf.numerics.linalg import blas_threads
from bayestf.regression.error_model import automatic_structure
from bayestf.regression.model import Regression, Settings
from bayestf.regression.structures import STRUCTURES
from bayestf.regression.units import Units
from bayestf.regression.variables import require_distinct_names
from bayestf.reporting import text
from bayestf.reporting.checks import numerical_findings
from bayestf.reporting.fitted import Fitted

if TYPE_CHECKING:
    import pymc as pm


class TransferFunction:
    """A response, at one site or several, on smooth curves of daily or monthly drivers.

    ``y[t, s] = Intercept[s] + (terms of the formula) + Σ_j ψ[j]·driver[t, j] + e[t, s]``, where ψ is smooth
    and common to all series, and the errors of a period have the covariance Ω. The constructor checks and
    aligns the data, and fits nothing. ``print(model)`` shows what it made of them.

    Parameters
    ----------
    formula
        Such as ``"log(catch) ~ biomass + year"``, with any random effects such as ``(1 + biomass | site)``.
    data
        One row for each observation. Rows of the same period and series are replicates.
    drivers
        A list of `Window`, `Lags` and `Matrix`.
    time
        The column of years or dates, or the columns of (year, month) or (year, month, day).
    series
        The column that names each row's series. Each series gets its own intercept, unless the formula
        gives it a random one.
    errors
        ``"independent"``, ``"diagonal"``, ``"exchangeable"`` or ``"unstructured"``. ``"auto"`` takes
        unstructured given five or more periods for each series, and else exchangeable. A single series may have
        `ARMA` errors.
    ar1
        Add serial correlation between periods.
    priors
        Overrides by name, such as ``{"sigma": bt.priors.HalfNormal(0.5)}``. REML and ML fits use them too.
    cluster
        A column whose groups are resampled and held out whole, in place of periods.
    dayfirst
        Settles dates such as 01/02/2001 in `data`.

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

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        drivers: Sequence[AnyDriver],
        time: DateColumns,
        series: str | None = None,
        errors: str | ARMA = "auto",
        family: str = "gaussian",
        ar1: bool = False,
        priors: Mapping[str, Prior] | None = None,
        cluster: str | None = None,
        dayfirst: bool | None = None,
    ) -> None:
        arma = from_text("errors", errors, ARMA) if isinstance(errors, ARMA) or "(" in str(errors) else None
        structure = "independent" if arma else errors
        require_choice("errors", structure, ("auto", *STRUCTURES))
        require_choice("family", family, ("gaussian",))
        require_flag("ar1", ar1)
        if dayfirst is not None:
            require_flag("dayfirst", dayfirst)
        listed = _checked_drivers(drivers)
        by_year = [isinstance(d, Window) or (isinstance(d, Lags) and d.fixed_anchor is not None) for d in listed]
        by_label = all(isinstance(d, Matrix) or (isinstance(d, Lags) and d.anchor) for d in listed)
        description = Description(
            Formula.parse(formula),
            listed,
            time,
            series,
            cluster,
            dayfirst,
            any(by_year),
            by_label and not any(by_year),
        )
        settings = Settings(str(structure), bool(ar1), _checked_priors(priors), arma=arma)
        self._build(Alignment(description, data), settings, None)
        for doubt in (*self._alignment.doubts, *self._regression.notes):
            warn(doubt)

    @classmethod
    def _of(cls, alignment: Alignment, settings: Settings, errors_reason: str | None) -> "TransferFunction":
        model = cls.__new__(cls)
        model._build(alignment, settings, errors_reason)
        return model

    def _build(self, alignment: Alignment, settings: Settings, errors_reason: str | None) -> None:
        panel, cluster = alignment.panel, alignment.description.cluster
        if settings.errors == "auto":
            errors, errors_reason = automatic_structure(panel)
            settings = replace(settings, errors=errors)
        elif panel.shape[1] == 1 and settings.errors != "independent":
            alignment.account.append(f"With one series, {settings.errors} errors are independent ones.")
            settings = replace(settings, errors="independent")
        if (settings.ar1 or settings.arma) and alignment.times.kind == "label":
            serial = settings.arma or "ar1=True"
            raise BayestfError(f"{serial} needs times that are dates or whole numbers, to know how far apart they lie.")
        self._alignment, self._errors_reason = alignment, errors_reason
        clusters = Units.of_column(alignment, cluster, settings.errors) if cluster else None
        with blas_threads(len(panel.y) * (panel.design.fixed.shape[1] + 100)):
            self._regression = Regression(panel, settings, clusters)
        self._regression.validate()
        require_distinct_names(self._regression)

    @cached_property
    def _settled(self) -> Regression:
        """With any degree or rank chosen, which takes fitting and so is not the constructor's job."""
        return with_choices(self._regression)

    def __repr__(self) -> str:
        return text.as_text(text.describe(self._alignment, self._regression, self._errors_reason))

    @property
    def errors(self) -> str | ARMA:
        """The error structure in use."""
        return self._regression.settings.arma or self._regression.settings.errors

    def fit(self, criterion: str = "reml", *, smoothing: Mapping[str, float] | None = None) -> Fit:
        """The penalized-likelihood (MAP) fit. It takes milliseconds, and does not import PyMC.

        Parameters
        ----------
        criterion
            How the smoothing is chosen: ``"reml"``, ``"ml"``, ``"gcv"`` (the published iteration) or
            ``"cv"`` (leaving out one period at a time).
        smoothing
            Fixes λ for some drivers, in the objective ``Σ r'Ω⁻¹r + λ‖Aψ‖²``. With `shrink`, λ multiplies
            that prior's whole precision, and its length is still estimated.
        """
        require_choice("criterion", criterion, CRITERIA)
        fixed = None if smoothing is None else _checked_smoothing(smoothing, self._regression)
        model = self._settled.changed(smoothing=fixed) if fixed else self._settled
        if criterion in ("gcv", "cv") and (ignored := [n for n in model.settings.priors if n in model.space.hypers]):
            warn(f"criterion={criterion!r} is not bound by the prior of {', '.join(ignored)}. REML and sample() are.")
        fitted = Fitted(self._alignment, model, estimate(model, criterion))
        for finding in numerical_findings(fitted):
            warn(str(finding))
        return Fit(self, fitted)

    def sample(
        self,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        progress: bool = True,
        *,
        target_accept: float = 0.85,
    ) -> Draws:
        """The posterior: NUTS on the collapsed graph's density, then exact draws of the curves.

        It warns of divergences, of R-hat above 1.01, and of an effective sample size under 400.
        """
        from bayestf.inference import nuts

        require_integer("draws", draws, 10)
        require_integer("tune", tune, 10)
        require_integer("chains", chains, 1, 1000)
        require_seed(seed)
        if not isinstance(target_accept, numbers.Real) or not 0 < target_accept < 1:
            raise BayestfError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
        model = self._settled
        with blas_threads(model.reduction.data.size):
            sample = nuts.sample(model, int(draws), int(tune), int(chains), target_accept, seed, progress)
        fitted = Fitted(self._alignment, model, estimate(model, "reml"), sample)
        for finding in numerical_findings(fitted):
            warn(str(finding))
        return Draws(self, fitted)

    def to_pymc(self, collapsed: bool = False, *, at: Fit | None = None, exact: bool = False) -> "pm.Model":
        """The model as a PyMC graph, to extend or to sample yourself.

        Parameters
        ----------
        collapsed
            Integrate out the coefficients and curves. Otherwise each is a random variable, and each curve
            has its driver's name.
        at
            Hold smoothing and error covariance at this fit's values. `pm.find_MAP` then gives that fit.
        exact
            For ``vary="multiplicative"``: each series' curve is φ·exp(η), and not its approximation φ·(1 + η).
        """
        from bayestf.regression.graph import collapsed_graph, explicit_graph

        if exact and (
            collapsed or all(driver.vary != "multiplicative" for driver in self._alignment.description.drivers)
        ):
            raise BayestfError('exact=True is for the explicit graph of a model with vary="multiplicative".')
        if at is not None and (not isinstance(at, Fit) or at.model is not self):
            raise BayestfError("at= needs a Fit of this model; at.model is the model of a loaded one.")
        model, fixed = (self._settled, None) if at is None else (at._fitted.model, at._fitted.estimate.hyper)
        response = self._alignment.description.formula.response.name
        return collapsed_graph(model, fixed) if collapsed else explicit_graph(model, response, fixed, exact=bool(exact))

    def without(self, name: str) -> "TransferFunction":
        """The same model of the same rows, less one driver or one term of the formula."""
        old, settings = self._alignment, self._regression.settings
        description = old.description
        kept = tuple(driver for driver in description.drivers if driver.name != name)
        terms = {folded(term): term for term in description.formula.term_names}
        if len(kept) < len(description.drivers):
            description = replace(description, drivers=kept)
        elif folded(name) in terms:
            description = replace(description, formula=Formula.parse(description.formula.without(terms[folded(name)])))
        else:
            known = [*(driver.name for driver in kept), *terms.values()]
            raise BayestfError(f"The model has no driver or term {name!r}. {suggestion(name, known)}")
        alignment = Alignment(description, old.table, only=old.used)
        alignment.account = list(old.account)
        left = {*Regression(alignment.panel, settings).space.hypers, *alignment.panel.design.fixed_names}
        priors = {key: prior for key, prior in settings.priors.items() if key in left}
        return self._of(alignment, replace(settings, priors=priors), self._errors_reason)


def _checked_drivers(drivers: Any) -> tuple[AnyDriver, ...]:
    listed = tuple(drivers) if isinstance(drivers, list | tuple) else (drivers,)
    if not all(isinstance(driver, AnyDriver) for driver in listed):
        raise BayestfError("drivers must be a list of bt.Window, bt.Lags and bt.Matrix.")
    names = [driver.name for driver in listed]
    for name in names:
        if names.count(name) > 1:
            raise BayestfError(f"Two drivers are named {name!r}. Give one another name with name=.")
    return listed


def _checked_priors(priors: Any) -> dict[str, Prior]:
    priors = {} if priors is None else priors
    if not isinstance(priors, Mapping) or any(type(prior) not in PRIORS.values() for prior in priors.values()):
        raise BayestfError(
            f"priors must map names to priors from bt.priors ({', '.join(PRIORS)}), as in "
            '{"sigma": bt.priors.HalfNormal(1)}. For any other prior, extend to_pymc().'
        )
    return dict(priors)


def _checked_smoothing(smoothing: Any, model: Regression) -> dict[str, float]:
    if not isinstance(smoothing, Mapping):
        raise BayestfError('smoothing must map each driver\'s name to its λ, as in {"temp": 1e4}.')
    names = [curve.name for curve in model.curves if curve.block.form is None]
    for name, value in smoothing.items():
        if name not in names:
            raise BayestfError(f"smoothing: the model has no smooth curve {name!r}. {suggestion(name, names)}")
        if not isinstance(value, numbers.Real) or not 1e-100 < float(value) < math.inf:
            raise BayestfError(f"The smoothing of {name!r} must be a positive number, not {value!r}.")
    return {name: float(value) for name, value in smoothing.items()}
