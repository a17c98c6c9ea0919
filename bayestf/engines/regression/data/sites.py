"""Where the rows lie in space."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from bayestf.core.arrays import Array, Index, is_unusable
from bayestf.core.forms import Matern
from bayestf.data.rows import Rows
from bayestf.io.cells import to_numbers
from bayestf.io.columns import find_column, folded

EARTH_RADIUS_KM = 6371.0088


def coordinates(matern: Matern, rows: Rows, used: Index) -> Array:
    """As the user gave them: (rows, 1 or 2)."""
    found = np.column_stack([to_numbers(rows.column(name))[used] for name in matern.columns])
    for name, values in zip(matern.columns, found.T, strict=True):
        rows.require(is_unusable(values), used, f"The coordinate {name!r} is missing", "Every row needs a site.")
    for name, values, most in zip(matern.columns, found.T, (360, 90), strict=False) if matern.lonlat else ():
        remedy = "With lonlat=True, give longitude and then latitude, in degrees."
        rows.require(np.abs(values) > most, used, f"{name!r} is beyond {most}°", remedy)
    return found


def points(matern: Matern, given: Array) -> Array:
    """Points whose plain distances are the model's. Chords keep the Matérn valid on the globe for every ν."""
    if not matern.lonlat:
        return given
    longitude, latitude = np.radians(given[:, 0] % 360), np.radians(given[:, 1])
    across = np.cos(latitude)
    return EARTH_RADIUS_KM * np.column_stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)])


def degrees_taken_as_planar(matern: Matern, given: Array) -> list[str]:
    named = any(folded(name) in ("lat", "latitude") for name in matern.columns)
    if matern.lonlat or not named or given.shape[1] < 2 or np.abs(given).max() > 360:
        return []
    return [f"{matern.x} and {matern.y} are taken as planar. If they are degrees, give Matern lonlat=True."]


_USUAL_NAMES = (
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("lng", "lat"),
    ("easting", "northing"),
    ("utm_x", "utm_y"),
    ("x_km", "y_km"),
    ("x", "y"),
)


def named_as_coordinates(table: pd.DataFrame, but: Collection[str]) -> tuple[str, str] | None:
    """The first two columns of numbers that have the usual names of coordinates."""
    for pair in _USUAL_NAMES:
        found = [name for wanted in pair for name in table if folded(name) == folded(wanted)]
        found = [name for name in found if folded(name) not in map(folded, but) and is_numeric_dtype(table[name])]
        if len(found) == 2:
            return found[0], found[1]
    return None


def _numbers(table: pd.DataFrame, x: str, y: str) -> Array:
    return np.column_stack([to_numbers(find_column(table, name, "The data")) for name in (x, y)])


def is_in_degrees(table: pd.DataFrame, x: str, y: str) -> bool:
    """Longitude and latitude are known by their names and their range."""
    return folded(y).startswith("lat") and not (np.abs(_numbers(table, x, y)) > (360, 90)).any()


def points_of(table: pd.DataFrame, x: str, y: str) -> Array:
    """As `points`, for a model without a field."""
    return points(Matern(x, y, lonlat=is_in_degrees(table, x, y)), _numbers(table, x, y))
