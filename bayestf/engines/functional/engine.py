"""The engine of a functional regression."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, count, warn
from bayestf.core.hyper import free_values
from bayestf.core.records import TestResult
from bayestf.core.wording import worded
from bayestf.engines.base import CurvePlots, Engine
from bayestf.engines.functional.inference import checks, testing
from bayestf.engines.functional.inference import tables as subject_tables
from bayestf.engines.functional.inference.fitted import FunctionalFitted
from bayestf.engines.functional.inference.prediction import points_table, predict
from bayestf.engines.functional.inference.resampling import FunctionalHoldout, FunctionalResampler
from bayestf.engines.functional.reporting import text
from bayestf.engines.functional.reporting.curves import function_view
from bayestf.engines.requests import Ahead, Drawing, PlotOptions, PredictOptions, TestOptions, View
from bayestf.inference.bootstrap import Resampler
from bayestf.inference.crossval import CrossValidation, Holdout
from bayestf.inference.derived import derive
from bayestf.inference.runs import each_draw
from bayestf.reporting.curves import Curve
from bayestf.reporting.page import Contents, Report
from bayestf.reporting.words import as_text, band_name, table_text

if TYPE_CHECKING:
    import xarray as xr


class FunctionalEngine(Engine[FunctionalFitted]):
    kind = compares_as = "functional"
    words = "a functional regression"
    criteria = ("aicc",)
    band_caveat = (
        "The frequentist and bootstrap bands take β to lie in the functions that the fit uses. Where the data chose "
        "those, they are too narrow; the Bayesian and NUTS bands allow for the others. All take the eigenfunctions "
        "as known."
    )
    table_names = ("params", "curves", "totals", "windows", "difference", "scores", "residuals", "outliers", "held_out")
    quick_checks = (checks.numerical_findings,)
    checks = checks.CHECKS
    skill_terms = ("subjects", "the model without curves")

    @property
    def headline(self) -> str:
        return f"{self.fitted.response}. {text.method_line(self.fitted)}"

    def describe(self) -> list[tuple[str, str]]:
        return [
            *text.describe(self.fitted.subjects, self.fitted.model.options),
            ("Method", text.method_line(self.fitted)),
        ]

    def summary(self, level: float) -> str:
        parts = [as_text(self.describe()), table_text(self.parameters(level))]
        if self.fitted.scalar and self.fitted.model.settled.used:
            band = f"simultaneous {100 * level:g}% {band_name(self.fitted.sample)} band"
            parts += text.slope_summary(self._totals(level), self._windows(level), band)
        return "\n\n".join(parts)

    def _totals(self, level: float) -> pd.DataFrame:
        return self.by_group(self.curves(None), lambda slope: slope.total(None, None, level))

    def _windows(self, level: float) -> pd.DataFrame:
        return self.by_group(self.curves(None), lambda slope: slope.windows(level, True))

    def groups(self) -> dict[str, "xr.Dataset"]:
        from bayestf.engines.functional.storage import arviz_groups

        return arviz_groups(self.fitted)

    @property
    def curve_names(self) -> list[str]:
        return [] if self.fitted.model.options.null else [self.fitted.name]

    def graph_draws(self) -> dict[str, Array]:
        model, sample = self.fitted.model, self.fitted.sample
        assert sample is not None
        return sample.free or free_values(model.space, sample.hyper) | each_draw(model.draw_scores, sample.hyper)

    def parameters(self, level: float, scale: str = "link") -> pd.DataFrame:
        return subject_tables.params_table(self.fitted, level)

    @property
    def group_name(self) -> str | None:
        return self.fitted.subjects.study.group

    def groups_named(self, series: object) -> dict[str, int]:
        return {self.fitted.model.options.groups[g]: g for g in self.fitted.groups(series)}

    def curves(self, name: str | None, view: View = View()) -> dict[str, Curve]:
        name, groups = self.fitted.resolve(name, terms=True), self.groups_named(view.series)
        return {
            own: function_view(self.fitted, name, {g: 1}, view.band, per_sd=view.per_sd) for own, g in groups.items()
        }

    @property
    def compared_curves(self) -> list[tuple[str, str, object]]:
        """β, in the first four groups."""
        groups = self.fitted.model.options.groups[:4]
        return [(f"{name} ({own})" if own else name, name, own or None) for name in self.curve_names for own in groups]

    def difference(self, name: str | None, first: object, second: object, band: str | None) -> tuple[str, Curve]:
        fitted = self.fitted
        pair = fitted.groups(None) if first is None and second is None else fitted.groups(first) + fitted.groups(second)
        if len(pair) != 2 or pair[0] == pair[1]:
            raise BayestfError("A difference needs a model with group=, and the labels of two of its groups.")
        title = " less ".join(fitted.model.options.groups[g] for g in pair)
        return title, function_view(fitted, fitted.resolve(name, terms=True), {pair[0]: 1, pair[1]: -1}, band)

    def predict(self, asked: PredictOptions) -> pd.DataFrame:
        return predict(self.fitted, asked)

    def derive(self, function: Callable[[Mapping[str, Any]], Any], level: float, ahead: Ahead) -> pd.DataFrame:
        quantities = subject_tables.functional_quantities(self.fitted)
        return derive(function, quantities, level, plug_in=not self.fitted.has_draws)

    @property
    def response_loglik(self) -> float:
        return float(self.fitted.model.unit_loglik(self.fitted.posterior.hyper).sum())

    @property
    def edf(self) -> float:
        return float(sum(fit.edf for fit in self.fitted.least_squares) * self.fitted.model.shape[2])

    @property
    def counts(self) -> tuple[float, int]:
        """The mean curves count as their scores' means. The eigenfunctions are taken as known."""
        model, cohort = self.fitted.model, self.fitted.model.cohort
        scales = len(model.groups) if model.settled.slope.penalties.any() else 0
        others = model.space.size - np.prod(model.shape) - scales
        return self.edf + others, len(cohort.curves.values) + len(cohort.response.values)

    @property
    def r2(self) -> float:
        return subject_tables.r_squared(self.fitted)

    @property
    def orders(self) -> dict[str, int]:
        basis, response, _, used, _ = self.fitted.model.settled
        orders = {"components": basis.size, "functions": used}
        return orders if self.fitted.scalar else orders | {"response_components": response.size}

    @cached_property
    def residuals(self) -> pd.DataFrame:
        return subject_tables.residuals_table(self.fitted)

    def test(self, asked: TestOptions) -> TestResult:
        self.fitted.resolve(asked.name)
        if self.fitted.subjects.study.cluster:
            warn("test() permutes subjects, and does not allow for cluster=.")
        return testing.slope_is_zero(
            self.fitted, asked.statistic, asked.n, asked.seed, asked.series, asked.at, asked.run
        )

    def test_common(self, asked: TestOptions) -> TestResult:
        self.fitted.resolve(asked.name)
        return testing.slope_is_common(self.fitted, asked.statistic, asked.n, asked.seed, asked.run)

    def holdout(self, folds: int | str | None) -> Holdout:
        return FunctionalHoldout(self.fitted, folds)

    def labelled(self, columns: dict[str, Array]) -> pd.DataFrame:
        return points_table(self.fitted, columns)

    def why_unscored(self, marked: Array) -> str:
        return f"their predictions are not finite: {count(int(marked.sum()), 'value')}"

    def resampler(self, kind: str | None, refit: bool | None) -> Resampler:
        kind, unit = "case" if kind is None else kind, self.fitted.subjects.unit_kind
        return FunctionalResampler(self.fitted.model, self.posterior, kind, bool(refit), unit)

    def _responses(self) -> tuple[list[str], Array]:
        """In the order of the subjects' labels."""
        subjects, order = self.fitted.subjects, np.argsort(self.fitted.subjects.labels)
        points = subjects.cohort.response.take(order)
        return sorted(subjects.labels), points.values + subjects.offset[order][points.subject]

    def require_same_data(self, other: Self, labels: str) -> None:
        """Models compare by the likelihood of the responses given the curves, so the curves may differ."""
        (our_labels, ours), (their_labels, theirs) = self._responses(), other._responses()
        if our_labels != their_labels or ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-9, atol=0):
            raise BayestfError(f"{labels} were fitted to different subjects or responses, so they do not compare.")

    def loo_units(self) -> tuple[Index, Index]:
        partition, order = pd.factorize(self.fitted.model.cohort.unit[np.argsort(self.fitted.subjects.labels)])
        return order, partition

    @classmethod
    def criteria_table(cls, fits: Mapping[str, Self], by: str | None) -> tuple[pd.DataFrame, str]:
        rows = {}
        for label, fit in fits.items():
            groups, _, width = fit.fitted.model.shape
            k, size = fit.edf + groups * width * (width + 1) / 2, len(fit.fitted.subjects.labels) * width
            aicc = -2 * fit.response_loglik + 2 * k * size / max(size - k - 1, 1e-9)
            rows[label] = {"edf": fit.edf, "loglik": fit.response_loglik, "aicc": aicc}
        return pd.DataFrame.from_dict(rows, orient="index"), "aicc"

    def curve_plots(self, asked: PlotOptions) -> CurvePlots:
        series = asked.view.series
        first, second = series if isinstance(series, list | tuple) and len(series) == 2 else (None, None)
        difference = partial(self.difference, asked.name, first, second, asked.view.band)
        return super().curve_plots(asked) | {"difference": lambda: [difference()]}

    def plots(self, asked: PlotOptions) -> dict[str, Drawing]:
        from bayestf.engines.functional.reporting import plots

        drawings: dict[str, Callable[..., None]] = {
            "eigenfunctions": plots.eigenfunctions,
            "covariance": plots.covariance,
            "residuals": plots.residuals,
            "trace": plots.trace,
            "data": plots.data,
            "denoised": partial(plots.denoised, wanted=asked.subjects, level=asked.level),
        }
        return {kind: partial(draw, fitted=self.fitted) for kind, draw in drawings.items()}

    def contents(self, skill: CrossValidation | None, parts: Mapping[str, Report]) -> Contents:
        from bayestf.engines.functional.reporting import report

        fitted, findings = self.fitted, []
        slopes = [] if fitted.model.options.null else list(self.curves(None).items())
        for label, slope in slopes:
            findings.append(
                text.slope_finding(
                    fitted, label, slope, testing.slope_is_zero(fitted, "lr", 999, 0, label or None), skill
                )
            )
        if len(slopes) > 1:
            findings.append(text.groups_finding(testing.slope_is_common(fitted, "integrated", 999, 0)))
        if len(slopes) == 2:
            slopes.append(self.difference(None, None, None, None))
        return Contents(
            title=f"{worded(fitted.response)} on curves of {worded(fitted.name)}",
            findings=findings,
            sections=list(report.sections(fitted, slopes)),
            methods=text.methods(fitted),
        )

    def tables(self, report: Report) -> dict[str, pd.DataFrame]:
        found = {
            "curves": self.by_group(self.curves(None), Curve.table_with_both_bands),
            "totals": self._totals(0.95),
            "scores": subject_tables.scores_table(self.fitted),
            "residuals": self.residuals,
            "outliers": subject_tables.outliers_table(self.fitted),
            "held_out": report.held_out,
        }
        if self.fitted.scalar:
            found["windows"] = self._windows(0.95)
        if len(self.fitted.model.groups) == 2:
            found["difference"] = self.difference(None, None, None, None)[1].table(0.95)
        return {name: _flat(table) for name, table in found.items()}


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    named = [level for level in table.index.names if level is not None and level not in table]
    return table.reset_index(named) if named else table
