"""A regression's residuals, and their correlation in space and time."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import scipy

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, require_integer
from bayestf.core.forms import Matern
from bayestf.engines.regression.covariances.spatial import SpatialErrors
from bayestf.engines.regression.data.sites import named_as_coordinates, points_of
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.predictive import normal_scores, of_fitted_rows
from bayestf.engines.regression.generalized.laplace import WorkingFit
from bayestf.engines.regression.inference import diagnostics
from bayestf.engines.regression.inference.diagnostics import Evidence, standardized_residuals
from bayestf.numerics.solvers.base import ErrorValues
from bayestf.numerics.spatial.matern import Correlation, field_variance
from bayestf.responses.base import IDENTITY

DOMINANT = 2 / 3
"""A series with more of the weight than this is named."""
_NEIGHBOURS = 4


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


def semivariance(errors: SpatialErrors, values: ErrorValues, distances: Array) -> Array:
    """The model's, for two rows of one period."""
    return field_variance(values) + values.replicate - errors.places.covariance(distances).at(values)[0]


def coordinate_names(fitted: Fitted) -> tuple[str, str] | None:
    """Of a model without a field: columns that are named as coordinates are, and that are not the response."""
    description = fitted.alignment.description
    response = re.findall(r"\w+", description.formula.source.original.partition("~")[0])
    return named_as_coordinates(fitted.alignment.table, response)


def variogram_table(fitted: Fitted, bins: int, x: str | None = None, y: str | None = None) -> pd.DataFrame:
    """Half the mean squared difference of the residuals of two rows of a period, up to half the survey's extent."""
    require_integer("bins", bins, 2, 1000)
    errors, fit = fitted.model.spatial, fitted.conditional
    if errors is None:
        return _without_a_field(fitted, bins, x, y)
    if x or y:
        raise BayestfError("Matérn errors have their own coordinates. Leave out x= and y=.")
    if fitted.model.distribution:
        raise BayestfError('A variogram needs normal errors. See params for the field, and plot(kind="map").')
    both = np.column_stack([fit.errors, errors.factor(fit.values).whiten(fit.errors[:, None])])
    periods = (rows for pattern in errors.places.patterns for rows in pattern)
    table = _binned(errors.places.points, both, periods, errors.places.extent / 2, bins)
    table.insert(2, "model", semivariance(errors, fit.values, table.index.to_numpy()))
    return table


def _without_a_field(fitted: Fitted, bins: int, x: str | None, y: str | None) -> pd.DataFrame:
    """The first step of Fang and Chan. The model's own line is flat, and a family has quantile residuals."""
    names = (x, y) if x and y else None if x or y else coordinate_names(fitted)
    if names is None:
        raise BayestfError(
            'The model has no sites. Name two columns of coordinates, as in variogram(x="east", y="north").'
        )
    points, groups = _placed(fitted, *names)
    if not groups:
        raise BayestfError(f"A variogram needs rows of one period at different {names[0]} and {names[1]}.")
    white = standardized(fitted)
    both = np.column_stack([white if fitted.model.distribution else fitted.conditional.errors, white])
    table = _binned(
        points, both, groups, float(np.linalg.norm(np.ptp(points[np.concatenate(groups)], axis=0))) / 2, bins
    )
    sills = [(both[rows, 0].var(ddof=1), len(rows)) for rows in groups]
    table.insert(2, "model", np.average([sill for sill, _ in sills], weights=[size**2 for _, size in sills]))
    return table


def _placed(fitted: Fitted, x: str, y: str) -> tuple[Array, list[Index]]:
    """Each row's place, and the rows of each period that has several places; or all rows, if no period has."""
    points, period = points_of(fitted.alignment.table.iloc[fitted.alignment.used], x, y), fitted.model.panel.period
    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    groups = np.split(known, np.flatnonzero(np.diff(period[known])) + 1) if len(known) > period.max() + 1 else [known]
    return points, [rows for rows in groups if len(rows) > 1 and np.ptp(points[rows], axis=0).any()]


def _binned(points: Array, residuals: Array, groups: Iterable[Index], reach: float, bins: int) -> pd.DataFrame:
    """`residuals` has two columns: as they are, and whitened."""
    sums = np.zeros((4, bins))
    for group in groups:
        rows = group[:: 1 + len(group) // 2500]
        distances = scipy.spatial.distance.pdist(points[rows])
        place = np.minimum(distances / reach * bins, bins).astype(int)
        parts = [
            None,
            distances,
            *(scipy.spatial.distance.pdist(column[rows, None], "sqeuclidean") / 2 for column in residuals.T),
        ]
        sums += [np.bincount(place, part, bins + 1)[:bins] for part in parts]
    pairs, distance, residual, whitened = sums[:, sums[0] > 0]
    columns = {"pairs": pairs.astype(int), "residual": residual / pairs, "whitened": whitened / pairs}
    return pd.DataFrame(columns, pd.Index(distance / pairs, name="distance"))


def neighbour_correlation(fitted: Fitted, x: str, y: str) -> Evidence:
    """Moran's I between each row and its nearest neighbours in its period, less what the whole period shares."""
    (points, groups), scores = _placed(fitted, x, y), standardized(fitted)
    products, variance, weight = 0.0, 0.0, 0.0
    for rows in (rows for rows in groups if len(rows) > 3):
        size, own = len(rows), scores[rows] - scores[rows].mean()
        nearest = scipy.spatial.KDTree(points[rows]).query(points[rows], min(_NEIGHBOURS, size // 4) + 1)[1]
        pairs = np.column_stack([np.repeat(np.arange(size), nearest.shape[1]), nearest.ravel()])
        first, second = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0).T
        spread = own @ own / size
        products += own[first] @ own[second] + len(first) * spread / (size - 1)
        variance, weight = variance + len(first) * spread**2, weight + len(first) * spread
    return (
        Evidence(products / weight, scipy.stats.norm.sf(products / np.sqrt(variance))) if weight else Evidence(0.0, 1.0)
    )
