"""Whether the events, the start and the windows lie in the seasons that were meant."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayestf.core.errors import count
from bayestf.data.drivers.kinds import Window
from bayestf.data.drivers.reach import calendar_dates
from bayestf.engines.events.table import Events
from bayestf.io.dates import year_of
from bayestf.reporting.findings import Finding

_LONG_AGO = 240
"""Days from a window's end to the start. The summer before a spring is nearer than that."""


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
