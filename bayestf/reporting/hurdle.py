"""A hurdle model's two parts, read as one: the mean is the chance of presence times the mean where present."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, ndtri

from bayestf.core.arrays import Array
from bayestf.core.errors import collected_warnings, require_choice
from bayestf.inference.crossval import HeldOut, Rows, held_out
from bayestf.inference.runs import SERIAL, Run
from bayestf.inference.spread import Band, NormalSpread, SampledSpread, Spread, fixed_rng
from bayestf.reporting import prediction, skill, tables
from bayestf.reporting.findings import Findings
from bayestf.reporting.fitted import Fitted
from bayestf.reporting.predictive import normal_scores, of_fitted_rows

PARTS = ("presence", "positive")


@dataclass(frozen=True, eq=False, kw_only=True)
class HurdleFitted(Fitted):
    """Its own fields are the presence part's, which has all the rows. Its curves are effects on the log of the mean."""

    presence: Fitted
    positive: Fitted

    @classmethod
    def of(cls, presence: Fitted, positive: Fitted) -> "HurdleFitted":
        own = (presence.alignment, presence.model, presence.estimate, presence.sample)
        return cls(*own, presence=presence, positive=positive)

    @property
    def response(self) -> str:
        return self.positive.response

    @property
    def link(self) -> str:
        return "log"

    def point_fit(self) -> "HurdleFitted":
        return self.of(self.presence.point_fit(), self.positive.point_fit())

    def of_series(self, series: object) -> "HurdleFitted":
        view = copy.copy(super().of_series(series))
        for part in PARTS:
            object.__setattr__(view, part, getattr(self, part).of_series(series))
        assert isinstance(view, HurdleFitted)
        return view

    def _joined(self, presence: Spread, positive: Spread) -> Spread:
        """A small change d in the log-odds moves the log of the chance by (1 - chance)·d, here at the mean chance."""
        share = 1 - self.model.panel.y.mean()
        if isinstance(presence, NormalSpread) and isinstance(positive, NormalSpread):
            return NormalSpread(share * presence.mean + positive.mean, share**2 * presence.cov + positive.cov)
        assert isinstance(presence, SampledSpread)
        assert isinstance(positive, SampledSpread)
        return SampledSpread(share * presence.draws + positive.draws)

    def curve_spread(self, name: str, band: str | None = None, *, per_sd: bool = False) -> Spread:
        if name in self.smooths:
            return super().curve_spread(name, band, per_sd=per_sd)
        spread = self._joined(self.presence.curve_spread(name, band), self.positive.curve_spread(name, band))
        return spread.scaled(self.block(name).sd()) if per_sd else spread

    def smooth_spread(self, name: str, points: pd.Index, band: str | None = None) -> Spread:
        return self._joined(*(part.smooth_spread(name, points, band) for part in (self.presence, self.positive)))

    @property
    def own(self) -> Array:
        """The place among all rows of each of the positive part's."""
        order = np.argsort(self.alignment.used)
        return order[np.searchsorted(self.alignment.used[order], self.positive.alignment.used)]

    @property
    def y(self) -> Array:
        return np.bincount(self.own, self.positive.model.panel.y, len(self.model.panel.y))


def params_table(fitted: HurdleFitted, level: float, scale: str = "link") -> pd.DataFrame:
    parts = [tables.params_table(getattr(fitted, part), level, scale).add_prefix(f"{part}_", axis=0) for part in PARTS]
    return pd.concat(parts)


def predict(
    fitted: HurdleFitted,
    new: pd.DataFrame | None,
    drivers: Mapping[str, Any] | None,
    interval: str,
    level: float,
    part: str,
    scale: str,
) -> pd.DataFrame:
    """A confidence interval is normal on the log scale, by the delta method."""
    require_choice("scale", scale, ("link", "response"))
    require_choice("part", part, ("total", "smooth"))
    new = prediction.fitted_rows(fitted) if new is None else new
    (odds, first), (size, second) = (
        prediction.linear_band(own, new, drivers, interval, level, part) for own in (fitted.presence, fitted.positive)
    )
    assert first is not None
    assert second is not None
    log_mean, se = log_expit(odds.estimate) + size.estimate, np.hypot(expit(-odds.estimate) * odds.se, size.se)
    half, ends = ndtri((1 + level) / 2) * se, [(1 - level) / 2, (1 + level) / 2]
    table = tables.on_scale(
        fitted, tables.band_table(Band(log_mean, se, log_mean - half, log_mean + half), new.index), scale
    )
    noisy = interval == "prediction"
    if noisy and scale == "response":
        chance = prediction.predictive(fitted.presence, odds, first).moments()[0]
        amount = prediction.predictive(fitted.positive, size, second)
        mean, variance = amount.moments()
        table["se"] = np.sqrt(chance * (variance + (1 - chance) * mean**2))
        for column, end in zip(("lower", "upper"), ends, strict=True):
            table[column] = (end > 1 - chance) * amount.quantile(np.maximum(1 - (1 - end) / chance, 1e-9))
    noise = ("the noise of a new observation" if scale == "response" else "a new latent error") + ", and for "
    table.attrs["uncertainty"] = (
        f"{100 * level:g}% {interval} intervals for {fitted.response if scale == 'response' else fitted.linear_name}, "
        f"zeros included. They allow for {noise * noisy}uncertainty in both parts' {fitted.positive.uncertainty}."
    )
    return table


def _positive_rows(fitted: HurdleFitted, folds: int) -> Rows:
    """All rows, as the positive part sees them."""
    alignment, table = fitted.positive.alignment, fitted.alignment.rows.table.iloc[fitted.alignment.used]
    design, rows = alignment.new_design(table, {}), Rows.of(fitted.model, folds)
    sites, steps = alignment.new_places(table) if fitted.model.spatial else (None, rows.steps)
    return Rows(replace(design, sites=sites), steps, rows.fold, fitted.own)


def cross_validate(fitted: HurdleFitted, folds: int | str | None, run: Run = SERIAL) -> skill.CrossValidation:
    count = skill.folds_of(fitted, folds)
    first = held_out(fitted.model, fitted.estimate, Rows.of(fitted.model, count), run)
    second = held_out(fitted.positive.model, fitted.positive.estimate, _positive_rows(fitted, count), run)
    return skill.scored(fitted, HeldOut(first.fold, *np.multiply(first[1:], second[1:])), fitted.y)


def residuals_table(fitted: HurdleFitted) -> pd.DataFrame:
    """A zero's quantile residual lies at random within the chance of a zero."""
    fitted, y = fitted.point_fit(), fitted.y
    table = fitted.alignment.rows.table.iloc[fitted.alignment.used]
    with collected_warnings():  # that the zeros' rows lie outside the positive part's data is no fault
        mean = predict(fitted, table, None, "confidence", 0.95, "smooth", "response")["estimate"].to_numpy()
    absent = of_fitted_rows(fitted.presence).cdf(0 * y)
    uniform, own = absent * fixed_rng().random(len(y)), fitted.own
    uniform[own] = absent[own] + (1 - absent[own]) * of_fitted_rows(fitted.positive).uniform_residuals(y[own])
    columns = {"observed": y, "fitted": mean, "residual": y - mean, "standardized": normal_scores(uniform)}
    return tables.rows_table(fitted, columns)


def of_parts(found: Mapping[str, Findings]) -> Findings:
    return Findings(
        replace(finding, message=f"In the {part} part: {finding.message}")
        for part, own in found.items()
        for finding in own
    )
