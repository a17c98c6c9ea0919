"""`EventSpecification`: a regression of the daily hazard, whose results are in days."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bayestf.core.errors import BayestfError, warn
from bayestf.data.drivers.kinds import Lags, Matrix
from bayestf.engines.events.alignment import HazardAlignment
from bayestf.engines.events.engine import EventEngine
from bayestf.engines.events.reporting import text
from bayestf.engines.regression.data.description import Description
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.inference.choices import with_choices
from bayestf.engines.regression.inference.crossval import linear_and_variance
from bayestf.engines.regression.inference.estimate import objective
from bayestf.engines.regression.model.regression import Regression
from bayestf.engines.regression.model.settings import Settings
from bayestf.engines.regression.specification import Specification
from bayestf.inference.optimise import maximise
from bayestf.reporting.words import as_text

EVENT = "event"
_SETTLED = 1e-5
"""By how much new weights move the log hazard of a spell. It is the square of their error, roughly."""
_MOST_ROUNDS = 12


class EventSpecification(Specification):
    alignment: HazardAlignment

    @classmethod
    def of(cls, description: Description, data: object, settings: Settings) -> "EventSpecification":
        _require_supported(description, settings)
        description = replace(description, season_effects=settings.errors != "independent")
        return cls(HazardAlignment(description, data), replace(settings, errors="independent", apart=True))

    def __str__(self) -> str:
        return as_text(text.describe(self.alignment, self.regression))

    def engine(self, fitted: Fitted) -> EventEngine:
        return EventEngine(fitted)

    @cached_property
    def settled(self) -> Regression:
        """With visits, the weights of the days between them are settled too: by Gauss-Newton steps."""
        if self.alignment.events.has_visits and not self.alignment.shape.any():
            self._settle_shape()
        return with_choices(self.regression)

    def _settle_shape(self) -> None:
        z = None
        for _ in range(_MOST_ROUNDS):
            model, old = self.regression.twin(), self.alignment
            with model.threads():
                starts = model.starts() if z is None else [model.space.clip(z)]
                z = maximise(objective(model, "reml"), starts, model.space.bounds).z
                fit = model.given(z)
            self.alignment = old.shaped(linear_and_variance(model, fit, old.daily.design)[0])
            self.regression = Specification(self.alignment, self.settings).regression
            before, after = (linear_and_variance(model, fit, own.panel.design)[0] for own in (old, self.alignment))
            if np.average(np.abs(after - before), weights=old.panel.y) < _SETTLED:
                return
        warn("The hazard between the visits has not settled. The visits may be too far apart for this model.")


def _require_supported(description: Description, settings: Settings) -> None:
    if description.time is None:
        raise BayestfError("An Event needs time=, the column of years.")
    if (
        settings.ar1
        or settings.arma
        or settings.matern
        or settings.errors not in ("auto", "exchangeable", "independent")
    ):
        option = "ar1=True" if settings.ar1 else f"errors={settings.arma or settings.matern or repr(settings.errors)}"
        raise BayestfError(
            f"{option} does not go with an Event, whose years and sites have random effects. For slow changes, add "
            "s(year) or s(x, y) to the formula."
        )
    for driver in (driver for driver in description.drivers if not isinstance(driver, Matrix)):
        if not driver.record.dated or driver.record.step == "year":
            raise BayestfError(
                f"An Event needs daily, weekly or monthly readings with dates, and {driver.name!r} has none."
            )
        if isinstance(driver, Lags) and driver.span[0] < 0:
            raise BayestfError(f"The lags of {driver.name!r} begin at {driver.span[0]}, which lies after the event.")
