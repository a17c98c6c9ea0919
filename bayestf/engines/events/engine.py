"""The engine of a model of events. Its curves are those of the regression, and all about the response is in days."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import pandas as pd
import scipy.sparse

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, collected_warnings
from bayestf.core.wording import worded
from bayestf.data.drivers.changes import columns_read
from bayestf.data.event import DAY
from bayestf.data.formula.parser import quoted
from bayestf.engines.events import prediction
from bayestf.engines.events.alignment import HazardAlignment
from bayestf.engines.events.checks import CHECKS
from bayestf.engines.events.prediction import r_squared, residuals_table
from bayestf.engines.events.reporting import text
from bayestf.engines.events.resampling import EventHoldout, Years
from bayestf.engines.regression.engine import RegressionEngine
from bayestf.engines.regression.inference.significance import curve_is_zero
from bayestf.engines.regression.prediction.rows import NewRows
from bayestf.engines.regression.reporting import text as regression_text
from bayestf.engines.regression.reporting.methods import methods
from bayestf.engines.regression.reporting.parts import DriverParts
from bayestf.engines.requests import Drawing, PlotOptions, PredictOptions, SimulateOptions
from bayestf.inference.bootstrap import Resampler
from bayestf.inference.crossval import CrossValidation, Holdout
from bayestf.inference.uncertainty import Band, fixed_rng
from bayestf.reporting.evidence import Evidence
from bayestf.reporting.page import Contents, Report, pictured

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DATES_NOTE = (
    "Each {} date is the mean that the model gives for that year's weather, without the year's own random effect{}."
)


class EventEngine(RegressionEngine):
    kind = "events"
    words = "the dates of events"
    unscored = "they are censored or have no earlier visit, or their series or level occurs in no other fold"
    sum_words = "a sum of mean days"
    change_words = "the shift of the event, in days"
    noise_words = "scatter of single events"
    checks = CHECKS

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
    def residuals(self) -> pd.DataFrame:
        return residuals_table(self.fitted)

    @cached_property
    def _shifts(self) -> pd.DataFrame:
        """In days, for one unit more of each column that the drivers read."""
        columns = list(dict.fromkeys(name for driver in self.drivers for name in columns_read(driver)))
        with collected_warnings():
            rows = [self.scenario({name: f"{quoted(name)} + 1"}).iloc[0] for name in columns]
        return pd.DataFrame(rows, pd.Index(columns, name="column"))

    @property
    def headline(self) -> str:
        return f"{self.alignment.events.column}, as a daily hazard. {self._method_line}"

    def describe(self) -> list[tuple[str, str]]:
        return [*text.describe(self.alignment, self.fitted.model), ("Method", self._method_line)]

    def summary(self, level: float) -> str:
        shifts = (text.shift_words(self.alignment.events.name, str(name), row) for name, row in self._shifts.iterrows())
        of_hazard = regression_text.summary(self.fitted, self.describe(), self.smooths(False), self.driver_parts, level)
        return "\n\n".join([of_hazard, *shifts])

    def draw_data(self, figure: "Figure") -> None:
        from bayestf.engines.events.reporting import plots

        plots.data(figure, self.alignment, self.alignment.events)

    @cached_property
    def driver_parts(self) -> dict[str, DriverParts]:
        return {name: replace(own, attributable=None) for name, own in super().driver_parts.items()}

    def predict(self, asked: PredictOptions) -> pd.DataFrame:
        return prediction.predict_dates(self.fitted, asked)

    def joint_draws(self, rows: NewRows, size: int, seed: int | None) -> Array:
        (dates,) = prediction.dates_of(self.fitted, [rows], size=size, seed=seed)
        return dates.means[1:, dates.outlook.strata.of_row]

    def summed(self, variants: Sequence[NewRows], sums: scipy.sparse.csc_array, level: float) -> Band:
        return prediction.summed_days(self.fitted, variants, sums, level)

    def simulate(self, asked: SimulateOptions) -> pd.DataFrame:
        return prediction.simulated_days(self.fitted, asked.n or 200, asked.seed)

    @property
    def r2(self) -> float:
        return r_squared(self.alignment.events, self.residuals)

    def holdout(self, folds: int | str | None) -> Holdout:
        return EventHoldout(self.fitted, self.alignment, folds)

    @property
    def skill_terms(self) -> tuple[str, str]:
        return "years", "the mean date of the other years, in days"

    def resampler(self, kind: str | None, refit: bool | None) -> Resampler:
        if kind == "hessian":
            return super().resampler(kind, refit)
        if kind not in (None, "case"):
            raise BayestfError('New events would have other days at risk, so use kind="case", which draws whole years.')
        self.fitted.model.require_integrable("bootstrap()")
        return Years(self.fitted, bool(refit))

    def own_plots(self, asked: PlotOptions) -> dict[str, Drawing]:
        from bayestf.engines.events.reporting import plots

        events, of_hazard = self.alignment.events, super().own_plots(asked)
        return {
            "dates": lambda figure: plots.dates(figure, events, self.residuals, "fitted"),
            "residuals": lambda figure: plots.residuals(figure, events, self.residuals),
            "qq": lambda figure: plots.qq(figure, self.residuals),
            **{kind: of_hazard[kind] for kind in ("series", "trace")},
        }

    @property
    def compared_curves(self) -> list[tuple[str, str, object]]:
        return [own for own in super().compared_curves if own[1] != f"s({DAY})"]

    def contents(self, skill: CrossValidation | None, parts: Mapping[str, Report]) -> Contents:
        from bayestf.engines.events.reporting import plots
        from bayestf.engines.regression.reporting import report

        fitted, events = self.fitted, self.alignment.events
        tested = [name for name in fitted.model.panel.design.slices if name != f"s({DAY})"]
        zero = {name: curve_is_zero(fitted.model, name, fixed_rng()) for name in tested}
        table, predicted = (skill.predictions, "predicted") if skill else (self.residuals, "fitted")
        note = _DATES_NOTE.format(predicted, ", from a fit to other years" if skill else "")
        draw = partial(plots.dates, events=events, table=table, predicted=predicted)
        of_dates = pictured(f"Observed and {predicted} dates", draw, note)
        pvalues = {name: zero[name].pvalue for name in fitted.drivers}
        of_columns = {
            column: Evidence(min(pvalues[own.name] for own in self.drivers if column in columns_read(own)), skill)
            for column in self._shifts.index
        }
        of_shifts = text.shift_findings(events.name, self._shifts, of_columns)
        return Contents(
            title=f"The date of {worded(events.event.name or events.column)}",
            findings=of_shifts + report.findings(fitted, zero, {}, self.driver_parts, skill),
            sections=[of_dates, *report.sections(fitted, self.driver_parts)],
            methods=methods(fitted, skill, text.methods(self.alignment)),
            pvalues=pvalues,
        )

    def tables(self, report: Report) -> dict[str, pd.DataFrame]:
        return super().tables(report) | {"shifts": self._shifts.reset_index()}
