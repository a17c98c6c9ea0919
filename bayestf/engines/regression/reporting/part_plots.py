"""Figures of curves that depend on something: on the driver's own value, or on a modifier."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayestf.core.arrays import Array
from bayestf.core.errors import count
from bayestf.core.wording import worded
from bayestf.data.drivers.kinds import step_word
from bayestf.engines.regression.reporting.curves import given_words
from bayestf.engines.regression.reporting.surfaces import SurfaceView
from bayestf.inference.uncertainty import Band
from bayestf.reporting.curves import Curve
from bayestf.reporting.plots.curves import band_label, draw_band, edges_of, positions_drawn
from bayestf.reporting.plots.style import GREY, plain
from bayestf.terms.modified import ModifiedPart

_LINES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
SURFACE_KINDS = ("exposure", "slices", "surface")


def draw_exposure(axes: Axes, view: SurfaceView, level: float, simultaneous: bool) -> None:
    """The effect summed over all positions, above a histogram of the values."""
    table, driver = view.exposure(None, None, None, level, simultaneous), view.slopes.driver
    counts, edges = np.histogram(view.part.windows, 40)
    axes.stairs(
        0.14 * counts / counts.max(),
        edges,
        fill=True,
        color=GREY,
        alpha=0.35,
        transform=axes.get_xaxis_transform(),
        label="values in the data",
    )
    axes.axhline(0, color=GREY, linewidth=0.8)
    label = f"{band_label(level, simultaneous)} ({view.slopes.band_name})"
    draw_band(axes, table.index.to_numpy(), Band(*table.to_numpy().T), label)
    lowest, highest = min(table["lower"].min(), 0), max(table["upper"].max(), 0)
    axes.set_ylim(lowest - 0.2 * (highest - lowest), highest + 0.04 * (highest - lowest))
    steps = count(len(driver.labels), step_word(driver))
    axes.set_xlabel(plain(f"{worded(view.name)}, throughout the window ({steps})"))
    axes.set_ylabel(plain(f"Change in {worded(view.outcome)}\nagainst {worded(view.name)} = {view.part.reference:.4g}"))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0.2)


def draw_slices(axes: Axes, curve: Curve, bands: dict[str, Band], effect: str, level: float) -> None:
    """Curves on one driver's axis, by their labels."""
    x, colours = curve.draw_axis(axes, 6), colormaps["cividis"](np.linspace(0, 0.8, len(bands)))
    axes.axhline(0, color=GREY, linewidth=0.8)
    for (label, band), colour, line in zip(bands.items(), colours, itertools.cycle(_LINES), strict=False):
        axes.fill_between(*positions_drawn(curve, x, band.lower, band.upper), color=colour, alpha=0.13, linewidth=0)
        axes.plot(
            *positions_drawn(curve, x, band.estimate),
            color=colour,
            linestyle=line,
            linewidth=1.8,
            marker="o" if len(x) < 4 else None,
            label=plain(label),
        )
    axes.set_ylabel(plain(effect))
    axes.set_title(f"With {band_label(level, False)}s", fontsize="medium")
    axes.legend(fontsize="small")


def draw_heat_map(
    axes: Axes, curve: Curve, rows: pd.Index, bands: Sequence[Band], level: float, seen: Array | None = None
) -> None:
    """Positions across and `rows` upwards. Cells that were not `seen` are blank, and negative ones are hatched."""
    estimate, _, lower, upper = np.transpose(bands, (1, 0, 2))
    estimate = estimate if seen is None else np.where(seen, estimate, np.nan)
    x, reach = edges_of(curve.draw_axis(axes, 6)), np.nanquantile(np.abs(estimate), 0.98)
    y = edges_of(rows.to_numpy() if rows.dtype.kind in "if" else np.arange(len(rows)))
    if rows.dtype.kind not in "if":
        axes.set_yticks(range(len(rows)), [plain(label)[:14] for label in rows])
    shades = axes.pcolormesh(x, y, estimate, cmap="RdBu_r", vmin=-reach, vmax=reach, rasterized=True)
    doubtful = np.where((lower > 0) | (upper < 0), np.nan, 1)
    axes.pcolormesh(x, y, doubtful, cmap="gray", vmin=0, vmax=1, alpha=0.72, rasterized=True)
    negative = np.ma.masked_where(~((upper < 0) & np.isfinite(estimate)), estimate)
    if negative.count():
        axes.pcolor(x, y, negative, hatch="///", facecolor="none", edgecolor=(0, 0, 0, 0.3), linewidth=0)
    axes.figure.colorbar(shades, ax=axes, shrink=0.85, extend="both")
    axes.set_ylabel(plain(worded(rows.name)))
    axes.set_title(f"Faded where the {100 * level:g}% band holds zero", fontsize="medium")


def draw_surface(figure: Figure, view: SurfaceView, kind: str, level: float, simultaneous: bool) -> None:
    """One of `SURFACE_KINDS`; or for any other kind, all three."""
    layout: Any = [[kind]] if kind in SURFACE_KINDS else [["exposure", "exposure"], ["slices", "surface"]]
    figure.set_size_inches((8, 4.2) if kind in SURFACE_KINDS else (10, 7.4))
    grid, step = figure.subplot_mosaic(layout), step_word(view.slopes.driver)
    if "exposure" in grid:
        draw_exposure(grid["exposure"], view, level, simultaneous)
    if "slices" in grid:
        bands = {given_words(view.name, float(value)): view.slice_at(value, level) for value in view.landmarks}
        effect = f"Change in {worded(view.outcome)}\nfor one {step}, against {view.part.reference:.4g}"
        draw_slices(grid["slices"], view.slopes, bands, effect, level)
    if "surface" in grid:
        values, windows = view.values(None, 40), view.part.windows
        half, column = (values[1] - values[0]) / 2, values.to_numpy()[:, None]
        seen = (column >= windows.min(axis=0) - half) & (column <= windows.max(axis=0) + half)
        draw_heat_map(
            grid["surface"], view.slopes, values, [view.slice_at(value, level) for value in values], level, seen
        )


def draw_modified(
    figure: Figure, parts: Sequence[ModifiedPart], curve_at: Callable[[Any], Curve], kind: str, level: float
) -> None:
    """A row for each modifier: the curve at several of its values, and by position and value."""
    kinds = [kind] if kind in SURFACE_KINDS else ["slices", "surface"]
    figure.set_size_inches(8 if len(kinds) == 1 else 10.5, 4 * len(parts))
    main = curve_at(None)
    for part, row in zip(parts, figure.subplots(len(parts), len(kinds), squeeze=False), strict=True):
        grid = dict(zip(kinds, row, strict=True))
        if "slices" in grid:
            bands = {
                given_words(part.modifier, own): curve_at(part.given(own)).band(level) for own in part.landmarks[:12]
            }
            draw_slices(grid["slices"], main, bands, main.effect_label, level)
        if "surface" in grid:
            values = part.grid(40)[0]
            draw_heat_map(
                grid["surface"], main, values, [curve_at(part.given(own)).band(level) for own in values], level
            )
