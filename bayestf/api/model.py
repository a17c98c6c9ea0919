"""`Model`: fitting, sampling and the graphs of a regression."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayestf.api.hurdle import HurdleDraws, HurdleFit, two_seeds
from bayestf.api.regression_fit import RegressionDraws, RegressionFit
from bayestf.core.errors import (
    BayestfError,
    count,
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
from bayestf.generalized.model import Generalized, regression_of
from bayestf.generalized.posterior import JointPosterior
from bayestf.inference import nuts
from bayestf.inference.choice import with_choices
from bayestf.inference.estimate import CRITERIA, estimate
from bayestf.inference.runs import Folder, Run
from bayestf.numerics.families import FAMILIES
from bayestf.numerics.linalg import blas_threads
from bayestf.regression.error_model import automatic_structure
from bayestf.regression.model import Regression, Settings, clusters_of
from bayestf.regression.structures import STRUCTURES
from bayestf.regression.variables import require_distinct_names
from bayestf.reporting import text
from bayestf.reporting.checks import numerical_findings
from bayestf.reporting.family_checks import separation_findings
from bayestf.reporting.fitted import Fitted
from bayestf.reporting.hurdle import PARTS
from bayestf.reporting.words import as_text

if TYPE_CHECKING:
    import pymc as pm


class Model:
    """What `TransferFunction` and `GAM` share."""

    _rows_can_be_apart = False
    _alignment: Alignment
    _regression: Regression
    _parts: dict[str, "Model"] = {}  # noqa: RUF012
    """Those of a hurdle model, which is otherwise its presence part."""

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
        weights: str | None,
        trials: str | None,
    ) -> None:
        given = from_text("errors", errors, ARMA, Matern) if "(" in str(errors) else None
        arma, matern = given if isinstance(given, ARMA) else None, given if isinstance(given, Matern) else None
        structure = "independent" if given else errors
        require_choice("errors", structure, ("auto", *STRUCTURES))
        require_choice("family", family, (*FAMILIES, "hurdle_gamma"))
        for option, column in (("weights", weights), ("trials", trials)):
            if not isinstance(column, str | None):
                raise BayestfError(f"{option}= must be the name of a column of the data, not {type(column).__name__}.")
        if trials is not None and family != "binomial":
            raise BayestfError(
                'trials= belongs with family="binomial". For a count\'s effort, add offset(log(effort)).'
            )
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
            weights,
            trials,
            family == "hurdle_gamma",
        )
        apart = self._rows_can_be_apart and structure in ("independent", "diagonal") and not (listed or ar1 or given)
        settings = Settings(
            str(structure), bool(ar1), checked_priors(priors), arma=arma, matern=matern, apart=apart, family=family
        )
        alignment = Alignment(description, data)
        if (ar1 or arma) and alignment.merges_clock_times:
            warn("Clock times are ignored, so each day is one period. For shorter steps, number them in a time column.")
        if description.presence:
            self._join(*self._hurdle_parts(alignment, settings))
        else:
            self._build(alignment, settings, None)
        for doubt in (*self._alignment.doubts, *self._regression.notes):
            warn(doubt)

    @classmethod
    def _of(cls, alignment: Alignment, settings: Settings, errors_reason: str | None) -> Self:
        model = cls.__new__(cls)
        model._build(alignment, settings, errors_reason)
        return model

    def _hurdle_parts(self, alignment: Alignment, settings: Settings) -> Iterator["Model"]:
        present, name = alignment.panel.y > 0, alignment.description.formula.response.name
        if present.all() or not present.any():
            advice = 'no zeros. Use family="gamma".' if present.all() else "only zeros."
            raise BayestfError(f"A hurdle model needs zeros and positive values, and {name} has {advice}")
        for key in settings.priors:
            if key.partition("_")[0] not in PARTS:
                raise BayestfError(f"A hurdle model's priors name their part: 'presence_{key}' or 'positive_{key}'.")
        for part, family in zip(PARTS, ("binomial", "gamma"), strict=True):
            priors = {key.partition("_")[2]: prior for key, prior in settings.priors.items() if key.startswith(part)}
            try:
                if family == "gamma":
                    alignment = Alignment(
                        replace(alignment.description, presence=False), alignment.table, alignment.used[present]
                    )
                    alignment.account.insert(0, f"This part has the {count(int(present.sum()), 'row')} above zero.")
                yield self._of(alignment, replace(settings, family=family, priors=priors), None)
            except BayestfError as error:
                raise BayestfError(f"In the {part} part: {error}") from error

    def _join(self, presence: "Model", positive: "Model") -> Self:
        self._alignment, self._regression = presence._alignment, presence._regression
        self._parts = dict(zip(PARTS, (presence, positive), strict=True))
        return self

    def _build(self, alignment: Alignment, settings: Settings, errors_reason: str | None) -> None:
        panel, cluster = alignment.panel, alignment.description.cluster
        if settings.errors == "auto":
            errors, errors_reason = automatic_structure(panel, settings.family)
            settings = replace(settings, errors=errors)
        elif panel.shape[1] == 1 and settings.errors != "independent":
            alignment.account.append(f"With one series, {settings.errors} errors are independent ones.")
            settings = replace(settings, errors="independent")
        if (settings.ar1 or settings.arma) and alignment.times.kind == "label":
            serial = settings.arma or "ar1=True"
            raise BayestfError(f"{serial} needs times that are dates or whole numbers, to know how far apart they lie.")
        self._alignment, self._errors_reason = alignment, errors_reason
        for faulty, fault, remedy in FAMILIES[settings.family](None, panel.design.trials).faults(panel.y):
            alignment.rows.require(
                faulty, alignment.used, f"{alignment.description.formula.response.name} is {fault}", remedy
            )
        if settings.matern and not settings.matern.nugget and settings.family == "gaussian":
            twice = (np.diff(panel.period) == 0) & ~np.diff(alignment.coordinates, axis=0).any(axis=1)
            fault, remedy = "A site is sampled again within its period", "That needs Matern(..., nugget=True)."
            alignment.rows.require(twice, alignment.used[1:], fault, remedy)
        clusters = clusters_of(alignment, cluster, settings) if cluster else None
        with blas_threads(len(panel.y) * (panel.design.fixed.shape[1] + 100)):
            self._regression = regression_of(panel, settings, clusters)
        self._regression.validate()
        require_distinct_names(self._regression)

    @cached_property
    def _settled(self) -> Regression:
        """With any degree or rank chosen, which takes fitting and so is not the constructor's job."""
        return with_choices(self._regression)

    def __repr__(self) -> str:
        if self._parts:
            return "\n\n".join(f"The {part} part\n{model}" for part, model in self._parts.items())
        return as_text(text.describe(self._alignment, self._regression, self._errors_reason))

    @property
    def errors(self) -> str | ARMA | Matern:
        """The error structure in use."""
        settings = self._regression.settings
        return settings.matern or settings.arma or settings.errors

    def fit(
        self, criterion: str = "reml", *, smoothing: Mapping[str, float] | None = None, covariance: str | None = None
    ) -> Any:
        """The penalized-likelihood (MAP) fit. It takes milliseconds, and does not import PyMC.

        Parameters
        ----------
        criterion
            How the smoothing is chosen: ``"reml"``, ``"ml"``, ``"gcv"`` (the published iteration) or
            ``"cv"`` (leaving out one period at a time). For a family, "gcv" is UBRE where the scale is known.
        smoothing
            Fixes λ for some drivers, in the objective ``Σ r'Ω⁻¹r + λ‖Aψ‖²``. With `shrink`, λ multiplies
            that prior's whole precision, and its length is still estimated. For a smooth, λ multiplies its penalty.
        covariance
            With ``"gcv"`` and Matérn errors, how those are estimated in turn: ``"reml"`` (the default) or ``"ml"``.
        """
        if self._parts:
            fits = (part.fit(criterion, smoothing=smoothing, covariance=covariance) for part in self._parts.values())
            return HurdleFit(self, *fits)
        family = self._regression.family
        criterion = "gcv" if family and criterion == "ubre" else criterion
        require_choice("criterion", criterion, [name for name in CRITERIA if name != "cv"] if family else CRITERIA)
        if covariance is not None:
            require_choice("covariance", covariance, ("reml", "ml"))
            if criterion != "gcv" or not self._regression.spatial or family:
                raise BayestfError('covariance= belongs with criterion="gcv" and normal Matérn errors.')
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
        executor: Executor | None = None,
        checkpoint: Folder = None,
    ) -> Any:
        """The posterior: NUTS on the collapsed graph's density, then exact draws of the curves. For a family, NUTS
        on the explicit graph's density, in coordinates that come from the fit.

        It warns of divergences, of R-hat above 1.01, and of an effective sample size under 400.
        """
        options = nuts.Options.checked(draws, tune, chains, target_accept)
        run = Run.checked(seed, executor, checkpoint, progress)
        if self._parts:
            pairs = zip(self._parts.values(), two_seeds(seed), strict=True)
            return HurdleDraws(self, *(part._sampled(options, own, run) for part, own in pairs))
        return self._sampled(options, seed, run)

    def _sampled(self, options: nuts.Options, seed: int | None, run: Run) -> RegressionDraws:
        model = self._settled
        fitted = Fitted(self._alignment, model, estimate(model, "reml"))
        for finding in separation_findings(fitted):
            raise BayestfError(f"With flat priors, this posterior does not exist. {finding}")
        joint = partial(JointPosterior, model) if isinstance(model, Generalized) else None
        fitted = replace(fitted, sample=nuts.sample(model, options, seed, run, joint=joint))
        for finding in numerical_findings(fitted):
            warn(str(finding))
        return RegressionDraws(self, fitted)

    def to_pymc(
        self, collapsed: bool = False, *, at: RegressionFit | HurdleFit | None = None, exact: bool = False
    ) -> "pm.Model":
        """The model as a PyMC graph, to extend or to sample yourself.

        Parameters
        ----------
        collapsed
            Integrate out the coefficients and curves (for a family, by Laplace's method). Otherwise each is a
            random variable, and each curve has its driver's name.
        at
            Hold smoothing and error covariance at this fit's values. `pm.find_MAP` then gives that fit.
        exact
            For ``vary="multiplicative"``: each series' curve is φ·exp(η), and not its approximation φ·(1 + η).
        """
        import pymc as pm

        if exact and (
            collapsed or all(driver.vary != "multiplicative" for driver in self._alignment.description.drivers)
        ):
            raise BayestfError('exact=True is for the explicit graph of a model with vary="multiplicative".')
        if at is not None and (not isinstance(at, RegressionFit | HurdleFit) or at.model is not self):
            raise BayestfError("at= needs a Fit of this model; at.model is the model of a loaded one.")
        if not self._parts:
            return self._graph(collapsed, at, bool(exact), "")
        with pm.Model() as graph:
            for part, model in self._parts.items():
                model._graph(collapsed, at and getattr(at, part), False, part)
        return graph

    def _graph(self, collapsed: bool, at: Any, exact: bool, part: str) -> "pm.Model":
        from bayestf.generalized import graph as of_family
        from bayestf.regression.graph import collapsed_graph, explicit_graph

        model, fixed = (self._settled, None) if at is None else (at._fitted.model, at._fitted.estimate.hyper)
        response = self._alignment.description.formula.response.name
        if collapsed:
            return collapsed_graph(model, fixed, part)
        if isinstance(model, Generalized):
            return of_family.explicit_graph(model, response, fixed, part)
        return explicit_graph(model, response, fixed, exact=exact)

    def without(self, name: str) -> Self:
        """The same model of the same rows, less one driver or one term of the formula."""
        if self._parts:
            return type(self).__new__(type(self))._join(*(part.without(name) for part in self._parts.values()))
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
        left = {*regression_of(alignment.panel, settings).space.hypers, *alignment.panel.design.fixed_names}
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
