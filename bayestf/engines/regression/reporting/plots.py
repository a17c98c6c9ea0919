"""A regression's own figures: the series' curves, residuals, simulated data, traces, maps and variograms."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError
from bayestf.core.wording import worded
from bayestf.data.drivers.windows import cut_windows
from bayestf.engines.regression.data.alignment import Alignment
from bayestf.engines.regression.data.sites import is_in_degrees
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.draws import replicates
from bayestf.engines.regression.fitted.residuals import (
    coordinate_names,
    semivariance,
    spatial_errors,
    standardized,
    variogram_table,
)
from bayestf.engines.regression.prediction.means import predict
from bayestf.engines.regression.reporting.curves import view_of
from bayestf.engines.requests import PlotOptions, PredictOptions
from bayestf.inference.uncertainty import Band, fixed_rng
from bayestf.io.cells import to_numbers
from bayestf.io.columns import find_column, folded
from bayestf.reporting.plots.curves import band_label, draw_estimate_and_error, positions_drawn
from bayestf.reporting.plots.data import Responses, draw_data
from bayestf.reporting.plots.diagnostics import chains_of, dot_style, draw_qq, draw_traces
from bayestf.reporting.plots.style import BLUE, GREY, ORANGE, date_ticks, plain
from bayestf.reporting.words import band_name
from bayestf.terms.spline import near_grid


def data(figure: Figure, alignment: Alignment, name: str, y: Array) -> None:
    drivers = []
    for driver in alignment.description.drivers:
        cut = cut_windows(driver, driver.record, alignment.rows, alignment.used)
        drivers.append((driver, cut.windows, cut.window_of_row))
    when = ", ".join(str(column.name) for column in alignment.rows.time_columns)
    times = alignment.times.dates if alignment.times.kind == "date" else alignment.times.values
    codes, labels = alignment.rows.series_labels
    series = np.array(labels)[codes[alignment.used]]
    draw_data(figure, Responses(name, y, when or "Row", times if when else alignment.used + 1, series), drivers)


def residuals(figure: Figure, fitted: Fitted) -> None:
    figure.set_size_inches(10, 3.4)
    by_fit, by_time, quantiles = figure.subplots(1, 3)
    alignment, panel, values = fitted.alignment, fitted.model.panel, fitted.conditional.errors
    values, kind = (standardized(fitted), "Quantile residual") if fitted.model.distribution else (values, "Residual")
    dots = dot_style(len(values))
    by_fit.scatter(fitted.conditional.linear, values, **dots)
    by_fit.set(xlabel=plain(f"Fitted {worded(fitted.linear_name)}"), ylabel=kind)
    times = alignment.period_values
    times = times.astype("datetime64[D]") if alignment.times.kind == "date" else times
    by_time.scatter(times[panel.period] if fitted.timed else alignment.used + 1, values, **dots)
    if len(values) > len(times) and 1 < len(times) <= 500:
        means = np.bincount(panel.period, values) / np.bincount(panel.period)
        by_time.plot(times, means, color=ORANGE, linewidth=1, label="mean of the period")
        by_time.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)
    when = ", ".join(str(column.name) for column in alignment.rows.time_columns)
    by_time.set(xlabel=plain(worded(when or "Row")), ylabel=kind)
    if alignment.times.kind == "date":
        date_ticks(by_time)
    else:
        by_time.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    for axes in (by_fit, by_time):
        axes.axhline(0, color=GREY, linewidth=0.8)
    draw_qq(quantiles, standardized(fitted))


def qq(figure: Figure, fitted: Fitted) -> None:
    figure.set_size_inches(4.4, 4)
    draw_qq(figure.subplots(), standardized(fitted))


def predictive(figure: Figure, fitted: Fitted) -> None:
    """The data beside 200 simulated sets: their distribution, their spread, and their zeros or their largest value."""
    figure.set_size_inches(10, 3.4)
    whole, *others = figure.subplots(1, 3, width_ratios=(2, 1, 1))
    y, family, simulated = fitted.model.panel.y, fitted.model.distribution, replicates(fitted, 200, fixed_rng())
    low, high = np.quantile(np.append(y, simulated[:5]), [0.001, 0.995])
    edges = np.linspace(low, high, 26)
    if family and family.discrete:
        edges = np.arange(np.floor(low), high + (step := np.ceil((high - low + 1) / 25)) + 0.5, step) - 0.5
    counts = np.array([np.histogram(np.clip(values, low, high), edges)[0] for values in (y, *simulated)])
    lower, upper = np.quantile(counts[1:], [0.025, 0.975], axis=0)
    whole.stairs(upper, edges, baseline=lower, fill=True, color=BLUE, alpha=0.3, label="95% of simulations")
    whole.plot((edges[1:] + edges[:-1]) / 2, counts[0], "o", color=ORANGE, markersize=4, label="observed")
    whole.set(xlabel=plain(worded(fitted.response)), ylabel="Rows")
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
    shown = {
        f"total effect of {worded(name)}": sample.latent[..., slices[name]].sum(axis=-1) for name in fitted.drivers
    }
    # The first of each kind of parameter; ArviZ plots them all.
    kinds = {
        name.partition("[")[0]: name
        for name in reversed(reported)
        if not name.endswith("_snr") and np.ptp(reported[name])
    }
    shown |= {name: reported[name].reshape(shape) for name in reversed(kinds.values())}
    names = fitted.model.panel.design.fixed_names[:5]
    draw_traces(figure, shown or {name: sample.latent[..., i] for i, name in enumerate(names)})


def series(figure: Figure, fitted: Fitted, asked: PlotOptions) -> None:
    """All series around their mean, and for up to 12 of them, a panel each with its own band."""
    name, level, simultaneous, per_sd = fitted.resolve(asked.name), asked.level, asked.simultaneous, asked.view.per_sd
    fitted = fitted.at(name, asked.view.given)
    if name not in fitted.model.varying and not fitted.model.panel.design.modified(name):
        raise BayestfError(f'All series share the curve of {name!r}. Give the driver vary="smooth" to let it differ.')
    labels, curve = fitted.model.panel.series_labels, view_of(fitted, name, per_sd=per_sd)
    mean = curve.band(level, simultaneous)
    own = [view_of(fitted.of_series(label), name, per_sd=per_sd).band(level, simultaneous) for label in labels]
    shown = np.sort(np.argsort([-np.abs(band.estimate - mean.estimate).sum() for band in own])[:12])
    columns = 4 if len(shown) > 6 or len(shown) == 4 else min(len(shown), 3)
    rows = -(-len(shown) // columns)
    figure.set_size_inches(10, 3.6 + 2 * rows)
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[1.8] + [1] * rows)
    top, kind = figure.add_subplot(grid[0, :]), band_label(level, simultaneous)
    x = curve.draw_axis(top, 10)
    along = partial(positions_drawn, curve, x)
    for i, band in enumerate(own):
        top.plot(*along(band.estimate), color=ORANGE, linewidth=0.8, alpha=0.8, label=None if i else "each series")
    top.axhline(0, color=GREY, linewidth=0.8)
    top.fill_between(
        *along(mean.lower, mean.upper), color=BLUE, alpha=0.22, linewidth=0, label=f"{kind} ({curve.band_name})"
    )
    top.plot(*along(mean.estimate), color=BLUE, linewidth=2.5, linestyle="--", label="mean curve")
    top.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0.2)
    small: list[Axes] = []
    for place, i in enumerate(shown):
        axes = figure.add_subplot(grid[1 + place // columns, place % columns], sharey=small[0] if small else None)
        curve.draw_axis(axes, 4)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.fill_between(*along(own[i].lower, own[i].upper), color=ORANGE, alpha=0.22, linewidth=0)
        axes.plot(*along(own[i].estimate), color=ORANGE, linewidth=1.8)
        axes.plot(*along(mean.estimate), color=BLUE, linewidth=1.2, linestyle="--")
        axes.set_title(plain(labels[i][:30]), fontsize="medium")
        axes.tick_params(labelsize="small", labelleft=not place % columns)
        small.append(axes)
    if len(shown) < len(labels):
        figure.supxlabel(f"The {len(shown)} of {len(labels)} series that depart most from the mean", fontsize="medium")
    figure.supylabel(plain(curve.effect_label), fontsize="medium", multialignment="center")


def own_map(figure: Figure, fitted: Fitted, new: pd.DataFrame | None = None, part: str | None = None) -> None:
    prediction_map(figure, fitted, new, part, partial(predict, fitted), fitted.linear_name)


def prediction_map(
    figure: Figure,
    fitted: Fitted,
    new: pd.DataFrame | None,
    part: str | None,
    predicted: Callable[[PredictOptions], pd.DataFrame],
    outcome: str,
) -> None:
    """Without `new`: on a grid near the sites, in the last period; and of the field, if the formula needs more."""
    matern, alignment = spatial_errors(fitted).matern, fitted.alignment
    if matern.y is None:
        raise BayestfError("A map needs two coordinates. For a transect, plot the table of predict().")
    sites, when = alignment.coordinates.copy(), ""
    wraps = matern.lonlat and np.ptp(sites[:, 0] % 360) < np.ptp(sites[:, 0]) - 1e-6
    sites[:, 0] = sites[:, 0] % 360 if wraps else sites[:, 0]
    if new is None:
        new, description = pd.DataFrame(near_grid(sites, 60), columns=matern.columns), alignment.description
        for column in alignment.rows.time_columns:
            new[column.name], when = column.iloc[alignment.used[-1]], f", {alignment.panel.period_labels[-1]}"
        needed = {*map(folded, [*description.covariates, *filter(None, [description.series])])}
        part = part or ("total" if needed <= {*map(folded, new)} else "field")
    part = part or "total"
    table = predicted(PredictOptions(new, part=part, scale="link"))
    points = pd.DataFrame({name: to_numbers(find_column(new, name, "The new table")) for name in matern.columns})
    if points.duplicated().any():
        raise BayestfError("A map needs one row for each place. Give it the rows of one period.")
    points[matern.x] = points[matern.x] % 360 if wraps else points[matern.x]
    subject = {"smooth": "Smooth part of", "field": "Field in"}.get(part, "Predicted")
    titles = (
        plain(f"{subject} {worded(outcome)}{when}"),
        f"Standard error ({band_name(fitted.sample)}), and the sites",
    )
    stretch = 1 / np.cos(np.radians(np.clip(sites[:, 1].mean(), -80, 80))) if matern.lonlat else 1
    figure.set_size_inches(10, np.clip(3.6 * stretch * np.ptp(sites[:, 1]) / (np.ptp(sites[:, 0]) + 1e-300) + 1, 3, 7))
    pair = figure.subplots(1, 2, subplot_kw={"aspect": stretch})
    draw_estimate_and_error(pair, points, Band(*table.to_numpy().T), titles, sites, signed=part == "field")


def variogram(figure: Figure, fitted: Fitted) -> None:
    errors, table = fitted.model.spatial, variogram_table(fitted, 15)
    figure.set_size_inches(10, 3.8)
    before, after = figure.subplots(1, 2, sharex=True)
    sizes = 10 + 50 * table["pairs"] / table["pairs"].max()
    if errors:
        distances = np.linspace(1e-6, 1, 200) * errors.places.extent / 2
        fitted_line = semivariance(errors, fitted.conditional.values, distances)
        before.plot(distances, fitted_line, color=ORANGE, label="fitted Matérn")
        x, in_km = errors.matern.x, errors.matern.lonlat
    else:
        before.axhline(table["model"].iloc[0], color=ORANGE, label="no correlation in space")
        x, y = coordinate_names(fitted) or ("", "")
        in_km = is_in_degrees(fitted.alignment.table, x, y)
    after.axhline(1, color=GREY, linestyle="--", label="white noise")
    unit = "km" if in_km else f"units of {x}"
    for axes, column, title in ((before, "residual", "Residuals"), (after, "whitened", "After whitening")):
        axes.scatter(table.index, table[column], sizes, color=BLUE, label="observed (area shows the number of pairs)")
        axes.set(xlabel=plain(f"Distance ({unit})"), ylabel="Semivariance", xlim=0, ylim=(0, 1.15 * axes.get_ylim()[1]))
        axes.set_title(title, fontsize="medium")
        axes.legend(loc="lower right")
