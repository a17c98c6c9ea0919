"""A regression's residuals, and their correlation in space and time."""

import numpy as np
import pandas as pd

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_integer
from bayestf.core.forms import Matern
from bayestf.engines.regression.covariances.spatial import SpatialErrors
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.predictive import normal_scores, of_fitted_rows
from bayestf.engines.regression.generalized.laplace import WorkingFit
from bayestf.engines.regression.inference import diagnostics
from bayestf.engines.regression.inference.diagnostics import standardized_residuals
from bayestf.numerics.spatial.matern import Correlation
from bayestf.responses.base import IDENTITY

DOMINANT = 2 / 3
"""A series with more of the weight than this is named."""


def rows_table(fitted: Fitted, columns: dict[str, Array]) -> pd.DataFrame:
    """Values of the fitted rows, after their time, series and site, in the data's order and with its index."""
    alignment = fitted.alignment.as_given
    rows, series = alignment.rows, alignment.description.series
    identity = [*rows.time_columns, *([rows.column(series)] if series else [])]
    identity += map(rows.column, alignment.description.matern.columns) if alignment.description.matern else []
    table = pd.DataFrame({column.name: column.array.take(alignment.used) for column in identity})
    table = table.reindex(range(len(alignment.used))).assign(**columns).set_axis(rows.table.index[alignment.used])
    return table.iloc[np.argsort(alignment.used)]


def fitted_means(fitted: Fitted) -> Array:
    """With the random effects at their estimates, and averaged over the latent errors."""
    model, fit = fitted.model, fitted.conditional
    if not (model.averages_over_effects and isinstance(fit, WorkingFit)):
        return model.mean_of(fit.linear)
    return model.mean_of(fit.linear, None, np.minimum(of_fitted_rows(fitted).sd ** 2, fit.widest))


def residuals_table(fitted: Fitted) -> pd.DataFrame:
    y, mean = fitted.model.panel.y, fitted_means(fitted)
    return rows_table(
        fitted, {"observed": y, "fitted": mean, "residual": y - mean, "standardized": standardized(fitted)}
    )


def standardized(fitted: Fitted) -> Array:
    """Residuals that are standard normal under the model: given the other rows, or for a family, by quantiles."""
    if fitted.model.distribution:
        return normal_scores(of_fitted_rows(fitted).uniform_residuals(fitted.model.panel.y))
    return standardized_residuals(fitted.conditional)


def r_squared(fitted: Fitted) -> float:
    """The share of the variance within series that the fit explains."""
    model, design = fitted.model, fitted.model.panel.design
    y, series = model.panel.y, design.series
    weights = np.ones(len(y)) if design.weights is None else design.weights
    left = y - fitted_means(fitted)
    if fitted.link == IDENTITY:
        y, size = y - design.offset, np.ones(len(y))
    else:
        size = model.mean_of(design.offset - design.offset.mean())
    within = y - size * (np.bincount(series, weights * y) / np.bincount(series, weights * size))[series]
    return float(1 - weights @ left**2 / (weights @ within**2))


def weights_table(fitted: Fitted) -> pd.Series:
    if fitted.model.spatial or fitted.model.distribution:
        raise BayestfError("The series have weights of their own only under normal errors without a field.")
    weights = fitted.model.errors.best_average(fitted.conditional.values)[0]
    return pd.Series(weights, pd.Index(fitted.model.panel.series_labels, name="series"), name="weight")


def spatial_errors(fitted: Fitted) -> SpatialErrors:
    if fitted.model.spatial is None:
        raise BayestfError("The model has no sites. Give it errors=bt.Matern(x, y).")
    return fitted.model.spatial


def field_names(matern: Matern) -> dict[str, str]:
    """Words for each field, by the suffix of its parameters."""
    return {"": "field", "_persistent": "persistent field"} if matern.persistent else {"": "field"}


def practical_range(scale: float, nu: float) -> float:
    """The distance at which the correlation has fallen to 0.05."""
    distances = np.geomspace(0.01, 100, 400)
    return scale * float(np.interp(-0.05, -Correlation(distances, nu, 1.0).at(1.0, nu)[0], distances))


def default_lags(fitted: Fitted) -> int:
    return min(max(len(fitted.model.panel.steps) // 4, 1 + fitted.model.errors.ar1), 10)


def ljung_box_table(fitted: Fitted, lags: int | None) -> pd.DataFrame:
    periods = len(fitted.model.panel.steps)
    if fitted.alignment.times.kind == "label" or periods < 4:
        raise BayestfError("The Ljung-Box test needs time= with four or more periods, given as dates or whole numbers.")
    lags = default_lags(fitted) if lags is None else lags
    require_integer("lags", lags, 1, periods - 2)
    found = diagnostics.ljung_box(fitted.model, fitted.conditional, lags)
    columns = dict(zip(("autocorrelation", "statistic", "pvalue"), found, strict=True))
    return pd.DataFrame(columns, pd.RangeIndex(1, lags + 1, name="lag"))
