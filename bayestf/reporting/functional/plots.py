"""Figures of a functional regression."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayestf.inference.spread import Band
from bayestf.reporting.bands import NamedBand
from bayestf.reporting.diagnostic_plots import chains_of, draw_qq, draw_traces
from bayestf.reporting.functional import subjects
from bayestf.reporting.functional.fitted import FunctionalFitted
from bayestf.reporting.maps import shade
from bayestf.reporting.plot_style import BLUE, GREY, ORANGE, plain
from bayestf.reporting.plots import draw_band, mark_windows

_LINES = [(BLUE, "-"), (ORANGE, "--"), ("#222222", ":"), ("#5fa2ce", "-."), (GREY, "-")]


def _panels(figure: Figure, titles: list[str], *, sharey: bool = True) -> list[Axes]:
    columns = 2 if len(titles) in (2, 4) else min(len(titles), 3)
    rows = -(-len(titles) // columns)
    figure.set_size_inches(8 if columns == 1 else 10, max(2.7 * rows + 0.8, 4))
    grid = list(figure.subplots(rows, columns, sharey=sharey, squeeze=False).ravel())
    for axes, title in zip(grid, titles, strict=False):
        axes.set_title(plain(title[:60]), fontsize="medium")
    for axes in grid[len(titles) :]:
        axes.set_visible(False)
    return grid[: len(titles)]


def _legend(figure: Figure, panels: list[Axes]) -> None:
    entries = {text: handle for axes in panels for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=5)


def _effect(fitted: FunctionalFitted, name: str) -> str:
    if name != fitted.name:
        return plain(f"{name}: effect on {fitted.response}")
    return plain(f"Change in {fitted.response} per unit of {name}\nover one unit of {fitted.subjects.study.curves.at}")


def curves(
    figure: Figure, fitted: FunctionalFitted, name: str, named: dict[str, pd.DataFrame], kind: str, level: float
) -> None:
    """`named` holds tables of β by title, and `kind` names their band."""
    if next(iter(named.values())).index.nlevels > 1:
        figure.set_size_inches(10, 4.3 * len(named))
        for pair, (title, table) in zip(figure.subplots(len(named), 2, squeeze=False), named.items(), strict=True):
            _surface(
                pair, table, _effect(fitted, name) + plain(f" ({title})" * bool(title)), f"{100 * level:g}% {kind}"
            )
        return
    for axes, table in zip(panels := _panels(figure, list(named)), named.values(), strict=True):
        x, band = table.index.to_numpy(float), Band(*table.to_numpy().T)
        draw_band(axes, x, band, f"{100 * level:g}% {kind}")
        if name != "Intercept":
            mark_windows(axes, x, band, "the band excludes zero")
        axes.margins(y=0.08)
        axes.set_xlabel(plain(table.index.name))
    figure.supylabel(_effect(fitted, name), fontsize="medium", multialignment="center")
    _legend(figure, panels)


def _surface(pair: list[Axes], table: pd.DataFrame, title: str, kind: str) -> None:
    points, reach = table.index.to_frame().iloc[:, ::-1], table["estimate"].abs().max()
    colours = [{"cmap": "cividis", "vmin": -reach, "vmax": reach}, {"cmap": "Oranges"}]
    for axes, column, colour in zip(pair, ("estimate", "se"), colours, strict=True):
        axes.figure.colorbar(shade(axes, points, table[column].to_numpy(), **colour), ax=axes, shrink=0.8)
    for sure, mark, ink in ((table["lower"] > 0, "+", "black"), (table["upper"] < 0, "_", "white")):
        pair[0].plot(*points[sure].to_numpy().T, mark, color=ink, markersize=2, markeredgewidth=0.5)
    pair[0].set_title(title, fontsize="medium")
    pair[1].set_title(f"Standard error. Marks on the left: the\n{kind} excludes zero", fontsize="medium")


def bands(figure: Figure, fitted: FunctionalFitted, index: pd.Index, named: list[NamedBand], level: float) -> None:
    panels = _panels(figure, [band.label[0].upper() + band.label[1:] for band in named])
    if index.nlevels > 1:
        widths = [band.pointwise.upper - band.pointwise.lower for band in named]
        for axes, width in zip(panels, widths, strict=True):
            shades = shade(axes, index.to_frame().iloc[:, ::-1], width, cmap="Greys", vmin=0, vmax=np.max(widths))
        figure.colorbar(shades, ax=panels, label=f"Width of the {100 * level:g}% pointwise band of β")
        return
    for axes, (_, pointwise, simultaneous, _) in zip(panels, named, strict=True):
        draw_band(axes, x := index.to_numpy(float), pointwise, f"{100 * level:g}% pointwise band")
        for edge, text in zip(simultaneous[2:], (f"{100 * level:g}% simultaneous band", None), strict=True):
            axes.plot(x, edge, color=BLUE, linewidth=0.9, linestyle="--", label=text)
        mark_windows(axes, x, simultaneous, "simultaneous band excludes zero")
        axes.margins(y=0.08)
        axes.set_xlabel(plain(index.name))
    figure.supylabel(_effect(fitted, fitted.name), fontsize="medium", multialignment="center")
    _legend(figure, panels)


def denoised(figure: Figure, fitted: FunctionalFitted, wanted: object, level: float) -> None:
    """By default six subjects, from the lowest first score to the highest."""
    labels, cohort, basis = fitted.subjects.labels, fitted.model.cohort, fitted.model.settled.basis
    if wanted is None:
        order = np.argsort(subjects.scores_table(fitted.point_fit())[1].to_numpy())
        wanted = [labels[i] for i in order[np.linspace(0, len(order) - 1, 6).astype(int)]]
    table = subjects.denoised_table(fitted, wanted, level)
    shown = list(table.index.unique(0)[:12])
    for axes, name in zip(panels := _panels(figure, shown), shown, strict=True):
        own, seen = table.loc[name], cohort.curves.take(np.array([place := labels.index(name)]))
        axes.plot(basis.points, basis.means[cohort.group[place]], color=GREY, linestyle="--", label="mean curve")
        axes.fill_between(
            own.index, own["lower"], own["upper"], color=BLUE, alpha=0.22, linewidth=0, label=f"{100 * level:g}% band"
        )
        axes.plot(seen.positions[seen.place], seen.values, ".", color="black", markersize=3, label="observed")
        axes.plot(own["estimate"], color=BLUE, label="denoised")
        axes.set_xlabel(plain(own.index.name))
    figure.supylabel(plain(fitted.name), fontsize="medium")
    _legend(figure, panels)


def eigenfunctions(figure: Figure, fitted: FunctionalFitted) -> None:
    basis, (first, second) = (
        fitted.model.settled.basis,
        _panels(figure, ["The first eigenfunctions", "Their scores"], sharey=False),
    )
    for k, (values, (colour, line)) in enumerate(zip(basis.functions.T, _LINES, strict=False), 1):
        first.plot(basis.points, values, color=colour, linestyle=line, label=f"component {k}")
    first.set(xlabel=plain(fitted.subjects.study.curves.at), ylabel="Eigenfunction")
    second.semilogy(
        ticks := np.arange(1, basis.size + 1), 100 * basis.variances / basis.variances.sum(), "o-", color=BLUE
    )
    second.set(xlabel="Component", ylabel="Share of the denoised variance, %", xticks=ticks[:: 1 + basis.size // 12])
    _legend(figure, [first])


def covariance(figure: Figure, fitted: FunctionalFitted) -> None:
    for g, axes in enumerate(panels := _panels(figure, list(fitted.model.options.groups))):
        table = subjects.covariance_table(fitted, g)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.plot(table["sample"], ".", color="black", label="in the data")
        axes.plot(table["model"], color=BLUE, linewidth=2, label="in the fit")
        axes.set_xlabel(plain(table.index.name))
    mean = "" if fitted.scalar else "the mean of "
    figure.supylabel(
        plain(f"Covariance of {fitted.name} and\n{mean}{fitted.response}"), fontsize="medium", multialignment="center"
    )
    _legend(figure, panels)


def residuals(figure: Figure, fitted: FunctionalFitted) -> None:
    figure.set_size_inches(10, 3.4)
    (by_fit, quantiles, odd), table = figure.subplots(1, 3), subjects.residuals_table(fitted)
    table, scores = table.iloc[:: 1 + len(table) // 5000], subjects.outliers_table(fitted)
    by_fit.plot(
        table["fitted"], table["residual"], ".", color=BLUE, alpha=0.55, markersize=6 if len(table) < 1000 else 2
    )
    by_fit.axhline(0, color=GREY, linewidth=0.8)
    by_fit.set(xlabel=plain(f"Fitted {fitted.response}"), ylabel="Residual")
    draw_qq(quantiles, table["standardized"].to_numpy())
    curve = scores[["scores", "misfit"]].max(axis=1)
    odd.plot(curve, scores["response"], ".", color=BLUE, alpha=0.55)
    for name in scores.index[scores["outlier"]][:8]:
        odd.annotate(
            plain(name[:15]), (curve[name], scores.loc[name, "response"]), fontsize="small", color=ORANGE, ha="right"
        )
    odd.set(xlabel="How unusual the curve is (z)", ylabel="How unusual the response is (z)")


def trace(figure: Figure, fitted: FunctionalFitted) -> None:
    sample = chains_of(fitted.sample)
    model, shape = fitted.model, sample.hyper.shape[:2]
    rows = [model.reported(z) for z in fitted.hypers(shape[0] * shape[1])]
    shown = {name: np.reshape([row[name] for row in rows], shape) for name in list(rows[0])[:3]}
    if model.settled.slope.size:
        first = sample.latent.reshape(*shape, *model.shape)[:, :, 0, len(model.options.terms), 0]
        shown = {f"first coefficient of β{model.suffixes[0]}": first} | shown
    draw_traces(figure, shown)
