"""Where a model asks more than its data can tell: random terms, rational lags, ARMA errors, weights and loadings."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayestf.core.errors import count, listing
from bayestf.engines.regression.checks.remedies import either, sampling
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.parameters import params_table
from bayestf.engines.regression.inference.estimate import estimate
from bayestf.engines.regression.model.variables import loading_variables
from bayestf.io.columns import same_partition
from bayestf.reporting.findings import ALARM, Finding
from bayestf.terms.driver_curve import DriverCurve
from bayestf.terms.effects import FormulaEffects
from bayestf.terms.random_curves import General, Multiplicative, PerPosition, RandomCurve
from bayestf.terms.rational import RationalLag


def structure_findings(fitted: Fitted) -> Iterator[Finding]:
    """They rest on the penalized fit, which draws have too."""
    model = fitted.model
    if not (model.random_terms or model.nonlinear_terms or model.errors.arma):
        return
    fit = fitted if fitted.sample is None else fitted.point_fit()
    params = params_table(fit, 0.95)
    for variation in model.variations.values():
        yield from _variation(fitted, variation, params)
    for term in model.effects:
        yield from _effects(fitted, term, params)
    for lag in model.nonlinear_terms.values():
        if isinstance(lag, RationalLag):
            yield from _rational(fit, lag)
    if (arma := model.errors.arma) and (weak := [name for name in ("ma", "ar") if _unsettled(fit, name)]):
        p, q = arma.p - ("ar" in weak or len(weak) > 1), arma.q - ("ma" in weak)
        yield Finding(
            "unidentified",
            f"The data do not settle the {' and '.join(weak).upper()} part of the errors: it lies at the edge of the "
            "stable region, or its two polynomials nearly cancel.",
            (f"Use bt.ARMA({p}, {q})" if p + q else 'Use errors="independent"') + ", and add any trend to the formula.",
        )


def _vanishes(row: pd.Series) -> bool:
    """Whether a standard deviation is on the boundary, or no larger than its standard error."""
    return not row["se"] < row["estimate"]


def _variation(fitted: Fitted, term: RandomCurve, params: pd.DataFrame) -> Iterator[Finding]:
    size = params.loc[f"{term.prefix}_{term.size_parameter}"]
    if _vanishes(size):
        yield Finding(
            "no-variation",
            f"The data cannot tell the series' curves of {term.driver!r} apart from one another and from the noise.",
            either("leave out vary= for a common curve", sampling(fitted, ", whose bands allow for what may be there")),
        )
    elif isinstance(term, Multiplicative) and size["estimate"] > 1:
        yield Finding(
            "large-variation",
            f"The series' curves of {term.driver!r} depart by more than the mean curve's own size, where the "
            "multiplicative form no longer holds.",
            'Use vary="smooth".',
        )
    seen = (len(term.levels) - 1) * term.directions
    if isinstance(term, PerPosition | General) and 5 * term.parameters > seen:
        yield Finding(
            "unidentified",
            f'vary="{term.curve.vary}" has {term.parameters:,} parameters for {term.driver!r}, and the series show '
            f"only {seen:,} numbers about them, so Γ is mostly noise.",
            'Use vary="smooth", which has two.',
        )
    elif len(term.levels) < 4:
        yield Finding(
            "few-levels",
            f"{len(term.levels)} series say little about how much the curves of {term.driver!r} vary.",
            either(sampling(fitted, ", which allows for that"), "fit the series apart"),
        )


def _effects(fitted: Fitted, term: FormulaEffects, params: pd.DataFrame) -> Iterator[Finding]:
    named = term.reported(np.zeros(term.parameters))
    vanishing = [label for label in term.labels if _vanishes(params.loc[f"{term.group}_sd[{label}]"])]
    correlations = params.loc[[name for name in named if name.startswith(f"{term.group}_corr[")]]
    # Beside a shared driver, an effect of the period keeps the rows from counting as independent weather.
    panel, is_shared = fitted.model.panel, any(curve.shared for curve in fitted.model.curves)
    is_needed = term.term in fitted.alignment.unseen_effects
    if vanishing and not (is_needed or (is_shared and same_partition(term.grouping.level, panel.period))):
        yield Finding(
            "no-variation",
            f"In {term.term}, the data cannot tell the variation of {listing(vanishing)} from zero.",
            either("take that effect out of the term", sampling(fitted)),
        )
    elif correlations["se"].isna().any():
        yield Finding(
            "unidentified",
            f"The effects of {term.term} are estimated to be perfectly correlated.",
            "Write || in place of |, for effects without correlation.",
        )
    if len(term.levels) < 4:
        yield Finding(
            "few-levels",
            f"{term.term} has {count(len(term.levels), 'level')}, which say little about their variance.",
            either("make the group an ordinary factor", sampling(fitted)),
        )


def _unsettled(fit: Fitted, hyper: str) -> bool:
    """Whether some partial autocorrelation could be almost anything, or is all but ±1."""
    if (where := fit.model.space.index.get(hyper)) is None:
        return False
    return bool((fit.hyper_cov.diagonal()[where] > 1.5**2).any() or (np.abs(fit.posterior.hyper[where]) > 8).any())


def _rational(fit: Fitted, lag: RationalLag) -> Iterator[Finding]:
    if _unsettled(fit, f"{lag.name}_denominator"):
        simpler = f"bt.Rational({lag.form.numerator}, {lag.form.denominator - 1}, {lag.form.delay})"
        yield Finding(
            "unidentified",
            f"The data do not settle how the effect of {lag.name!r} decays.",
            f"Use {simpler}, or leave out form= to see the curve's shape.",
        )
    elif (share := lag.cut_off_share(fit.posterior.hyper[fit.model.parameters.own(lag)])) > 0.02:
        yield Finding(
            "edge",
            f"The rational lag of {lag.name!r} has not died away by its last lag: {share:.0%} of it lies beyond.",
            "Give the driver more lags.",
        )


def weight_findings(fitted: Fitted) -> Iterator[Finding]:
    if weighted := [term for term in fitted.model.panel.design.drivers.values() if term.is_weights]:
        twin = fitted.model.twin()
        smooth = Fitted(estimate(twin, "reml"), fitted.alignment, twin)
        for term in weighted:
            yield from _opposite_signs(fitted, smooth, term)
    for name, (_, sd) in loading_variables(fitted.model).items():
        if np.median(fitted.draws[:, sd.where]) > 2:
            yield Finding(
                "large-variation",
                f"The series' effects of {name!r} all but cancel. A loading is a ratio to their mean, so the loadings "
                "and the mean curve say little.",
                'Read each series\' own curve, with curve(series=...), or use vary="smooth".',
            )


def _opposite_signs(fitted: Fitted, smooth: Fitted, term: DriverCurve) -> Iterator[Finding]:
    sign = np.sign(fitted.latent.mean[fitted.model.panel.design.slices[term.name]].sum())
    band = smooth.curve_uncertainty(term.name, term.positions()).band(1 - ALARM)
    # A smooth curve overshoots beside a sharp peak, so a small dip is no sign.
    is_large = np.abs(band.estimate) > 0.25 * np.abs(band.estimate).max()
    opposite = (np.maximum(sign * band.lower, sign * band.upper) < 0) & is_large & ~term.uninformed
    if opposite.any():
        yield Finding(
            "opposite-signs",
            f"Weights give {term.name!r} one sign throughout, but a smooth curve has the other sign around "
            f"{term.labels[np.abs(band.estimate * opposite).argmax()]}.",
            "Use form=bt.Adaptive(), which allows both signs.",
        )
