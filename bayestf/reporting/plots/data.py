"""The data as they are, before any model: the response in time, and each driver over its window."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayestf.core.arrays import Array, thinned
from bayestf.core.wording import worded
from bayestf.data.drivers.kinds import AnyDriver
from bayestf.reporting.plots.axes import draw_driver_axis
from bayestf.reporting.plots.diagnostics import dot_style
from bayestf.reporting.plots.style import BLUE, GREY, ORANGE, date_ticks, plain

_MOST_NAMED, _MOST_LINES = 8, 100


class Responses(NamedTuple):
    name: str
    values: Array
    time: str
    times: Array
    series: Array
    """Each row's label."""


def draw_data(figure: Figure, responses: Responses, drivers: Sequence[tuple[AnyDriver, Array, Array | None]]) -> None:
    """Each driver comes with its distinct windows; and with the place of each response's, if it has only one."""
    figure.set_size_inches(10, 3.2 * (1 + len(drivers)))
    grid = figure.add_gridspec(1 + len(drivers), 2, width_ratios=(2, 1))
    _draw_responses(figure.add_subplot(grid[0, :]), responses)
    for row, (driver, windows, of_response) in enumerate(drivers, 1):
        axes, name = figure.add_subplot(grid[row, :] if of_response is None else grid[row, 0]), worded(driver.name)
        draw_lines(axes, draw_driver_axis(axes, driver, 7), windows, "window")
        axes.set_ylabel(plain(name))
        if of_response is not None:
            against = figure.add_subplot(grid[row, 1])
            against.scatter(windows.mean(axis=1)[of_response], responses.values, **dot_style(len(of_response)))
            against.set(xlabel=plain(f"{name},\nmean of the window"), ylabel=plain(worded(responses.name)))


def draw_lines(axes: Axes, x: Array, lines: Array, noun: str) -> None:
    """Evenly many of them, and the mean of all."""
    shown = thinned(lines, _MOST_LINES)
    each = axes.plot(x, shown.T, color=GREY, linewidth=0.5, alpha=0.35)[0]
    each.set_label(f"each {noun}" if len(shown) == len(lines) else f"{len(shown)} of {len(lines):,} {noun}s")
    axes.plot(x, pd.DataFrame(lines).mean(), color=BLUE, linewidth=2, label="mean")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0.2)


def _draw_responses(axes: Axes, responses: Responses) -> None:
    table = pd.DataFrame({"time": responses.times, "series": responses.series, "y": responses.values})
    names, is_one_each = table["series"].unique(), not table.duplicated(["time", "series"]).any()
    if 1 < len(names) <= _MOST_NAMED:
        lines = [
            axes.plot(own["time"], own["y"], ".-" if is_one_each else ".", markersize=3, linewidth=0.8)[0]
            for _, own in table.sort_values("time").groupby("series", sort=False)
        ]
        shown = [plain(worded(name)[:25]) for name in table.sort_values("time")["series"].unique()]
        axes.legend(lines, shown, loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0.2)
    elif len(names) == 1 and is_one_each and len(table) <= 500:
        axes.plot("time", "y", ".-", data=table.sort_values("time"), color=BLUE, linewidth=0.8)
    else:
        axes.scatter(table["time"], table["y"], **dot_style(len(table)))
        means = table.groupby("time")["y"].mean()
        if len(means) < len(table) and 1 < len(means) <= 2000:
            axes.plot(means, color=ORANGE, linewidth=1, label="mean")
            axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0.2)
    axes.set(xlabel=plain(worded(responses.time)), ylabel=plain(worded(responses.name)))
    if np.asarray(responses.times).dtype.kind == "M":
        date_ticks(axes)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
