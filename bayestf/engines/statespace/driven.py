"""The result of a MARSS model that has drivers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayestf.core.errors import BayestfError, require_choice, suggestion
from bayestf.core.records import TestResult
from bayestf.core.wording import worded
from bayestf.engines.base import EffectCurves
from bayestf.engines.statespace.inference.drivers import curves_are_zero, scenario_table
from bayestf.engines.statespace.inference.fitted import StateFitted
from bayestf.engines.statespace.inferred import StateInferred
from bayestf.engines.statespace.reporting.curves import driver_view
from bayestf.inference.crossval import CrossValidation
from bayestf.inference.uncertainty import fixed_rng
from bayestf.io.table import as_list
from bayestf.reporting.curves import Curve, require_one_unit, with_position_columns
from bayestf.reporting.drivers.prose import driver_finding
from bayestf.reporting.drivers.view import DriverView
from bayestf.reporting.page import Contents, Report, Section, Table, bands_section
from bayestf.reporting.scenarios import with_scenarios

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def inferred_of(fitted: StateFitted) -> StateInferred:
    return (DrivenInferred if fitted.model.forcing else StateInferred)(fitted)


@dataclass(frozen=True, eq=False)
class DrivenInferred(StateInferred, EffectCurves):
    """A name is that of a driver, or else of a state. `series` is a state."""

    @property
    def _drivers(self) -> list[str]:
        return [driver.name for driver in self.fitted.written.drivers]

    @property
    def curve_names(self) -> list[str]:
        return [*self._drivers, *self.fitted.model.states]

    def _driver(self, name: str | None) -> str:
        if name is None and len(self._drivers) == 1:
            return self._drivers[0]
        if name not in self._drivers:
            start = "Name a driver." if name is None else f"The model has no driver {name!r}."
            raise BayestfError(f"{start} {suggestion(name or '', self._drivers)}")
        return str(name)

    def _is_state(self, name: str | None) -> bool:
        if name is None or name in self._drivers:
            return False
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

    def _view(
        self, name: str | None, series: object = None, uncertain: bool = True, per_sd: bool = False
    ) -> DriverView:
        if (key := (self._driver(name), series, uncertain, per_sd)) not in self._views:
            self._views[key] = driver_view(self.fitted, *key)
        return self._views[key]

    def curves(  # type: ignore[override]
        self, name: str | None, series: object = None, parameter_uncertainty: bool = True, per_sd: bool = False
    ) -> dict[str, Curve]:
        if not self._is_state(name):
            return {"": self._view(name, series, parameter_uncertainty, per_sd)}
        if series is not None or per_sd:
            raise BayestfError(f"series= and per_sd= are for drivers, and {name!r} is a state.")
        return StateInferred.curves(self, name, parameter_uncertainty)

    def total(
        self, name: str | None, start: Any, end: Any, level: float, scale: str, per: float = 1, **view: Any
    ) -> pd.DataFrame:
        return EffectCurves.total(self, self._driver(name), start, end, level, scale, per, **view)

    def bands_of(self, name: str | None, series: object) -> list[Curve]:
        if self._is_state(name):
            return StateInferred.bands_of(self, name, series)
        has_two = not self.fitted.has_draws and self.fitted.is_estimated
        return [self._view(name, series, uncertain) for uncertain in ((False, True) if has_two else (True,))]

    def _totals(self, level: float) -> list[pd.DataFrame]:
        return [self._view(name).total(None, None, level) for name in self._drivers]

    @property
    def orders(self) -> dict[str, int]:
        return dict(self.fitted.written.chosen)

    def test(self, name: Any, seed: int | None) -> TestResult:
        names = [self._driver(own) for own in as_list(name) or [None]]
        return curves_are_zero(self.fitted.written, list(dict.fromkeys(names)), np.random.default_rng(seed))

    def scenario(self, changes: Any, by: Any, level: float) -> pd.DataFrame:
        return scenario_table(self.fitted, changes, by, level)

    def with_scenarios(self, report: Report, scenarios: Mapping[str, Any]) -> Report:
        names = self.fitted.model.data.names
        return with_scenarios(
            report,
            scenarios,
            lambda changes, new, by, level: self.scenario(changes, by, level),
            "series" if len(names) > 1 else None,
            names[0] if len(names) == 1 else "the level of the series",
        )

    def plot(  # type: ignore[override]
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
        series: object,
        per_sd: bool,
        per: float,
    ) -> "Figure":
        from bayestf.reporting.plots.curves import draw_curves
        from bayestf.reporting.plots.style import on_new_figure

        own_kinds = ("curve", "timing", "series")
        require_choice("kind", kind, (*own_kinds, *self.kinds))
        if kind not in own_kinds or steps is not None or name not in (None, *self._drivers):
            require_one_unit(per)
            return StateInferred.plot(
                self, name, kind, level, parameter_uncertainty, simultaneous, steps, c, d, drivers
            )
        if kind == "series":
            shown = [
                (state, self._view(name, state, parameter_uncertainty, per_sd)) for state in self.fitted.model.states
            ]
        else:
            names = self._drivers if name is None else [name]
            shown = [("", self._view(own, series, parameter_uncertainty, per_sd)) for own in names]
        curves = [(title, replace(curve, shows_timing=True) if kind == "timing" else curve) for title, curve in shown]
        curves = [(title, curve.per(per)) for title, curve in curves]
        return on_new_figure(partial(draw_curves, curves=curves, level=level, simultaneous=simultaneous))

    def contents(
        self, compared: Sequence[Self], skill: CrossValidation | None, parts: Mapping[str, Report]
    ) -> Contents:
        from bayestf.reporting.drivers.sections import driver_section

        of_states, findings, sections, comparisons = StateInferred.contents(self, compared, skill, parts), [], [], []
        for driver in self.fitted.written.drivers:
            name = driver.name
            findings.append(driver_finding(self._view(name), curves_are_zero(self.fitted.written, [name], fixed_rng())))
            sections.append(driver_section(self._view(name)))
            comparisons.append(
                bands_section(name, [curve for other in compared for curve in other.bands_of(name, None)])
            )
            if driver.vary:
                states = self.fitted.model.states
                totals = pd.concat(self._view(name, state).total(None, None, 0.95) for state in states)
                table = Table(totals.set_axis(pd.Index(states, name="state")).reset_index())
                sections.append(Section(f"Each state's own summed effect: {worded(name)}", [table]))
        return replace(
            of_states,
            title=f"{of_states.title}, driven by {', '.join(map(worded, self._drivers))}",
            findings=findings + of_states.findings,
            sections=sections + of_states.sections,
            comparisons=comparisons + of_states.comparisons,
        )

    def tables(self, compared: Sequence[Self], report: Report) -> dict[str, pd.DataFrame]:
        views = {name: self._view(name) for name in self._drivers}
        curves = {name: with_position_columns(view.table_with_both_bands()) for name, view in views.items()}
        windows = {name: view.both_windows() for name, view in views.items()}
        return StateInferred.tables(self, compared, report) | {
            key: pd.concat(tables, names=["name"]).reset_index(0)
            for key, tables in (("curves", curves), ("windows", windows))
        }
