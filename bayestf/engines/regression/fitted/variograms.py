"""How alike the residuals of two rows are, by the distance between them: under Matérn errors, and without."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import scipy

from bayestf.core.arrays import Array, Index
from bayestf.core.errors import BayestfError, require_integer
from bayestf.engines.regression.covariances.spatial import SpatialErrors
from bayestf.engines.regression.data.sites import named_as_coordinates, points_of
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.residuals import standardized
from bayestf.engines.regression.inference.diagnostics import Evidence
from bayestf.numerics.solvers.base import ErrorValues
from bayestf.numerics.spatial.matern import field_variance

_NEIGHBOURS = 4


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
