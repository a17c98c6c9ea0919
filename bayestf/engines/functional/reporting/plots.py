"""Figures of a functional regression."""

import numpy as np
from matplotlib.figure import Figure

from bayestf.core.arrays import thinned
from bayestf.core.wording import worded
from bayestf.engines.functional.inference import tables
from bayestf.engines.functional.inference.fitted import FunctionalFitted
from bayestf.inference.uncertainty import Band
from bayestf.reporting.plots.curves import draw_band
from bayestf.reporting.plots.diagnostics import chains_of, draw_qq, draw_traces
from bayestf.reporting.plots.style import BLUE, GREY, ORANGE, panels, plain, shared_legend

_LINES = [(BLUE, "-"), (ORANGE, "--"), ("#222222", ":"), ("#5fa2ce", "-."), (GREY, "-")]


def denoised(figure: Figure, fitted: FunctionalFitted, wanted: object, level: float) -> None:
    """By default six subjects, from the lowest first score to the highest."""
    labels, cohort, basis = fitted.subjects.labels, fitted.model.cohort, fitted.model.settled.basis
    if wanted is None:
        order = np.argsort(tables.scores_table(fitted.point_fit())[1].to_numpy())
        wanted = [labels[i] for i in order[np.linspace(0, len(order) - 1, 6).astype(int)]]
    table = tables.denoised_table(fitted, wanted, level)
    shown = list(table.index.unique(0)[:12])
    for axes, name in zip(grid := panels(figure, shown, sharey=True), shown, strict=True):
        own, seen = table.loc[name], cohort.curves.take(np.array([place := labels.index(name)]))
        axes.plot(basis.points, basis.means[cohort.group[place]], color=GREY, linestyle="--", label="mean curve")
        draw_band(axes, own.index, Band(*own.to_numpy().T), f"denoised, with its {100 * level:g}% band", points=False)
        axes.plot(seen.positions[seen.place], seen.values, ".", color="black", markersize=3, label="observed")
        axes.set_xlabel(plain(worded(own.index.name)))
    figure.supylabel(plain(worded(fitted.name)), fontsize="medium")
    shared_legend(figure, grid)


def data(figure: Figure, fitted: FunctionalFitted) -> None:
    """Up to 100 subjects' curves."""
    cohort, size = fitted.model.cohort, len(fitted.subjects.labels)
    figure.set_size_inches(8, 3.9)
    axes = figure.subplots()
    for place in thinned(np.arange(size), 100):
        seen = cohort.curves.take(np.array([place]))
        axes.plot(seen.positions[seen.place], seen.values, ".-", color=BLUE, linewidth=0.5, markersize=2, alpha=0.4)
    axes.set(xlabel=plain(worded(fitted.subjects.study.curves.at)), ylabel=plain(worded(fitted.name)))


def eigenfunctions(figure: Figure, fitted: FunctionalFitted) -> None:
    basis = fitted.model.settled.basis
    first, second = panels(figure, ["The first eigenfunctions", "Their scores"], sharey=False)
    for k, (values, (colour, line)) in enumerate(zip(basis.functions.T, _LINES, strict=False), 1):
        first.plot(basis.points, values, color=colour, linestyle=line, label=f"component {k}")
    first.set(xlabel=plain(worded(fitted.subjects.study.curves.at)), ylabel="Eigenfunction")
    second.semilogy(
        ticks := np.arange(1, basis.size + 1), 100 * basis.variances / basis.variances.sum(), "o-", color=BLUE
    )
    second.set(xlabel="Component", ylabel="Share of the denoised variance, %", xticks=ticks[:: 1 + basis.size // 12])
    shared_legend(figure, [first])


def covariance(figure: Figure, fitted: FunctionalFitted) -> None:
    for g, axes in enumerate(grid := panels(figure, fitted.model.options.groups, sharey=True)):
        table = tables.covariance_table(fitted, g)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.plot(table["sample"], ".", color="black", label="in the data")
        axes.plot(table["model"], color=BLUE, linewidth=2, label="in the fit")
        axes.set_xlabel(plain(worded(table.index.name)))
    mean = "" if fitted.scalar else "the mean of "
    figure.supylabel(
        plain(f"Covariance of {worded(fitted.name)} and\n{mean}{worded(fitted.response)}"),
        fontsize="medium",
        multialignment="center",
    )
    shared_legend(figure, grid)


def residuals(figure: Figure, fitted: FunctionalFitted) -> None:
    figure.set_size_inches(10, 3.4)
    by_fit, quantiles, odd = figure.subplots(1, 3)
    table = tables.residuals_table(fitted)
    table, scores = table.iloc[:: 1 + len(table) // 5000], tables.outliers_table(fitted)
    by_fit.plot(
        table["fitted"], table["residual"], ".", color=BLUE, alpha=0.55, markersize=6 if len(table) < 1000 else 2
    )
    by_fit.axhline(0, color=GREY, linewidth=0.8)
    by_fit.set(xlabel=plain(f"Fitted {worded(fitted.response)}"), ylabel="Residual")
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
    shown = dict(list(fitted.reported_draws.items())[:3])
    if model.settled.slope.size:
        first = sample.latent.reshape(*shape, *model.shape)[:, :, 0, len(model.options.terms), 0]
        shown = {f"first coefficient of β{model.suffixes[0]}": first} | shown
    draw_traces(figure, shown)
