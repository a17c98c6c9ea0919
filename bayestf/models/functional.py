"""`FunctionalRegression`: a response on curves that are measured with error."""

from typing import TYPE_CHECKING, Self

from bayestf.core.progress import in_progress
from bayestf.core.wording import checked_labels
from bayestf.engines.functional.engine import FunctionalEngine
from bayestf.engines.functional.inference.estimate import CRITERIA, estimate
from bayestf.io.columns import require_table
from bayestf.models.base import Model
from bayestf.results.result import Fit
from bayestf.results.support import AnyEngine

if TYPE_CHECKING:
    from bayestf.engines.imported import Imported
    from bayestf.engines.storage import Stored

import numbers
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_choice, require_flag, require_integer, suggestion, warn
from bayestf.core.graph_options import GraphOptions
from bayestf.core.hyper import working_values
from bayestf.core.priors import Prior, checked_priors
from bayestf.data.formula.parser import Formula
from bayestf.engines.functional.data.curves import Curves
from bayestf.engines.functional.data.subjects import Study, Subjects
from bayestf.engines.functional.inference.fitted import FunctionalFitted
from bayestf.engines.functional.model.functional import (
    Functional,
    FunctionalOptions,
    require_identified,
    require_informed,
    settle,
)
from bayestf.engines.functional.reporting import text
from bayestf.inference import nuts
from bayestf.inference.runs import Run, each_draw
from bayestf.io.columns import folded
from bayestf.numerics.linalg import blas_threads
from bayestf.reporting.words import as_text

if TYPE_CHECKING:
    import pymc as pm


class FunctionalRegression(Model):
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
    curves
        Each subject's curve.
    components
        How many eigenfunctions the curves and β have. By default the data choose (docs/reference/functional.md).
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
    priors
        Overrides by name.
    cluster
        A column whose groups are resampled and held out whole.
    labels
        The words for columns in plots and the report.

    Examples
    --------
    >>> rain = bt.example_data()["rainfall"].query("state == 'Victoria'")
    >>> soi = bt.example_data()["soi"].assign(year=lambda t: t["date"].astype(str).str[:4], month=[*range(1, 13)] * 106)
    >>> curves = bt.Curves(soi, "soi", at="month")
    >>> model = bt.FunctionalRegression("log(rain_mm) ~ 1", rain, subject="year", curves=curves)
    >>> model.fit().curve("soi").shape
    (12, 4)
    """

    _target_accept = 0.9

    @in_progress("Setting up the model")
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
        labels: Mapping[str, str] | None = None,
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
        options = FunctionalOptions(
            name=curves.title,
            terms=subjects.names,
            groups=subjects.groups,
            components=None if components is None else int(components),
            constant=bool(constant),
            basis=_checked_basis(basis, subjects.cohort.curves.positions),
            smooth=bool(smooth),
            response_components=None if response_components is None else int(response_components),
            kin=float(relatedness or 0),
            priors=checked_priors(priors),
        )
        self._build(subjects, options)
        of_curves = [name for own in (curves, response) if own for name in (own.title, own.column, own.at)]
        names = [*require_table(data, "The data"), subjects.study.formula.response.name, *of_curves]
        self._labels = checked_labels(labels, names)
        for doubt in subjects.doubts:
            warn(doubt)

    @classmethod
    def _of(cls, subjects: Subjects, options: FunctionalOptions) -> Self:
        model = cls.__new__(cls)
        model._build(subjects, options)
        return model

    def _build(self, subjects: Subjects, options: FunctionalOptions) -> None:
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

    def fit(self, criterion: str = "ml", *, progress: bool = True) -> Fit:
        """Maximise the likelihood of curves and response together. It does not import PyMC.

        Parameters
        ----------
        criterion
            ``"ml"``; or ``"two-stage"``, least squares on scores that are predicted from the curves alone.
        progress
            Whether a fit that takes over two seconds shows how far it is.

        Returns
        -------
        Fit
        """
        require_choice("criterion", criterion, CRITERIA)
        with in_progress("Fitting", shown=progress):
            return Fit(self, self._warned(self._engine(criterion)))

    def _engine(self, criterion: str) -> FunctionalEngine:
        return FunctionalEngine(FunctionalFitted(estimate(self._model, criterion), self._subjects, self._model))

    def _sampled(self, options: nuts.Options, seed: int | None, run: Run) -> AnyEngine:
        """Where `fit` chooses how many functions β has, this keeps them all, shrunk by an estimated amount."""
        sample = replace(nuts.sample(self._model, options, seed, run), unit=self._subjects.unit_kind)
        return self._engine("ml").with_posterior(sample=sample)

    def _graph(self, at: Any, options: GraphOptions) -> "pm.Model":
        """All its priors are proper."""
        from bayestf.engines.functional.model.graph import collapsed_graph, explicit_graph

        if options.has_new_rows:
            raise BayestfError("New subjects have scores of their own, so to_pymc() takes none. Use predict().")
        subjects, fixed = self._subjects, None if at is None else at.fitted.posterior.hyper
        if options.collapsed:
            return collapsed_graph(self._model, fixed)
        response = subjects.study.formula.response.name
        if response == self._options.name:
            response += "_response"
        return explicit_graph(self._model, response, subjects.table.iloc[subjects.used], fixed, options.add)

    def _imported(self, draws: "Imported") -> AnyEngine:
        model = self._model
        hyper = working_values(model.space, draws.shape, draws.take)
        found = each_draw(lambda rng, z: {"latent": model.latent(z), "unit_loglik": model.unit_loglik(z)}, hyper)
        sample = draws.sample(hyper, found["latent"], model.space.identified)
        loglik = None if draws.has_added_term or draws.is_entangled else found["unit_loglik"]
        sample = replace(sample, unit=self._subjects.unit_kind, unit_loglik=loglik)
        return self._engine("ml").with_posterior(sample=sample)

    def _pack(self, engine: Any) -> "Stored":
        from bayestf.engines.functional.storage import pack

        return pack(engine.fitted)

    @classmethod
    def _unpack(cls, stored: "Stored") -> tuple[Self, AnyEngine]:
        from bayestf.engines.functional.storage import unpack

        engine = FunctionalEngine(unpack(stored))
        model = cls._of(engine.fitted.subjects, engine.fitted.model.options)
        model._model = engine.fitted.model
        return model, engine

    def without(self, name: str) -> Self:
        """Take out one term, or the curves. Those are then still modelled, but β is zero.

        Parameters
        ----------
        name
            As ``print(model)`` shows it.

        Returns
        -------
        FunctionalRegression
            The same model of the same subjects, so that the two compare.
        """
        old, options = self._subjects, self._options
        terms = {folded(term): term for term in old.study.formula.term_names}
        if name == options.name and not options.null:
            kept = {key: prior for key, prior in options.priors.items() if key != f"{name}_scale"}
            return self._of(old, replace(options, null=True, priors=kept))._labelled(self._labels)
        if folded(name) not in terms:
            raise BayestfError(
                f"The model has no curve or term {name!r}. {suggestion(name, [options.name, *terms.values()])}"
            )
        study = replace(old.study, formula=Formula.parse(old.study.formula.without(terms[folded(name)])))
        subjects = Subjects(study, old.table, (old.used, old.cohort.curves, old.cohort.response))
        subjects.account = list(old.account)
        kept = {key: prior for key, prior in options.priors.items() if key in subjects.names or key not in old.names}
        return self._of(subjects, replace(options, terms=subjects.names, priors=kept))._labelled(self._labels)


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
