"""What is doubtful about a driver: where its window lies, and what else its curve could stand for."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from bayestf.core.errors import count, listing
from bayestf.data.drivers.changes import LEAST_GAIN, SHIFTS, of_other_year, wrong_year_words
from bayestf.data.drivers.kinds import Lags, Matrix
from bayestf.data.drivers.reach import calendar_dates
from bayestf.data.drivers.windows import anchor_dates, window_ends
from bayestf.engines.regression.checks.remedies import either
from bayestf.engines.regression.data.alignment import Alignment
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.residuals import standardized
from bayestf.engines.regression.inference import diagnostics
from bayestf.inference import serial
from bayestf.io.dates import month_day, to_dates, year_of
from bayestf.reporting.findings import ALARM, Finding
from bayestf.terms.rational import RationalCurve

_COLLINEAR = 0.8
"""The share of a driver's variance that the others may explain: a variance inflation of 5."""
_DAY_OF_YEAR = re.compile(r"(\w+[ _.])?(doy|yday|day[ _.]?of[ _.]?year)", re.IGNORECASE)


def driver_findings(fitted: Fitted) -> Iterator[Finding]:
    for name in fitted.drivers:
        for check in (_confounding, _anchor, _past_the_events, _shared_years):
            yield from check(fitted, name)
    yield from window_findings(fitted)


def window_findings(fitted: Fitted) -> Iterator[Finding]:
    """Those that do not depend on what the rows are."""
    for name in fitted.drivers:
        yield from _edges(fitted, name)
        yield from _unvarying(fitted, name)
        yield from _other_years(fitted, name)
    uncentred = {name: found for name in fitted.drivers if (found := _uncentred(fitted, name))}
    yield from uncentred.values()
    yield from _collinear(fitted, [name for name in fitted.drivers if name not in uncentred])


def timing_findings(fitted: Fitted) -> Iterator[Finding]:
    """Windows that reach past the date of their row."""
    alignment = fitted.alignment
    if alignment.rows.times.kind != "date":
        return
    dates = alignment.rows.times.take(alignment.used).dates
    month, day = month_day(dates)
    if (day == 1).all():
        if (month == 1).all():
            return  # such dates stand for whole years
        # And these for whole months.
        dates = dates.astype("datetime64[M]") + np.timedelta64(1, "M") - np.timedelta64(1, "D")
    for driver in alignment.description.drivers:
        ends = window_ends(driver, alignment.rows, alignment.used)
        if ends is not None and (late := ends > dates).any():
            most = int((ends - dates).max().astype(int))
            yield Finding(
                "after-observation",
                f"The window of {driver.name!r} ends up to {count(most, 'day')} after the response was observed, in "
                f"{alignment.rows.account(np.sort(alignment.used[late]))}. Later weather cannot have acted on it.",
                "If a season runs past New Year, give its rows one year in a column, and use that as time=. "
                "Otherwise end the window earlier.",
            )


def _edges(fitted: Fitted, name: str) -> Iterator[Finding]:
    curve, driver = fitted.model.panel.design.drivers[name], fitted.driver(name)
    if isinstance(curve, RationalCurve):
        return  # `structure_findings` looks at its tail
    band = fitted.curve_uncertainty(name, curve.positions()).band(curve.edge_level)
    size = np.abs(band.estimate)
    large = ((band.lower > 0) | (band.upper < 0)) & (size > 0.5 * size.max()) & ~curve.uninformed
    for side, end in zip((0, -1), curve.ends, strict=True):
        if side == 0 and isinstance(driver, Lags) and driver.span[0] <= 0 and end == "free":
            continue  # nothing comes before lag 0
        # A zero end pulls the last positions down, so look a little further in.
        depth = 1 if end == "free" else max(2, len(size) // 10)
        if (large[:depth] if side == 0 else large[-depth:]).any():
            yield Finding(
                "edge",
                f"The curve of {name!r} is still large at the window's edge ({curve.labels[side]}).",
                'Use ends="free" there, or widen the window.'
                if end == "zero"
                else "Widen the window, if the driver can act beyond that point.",
            )


def _confounding(fitted: Fitted, name: str) -> Iterator[Finding]:
    alignment, null = fitted.alignment, fitted.model.without(*fitted.drivers)
    times = alignment.period_values.astype(float)
    patterns = {}
    if alignment.times.kind != "label":
        term = str(alignment.rows.time_columns[0].name)
        if alignment.rows.times.kind == "date" and len(alignment.rows.time_columns) == 1:
            term = f"years({term})"
        patterns["trend"] = (times - times.mean())[:, None], f"Add {term} to the formula."
    if _follows_seasons(alignment):
        angles = np.outer(times, [1, 2]) * 2 * np.pi / 365.25
        remedy = "Add seasonal terms to the formula, such as C(month(date)), or sin and cos of 2*pi*years(date)."
        patterns["season"] = np.hstack([np.sin(angles), np.cos(angles)]), remedy
    for kind, (pattern, remedy) in patterns.items():
        if diagnostics.shared_pattern(null, fitted.term(name), pattern):
            message = f"The response and the driver {name!r} share a {kind}, which alone could produce a curve."
            yield Finding(kind, message, remedy)


def _other_years(fitted: Fitted, name: str) -> Iterator[Finding]:
    driver, alignment = fitted.driver(name), fitted.alignment
    if isinstance(driver, Matrix) and not fitted.timed:
        return  # its rows are the data's own
    least = LEAST_GAIN * _inflation(fitted)
    for years in SHIFTS:
        if (record := of_other_year(driver.record, years)) is None:
            return
        gain = diagnostics.gain_from_other_window(fitted.model, fitted.nearby, *alignment.with_record(driver, record))
        if gain > least:
            yield Finding("wrong-year", *wrong_year_words(driver, years, gain))


def _inflation(fitted: Fitted) -> float:
    """By how much a likelihood ratio is inflated: by persistence within a year, or by events that share their days."""
    panel = fitted.model.panel
    if fitted.alignment.description.until:
        return np.clip(panel.y.sum() / len(panel.steps), 1, 4)
    if not _follows_seasons(fitted.alignment):
        return 1.0
    means = serial.period_means(standardized(fitted), panel.period, np.arange(len(panel.steps)))
    carry = np.clip(serial.ljung_box(means, 1)[0][0], 0, 0.98)
    return (1 + carry) / (1 - carry)


def _unvarying(fitted: Fitted, name: str) -> Iterator[Finding]:
    curve = fitted.model.panel.design.drivers[name]
    if curve.uninformed.any():
        labels = list(itertools.compress(curve.labels, curve.uninformed))
        yield Finding(
            "never-varies",
            f"The driver {name!r} never varies at {count(len(labels), 'position')} ({listing(labels, 3)}), so the data "
            "say nothing about its effect there. Those positions have no band, and are in no window or total.",
            "Narrow the window to where the driver varies.",
        )


def _anchor(fitted: Fitted, name: str) -> Iterator[Finding]:
    """Lags from dates that lie earlier or later in the season see that season in the weather."""
    driver, alignment = fitted.driver(name), fitted.alignment
    if not isinstance(driver, Lags) or driver.fixed_anchor is not None:
        return
    if driver.anchor is None and _follows_seasons(alignment):
        return  # `_confounding` has looked
    if (dates := anchor_dates(driver, alignment.rows, alignment.used)) is None:
        return
    angle = 2 * np.pi * (dates - dates.astype("datetime64[Y]")).astype(int) / 365.25
    season = np.column_stack([np.sin(angle), np.cos(angle)])
    response, weather = diagnostics.pattern_of_rows(fitted.model.without(*fitted.drivers), fitted.term(name), season)
    anchor = repr(driver.anchor or alignment.rows.time_columns[0].name)
    if response.pvalue < ALARM and response.size > 0.9:
        yield Finding(
            "anchor",
            f"The lags of {name!r} count back from {anchor}, whose day of the year gives the response away. Later "
            "dates have other weather before them, whether or not weather has any effect.",
            "For the date of an event, use family=bt.Event(...) and no anchor. Otherwise count back from a fixed date, "
            'as with anchor="04-01".',
        )
    elif response.pvalue < ALARM and weather.pvalue < ALARM and weather.size > 0.08:
        yield Finding(
            "anchor",
            f"The response and the driver {name!r} both follow the day of the year of {anchor}, which alone could "
            "produce a curve.",
            either(
                "add that day of the year to the formula", not driver.anomalies and "give the driver anomalies=True"
            ),
        )


def _past_the_events(fitted: Fitted, name: str) -> Iterator[Finding]:
    """Where the response is doy(date), or is named as a day of the year and could be one."""
    alignment, y = fitted.alignment, fitted.model.panel.y
    formula, rows, used = alignment.description.formula, alignment.rows, alignment.used
    if (ends := window_ends(fitted.driver(name), rows, used)) is None:
        return
    if formula.response.call("doy"):
        dates = to_dates([rows.column(formula.source.columns(formula.response.node)[0])], rows.dayfirst)[used]
        if np.ptp(y) > 300:
            yield Finding(
                "new-year",
                f"The dates lie on both sides of New Year, where {formula.response.name} jumps by a year.",
                "Use family=bt.Event(start=...), whose season may run past New Year.",
            )
    elif (
        _DAY_OF_YEAR.fullmatch(formula.response.name) and rows.times.kind == "count" and y.min() >= 1 and y.max() <= 366
    ):
        dates = calendar_dates(rows.times.values[used], 0) + (np.rint(y).astype(int) - 1).astype("timedelta64[D]")
    else:
        return
    if (late := ends > dates).any():
        yield Finding(
            "after-event",
            f"The window of {name!r} runs up to {count(int((ends - dates).max().astype(int)), 'day')} past the event, "
            f"in {rows.account(np.sort(used[late]))}. Later weather cannot have moved it.",
            "Use family=bt.Event(...), which sees no weather after the event, or end the window earlier.",
        )


def _shared_years(fitted: Fitted, name: str) -> Iterator[Finding]:
    """A cohort's rows are taken as independent, though those of one year may share more than their weather."""
    driver, alignment = fitted.driver(name), fitted.alignment
    if (
        fitted.timed
        or not isinstance(driver, Lags)
        or (dates := anchor_dates(driver, alignment.rows, alignment.used)) is None
    ):
        return
    for unit, groups in (("year", year_of(dates)), ("date", dates)):
        if (alike := diagnostics.within_groups(standardized(fitted), groups)).pvalue < ALARM / 2:
            yield Finding(
                "period-effect",
                f"Rows whose {driver.anchor!r} has the same {unit} are high or low together (correlation "
                f"{alike.size:.2f}). These errors take them as independent, so the bands are too narrow.",
                f"Put that {unit} in a column, and add (1 | {unit}) to the formula.",
            )
            return


def _follows_seasons(alignment: Alignment) -> bool:
    """Whether the periods are dates, of which a year has several."""
    dates = alignment.period_values
    return alignment.times.kind == "date" and len(dates) > 1 and np.median(np.diff(dates)) < 100


def _uncentred(fitted: Fitted, name: str) -> Finding | None:
    """Beside a curve for driver × z, the driver's own curve is its effect where z is zero."""
    curves, column = fitted.model.panel.design.drivers, fitted.driver(name).times
    own = curves[name].columns
    z = own.multiplier
    if column is None or z.min() <= 0 <= z.max() or abs(z.mean()) < 2 * z.std():
        return None
    for other, curve in curves.items():
        same_rows = np.array_equal(curve.columns.of_row, own.of_row)
        if fitted.driver(other).times is None and same_rows and np.array_equal(curve.columns.values, own.values):
            return Finding(
                "uncentred",
                f"The curve of {other!r} is its effect where {column!r} is zero, and {column!r} runs from "
                f"{z.min():.4g} to {z.max():.4g}. So that curve lies outside the data, and all but repeats {name!r}.",
                f"Leave out {name!r} and give {other!r} by={column!r}, or subtract {z.mean():.4g} from {column!r}. The "
                f"curve of {other!r} is then the effect at its mean.",
            )
    return None


def _collinear(fitted: Fitted, names: list[str]) -> Iterator[Finding]:
    if len(names) < 2:
        return
    design = fitted.model.panel.design
    sums = np.column_stack([design.term(name).columns @ np.ones(len(design.term(name).labels)) for name in names])
    shares = diagnostics.shares_explained_by_others(sums, fitted.model.panel)
    if tied := [name for name, share in zip(names, shares, strict=True) if share > _COLLINEAR]:
        yield Finding(
            "collinear",
            f"Over their windows, the other drivers explain up to {np.floor(1000 * shares.max()) / 10:g}% of "
            f"{listing(map(repr, tied))}. The data can hardly say which of them acts, and each curve is the effect of "
            "changing one while the others stay as they are.",
            "Keep one of them, or replace them with their mean and their difference.",
        )
