"""Axes in the user's dates, lags and covariates."""

import calendar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bayestf.core.arrays import Array, thinned
from bayestf.core.wording import worded
from bayestf.data.drivers.kinds import AnyDriver, Lags, Window, step_word
from bayestf.data.drivers.record import DAYS_BEFORE_MONTH
from bayestf.reporting.plots.style import GREY, plain
from bayestf.reporting.words import year_words


def draw_covariate_axis(axes: Axes, name: str, seen: Array, most_ticks: int) -> None:
    """With a mark for each value in the data."""
    marks = np.unique(seen)
    marks = marks[:: 1 + len(marks) // 1000]
    axes.plot(marks, 0 * marks, "|", color=GREY, markersize=9, alpha=0.6, transform=axes.get_xaxis_transform())
    axes.set_xlabel(plain(worded(name)))
    axes.xaxis.set_major_locator(MaxNLocator(most_ticks))


def draw_driver_axis(axes: Axes, driver: AnyDriver, most_ticks: int) -> Array:
    """It returns where each position lies."""
    labels = driver.labels
    if isinstance(driver, Window):
        return _calendar_axis(axes, driver, most_ticks)
    axes.set_xlabel(f"Lag ({step_word(driver)}s)" if isinstance(driver, Lags) else "Position")
    numbers = np.array(labels)
    if numbers.dtype.kind in "if" and (np.diff(numbers) > 0).all():
        axes.xaxis.set_major_locator(MaxNLocator(most_ticks, integer=numbers.dtype.kind == "i"))
        return numbers
    ticks = thinned(np.arange(len(labels)), most_ticks)
    axes.set_xticks(ticks, [plain(labels[i])[:14] for i in ticks])
    return np.arange(len(labels))


def _calendar_axis(axes: Axes, driver: Window, most_ticks: int) -> Array:
    window = driver.calendar
    edges = np.append(window.starts, window.ends[-1] + 1)
    middles = (edges[:-1] + edges[1:] - 1) / 2
    days = np.arange(edges[0], edges[-1])
    month = np.searchsorted(DAYS_BEFORE_MONTH, days % 365, "right")
    day = days % 365 - DAYS_BEFORE_MONTH[month - 1] + 1
    options = [(1, (15,))] if window.step == "month" else [(1, range(32)), (1, (1, 8, 15, 22)), (1, (1, 15)), (1, (1,))]
    options += [(every, options[-1][1]) for every in (2, 3, 6, 12)]
    choices = [np.flatnonzero(np.isin(day, marks) & ((month - 1) % every == 0)) for every, marks in options]
    ticks = next((choice for choice in choices if len(choice) <= most_ticks), choices[-1])
    texts, shown_year = [], None if window.first < 0 or window.last >= 365 else 0
    for i in ticks:
        text = f"{'' if window.step == 'month' else f'{day[i]} '}{calendar.month_abbr[month[i]]}"
        if (year := days[i] // 365) != shown_year:
            text += "\n" + year_words(year).removeprefix("the ")
        texts.append(text)
        shown_year = year
    axes.set_xticks(days[ticks], texts)
    return middles
