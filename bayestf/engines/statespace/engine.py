"""The engine of a MARSS model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, require_choice, suggestion
from bayestf.core.records import TestResult
from bayestf.data.drivers.kinds import AnyDriver
from bayestf.engines.base import CurvePlots, Engine, resampled
from bayestf.engines.requests import Ahead, Drawing, PlotOptions, PredictOptions, SimulateOptions, TestOptions, View
from bayestf.engines.statespace.inference import checks, tables
from bayestf.engines.statespace.inference.drivers import curves_are_zero, scenario_table
from bayestf.engines.statespace.inference.fitted import StateFitted
from bayestf.engines.statespace.inference.future import PAST, Future
from bayestf.engines.statespace.inference.quantities import state_quantities
from bayestf.engines.statespace.inference.resampling import StateHoldout, StateResampler
from bayestf.engines.statespace.reporting import text
from bayestf.engines.statespace.reporting.curves import StateView, driver_view
from bayestf.inference.bootstrap import Resampler
from bayestf.inference.crossval import CrossValidation, Holdout
from bayestf.inference.derived import derive
from bayestf.inference.runs import Run
from bayestf.inference.uncertainty import fixed_rng
from bayestf.io.table import as_list
from bayestf.reporting.curves import Curve
from bayestf.reporting.drivers.tables import driver_tables
from bayestf.reporting.drivers.view import DriverView
from bayestf.reporting.page import Contents, Report

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class StateEngine(Engine[StateFitted]):
    """A curve's name is that of a driver, or else of a state. Its `series` is a state."""

    compares_as = "marss"
    words = "a MARSS model"
    criteria = ("aicc", "aic", "aicb")
    band_caveat = (
        "The plug-in band takes the parameters as known, as the R package MARSS does, so it is too narrow for short "
        "series. The Hessian and bootstrap bands add their uncertainty, but still fall short where a variance is near "
        "zero."
    )
    table_names = (
        *("params", "states", "fitted", "filled", "residuals", "optima", "loadings", "forecast", "scenarios"),
        *("curves", "totals", "windows", "timing", "probability", "weights", "shares"),
    )
    quick_checks = (checks.numerical_findings,)
    checks = checks.CHECKS

    horizon: int | None = None
    """How many steps the report forecasts."""

    @property
    def kind(self) -> str:
        return "driven marss" if self.drivers else "marss"

    @property
    def drivers(self) -> Sequence[AnyDriver]:
        return self.fitted.written.drivers

    @property
    def _driver_names(self) -> list[str]:
        return [driver.name for driver in self.drivers]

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
        totals = [self._view(name).total(None, None, level) for name in self._driver_names]
        return text.summary(self.fitted, criteria, totals, self.warnings(), level)

    @property
    def curve_names(self) -> list[str]:
        return [*self._driver_names, *self.fitted.model.states]

    def graph_draws(self) -> dict[str, Array]:
        from bayestf.engines.statespace.inference.imported import graph_draws

        assert self.fitted.sample is not None
        return graph_draws(self.fitted.model, self.fitted.sample)

    def groups(self) -> dict[str, "xr.Dataset"]:
        from bayestf.engines.statespace.reporting.datasets import arviz_groups

        return arviz_groups(self.fitted)

    def parameters(self, level: float, scale: str = "link") -> pd.DataFrame:
        return tables.params_table(self.fitted, level)

    def _driver(self, name: str | None) -> str:
        if name is None and len(self._driver_names) == 1:
            return self._driver_names[0]
        if name not in self._driver_names:
            start = "Name a driver." if name is None else f"The model has no driver {name!r}."
            raise BayestfError(f"{start} {suggestion(name or '', self._driver_names)}")
        return str(name)

    def _is_state(self, name: str | None) -> bool:
        if not self.drivers or name is None or name in self._driver_names:
            return not self.drivers
        try:
            self.fitted.state(name)
        except BayestfError:
            raise BayestfError(
                f"The model has no driver or state {name!r}. {suggestion(name, self.curve_names)}"
            ) from None
        return True

    @cached_property
    def _views(self) -> dict[tuple[Any, ...], DriverView]:
        return {}

    def _view(self, name: str | None, view: View = View()) -> DriverView:
        if (key := (self._driver(name), view.series, view.parameter_uncertainty, view.per_sd)) not in self._views:
            self._views[key] = driver_view(self.fitted, *key)
        return self._views[key]

    def curves(self, name: str | None, view: View = View()) -> dict[str, Curve]:
        if not self._is_state(name):
            return {"": self._view(name, view)}
        if view.series is not None or view.per_sd:
            raise BayestfError("series= and per_sd= are for drivers. For a state, give its name=.")
        return {"": StateView.of(self.fitted, name, view.parameter_uncertainty)}

    @property
    def fit_bands(self) -> list[View]:
        return [View(parameter_uncertainty=False), View()] if self.fitted.is_estimated else [View()]

    @property
    def compared_curves(self) -> list[tuple[str, str, object]]:
        """The drivers, and the first state."""
        return super().compared_curves[: len(self.drivers) + 1]

    def predict(self, asked: PredictOptions) -> pd.DataFrame:
        return tables.fitted_table(self.fitted, asked.kind, asked.interval, asked.level, asked.parameter_uncertainty)

    def _future(self, ahead: Ahead) -> Future | None:
        if ahead.steps is None and any(own is not None for own in ahead):
            raise BayestfError("c=, d= and drivers= are of the future, and so need steps=.")
        if ahead.steps is not None and self.fitted.states_are_drawn:
            raise BayestfError("steps= would leave out your extension of the graph, and so be wrong.")
        return (
            None if ahead.steps is None else Future.of(self.fitted, ahead.steps, ahead.c, ahead.d, None, ahead.drivers)
        )

    def _forecasts(self, ahead: Ahead, level: float = 0.95, uncertain: bool = True) -> list[pd.DataFrame]:
        """With confidence intervals and with prediction intervals, if it has any steps."""
        if (future := self._future(ahead)) is None:
            return []
        forecast = partial(tables.forecast_table, self.fitted, future, "series")
        return [forecast(interval, level, uncertain) for interval in ("confidence", "prediction")]

    def simulate(self, asked: SimulateOptions) -> pd.DataFrame:
        require_choice("of", asked.of, ("series", "states"))
        future, rng = self._future(asked.ahead), np.random.default_rng(asked.seed)
        if asked.missing and (future or asked.of == "states"):
            raise BayestfError("missing=True is for the series at the fitted steps.")
        if future:
            table = tables.future_simulations(self.fitted, future, asked.n or 1, rng, asked.of)
        else:
            table = tables.simulations(self.fitted, asked.n or 1, rng, missing=asked.missing, of=asked.of)
        return table.loc[1] if asked.n is None else table

    def derive(self, function: Callable[[Mapping[str, Any]], Any], level: float, ahead: Ahead) -> pd.DataFrame:
        future = self._future(ahead)
        plug_in = not self.fitted.has_draws and future is None
        return derive(function, state_quantities(self.fitted, future), level, plug_in=plug_in)

    @property
    def edf(self) -> float:
        return float(len(self.fitted.model.names))

    @property
    def counts(self) -> tuple[float, int]:
        return self.edf, self.fitted.model.observed

    @property
    def r2(self) -> float:
        y, innovations = self.fitted.model.data.y, tables.residuals_frame(self.fitted, "innovations", False)
        return float(1 - np.nansum(innovations**2) / np.nansum((y - np.nanmean(y, axis=0)) ** 2))

    @property
    def orders(self) -> dict[str, int]:
        return dict(self.fitted.written.chosen)

    def test(self, asked: TestOptions) -> TestResult:
        names = [self._driver(own) for own in as_list(asked.name) or [None]]
        return curves_are_zero(self.fitted.written, list(dict.fromkeys(names)), np.random.default_rng(asked.seed))

    def scenario(self, changes: Any, new: object, by: Any, level: float) -> pd.DataFrame:
        return scenario_table(self.fitted, changes, by, level)

    @property
    def scenario_terms(self) -> tuple[str | None, str]:
        first, *others = self.fitted.model.data.names
        return ("series", "the level of the series") if others else (None, first)

    def resampler(self, kind: str | None, refit: bool | None) -> Resampler:
        self.fitted.model.require_integrable("bootstrap()")
        if not self.fitted.is_estimated or (refit is not None and not refit and kind != "hessian"):
            raise BayestfError(
                "A state-space bootstrap estimates the parameters again: it needs a fit(), and refit=True."
            )
        return StateResampler(self.fitted.model, self.posterior.hyper, "parametric" if kind is None else kind)

    def aicb(self, kind: str, n: int, seed: int | None, run: Run) -> float:
        thetas = resampled(self.resampler(kind, True), n, seed, run).hyper[0]
        return float(2 * self.loglik - 4 * np.mean([self.fitted.model.loglik(theta)[0] for theta in thetas]))

    def holdout(self, folds: int | str | None) -> Holdout:
        return StateHoldout(self.fitted.written, self.posterior.hyper, folds)

    def labelled(self, columns: dict[str, Array]) -> pd.DataFrame:
        data = self.fitted.model.data
        series, step = np.nonzero(np.isfinite(data.y.T))
        levels = [np.array(data.names, object)[series], data.axis.index()[step]]
        return pd.DataFrame(columns, pd.MultiIndex.from_arrays(levels, names=["series", data.axis.name]))

    @property
    def skill_terms(self) -> tuple[str, str] | None:
        has_skill = self.drivers and self.fitted.is_estimated
        return ("runs of steps", "the same model without drivers") if has_skill else None

    def why_unscored(self, marked: Array) -> str:
        return f"the other folds hold nothing of their series, or nothing before them: {marked.sum()} values"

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

    @property
    def plot_names(self) -> list[str]:
        return [*self.curve_names, *self.fitted.model.data.names]

    def curve_plots(self, asked: PlotOptions) -> CurvePlots:
        if not self.drivers:
            return {}
        names, states = self._driver_names if asked.name is None else [asked.name], self.fitted.model.states
        return {
            "curve": lambda: [("", self._view(name, asked.view)) for name in names],
            "series": lambda: [(own, self._view(asked.name, asked.view._replace(series=own))) for own in states],
        }

    def plots(self, asked: PlotOptions) -> dict[str, Drawing]:
        """The states stand in for a curve, unless it is a driver's. With `steps`, they give way to a forecast."""
        from bayestf.engines.statespace.reporting import plots

        fitted, name, level, series = self.fitted, asked.name, asked.level, self.fitted.model.data.names
        uncertain, has_steps = asked.view.parameter_uncertainty, asked.ahead.steps is not None
        is_of_states = has_steps or not self.drivers or name not in (None, *self._driver_names)
        kind = "states" if asked.kind == "curve" and is_of_states else asked.kind
        kind = "forecast" if has_steps and kind in ("states", "fitted") else kind
        if name is not None and kind in ("fitted", "forecast", "residuals", "data"):
            require_choice("name", name, series)
        names, ahead = series if name is None else [name], asked.ahead if has_steps else asked.ahead._replace(steps=10)
        fits = partial(plots.fits, names=names, level=level, uncertain=uncertain)
        drawings: dict[str, Callable[..., None]] = {
            "states": partial(
                plots.states, name=name, level=level, uncertain=uncertain, simultaneous=asked.simultaneous
            ),
            "fitted": partial(fits, ahead=[]),
            "forecast": partial(fits, ahead=self._forecasts(ahead, level, uncertain) if kind == "forecast" else []),
            "residuals": partial(plots.residuals, names=names),
            "loadings": partial(plots.loadings, level=level),
            "trace": plots.trace,
            "data": partial(plots.data, names=names),
        }
        drawings |= {asked.kind: drawings[kind]} if kind in drawings else {}
        return {key: partial(draw, fitted=fitted) for key, draw in drawings.items()}

    @cached_property
    def _reported_forecast(self) -> list[pd.DataFrame]:
        """Where the drivers' records end too soon, it is in past weather."""
        try:
            return self._forecasts(Ahead(self.horizon or None))
        except BayestfError:
            if not self.drivers:
                raise
            return self._forecasts(Ahead(self.horizon, drivers=PAST))

    def contents(self, skill: CrossValidation | None, parts: Mapping[str, Report]) -> Contents:
        from bayestf.engines.statespace.reporting.report import state_contents

        zero = {name: curves_are_zero(self.fitted.written, [name], fixed_rng()) for name in self._driver_names}
        return state_contents(self.fitted, self._view, zero, skill, self._reported_forecast)

    def tables(self, report: Report) -> dict[str, pd.DataFrame]:
        fitted = self.fitted
        values = (self.predict(PredictOptions(interval=interval)) for interval in ("confidence", "prediction"))
        found = {
            "states": tables.states_table(fitted, "smoothed", 0.95, True, fitted.dfa),
            "fitted": _with_prediction(*values),
            "filled": tables.filled_table(fitted, 0.95, True),
            "residuals": tables.residuals_frame(fitted, "innovations", True),
            "optima": tables.optima_table(fitted),
        }
        if fitted.model.matrices["Z"].labels:
            found["loadings"] = tables.loadings_table(fitted, fitted.dfa, 0.95)
        if self._reported_forecast:
            found["forecast"] = _with_prediction(*self._reported_forecast)
        found = {name: table.reset_index(allow_duplicates=True) for name, table in found.items()}
        return found | driver_tables(list(map(self._view, self._driver_names)), "name") if self.drivers else found


def _with_prediction(confidence: pd.DataFrame, prediction: pd.DataFrame) -> pd.DataFrame:
    return confidence.join(prediction[["lower", "upper"]].add_prefix("prediction_"))
