"""A hurdle's curves: how the log of its mean response, summed over the data's rows, changes with a term."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from scipy.special import logsumexp

from bayestf.core.arrays import Array
from bayestf.core.errors import collected_warnings
from bayestf.engines.hurdle.prediction import Parts, log_chance
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.predictive import of_fitted_rows
from bayestf.engines.regression.prediction.linear import LinearPredictor
from bayestf.engines.regression.prediction.rows import Rows
from bayestf.engines.regression.reporting.curves import SmoothView, effect_label, outcome_of, view_of
from bayestf.inference.uncertainty import NormalUncertainty, SampledUncertainty, Uncertainty
from bayestf.reporting.drivers.view import DriverView
from bayestf.terms.design import Design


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
            predictor = LinearPredictor(positive, Rows(self.parts.table), "smooth")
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
