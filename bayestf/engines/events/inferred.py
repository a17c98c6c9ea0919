"""The result of a model of events. Its curves are those of the regression, and all about the response is in days."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, collected_warnings, require_choice, require_integer, require_seed
from bayestf.core.wording import worded
from bayestf.data.drivers.changes import columns_read
from bayestf.data.event import DAY
from bayestf.data.formula.parser import quoted
from bayestf.engines.base import resampled
from bayestf.engines.events import prediction
from bayestf.engines.events.alignment import HazardAlignment
from bayestf.engines.events.checks import event_findings
from bayestf.engines.events.reporting import text
from bayestf.engines.events.resampling import EventHoldout, Years
from bayestf.engines.events.residuals import r_squared, residuals_table
from bayestf.engines.regression.fitted.prediction import fitted_rows
from bayestf.engines.regression.inference.significance import curve_is_zero
from bayestf.engines.regression.inferred import RegressionInferred
from bayestf.engines.regression.panel_inferred import CURVE_KINDS
from bayestf.engines.regression.reporting import text as regression_text
from bayestf.engines.regression.reporting.methods import methods
from bayestf.engines.regression.reporting.parts import DriverParts
from bayestf.engines.regression.scenarios.means import Variant
from bayestf.inference.crossval import CrossValidation, Holdout
from bayestf.inference.runs import Run
from bayestf.inference.uncertainty import fixed_rng
from bayestf.reporting.findings import Findings, reading_findings
from bayestf.reporting.page import Block, Contents, Picture, Report, bands_section, pictured
from bayestf.reporting.words import Text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DATES_NOTE = (
    "Each {} date is the mean that the model gives for that year's weather, without the year's own random effect{}."
)


@dataclass(frozen=True, eq=False)
class EventInferred(RegressionInferred):
    words = "the dates of events"
    unscored = "they are censored or have no earlier visit, or their series or level occurs in no other fold"
    lacks = ("attributable", "correction", "error_cov", "ljung_box", "test_common", "variogram", "weights")

    @property
    def alignment(self) -> HazardAlignment:
        return prediction.hazard_of(self.fitted)

    @property
    def observed(self) -> Array:
        return self.alignment.events.seen

    @property
    def measure(self) -> str:
        spells = self.alignment.spells
        sampled = f" among {len(spells.first):,} sampled days" if spells.is_sampled.any() else ""
        events = "events between visits" if self.alignment.events.has_visits else "events"
        return events + sampled

    @property
    def response_words(self) -> str:
        return f"the day of {self.alignment.events.event.name or self.alignment.events.column}"

    @cached_property
    def _residuals(self) -> pd.DataFrame:
        with collected_warnings():
            (dates,) = prediction.dates_of(self.fitted, [Variant(fitted_rows(self.fitted), None)], size=200)
        return residuals_table(self.fitted, dates)

    @cached_property
    def _shifts(self) -> pd.DataFrame:
        """In days, for one unit more of each column that the drivers read."""
        drivers = self.alignment.description.drivers
        columns = list(dict.fromkeys(name for driver in drivers for name in columns_read(driver)))
        with collected_warnings():
            rows = [self.scenario({name: f"{quoted(name)} + 1"}, None, None, 0.95).iloc[0] for name in columns]
        return pd.DataFrame(rows, pd.Index(columns, name="column"))

    @property
    def headline(self) -> str:
        return f"{self.alignment.events.column}, as a daily hazard. {self._method_line}"

    def describe(self) -> list[tuple[str, str]]:
        return [*text.describe(self.alignment, self.fitted.model), ("Method", self._method_line)]

    def summary(self, level: float) -> str:
        shifts = (text.shift_words(self.alignment.events.name, str(name), row) for name, row in self._shifts.iterrows())
        tested = self.smooths(tested=False)
        return Text(
            "\n\n".join(
                [regression_text.summary(self.fitted, self.describe(), tested, self.driver_parts, level), *shifts]
            )
        )

    def draw_data(self, figure: "Figure") -> None:
        from bayestf.engines.events.reporting import plots

        plots.data(figure, self.alignment, self.alignment.events)

    def check(self) -> Findings:
        return Findings(
            [
                *reading_findings(self.alignment.description.drivers),
                *event_findings(self.fitted, self.alignment, self._residuals),
            ]
        )

    @cached_property
    def driver_parts(self) -> dict[str, DriverParts]:
        return {name: replace(own, attributable=None) for name, own in super().driver_parts.items()}

    def predict(self, new: Any, drivers: Any, interval: str, level: float, after: object) -> pd.DataFrame:  # type: ignore[override]
        return prediction.predict(self.fitted, new, drivers, interval, level, after)

    def draws(self, new: Any, drivers: Any, n: int, seed: int | None) -> Array:
        require_integer("n", n, 1, limits.DRAWS)
        require_seed(seed)
        return prediction.joint_draws(self.fitted, new, drivers, int(n), seed)

    def aggregate(self, new: Any, weights: Any, by: Any, drivers: Any, level: float) -> pd.DataFrame:
        return prediction.aggregate_table(self.fitted, new, drivers, weights, by, level)

    def scenario(self, changes: Any, new: Any, by: Any, level: float) -> pd.DataFrame:
        return prediction.scenario_table(self.fitted, changes, new, by, level)

    def simulate(self, n: int | None, seed: int | None) -> pd.DataFrame:
        require_integer("n", n := 200 if n is None else n, 1, limits.DRAWS)
        require_seed(seed)
        return prediction.simulated_days(self.fitted, int(n), seed)

    @property
    def r2(self) -> float:
        return r_squared(self.alignment.events, self._residuals)

    def holdout(self, folds: int | str | None) -> Holdout:
        return EventHoldout(self.fitted, self.alignment, folds)

    @property
    def skill_terms(self) -> tuple[str, str]:
        return "years", "the mean date of the other years, in days"

    def bootstrap(  # type: ignore[override]
        self, kind: str | None, n: int, refit: bool | None, seed: int | None, run: Run
    ) -> Self:
        if kind == "hessian":
            return RegressionInferred.bootstrap(self, kind, n, refit, seed, run)
        if kind not in (None, "case"):
            raise BayestfError('New events would have other days at risk, so use kind="case", which draws whole years.')
        self.fitted.model.require_integrable("bootstrap()", "The fit's own band allows for the search.")
        sample = resampled(Years(self.fitted, bool(refit)), n, seed, run)
        return replace(self, fitted=replace(self.fitted, sample=sample))

    def _figure(
        self, name: str | None, kind: str, simultaneous: bool, level: float, new: Any, part: str | None, **view: Any
    ) -> "Figure":
        from bayestf.engines.events.reporting import plots
        from bayestf.reporting.plots.style import on_new_figure

        events = self.alignment.events
        drawings: dict[str, Callable[[Figure], None]] = {
            "dates": lambda figure: plots.dates(figure, events, self._residuals, "fitted"),
            "residuals": lambda figure: plots.residuals(figure, events, self._residuals),
            "qq": lambda figure: plots.qq(figure, self._residuals),
        }
        require_choice("kind", kind, (*CURVE_KINDS, *drawings, "series", "trace"))
        if kind in drawings:
            return on_new_figure(drawings[kind])
        return RegressionInferred._figure(self, name, kind, simultaneous, level, new, part, **view)

    def contents(
        self, compared: Sequence[Self], skill: CrossValidation | None, parts: Mapping[str, Report]
    ) -> Contents:
        from bayestf.engines.events.reporting import plots
        from bayestf.engines.regression.reporting import plots as regression_plots
        from bayestf.engines.regression.reporting import report

        fitted, events = self.fitted, self.alignment.events
        tested = [name for name in fitted.model.panel.design.slices if name != f"s({DAY})"]
        zero = {name: curve_is_zero(fitted.model, name, fixed_rng()) for name in tested}
        table, predicted = (skill.predictions, "predicted") if skill else (self._residuals, "fitted")
        note = _DATES_NOTE.format(predicted, ", from a fit to other years" if skill else "")
        draw = partial(plots.dates, events=events, table=table, predicted=predicted)
        diagnostics: list[Block] = [
            Picture(partial(plots.residuals, events=events, table=self._residuals), "Plots of the residuals")
        ]
        if fitted.is_posterior:
            diagnostics.append(Picture(partial(regression_plots.trace, fitted=fitted), "Traces of the chains"))
        return Contents(
            title=f"The date of {worded(events.event.name or events.column)}",
            findings=text.shift_findings(events.name, self._shifts)
            + report.findings(fitted, zero, {}, self.driver_parts),
            sections=[
                pictured(f"Observed and {predicted} dates", draw, note),
                *report.sections(fitted, self.driver_parts),
            ],
            diagnostics=diagnostics,
            comparisons=[
                bands_section(name, own) for name, own in self._compared_bands(compared).items() if name in tested
            ],
            details=[],
            methods=methods(fitted, skill, text.methods(self.alignment)),
        )

    def tables(self, compared: Sequence[Self], report: Report) -> dict[str, pd.DataFrame]:
        return RegressionInferred.tables(self, compared, report) | {"shifts": self._shifts.reset_index()}
