"""The result of a functional regression."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, count, require_choice, warn
from bayestf.core.hyper import free_values
from bayestf.core.records import Sample, TestResult
from bayestf.core.wording import worded
from bayestf.engines.base import EffectCurves, resampled
from bayestf.engines.functional.inference import checks, testing
from bayestf.engines.functional.inference import tables as subject_tables
from bayestf.engines.functional.inference.fitted import FunctionalFitted
from bayestf.engines.functional.inference.prediction import points_table, predict
from bayestf.engines.functional.inference.resampling import FunctionalHoldout, FunctionalResampler
from bayestf.engines.functional.inference.tables import functional_quantities, params_table
from bayestf.engines.functional.reporting import text
from bayestf.engines.functional.reporting.curves import function_view
from bayestf.inference.crossval import CrossValidation, cross_validate
from bayestf.inference.derived import derive
from bayestf.inference.runs import Run, each_draw
from bayestf.reporting.curves import Curve, require_one_unit
from bayestf.reporting.findings import Finding, Findings
from bayestf.reporting.page import Contents, Report, bands_section
from bayestf.reporting.words import Text, as_text, band_name, table_text

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class FunctionalInferred(EffectCurves):
    family = "functional"
    words = "a functional regression"
    criteria = ("aicc",)
    band_caveat = (
        "The frequentist and bootstrap bands take β to lie in the functions that the fit uses. Where the data chose "
        "those, they are too narrow; the Bayesian and NUTS bands allow for the others. All take the eigenfunctions "
        "as known."
    )
    table_names = ("params", "curves", "totals", "windows", "difference", "scores", "residuals", "outliers", "held_out")

    fitted: FunctionalFitted

    @property
    def sample(self) -> Sample | None:
        return self.fitted.sample

    def point_fit(self) -> Self:
        return replace(self, fitted=self.fitted.point_fit())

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
            band = f"simultaneous {100 * level:g}% {band_name(self.sample)} band"
            parts += text.slope_summary(
                self.total(None, None, None, level, "link"), self.windows(None, True, level, "link", None), band
            )
        return Text("\n\n".join(parts))

    def warnings(self) -> Iterator[Finding]:
        return checks.numerical_findings(self.fitted)

    def check(self) -> Findings:
        return checks.all_findings(self.fitted)

    def groups(self) -> dict[str, "xr.Dataset"]:
        from bayestf.engines.functional.reporting.datasets import arviz_groups

        return arviz_groups(self.fitted)

    @property
    def curve_names(self) -> list[str]:
        return [] if self.fitted.model.options.null else [self.fitted.name]

    def graph_draws(self) -> dict[str, Array]:
        model, sample = self.fitted.model, self.fitted.sample
        assert sample is not None
        return sample.free or free_values(model.space, sample.hyper) | each_draw(model.draw_scores, sample.hyper)

    def parameters(self, level: float) -> pd.DataFrame:
        return params_table(self.fitted, level)

    @property
    def group_name(self) -> str | None:
        return self.fitted.subjects.study.group

    def _groups_named(self, series: object) -> dict[str, int]:
        return {self.fitted.model.options.groups[g]: g for g in self.fitted.groups(series)}

    def curves(
        self, name: str | None, series: object = None, band: str | None = None, per_sd: bool = False
    ) -> dict[str, Curve]:
        name, groups = self.fitted.resolve(name, terms=True), self._groups_named(series)
        return {label: function_view(self.fitted, name, {g: 1}, band, per_sd=per_sd) for label, g in groups.items()}

    def _difference(self, name: str | None, first: object, second: object, band: str | None) -> tuple[str, Curve]:
        fitted = self.fitted
        pair = fitted.groups(None) if first is None and second is None else fitted.groups(first) + fitted.groups(second)
        if len(pair) != 2 or pair[0] == pair[1]:
            raise BayestfError("A difference needs a model with group=, and the labels of two of its groups.")
        title = " less ".join(fitted.model.options.groups[g] for g in pair)
        return title, function_view(fitted, fitted.resolve(name, terms=True), {pair[0]: 1, pair[1]: -1}, band)

    def difference(
        self, first: object, second: object, simultaneous: bool, level: float, band: str | None
    ) -> pd.DataFrame:
        return self._difference(None, first, second, band)[1].table(level, simultaneous)

    def predict(self, new: Any, drivers: Any, curves: Any, interval: str, level: float) -> pd.DataFrame:
        if isinstance(drivers, Mapping) or (drivers is not None and curves is not None):
            raise BayestfError(f"{self.refusal('predict(drivers=...)')} Give the long table of curves as curves=.")
        return predict(self.fitted, new, drivers if curves is None else curves, interval, level)

    def denoised(self, subjects: object, level: float) -> pd.DataFrame:
        return subject_tables.denoised_table(self.fitted, subjects, level)

    def scores(self) -> pd.DataFrame:
        return subject_tables.scores_table(self.fitted)

    def eigenfunctions(self) -> pd.DataFrame:
        basis = self.fitted.model.settled.basis
        return pd.DataFrame(basis.functions, self.fitted.curve_axis, subject_tables.components(basis.size), copy=True)

    def derive(self, function: Callable[[Mapping[str, Any]], Any], level: float) -> pd.DataFrame:
        return derive(function, functional_quantities(self.fitted), level, plug_in=self.sample is None)

    @property
    def criterion(self) -> str:
        return self.fitted.estimate.criterion

    @property
    def loglik(self) -> float:
        return self.fitted.estimate.loglik

    @property
    def response_loglik(self) -> float:
        return float(self.fitted.model.unit_loglik(self.fitted.estimate.hyper).sum())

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

    def score_cov(self, series: object) -> pd.DataFrame:
        index = subject_tables.components(self.orders["components"])
        return self.by_group(
            self._groups_named(series), lambda g: pd.DataFrame(self.fitted.values[g].score_cov, index, index, copy=True)
        )

    def covariance(self, series: object) -> pd.DataFrame:
        return self.by_group(self._groups_named(series), partial(subject_tables.covariance_table, self.fitted))

    def residuals(self, standardized: bool) -> pd.Series:
        return subject_tables.residuals_table(self.fitted)["standardized" if standardized else "residual"]

    def outliers(self) -> pd.DataFrame:
        return subject_tables.outliers_table(self.fitted)

    def test(
        self, name: str | None, seed: int | None, statistic: str, n: int, series: object, at: float | None, run: Run
    ) -> TestResult:
        self.fitted.resolve(name)
        if self.fitted.subjects.study.cluster:
            warn("test() permutes subjects, and does not allow for cluster=.")
        return testing.slope_is_zero(self.fitted, statistic, n, seed, series, at, run)

    def test_common(self, name: str | None, seed: int | None, statistic: str, n: int, run: Run) -> TestResult:
        self.fitted.resolve(name)
        return testing.slope_is_common(self.fitted, statistic, n, seed, run)

    def cross_validate(self, folds: int | str | None, run: Run) -> CrossValidation:
        def unscored(points: Array) -> str:
            return f"their predictions are not finite: {count(int(points.sum()), 'value')}"

        return cross_validate(FunctionalHoldout(self.fitted, folds), run, partial(points_table, self.fitted), unscored)

    def bootstrap(self, kind: str | None, n: int, refit: bool | None, seed: int | None, run: Run) -> Self:
        fitted, kind = self.fitted, "case" if kind is None else kind
        resampler = FunctionalResampler(fitted.model, fitted.estimate, kind, bool(refit), fitted.subjects.unit_kind)
        return replace(self, fitted=replace(fitted, sample=resampled(resampler, n, seed, run)))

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

    def plot(
        self,
        name: str | None,
        kind: str,
        simultaneous: bool,
        level: float,
        band: str | None,
        series: object,
        subjects: object,
        per: float,
    ) -> "Figure":
        from bayestf.engines.functional.reporting import plots
        from bayestf.reporting.plots.curves import draw_curves
        from bayestf.reporting.plots.style import on_new_figure

        drawings: dict[str, Callable[..., None]] = {
            "eigenfunctions": plots.eigenfunctions,
            "covariance": plots.covariance,
            "residuals": plots.residuals,
            "trace": plots.trace,
            "data": plots.data,
            "denoised": partial(plots.denoised, wanted=subjects, level=level),
        }
        require_choice("kind", kind, ("curve", "timing", "difference", *drawings))
        if kind in drawings:
            require_one_unit(per)
            return on_new_figure(partial(drawings[kind], fitted=self.fitted))
        if kind == "difference":
            first, second = series if isinstance(series, list | tuple) and len(series) == 2 else (None, None)
            curves = [self._difference(name, first, second, band)]
        else:
            shown = self.curves(name, series, band)
            curves = [(title, replace(curve, shows_timing=kind == "timing")) for title, curve in shown.items()]
        curves = [(title, curve.per(per)) for title, curve in curves]
        return on_new_figure(partial(draw_curves, curves=curves, level=level, simultaneous=simultaneous))

    @property
    def skill_terms(self) -> tuple[str, str]:
        return "subjects", "the model without curves"

    def contents(
        self, compared: Sequence[Self], skill: CrossValidation | None, parts: Mapping[str, Report]
    ) -> Contents:
        from bayestf.engines.functional.reporting import report

        fitted, findings, comparisons = self.fitted, [], []
        slopes = [] if fitted.model.options.null else list(self.curves(None).items())
        for label, slope in slopes:
            findings.append(
                text.slope_finding(fitted, label, slope, testing.slope_is_zero(fitted, "lr", 999, 0, label or None))
            )
        for label, _ in slopes[:4]:
            bands = (curve for other in compared for curve in other.bands_of(None, label or None))
            comparisons.append(bands_section(f"{fitted.name} ({label})" if label else fitted.name, bands))
        if len(slopes) > 1:
            findings.append(text.groups_finding(testing.slope_is_common(fitted, "integrated", 999, 0)))
        if len(slopes) == 2:
            slopes.append(self._difference(None, None, None, None))
        return Contents(
            title=f"{worded(fitted.response)} on curves of {worded(fitted.name)}",
            findings=findings,
            sections=list(report.sections(fitted, slopes)),
            diagnostics=list(report.diagnostics(fitted)),
            comparisons=comparisons,
            details=[],
            methods=text.methods(fitted),
        )

    def tables(self, compared: Sequence[Self], report: Report) -> dict[str, pd.DataFrame]:
        found = {
            "params": report.params,
            "curves": self.by_group(self.curves(None), Curve.table_with_both_bands),
            "totals": self.total(None, None, None, 0.95, "link"),
            "scores": self.scores(),
            "residuals": subject_tables.residuals_table(self.fitted),
            "outliers": self.outliers(),
            "held_out": report.held_out,
        }
        if self.fitted.scalar:
            found["windows"] = self.windows(None, True, 0.95, "link", None)
        if len(self.fitted.model.groups) == 2:
            found["difference"] = self.difference(None, None, False, 0.95, None)
        return {name: _flat(table) for name, table in found.items()}


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    named = [level for level in table.index.names if level is not None and level not in table]
    return table.reset_index(named) if named else table
