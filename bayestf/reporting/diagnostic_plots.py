"""Figures of residuals and of traces."""

from collections.abc import Mapping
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
from bayestf.inference.diagnostics import standardized_residuals
from bayestf.reporting.fitted import Fitted
from bayestf.reporting.plot_style import BLUE, GREY, ORANGE, plain

_CHAINS = [(BLUE, "-"), (ORANGE, "--"), ("#222222", ":"), ("#5fa2ce", "-.")]


def residuals(figure: Figure, fitted: Fitted) -> None:
    figure.set_size_inches(10, 3.4)
    by_fit, by_time, quantiles = figure.subplots(1, 3)
    alignment, panel, values = fitted.alignment, fitted.model.panel, fitted.conditional.errors
    dots = _dots(len(values))
    by_fit.scatter(panel.y - values, values, **dots)
    by_fit.set(xlabel=plain(f"Fitted {fitted.response}"), ylabel="Residual")
    times = alignment.period_values
    times = times.astype("datetime64[D]") if alignment.times.kind == "date" else times
    by_time.scatter(times[panel.period] if fitted.timed else alignment.used + 1, values, **dots)
    if len(values) > len(times) and 1 < len(times) <= 500:
        means = np.bincount(panel.period, values) / np.bincount(panel.period)
        by_time.plot(times, means, color=ORANGE, linewidth=1, label="mean of the period")
        by_time.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    when = ", ".join(str(column.name) for column in alignment.rows.time_columns)
    by_time.set(xlabel=plain(when or "Row"), ylabel="Residual")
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
    draw_qq(axes, standardized_residuals(fitted.conditional))


def draw_qq(axes: Axes, values: Array) -> None:
    values = np.sort(values)
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    axes.scatter(ndtri((np.arange(len(values)) + 0.5) / len(values)), values, **_dots(len(values)))
    axes.set(xlabel="Normal quantile", ylabel="Standardized residual")


def trace(figure: Figure, fitted: Fitted) -> None:
    sample = fitted.sample
    if sample is None or sample.kind != "nuts":
        raise BayestfError("Only the draws of sample() have a trace.")
    shape, reported = sample.latent.shape[:2], fitted.reported_draws
    slices = fitted.model.panel.design.slices
    shown = {f"total effect of {name}": sample.latent[..., slices[name]].sum(axis=-1) for name in fitted.names}
    # The first of each kind of parameter; ArviZ plots them all.
    kinds = {
        name.partition("[")[0]: name
        for name in reversed(reported)
        if not name.endswith("_snr") and np.ptp(reported[name])
    }
    shown |= {name: reported[name].reshape(shape) for name in reversed(kinds.values())}
    draw_traces(figure, shown)


def draw_traces(figure: Figure, shown: Mapping[str, Array]) -> None:
    """Each quantity is (chains, draws)."""
    figure.set_size_inches(10, 1.3 * len(shown) + 0.5)
    grid = figure.subplots(len(shown), 2, width_ratios=(4, 1), sharey="row", sharex="col", squeeze=False)
    for (path, density), (name, chains) in zip(grid, shown.items(), strict=True):
        logged = name.endswith(("_smoothing", "_length", "range", "nu")) and chains.min() > 0
        bins = (np.geomspace if logged else np.linspace)(chains.min(), chains.max(), 30)
        for i, chain in enumerate(chains):
            colour, line = _CHAINS[i % len(_CHAINS)]
            path.plot(chain, color=colour, linewidth=0.4, alpha=0.6)
            density.hist(chain, bins, orientation="horizontal", histtype="step", color=colour, linestyle=line)
        path.set_yscale("log" if logged else "linear")
        path.set_title(plain(name), loc="left", fontsize="medium")
    grid[-1, 0].set_xlabel("Draw (one line for each chain)")
    grid[-1, 1].set_xlabel("Count")
