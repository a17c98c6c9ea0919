"""Figures of curves and their bands."""

import calendar
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.data.drivers import Lags, Window
from bayestf.data.record import DAYS_BEFORE_MONTH
from bayestf.inference import features
from bayestf.inference.spread import Band
from bayestf.reporting import tables
from bayestf.reporting.bands import NamedBand
from bayestf.reporting.fitted import Fitted
from bayestf.reporting.maps import estimate_and_error, shade
from bayestf.reporting.plot_style import BLUE, GREY, ORANGE, plain
from bayestf.reporting.text import step_word


def _position_axis(axes: Axes, fitted: Fitted, name: str, most_ticks: int) -> Array:
    """Label the axis in the user's dates, lags or columns, and return where each position lies on it."""
    if name in fitted.smooths:
        seen = np.unique(fitted.smooths[name].seen)
        marks = seen[:: 1 + len(seen) // 1000]
        axes.plot(marks, 0 * marks, "|", color=GREY, markersize=9, alpha=0.6, transform=axes.get_xaxis_transform())
        axes.set_xlabel(plain(fitted.smooths[name].covariates[0]))
        axes.xaxis.set_major_locator(MaxNLocator(most_ticks))
        return tables.positions(fitted, name).to_numpy()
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


def draw_band(axes: Axes, x: Array, band: Band, label: str) -> None:
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.fill_between(x, band.lower, band.upper, color=BLUE, alpha=0.22, linewidth=0, label=label)
    axes.plot(x, band.estimate, color=BLUE, linewidth=2, marker="o" if len(x) <= 36 else None, markersize=3)


def mark_windows(axes: Axes, x: Array, band: Band, label: str) -> None:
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
    if name in fitted.smooths:
        return plain(f"{name}: effect on {fitted.linear_name}")
    driver = fitted.driver(name)
    subject = f"{name} × {driver.times}" if driver.times else name
    unit = "standard deviation" if per_sd else "unit"
    where = "" if fitted.series is None else f" ({fitted.model.panel.series_labels[fitted.series][:30]})"
    return plain(f"Change in {fitted.linear_name}{where}\nper {unit} of {subject} in one {step_word(driver)}")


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
        raise BayestfError('The model has no driver or smooth, so no curve to plot. Try plot(kind="residuals").')
    figure.set_size_inches(8, 3.9 * len(names))
    grid = figure.add_gridspec(len(names))
    for i, name in enumerate(names):
        place, shown = grid[i], tables.curve_band(fitted, name, level, simultaneous, band, per_sd)
        if (points := tables.positions(fitted, name)).nlevels > 1:
            halves = place.subgridspec(1, 2)
            pair = [figure.add_subplot(halves[half]) for half in (0, 1)]
            titles = (_effect_label(fitted, name, per_sd), f"Standard error ({fitted.band_name(band)})")
            estimate_and_error(pair, points.to_frame(), shown, titles, fitted.smooths[name].seen, signed=True)
            continue
        axes = figure.add_subplot(place)
        x = _position_axis(axes, fitted, name, 10)
        kind = "simultaneous" if simultaneous else "pointwise"
        draw_band(axes, x, shown, f"{100 * level:g}% {kind} band ({fitted.band_name(band)})")
        if name not in fitted.smooths:
            mark_windows(axes, x, shown, f"{kind} band excludes zero")
        axes.margins(y=0.08)
        axes.set_ylabel(_effect_label(fitted, name, per_sd))
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0.2)


def bands(figure: Figure, fitted: Fitted, name: str, named: list[NamedBand], level: float) -> None:
    columns = 2 if len(named) in (2, 4) else min(len(named), 3)
    rows = -(-len(named) // columns)
    figure.set_size_inches(max(3.4 * columns + 0.6, 8), max(2.7 * rows + 0.8, 4.2))
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes in grid[len(named) :]:
        axes.set_visible(False)
    if (points := tables.positions(fitted, name)).nlevels > 1:
        widths = [band.pointwise.upper - band.pointwise.lower for band in named]
        for axes, band, width in zip(grid, named, widths, strict=False):
            shades = shade(axes, points.to_frame(), width, cmap="Greys", vmin=0, vmax=np.max(widths))
            axes.set_title(band.label[0].upper() + band.label[1:], fontsize="medium")
        figure.colorbar(shades, ax=grid, label=plain(f"Width of the {100 * level:g}% pointwise band of {name}"))
        return
    for axes, (label, pointwise, simultaneous, _) in zip(grid, named, strict=False):
        x = _position_axis(axes, fitted, name, 5 if columns > 1 else 10)
        draw_band(axes, x, pointwise, f"{100 * level:g}% pointwise band")
        for edge, text in (
            (simultaneous.lower, f"{100 * level:g}% simultaneous band"),
            (simultaneous.upper, None),
        ):
            axes.plot(x, edge, color=BLUE, linewidth=0.9, linestyle="--", label=text)
        if name not in fitted.smooths:
            mark_windows(axes, x, simultaneous, "simultaneous band excludes zero")
        axes.margins(y=0.08)
        axes.set_title(label[0].upper() + label[1:], fontsize="medium")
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
