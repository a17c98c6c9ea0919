"""Where the rows lie in space."""

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.core.forms import Matern
from bayestf.data.rows import Rows
from bayestf.io.cells import to_numbers
from bayestf.io.columns import folded

EARTH_RADIUS_KM = 6371.0088


def coordinates(matern: Matern, rows: Rows, used: Index) -> Array:
    """As the user gave them: (rows, 1 or 2)."""
    found = np.column_stack([to_numbers(rows.column(name))[used] for name in matern.columns])
    for name, values in zip(matern.columns, found.T, strict=True):
        rows.require(~(np.abs(values) < 1e30), used, f"The coordinate {name!r} is missing", "Every row needs a site.")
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
