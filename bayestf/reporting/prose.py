"""A result in sentences: the finding, the skill, and a methods paragraph."""

import calendar
import re

import numpy as np

from bayestf.core.errors import count
from bayestf.core.version import __version__
from bayestf.data.drivers import Lags, Window
from bayestf.data.reach import calendar_dates
from bayestf.inference import features
from bayestf.inference.significance import TestResult
from bayestf.regression.model import Regression
from bayestf.reporting import tables
from bayestf.reporting.fitted import Fitted
from bayestf.reporting.random_tables import series_totals
from bayestf.reporting.skill import CrossValidation
from bayestf.reporting.spatial_tables import practical_range, spatial_errors
from bayestf.reporting.text import (
    criterion_name,
    form_words,
    hyper_priors,
    matern_words,
    smooth_words,
    step_word,
    variation_words,
)
from bayestf.reporting.words import pvalue_words


def _date(day: int, *, whole_months: bool, with_year: bool) -> str:
    month, day_of_month = map(int, str(calendar_dates(2001, np.array(day % 365)))[5:].split("-"))
    text = calendar.month_name[month] if whole_months else f"{day_of_month} {calendar.month_name[month]}"
    offset = day // 365
    year = {0: "the same year", -1: "the year before", 1: "the year after"}.get(offset, f"year {offset:+d}")
    return f"{text} of {year}" if with_year else text


def stretch_words(fitted: Fitted, name: str, stretch: slice) -> str:
    """Such as "from June to November of the same year", or "at lags 0 to 3 (days)"."""
    driver, labels = fitted.driver(name), fitted.block(name).labels[stretch]
    if not isinstance(driver, Window):
        span = f" {labels[0]}" if len(labels) == 1 else f"s {labels[0]} to {labels[-1]}"
        return f"at lag{span} ({step_word(driver)}s)" if isinstance(driver, Lags) else f"at position{span}"
    window = driver.calendar
    first, last = window.starts[stretch.start], window.ends[stretch.stop - 1]
    months, dated = window.step == "month", window.first < 0 or window.last >= 365
    end = _date(last, whole_months=months, with_year=dated)
    if len(labels) == 1 and window.step != "week":
        return f"{'in' if months else 'on'} {end}"
    return f"from {_date(first, whole_months=months, with_year=first // 365 != last // 365)} to {end}"


def _effect(fitted: Fitted, name: str, stretch: slice, units: float = 1.0) -> str:
    labels = fitted.block(name).labels[stretch]
    row = tables.total_table(fitted, name, labels[0], labels[-1], 0.95, None, False).iloc[0]
    values = units * row[["estimate", "lower", "upper"]].to_numpy()
    found = re.fullmatch(r"log\(([\w. ]+)\)", fitted.response)
    logged = {"log": fitted.response, "logit": f"the odds of {fitted.response}"}.get(fitted.link, found and found[1])
    if logged and np.abs(values).max() < 3:
        shown = [
            f"{value:+.{0 if abs(value) >= 10 else 1 if abs(value) >= 1 else 2}f}%" for value in 100 * np.expm1(values)
        ]
        return "{} in {} (95% interval {} to {})".format(shown[0], logged, *shown[1:])
    return "{:+.3g} in {} (95% interval {:+.3g} to {:+.3g})".format(values[0], fitted.linear_name, *values[1:])


def _pvalue(test: TestResult) -> str:
    return pvalue_words(test.pvalue, test.simulations)


def _typical_change(fitted: Fitted, name: str) -> float:
    """The standard deviation of the driver's window mean, less what the formula's terms explain of it."""
    block, fixed = fitted.block(name), fitted.model.panel.design.fixed
    mean = block @ np.full(len(block.labels), 1 / len(block.labels))
    return float((mean - fixed @ np.linalg.lstsq(fixed, mean)[0]).std(ddof=1))


def finding(fitted: Fitted, name: str, test: TestResult) -> list[str]:
    """Which positions matter, by how much, and how sure that is. The first sentence stands alone."""
    times, whole = fitted.driver(name).times, slice(0, len(fitted.block(name).labels))
    subject = f"{name} × {times}" if times else name
    band = tables.curve_band(fitted, name, 0.95, True)
    sure = bool(features.stretches(band))
    if not sure and test.pvalue < 0.05:
        band = tables.curve_band(fitted, name, 0.95, False)
    sentences = []
    for stretch in sorted(features.stretches(band), key=lambda stretch: -abs(band.estimate[stretch].sum())):
        direction = "higher" if band.estimate[stretch.start] > 0 else "lower"
        when = stretch_words(fitted, name, stretch)
        where = "there" if stretch.stop - stretch.start == 1 else "throughout that stretch"
        sentences += [
            f"Higher {subject} {when} goes with {direction} {fitted.response}."
            if sure
            else f"Higher {subject} goes with {direction} {fitted.response}, most clearly {when}.",
            f"One unit more {where} goes with {_effect(fitted, name, stretch)}.",
        ]
    if sentences and not sure:
        sentences.append(
            f"The timing is uncertain: it rests on the pointwise band, and no {step_word(fitted.driver(name))} "
            "stands out under the stricter simultaneous one."
        )
    elif not sentences and test.pvalue < 0.05:
        sentences = [f"{fitted.response} is related to {subject}, but these data cannot say when it acts."]
    elif not sentences:
        sentences = [f"These data show no clear effect of {subject} on {fitted.response}."]
    typical = _typical_change(fitted, name)
    apart = ", apart from the model's other terms" if fitted.alignment.description.formula.terms else ""
    sentences += [
        f"Over the whole window, one unit more goes with {_effect(fitted, name, whole)}.",
        f"A typical change in the window's mean, {typical:.3g} (one standard deviation{apart}), goes with "
        f"{_effect(fitted, name, whole, typical)}.",
    ]
    verdict = "is hard to put down to chance" if test.pvalue < 0.05 else "could be chance"
    return [*sentences, f"Taken as a whole, the curve {verdict} ({_pvalue(test)})."]


def overall_finding(fitted: Fitted, name: str) -> list[str]:
    """Of a hurdle model's two parts together."""
    effect = _effect(fitted, name, slice(0, len(fitted.block(name).labels)))
    return [f"With zeros included, one unit more {name} over the whole window goes with {effect}."]


def variation_finding(fitted: Fitted, name: str, test: TestResult) -> list[str]:
    """Whether the series' curves differ, and between which extremes."""
    if test.pvalue >= 0.05:
        return [f"That is the mean curve. The series' own curves differ no more than chance allows ({_pvalue(test)})."]
    totals = series_totals(fitted, name, 0.95)["estimate"]
    whole = slice(0, len(fitted.block(name).labels))
    ends = [f"{_effect(fitted.of_series(s), name, whole)} in {s}" for s in (totals.idxmin(), totals.idxmax())]
    return [
        f"That is the mean curve, and the series' own curves differ from it ({_pvalue(test)}).",
        f"Over the whole window, the effect of one unit more runs from {ends[0]} to {ends[1]}.",
    ]


def smooth_finding(fitted: Fitted, name: str, test: TestResult) -> list[str]:
    """Whether the response changes with a smooth's covariates, and between which extremes."""
    block, points = fitted.smooths[name], tables.positions(fitted, name)
    subject = " and ".join(block.covariates) + (f" ({name})" if ":" in name.rpartition(")")[2] else "")
    if test.pvalue >= 0.05:
        return [f"These data show no clear change in {fitted.response} with {subject} ({_pvalue(test)})."]
    spread, edf = fitted.curve_spread(name), fitted.estimate.term_edf[name]
    top, bottom = int(spread.mean.argmax()), int(spread.mean.argmin())
    span = spread.of_combinations(np.eye(1, len(points), top) - np.eye(1, len(points), bottom), 0.95)
    high, low = (", ".join(f"{value:.4g}" for value in np.atleast_1d(points[i])) for i in (top, bottom))
    turns = points.nlevels > 1 or np.abs(np.diff(spread.mean)).sum() > 1.05 * np.ptp(spread.mean)
    scale = f" on the {fitted.link} scale" * (fitted.link != "identity")
    verb = "changes" if turns else "rises" if top > bottom else "falls"
    return [
        f"{fitted.response} {verb} with {subject}.",
        f"The smooth is highest at {high} and lowest at {low}, a difference of {span.estimate[0]:.3g}{scale} "
        f"(95% interval {span.lower[0]:.3g} to {span.upper[0]:.3g}).",
        f"It uses {edf:.1f} degrees of freedom, and is hard to put down to chance ({_pvalue(test)}).",
    ]


def spatial_finding(fitted: Fitted) -> list[str]:
    named = tables.params_table(fitted, 0.95)["estimate"]
    total = named["sigma2"] + named["nugget"] + named.get("sigma2_persistent", 0)
    matern = spatial_errors(fitted).matern
    unit = "km" if matern.lonlat else f"(in the units of {matern.x})"
    sentences = ["Errors are allowed to be correlated in space."]
    for suffix, field in (("", "The field"), ("_persistent", "The persistent field"))[: 1 + matern.persistent]:
        sentences.append(
            f"{field} holds {named[f'sigma2{suffix}'] / total:.0%} of their variance, and its correlation falls to "
            f"0.05 at a distance of {practical_range(named[f'range{suffix}'], named['nu']):.3g} {unit}."
        )
    return sentences


def skill_words(fitted: Fitted, skill: CrossValidation) -> str:
    kind = {"block": "blocks of periods"}.get(fitted.model.units.kind, f"{fitted.model.units.kind}s")
    baseline = "the same model without drivers" if fitted.names else "a constant mean"
    verdict = f"cuts the squared error by {skill.re:.0%}" if skill.re > 0 else "does no better"
    return (
        f"For {kind} that it has not seen, the model {verdict} against {baseline} "
        f"(RMSE {skill.rmse:.3g} against {skill.baseline_rmse:.3g}; RE {skill.re:.2f}, CE {skill.ce:.2f}; "
        f"{skill.folds} folds)."
    )


_ERRORS = {
    "independent": "independent and normal with a common variance",
    "diagonal": "independent and normal with a variance for each series",
    "exchangeable": "normal with a common variance and a common correlation between series in the same period",
    "unstructured": "normal with an unstructured covariance between series in the same period",
}
_CRITERIA = {
    "reml": "restricted maximum likelihood",
    "ml": "maximum likelihood",
    "gcv": "generalized cross-validation",
    "cv": "leave-one-out cross-validation",
}


def methods(fitted: Fitted, skill: CrossValidation | None) -> str:
    model, description = fitted.model, fitted.alignment.description
    panel = model.panel
    sizes = f"{len(panel.y):,} observations" + (f" of {panel.shape[1]} series" if description.series else "")
    terms = ["an intercept for each series" if fitted.alignment.own_intercepts else "an intercept"] * bool(
        panel.intercepts
    )
    terms += description.formula.term_names[: len(description.formula.terms)]
    terms += [f"the smooth {name} ({smooth_words(block)})" for name, block in fitted.smooths.items()]
    terms += [offset.name for offset in description.formula.offsets]
    terms += [f"the random effects {term.term}" for term in model.effects]
    method = "additive regression" if fitted.smooths else "regression"
    if any(curve.smooth and curve.name in fitted.names for curve in model.curves):
        method = "penalized regression with smooth transfer functions (Hansen, Chan and Stenseth)"
    if fitted.timed:
        sizes += f" in {count(panel.shape[0], 'period')}, {panel.period_labels[0]} to {panel.period_labels[-1]}"
    text = [
        f"We modelled {fitted.response} ({sizes}) by {method}, in bayestf {__version__}.",
        f"The model included {_joined(terms)}." if terms else "",
        *(_driver_methods(fitted, name) for name in fitted.names),
        f"The response was {model.family.words}, with the {model.family.link} link." if model.family else "",
        f"Rows were weighted by {description.weights}." if description.weights else "",
        (
            f"{'Latent errors' if model.family else 'Errors'} were {_error_words(model)}"
            + (", and first-order autoregressive between periods." if model.settings.ar1 else ".")
        )
        * bool(model.errors.size),
        "Replicates of a period and series shared a random effect." * bool(model.layout.replicates),
        _inference_methods(fitted),
        "Windows are the stretches where a 95% band, simultaneous unless stated, excludes zero." * bool(fitted.names),
        "Each curve was tested against zero with an averaged Bayes factor, calibrated by simulation under the model "
        "without it." * bool(model.curves),
        "Variation between the series' curves was tested by the largest of several score statistics, calibrated by "
        "a parametric bootstrap of the model with a common curve." * bool(model.variations),
        f"Skill was measured by {skill.folds}-fold cross-validation, holding out whole {model.units.kind}s and "
        "estimating the smoothing again in each fold."
        if skill
        else "",
    ]
    return " ".join(filter(None, text))


def _error_words(model: Regression) -> str:
    if model.spatial:
        return f"normal and correlated in space ({matern_words(model.spatial)}), after Fang and Chan"
    if "sigma_period" in model.space.hypers:
        return "normal effects of each period, shared by the series"
    arma = model.settings.arma
    return f"normal and ARMA({arma.p}, {arma.q})" if arma else _ERRORS[model.settings.errors]


def _joined(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _driver_methods(fitted: Fitted, name: str) -> str:
    driver, size = fitted.driver(name), len(fitted.block(name).labels)
    how = [f"transformed as {driver.transform}"] * bool(driver.transform)
    how += ["as departures from its mean for the date"] * driver.anomalies
    if isinstance(driver, Window | Lags) and driver.resolved_step != driver.record.step:
        how.append(f"as {driver.resolved_step}ly {driver.aggregate}s")
    how += [f"multiplied by {driver.times}"] * bool(driver.times)
    how += {
        "interpolate": [f"with gaps of up to {driver.max_gap} steps interpolated"],
        "climatology": ["with gaps filled by the mean for the date"],
    }.get(driver.gaps, [])
    prior = "a penalty on their second differences"
    prior += ", shrinkage towards an unpenalized level" * driver.shrink
    chosen = fitted.model.settings.chosen
    prior = f"constrained to {form_words(driver, chosen)}" if driver.form else prior
    subject = f"{name} ({_joined(how)})" if how else name
    return (
        f"The driver {subject} entered {stretch_words(fitted, name, slice(0, size))}, "
        f"with one weight for each of {count(size, step_word(driver))}, {prior}, and "
        f"{' and '.join(dict.fromkeys(driver.ends))} ends."
    ) + (f" It had {variation_words(driver, chosen)} (Hansen, 2006)." if driver.vary else "")


def _inference_methods(fitted: Fitted) -> str:
    sample, estimate = fitted.sample, fitted.estimate
    if sample is not None and sample.rhat is not None and sample.ess is not None:
        chains, draws = sample.latent.shape[:2]
        priors = "; ".join(hyper_priors(fitted.model))
        how = "with the coefficients integrated out, and the curves were then drawn exactly"
        how = "together with the coefficients, curves and latent effects" if fitted.model.family else how
        return (
            f"Smoothing and variance parameters (priors: {priors or 'none'}) were sampled by the No-U-Turn sampler "
            f"{how} ({count(chains, 'chain')} of "
            f"{draws:,} draws; R-hat ≤ {np.ceil(1000 * sample.rhat.max()) / 1000:.3f}, effective sample size ≥ "
            f"{int(sample.ess.min())}, {count(int(sample.stats['diverging'].sum()), 'divergence')})."
        )
    smooth = any(curve.smooth for curve in fitted.model.curves)
    text = f"{'Smoothing was chosen' if smooth else 'The model was fitted'} by {_CRITERIA[estimate.criterion]}"
    if fitted.model.family:
        text = text.replace(_CRITERIA["gcv"], criterion_name(fitted)) + ", with Laplace's approximation"
    elif estimate.covariance:
        text += f", in turn with the covariance by {_CRITERIA[estimate.covariance]}"
    elif estimate.doubts:
        text += " counted over periods, with the errors held at their restricted maximum likelihood estimate"
    elif fitted.model.shrinks and estimate.criterion in ("reml", "ml"):
        text += " with a weak prior on the signal-to-noise ratio"
    if fixed := fitted.model.settings.smoothing:
        text += f", except that λ was fixed ({', '.join(f'{name}: {value:g}' for name, value in fixed.items())})"
    bands = "a normal approximation to the posterior"
    if sample is not None:
        bands = f"{sample.latent.shape[1]:,} draws ({fitted.band_name()}, by {sample.unit})"
    return f"{text}. Bands come from {bands}, and allow for uncertainty in the {fitted.uncertainty}."
