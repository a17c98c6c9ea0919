"""A driver's positions in words."""

import calendar

import numpy as np

from bayestf.data.drivers.kinds import AnyDriver, Lags, Window, step_word
from bayestf.data.drivers.reach import calendar_dates
from bayestf.reporting.words import year_words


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
