"""`Specification`: one regression of aligned data, ready to be fitted, sampled or drawn as a graph."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bayestf.core.errors import BayestfError, require_choice, suggestion, warn
from bayestf.core.graph_options import GraphOptions
from bayestf.data.formula.parser import Formula
from bayestf.engines.regression.covariances.error_model import WITHIN_PERIODS, automatic_structure, lacks_dispersion
from bayestf.engines.regression.data.alignment import Alignment
from bayestf.engines.regression.engine import RegressionEngine
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.separation import separation_findings
from bayestf.engines.regression.generalized.model import Generalized, regression_of
from bayestf.engines.regression.inference import posteriors
from bayestf.engines.regression.inference.choices import with_choices
from bayestf.engines.regression.inference.estimate import CRITERIA
from bayestf.engines.regression.model.regression import Regression
from bayestf.engines.regression.model.settings import Settings, clusters_of
from bayestf.engines.regression.model.variables import require_distinct_names
from bayestf.engines.regression.reporting import text
from bayestf.inference import nuts
from bayestf.inference.runs import Run
from bayestf.io.columns import folded
from bayestf.numerics.linalg import blas_threads
from bayestf.reporting.words import as_text
from bayestf.responses.registry import RESPONSES

if TYPE_CHECKING:
    import pymc as pm

    from bayestf.engines.imported import Imported


class Specification:
    def __init__(self, alignment: Alignment, settings: Settings) -> None:
        panel, description = alignment.panel, alignment.description
        if settings.errors == "auto":
            errors, reason = automatic_structure(panel, settings.family)
            settings = replace(settings, errors=errors, errors_reason=reason)
        elif panel.shape[1] == 1 and settings.errors == "diagonal" and lacks_dispersion(panel, settings.family):
            pass  # each period has an effect
        elif panel.shape[1] == 1 and settings.errors != "independent":
            alignment.account.append(f"With one series, {settings.errors} errors are independent ones.")
            settings = replace(settings, errors="independent")
        elif panel.has_period_effects and settings.errors in WITHIN_PERIODS and settings.family == "gaussian":
            simpler = WITHIN_PERIODS[settings.errors]
            alignment.account.append(
                f"With an effect for each period in the formula, {settings.errors} errors are {simpler} ones."
            )
            settings = replace(settings, errors=simpler)
        _require_suitable_rows(alignment, settings)

        clusters = clusters_of(alignment, description.cluster, settings) if description.cluster else None
        with blas_threads(len(panel.y) * (panel.design.fixed.shape[1] + 100)):
            self.regression = regression_of(panel, settings, clusters)
        self.regression.validate()
        require_distinct_names(self.regression)
        if isinstance(self.regression, Generalized) and np.any(tilt := self.regression.tilt):
            note = (
                "A level whose responses are all zero, or all at their top, has Jeffreys' prior of half an event: "
                f"{alignment.rows.account(np.sort(alignment.used[tilt != 0]))}."
            )
            alignment.account += [note] * (note not in alignment.account)
        self.alignment, self.settings = alignment, settings

    @property
    def parts(self) -> Mapping[str, "Specification"]:
        return {}

    @property
    def doubts(self) -> list[str]:
        return [*self.alignment.doubts, *self.regression.notes]

    def __str__(self) -> str:
        return as_text(text.describe(self.alignment, self.regression))

    @cached_property
    def settled(self) -> Regression:
        """With any degree or rank chosen, which takes fitting and so is not the constructor's job."""
        return with_choices(self.regression)

    def fit(self, criterion: str, smoothing: Mapping[str, float] | None, covariance: str | None) -> RegressionEngine:
        has_link = self.regression.distribution is not None
        require_choice("criterion", criterion, [name for name in CRITERIA if name != "cv"] if has_link else CRITERIA)
        if covariance is not None:
            require_choice("covariance", covariance, ("reml", "ml"))
            if criterion != "gcv" or not self.regression.spatial or has_link:
                raise BayestfError('covariance= belongs with criterion="gcv" and normal Matérn errors.')
        fixed = None if smoothing is None else _checked_smoothing(smoothing, self.regression)
        model = self.settled.changed(smoothing=fixed) if fixed else self.settled
        if criterion != "reml":
            model.require_integrable("criterion=", repr(criterion))
        if criterion in ("gcv", "cv") and (ignored := [n for n in model.settings.priors if n in model.space.hypers]):
            warn(f"criterion={criterion!r} is not bound by the prior of {', '.join(ignored)}. REML and sample() are.")
        return self.engine(self._fitted(model, criterion, covariance))

    def engine(self, fitted: Fitted) -> RegressionEngine:
        return RegressionEngine(fitted)

    def _fitted(self, model: Regression, criterion: str = "reml", covariance: str | None = None) -> Fitted:
        posterior, model = posteriors.fit(model, criterion, covariance)
        return Fitted(posterior, self.alignment, model)

    def sample(self, options: nuts.Options, seed: int | None, run: Run) -> RegressionEngine:
        model = self.settled
        fitted = self._fitted(model)
        for finding in separation_findings(fitted):
            raise BayestfError(f"With flat priors, this posterior does not exist. {finding}")
        sample = posteriors.sample(model, fitted.posterior, options, seed, run)
        return self.engine(fitted.with_posterior(sample=sample))

    def graph(self, at: Any, options: GraphOptions, part: str = "") -> "pm.Model":
        from bayestf.engines.regression.graphs.explicit import Held, collapsed_graph, explicit_graph

        model = self.settled if at is None else at.fitted.model
        fixed = None if at is None else Held(at.fitted.posterior.hyper, at.fitted.conditional)
        if options.collapsed:
            model.require_integrable("collapsed=", "True")
            return collapsed_graph(model, fixed.z if fixed else None, part)
        return explicit_graph(self.alignment, model, fixed, options, part)

    def imported(self, draws: "Imported") -> RegressionEngine:
        from bayestf.engines.regression.graphs.imported import with_draws

        return self.engine(with_draws(self._fitted(self.settled), draws))

    def without(self, name: str) -> Self:
        old, settings = self.alignment.as_given, self.settings
        description = old.description
        kept = tuple(driver for driver in description.drivers if driver.name != name)
        terms = {folded(term): term for term in description.formula.term_names}
        terms = {folded(term.written.name): term.name for term in description.formula.smooths} | terms
        if len(kept) < len(description.drivers):
            former = tuple(driver for driver in description.histories if driver not in kept)
            description = replace(description, drivers=tuple(own.without_modifier(name) for own in kept), former=former)
        elif folded(name) in terms:
            description = replace(description, formula=Formula.parse(description.formula.without(terms[folded(name)])))
        else:
            known = [*(driver.name for driver in kept), *description.formula.term_names]
            raise BayestfError(f"The model has no driver or term {name!r}. {suggestion(name, known)}")
        alignment = type(self.alignment)(description, old.table, only=old.used)
        alignment.account = list(self.alignment.account)
        left = regression_of(alignment.panel, settings).prior_names
        priors = {key: prior for key, prior in settings.priors.items() if key in left}
        return type(self)(alignment, replace(settings, priors=priors))


def _require_suitable_rows(alignment: Alignment, settings: Settings) -> None:
    panel, response = alignment.panel, alignment.description.formula.response.name
    if (settings.ar1 or settings.arma) and alignment.times.kind == "label":
        serial = settings.arma or "ar1=True"
        raise BayestfError(f"{serial} needs times that are dates or whole numbers, to know how far apart they lie.")
    for faulty, fault, remedy in RESPONSES[settings.family](None, panel.design.trials).faults(panel.y):
        alignment.rows.require(faulty, alignment.used, f"{response} is {fault}", remedy)
    if settings.matern and not settings.matern.nugget and settings.family == "gaussian":
        twice = (np.diff(panel.period) == 0) & ~np.diff(alignment.coordinates, axis=0).any(axis=1)
        fault, remedy = "A site is sampled again within its period", "That needs Matern(..., nugget=True)."
        alignment.rows.require(twice, alignment.used[1:], fault, remedy)


def _checked_smoothing(smoothing: Any, model: Regression) -> dict[str, float]:
    if not isinstance(smoothing, Mapping):
        raise BayestfError('smoothing must map each driver\'s name to its λ, as in {"temp": 1e4}.')
    names = [curve.name for curve in model.curves if curve.term.penalty(curve.basis)]
    for name, value in smoothing.items():
        if name in model.panel.design.slices:
            model.panel.design.term(name).require_integrable("smoothing=")
        if name not in names:
            raise BayestfError(f"smoothing: the model has no smooth curve {name!r}. {suggestion(name, names)}")
        if not isinstance(value, numbers.Real) or not 1e-100 < float(value) < math.inf:
            raise BayestfError(f"The smoothing of {name!r} must be a positive number, not {value!r}.")
    return {name: float(value) for name, value in smoothing.items()}
