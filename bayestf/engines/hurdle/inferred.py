"""The result of a hurdle model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, collected_warnings
from bayestf.core.records import TestResult
from bayestf.engines.hurdle.curves import OnTheMean, overall_curve
from bayestf.engines.hurdle.prediction import (
    HurdleHoldout,
    Parts,
    overall_field,
    overall_prediction,
    overall_residuals,
)
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.draws import derive_from
from bayestf.engines.regression.inferred import RegressionInferred
from bayestf.engines.regression.panel_inferred import CURVE_KINDS, PanelInferred
from bayestf.engines.regression.reporting.parts import part_tables
from bayestf.engines.regression.scenarios.attribution import Combine
from bayestf.inference.crossval import CrossValidation, Holdout
from bayestf.inference.runs import Run
from bayestf.reporting.curves import Curve
from bayestf.reporting.drivers.view import DriverView
from bayestf.reporting.findings import Findings
from bayestf.reporting.page import Contents, Report
from bayestf.reporting.words import Text

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def two_seeds(seed: int | None) -> list[int]:
    """The parts are independent, so their draws must be too."""
    return np.random.SeedSequence(seed).generate_state(2).tolist()


@dataclass(frozen=True, eq=False)
class HurdleInferred(PanelInferred):
    words = "a hurdle model"
    read_from_draws = ("derive",)  # its curves are of the mean response, which needs the whole predictor

    presence: RegressionInferred
    positive: RegressionInferred

    @property
    def parts(self) -> dict[str, RegressionInferred]:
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

    def refusal(self, call: str) -> str:
        if hasattr(RegressionInferred, call.partition("(")[0]):
            return f"Each part of a hurdle model has its own. Use .presence.{call}, or .positive.{call}."
        return super().refusal(call)

    def point_fit(self) -> Self:
        return type(self)(self.presence.point_fit(), self.positive.point_fit())

    @property
    def headline(self) -> str:
        return f"{self.presence.headline}\n{self.positive.headline}"

    def describe(self) -> list[tuple[str, str]]:
        return [line for name, part in self.parts.items() for line in [("Part", name), *part.describe()]]

    def summary(self, level: float) -> str:
        return Text("\n\n".join(f"The {name} part\n{part.summary(level)}" for name, part in self.parts.items()))

    def check(self) -> Findings:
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

    def curves(
        self,
        name: str | None,
        series: object = None,
        band: str | None = None,
        per_sd: bool = False,
        at: object = None,
        given: Any = None,
    ) -> dict[str, Curve]:
        if (name := self.presence.fitted.resolve(name)) not in self.curve_names:
            raise BayestfError(f"Only the presence part has {name}. Use .presence.curve({name!r}).")
        presence = self.presence.fitted.of_series(series).at(name, given)
        with collected_warnings():  # the presence part has all the rows, and says what lies beyond them
            positive = self.positive.fitted.of_series(series).at(name, given)
        return {"": overall_curve(Parts(presence, positive), name, band, per_sd, at)}

    def combining(self, name: str) -> Combine:
        return OnTheMean(self._both, name, sets_level=True)

    def predict(self, new: Any, drivers: Any, interval: str, level: float, part: str, scale: str) -> pd.DataFrame:
        return overall_prediction(self._both, new, drivers, interval, level, part, scale)

    def derive(self, function: Callable[[Mapping[str, Any]], Any], level: float) -> pd.DataFrame:
        return derive_from({f"{name}_": part.fitted for name, part in self.parts.items()}, function, level)

    def _figure(
        self, name: str | None, kind: str, simultaneous: bool, level: float, new: Any, part: str | None, **view: Any
    ) -> "Figure":
        from bayestf.reporting.plots.style import on_new_figure

        if kind == "map" or (kind == "curve" and not self.curve_names and self.presence.fitted.model.spatial):
            return on_new_figure(partial(self._map, new=new, part=part))
        if kind not in CURVE_KINDS:
            raise BayestfError(self.refusal(f"plot(kind={kind!r})"))
        if new is not None or part is not None:
            raise BayestfError('new= and part= belong with kind="map".')
        return self.curve_figure(name, kind, level, simultaneous, **view)

    def _map(self, figure: "Figure", new: pd.DataFrame | None, part: str | None) -> None:
        from bayestf.engines.regression.reporting.plots import prediction_map

        def predicted(new: pd.DataFrame, part: str) -> pd.DataFrame:
            if part == "field":
                return overall_field(self._both, new)
            return overall_prediction(self._both, new, None, "confidence", 0.95, part, "link")

        prediction_map(figure, self.presence.fitted, new, part, predicted, self.positive.fitted.linear_name)

    @property
    def r2(self) -> float:
        y, series = self.observed, self.presence.fitted.model.panel.design.series
        within = y - (np.bincount(series, y) / np.bincount(series))[series]
        return float(1 - (self.residuals(False) ** 2).sum() / (within @ within))

    def residuals(self, standardized: bool) -> pd.Series:
        return overall_residuals(self._both)["standardized" if standardized else "residual"]

    def test(self, name: Any, seed: int | None, part: Any = None) -> TestResult:
        """The parts' tests, combined by Fisher's method."""
        tests = [result.test(name, own, part) for result, own in zip(self.parts.values(), two_seeds(seed), strict=True)]
        statistic, simulations = -2 * float(np.log([test.pvalue for test in tests]).sum()), tests[0].simulations
        return TestResult(statistic, max(float(chdtrc(4, statistic)), 1 / (1 + simulations)), simulations)

    def holdout(self, folds: int | str | None) -> Holdout:
        return HurdleHoldout(self._both, folds)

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
        pairs = zip(self.parts.values(), two_seeds(seed), strict=True)
        return type(self)(*(part.bootstrap(kind, n, refit, own, run, cluster, calibrate) for part, own in pairs))

    def contents(
        self, compared: Sequence[Self], skill: CrossValidation | None, parts: Mapping[str, Report]
    ) -> Contents:
        from bayestf.engines.hurdle.report import hurdle_contents

        curves = [curve for name in self.curve_names if isinstance(curve := self.one_curve(name), DriverView)]
        return hurdle_contents(curves, self.driver_parts, parts)

    def tables(self, compared: Sequence[Self], report: Report) -> dict[str, pd.DataFrame]:
        return {"params": report.params.reset_index()} | part_tables(self.driver_parts)
