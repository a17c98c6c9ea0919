"""`Model`: fitting, sampling and the graphs of a regression."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayestf.api.regression_fit import RegressionDraws, RegressionFit
from bayestf.core.errors import (
    BayestfError,
    require_choice,
    require_flag,
    suggestion,
    warn,
)
from bayestf.core.forms import ARMA, Matern, from_text
from bayestf.core.priors import Prior, checked_priors
from bayestf.data.alignment import Alignment, Description
from bayestf.data.columns import folded
from bayestf.data.dates import DateColumns
from bayestf.data.drivers import AnyDriver, Lags, Matrix, Window
from bayestf.data.formula import Formula
from bayestf.inference.choice import with_choices
from bayestf.inference.estimate import CRITERIA, estimate
from bayestf.numerics.linalg import blas_threads
from bayestf.regression.error_model import automatic_structure
from bayestf.regression.model import Regression, Settings, clusters_of
from bayestf.regression.structures import STRUCTURES
from bayestf.regression.variables import require_distinct_names
from bayestf.reporting import text
from bayestf.reporting.checks import numerical_findings
from bayestf.reporting.fitted import Fitted
from bayestf.reporting.words import as_text

if TYPE_CHECKING:
    import pymc as pm


class Model:
    """What `TransferFunction` and `GAM` share."""

    _rows_can_be_apart = False

    def _set_up(
        self,
        formula: str,
        data: pd.DataFrame,
        drivers: Sequence[AnyDriver],
        time: DateColumns | None,
        series: str | None,
        errors: str | ARMA | Matern,
        family: str,
        ar1: bool,
        priors: Mapping[str, Prior] | None,
        cluster: str | None,
        dayfirst: bool | None,
    ) -> None:
        given = from_text("errors", errors, ARMA, Matern) if "(" in str(errors) else None
        arma, matern = given if isinstance(given, ARMA) else None, given if isinstance(given, Matern) else None
        structure = "independent" if given else errors
        require_choice("errors", structure, ("auto", *STRUCTURES))
        require_choice("family", family, ("gaussian",))
        require_flag("ar1", ar1)
        if dayfirst is not None:
            require_flag("dayfirst", dayfirst)
        listed = _checked_drivers(drivers)
        if time is None and (listed or ar1 or arma or structure in ("exchangeable", "unstructured")):
            needs = "A driver" if listed else "ar1=True" if ar1 else f"errors={errors!r}"
            raise BayestfError(f"{needs} needs time=, the column of years or dates.")
        structure = "independent" if time is None and structure == "auto" else structure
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
            matern,
        )
        apart = self._rows_can_be_apart and structure in ("independent", "diagonal") and not (listed or ar1 or given)
        settings = Settings(str(structure), bool(ar1), checked_priors(priors), arma=arma, matern=matern, apart=apart)
        alignment = Alignment(description, data)
        if (ar1 or arma) and alignment.merges_clock_times:
            warn("Clock times are ignored, so each day is one period. For shorter steps, number them in a time column.")
        self._build(alignment, settings, None)
        for doubt in (*self._alignment.doubts, *self._regression.notes):
            warn(doubt)

    @classmethod
    def _of(cls, alignment: Alignment, settings: Settings, errors_reason: str | None) -> Self:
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
        if settings.matern and not settings.matern.nugget:
            twice = (np.diff(panel.period) == 0) & ~np.diff(alignment.coordinates, axis=0).any(axis=1)
            fault, remedy = "A site is sampled again within its period", "That needs Matern(..., nugget=True)."
            alignment.rows.require(twice, alignment.used[1:], fault, remedy)
        clusters = clusters_of(alignment, cluster, settings) if cluster else None
        with blas_threads(len(panel.y) * (panel.design.fixed.shape[1] + 100)):
            self._regression = Regression(panel, settings, clusters)
        self._regression.validate()
        require_distinct_names(self._regression)

    @cached_property
    def _settled(self) -> Regression:
        """With any degree or rank chosen, which takes fitting and so is not the constructor's job."""
        return with_choices(self._regression)

    def __repr__(self) -> str:
        return as_text(text.describe(self._alignment, self._regression, self._errors_reason))

    @property
    def errors(self) -> str | ARMA | Matern:
        """The error structure in use."""
        settings = self._regression.settings
        return settings.matern or settings.arma or settings.errors

    def fit(
        self, criterion: str = "reml", *, smoothing: Mapping[str, float] | None = None, covariance: str | None = None
    ) -> RegressionFit:
        """The penalized-likelihood (MAP) fit. It takes milliseconds, and does not import PyMC.

        Parameters
        ----------
        criterion
            How the smoothing is chosen: ``"reml"``, ``"ml"``, ``"gcv"`` (the published iteration) or
            ``"cv"`` (leaving out one period at a time).
        smoothing
            Fixes λ for some drivers, in the objective ``Σ r'Ω⁻¹r + λ‖Aψ‖²``. With `shrink`, λ multiplies
            that prior's whole precision, and its length is still estimated. For a smooth, λ multiplies its penalty.
        covariance
            With ``"gcv"`` and Matérn errors, how those are estimated in turn: ``"reml"`` (the default) or ``"ml"``.
        """
        require_choice("criterion", criterion, CRITERIA)
        if covariance is not None:
            require_choice("covariance", covariance, ("reml", "ml"))
            if criterion != "gcv" or not self._regression.spatial:
                raise BayestfError('covariance= belongs with criterion="gcv" and Matérn errors.')
        fixed = None if smoothing is None else _checked_smoothing(smoothing, self._regression)
        model = self._settled.changed(smoothing=fixed) if fixed else self._settled
        if criterion in ("gcv", "cv") and (ignored := [n for n in model.settings.priors if n in model.space.hypers]):
            warn(f"criterion={criterion!r} is not bound by the prior of {', '.join(ignored)}. REML and sample() are.")
        fitted = Fitted(self._alignment, model, estimate(model, criterion, covariance))
        for finding in numerical_findings(fitted):
            warn(str(finding))
        return RegressionFit(self, fitted)

    def sample(
        self,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        progress: bool = True,
        *,
        target_accept: float = 0.85,
    ) -> RegressionDraws:
        """The posterior: NUTS on the collapsed graph's density, then exact draws of the curves.

        It warns of divergences, of R-hat above 1.01, and of an effective sample size under 400.
        """
        from bayestf.inference import nuts

        nuts.require_options(draws, tune, chains, seed, target_accept)
        model = self._settled
        with blas_threads(model.reduction.data.size):
            sample = nuts.sample(model, int(draws), int(tune), int(chains), target_accept, seed, progress)
        fitted = Fitted(self._alignment, model, estimate(model, "reml"), sample)
        for finding in numerical_findings(fitted):
            warn(str(finding))
        return RegressionDraws(self, fitted)

    def to_pymc(self, collapsed: bool = False, *, at: RegressionFit | None = None, exact: bool = False) -> "pm.Model":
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
        if at is not None and (not isinstance(at, RegressionFit) or at.model is not self):
            raise BayestfError("at= needs a Fit of this model; at.model is the model of a loaded one.")
        model, fixed = (self._settled, None) if at is None else (at._fitted.model, at._fitted.estimate.hyper)
        response = self._alignment.description.formula.response.name
        return collapsed_graph(model, fixed) if collapsed else explicit_graph(model, response, fixed, exact=bool(exact))

    def without(self, name: str) -> Self:
        """The same model of the same rows, less one driver or one term of the formula."""
        old, settings = self._alignment, self._regression.settings
        description = old.description
        kept = tuple(driver for driver in description.drivers if driver.name != name)
        terms = {folded(term): term for term in description.formula.term_names}
        terms = {folded(term.written.name): term.name for term in description.formula.smooths} | terms
        if len(kept) < len(description.drivers):
            description = replace(description, drivers=kept)
        elif folded(name) in terms:
            description = replace(description, formula=Formula.parse(description.formula.without(terms[folded(name)])))
        else:
            known = [*(driver.name for driver in kept), *description.formula.term_names]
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
