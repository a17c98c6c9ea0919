"""The result of a MARSS model."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, require_choice, require_integer, require_seed
from bayestf.core.records import Sample
from bayestf.engines.base import Inferred, resampled
from bayestf.engines.statespace.inference import checks, tables
from bayestf.engines.statespace.inference.fitted import StateFitted
from bayestf.engines.statespace.inference.future import PAST, Future
from bayestf.engines.statespace.inference.quantities import state_quantities
from bayestf.engines.statespace.inference.resampling import StateHoldout, StateResampler
from bayestf.engines.statespace.reporting import text
from bayestf.engines.statespace.reporting.curves import StateView
from bayestf.inference.crossval import CrossValidation, cross_validate
from bayestf.inference.derived import derive
from bayestf.inference.runs import Run
from bayestf.reporting.curves import Curve
from bayestf.reporting.findings import Finding, Findings, reading_findings
from bayestf.reporting.page import Contents, Report
from bayestf.reporting.words import Text

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class StateInferred(Inferred):
    family = "marss"
    words = "a MARSS model"
    criteria = ("aicc", "aic", "aicb")
    band_caveat = (
        "The plug-in band takes the parameters as known, as the R package MARSS does, so it is too narrow for short "
        "series. The Hessian and bootstrap bands add their uncertainty, but still fall short where a variance is near "
        "zero."
    )
    table_names = (
        "params",
        "states",
        "fitted",
        "filled",
        "residuals",
        "optima",
        "loadings",
        "forecast",
        "curves",
        "windows",
        "scenarios",
    )
    criterion = "ml"
    read_from_draws = (*Inferred.read_from_draws, "states", "loadings")

    fitted: StateFitted
    horizon: int | None = None
    """How many steps the report forecasts."""

    @property
    def sample(self) -> Sample | None:
        return self.fitted.sample

    def point_fit(self) -> Self:
        return replace(self, fitted=self.fitted.point_fit())

    @property
    def headline(self) -> str:
        return f"a MARSS model. {text.method_line(self.fitted)}"

    def describe(self) -> list[tuple[str, str]]:
        return [*text.describe(self.fitted.model), ("Method", text.method_line(self.fitted))]

    def summary(self, level: float) -> str:
        criteria = ""
        if not self.fitted.has_draws:
            corrected = f"AICc {self.aicc:.2f}" if np.isfinite(self.aicc) else "too few values for an AICc"
            criteria = f", AIC {self.aic:.2f}, {corrected}"
        return Text(text.summary(self.fitted, criteria, self._totals(level), level))

    def _totals(self, level: float) -> list[pd.DataFrame]:
        return []

    @property
    def curve_names(self) -> list[str]:
        return list(self.fitted.model.states)

    def extended(self) -> Self:
        return replace(self, fitted=replace(self.fitted, states_are_drawn=True))

    def graph_draws(self) -> dict[str, Array]:
        from bayestf.engines.statespace.inference.imported import graph_draws

        assert self.sample is not None
        return graph_draws(self.fitted.model, self.sample)

    def warnings(self) -> Iterator[Finding]:
        return checks.numerical_findings(self.fitted)

    def check(self) -> Findings:
        return Findings([*reading_findings(self.fitted.written.drivers), *checks.all_findings(self.fitted)])

    def groups(self) -> dict[str, "xr.Dataset"]:
        from bayestf.engines.statespace.reporting.datasets import arviz_groups

        return arviz_groups(self.fitted)

    def parameters(self, level: float) -> pd.DataFrame:
        return tables.params_table(self.fitted, level)

    def curves(self, name: str | None, parameter_uncertainty: bool = True) -> dict[str, Curve]:
        return {"": StateView.of(self.fitted, name, parameter_uncertainty)}

    def bands_of(self, name: str | None, series: object) -> list[Curve]:
        if series is not None:
            raise BayestfError("The bands of a MARSS model are those of a state. Give its name=.")
        has_two = not self.fitted.has_draws and self.fitted.is_estimated
        return [StateView.of(self.fitted, name, uncertain) for uncertain in ((False, True) if has_two else (True,))]

    def states(self, kind: str, level: float, parameter_uncertainty: bool, rotate: bool) -> pd.DataFrame:
        return tables.states_table(self.fitted, kind, level, parameter_uncertainty, rotate)

    def predict(self, interval: str, kind: str, level: float, parameter_uncertainty: bool) -> pd.DataFrame:
        return tables.fitted_table(self.fitted, kind, interval, level, parameter_uncertainty)

    def filled(self, level: float, parameter_uncertainty: bool) -> pd.DataFrame:
        return tables.filled_table(self.fitted, level, parameter_uncertainty)

    def forecast(
        self,
        steps: int,
        c: Any,
        d: Any,
        interval: str,
        level: float,
        parameter_uncertainty: bool,
        of: str,
        matrices: Any,
        drivers: Any,
    ) -> pd.DataFrame:
        future = Future.of(self.fitted, steps, c, d, matrices, drivers)
        return tables.forecast_table(self.fitted, future, of, interval, level, parameter_uncertainty)

    def _ahead(self, future: Future, level: float = 0.95, uncertain: bool = True) -> list[pd.DataFrame]:
        forecast = partial(tables.forecast_table, self.fitted, future, "series")
        return [forecast(interval, level, uncertain) for interval in ("confidence", "prediction")]

    def _future(self, steps: int | None, c: Any, d: Any, drivers: Any) -> Future | None:
        if steps is None and not (c is None and d is None and drivers is None):
            raise BayestfError("c=, d= and drivers= are of the future, and so need steps=.")
        if steps is not None and self.fitted.states_are_drawn:
            raise BayestfError("steps= would leave out your extension of the graph, and so be wrong.")
        return None if steps is None else Future.of(self.fitted, steps, c, d, None, drivers)

    def loadings(self, rotate: bool | None, level: float) -> pd.DataFrame:
        return tables.loadings_table(self.fitted, self.fitted.dfa if rotate is None else rotate, level)

    def simulate(
        self, n: int | None, seed: int | None, missing: bool, steps: int | None, of: str, c: Any, d: Any, drivers: Any
    ) -> pd.DataFrame:
        require_integer("n", 1 if n is None else n, 1, limits.DRAWS)
        require_seed(seed)
        require_choice("of", of, ("series", "states"))
        future, rng = self._future(steps, c, d, drivers), np.random.default_rng(seed)
        if missing and (future or of == "states"):
            raise BayestfError("missing=True is for the series at the fitted steps.")
        if future:
            table = tables.future_simulations(self.fitted, future, n or 1, rng, of)
        else:
            table = tables.simulations(self.fitted, n or 1, rng, missing=missing, of=of)
        return table.loc[1] if n is None else table

    def derive(
        self,
        function: Callable[[Mapping[str, Any]], Any],
        level: float,
        steps: int | None,
        c: Any,
        d: Any,
        drivers: Any,
    ) -> pd.DataFrame:
        future = self._future(steps, c, d, drivers)
        plug_in = not self.fitted.has_draws and future is None
        return derive(function, state_quantities(self.fitted, future), level, plug_in=plug_in)

    @property
    def loglik(self) -> float:
        return self.fitted.estimate.loglik

    @property
    def edf(self) -> float:
        return float(len(self.fitted.model.names))

    @property
    def counts(self) -> tuple[float, int]:
        return self.edf, self.fitted.model.observed

    @property
    def r2(self) -> float:
        y, innovations = self.fitted.model.data.y, self.residuals(False, "innovations")
        return float(1 - np.nansum(innovations**2) / np.nansum((y - np.nanmean(y, axis=0)) ** 2))

    @property
    def optima(self) -> pd.DataFrame:
        return tables.optima_table(self.fitted)

    def matrix(self, name: str) -> pd.DataFrame:
        return tables.matrix_frame(self.fitted, name, self.fitted.estimate.theta)

    def residuals(self, standardized: bool, kind: str) -> pd.DataFrame:
        return tables.residuals_frame(self.fitted, kind, standardized)

    def _resampled(self, kind: str, n: int, refit: bool | None, seed: int | None, run: Run) -> Sample:
        self.fitted.model.require_integrable("bootstrap()")
        if not self.fitted.is_estimated or (refit is not None and not refit and kind != "hessian"):
            raise BayestfError(
                "A state-space bootstrap estimates the parameters again: it needs a fit(), and refit=True."
            )
        return resampled(StateResampler(self.fitted.model, self.fitted.estimate.theta, kind), n, seed, run)

    def bootstrap(self, kind: str | None, n: int, refit: bool | None, seed: int | None, run: Run) -> Self:
        sample = self._resampled("parametric" if kind is None else kind, n, refit, seed, run)
        return replace(self, fitted=replace(self.fitted, sample=sample))

    def aicb(self, kind: str, n: int, seed: int | None, run: Run) -> float:
        require_choice("kind", kind, ("parametric", "residual"))
        require_integer("n", n, 2, limits.DRAWS)
        thetas = self._resampled(kind, int(n), True, seed, run).hyper[0]
        return float(2 * self.loglik - 4 * np.mean([self.fitted.model.loglik(theta)[0] for theta in thetas]))

    def cross_validate(self, folds: int | str | None, run: Run) -> CrossValidation:
        def unscored(values: Array) -> str:
            return f"all of their series lies in one fold: {values.sum()} values"

        holdout = StateHoldout(self.fitted.written, self.fitted.estimate.theta, folds)
        return cross_validate(holdout, run, holdout.labelled, unscored)

    def require_same_data(self, other: Self, labels: str) -> None:
        ours, theirs = (data.y[:, np.argsort(data.names)] for data in (self.fitted.model.data, other.fitted.model.data))
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-9, atol=0, equal_nan=True):
            raise BayestfError(
                f"{labels} were fitted to different data, so they do not compare. A DFA z-scores its own."
            )
        if len({own.diffuse * len(own.states) for own in (self.fitted.model, other.fitted.model)}) > 1:
            raise BayestfError(
                f"{labels} have different numbers of diffuse states, so their likelihoods are in different units. Use "
                "cross_validate(), or estimate x0 in both."
            )

    def loo_units(self) -> tuple[Index, Index]:
        steps = np.arange(np.isfinite(self.fitted.model.data.y).any(axis=1).sum())
        return steps, steps

    @classmethod
    def criteria_table(cls, fits: Mapping[str, Self], by: str | None) -> tuple[pd.DataFrame, str]:
        for fit in fits.values():
            fit.fitted.model.require_integrable("by=", repr(by or "aicc"))
        rows = {
            label: {"edf": fit.edf, "loglik": fit.loglik, "aic": fit.aic, "aicc": fit.aicc}
            for label, fit in fits.items()
        }
        table = pd.DataFrame.from_dict(rows, orient="index")
        if by == "aicb":
            table[by] = [fit.aicb("parametric", 1000, 0, Run(progress=True)) for fit in fits.values()]
        return table, by or "aicc"

    kinds: ClassVar = ("states", "fitted", "forecast", "residuals", "loadings", "trace", "data")
    """Of plot."""

    @property
    def plot_names(self) -> list[str]:
        return [*self.curve_names, *self.fitted.model.data.names]

    def plot(
        self,
        name: str | None,
        kind: str,
        level: float,
        parameter_uncertainty: bool,
        simultaneous: bool,
        steps: int | None,
        c: Any,
        d: Any,
        drivers: Any,
    ) -> "Figure":
        from bayestf.engines.statespace.reporting import plots
        from bayestf.reporting.plots.style import on_new_figure

        fitted, series, uncertain = self.fitted, self.fitted.model.data.names, parameter_uncertainty
        kind = "states" if kind == "curve" else kind
        require_choice("kind", kind, self.kinds)
        if steps is not None and kind in ("states", "fitted"):
            kind = "forecast"
        if name is not None and kind in ("fitted", "forecast", "residuals", "data"):
            require_choice("name", name, series)
        names = series if name is None else [name]
        future = self._future(10 if steps is None else steps, c, d, drivers) if kind == "forecast" else None
        ahead = self._ahead(future, level, uncertain) if future else []
        drawings: dict[str, Callable[..., None]] = {
            "states": partial(plots.states, name=name, level=level, uncertain=uncertain, simultaneous=simultaneous),
            "fitted": partial(plots.fits, names=names, level=level, uncertain=uncertain, ahead=ahead),
            "residuals": partial(plots.residuals, names=names),
            "loadings": partial(plots.loadings, level=level),
            "trace": plots.trace,
            "data": partial(plots.data, names=names),
        }
        return on_new_figure(partial(drawings["fitted" if ahead else kind], fitted=fitted))

    @property
    def skill_terms(self) -> None:
        return None

    @cached_property
    def _reported_forecast(self) -> list[pd.DataFrame]:
        """Where the drivers' records end too soon, it is in past weather."""
        if not self.horizon:
            return []
        try:
            return self._ahead(Future.of(self.fitted, self.horizon, None, None, None, None))
        except BayestfError:
            if not self.fitted.model.forcing:
                raise
            return self._ahead(Future.of(self.fitted, self.horizon, None, None, None, PAST))

    def contents(
        self, compared: Sequence[Self], skill: CrossValidation | None, parts: Mapping[str, Report]
    ) -> Contents:
        from bayestf.engines.statespace.reporting.report import state_contents

        bands = [curve for other in compared for curve in other.bands_of(self.fitted.model.states[0], None)]
        return state_contents(self.fitted, bands, self._reported_forecast)

    def tables(self, compared: Sequence[Self], report: Report) -> dict[str, pd.DataFrame]:
        fitted_values = (self.predict(interval, "smoothed", 0.95, True) for interval in ("confidence", "prediction"))
        found = {
            "params": report.params,
            "states": self.states("smoothed", 0.95, True, self.fitted.dfa),
            "fitted": _with_prediction(*fitted_values),
            "filled": self.filled(0.95, True),
            "residuals": self.residuals(True, "innovations"),
            "optima": self.optima,
        }
        if self.fitted.model.matrices["Z"].labels:
            found["loadings"] = self.loadings(None, 0.95)
        if self._reported_forecast:
            found["forecast"] = _with_prediction(*self._reported_forecast)
        return {name: table.reset_index(allow_duplicates=True) for name, table in found.items()}


def _with_prediction(confidence: pd.DataFrame, prediction: pd.DataFrame) -> pd.DataFrame:
    return confidence.join(prediction[["lower", "upper"]].add_prefix("prediction_"))
