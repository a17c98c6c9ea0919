"""Figures of a state-space result."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayestf.core.wording import worded
from bayestf.engines.statespace.inference import tables
from bayestf.engines.statespace.inference.fitted import StateFitted
from bayestf.engines.statespace.reporting.axes import draw_time_axis
from bayestf.engines.statespace.reporting.curves import StateView
from bayestf.inference.serial import ljung_box
from bayestf.inference.uncertainty import Band
from bayestf.reporting.plots.curves import band_label, draw_band, draw_edges
from bayestf.reporting.plots.diagnostics import chains_of, draw_qq, draw_traces
from bayestf.reporting.plots.style import BLUE, GREY, MOST_PANELS, ORANGE, panels, plain, shared_legend


def _band(table: pd.DataFrame, name: str) -> Band:
    return Band(*table.loc[name].to_numpy().T)


def states(
    figure: Figure, fitted: StateFitted, name: object, level: float, uncertain: bool, simultaneous: bool
) -> None:
    """The trends of a factor analysis are rotated."""
    model, rotate = fitted.model, fitted.dfa and len(fitted.model.states) > 1 and not simultaneous
    table = tables.states_table(fitted, "smoothed", level, uncertain, rotate)
    names = model.states if name is None else [model.states[fitted.state(name)]]
    grid = panels(figure, list(map(worded, names)), sharey=False)
    for axes, own in zip(grid, names, strict=False):
        x = draw_time_axis(axes, model.data.axis)
        draw_band(axes, x, _band(table, own), f"{band_label(level, False)} ({fitted.band_name(uncertain)})")
        if simultaneous:
            draw_edges(axes, x, StateView.of(fitted, own, uncertain).band(level, True), "simultaneous band")
    figure.supylabel("Trend, after varimax rotation" if rotate else "Smoothed state", fontsize="medium")
    shared_legend(figure, grid)


def fits(
    figure: Figure,
    fitted: StateFitted,
    names: Sequence[str],
    level: float,
    uncertain: bool,
    ahead: Sequence[pd.DataFrame],
) -> None:
    """`ahead` holds a forecast's confidence and prediction intervals, if there is one."""
    data, grid = fitted.model.data, panels(figure, list(map(worded, names)), sharey=False)
    inner = tables.fitted_table(fitted, "smoothed", "confidence", level, uncertain)
    outer = tables.fitted_table(fitted, "smoothed", "prediction", level, uncertain)
    for axes, name in zip(grid, names, strict=False):
        x, later = np.split(draw_time_axis(axes, data.axis, len(ahead[0].loc[name]) if ahead else 0), [data.axis.size])
        label = f"{100 * level:g}% confidence band ({fitted.band_name(uncertain)})"
        draw_band(axes, x, _band(inner, name), label, points=False)
        draw_edges(axes, x, _band(outer, name), "prediction band")
        observed = data.y[:, data.names.index(name)]
        axes.plot(x, observed, ".", color="black", markersize=4 if len(x) < 500 else 1, label="observed")
        if ahead:
            draw_band(axes, later, _band(ahead[0], name), "forecast", ORANGE)
            draw_edges(axes, later, _band(ahead[1], name), None, ORANGE)
            if len(later) == 1:
                axes.plot(later.repeat(3), ahead[1].loc[name].iloc[0, [2, 0, 3]], "_-", color=ORANGE)
    shared_legend(figure, grid)


def data(figure: Figure, fitted: StateFitted, names: Sequence[str]) -> None:
    seen = fitted.model.data
    for axes, name in zip(panels(figure, list(map(worded, names)), sharey=False), names, strict=False):
        axes.plot(draw_time_axis(axes, seen.axis), seen.y[:, seen.names.index(name)], ".-", color=BLUE, linewidth=0.6)


def residuals(figure: Figure, fitted: StateFitted, names: Sequence[str]) -> None:
    table, shown = tables.residuals_frame(fitted, "innovations", True), names[:MOST_PANELS]
    figure.set_size_inches(10, 2 * len(shown) + 0.6)
    for (path, lagged, quantiles), name in zip(
        figure.subplots(len(shown), 3, width_ratios=(2, 1.3, 1), squeeze=False), shown, strict=True
    ):
        values, seen = table[name].to_numpy(), table[name].count()
        path.plot(draw_time_axis(path, fitted.model.data.axis), values, ".", color=BLUE, markersize=4)
        path.set_title(plain(f"{worded(name)[:40]}: standardized innovations"), fontsize="medium", loc="left")
        lags = min(max(seen // 3, 1), 20)
        lagged.vlines(np.arange(1, lags + 1), 0, ljung_box(values, lags)[0], color=BLUE, linewidth=2)
        lagged.axhspan(*np.array([-1.96, 1.96]) / np.sqrt(max(seen, 1)), color=GREY, alpha=0.15, linewidth=0)
        lagged.set(xlabel="Lag (grey: 95% of white noise)", ylabel="Autocorrelation")
        lagged.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        for axes in (path, lagged):
            axes.axhline(0, color=GREY, linewidth=0.8)
        draw_qq(quantiles, values[np.isfinite(values)])
        quantiles.set_ylabel("Innovation")


def loadings(figure: Figure, fitted: StateFitted, level: float) -> None:
    model, rotate = fitted.model, fitted.dfa and len(fitted.model.states) > 1
    table = tables.loadings_table(fitted, rotate, level)
    for axes, state in zip(panels(figure, list(map(worded, model.states)), sharey=False), model.states, strict=False):
        own, names = table.loc[state], [plain(worded(name)[:25]) for name in model.data.names]
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.hlines(range(len(names)), own["lower"], own["upper"], color=BLUE)
        axes.plot(own["estimate"], range(len(names)), "o", color=BLUE)
        axes.set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.5, -0.5))
        axes.set_xlabel(
            f"{'Rotated loading' if rotate else 'Loading'}, with {100 * level:g}% interval ({fitted.band_name()})"
        )
    figure.set_figheight(figure.get_figheight() * max(1, len(model.data.names) / 10))


def trace(figure: Figure, fitted: StateFitted) -> None:
    sample = chains_of(fitted.sample)
    # The first of each matrix; ArviZ plots them all.
    firsts = [own.start for own in fitted.model.slices.values() if own.stop > own.start]
    draw_traces(figure, {fitted.model.names[i]: sample.hyper[..., i] for i in firsts})
