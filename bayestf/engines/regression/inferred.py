"""The result of a regression."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_choice, require_integer, require_level, require_seed, warn
from bayestf.core.records import TestResult
from bayestf.core.wording import worded
from bayestf.engines.base import resampled
from bayestf.engines.regression.checks.general import all_findings
from bayestf.engines.regression.fitted import intervals
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.draws import derive_from, replicates_table
from bayestf.engines.regression.fitted.parameters import effects_table, params_table, variation_table
from bayestf.engines.regression.fitted.prediction import predict
from bayestf.engines.regression.fitted.residuals import (
    ljung_box_table,
    r_squared,
    residuals_table,
    weights_table,
)
from bayestf.engines.regression.fitted.variograms import variogram_table
from bayestf.engines.regression.generalized.laplace import WorkingFit
from bayestf.engines.regression.inference.bootstrap import resampler_of
from bayestf.engines.regression.inference.calibration import calibrated
from bayestf.engines.regression.inference.common_curve import curve_is_common
from bayestf.engines.regression.inference.crossval import RegressionHoldout, Targets
from bayestf.engines.regression.inference.significance import curve_is_zero, terms_are_zero
from bayestf.engines.regression.model.settings import clusters_of
from bayestf.engines.regression.panel_inferred import CURVE_KINDS, PanelInferred
from bayestf.engines.regression.reporting import text
from bayestf.engines.regression.reporting.curves import view_of
from bayestf.engines.regression.reporting.methods import methods
from bayestf.engines.regression.reporting.parts import part_tables
from bayestf.engines.regression.reporting.tables import regression_tables
from bayestf.engines.regression.scenarios.attribution import Combine
from bayestf.inference.crossval import CrossValidation, Holdout
from bayestf.inference.runs import Run
from bayestf.inference.uncertainty import fixed_rng
from bayestf.io.table import as_list
from bayestf.reporting.curves import Curve
from bayestf.reporting.findings import Findings
from bayestf.reporting.page import Contents, Report, bands_section
from bayestf.reporting.words import Text

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_MOST_ROWS_TESTED = 5_000
"""Beyond these, the summary does not fit the model again without each smooth."""


@dataclass(frozen=True, eq=False)
class RegressionInferred(PanelInferred):
    words = "a transfer function or an additive model"

    fitted: Fitted

    @property
    def fits(self) -> list[Fitted]:
        return [self.fitted]

    @property
    def observed(self) -> Array:
        return self.fitted.model.panel.y

    @property
    def measure(self) -> str:
        distribution = self.fitted.model.distribution
        if distribution is None or not distribution.has_zeros:
            return "continuous values"
        return "counts" if distribution.discrete else "zeros and amounts"

    def point_fit(self) -> Self:
        return replace(self, fitted=self.fitted.point_fit())

    @property
    def _method_line(self) -> str:
        return text.method_line(self.fitted, lambda: self.r2)

    @property
    def headline(self) -> str:
        return f"{self.fitted.response}. {self._method_line}"

    def describe(self) -> list[tuple[str, str]]:
        return [*text.describe(self.fitted.alignment, self.fitted.model), ("Method", self._method_line)]

    def summary(self, level: float) -> str:
        smooths = self.smooths(tested=len(self.observed) <= _MOST_ROWS_TESTED)
        return Text(text.summary(self.fitted, self.describe(), smooths, self.driver_parts, level))

    def check(self) -> Findings:
        return all_findings(self.fitted)

    def groups(self) -> dict[str, "xr.Dataset"]:
        from bayestf.engines.regression.reporting.datasets import arviz_groups

        return arviz_groups(self.fitted)

    def graph_draws(self) -> dict[str, Array]:
        from bayestf.engines.regression.graphs.scores import graph_draws

        return graph_draws(self.fitted)

    def parameters(self, level: float, scale: str = "link") -> pd.DataFrame:
        return params_table(self.fitted, level, scale)

    def curves(
        self,
        name: str | None,
        series: object = None,
        band: str | None = None,
        per_sd: bool = False,
        at: object = None,
        given: Any = None,
    ) -> dict[str, Curve]:
        name = self.fitted.resolve(name)
        return {"": view_of(self.fitted.of_series(series).at(name, given), name, band, per_sd=per_sd, at=at)}

    def combining(self, name: str) -> Combine:
        return lambda effects: effects[0]

    def predict(
        self,
        new: Any,
        drivers: Any,
        interval: str,
        level: float,
        part: str,
        method: str | None,
        sigma: float | None,
        scale: str,
    ) -> pd.DataFrame:
        require_level(level)
        predictor = partial(predict, new=new, tables=drivers, interval=interval, level=level, part=part, scale=scale)
        return intervals.by_method(self.fitted, predictor, method, sigma, level)

    def correction(
        self, new: Any, drivers: Any, interval: str, level: float, n: int, seed: int | None, run: Run
    ) -> float:
        require_integer("n", n, 20, limits.DRAWS)
        predictor = partial(predict, new=new, tables=drivers, interval=interval, level=level, part="total")
        return intervals.correction(self.fitted, predictor, level, int(n), seed, run)

    def simulate(self, n: int | None, seed: int | None) -> pd.DataFrame:
        require_integer("n", n := 200 if n is None else n, 1, limits.DRAWS)
        require_seed(seed)
        return replicates_table(self.fitted, int(n), seed)

    def derive(self, function: Callable[[Mapping[str, Any]], Any], level: float) -> pd.DataFrame:
        return derive_from({"": self.fitted}, function, level)

    def random_effects(self, group: str | None, level: float) -> pd.DataFrame:
        return effects_table(self.fitted, group, level)

    @property
    def r2(self) -> float:
        return r_squared(self.fitted)

    @property
    def smoothing(self) -> dict[str, float]:
        return self.fitted.model.parameters.smoothing(self.fitted.estimate.hyper)

    @property
    def term_edf(self) -> dict[str, float]:
        return dict(self.fitted.estimate.term_edf)

    @property
    def deviance(self) -> float:
        if not isinstance(fit := self.fitted.conditional, WorkingFit):
            raise BayestfError("A deviance belongs to a family. For normal errors, see loglik and r2.")
        return fit.deviance

    @property
    def orders(self) -> dict[str, int]:
        chosen = self.fitted.model.settings.chosen
        keys = (f"{name}_{kind}" for name in self.fitted.drivers for kind in ("degree", "rank"))
        return {key: int(chosen[key]) for key in keys if key in chosen}

    @property
    def error_cov(self) -> pd.DataFrame:
        if self.fitted.model.spatial:
            raise BayestfError("Matérn errors have no matrix of series. See params, and variogram().")
        labels = self.fitted.model.panel.series_labels
        return pd.DataFrame(self.fitted.conditional.values.cov, index=labels, columns=labels, copy=True)

    @property
    def weights(self) -> pd.Series:
        return weights_table(self.fitted)

    def curve_cov(self, name: str | None) -> pd.DataFrame:
        return variation_table(self.fitted, self.fitted.resolve(name))

    @cached_property
    def _residuals(self) -> pd.DataFrame:
        return residuals_table(self.fitted)

    def residuals(self, standardized: bool) -> pd.Series:
        return self._residuals["standardized" if standardized else "residual"].copy()

    def variogram(self, bins: int, x: str | None, y: str | None) -> pd.DataFrame:
        return variogram_table(self.fitted, bins, x, y)

    def ljung_box(self, lags: int | None) -> pd.DataFrame:
        return ljung_box_table(self.fitted, lags)

    def smooths(self, tested: bool = True) -> pd.DataFrame:
        rows, smoothing = {}, self.smoothing
        for name, smooth in self.fitted.smooths.items():
            rows[name] = {"edf": self.term_edf[name], "most_edf": len(smooth.labels), "smoothing": smoothing[name]}
            if tested:
                test = curve_is_zero(self.fitted.model, name, fixed_rng())
                rows[name] |= {"statistic": test.statistic, "pvalue": test.pvalue}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("smooth")

    def test(self, name: Any, seed: int | None, part: Any = None) -> TestResult:
        if self.fitted.model.units.kind == "cluster":
            warn("test() relies on the model's error structure, and does not allow for cluster=.")
        if not as_list(name):
            raise BayestfError("test() needs the name of a driver or a smooth, or a list of them.")
        tested = self.fitted.tested(as_list(name), [] if part is None else as_list(part))
        return terms_are_zero(self.fitted.model, tested, np.random.default_rng(seed))

    def test_common(self, name: str | None, seed: int | None, n: int, run: Run) -> TestResult:
        require_integer("n", n, 19, limits.DRAWS)
        return curve_is_common(self.fitted.model, self.fitted.resolve_driver(name), int(n), seed, run)

    def _clustered(self, column: str | None) -> Self:
        if column is None:
            return self
        model = self.fitted.model
        model = model.clustered(clusters_of(self.fitted.alignment, column, model.settings))
        return replace(self, fitted=replace(self.fitted, model=model))

    def holdout(self, folds: int | str | None) -> Holdout:
        fitted = self.fitted
        return RegressionHoldout(fitted.model, fitted.estimate, fitted.nearby, Targets.of(fitted.model, folds))

    def cross_validate(self, folds: int | str | None, run: Run, cluster: str | None = None) -> CrossValidation:
        return PanelInferred.cross_validate(self._clustered(cluster), folds, run)

    def bootstrap(
        self,
        kind: str | None,
        n: int,
        refit: bool | None,
        seed: int | None,
        run: Run,
        cluster: str | None = None,
        calibrate: bool = False,
    ) -> Self:
        model, fit = self._clustered(cluster).fitted.model, self.fitted.estimate
        model.require_integrable("bootstrap()")
        sample = resampled(resampler_of(model, fit, kind, bool(refit)), n, seed, run)
        sample = calibrated(model, fit, sample, seed, run) if calibrate else sample
        return replace(self, fitted=replace(self.fitted, sample=sample))

    def _figure(
        self, name: str | None, kind: str, simultaneous: bool, level: float, new: Any, part: str | None, **view: Any
    ) -> "Figure":
        from bayestf.engines.regression.reporting import plots
        from bayestf.reporting.plots.style import on_new_figure

        fitted = self.fitted
        drawings: dict[str, Callable[..., None]] = {
            "series": lambda figure, fitted: plots.series(
                figure,
                fitted.at(fitted.resolve(name), view["given"]),
                fitted.resolve(name),
                level,
                simultaneous,
                view["per_sd"],
            ),
            "residuals": plots.residuals,
            "qq": plots.qq,
            "predictive": plots.predictive,
            "trace": plots.trace,
            "variogram": plots.variogram,
            "map": partial(plots.prediction_map, new=new, part=part),
        }
        require_choice("kind", kind, (*CURVE_KINDS, *drawings, "index", "data"))
        if kind == "curve" and name is None and fitted.model.spatial and not fitted.model.curves:
            kind = "map" if fitted.model.spatial.matern.y else "variogram"
        if kind == "map" and not fitted.model.spatial and fitted.smooths:
            raise BayestfError("A map is of Matérn errors. plot() draws a smooth of two covariates as a surface.")
        if kind != "map" and (new is not None or part is not None):
            raise BayestfError('new= and part= belong with kind="map".')
        if kind in CURVE_KINDS:
            return self.curve_figure(name, kind, level, simultaneous, **view)
        return on_new_figure(partial(drawings[kind], fitted=fitted))

    def _compared_bands(self, compared: Sequence[Self]) -> dict[str, list[Curve]]:
        return {
            name: [curve for other in compared for curve in other.bands_of(name, None)] for name in self.curve_names
        }

    def contents(
        self, compared: Sequence[Self], skill: CrossValidation | None, parts: Mapping[str, Report]
    ) -> Contents:
        from bayestf.engines.regression.reporting import report

        fitted, names, response = self.fitted, self.curve_names, worded(self.fitted.response)
        zero = {name: curve_is_zero(fitted.model, name, fixed_rng()) for name in fitted.model.panel.design.slices}
        common = {name: curve_is_common(fitted.model, name, 199, 0) for name in fitted.model.varying}
        return Contents(
            title=f"{response} on {', '.join(map(worded, names))}" if names else response,
            findings=report.findings(fitted, zero, common, self.driver_parts),
            sections=list(report.sections(fitted, self.driver_parts)),
            diagnostics=list(report.diagnostics(fitted, self.problems)),
            comparisons=[bands_section(name, curves) for name, curves in self._compared_bands(compared).items()],
            details=[*report.details(fitted), *report.raw_data(self.draw_data)],
            methods=methods(fitted, skill),
        )

    def tables(self, compared: Sequence[Self], report: Report) -> dict[str, pd.DataFrame]:
        tables = regression_tables(self.fitted, self._compared_bands(compared), report)
        return tables | {"residuals": self._residuals} | part_tables(self.driver_parts)
