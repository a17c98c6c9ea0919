"""The fit and the draws of a functional regression."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayestf.api.results import Draws, Fit, Result, of_family
from bayestf.core.errors import BayestfError, require_choice, require_flag, require_integer, warn
from bayestf.core.files import write_atomically
from bayestf.inference import functional_estimate
from bayestf.inference.bootstrap import KINDS
from bayestf.inference.runs import Folder, Run
from bayestf.inference.significance import TestResult
from bayestf.reporting.findings import Findings, sampling_findings
from bayestf.reporting.functional import checks, prediction, tables, testing, text
from bayestf.reporting.functional import subjects as subject_tables
from bayestf.reporting.functional.fitted import FunctionalFitted
from bayestf.reporting.skill import CrossValidation
from bayestf.reporting.words import Text

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from bayestf.api.functional import FunctionalRegression


class FunctionalResult(Result):
    """The curves' `name` may be left out. `series` names a group; without it, tables have a level for the groups.

    `band` is for a `Fit`: ``"bayesian"`` (the default) or ``"frequentist"``. `per_sd` scales each position by the
    curves' standard deviation there.
    """

    def __init__(self, model: "FunctionalRegression", fitted: FunctionalFitted) -> None:
        self.model, self._fitted = model, fitted

    def __repr__(self) -> str:
        fitted = self._fitted
        return f"<{'Draws' if fitted.sample else 'Fit'} of {fitted.response}. {text.method_line(fitted)}>"

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Coefficients, then the standard deviations of the response's error, the curves' noise and the scores."""
        return tables.params_table(self._fitted, level)

    def curve(
        self,
        name: str | None = None,
        simultaneous: bool = False,
        series: object = None,
        *,
        level: float = 0.95,
        band: str | None = None,
        per_sd: bool = False,
    ) -> pd.DataFrame:
        """β: the effect of one more unit of the curve, over one unit of its axis.

        For a response curve it is β(t, s) on a grid, and `name` may also be a coefficient, which is a function of t.
        """
        fitted, name = self._fitted, self._fitted.resolve(name, terms=True)
        return tables.by_group(
            fitted, series, lambda g: tables.curve_table(fitted, name, g, level, simultaneous, band, per_sd)
        )

    def _pair(self, first: object, second: object) -> dict[int, float]:
        fitted = self._fitted
        pair = fitted.groups(None) if first is None and second is None else fitted.groups(first) + fitted.groups(second)
        if len(pair) != 2 or pair[0] == pair[1]:
            raise BayestfError("A difference needs a model with group=, and the labels of two of its groups.")
        return {pair[0]: 1, pair[1]: -1}

    def difference(
        self,
        first: object = None,
        second: object = None,
        simultaneous: bool = False,
        *,
        level: float = 0.95,
        band: str | None = None,
    ) -> pd.DataFrame:
        """One group's β less another's. Two groups need not be named, and are then taken in order."""
        return tables.curve_table(
            self._fitted, self._fitted.resolve(None), self._pair(first, second), level, simultaneous, band
        )

    def total(
        self,
        name: str | None = None,
        start: float | None = None,
        end: float | None = None,
        *,
        level: float = 0.95,
        band: str | None = None,
        per_sd: bool = False,
        series: object = None,
    ) -> pd.DataFrame:
        """The integral of β from `start` to `end`: the effect of one more unit throughout."""
        (fitted := self._fitted).resolve(name)
        return tables.by_group(fitted, series, lambda g: tables.total_table(fitted, g, start, end, level, band, per_sd))

    def windows(
        self,
        name: str | None = None,
        simultaneous: bool = True,
        *,
        level: float = 0.95,
        band: str | None = None,
        series: object = None,
    ) -> pd.DataFrame:
        """The stretches where the band excludes zero, with their sign, peak and integral."""
        (fitted := self._fitted).resolve(name)
        return tables.by_group(fitted, series, lambda g: tables.windows_table(fitted, g, level, simultaneous, band))

    def predict(
        self,
        new: pd.DataFrame | None = None,
        curves: pd.DataFrame | None = None,
        interval: str = "confidence",
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The response of each subject of `new`, from its own curve in the long table `curves`.

        Either may be left out for the fitted subjects. ``interval="prediction"`` adds the response's noise.
        """
        return prediction.predict(self._fitted, new, curves, interval, level)

    def denoised(self, subjects: object = None, *, level: float = 0.95) -> pd.DataFrame:
        """The curves without their noise, of one subject, a list or all, given the responses too."""
        return subject_tables.denoised_table(self._fitted, subjects, level)

    def scores(self) -> pd.DataFrame:
        """Each subject's expected scores on the eigenfunctions."""
        return subject_tables.scores_table(self._fitted)

    def eigenfunctions(self) -> pd.DataFrame:
        """By position. They are orthonormal in the integral over the curves' axis."""
        basis = self._fitted.model.settled.basis
        return pd.DataFrame(
            basis.functions, tables.curve_axis(self._fitted), subject_tables.components(basis.size), copy=True
        )

    def derive(self, function: Callable[[Mapping[str, Any]], Any], *, level: float = 0.95) -> pd.DataFrame:
        """An interval for a function of a mapping from each name in `params` to a number, and from the curves' name,
        with any ``[group]``, to β. It returns a number, or several in an array, dict or Series.
        """
        return tables.derive(self._fitted, function, level)

    def summary(self, level: float = 0.95) -> str:
        """The model, its parameters, β's integral and its windows, as text."""
        return Text(text.summary(self._fitted, level))

    def check(self) -> Findings:
        """What is doubtful about the fit, in plain words, each with a remedy. `.ok` if nothing is."""
        return checks.all_findings(self._fitted)

    def plot(
        self,
        name: str | None = None,
        *,
        kind: str = "curve",
        simultaneous: bool = False,
        level: float = 0.95,
        band: str | None = None,
        series: object = None,
        subjects: object = None,
    ) -> "Figure":
        """A Matplotlib figure.

        `kind` is ``"curve"``, ``"difference"`` (of two groups, or of a pair in `series`), ``"denoised"`` (of some
        `subjects`), ``"eigenfunctions"``, ``"covariance"``, ``"residuals"``, or ``"trace"`` for NUTS.
        """
        from bayestf.reporting.functional import plots
        from bayestf.reporting.plot_style import on_new_figure

        fitted, labels = self._fitted, self._fitted.model.options.groups
        others = {key: getattr(plots, key) for key in ("eigenfunctions", "covariance", "residuals", "trace")}
        others["denoised"] = partial(plots.denoised, wanted=subjects, level=level)
        if name in (*others, "difference") and name != fitted.name:
            kind, name = str(name), None
        require_choice("kind", kind, ("curve", "difference", *others))
        if kind in others:
            return on_new_figure(lambda figure: others[kind](figure, fitted))
        name = fitted.resolve(name, terms=True)
        if kind == "difference":
            pair = self._pair(*(series if isinstance(series, list | tuple) and len(series) == 2 else (None, None)))
            weights = {" less ".join(labels[g] for g in pair): pair}
        else:
            weights = {labels[g]: {g: 1} for g in fitted.groups(series)}
        named = {key: tables.curve_table(fitted, name, own, level, simultaneous, band) for key, own in weights.items()}
        said = f"{'simultaneous' if simultaneous else 'pointwise'} band ({fitted.band_name(band)})"
        return on_new_figure(lambda figure: plots.curves(figure, fitted, name, named, said, level))

    def report(self, path: str | os.PathLike[str], *, title: str | None = None, beside: Sequence[Result] = ()) -> Path:
        """Write one self-contained HTML file. The bands of the results `beside` are compared with this one's."""
        from bayestf.reporting.functional.html import build_report

        others = [result._fitted for result in of_family(beside, FunctionalResult)]
        return write_atomically(path, build_report(self._fitted, title, others).html.encode())

    def _groups(self) -> dict[str, "xr.Dataset"]:
        from bayestf.reporting.functional.datasets import groups

        return groups(self._fitted)


class FunctionalFit(FunctionalResult, Fit):
    """A maximum-likelihood or two-stage fit."""

    @property
    def criterion(self) -> str:
        return self._fitted.estimate.criterion

    @property
    def loglik(self) -> float:
        """Of the curves and the responses together, with its constants."""
        return self._fitted.estimate.loglik

    @property
    def response_loglik(self) -> float:
        """Of the responses given the curves, which is what `bt.compare` uses."""
        return float(self._fitted.model.unit_loglik(self._fitted.estimate.hyper).sum())

    @property
    def edf(self) -> float:
        """The effective number of coefficients of the response, β's included."""
        return float(sum(fit.edf for fit in self._fitted.least_squares) * self._fitted.model.shape[2])

    @property
    def _counts(self) -> tuple[float, int]:
        """The mean curves count as their scores' means. The eigenfunctions are taken as known."""
        model, cohort = self._fitted.model, self._fitted.model.cohort
        others = model.space.size - np.prod(model.shape) - len(model.groups) * model.settled.slope.penalties.any()
        return self.edf + others, len(cohort.curves.values) + len(cohort.response.values)

    @property
    def r2(self) -> float:
        """The share of the response's variance within groups that its prediction from the noisy curve explains."""
        return subject_tables.r_squared(self._fitted)

    @property
    def orders(self) -> dict[str, int]:
        """The numbers of `components` of the curves, of β's `functions`, and of any `response_components`."""
        basis, response, _, used, _ = self._fitted.model.settled
        more = {} if self._fitted.scalar else {"response_components": response.size}
        return {"components": basis.size, "functions": used} | more

    def score_cov(self, series: object = None) -> pd.DataFrame:
        """Σ_x, the covariance of the scores."""
        fitted, index = self._fitted, subject_tables.components(self.orders["components"])
        return tables.by_group(
            fitted, series, lambda g: pd.DataFrame(fitted.values[min(g)].score_cov, index, index, copy=True)
        )

    def covariance(self, series: object = None) -> pd.DataFrame:
        """The covariance of the response with the curve at each position, in the `sample` and in the `model`."""
        return tables.by_group(self._fitted, series, lambda g: subject_tables.covariance_table(self._fitted, min(g)))

    def residuals(self, standardized: bool = False) -> pd.Series:
        """The response less its prediction from the subject's curve."""
        return subject_tables.residuals_table(self._fitted)["standardized" if standardized else "residual"]

    def outliers(self) -> pd.DataFrame:
        """For each subject, z-scores of its `response`, of its `scores` and of its curve's `misfit`; and whether any is
        an `outlier` among so many.
        """
        return subject_tables.outliers_table(self._fitted)

    def test(
        self,
        name: str | None = None,
        seed: int | None = None,
        *,
        statistic: str = "lr",
        n: int = 999,
        series: object = None,
        at: float | None = None,
        executor: Executor | None = None,
        checkpoint: Folder = None,
        progress: bool = True,
    ) -> TestResult:
        """Whether β is zero throughout, in one group or in all, by `n` permutations: `.statistic` and `.pvalue`.

        `statistic` is ``"lr"``, ``"wald"``, ``"evaluation"`` or ``"integrated"``. For a response curve, `at` tests
        β(t, ·) at one t.
        """
        self._fitted.resolve(name)
        if self._fitted.subjects.study.cluster:
            warn("test() permutes subjects, and does not allow for cluster=.")
        run = Run.checked(seed, executor, checkpoint, progress)
        return testing.slope_is_zero(self._fitted, statistic, n, seed, series, at, run)

    def test_common(
        self,
        name: str | None = None,
        seed: int | None = None,
        *,
        statistic: str = "integrated",
        n: int = 999,
        executor: Executor | None = None,
        checkpoint: Folder = None,
        progress: bool = True,
    ) -> TestResult:
        """Whether the groups share β, whatever their means and variances. A small p-value says that they do not."""
        self._fitted.resolve(name)
        return testing.slope_is_common(
            self._fitted, statistic, n, seed, Run.checked(seed, executor, checkpoint, progress)
        )

    def cross_validate(
        self,
        folds: int | str | None = None,
        *,
        executor: Executor | None = None,
        checkpoint: Folder = None,
        progress: bool = True,
    ) -> CrossValidation:
        """Predict subjects from the rest, finding the eigenfunctions and their number again each time.

        `folds` is a number, or ``"loo"``. The default is "loo" up to 30 subjects, families or clusters, else 10.
        """
        return prediction.cross_validate(self._fitted, folds, Run.checked(0, executor, checkpoint, progress))

    def bootstrap(
        self,
        kind: str = "case",
        n: int = 1000,
        refit: bool = False,
        seed: int | None = None,
        executor: Executor | None = None,
        *,
        checkpoint: Folder = None,
        progress: bool = True,
    ) -> "FunctionalDraws":
        """Draws of all the parameters, for the same eigenfunctions.

        Parameters
        ----------
        kind
            Fits to resampled subjects or families (``"case"``), to resampled ``"residual"`` responses, or to
            ``"parametric"`` simulations of curves and responses; or ``"hessian"``, the normal approximation.
        refit
            Choose β's number of functions, or its smoothing, again each time.
        executor, checkpoint, progress
            Any `concurrent.futures.Executor`; a folder that keeps finished pieces, so that the run can resume; and
            whether a long run shows a bar. The draws depend on the seed alone (docs/long-runs.md).
        """
        require_choice("kind", kind, KINDS)
        require_integer("n", n, 2)
        require_flag("refit", refit)
        fitted, run = self._fitted, Run.checked(seed, executor, checkpoint, progress)
        if kind == "hessian" and self.criterion != "ml":
            raise BayestfError('Hessian draws need the maximum-likelihood fit. Use kind="case".')
        sample = functional_estimate.bootstrap(fitted.model, fitted.estimate, kind, int(n), bool(refit), seed, run)
        sample = replace(sample, unit=fitted.subjects.unit_kind) if kind == "case" else sample
        for finding in sampling_findings(sample):
            warn(str(finding))
        return FunctionalDraws(self.model, replace(fitted, sample=sample))


class FunctionalDraws(FunctionalResult, Draws):
    """Draws from NUTS or from a bootstrap."""
