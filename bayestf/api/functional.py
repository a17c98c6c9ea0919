"""`FunctionalRegression`: a response on curves that are measured with error."""

import numbers
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayestf.api.functional_results import FunctionalDraws, FunctionalFit
from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_choice, require_flag, require_integer, suggestion, warn
from bayestf.core.priors import Prior, checked_priors
from bayestf.core.records import FunctionalEstimate, Sample
from bayestf.data.columns import folded
from bayestf.data.curves import Curves
from bayestf.data.formula import Formula
from bayestf.data.subjects import Study, Subjects
from bayestf.functional.model import Functional, Options, settle
from bayestf.functional.validity import require_identified, require_informed
from bayestf.inference import functional_estimate, nuts
from bayestf.inference.runs import Folder, Run
from bayestf.numerics.linalg import blas_threads
from bayestf.reporting.functional import checks, text
from bayestf.reporting.functional.fitted import FunctionalFitted
from bayestf.reporting.words import as_text

if TYPE_CHECKING:
    import pymc as pm


class FunctionalRegression:
    """``y = Intercept + (terms) + ∫β(t)·(Z(t) - mean) dt + error``, where each subject's curve Z is seen with noise.

    Curves and response are modelled jointly (Wang, 2008), so the noise does not pull β towards zero.

    Parameters
    ----------
    formula
        Such as ``"score ~ age + sex"``.
    data
        One row for each subject.
    subject
        The column that names the subjects, in `data` and in the tables of curves.
    components
        How many eigenfunctions the curves and β have. By default the data choose (docs/functional.md).
    constant
        Make the first eigenfunction a constant.
    basis
        β's own functions: a number of splines, or a frame of their values that is indexed by position.
    smooth
        Give β a prior on its second differences.
    group
        A column whose groups each get their own β, and their own means and variances.
    related, relatedness
        A column of families, and the known correlation between relatives' curves, such as 0.5 for full siblings.
    response, response_components
        `Curves` of the response, whose columns the formula's left side then reads. β is a surface β(t, s).
    cluster
        A column whose groups are resampled and held out whole.

    Examples
    --------
    >>> rain = bt.example_data()["rainfall"].query("state == 'Victoria'")
    >>> soi = bt.example_data()["soi"].assign(year=lambda t: t["date"].astype(str).str[:4], month=[*range(1, 13)] * 106)
    >>> curves = bt.Curves(soi, "soi", at="month")
    >>> model = bt.FunctionalRegression("log(rain_mm) ~ 1", rain, subject="year", curves=curves)
    >>> model.fit().curve("soi").shape
    (12, 4)
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        subject: str,
        curves: Curves,
        components: int | None = None,
        constant: bool = False,
        basis: int | pd.DataFrame | None = None,
        smooth: bool = False,
        group: str | None = None,
        related: str | None = None,
        relatedness: float | None = None,
        response: Curves | None = None,
        response_components: int | None = None,
        priors: Mapping[str, Prior] | None = None,
        cluster: str | None = None,
    ) -> None:
        if not isinstance(curves, Curves) or not isinstance(response, Curves | None):
            raise BayestfError('Curves are given as bt.Curves(table, "height", at="age").')
        require_flag("constant", constant)
        require_flag("smooth", smooth)
        for name, number in (("components", components), ("response_components", response_components)):
            if number is not None:
                require_integer(name, number, 1, limits.COMPONENTS)
        if response_components and not response:
            raise BayestfError("response_components belongs with response=, a curve.")
        if (related is None) != (relatedness is None) or not (
            relatedness is None or (isinstance(relatedness, numbers.Real) and 0 <= relatedness < 1)
        ):
            raise BayestfError("Relatives need both related=, their column, and a relatedness= from 0 to below 1.")
        subjects = Subjects(Study(Formula.parse(formula), subject, curves, response, group, related, cluster), data)
        options = Options(
            curves.title,
            subjects.names,
            subjects.groups,
            components and int(components),
            bool(constant),
            _checked_basis(basis, subjects.cohort.curves.positions),
            bool(smooth),
            response_components and int(response_components),
            float(relatedness or 0),
            checked_priors(priors),
        )
        self._build(subjects, options)
        for doubt in subjects.doubts:
            warn(doubt)

    @classmethod
    def _of(cls, subjects: Subjects, options: Options) -> "FunctionalRegression":
        model = cls.__new__(cls)
        model._build(subjects, options)
        return model

    def _build(self, subjects: Subjects, options: Options) -> None:
        study, self._subjects, self._options = subjects.study, subjects, options
        require_informed(subjects.cohort, options, study.formula.response.name if study.response else None)

    @cached_property
    def _model(self) -> Functional:
        """Finding the eigenfunctions is fitting, and so is not the constructor's job."""
        cohort = self._subjects.cohort
        with blas_threads(len(cohort.curves.values)):
            model = Functional(cohort, self._options, settle(cohort, self._options))
        require_identified(model)
        return model

    def __repr__(self) -> str:
        return as_text(text.describe(self._subjects, self._options))

    def _fitted(self, estimate: FunctionalEstimate, sample: Sample | None = None) -> FunctionalFitted:
        fitted = FunctionalFitted(self._subjects, self._model, estimate, sample)
        for finding in checks.numerical_findings(fitted):
            warn(str(finding))
        return fitted

    def fit(self, criterion: str = "ml") -> FunctionalFit:
        """Maximum likelihood of curves and response together; or ``"two-stage"``, least squares on scores that are
        predicted from the curves alone. It does not import PyMC.
        """
        require_choice("criterion", criterion, functional_estimate.CRITERIA)
        return FunctionalFit(self, self._fitted(functional_estimate.estimate(self._model, criterion)))

    def sample(
        self,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        progress: bool = True,
        *,
        target_accept: float = 0.9,
        executor: Executor | None = None,
        checkpoint: Folder = None,
    ) -> FunctionalDraws:
        """The posterior, by NUTS with the scores integrated out.

        Where `fit` chooses how many functions β has, this keeps them all, and shrinks them by an estimated amount.
        """
        options = nuts.Options.checked(draws, tune, chains, target_accept)
        run = Run.checked(seed, executor, checkpoint, progress)
        sample = nuts.sample(self._model, options, seed, run)
        estimate = functional_estimate.estimate(self._model, "ml")
        return FunctionalDraws(self, self._fitted(estimate, replace(sample, unit=self._subjects.unit_kind)))

    def to_pymc(self, collapsed: bool = False, *, at: FunctionalFit | None = None) -> "pm.Model":
        """The model as a PyMC graph, to extend or to sample yourself. β has the curves' name.

        Parameters
        ----------
        collapsed
            Integrate out the scores. Otherwise they are the variable ``"scores"``.
        at
            Hold the parameters at this fit's values. `pm.find_MAP` then gives its scores.
        """
        from bayestf.functional.graph import collapsed_graph, explicit_graph

        if at is not None and (not isinstance(at, FunctionalFit) or at.model is not self):
            raise BayestfError("at= needs a Fit of this model; at.model is the model of a loaded one.")
        fixed, response = None if at is None else at._fitted.estimate.hyper, self._subjects.study.formula.response.name
        response += "_response" * (response == self._options.name)
        return collapsed_graph(self._model, fixed) if collapsed else explicit_graph(self._model, response, fixed)

    def without(self, name: str) -> "FunctionalRegression":
        """The same model of the same subjects, less one term. Without the curves, it still models them, but β is 0."""
        old, options = self._subjects, self._options
        terms = {folded(term): term for term in old.study.formula.term_names}
        if name == options.name and not options.null:
            kept = {key: prior for key, prior in options.priors.items() if key != f"{name}_scale"}
            return self._of(old, replace(options, null=True, priors=kept))
        if folded(name) not in terms:
            raise BayestfError(
                f"The model has no curve or term {name!r}. {suggestion(name, [options.name, *terms.values()])}"
            )
        study = replace(old.study, formula=Formula.parse(old.study.formula.without(terms[folded(name)])))
        subjects = Subjects(study, old.table, (old.used, old.cohort.curves, old.cohort.response))
        subjects.account = list(old.account)
        kept = {key: prior for key, prior in options.priors.items() if key in subjects.names or key not in old.names}
        return self._of(subjects, replace(options, terms=subjects.names, priors=kept))


def _checked_basis(basis: Any, positions: Array) -> int | Array | None:
    if not isinstance(basis, pd.DataFrame):
        if basis is not None:
            require_integer("basis (or a DataFrame)", basis, 1, limits.COMPONENTS)
        return basis and int(basis)
    try:
        values = np.column_stack([basis.index, basis]).astype(float)
        values = values[np.argsort(values[:, 0])]
        if basis.size and np.isfinite(values).all() and values[0, 0] <= positions[0] and positions[-1] <= values[-1, 0]:
            return values
    except (TypeError, ValueError):
        pass
    raise BayestfError(
        f"As a frame, basis needs a column of numbers for each function, and an index of positions from "
        f"{positions[0]:g} to {positions[-1]:g}."
    )
