"""The fitted events beside their observed days."""

import numpy as np
import pandas as pd

from bayestf.core.errors import collected_warnings
from bayestf.engines.events.prediction import dates_of
from bayestf.engines.events.table import Events
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.predictive import normal_scores
from bayestf.engines.regression.fitted.residuals import rows_table
from bayestf.engines.regression.prediction.rows import Rows, rows_of
from bayestf.inference.uncertainty import fixed_rng


def residuals_table(fitted: Fitted) -> pd.DataFrame:
    """A standardized residual places the day among those of a new event."""
    with collected_warnings():
        (dates,) = dates_of(fitted, [Rows(rows_of(fitted))], size=200)
    events, of_row = dates.outlook.alignment.events, dates.outlook.strata.of_row
    before = dates.chance_after(events.absent, of_row)
    after = np.where(events.censored, 0, dates.chance_after(events.seen, of_row))
    scores = -normal_scores(after + fixed_rng().random(len(of_row)) * (before - after))
    days = dates.means[0, of_row]
    columns = {"observed": events.observed, "fitted": days, "residual": events.observed - days, "standardized": scores}
    return rows_table(fitted, columns)


def r_squared(events: Events, residuals: pd.DataFrame) -> float:
    """The share of the days' variance within series that the fit explains, without the years' own effects."""
    observed = residuals["observed"]
    within = observed - observed.groupby(events.rows.series_labels[0][events.used]).transform("mean")
    return float(1 - (events.counts * residuals["residual"] ** 2).sum() / (events.counts * within**2).sum())
