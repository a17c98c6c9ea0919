"""The engine of a hurdle model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, collected_warnings
from bayestf.core.records import TestResult
from bayestf.engines.hurdle.prediction import (
    HurdleHoldout,
    OnTheMean,
    Parts,
    overall_curve,
    overall_field,
    overall_prediction,
    overall_residuals,
)
from bayestf.engines.regression.engine import RegressionEngine
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.draws import derive_from
from bayestf.engines.regression.panel_engine import PanelEngine
from bayestf.engines.regression.prediction.attribution import Combine
from bayestf.engines.regression.reporting.parts import part_tables
from bayestf.engines.requests import Ahead, Drawing, PlotOptions, PredictOptions, TestOptions, View
from bayestf.inference.crossval import CrossValidation, Holdout
from bayestf.reporting.curves import Curve
from bayestf.reporting.drivers.view import DriverView
from bayestf.reporting.findings import Finding, Findings
from bayestf.reporting.page import Contents, Report

if TYPE_CHECKING:
    import xarray as xr


def two_seeds(seed: int | None) -> list[int]:
    """The parts are independent, so their draws must be too."""
    return np.random.SeedSequence(seed).generate_state(2).tolist()


@dataclass(frozen=True, eq=False)
class HurdleEngine(PanelEngine):
    kind = "hurdle"
    words = "a hurdle model"

    presence: RegressionEngine
    positive: RegressionEngine

    @classmethod
    def of(cls, presence: RegressionEngine, positive: RegressionEngine) -> Self:
        return cls(presence.fitted, presence, positive)

    @property
    def parts(self) -> dict[str, RegressionEngine]:
        return {"presence": self.presence, "positive": self.positive}

    @property
    def _both(self) -> Parts:
        return Parts(self.presence.fitted, self.positive.fitted)

    @property
    def fits(self) -> list[Fitted]:
        return list(self._both)

    @property
    def observed(self) -> Array:
        return self._both.y

    @property
    def measure(self) -> str:
        return "zeros and amounts"

    def with_posterior(self, **changes: Any) -> Self:
        return self.of(self.presence.with_posterior(**changes), self.positive.with_posterior(**changes))

    @property
    def headline(self) -> str:
        return f"{self.presence.headline}\n{self.positive.headline}"

    def describe(self) -> list[tuple[str, str]]:
        return [line for name, part in self.parts.items() for line in [("Part", name), *part.describe()]]

    def summary(self, level: float) -> str:
        return "\n\n".join(f"The {name} part\n{part.summary(level)}" for name, part in self.parts.items())

    def warnings(self) -> list[Finding]:
        return self.presence.warnings() + self.positive.warnings()

    @cached_property
    def problems(self) -> Findings:
        return Findings(
            replace(finding, message=f"In the {name} part: {finding.message}")
            for name, part in self.parts.items()
            for finding in part.problems
        )

    def groups(self) -> dict[str, "xr.Dataset"]:
        from bayestf.engines.hurdle.datasets import hurdle_groups

        return hurdle_groups(self._both)

    def graph_draws(self) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for name, part in self.parts.items():
            own = {str(key): values.to_numpy() for key, values in part.groups()["posterior"].items()}
            found |= {f"{name}::{key}": values for key, values in (own | part.graph_draws()).items()}
        return found

    def parameters(self, level: float, scale: str = "link") -> pd.DataFrame:
        return pd.concat(
            part.parameters(level, scale).add_prefix(f"{name}_", axis=0) for name, part in self.parts.items()
        )

    def curves(self, name: str | None, view: View = View()) -> dict[str, Curve]:
        if (name := self.fitted.resolve(name)) not in self.curve_names:
            raise BayestfError(f"Only the presence part has {name}. Use .presence.curve({name!r}).")
        presence = self.presence.fitted.of_series(view.series).at(name, view.given)
        with collected_warnings():  # the presence part has all the rows, and says what lies beyond them
            positive = self.positive.fitted.of_series(view.series).at(name, view.given)
        return {"": overall_curve(Parts(presence, positive), name, view.band, view.per_sd, view.at)}

    @property
    def compared_curves(self) -> list[tuple[str, str, object]]:
        """Its report has those of the parts."""
        return []

    def combining(self, name: str) -> Combine:
        return OnTheMean(self._both, name, sets_level=True)

    def predict(self, asked: PredictOptions) -> pd.DataFrame:
        return overall_prediction(self._both, asked)

    def derive(self, function: Callable[[Mapping[str, Any]], Any], level: float, ahead: Ahead) -> pd.DataFrame:
        return derive_from({f"{name}_": part.fitted for name, part in self.parts.items()}, function, level)

    def own_plots(self, asked: PlotOptions) -> dict[str, Drawing]:
        from bayestf.engines.regression.reporting.plots import prediction_map

        def predicted(own: PredictOptions) -> pd.DataFrame:
            return overall_field(self._both, own.new) if own.part == "field" else self.predict(own)

        outcome = self.positive.fitted.linear_name
        return {"map": lambda figure: prediction_map(figure, self.fitted, asked.new, asked.part, predicted, outcome)}

    @property
    def r2(self) -> float:
        y, series = self.observed, self.presence.fitted.model.panel.design.series
        within = y - (np.bincount(series, y) / np.bincount(series))[series]
        return float(1 - (self.residuals["residual"] ** 2).sum() / (within @ within))

    @cached_property
    def residuals(self) -> pd.DataFrame:
        return overall_residuals(self._both)

    def test(self, asked: TestOptions) -> TestResult:
        """The parts' tests, combined by Fisher's method."""
        pairs = zip(self.parts.values(), two_seeds(asked.seed), strict=True)
        tests = [part.test(asked._replace(seed=seed)) for part, seed in pairs]
        statistic, simulations = -2 * float(np.log([test.pvalue for test in tests]).sum()), tests[0].simulations
        return TestResult(statistic, max(float(chdtrc(4, statistic)), 1 / (1 + simulations)), simulations)

    def holdout(self, folds: int | str | None) -> Holdout:
        return HurdleHoldout(self._both, folds)

    def contents(self, skill: CrossValidation | None, parts: Mapping[str, Report]) -> Contents:
        from bayestf.engines.hurdle.report import hurdle_contents

        curves = [curve for name in self.curve_names if isinstance(curve := self.one_curve(name), DriverView)]
        return hurdle_contents(curves, self.driver_parts, parts, skill)

    def tables(self, report: Report) -> dict[str, pd.DataFrame]:
        return part_tables(self.driver_parts)
