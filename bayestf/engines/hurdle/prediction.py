"""A hurdle's two parts read as one: the mean is the chance of presence times the mean where present."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from scipy.special import expit, log_expit, logit, logsumexp

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import collected_warnings, require_choice
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.predictive import normal_scores, of_fitted_rows
from bayestf.engines.regression.fitted.residuals import rows_table
from bayestf.engines.regression.inference.crossval import RegressionHoldout, Targets
from bayestf.engines.regression.prediction.linear import LinearPredictor, field_band
from bayestf.engines.regression.prediction.means import warn_of_unbounded
from bayestf.engines.regression.prediction.rows import NewRows, rows_of
from bayestf.engines.regression.reporting.curves import SmoothView, effect_label, outcome_of, view_of
from bayestf.engines.requests import PredictOptions
from bayestf.inference.crossval import Holdout
from bayestf.inference.uncertainty import Band, NormalUncertainty, SampledUncertainty, Uncertainty, fixed_rng
from bayestf.reporting.curves import on_scale
from bayestf.reporting.drivers.view import DriverView
from bayestf.responses.base import averaged_mean
from bayestf.responses.registry import RESPONSES
from bayestf.terms.design import Design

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
    presence, positive = (LinearPredictor(own.for_means, NewRows(new, asked.drivers), asked.part) for own in parts)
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


def overall_curve(parts: Parts, name: str, band: str | None, per_sd: bool, at: object) -> DriverView | SmoothView:
    """A smooth sets its covariate in all rows, and so does a surface's value. Any other curve is for a small change."""
    curve = view_of(parts.presence, name, band, per_sd=per_sd, at=at)
    if isinstance(curve, SmoothView):
        sets_level = bool(np.isin(parts.presence.term(name).columns.multiplier, (0, 1)).all())
    else:
        sets_level = parts.presence.reading(name).value is not None
    both = OnTheMean(parts, name, sets_level)([part.curve_uncertainty(name, curve.positions, band) for part in parts])
    if isinstance(curve, DriverView):
        curve = replace(curve, outcome=outcome_of(parts.positive.response, parts.positive.link))
    return replace(
        curve,
        uncertainty=both.scaled(parts.presence.term(name).columns.sd()) if per_sd else both,
        has_weights=False,
        effect_label=effect_label(parts.presence, name, parts.positive.linear_name, per_sd),
    )


@dataclass(frozen=True, eq=False)
class OnTheMean:
    """From a term's effects on the log-odds and on the amount, to that on the log of the summed mean response."""

    parts: Parts
    name: str
    sets_level: bool
    """Whether the effects take the term's place in every row, or are small changes to it."""

    def __call__(self, effects: Sequence[Uncertainty]) -> Uncertainty:
        odds, amount = effects
        values = odds.draws if isinstance(odds, SampledUncertainty) else odds.mean
        if self.sets_level:
            gain = self._gain(np.linspace(min(values.min(), 0) - 0.5, max(values.max(), 0) + 0.5, 60))
            values, slopes = gain(values) - gain(0), gain(values, 1)
        else:
            slopes = np.full(len(odds.mean), self._gain(np.linspace(-0.1, 0.1, 5))(0, 1))
            values = slopes * values
        if isinstance(odds, NormalUncertainty) and isinstance(amount, NormalUncertainty):
            cov = odds.scaled(slopes).cov + amount.cov
            return NormalUncertainty(values + amount.mean, cov, np.minimum(odds.df, amount.df))
        assert isinstance(amount, SampledUncertainty)
        return type(amount)(values + amount.draws)

    def _gain(self, shifts: Array) -> "scipy.interpolate.CubicSpline":
        """The log of the summed mean response, as a function of what is added to every row's log-odds."""
        odds, variances, amounts = self._rows
        return scipy.interpolate.CubicSpline(
            shifts, [logsumexp(log_chance(odds + shift, variances) + amounts) for shift in shifts]
        )

    @cached_property
    def _rows(self) -> tuple[Array, Array, Array]:
        """The log-odds, their latent variances and the log amounts."""
        presence, positive = (part.point_fit() for part in self.parts)
        with collected_warnings():  # that the zeros' rows lie outside the positive part's data is no fault
            predictor = LinearPredictor(positive, NewRows(self.parts.table), "smooth")
            amounts = predictor.band(0.95).estimate
        odds, rows = presence.conditional.linear, np.arange(len(amounts))
        if self.sets_level:
            odds = odds - self._effect(presence, presence.model.panel.design)
            amounts = amounts - self._effect(positive, predictor.design)
            rows = np.flatnonzero(presence.term(self.name).columns.multiplier)
        return odds[rows], of_fitted_rows(presence).sd[rows] ** 2, amounts[rows]

    def _effect(self, fitted: Fitted, design: Design) -> Array:
        """Of the term on each row. That of a surface is against its reference."""
        estimate, surface = fitted.latent.mean, design.surface(self.name)
        effect = design.term(self.name).columns @ estimate[design.slices[self.name]]
        if surface:
            effect += surface.columns @ estimate[design.slices[surface.name]]
            effect -= surface.reference * estimate[design.slices[self.name]].sum()
        return effect
