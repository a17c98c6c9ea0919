"""A driver's record moved by a year, to see whether the responses were given the right years."""

from dataclasses import replace

import numpy as np

from bayestf.core.arrays import Array
from bayestf.data.drivers.kinds import AnyDriver, Lags, Window
from bayestf.data.drivers.readings import KEY_SEPARATOR
from bayestf.data.drivers.record import Record, Status

SHIFTS = {-1: "earlier", 1: "later"}
LEAST_GAIN = 5.0
"""In log-likelihood, from which another year's weather is said to fit far better."""


def of_other_year(record: Record, years: int) -> Record | None:
    """With the readings of so many years later at each time. None if its times are no years or dates."""
    if record.step == "position":
        times = [key.partition(KEY_SEPARATOR)[0] for key in record.keys]
        if not all(time.isdecimal() and len(time) == 4 for time in times) or not _are_years(np.array(times, int)):
            return None
        return replace(record, keys=tuple(f"{int(key[:4]) - years}{key[4:]}" for key in record.keys))
    if record.step in ("day", "week"):
        months = (dates := record.times.astype("datetime64[D]")).astype("datetime64[M]")
        later = (months + 12 * years + (dates - months)).astype(int)
        source = record.place_of(later + 3 * (record.step == "week"))
    elif record.dated or _are_years(record.times):
        source = np.arange(len(record.times)) + years * (12 if record.step == "month" else 1)
    else:
        return None
    place = np.clip(source, 0, len(record.times) - 1)
    states = np.where(place == source, record.states[:, place], np.int8(Status.OUTSIDE))
    return replace(record, values=np.where(place == source, record.values[:, place], np.nan), states=states, inputs={})


def _are_years(times: Array) -> bool:
    return bool(times.min() >= 1000 and times.max() <= 2500)


def wrong_year_words(driver: AnyDriver, years: int, gain: float) -> tuple[str, str]:
    """A finding's message and remedy."""
    remedy = "Check which year the response belongs to, and that the driver's table labels its seasons alike."
    if isinstance(driver, Window):
        remedy = f"Check which year the response belongs to, or move start_year and end_year by {years:+d}."
    elif isinstance(driver, Lags) and driver.record.step in ("year", "count"):
        remedy = f"Check which year the response belongs to, or move the lags by {-years:+d}."
    message = f"The window of {driver.name!r} fits far better a year {SHIFTS[years]}"
    return f"{message} (log-likelihood higher by {gain:.0f}).", remedy
