"""The engine of a transfer function or an additive model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, warn
from bayestf.core.records import TestResult
from bayestf.core.wording import worded
from bayestf.engines.base import Check
from bayestf.engines.regression.checks.general import CHECKS, numerical_findings
from bayestf.engines.regression.fitted.draws import derive_from, replicates_table
from bayestf.engines.regression.fitted.parameters import params_table
from bayestf.engines.regression.fitted.residuals import r_squared, residuals_table
from bayestf.engines.regression.inference.bootstrap import resampler_of
from bayestf.engines.regression.inference.common_curve import curve_is_common
from bayestf.engines.regression.inference.crossval import RegressionHoldout, Targets
from bayestf.engines.regression.inference.significance import curve_is_zero, terms_are_zero
from bayestf.engines.regression.model.settings import clusters_of
from bayestf.engines.regression.panel_engine import PanelEngine
from bayestf.engines.regression.prediction.intervals import predict_by_method
from bayestf.engines.regression.prediction.means import predict
from bayestf.engines.regression.reporting import text
from bayestf.engines.regression.reporting.curves import view_of
from bayestf.engines.regression.reporting.methods import methods
from bayestf.engines.regression.reporting.parts import part_tables
from bayestf.engines.regression.reporting.tables import regression_tables
from bayestf.engines.requests import Ahead, Drawing, PlotOptions, PredictOptions, SimulateOptions, TestOptions, View
from bayestf.inference.bootstrap import Resampler
from bayestf.inference.crossval import CrossValidation, Holdout
from bayestf.inference.uncertainty import fixed_rng
from bayestf.io.table import as_list
from bayestf.reporting.curves import Curve
from bayestf.reporting.page import Block, Contents, Picture, Report

if TYPE_CHECKING:
    import xarray as xr

_MOST_ROWS_TESTED = 5_000
"""Beyond these, the summary does not fit the model again without each smooth."""


class RegressionEngine(PanelEngine):
    kind = "regression"
    words = "a transfer function or an additive model"
    quick_checks = (numerical_findings,)
    checks: ClassVar[tuple[Check, ...]] = CHECKS

    @property
    def measure(self) -> str:
        distribution = self.fitted.model.distribution
        if distribution is None or not distribution.has_zeros:
            return "continuous values"
        return "counts" if distribution.discrete else "zeros and amounts"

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
        return text.summary(self.fitted, self.describe(), smooths, self.driver_parts, level)

    def groups(self) -> dict[str, "xr.Dataset"]:
        from bayestf.engines.regression.reporting.datasets import arviz_groups

        return arviz_groups(self.fitted)

    def graph_draws(self) -> dict[str, Array]:
        from bayestf.engines.regression.graphs.scores import graph_draws

        return graph_draws(self.fitted)

    def parameters(self, level: float, scale: str = "link") -> pd.DataFrame:
        return params_table(self.fitted, level, scale)

    def curves(self, name: str | None, view: View = View()) -> dict[str, Curve]:
        name = self.fitted.resolve(name)
        fitted = self.fitted.of_series(view.series).at(name, view.given)
        return {"": view_of(fitted, name, view.band, per_sd=view.per_sd, at=view.at)}

    def predict(self, asked: PredictOptions) -> pd.DataFrame:
        if asked.method is None and asked.sigma is None:
            return predict(self.fitted, asked)
        return predict_by_method(self.fitted, asked)

    def simulate(self, asked: SimulateOptions) -> pd.DataFrame:
        return replicates_table(self.fitted, asked.n or 200, asked.seed)

    def derive(self, function: Callable[[Mapping[str, Any]], Any], level: float, ahead: Ahead) -> pd.DataFrame:
        return derive_from({"": self.fitted}, function, level)

    @property
    def r2(self) -> float:
        return r_squared(self.fitted)

    @property
    def smoothing(self) -> dict[str, float]:
        return self.fitted.model.parameters.smoothing(self.posterior.hyper)

    @property
    def orders(self) -> dict[str, int]:
        chosen = self.fitted.model.settings.chosen
        keys = (f"{name}_{kind}" for name in self.fitted.drivers for kind in ("degree", "rank"))
        return {key: int(chosen[key]) for key in keys if key in chosen}

    @cached_property
    def residuals(self) -> pd.DataFrame:
        return residuals_table(self.fitted)

    def smooths(self, tested: bool) -> pd.DataFrame:
        rows, smoothing, edf = {}, self.smoothing, self.fitted.latent.term_edf
        for name, smooth in self.fitted.smooths.items():
            rows[name] = {"edf": edf[name], "most_edf": len(smooth.labels), "smoothing": smoothing[name]}
            if tested:
                test = curve_is_zero(self.fitted.model, name, fixed_rng())
                rows[name] |= {"statistic": test.statistic, "pvalue": test.pvalue}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("smooth")

    def test(self, asked: TestOptions) -> TestResult:
        if self.fitted.model.units.kind == "cluster":
            warn("test() relies on the model's error structure, and does not allow for cluster=.")
        if not as_list(asked.name):
            raise BayestfError("test() needs the name of a driver or a smooth, or a list of them.")
        tested = self.fitted.tested(as_list(asked.name), [] if asked.part is None else as_list(asked.part))
        return terms_are_zero(self.fitted.model, tested, np.random.default_rng(asked.seed))

    def test_common(self, asked: TestOptions) -> TestResult:
        return curve_is_common(
            self.fitted.model, self.fitted.resolve_driver(asked.name), asked.n, asked.seed, asked.run
        )

    def clustered(self, column: str) -> "RegressionEngine":
        model = self.fitted.model
        model = model.clustered(clusters_of(self.fitted.alignment, column, model.settings))
        return type(self)(replace(self.fitted, model=model))

    def holdout(self, folds: int | str | None) -> Holdout:
        fitted = self.fitted
        return RegressionHoldout(fitted.model, fitted.posterior, fitted.nearby, Targets.of(fitted.model, folds))

    def resampler(self, kind: str | None, refit: bool | None) -> Resampler:
        self.fitted.model.require_integrable("bootstrap()")
        return resampler_of(self.fitted.model, self.posterior, kind, bool(refit))

    def own_plots(self, asked: PlotOptions) -> dict[str, Drawing]:
        from bayestf.engines.regression.reporting import plots

        fitted = self.fitted
        if asked.kind == "map" and not fitted.model.spatial and fitted.smooths:
            raise BayestfError("A map is of Matérn errors. plot() draws a smooth of two covariates as a surface.")
        drawings: dict[str, Callable[..., None]] = {
            "series": partial(plots.series, asked=asked),
            "residuals": plots.residuals,
            "qq": plots.qq,
            "predictive": plots.predictive,
            "trace": plots.trace,
            "variogram": plots.variogram,
            "map": partial(plots.own_map, new=asked.new, part=asked.part),
        }
        return {kind: partial(draw, fitted=fitted) for kind, draw in drawings.items()}

    def contents(self, skill: CrossValidation | None, parts: Mapping[str, Report]) -> Contents:
        from bayestf.engines.regression.reporting import report

        fitted, names, response = self.fitted, self.curve_names, worded(self.fitted.response)
        zero = {name: curve_is_zero(fitted.model, name, fixed_rng()) for name in fitted.model.panel.design.slices}
        common = {name: curve_is_common(fitted.model, name, 199, 0) for name in fitted.model.varying}
        raw_data: list[Block] = ["The data, as the model was given them:", Picture(self.draw_data, "The data")]
        return Contents(
            title=f"{response} on {', '.join(map(worded, names))}" if names else response,
            findings=report.findings(fitted, zero, common, self.driver_parts, skill),
            sections=list(report.sections(fitted, self.driver_parts)),
            diagnostics=list(report.diagnostics(fitted, self.problems)),
            details=[*report.details(fitted), *raw_data],
            methods=methods(fitted, skill),
            pvalues={name: zero[name].pvalue for name in fitted.drivers},
        )

    def tables(self, report: Report) -> dict[str, pd.DataFrame]:
        tables = regression_tables(self.fitted, report.bands) | part_tables(self.driver_parts)
        return tables | {"residuals": self.residuals, "held_out": report.held_out}
