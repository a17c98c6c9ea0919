"""Observed dates beside predicted ones."""

import numpy as np
import pandas as pd
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bayestf.core.wording import worded
from bayestf.data.drivers.windows import cut_windows
from bayestf.engines.events.season import Season
from bayestf.engines.events.table import Events
from bayestf.engines.regression.data.alignment import Alignment
from bayestf.reporting.plots.data import Responses, draw_data
from bayestf.reporting.plots.diagnostics import dot_style, draw_qq
from bayestf.reporting.plots.style import GREY, ORANGE, plain


def data(figure: Figure, alignment: Alignment, events: Events) -> None:
    """Of a `Window`, the whole; of `Lags`, those of the days at risk."""
    codes, labels = events.rows.series_labels
    responses = Responses(events.column, events.observed, "Year", events.years, np.array(labels)[codes[events.used]])
    drivers = alignment.description.drivers
    cuts = [cut_windows(driver, driver.record, alignment.rows, alignment.used) for driver in drivers]
    draw_data(figure, responses, [(cut.driver, cut.windows, None) for cut in cuts])


def dates(figure: Figure, events: Events, table: pd.DataFrame, predicted: str) -> None:
    """`table` has the rows' `observed` and predicted days. Censored rows point up from their last day."""
    figure.set_size_inches(10, 4.2)
    against, by_year = figure.subplots(1, 2, width_ratios=(1, 1.4))
    observed, days = table["observed"].to_numpy(), table[predicted].to_numpy()
    against.axline((np.nanmean(days),) * 2, slope=1, color=GREY, linewidth=0.8)
    against.scatter(days, observed, **dot_style(len(days)))
    if events.censored.any():
        against.scatter(days[events.censored], events.seen[events.censored], 16, GREY, "^", label="not yet seen")
        against.legend(loc="upper left")
    against.set(xlabel=f"{predicted.capitalize()} date", ylabel=plain(f"Observed date ({worded(events.column)})"))
    against.set_aspect("equal", "datalim")

    by_year.scatter(events.years, observed, **dot_style(len(days)), label="observed")
    means = pd.Series(days).groupby(events.years).mean().reindex(range(events.years.min(), events.years.max() + 1))
    by_year.plot(means.index, means, ".-", color=ORANGE, linewidth=1, markersize=4, label=predicted)
    by_year.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    by_year.set(xlabel="Year")
    by_year.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, ncols=2)
    for axis in (against.xaxis, against.yaxis, by_year.yaxis):
        date_axis(axis, events.season)


def date_axis(axis: Axis, season: Season) -> None:
    def short(day: float, _: object) -> str:
        day_of_month, month = season.date_words(day).split()
        return f"{day_of_month} {month[:3]}"

    axis.set(major_locator=MaxNLocator(5, integer=True), major_formatter=FuncFormatter(short))


def residuals(figure: Figure, events: Events, table: pd.DataFrame) -> None:
    figure.set_size_inches(10, 3.4)
    by_fit, by_year, quantiles = figure.subplots(1, 3)
    for axes, x, label in ((by_fit, table["fitted"], "Fitted date"), (by_year, events.years, "Year")):
        axes.scatter(x, table["residual"], **dot_style(len(table)))
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set(xlabel=label, ylabel="Days later than fitted")
    date_axis(by_fit.xaxis, events.season)
    by_year.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    draw_qq(quantiles, table["standardized"].to_numpy())


def qq(figure: Figure, table: pd.DataFrame) -> None:
    figure.set_size_inches(4.4, 4)
    draw_qq(figure.subplots(), table["standardized"].to_numpy())
