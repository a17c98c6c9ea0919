"""Maps and variograms."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayestf.core.errors import BayestfError
from bayestf.families.regression.fitted.base import Fitted
from bayestf.families.regression.fitted.prediction import predict
from bayestf.families.regression.fitted.residuals import semivariance, spatial_errors, variogram_table
from bayestf.inference.uncertainty import Band
from bayestf.io.cells import to_numbers
from bayestf.io.columns import find_column, folded
from bayestf.results.plots.style import BLUE, GREY, ORANGE, plain
from bayestf.results.plots.surfaces import draw_estimate_and_error
from bayestf.results.words import band_name
from bayestf.terms.spline import near_grid


def prediction_map(figure: Figure, fitted: Fitted, new: pd.DataFrame | None, part: str | None) -> None:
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
    table = predict(fitted, new, None, "confidence", 0.95, part or "total", "link")
    points = pd.DataFrame({name: to_numbers(find_column(new, name, "The new table")) for name in matern.columns})
    if points.duplicated().any():
        raise BayestfError("A map needs one row for each place. Give it the rows of one period.")
    points[matern.x] = points[matern.x] % 360 if wraps else points[matern.x]
    subject = {"smooth": "Smooth part of", "field": "Field in"}.get(part or "", "Predicted")
    titles = (
        plain(f"{subject} {fitted.linear_name}{when}"),
        f"Standard error ({band_name(fitted.sample)}), and the sites",
    )
    stretch = 1 / np.cos(np.radians(np.clip(sites[:, 1].mean(), -80, 80))) if matern.lonlat else 1
    figure.set_size_inches(10, np.clip(3.6 * stretch * np.ptp(sites[:, 1]) / (np.ptp(sites[:, 0]) + 1e-300) + 1, 3, 7))
    pair = figure.subplots(1, 2, subplot_kw={"aspect": stretch})
    draw_estimate_and_error(pair, points, Band(*table.to_numpy().T), titles, sites, signed=part == "field")


def variogram(figure: Figure, fitted: Fitted) -> None:
    errors, table = spatial_errors(fitted), variogram_table(fitted, 15)
    figure.set_size_inches(10, 3.8)
    before, after = figure.subplots(1, 2, sharex=True)
    distances = np.linspace(1e-6, 1, 200) * errors.places.extent / 2
    sizes = 10 + 50 * table["pairs"] / table["pairs"].max()
    before.plot(
        distances, semivariance(errors, fitted.conditional.values, distances), color=ORANGE, label="fitted Matérn"
    )
    after.axhline(1, color=GREY, linestyle="--", label="white noise")
    unit = "km" if errors.matern.lonlat else f"units of {errors.matern.x}"
    for axes, column, title in ((before, "residual", "Residuals"), (after, "whitened", "After whitening")):
        axes.scatter(table.index, table[column], sizes, color=BLUE, label="observed (area shows the number of pairs)")
        axes.set(xlabel=plain(f"Distance ({unit})"), ylabel="Semivariance", xlim=0, ylim=(0, 1.15 * axes.get_ylim()[1]))
        axes.set_title(title, fontsize="medium")
        axes.legend(loc="lower right")
