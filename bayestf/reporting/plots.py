"""Figures. Each function draws on the empty figure that it is given, and reads in grey."""

import calendar
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.data.drivers import Lags, Window
from bayestf.data.record import DAYS_BEFORE_MONTH
from bayestf.inference import features
from bayestf.inference.diagnostics import standardized_residuals
from bayestf.inference.spread import Band
from bayestf.reporting import tables
from bayestf.reporting.bands import NamedBand
from bayestf.reporting.fitted import Fitted
from bayestf.reporting.text import step_word

BLUE, ORANGE, GREY = "#0b5c99", "#c85200", "#666666"
_CHAINS = [(BLUE, "-"), (ORANGE, "--"), ("#222222", ":"), ("#5fa2ce", "-.")]


def style() -> AbstractContextManager[Any]:
    return matplotlib.rc_context({"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False})


def on_new_figure(draw: Callable[[Figure], None]) -> Figure:
    """Draw on a pyplot figure, which `plt.show()` and notebooks know of."""
    import matplotlib.pyplot as plt

    # Made outside the style, which on leaving would undo a notebook's set-up of Matplotlib.
    figure = plt.figure(layout="constrained")
    with style():
        try:
            draw(figure)
        except BayestfError:
            plt.close(figure)
            raise
    return figure


def plain(text: object) -> str:
    """Users' text as it is: Matplotlib would read what lies between two dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def _position_axis(axes: Axes, fitted: Fitted, name: str, most_ticks: int) -> Array:
    """Label the axis in the user's dates, lags or columns, and return where each position lies on it."""
    driver, labels = fitted.driver(name), fitted.block(name).labels
    if isinstance(driver, Window):
        return _calendar_axis(axes, driver, most_ticks)
    axes.set_xlabel(f"Lag ({step_word(driver)}s)" if isinstance(driver, Lags) else "Position")
    numbers = np.array(labels)
    if numbers.dtype.kind in "if" and (np.diff(numbers) > 0).all():
        axes.xaxis.set_major_locator(MaxNLocator(most_ticks, integer=numbers.dtype.kind == "i"))
        return numbers
    ticks = range(0, len(labels), -(-len(labels) // most_ticks))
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
            text += "\n" + ({0: "same year", -1: "year before", 1: "year after"}.get(year) or f"year {year:+d}")
        texts.append(text)
        shown_year = year
    axes.set_xticks(days[ticks], texts)
    return middles


def _draw_band(axes: Axes, x: Array, band: Band, label: str) -> None:
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.fill_between(x, band.lower, band.upper, color=BLUE, alpha=0.22, linewidth=0, label=label)
    axes.plot(x, band.estimate, color=BLUE, linewidth=2, marker="o" if len(x) <= 36 else None, markersize=3)


def _mark_windows(axes: Axes, x: Array, band: Band, label: str) -> None:
    half = np.diff(x).min() / 2 if len(x) > 1 else 0.5
    for i, stretch in enumerate(features.stretches(band)):
        axes.plot(
            [x[stretch.start] - half, x[stretch.stop - 1] + half],
            [0.985 if band.estimate[stretch.start] > 0 else 0.015] * 2,
            color=ORANGE,
            linewidth=5,
            solid_capstyle="butt",
            transform=axes.get_xaxis_transform(),
            label=None if i else label,
        )


def _effect_label(fitted: Fitted, name: str, per_sd: bool) -> str:
    driver = fitted.driver(name)
    subject = f"{name} × {driver.times}" if driver.times else name
    unit = "standard deviation" if per_sd else "unit"
    where = "" if fitted.series is None else f" ({fitted.model.panel.series_labels[fitted.series][:30]})"
    return plain(f"Change in {fitted.response}{where}\nper {unit} of {subject} in one {step_word(driver)}")


def curves(
    figure: Figure,
    fitted: Fitted,
    names: Sequence[str],
    level: float,
    simultaneous: bool,
    band: str | None,
    per_sd: bool,
) -> None:
    if not names:
        raise BayestfError('The model has no driver, so no curve to plot. Try plot(kind="residuals").')
    figure.set_size_inches(8, 3.9 * len(names))
    for axes, name in zip(figure.subplots(len(names), squeeze=False)[:, 0], names, strict=True):
        x, shown = (
            _position_axis(axes, fitted, name, 10),
            tables.curve_band(fitted, name, level, simultaneous, band, per_sd),
        )
        kind = "simultaneous" if simultaneous else "pointwise"
        _draw_band(axes, x, shown, f"{100 * level:g}% {kind} band ({fitted.band_name(band)})")
        _mark_windows(axes, x, shown, f"{kind} band excludes zero")
        axes.margins(y=0.08)
        axes.set_ylabel(_effect_label(fitted, name, per_sd))
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0.2)


def bands(figure: Figure, fitted: Fitted, name: str, named: list[NamedBand], level: float) -> None:
    columns = 2 if len(named) in (2, 4) else min(len(named), 3)
    rows = -(-len(named) // columns)
    figure.set_size_inches(max(3.4 * columns + 0.6, 8), max(2.7 * rows + 0.8, 4.2))
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes, (label, pointwise, simultaneous, _) in zip(grid, named, strict=False):
        x = _position_axis(axes, fitted, name, 5 if columns > 1 else 10)
        _draw_band(axes, x, pointwise, f"{100 * level:g}% pointwise band")
        for edge, text in (
            (simultaneous.lower, f"{100 * level:g}% simultaneous band"),
            (simultaneous.upper, None),
        ):
            axes.plot(x, edge, color=BLUE, linewidth=0.9, linestyle="--", label=text)
        _mark_windows(axes, x, simultaneous, "simultaneous band excludes zero")
        axes.margins(y=0.08)
        axes.set_title(label[0].upper() + label[1:], fontsize="medium")
    for axes in grid[len(named) :]:
        axes.set_visible(False)
    entries = {text: handle for axes in grid for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=3)
    figure.supylabel(_effect_label(fitted, name, False), fontsize="medium", multialignment="center")


def series(figure: Figure, fitted: Fitted, name: str, level: float, simultaneous: bool, per_sd: bool) -> None:
    """All series around their mean, and for up to 12 of them, a panel each with its own band."""
    if name not in fitted.model.variations:
        raise BayestfError(f'All series share the curve of {name!r}. Give the driver vary="smooth" to let it differ.')
    labels, mean = fitted.model.panel.series_labels, tables.curve_band(fitted, name, level, simultaneous, None, per_sd)
    own = [tables.curve_band(fitted.of_series(label), name, level, simultaneous, None, per_sd) for label in labels]
    shown = np.sort(np.argsort([-np.abs(band.estimate - mean.estimate).sum() for band in own])[:12])
    columns = 4 if len(shown) > 6 or len(shown) == 4 else min(len(shown), 3)
    rows = -(-len(shown) // columns)
    figure.set_size_inches(10, 3.6 + 2 * rows)
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[1.8] + [1] * rows)
    top, kind = (
        figure.add_subplot(grid[0, :]),
        f"{100 * level:g}% {'simultaneous' if simultaneous else 'pointwise'} band",
    )
    x = _position_axis(top, fitted, name, 10)
    for i, band in enumerate(own):
        top.plot(x, band.estimate, color=ORANGE, linewidth=0.8, alpha=0.8, label=None if i else "each series")
    top.axhline(0, color=GREY, linewidth=0.8)
    top.fill_between(
        x, mean.lower, mean.upper, color=BLUE, alpha=0.22, linewidth=0, label=f"{kind} ({fitted.band_name()})"
    )
    top.plot(x, mean.estimate, color=BLUE, linewidth=2.5, linestyle="--", label="mean curve")
    top.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0.2)
    panels: list[Axes] = []
    for place, i in enumerate(shown):
        axes = figure.add_subplot(grid[1 + place // columns, place % columns], sharey=panels[0] if panels else None)
        _position_axis(axes, fitted, name, 4)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.fill_between(x, own[i].lower, own[i].upper, color=ORANGE, alpha=0.22, linewidth=0)
        axes.plot(x, own[i].estimate, color=ORANGE, linewidth=1.8)
        axes.plot(x, mean.estimate, color=BLUE, linewidth=1.2, linestyle="--")
        axes.set_title(plain(labels[i][:30]), fontsize="medium")
        axes.tick_params(labelsize="small", labelleft=not place % columns)
        panels.append(axes)
    if len(shown) < len(labels):
        figure.supxlabel(f"The {len(shown)} of {len(labels)} series that depart most from the mean", fontsize="medium")
    figure.supylabel(_effect_label(fitted, name, per_sd), fontsize="medium", multialignment="center")


def residuals(figure: Figure, fitted: Fitted) -> None:
    figure.set_size_inches(10, 3.4)
    by_fit, by_time, quantiles = figure.subplots(1, 3)
    alignment, panel, values = fitted.alignment, fitted.model.panel, fitted.conditional.errors
    dots = _dots(len(values))
    by_fit.scatter(panel.y - values, values, **dots)
    by_fit.set(xlabel=plain(f"Fitted {fitted.response}"), ylabel="Residual")
    times = alignment.period_values
    times = times.astype("datetime64[D]") if alignment.times.kind == "date" else times
    by_time.scatter(times[panel.period], values, **dots)
    if len(values) > len(times) and len(times) <= 500:
        means = np.bincount(panel.period, values) / np.bincount(panel.period)
        by_time.plot(times, means, color=ORANGE, linewidth=1, label="mean of the period")
        by_time.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    by_time.set(xlabel=plain(", ".join(str(c.name) for c in alignment.rows.time_columns)), ylabel="Residual")
    if alignment.times.kind == "date":
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=5)
        by_time.xaxis.set(major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator))
    else:
        by_time.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    for axes in (by_fit, by_time):
        axes.axhline(0, color=GREY, linewidth=0.8)
    _qq(quantiles, fitted)


def _dots(size: int) -> dict[str, Any]:
    return {
        "s": 12 if size < 1000 else 4,
        "color": BLUE,
        "alpha": 0.55 if size < 1000 else 0.3,
        "linewidths": 0,
    }


def qq(figure: Figure, fitted: Fitted) -> None:
    figure.set_size_inches(4.4, 4)
    _qq(figure.subplots(), fitted)


def _qq(axes: Axes, fitted: Fitted) -> None:
    values = np.sort(standardized_residuals(fitted.conditional))
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    axes.scatter(ndtri((np.arange(len(values)) + 0.5) / len(values)), values, **_dots(len(values)))
    axes.set(xlabel="Normal quantile", ylabel="Standardized residual")


def trace(figure: Figure, fitted: Fitted) -> None:
    sample = fitted.sample
    if sample is None or sample.kind != "nuts":
        raise BayestfError("Only the draws of sample() have a trace.")
    shape, reported = sample.latent.shape[:2], fitted.reported_draws
    shown = {
        f"total effect of {name}": sample.latent[..., where].sum(axis=-1)
        for name, where in fitted.model.panel.design.slices.items()
    }
    # The first of each kind of parameter; ArviZ plots them all.
    kinds = {name.partition("[")[0]: name for name in reversed(reported) if not name.endswith("_snr")}
    shown |= {name: reported[name].reshape(shape) for name in reversed(kinds.values())}
    figure.set_size_inches(10, 1.3 * len(shown) + 0.5)
    grid = figure.subplots(len(shown), 2, width_ratios=(4, 1), sharey="row", sharex="col", squeeze=False)
    for (path, density), (name, chains) in zip(grid, shown.items(), strict=True):
        logged = name.endswith(("_smoothing", "_length")) and chains.min() > 0
        bins = (np.geomspace if logged else np.linspace)(chains.min(), chains.max(), 30)
        for i, chain in enumerate(chains):
            colour, line = _CHAINS[i % len(_CHAINS)]
            path.plot(chain, color=colour, linewidth=0.4, alpha=0.6)
            density.hist(chain, bins, orientation="horizontal", histtype="step", color=colour, linestyle=line)
        path.set_yscale("log" if logged else "linear")
        path.set_title(plain(name), loc="left", fontsize="medium")
    grid[-1, 0].set_xlabel("Draw (one line for each chain)")
    grid[-1, 1].set_xlabel("Count")
