"""The panels beneath a curve that say when it acts: each position's probability, and the windows' dates."""

import numpy as np
from matplotlib.axes import Axes

from bayestf.core.arrays import Array
from bayestf.inference import timing
from bayestf.inference.timing import DatedWindow
from bayestf.reporting.curves import Curve
from bayestf.reporting.plots.style import BLUE, GREY, ORANGE, plain

_COLOURS = {1: BLUE, -1: ORANGE}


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
