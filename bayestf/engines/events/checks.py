"""What is doubtful about a fit of events. Checks of the residuals look at the dates, and not at the days at risk."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy
from scipy.special import ndtri

from bayestf.core.arrays import Array
from bayestf.core.errors import collected_warnings, count
from bayestf.data.drivers.kinds import Window
from bayestf.data.drivers.reach import calendar_dates
from bayestf.engines.events.alignment import HazardAlignment
from bayestf.engines.events.outlook import Outlook
from bayestf.engines.events.prediction import hazard_of, residuals_table
from bayestf.engines.events.table import Events
from bayestf.engines.regression.checks.drivers import window_findings
from bayestf.engines.regression.checks.general import series_findings
from bayestf.engines.regression.checks.shape import shape_findings
from bayestf.engines.regression.checks.spatial import additive_findings
from bayestf.engines.regression.checks.structure import structure_findings, weight_findings
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.inference import diagnostics
from bayestf.engines.regression.prediction.rows import rows_of
from bayestf.inference import serial
from bayestf.io.columns import folded
from bayestf.io.dates import year_of
from bayestf.reporting.findings import ALARM, LEAST_AUTOCORRELATION, Finding

_LONG_AGO = 240
"""Days from a window's end to the start. The summer before a spring is nearer than that."""
_LEAST_SHORTFALL = 0.12
"""By how much the years' dates must outrun the fitted ones to be worth a finding."""


def season_findings(events: Events) -> Iterator[Finding]:
    yield from _split_seasons(events)
    yield from _late_start(events)
    yield from _distant_windows(events)


def _split_seasons(events: Events) -> Iterator[Finding]:
    waits = (events.seen - events.first)[~events.censored]
    if waits.min() < 60 and waits.max() > 305 and np.diff(np.sort(waits)).max() > 150:
        yield Finding(
            "new-year",
            f"The events lie just after the start, {events.season}, and just before the next one.",
            "Give the Event a start before the earliest of a season, and time= a column with one year for each season.",
        )
    # Labelled by the calendar, a season's January joins the next December, and leaves its own season empty.
    dates = events.season.dates(events.years, events.seen).astype("datetime64[D]")
    seasons = pd.Series(year_of(dates)).groupby([events.rows.series_labels[0][events.used], events.years])
    sizes, is_split = seasons.size(), seasons.nunique() > 1
    if is_split.any() and (sizes == 1 + is_split).all() and is_split.mean() < 0.5:
        yield Finding(
            "new-year",
            f"Most seasons have one event, but {count(int(is_split.sum()), 'season')} would have one on each side of "
            "New Year. The years seem to be those of the calendar, which gives some events another winter's weather.",
            "Give time= a column with one year for each season.",
        )


def _late_start(events: Events) -> Iterator[Finding]:
    waits = (events.seen - events.first)[~events.censored]
    if waits.min() < min(np.ptp(waits) / 4, 7):
        yield Finding(
            "late-start",
            f"The earliest event comes only {count(int(waits.min()), 'day')} after the start, {events.season}. No "
            "prediction can lie before that, so shifts towards earlier dates are too small.",
            "Give the Event an earlier start, unless the event is impossible before this one.",
        )


def _distant_windows(events: Events) -> Iterator[Finding]:
    for driver in (driver for driver in events.description.drivers if isinstance(driver, Window)):
        ends = calendar_dates(events.years, driver.calendar.last).astype(int)
        if (days := int(np.median(events.season.first_dates(events.years) - ends))) > _LONG_AGO:
            yield Finding(
                "wrong-year",
                f"The window of {driver.name!r} ends {days} days before the start, {events.season}.",
                f"If it is meant for the event's own season, give it end_year={driver.end_year + 1}.",
            )


def _dates(fitted: Fitted) -> Iterator[Finding]:
    alignment, residuals = hazard_of(fitted), residuals_table(fitted)
    scores, weather = residuals["standardized"].to_numpy(), _typical_weather(fitted, alignment)
    yield from _outliers(alignment.events, scores)
    yield from _over_years(alignment, pd.Series(scores).groupby(alignment.events.years).mean())
    yield from _alike_within_years(alignment, scores)
    yield from _tied(alignment)
    yield from _trend(fitted, alignment, weather)
    yield from _weak_response(alignment, residuals, weather)
    yield from season_findings(alignment.events)
    yield from _sampled_days(fitted, alignment)


CHECKS = (
    *(structure_findings, additive_findings, _dates),
    *(series_findings, window_findings, shape_findings, weight_findings),
)


def _outliers(events: Events, scores: Array) -> Iterator[Finding]:
    """An event that comes far too early or late flattens the whole baseline."""
    far = np.abs(scores) > -ndtri(ALARM / 2 / len(scores))
    observed = pd.Series(events.observed)
    off = observed - observed.groupby(events.rows.series_labels[0][events.used]).transform("median")
    far |= (off.abs() > max(6 * off.abs().median() / ndtri(0.75), 14)).to_numpy()
    if far.any():
        yield Finding(
            "outlier",
            f"The event comes much earlier or later than the others allow in {events.rows.account(events.used[far])}. "
            "A few such dates blunt the baseline, and with it every effect.",
            "Check those dates. If the event was missed at first, give the visit before it with last_absent=.",
        )


def _over_years(alignment: HazardAlignment, means: pd.Series) -> Iterator[Finding]:
    if len(means) < 8:
        return
    whole = serial.period_means(means.to_numpy(), np.arange(len(means)), means.index.to_numpy())
    size, _, pvalue = (part[0] for part in serial.ljung_box(whole, 1))
    if pvalue < ALARM and size > LEAST_AUTOCORRELATION:
        yield Finding(
            "autocorrelation",
            f"Early and late years come in runs that the model does not explain (correlation {size:.2f} from one year "
            "to the next), so the bands may be too narrow.",
            f"Add s({alignment.description.time}) to the formula, or give it a larger k.",
        )


def _alike_within_years(alignment: HazardAlignment, scores: Array) -> Iterator[Finding]:
    if alignment.unseen_effects or alignment.events.description.season_effects:
        return
    alike = diagnostics.within_groups(scores, alignment.events.years)
    if alike.pvalue < ALARM or alignment.events.counts.max() > 1:
        yield Finding(
            "period-effect",
            "The events of a year are early or late together. These errors take them as independent, so the bands are "
            "too narrow.",
            'Leave out errors="independent".',
        )


def _tied(alignment: HazardAlignment) -> Iterator[Finding]:
    events = alignment.events
    table = pd.DataFrame({"seen": events.seen, "counts": events.counts})
    seasons = table.groupby([events.years, events.rows.series_labels[0][events.used]])
    is_tied = (seasons["seen"].nunique() == 1)[seasons["counts"].sum() > 1]
    if alignment.unseen_effects and len(is_tied) >= 5 and is_tied.mean() > 0.9:
        yield Finding(
            "tied-events",
            "Within a year and series, the events nearly always share one date. The hazard then rises too steeply to "
            "be estimated, and its curve is on an arbitrary scale.",
            "Keep one row for each year and series.",
        )


def _typical_weather(fitted: Fitted, alignment: HazardAlignment) -> dict[str, Array]:
    """Each driver's broad sums on the median day of the events: (rows, sums)."""
    with collected_warnings():
        outlook = Outlook(alignment, rows_of(fitted))
        strata = np.arange(len(outlook.first))
        design = outlook.design(strata, np.full(len(strata), int(np.median(alignment.events.seen))))
    return {name: term.broad_sums()[outlook.strata.of_row] for name, term in design.drivers.items()}


def _trend(fitted: Fitted, alignment: HazardAlignment, weather: dict[str, Array]) -> Iterator[Finding]:
    events, time = alignment.events, str(alignment.description.time)
    times = (folded(time), folded(events.description.time))
    used = [name for name in events.description.covariates if folded(name) in times]
    grouped = [group for term in events.description.formula.random for group in term.groups]
    if len(set(used) - set(grouped)) or any(time in smooth.covariates for smooth in fitted.smooths.values()):
        return
    if not _has_trend(_by_year(events, np.where(events.censored, events.seen, events.observed))):
        return
    for name, sums in weather.items():
        if any(_has_trend(_by_year(events, own)) for own in sums.T):
            message = f"The event's date and the driver {name!r} share a trend, which alone could produce a curve."
            yield Finding("trend", message, f"Add {time} to the formula.")


def _by_year(events: Events, values: Array) -> pd.Series:
    """Each year's mean, of the values less their series' mean."""
    own = pd.Series(values)
    within = own - own.groupby(events.rows.series_labels[0][events.used]).transform("mean")
    return within.groupby(events.years).mean().dropna()


def _has_trend(means: pd.Series) -> bool:
    if len(means) < 5 or not means.std():
        return False
    line = scipy.stats.linregress(means.index, means)
    return bool(line.pvalue < ALARM and line.rvalue**2 > 0.08)


def _weak_response(alignment: HazardAlignment, residuals: pd.DataFrame, weather: dict[str, Array]) -> Iterator[Finding]:
    """With many events a year, their order within it can set the curve, and the year effects take what that misses."""
    events = alignment.events
    is_known = residuals["residual"].notna().to_numpy()
    missed = _by_year(events, residuals["residual"].to_numpy())
    if not alignment.unseen_effects or not weather or len(missed) < 5:
        return

    def line(values: Array) -> tuple[float, float]:
        means = _by_year(events, np.where(is_known, values, np.nan))
        found = scipy.stats.linregress(means, missed) if means.std() else None
        return (found.slope, found.pvalue) if found else (0.0, 1.0)

    slope, pvalue = line(residuals["fitted"].to_numpy())
    is_steeper = slope > _LEAST_SHORTFALL and pvalue < 0.1
    if is_steeper or min(line(sums[:, 0])[1] for sums in weather.values()) * len(weather) < ALARM:
        size = f" The years' dates move {1 + slope:.2f} times as far as the fitted ones." if is_steeper else ""
        yield Finding(
            "weak-response",
            "The weather explains more of the differences between years than the curve does, because the order of the "
            f"events within a year pulls against it. Shifts in days are too small.{size}",
            "Fit one row for each year, with its median date; or regress the day on a calendar window.",
        )


def _sampled_days(fitted: Fitted, alignment: HazardAlignment) -> Iterator[Finding]:
    """A drawn day's expected events vary by about their own size, which adds to the events' own variance."""
    is_sampled = alignment.spells.is_sampled[alignment.spell_of_row]
    if not is_sampled.any():
        return
    expected = fitted.model.mean_of(fitted.conditional.linear)
    if (share := (expected[is_sampled] ** 2).sum() / expected.sum()) > 0.25:
        yield Finding(
            "sampled-days",
            f"So few of the days without an event are kept that bands may be up to "
            f"{1 - (1 + share) ** -0.5:.0%} too narrow.",
            "Round the covariates, so that more rows share their days, or use a later start.",
        )
