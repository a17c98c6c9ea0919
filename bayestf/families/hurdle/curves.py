"""A hurdle's curves: how the log of its mean response, summed over the data's rows, changes with a term."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

from bayestf.core.arrays import Array
from bayestf.core.errors import collected_warnings
from bayestf.families.hurdle.prediction import Parts, log_chance
from bayestf.families.regression.fitted.prediction import linear_band
from bayestf.families.regression.fitted.predictive import of_fitted_rows
from bayestf.families.regression.reporting.curves import DriverView, SmoothView, effect_label, view_of
from bayestf.inference.uncertainty import NormalUncertainty, SampledUncertainty, Uncertainty


def overall_curve(parts: Parts, name: str, band: str | None, per_sd: bool, at: object) -> DriverView | SmoothView:
    """A smooth sets its covariate in all rows. Any other curve is an effect per unit, and so is for a small change."""
    curve = view_of(parts.presence, name, band, per_sd=per_sd, at=at)
    odds, amount = (part.curve_uncertainty(name, curve.positions, band) for part in parts)
    sets_level = isinstance(curve, SmoothView) and np.isin(parts.presence.term(name).columns.multiplier, (0, 1)).all()
    values = odds.draws if isinstance(odds, SampledUncertainty) else odds.mean
    if sets_level:
        gain = _gain(parts, name, np.linspace(min(values.min(), 0) - 0.5, max(values.max(), 0) + 0.5, 60), True)
        values, slopes = gain(values) - gain(0), gain(values, 1)
    else:
        slopes = np.full(len(odds.mean), _gain(parts, name, np.linspace(-0.1, 0.1, 5), False)(0, 1))
        values = slopes * values

    both: Uncertainty
    if isinstance(odds, NormalUncertainty) and isinstance(amount, NormalUncertainty):
        cov = odds.scaled(slopes).cov + amount.cov
        both = NormalUncertainty(values + amount.mean, cov, np.minimum(odds.df, amount.df))
    else:
        assert isinstance(amount, SampledUncertainty)
        both = type(amount)(values + amount.draws)
    return replace(
        curve,
        uncertainty=both.scaled(parts.presence.term(name).columns.sd()) if per_sd else both,
        has_weights=False,
        effect_label=effect_label(parts.presence, name, parts.positive.linear_name, per_sd),
    )


def _gain(parts: Parts, name: str, shifts: Array, without_term: bool) -> CubicSpline:
    """The log of the summed mean response, as a function of what is added to every row's log-odds."""
    presence, positive = (part.point_fit() for part in parts)
    with collected_warnings():  # that the zeros' rows lie outside the positive part's data is no fault
        size, design = linear_band(positive, parts.table, None, "confidence", 0.95, "smooth")
    assert design is not None
    odds, amounts, rows = presence.conditional.linear, size.estimate, np.arange(len(size.estimate))
    if without_term:
        own = presence.term(name).columns
        odds = odds - own @ presence.estimate.mean[presence.model.panel.design.slices[name]]
        amounts = amounts - design.term(name).columns @ positive.estimate.mean[design.slices[name]]
        rows = np.flatnonzero(own.multiplier)
    variances = of_fitted_rows(presence).sd[rows] ** 2
    return CubicSpline(
        shifts, [logsumexp(log_chance(odds[rows] + shift, variances) + amounts[rows]) for shift in shifts]
    )
