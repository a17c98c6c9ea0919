"""A hurdle's two parts read as one: the mean is the chance of presence times the mean where present."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, logit

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import collected_warnings, require_choice
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.predictive import normal_scores, of_fitted_rows
from bayestf.engines.regression.fitted.residuals import rows_table
from bayestf.engines.regression.inference.crossval import RegressionHoldout, Targets
from bayestf.engines.regression.prediction.linear import LinearPredictor, field_band
from bayestf.engines.regression.prediction.means import warn_of_unbounded
from bayestf.engines.regression.prediction.rows import Rows, rows_of
from bayestf.engines.requests import PredictOptions
from bayestf.inference.crossval import Holdout
from bayestf.inference.uncertainty import Band, fixed_rng
from bayestf.reporting.curves import on_scale
from bayestf.responses.base import averaged_mean
from bayestf.responses.registry import RESPONSES

PARTS = ("presence", "positive")


class Parts(NamedTuple):
    presence: Fitted
    """It has all the rows."""
    positive: Fitted

    @property
    def positive_rows(self) -> Index:
        """The place among all rows of each of the positive part's."""
        used = self.presence.alignment.used
        order = np.argsort(used)
        return order[np.searchsorted(used[order], self.positive.alignment.used)]

    @property
    def y(self) -> Array:
        return np.bincount(self.positive_rows, self.positive.model.panel.y, len(self.presence.model.panel.y))

    @property
    def table(self) -> pd.DataFrame:
        return self.presence.alignment.rows.table.iloc[self.presence.alignment.used]


def log_chance(log_odds: Array, variance: Any) -> Array:
    """The log of the mean chance, for log-odds that are normal."""
    if not np.any(variance):
        return log_expit(log_odds)
    return np.log(averaged_mean(RESPONSES["binomial"](), np.maximum(log_odds, -600), variance))


def overall_prediction(parts: Parts, asked: PredictOptions) -> pd.DataFrame:
    """A confidence interval adds the squares of the parts' half-widths, on the log scale."""
    require_choice("part", asked.part, ("total", "smooth"))
    new, interval, level, scale = rows_of(parts.presence, asked.new), asked.interval, asked.level, asked.scale
    presence, positive = (LinearPredictor(own.for_means, Rows(new, asked.drivers), asked.part) for own in parts)
    odds, size = presence.band(level, asked.noisy), positive.band(level, asked.noisy)
    of_odds, of_size = presence.band_variances(odds, asked.noisy), positive.band_variances(size, asked.noisy)
    log_mean = log_chance(odds.estimate, sum(of_odds)) + size.estimate + sum(of_size) / 2
    log_median = log_chance(odds.estimate, of_odds.unseen) + size.estimate + of_size.unseen / 2
    # Towards a chance of one its logarithm stops rising, which the delta method would miss.
    at_ends = [log_chance(end, of_odds.unseen) - log_chance(odds.estimate, of_odds.unseen) for end in odds[2:]]
    lower, upper = (np.hypot(own, end - size.estimate) for own, end in zip(at_ends, size[2:], strict=True))
    band = Band(log_mean, np.hypot(expit(-odds.estimate) * odds.se, size.se), log_median - lower, log_median + upper)
    table = on_scale(band.table(new.index), scale, True)

    if interval == "prediction" and scale == "response":
        chance = presence.predictive(odds).moments()[0]
        amount = positive.predictive(size)
        mean, variance = amount.moments()
        table["se"] = np.sqrt(chance * (variance + (1 - chance) * mean**2))
        for column, end in (("lower", (1 - level) / 2), ("upper", (1 + level) / 2)):
            table[column] = np.where(end > 1 - chance, amount.quantile(np.maximum(1 - (1 - end) / chance, 1e-9)), 0.0)

    allowed = f"uncertainty in both parts' {parts.positive.allows_for}"
    if interval == "prediction":
        allowed = (
            f"{'the noise of a new observation' if scale == 'response' else 'a new latent error'}, and for {allowed}"
        )
    subject = parts.positive.response if scale == "response" else parts.positive.linear_name
    table.attrs["uncertainty"] = (
        f"{100 * level:g}% {interval} intervals for {subject}, zeros included. They allow for {allowed}."
    )
    warn_of_unbounded(parts.presence, table)
    return table


def overall_field(parts: Parts, new: pd.DataFrame) -> pd.DataFrame:
    """What both fields do to the log of the mean, for a row with the data's mean chance of presence."""
    odds, size = (field_band(own, new, 0.95) for own in parts)
    usual = logit(parts.presence.model.panel.y.mean())
    estimate = log_expit(usual + odds.estimate) - log_expit(usual) + size.estimate
    return Band.normal(estimate, np.hypot(expit(-usual - odds.estimate) * odds.se, size.se), 0.95).table(new.index)


def overall_residuals(parts: Parts) -> pd.DataFrame:
    """A zero's quantile residual lies at random within the chance of a zero."""
    y, positive = parts.y, parts.positive_rows
    with collected_warnings():  # that the zeros' rows lie outside the positive part's data is no fault
        mean = overall_prediction(parts, PredictOptions(parts.table, part="smooth"))["estimate"].to_numpy()
    absent = of_fitted_rows(parts.presence).cdf(np.zeros(len(y)))
    uniform = absent * fixed_rng().random(len(y))
    within_positive = of_fitted_rows(parts.positive).uniform_residuals(y[positive])
    uniform[positive] = absent[positive] + (1 - absent[positive]) * within_positive
    columns = {"observed": y, "fitted": mean, "residual": y - mean, "standardized": normal_scores(uniform)}
    return rows_table(parts.presence, columns)


class HurdleHoldout(Holdout):
    """The product of the parts' predictions, with the same folds."""

    def __init__(self, parts: Parts, folds: int | str | None) -> None:
        presence, positive = parts
        targets = Targets.of(presence.model, folds)
        design = positive.alignment.new_design(parts.table, {})
        sites, steps = positive.alignment.new_places(parts.table) if positive.model.spatial else (None, targets.steps)
        positive_targets = Targets(replace(design, sites=sites), steps, targets.fold, parts.positive_rows)
        self._presence = RegressionHoldout(presence.model, presence.posterior, presence.nearby, targets)
        self._positive = RegressionHoldout(positive.model, positive.posterior, positive.nearby, positive_targets)
        self.fold, self.observed = targets.fold, parts.y

    def predict(self, fold: int) -> tuple[Array, Array]:
        predicted, baseline = np.multiply(self._presence.predict(fold), self._positive.predict(fold))
        return predicted, baseline

    def hindsight(self) -> Array:
        return self._presence.hindsight() * self._positive.hindsight()
