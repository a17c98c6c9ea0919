"""Values over two coordinates: maps, and smooths of two covariates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bayestf.core.arrays import Array
from bayestf.inference.uncertainty import Band
from bayestf.results.plots.style import plain


def shade(axes: Axes, points: pd.DataFrame, values: Array, **colours: Any) -> Any:
    """Cells where the points lie on a grid, and dots where they do not."""
    (x, i), (y, j) = (np.unique(points.iloc[:, k], return_inverse=True) for k in (0, 1))
    axes.set(xlabel=plain(points.columns[0]), ylabel=plain(points.columns[1]))
    axes.xaxis.set_major_locator(MaxNLocator(3))
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    if min(len(x), len(y)) < 3 or len(x) * len(y) > 10 * len(values):
        return axes.scatter(x[i], y[j], c=values, s=np.clip(8000 / len(values), 2, 40), linewidths=0, **colours)
    grid = np.full((len(y), len(x)), np.nan)
    grid[j, i] = values
    return axes.pcolormesh(x, y, grid, shading="nearest", rasterized=True, **colours)


def draw_estimate_and_error(
    pair: Sequence[Axes], points: pd.DataFrame, band: Band, titles: Sequence[str], sites: Array | None, *, signed: bool
) -> None:
    """A `signed` estimate has its colours centred on zero. The `sites` are dots on the standard errors."""
    reach = np.abs(band.estimate).max()
    centred = {"vmin": -reach, "vmax": reach} if signed else {}
    shades = (
        shade(pair[0], points, band.estimate, cmap="cividis", **centred),
        shade(pair[1], points, band.se, cmap="Oranges"),
    )
    for axes, own, title in zip(pair, shades, titles, strict=True):
        axes.figure.colorbar(own, ax=axes, shrink=0.8)
        axes.set_title(title, fontsize="medium")
    if sites is not None and len(sites := np.unique(sites, axis=0)) <= 2000:
        pair[1].plot(*sites.T, ".", color="black", markersize=2, scalex=False, scaley=False)
    pair[1].tick_params(labelleft=False)
    pair[1].set_ylabel("")
