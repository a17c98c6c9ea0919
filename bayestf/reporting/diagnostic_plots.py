"""Figures of residuals, of simulated data and of traces."""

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
from bayestf.core.records import Sample
from bayestf.inference.spread import fixed_rng
from bayestf.reporting.fitted import Fitted
from bayestf.reporting.plot_style import BLUE, GREY, ORANGE, plain
from bayestf.reporting.replicates import replicates
from bayestf.reporting.tables import standardized

_CHAINS = [(BLUE, "-"), (ORANGE, "--"), ("#222222", ":"), ("#5fa2ce", "-.")]


def residuals(figure: Figure, fitted: Fitted) -> None:
    figure.set_size_inches(10, 3.4)
    by_fit, by_time, quantiles = figure.subplots(1, 3)
    alignment, panel, values = fitted.alignment, fitted.model.panel, fitted.conditional.errors
    values, kind = (standardized(fitted), "Quantile residual") if fitted.model.family else (values, "Residual")
    dots = _dots(len(values))
    by_fit.scatter(fitted.conditional.linear, values, **dots)
    by_fit.set(xlabel=plain(f"Fitted {fitted.linear_name}"), ylabel=kind)
    times = alignment.period_values
    times = times.astype("datetime64[D]") if alignment.times.kind == "date" else times
    by_time.scatter(times[panel.period] if fitted.timed else alignment.used + 1, values, **dots)
    if len(values) > len(times) and 1 < len(times) <= 500:
        means = np.bincount(panel.period, values) / np.bincount(panel.period)
        by_time.plot(times, means, color=ORANGE, linewidth=1, label="mean of the period")
        by_time.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    when = ", ".join(str(column.name) for column in alignment.rows.time_columns)
    by_time.set(xlabel=plain(when or "Row"), ylabel=kind)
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
    draw_qq(axes, standardized(fitted))


def draw_qq(axes: Axes, values: Array) -> None:
    values = np.sort(values)
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    axes.scatter(ndtri((np.arange(len(values)) + 0.5) / len(values)), values, **_dots(len(values)))
    axes.set(xlabel="Normal quantile", ylabel="Standardized residual")


def predictive(figure: Figure, fitted: Fitted) -> None:
    """The data beside 200 simulated sets: their distribution, their spread, and their zeros or their largest value."""
    figure.set_size_inches(10, 3.4)
    whole, *others = figure.subplots(1, 3, width_ratios=(2, 1, 1))
    y, family, simulated = fitted.model.panel.y, fitted.model.family, replicates(fitted, 200, fixed_rng())
    low, high = np.quantile(np.append(y, simulated[:5]), [0.001, 0.995])
    edges = np.linspace(low, high, 26)
    if family and family.discrete:
        edges = np.arange(np.floor(low), high + (step := np.ceil((high - low + 1) / 25)) + 0.5, step) - 0.5
    counts = np.array([np.histogram(np.clip(values, low, high), edges)[0] for values in (y, *simulated)])
    lower, upper = np.quantile(counts[1:], [0.025, 0.975], axis=0)
    whole.stairs(upper, edges, baseline=lower, fill=True, color=BLUE, alpha=0.3, label="95% of simulations")
    whole.plot((edges[1:] + edges[:-1]) / 2, counts[0], "o", color=ORANGE, markersize=4, label="observed")
    whole.set(xlabel=plain(fitted.response), ylabel="Rows")
    whole.xaxis.set_major_locator(MaxNLocator(6, integer=bool(family and family.discrete)))
    whole.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, ncols=2)
    summaries: dict[str, Any] = {"Standard deviation": np.std}
    summaries |= {"Share of zeros": lambda v: np.mean(v == 0)} if (y == 0).any() else {"Largest value": np.max}
    for axes, (name, summary) in zip(others, summaries.items(), strict=True):
        values = np.array([summary(one) for one in simulated])
        axes.hist(np.clip(values, *np.quantile(values, [0.01, 0.99])), 20, color=BLUE, alpha=0.3)
        axes.axvline(summary(y), color=ORANGE)
        axes.set(xlabel=name, ylabel="Simulations")
        axes.xaxis.set_major_locator(MaxNLocator(3))


def trace(figure: Figure, fitted: Fitted) -> None:
    sample = chains_of(fitted.sample)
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
    names = fitted.model.panel.design.fixed_names[:5]
    draw_traces(figure, shown or {name: sample.latent[..., i] for i, name in enumerate(names)})


def chains_of(sample: Sample | None) -> Sample:
    if sample is None or sample.kind != "nuts":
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
        path.set_yscale("log" if logged else "linear")
        path.set_title(plain(name), loc="left", fontsize="medium")
    grid[-1, 0].set_xlabel("Draw (one line for each chain)")
    grid[-1, 1].set_xlabel("Count")
