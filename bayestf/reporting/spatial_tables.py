"""Tables of spatial and serial correlation in the residuals."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, require_integer
from bayestf.inference import diagnostics
from bayestf.numerics.matern import Correlation, field_variance
from bayestf.numerics.noise import ErrorValues
from bayestf.regression.spatial import SpatialErrors
from bayestf.reporting.fitted import Fitted


def spatial_errors(fitted: Fitted) -> SpatialErrors:
    if fitted.model.spatial is None:
        raise BayestfError("The model has no sites. Give it errors=bt.Matern(x, y).")
    return fitted.model.spatial


def practical_range(scale: float, nu: float) -> float:
    """The distance at which the correlation has fallen to 0.05."""
    distances = np.geomspace(0.01, 100, 400)
    return scale * float(np.interp(-0.05, -Correlation(distances, nu, 1.0).at(1.0, nu)[0], distances))


def semivariance(errors: SpatialErrors, values: ErrorValues, distances: Array) -> Array:
    """The model's, for two rows of one period."""
    return field_variance(values) + values.replicate - errors.places.covariance(distances).at(values)[0]


def variogram_table(fitted: Fitted, bins: int = 15) -> pd.DataFrame:
    """Half the mean squared difference of the residuals of two rows of a period, up to half the survey's extent."""
    require_integer("bins", bins, 2, 1000)
    errors, fit = spatial_errors(fitted), fitted.conditional
    if fitted.model.family:
        raise BayestfError('A variogram needs normal errors. See params for the field, and plot(kind="map").')
    both = np.column_stack([fit.errors, errors.factor(fit.values).whiten(fit.errors[:, None])])
    sums, reach = np.zeros((4, bins)), errors.places.extent / 2
    for rows in (rows for pattern in errors.places.patterns for rows in pattern):
        rows = rows[:: 1 + len(rows) // 2500]
        distances = pdist(errors.places.points[rows])
        place = np.minimum(distances / reach * bins, bins).astype(int)
        parts = [None, distances, *(pdist(column[rows, None], "sqeuclidean") / 2 for column in both.T)]
        sums += [np.bincount(place, part, bins + 1)[:bins] for part in parts]
    pairs, distance, residual, whitened = sums[:, sums[0] > 0]
    distance /= pairs
    columns = {"pairs": pairs.astype(int), "residual": residual / pairs}
    columns |= {"model": semivariance(errors, fit.values, distance), "whitened": whitened / pairs}
    return pd.DataFrame(columns, pd.Index(distance, name="distance"))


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
