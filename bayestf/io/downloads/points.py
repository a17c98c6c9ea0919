"""netCDF files of one or several places, by the CF conventions."""

import io
import math
import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.errors import BayestfError, listing
from bayestf.io.calendars import from_360_days
from bayestf.io.columns import label
from bayestf.io.dates import from_parts
from bayestf.io.downloads.download import Download, Options, Variable
from bayestf.io.downloads.indices import USUAL_NAMES
from bayestf.io.opened import Opened

if TYPE_CHECKING:
    import xarray as xr


def read_netcdf(file: Opened, options: Options) -> Download:
    import xarray as xr

    engine = "scipy" if file.raw.startswith(b"CDF") else "h5netcdf"
    try:
        with warnings.catch_warnings(action="ignore"):
            decoding = {"decode_times": xr.coders.CFDatetimeCoder(use_cftime=True), "decode_timedelta": False}
            with xr.open_dataset(io.BytesIO(file.raw), engine=engine, **decoding) as dataset:  # type: ignore[arg-type]
                return _download(dataset)
    except BayestfError:
        raise
    except Exception as error:  # HDF5, SciPy and cftime raise many kinds for a damaged file
        raise BayestfError(f"It is not a netCDF file that can be read ({error!r:.200}).") from error


def _download(dataset: "xr.Dataset") -> Download:
    import xarray as xr

    times = [name for name, index in dataset.indexes.items() if isinstance(index, xr.CFTimeIndex)]
    if len(times) != 1:
        raise BayestfError("It needs one dimension of times, with units such as 'days since 1950-01-01'.")
    time, index = times[0], dataset.indexes[times[0]]
    series = [own for own in dataset.data_vars.values() if time in own.dims and own.dtype.kind in "fiu"]
    if not series:
        raise BayestfError("It has no variable of numbers that changes with time.")
    places = [name for name in max(series, key=lambda own: own.size).dims if name != time]
    size = math.prod(dataset.sizes[name] for name in places)
    limits.require_at_most("Rows", size * len(index), limits.TABLE_ROWS, "Cut out the points that you need.")
    shape, notes = {name: dataset.sizes[name] for name in (*places, time)}, []
    variables = [_variable(own, shape) for own in series if set(own.dims) <= set(shape)]
    if others := [str(own.name) for own in series if not set(own.dims) <= set(shape)]:
        notes.append(f"Not read, for their other dimensions: {listing(others)}.")

    is_monthly = len(index) > 1 and (index[1:] - index[:-1]).min() >= pd.Timedelta(days=28)
    year, month, day = index.year, index.month, index.day
    if index.calendar == "360_day" and not is_monthly:
        dates, note = from_360_days(year, 30 * (month - 1) + day)
        notes.append(note)
    else:
        dates = from_parts(year, month, 1 if is_monthly else day)
    stations = pd.Series(np.repeat(_stations(dataset, places), len(index)))
    return Download(np.tile(dates, size), stations if places else None, variables, is_monthly, notes=notes)


def _variable(array: "xr.DataArray", shape: dict) -> Variable:
    values = array.variable.set_dims(shape).transpose(*shape).to_numpy().ravel()
    # A float32 stands for the shortest decimal that gives it.
    values = values.astype(str).astype(float) if values.dtype == np.float32 else values.astype(float)
    name = str(array.name)
    return Variable(name, values, USUAL_NAMES.get(name.casefold()), str(array.attrs.get("units", "")))


def _stations(dataset: "xr.Dataset", places: list) -> list[str]:
    """The names of the series, or else each one's coordinates."""
    ids = [own for own in dataset.variables.values() if own.attrs.get("cf_role") == "timeseries_id"]
    named = {own.dims[0]: own for own in ids if own.ndim == 1}
    axes = [named.get(name, dataset[name]).to_numpy().astype(str) for name in places]
    return [", ".join(map(label, point)) for point in pd.MultiIndex.from_product(axes)] if axes else [""]
