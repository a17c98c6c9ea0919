"""A regression's findings in sentences. The first of each paragraph stands alone."""

import calendar

import numpy as np

from bayestf.core.errors import joined
from bayestf.core.records import TestResult
from bayestf.data.drivers.kinds import AnyDriver, Lags, Window, step_word, subject_words
from bayestf.data.drivers.reach import calendar_dates
from bayestf.families.regression.data.description import logged_column
from bayestf.families.regression.fitted.base import Fitted
from bayestf.families.regression.fitted.parameters import params_table
from bayestf.families.regression.fitted.residuals import field_names, practical_range, spatial_errors
from bayestf.families.regression.reporting.curves import DriverView, driver_view, series_totals
from bayestf.families.regression.responses.base import IDENTITY, Link
from bayestf.inference import features
from bayestf.inference.uncertainty import Band
from bayestf.results.words import chance_words, pvalue_words


def _date(day: int, *, whole_months: bool, with_year: bool) -> str:
    month, day_of_month = map(int, str(calendar_dates(2001, np.array(day % 365)))[5:].split("-"))
    text = calendar.month_name[month] if whole_months else f"{day_of_month} {calendar.month_name[month]}"
    offset = day // 365
    year = {0: "the same year", -1: "the year before", 1: "the year after"}.get(offset, f"year {offset:+d}")
    return f"{text} of {year}" if with_year else text


def stretch_words(driver: AnyDriver, stretch: slice) -> str:
    """Such as "from June to November of the same year", or "at lags 0 to 3 (days)"."""
    labels = driver.labels[stretch]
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


def position_words(driver: AnyDriver, place: int) -> str:
    """Such as "3 May", "the week of 3 May" or "lag 4"."""
    if not isinstance(driver, Window):
        return f"{'lag' if isinstance(driver, Lags) else 'position'} {driver.labels[place]}"
    window = driver.calendar
    date = _date(
        window.starts[place], whole_months=window.step == "month", with_year=not 0 <= window.starts[place] < 365
    )
    return f"the week of {date}" if window.step == "week" else date


def effect_words(summed: Band, response: str, link: Link, units: float = 1.0) -> str:
    """A percentage where the model is of a logarithm."""
    values = units * np.concatenate([summed.estimate, summed.lower, summed.upper])
    logged = link.ratio_of_words.format(response) if link.ratio_words else logged_column(response)
    if logged and np.abs(values).max() < 3:
        estimate, lower, upper = map(_percent, 100 * np.expm1(values))
        return f"{estimate} in {logged} (95% interval {lower} to {upper})"
    outcome = link.predictor_words.format(response)
    return f"{values[0]:+.3g} in {outcome} (95% interval {values[1]:+.3g} to {values[2]:+.3g})"


def _percent(value: float) -> str:
    decimals = 0 if abs(value) >= 10 else 1 if abs(value) >= 1 else 2
    return f"{value:+.{decimals}f}%"


def effect_of(fitted: Fitted, name: str, stretch: slice, units: float = 1.0) -> str:
    return effect_words(driver_view(fitted, name).summed(stretch, 0.95), fitted.response, fitted.link, units)


def _typical_change(fitted: Fitted, name: str) -> float:
    """The standard deviation of the driver's window mean, less what the formula's terms explain of it."""
    term, fixed = fitted.term(name), fitted.model.panel.design.fixed
    mean = term.columns @ np.full(len(term.labels), 1 / len(term.labels))
    return float((mean - fixed @ np.linalg.lstsq(fixed, mean)[0]).std(ddof=1))


def finding(fitted: Fitted, name: str, test: TestResult) -> list[str]:
    """The overall effect and the stretches that carry it; then where it is clearest, and how sure that is."""
    curve, whole = driver_view(fitted, name), slice(None)
    subject, band = subject_words(curve.driver), curve.band(0.95, True)
    sure = bool(features.stretches(band))
    if not sure and test.pvalue < 0.05:
        band = curve.band(0.95)
    overall = f"the whole window, one unit more goes with {effect_of(fitted, name, whole)}."
    carried = _carrying(curve, band) if sure or test.pvalue < 0.05 else []

    sentences: list[str] = []
    for stretch in carried:
        direction = "higher" if band.estimate[stretch].sum() > 0 else "lower"
        said = f"Higher {subject} {stretch_words(curve.driver, stretch)} goes with {direction} {fitted.response}"
        where = "there" if stretch.stop - stretch.start == 1 else "throughout that stretch"
        sentences += [
            f"{said}." if sentences else f"{said}; over {overall}",
            f"One unit more {where} goes with {effect_of(fitted, name, stretch)}.",
        ]
    if not carried:
        related = f"{fitted.response} is related to {subject}, but these data cannot say when it acts."
        unclear = f"These data show no clear effect of {subject} on {fitted.response}."
        sentences = [related if test.pvalue < 0.05 else unclear, f"Over {overall}"]
    elif not sure:
        sentences.append(
            f"The timing is uncertain: no {step_word(curve.driver)} stands out under the simultaneous band."
        )
    elif (clearest := features.stretches(band)) != sorted(carried, key=lambda stretch: stretch.start):
        sentences.append(f"The evidence is clearest {joined([stretch_words(curve.driver, own) for own in clearest])}.")

    return sentences + closing_sentences(fitted, name, test)


def closing_sentences(fitted: Fitted, name: str, test: TestResult) -> list[str]:
    typical = _typical_change(fitted, name)
    apart = ", apart from the model's other terms" if fitted.alignment.description.formula.terms else ""
    return [
        f"A typical change in the window's mean, {typical:.3g} (one standard deviation{apart}), goes with "
        f"{effect_of(fitted, name, slice(None), typical)}.",
        f"Taken as a whole, the curve {chance_words(test)}.",
    ]


def _carrying(curve: DriverView, band: Band) -> list[slice]:
    """The whole stretches around those that the band sets apart from zero. That of a clear total comes first."""
    values, total = np.where(curve.uninformed, 0, band.estimate), curve.summed(slice(None), 0.95)
    found: list[slice] = []
    for clear in features.stretches(band):
        own = features.carrying(values, np.sign(values[clear.start]), features.run_around(values, clear.start))
        own = slice(min(own.start, clear.start), max(own.stop, clear.stop))
        if found and own.start < found[-1].stop:
            earlier = found.pop()
            own = slice(min(earlier.start, own.start), max(earlier.stop, own.stop))
        found.append(own)
    sign = int(total.lower[0] > 0) - int(total.upper[0] < 0)
    if sign and not any(sign * values[own].sum() > 0 for own in found):
        found.append(features.carrying(values, sign))
    return sorted(found, key=lambda own: (sign * values[own].sum() < 0, -abs(values[own].sum())))


def variation_finding(fitted: Fitted, name: str, test: TestResult) -> list[str]:
    """Whether the series' curves differ, and between which extremes."""
    if test.pvalue >= 0.05:
        return [
            f"That is the mean curve. The series' own curves differ no more than chance allows ({pvalue_words(test)})."
        ]
    totals = series_totals(fitted, name, 0.95)["estimate"]
    ends = [f"{effect_of(fitted.of_series(s), name, slice(None))} in {s}" for s in (totals.idxmin(), totals.idxmax())]
    return [
        f"That is the mean curve, and the series' own curves differ from it ({pvalue_words(test)}).",
        f"Over the whole window, the effect of one unit more runs from {ends[0]} to {ends[1]}.",
    ]


def smooth_finding(fitted: Fitted, name: str, test: TestResult) -> list[str]:
    """Whether the response changes with a smooth's covariates, and between which extremes."""
    smooth, points = fitted.smooths[name], fitted.term(name).positions()
    subject = " and ".join(smooth.covariates) + (f" ({name})" if ":" in name.rpartition(")")[2] else "")
    if test.pvalue >= 0.05:
        return [f"These data show no clear change in {fitted.response} with {subject} ({pvalue_words(test)})."]
    uncertainty, edf = fitted.curve_uncertainty(name, points), fitted.estimate.term_edf[name]
    top, bottom = int(uncertainty.mean.argmax()), int(uncertainty.mean.argmin())
    span = uncertainty.of_combinations(np.eye(1, len(points), top) - np.eye(1, len(points), bottom), 0.95)
    high, low = (", ".join(f"{value:.4g}" for value in np.atleast_1d(points[i])) for i in (top, bottom))
    turns = points.nlevels > 1 or np.abs(np.diff(uncertainty.mean)).sum() > 1.05 * np.ptp(uncertainty.mean)
    scale = f" on the {fitted.link.name} scale" if fitted.link != IDENTITY else ""
    verb = "changes" if turns else "rises" if top > bottom else "falls"
    return [
        f"{fitted.response} {verb} with {subject}.",
        f"The smooth is highest at {high} and lowest at {low}, a difference of {span.estimate[0]:.3g}{scale} "
        f"(95% interval {span.lower[0]:.3g} to {span.upper[0]:.3g}).",
        f"It uses {edf:.1f} degrees of freedom, and is hard to put down to chance ({pvalue_words(test)}).",
    ]


def spatial_finding(fitted: Fitted) -> list[str]:
    named = params_table(fitted, 0.95)["estimate"]
    total = named["sigma2"] + named["nugget"] + named.get("sigma2_persistent", 0)
    matern = spatial_errors(fitted).matern
    unit = "km" if matern.lonlat else f"(in the units of {matern.x})"
    sentences = ["Errors are allowed to be correlated in space."]
    for suffix, field in field_names(matern).items():
        sentences.append(
            f"The {field} holds {named[f'sigma2{suffix}'] / total:.0%} of their variance, and its correlation falls to "
            f"0.05 at a distance of {practical_range(named[f'range{suffix}'], named['nu']):.3g} {unit}."
        )
    return sentences
