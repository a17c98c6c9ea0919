"""Figures of curves, of surfaces and of their bands."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import MaxNLocator

from bayestf.core.arrays import Array
from bayestf.core.errors import capitalized
from bayestf.core.wording import worded
from bayestf.inference import timing
from bayestf.inference.timing import LIKELY, DatedWindow
from bayestf.inference.uncertainty import Band
from bayestf.reporting.curves import Curve, NamedBand
from bayestf.reporting.plots.style import BLUE, GREY, ORANGE, panels, plain, shared_legend

_COLOURS = {1: BLUE, -1: ORANGE}


def shade(axes: Axes, points: pd.DataFrame, values: Array, **colours: Any) -> Any:
    """Cells where the points lie on a grid, and dots where they do not."""
    (x, i), (y, j) = (np.unique(points.iloc[:, k], return_inverse=True) for k in (0, 1))
    axes.set(xlabel=plain(worded(points.columns[0])), ylabel=plain(worded(points.columns[1])))
    axes.xaxis.set_major_locator(MaxNLocator(3))
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    if min(len(x), len(y)) < 3 or len(x) * len(y) > 10 * len(values):
        return axes.scatter(x[i], y[j], c=values, s=np.clip(8000 / len(values), 2, 40), linewidths=0, **colours)
    grid = np.full((len(y), len(x)), np.nan)
    grid[j, i] = values
    return axes.pcolormesh(x, y, grid, shading="nearest", rasterized=True, **colours)


def draw_estimate_and_error(
    pair: Sequence[Axes], points: pd.DataFrame, band: Band, titles: Sequence[str], sites: Array | None, *, signed: bool
) -> None:
    """A `signed` estimate has its colours centred on zero. The `sites` are dots on the standard errors."""
    reach = np.abs(band.estimate).max()
    centred = {"vmin": -reach, "vmax": reach} if signed else {}
    shades = (
        shade(pair[0], points, band.estimate, cmap="cividis", **centred),
        shade(pair[1], points, band.se, cmap="Oranges"),
    )
    for axes, own, title in zip(pair, shades, titles, strict=True):
        axes.figure.colorbar(own, ax=axes, shrink=0.8)
        axes.set_title(title, fontsize="medium")
    if sites is not None and len(sites := np.unique(sites, axis=0)) <= 2000:
        pair[1].plot(*sites.T, ".", color="black", markersize=2, scalex=False, scaley=False)
    pair[1].tick_params(labelleft=False)
    pair[1].set_ylabel("")


def band_label(level: float, simultaneous: bool) -> str:
    return f"{100 * level:g}% {'simultaneous' if simultaneous else 'pointwise'} band"


def draw_band(axes: Axes, x: Array, band: Band, label: str | None, colour: str = BLUE, *, points: bool = True) -> None:
    """A short curve has its `points` marked."""
    axes.fill_between(x, band.lower, band.upper, color=colour, alpha=0.22, linewidth=0, label=label)
    axes.plot(
        x, band.estimate, color=colour, linewidth=2, marker="o" if points and len(x) <= 36 else None, markersize=3
    )


def draw_edges(axes: Axes, x: Array, band: Band, label: str | None, colour: str = BLUE) -> None:
    axes.plot(x, band.lower, color=colour, linewidth=0.9, linestyle="--", label=label)
    axes.plot(x, band.upper, color=colour, linewidth=0.9, linestyle="--")


def edges_of(centres: Array) -> Array:
    """Of the cells around these points."""
    halves = np.diff(centres) / 2 if len(centres) > 1 else np.array([0.5])
    between = centres[:-1] + halves[: len(centres) - 1]
    return np.concatenate([[centres[0] - halves[0]], between, [centres[-1] + halves[-1]]])


def positions_drawn(curve: Curve, x: Array, *values: Array) -> Any:
    """The points of a line through these values; or of steps, each as wide as its position."""
    if not curve.is_stepped:
        return x, *values
    return edges_of(x).repeat(2)[1:-1], *(np.repeat(own, 2) for own in values)


def _mark_windows(axes: Axes, x: Array, band: Band, label: str) -> None:
    half = np.diff(x).min() / 2 if len(x) > 1 else 0.5
    for i, stretch in enumerate(timing.stretches(band)):
        axes.plot(
            [x[stretch.start] - half, x[stretch.stop - 1] + half],
            [0.985 if band.estimate[stretch.start] > 0 else 0.015] * 2,
            color=ORANGE,
            linewidth=5,
            solid_capstyle="butt",
            transform=axes.get_xaxis_transform(),
            label=None if i else label,
        )


def _draw_curve(axes: Axes, curve: Curve, band: Band, label: str, most_ticks: int) -> Array:
    x = curve.draw_axis(axes, most_ticks)
    if curve.has_windows:
        axes.axhline(0, color=GREY, linewidth=0.8)
    if curve.is_stepped:
        axes.fill_between(*positions_drawn(curve, x, band.lower, band.upper), color=BLUE, alpha=0.22, lw=0, label=label)
        axes.plot(x, band.estimate, "o", color=BLUE, markersize=4.5 if len(x) <= 36 else 2.5)
    else:
        draw_band(axes, x, band, label)
    axes.margins(y=0.08)
    return x


def _draw_one_band(axes: Axes, curve: Curve, level: float, simultaneous: bool, most_ticks: int) -> None:
    band, label = curve.band(level, simultaneous), band_label(level, simultaneous)
    x = _draw_curve(axes, curve, band, f"{label} ({curve.band_name})", most_ticks)
    if curve.marks_windows:
        _mark_windows(axes, x, band, f"{label.partition(' ')[2]} excludes zero")


def _points(curve: Curve) -> pd.DataFrame:
    """A slope's own axis, which comes second, runs across."""
    points = curve.positions.to_frame()
    return points.iloc[:, ::-1] if curve.sites is None else points


def _draw_surface(pair: list[Axes], curve: Curve, title: str, level: float, simultaneous: bool) -> None:
    band, points = curve.band(level, simultaneous), _points(curve)
    titles = [
        plain(f"{curve.effect_label} ({title})" if title else curve.effect_label),
        f"Standard error ({curve.band_name})",
    ]
    if curve.marks_windows:
        titles[1] += f". Marks on the left:\nthe {band_label(level, simultaneous)} excludes zero"
    draw_estimate_and_error(pair, points, band, titles, curve.sites, signed=True)
    if curve.marks_windows:
        for sure, mark, ink in ((band.lower > 0, "+", "black"), (band.upper < 0, "_", "white")):
            pair[0].plot(*points[sure].to_numpy().T, mark, color=ink, markersize=2, markeredgewidth=0.5)


def _draw_with_timing(figure: Figure, place: SubplotSpec, curve: Curve, level: float, simultaneous: bool) -> Axes:
    """It returns the curve's own axes."""
    windows = [window for window in curve.dated_windows(level) if window.probability >= LIKELY][:4]
    grid = place.subgridspec(3, 1, height_ratios=[3, 1.2, 0.2 + 0.6 * max(len(windows), 1)])
    top = figure.add_subplot(grid[0])
    middle, bottom = (figure.add_subplot(grid[i], sharex=top) for i in (1, 2))
    _draw_one_band(top, curve, level, simultaneous, 10)
    x = curve.draw_axis(bottom, 10)
    draw_probability(middle, curve, x)
    draw_dates(bottom, curve, x, windows, level)
    for axes in (top, middle):
        axes.tick_params(labelbottom=False)
        axes.set_xlabel("")
    return top


def draw_curves(figure: Figure, curves: Sequence[tuple[str, Curve]], level: float, simultaneous: bool) -> None:
    """Each with its title: one below another, or side by side if they are the groups' versions of one curve."""
    first = curves[0][1]
    if (
        len(curves) > 1
        and not (first.is_surface or first.shows_timing)
        and all(curve.name == first.name for _, curve in curves)
    ):
        grid = panels(figure, [title for title, _ in curves], sharey=True)
        for axes, (_, curve) in zip(grid, curves, strict=False):
            _draw_one_band(axes, curve, level, simultaneous, 5)
        _label_grid(figure, grid, first)
        return

    heights = [6.4 if curve.shows_timing and not curve.is_surface else 3.9 for _, curve in curves]
    figure.set_size_inches(10 if any(curve.is_surface for _, curve in curves) else 8, sum(heights))
    rows = figure.add_gridspec(len(curves), height_ratios=heights)
    for row, (title, curve) in enumerate(curves):
        if curve.is_surface:
            halves = rows[row].subgridspec(1, 2)
            _draw_surface([figure.add_subplot(halves[i]) for i in (0, 1)], curve, title, level, simultaneous)
            continue
        if curve.shows_timing:
            axes = _draw_with_timing(figure, rows[row], curve, level, simultaneous)
        else:
            _draw_one_band(axes := figure.add_subplot(rows[row]), curve, level, simultaneous, 10)
        axes.set_ylabel(plain(f"{curve.effect_label} ({title})" if title else curve.effect_label))
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0.2)


def draw_bands(figure: Figure, bands: list[NamedBand], level: float) -> None:
    """A panel for each band of one curve."""
    curve = bands[0].curve
    grid = panels(figure, [capitalized(band.label) for band in bands], sharey=True)
    if curve.is_surface:
        widths = [band.pointwise.upper - band.pointwise.lower for band in bands]
        for axes, width in zip(grid, widths, strict=False):
            shades = shade(axes, _points(curve), width, cmap="Greys", vmin=0, vmax=np.max(widths))
        figure.colorbar(
            shades, ax=grid, label=plain(f"Width of the {band_label(level, False)} of {worded(curve.name)}")
        )
        return
    for axes, band in zip(grid, bands, strict=False):
        x = _draw_curve(axes, curve, band.pointwise, band_label(level, False), 5 if len(grid) > 1 else 10)
        drawn, *outer = positions_drawn(curve, x, *band.simultaneous)
        draw_edges(axes, drawn, Band(*outer), band_label(level, True))
        if curve.marks_windows:
            _mark_windows(axes, x, band.simultaneous, "simultaneous band excludes zero")
    _label_grid(figure, grid, curve)


def _label_grid(figure: Figure, grid: list[Axes], curve: Curve) -> None:
    shared_legend(figure, grid)
    figure.supylabel(plain(curve.effect_label), fontsize="medium", multialignment="center")


def draw_probability(axes: Axes, curve: Curve, x: Array) -> None:
    """Negative effects hang downwards."""
    for sign, chances, word in zip((1, -1), timing.probabilities(curve.draws), ("positive", "negative"), strict=True):
        axes.fill_between(x, sign * chances, step="mid", color=_COLOURS[sign], alpha=0.6, linewidth=0, label=word)
        axes.axhline(sign * 0.95, color=GREY, linewidth=0.6, linestyle=":")
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set_yticks([-1, 0, 1], ["1", "0", "1"])
    axes.set(ylim=(-1.05, 1.05), ylabel="Probability\nof an effect")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0, fontsize="small")


def draw_dates(axes: Axes, curve: Curve, x: Array, windows: list[DatedWindow], level: float) -> None:
    """A row for each window: a bar from its start to its end, and the intervals of those and of its peak."""
    labels = [f"{label:.4g}" if isinstance(label, float) else plain(label) for label in curve.positions]
    for row, window in enumerate(windows):
        colour, places = _COLOURS[window.sign], (window.start, window.peak, window.end)
        axes.plot(
            x[[window.start.estimate, window.end.estimate]],
            [row, row],
            color=colour,
            alpha=0.25,
            linewidth=17,
            solid_capstyle="butt",
        )
        for shift, place, marker in zip((-0.13, 0, 0.13), places, ">o<", strict=True):
            axes.plot(x[[place.lower, place.upper]], [row + shift] * 2, color=colour, linewidth=1.2)
            axes.plot(x[place.estimate], row + shift, marker, color=colour, markersize=5)
        dates = [
            f"{word} {labels[place.estimate]} ({labels[place.lower]} to {labels[place.upper]})"
            for word, place in zip(("start", "peak", "end"), places, strict=True)
        ]
        axes.text(
            0.01,
            row - 0.3,
            ",  ".join(dates),
            transform=axes.get_yaxis_transform(),
            fontsize="x-small" if len(labels[0]) > 6 else "small",
        )
    if not windows:
        axes.text(0.5, 0.5, "No window is likely", transform=axes.transAxes, ha="center", va="center", color=GREY)
    axes.set_yticks(np.arange(len(windows)), [str(row + 1) for row in range(len(windows))])
    axes.set(ylim=(max(len(windows), 1) - 0.6, -0.65), ylabel=f"Window\n({100 * level:g}%)")
