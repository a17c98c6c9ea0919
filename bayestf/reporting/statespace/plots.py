"""Figures of a state-space result."""

from collections.abc import Sequence

import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bayestf.core.arrays import Array
from bayestf.data.axis import TimeAxis
from bayestf.inference.serial import ljung_box
from bayestf.reporting.bands import NamedBand
from bayestf.reporting.diagnostic_plots import chains_of, draw_qq, draw_traces
from bayestf.reporting.plot_style import BLUE, GREY, ORANGE, plain
from bayestf.reporting.statespace import tables
from bayestf.reporting.statespace.fitted import StateFitted

_MOST = 12


def _panels(figure: Figure, names: Sequence[str], *, sharey: bool = False) -> list[Axes]:
    shown = min(len(names), _MOST)
    columns = 1 if shown < 3 else 2 if shown < 7 else 3
    rows = -(-shown // columns)
    figure.set_size_inches(8 if columns == 1 else 10, max(2.3 * rows + 0.6, 3.8))
    grid = list(figure.subplots(rows, columns, squeeze=False, sharey=sharey).ravel())
    for axes, name in zip(grid, names, strict=False):
        axes.set_title(plain(name[:40]), fontsize="medium", loc="left")
    for axes in grid[shown:]:
        axes.set_visible(False)
    if shown < len(names):
        figure.supxlabel(f"The first {shown} of {len(names)}. Give a name for another.", fontsize="medium")
    return grid[:shown]


def _times(axes: Axes, axis: TimeAxis, extra: int = 0) -> Array:
    index = axis.index(0, axis.size + extra)
    axes.set_xlabel(plain(axis.name))
    if isinstance(index, pd.DatetimeIndex):
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=6)
        axes.xaxis.set(major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator))
        return index.to_numpy()
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=axis.kind != "number"))
    if axis.kind != "label":
        return index.to_numpy()
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: plain(index[int(x)][:12]) if 0 <= x < len(index) else ""))
    return np.arange(len(index))


def _band(axes: Axes, x: Array, table: pd.DataFrame, label: str, colour: str = BLUE) -> None:
    axes.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.22, linewidth=0, label=label)
    axes.plot(x, table["estimate"], color=colour, linewidth=1.8, linestyle="-" if colour == BLUE else "-.")


def _edges(axes: Axes, x: Array, lower: Array, upper: Array, label: str | None, colour: str = BLUE) -> None:
    for edge, text in ((lower, label), (upper, None)):
        axes.plot(x, edge, color=colour, linewidth=0.8, linestyle="--", label=text)


def _legend(figure: Figure, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)


def states(
    figure: Figure, fitted: StateFitted, name: object, level: float, uncertain: bool, simultaneous: bool
) -> None:
    """The trends of a factor analysis are rotated."""
    model, rotate = fitted.model, fitted.dfa and len(fitted.model.states) > 1 and not simultaneous
    table = tables.states_table(fitted, "smoothed", level, uncertain, rotate)
    names = model.states if name is None else [model.states[fitted.state(name)]]
    for axes, own in zip(panels := _panels(figure, names), names, strict=False):
        x = _times(axes, model.data.axis)
        _band(axes, x, table.loc[own], f"{100 * level:g}% pointwise band ({fitted.band_name(uncertain)})")
        if simultaneous:
            _edges(
                axes,
                x,
                *tables.state_band(fitted, model.states.index(own), level, uncertain).simultaneous[2:],
                "simultaneous band",
            )
    figure.supylabel("Trend, after varimax rotation" if rotate else "Smoothed state", fontsize="medium")
    _legend(figure, panels[0])


def fits(
    figure: Figure,
    fitted: StateFitted,
    names: Sequence[str],
    level: float,
    uncertain: bool,
    ahead: Sequence[pd.DataFrame] = (),
) -> None:
    """`ahead` holds a forecast's confidence and prediction intervals."""
    data = fitted.model.data
    inner, outer = (
        tables.fitted_table(fitted, "smoothed", kind, level, uncertain) for kind in ("confidence", "prediction")
    )
    for axes, name in zip(panels := _panels(figure, names), names, strict=False):
        x, later = np.split(_times(axes, data.axis, len(ahead[0].loc[name]) if ahead else 0), [data.axis.size])
        _band(axes, x, inner.loc[name], f"{100 * level:g}% confidence band ({fitted.band_name(uncertain)})")
        _edges(axes, x, outer.loc[name, "lower"], outer.loc[name, "upper"], "prediction band")
        axes.plot(
            x,
            data.y[:, data.names.index(name)],
            ".",
            color="black",
            markersize=4 if len(x) < 500 else 1,
            label="observed",
        )
        if ahead:
            _band(axes, later, ahead[0].loc[name], "forecast", ORANGE)
            _edges(axes, later, ahead[1].loc[name, "lower"], ahead[1].loc[name, "upper"], None, ORANGE)
            if len(later) == 1:
                axes.plot(later.repeat(3), ahead[1].loc[name].iloc[0, [2, 0, 3]], "_-", color=ORANGE)
    _legend(figure, panels[0])


def residuals(figure: Figure, fitted: StateFitted, names: Sequence[str]) -> None:
    table, shown = tables.residuals_frame(fitted, "innovations", True), names[:_MOST]
    figure.set_size_inches(10, 2 * len(shown) + 0.6)
    for (path, lagged, quantiles), name in zip(
        figure.subplots(len(shown), 3, width_ratios=(2, 1.3, 1), squeeze=False), shown, strict=True
    ):
        values, seen = table[name].to_numpy(), table[name].count()
        path.plot(_times(path, fitted.model.data.axis), values, ".", color=BLUE, markersize=4)
        path.set_title(plain(f"{name[:40]}: standardized innovations"), fontsize="medium", loc="left")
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
    for axes, state in zip(_panels(figure, model.states), model.states, strict=False):
        own, names = table.loc[state], [plain(name[:25]) for name in model.data.names]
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


def bands(figure: Figure, fitted: StateFitted, name: str, named: list[NamedBand], level: float) -> None:
    panels = _panels(figure, [band.label[0].upper() + band.label[1:] for band in named], sharey=True)
    for axes, band in zip(panels, named, strict=False):
        x = _times(axes, fitted.model.data.axis)
        _band(axes, x, pd.DataFrame(band.pointwise._asdict()), f"{100 * level:g}% pointwise band")
        _edges(axes, x, *band.simultaneous[2:], f"{100 * level:g}% simultaneous band")
    figure.supylabel(plain(f"State {name}"), fontsize="medium")
    _legend(figure, panels[0])
