"""The Q-Q plots and traces of every engine."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.records import Sample
from bayestf.reporting.plots.style import BLUE, GREY, ORANGE, log_scale, plain

_CHAINS = [(BLUE, "-"), (ORANGE, "--"), ("#222222", ":"), ("#5fa2ce", "-.")]


def dot_style(size: int) -> dict[str, Any]:
    return {
        "s": 12 if size < 1000 else 4,
        "color": BLUE,
        "alpha": 0.55 if size < 1000 else 0.3,
        "linewidths": 0,
    }


def draw_qq(axes: Axes, values: Array) -> None:
    values = np.sort(values)
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    axes.scatter(ndtri((np.arange(len(values)) + 0.5) / len(values)), values, **dot_style(len(values)))
    axes.set(xlabel="Normal quantile", ylabel="Standardized residual")


def chains_of(sample: Sample | None) -> Sample:
    if sample is None or not sample.is_posterior:
        raise BayestfError("Only the draws of sample() have a trace.")
    return sample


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
        if logged:
            log_scale(path)
        path.set_title(plain(name), loc="left", fontsize="medium")
    grid[-1, 0].set_xlabel("Draw (one line for each chain)")
    grid[-1, 1].set_xlabel("Count")
