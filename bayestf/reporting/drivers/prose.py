"""What a driver's curve shows, in sentences. The first stands alone."""

import calendar
from collections.abc import Iterator

import numpy as np

from bayestf.core.errors import joined
from bayestf.core.records import TestResult
from bayestf.core.wording import worded
from bayestf.data.drivers.kinds import AnyDriver, Lags, Window, step_word, subject_words
from bayestf.data.drivers.reach import calendar_dates
from bayestf.inference import timing
from bayestf.inference.crossval import CrossValidation
from bayestf.inference.timing import LIKELY, DatedWindow, Place, quantile_places
from bayestf.inference.uncertainty import Band
from bayestf.reporting.drivers.view import DriverView
from bayestf.reporting.evidence import Evidence
from bayestf.reporting.timing import peaks_of, shares_table
from bayestf.reporting.words import chance_words, year_words


def _date(day: int, *, whole_months: bool, with_year: bool) -> str:
    month, day_of_month = map(int, str(calendar_dates(2001, np.array(day % 365)))[5:].split("-"))
    text = calendar.month_name[month] if whole_months else f"{day_of_month} {calendar.month_name[month]}"
    return f"{text} of {year_words(day // 365)}" if with_year else text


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


def driver_finding(curve: DriverView, test: TestResult | None, skill: CrossValidation | None = None) -> list[str]:
    """Without a `test` that the curve is zero, a total that differs from zero shows that it is not."""
    curve = curve.as_reported()
    total = curve.summed(slice(None), 0.95)
    is_related = test.pvalue < 0.05 if test else bool(total.lower[0] * total.upper[0] > 0)
    sentences = (_timed_finding if curve.shows_timing else _banded_finding)(curve, is_related)
    evidence = Evidence(test.pvalue, skill) if test else Evidence(0.0).and_estimate(total.estimate[0], total.se[0])
    claim = f"{worded(curve.outcome.response)} is related to {subject_words(curve.driver)}"
    if sentences[0] == _without_dates(curve, True) and not evidence.is_firm:
        sentences[:1] = [evidence.doubt(claim), "These data cannot say when it would act."]
    elif sentences[0] != _without_dates(curve, False):
        sentences = evidence.stated(claim, sentences)
    typical, apart = (
        curve.typical_change(),
        ", apart from the model's other terms" if curve.outcome.has_other_terms else "",
    )
    sentences.append(
        f"A typical change in the window's mean, {typical:.3g} (one standard deviation{apart}), goes with "
        f"{curve.effect_words(slice(None), typical / curve.units)}."
    )
    return [*sentences, f"Taken as a whole, the curve {chance_words(test)}."] if test else sentences


def _association(curve: DriverView, stretch: slice, effect: float) -> str:
    when, direction = stretch_words(curve.driver, stretch), "higher" if effect > 0 else "lower"
    return f"Higher {subject_words(curve.driver)} {when} goes with {direction} {worded(curve.outcome.response)}"


def _without_dates(curve: DriverView, is_related: bool) -> str:
    subject, response = subject_words(curve.driver), worded(curve.outcome.response)
    if is_related:
        return f"{response} is related to {subject}, but these data cannot say when it acts."
    return f"These data show no clear effect of {subject} on {response}."


def _banded_finding(curve: DriverView, is_related: bool) -> list[str]:
    """The overall effect and the stretches that carry it; then where it is clearest, and how sure that is."""
    band = curve.band(0.95, True)
    sure = bool(timing.stretches(band))
    if not sure and is_related:
        band = curve.band(0.95)
    overall = f"the whole window, {curve.more} goes with {curve.effect_words(slice(None))}."
    carried = _carrying(curve, band) if sure or is_related else []

    sentences: list[str] = []
    for stretch in carried:
        said = _association(curve, stretch, band.estimate[stretch].sum())
        where = "there" if stretch.stop - stretch.start == 1 else "throughout that stretch"
        sentences += [
            f"{said}." if sentences else f"{said}; over {overall}",
            f"{curve.more.capitalize()} {where} goes with {curve.effect_words(stretch)}.",
        ]
    if not carried:
        sentences = [_without_dates(curve, is_related), f"Over {overall}"]
    elif not sure:
        sentences.append(
            f"The timing is uncertain: no {step_word(curve.driver)} stands out under the simultaneous band."
        )
    elif (clearest := timing.stretches(band)) != sorted(carried, key=lambda stretch: stretch.start):
        sentences.append(f"The evidence is clearest {joined([stretch_words(curve.driver, own) for own in clearest])}.")

    return sentences


def _carrying(curve: DriverView, band: Band) -> list[slice]:
    """The whole stretches around those that the band sets apart from zero. That of a clear total comes first."""
    values, total = np.where(curve.uninformed, 0, band.estimate), curve.summed(slice(None), 0.95)
    found: list[slice] = []
    for clear in timing.stretches(band):
        own = timing.carrying(values, np.sign(values[clear.start]), timing.run_around(values, clear.start))
        own = slice(min(own.start, clear.start), max(own.stop, clear.stop))
        if found and own.start < found[-1].stop:
            earlier = found.pop()
            own = slice(min(earlier.start, own.start), max(earlier.stop, own.stop))
        found.append(own)
    sign = int(total.lower[0] > 0) - int(total.upper[0] < 0)
    if sign and not any(sign * values[own].sum() > 0 for own in found):
        found.append(timing.carrying(values, sign))
    return sorted(found, key=lambda own: (sign * values[own].sum() < 0, -abs(values[own].sum())))


def _timed_finding(curve: DriverView, is_related: bool) -> list[str]:
    """It opens with the dates of the strongest window."""
    least = LIKELY if is_related else 0.95
    sentences = []
    for window in (windows := [own for own in curve.dated_windows(0.95) if own.probability >= least]):
        stretch = slice(window.start.estimate, window.end.estimate + 1)
        sentences += [
            f"{_association(curve, stretch, window.sign)}.",
            dates_words(curve, window),
            f"{curve.more.capitalize()} throughout it goes with {curve.effect_words(stretch)}.",
        ]
    if not windows:
        sentences.append(_without_dates(curve, is_related))
    elif curve.has_weights:
        sentences += _distribution_words(curve)
    sentences.append(f"Over all positions, {curve.more} goes with {curve.effect_words(slice(None))}.")
    return sentences


def _place_words(curve: DriverView, place: Place) -> str:
    estimate, lower, upper = (position_words(curve.driver, own) for own in (place.estimate, place.lower, place.upper))
    return f"{estimate} ({lower if lower == upper else f'{lower} to {upper}'})"


def dates_words(curve: DriverView, window: DatedWindow) -> str:
    start, peak, end = (_place_words(curve, place) for place in (window.start, window.peak, window.end))
    return f"With 95% intervals, that window's start is {start}, its peak {peak}, and its end {end}."


def _distribution_words(curve: DriverView) -> Iterator[str]:
    weights = curve.as_weights().draws
    yield f"The median of the weights is {_place_words(curve, quantile_places(weights, 0.5, 0.95))}."
    if len(peaks := peaks_of(curve)) > 1:
        for (peak, _), share in zip(peaks, shares_table(curve, 0.95).itertuples(), strict=True):
            yield (
                f"The peak around {position_words(curve.driver, peak)} holds {share.estimate:.0%} of them "
                f"({share.lower:.0%} to {share.upper:.0%})."
            )
