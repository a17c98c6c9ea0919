"""netCDF files of one or several places, by the CF conventions."""

import io
import math
import re
import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing
from bayestf.io.columns import label
from bayestf.io.downloads.download import Download, WeatherFile, WeatherVariable
from bayestf.io.downloads.time_axis import NetcdfTimes, time_axis
from bayestf.io.downloads.units import USUAL_NAMES, is_rate

if TYPE_CHECKING:
    import xarray as xr

_NOT_OF_THE_AIR = re.compile(r"(?i)anomal|\bsea[ _]|soil|\bnoon\b")
"""Words in the description of a variable that only shares a usual name."""
_EXTREMES = {"max": "tmax", "min": "tmin"}
_DAY = np.timedelta64(1, "D")
_OF_DAMAGE = (OSError, RuntimeError, LookupError, ValueError, TypeError, OverflowError)
"""What h5py, SciPy, xarray and cftime raise for a damaged file. They have no class of their own for it."""


def read_netcdf(file: WeatherFile) -> Download:
    import xarray as xr

    engine = "scipy" if file.raw.startswith(b"CDF") else "h5netcdf"
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            xr.open_dataset(io.BytesIO(file.raw), engine=engine, decode_times=False, decode_timedelta=False) as dataset,
        ):
            return _download(dataset)
    except BayestfError:
        raise
    except _OF_DAMAGE as error:
        raise BayestfError(f"It is not a netCDF file that can be read ({error!r:.200}).") from error


def _download(dataset: "xr.Dataset") -> Download:
    axis = time_axis(dataset)
    series = [
        own
        for name, own in dataset.data_vars.items()
        if axis.name in own.dims and own.dtype.kind in "fiu" and name != axis.bounds
    ]
    if not series:
        raise BayestfError("It has no variable of numbers that changes with time.")
    # A dimension without distinct coordinates, such as that of a date's three parts, does not hold places.
    widest = max(series, key=lambda own: (all(index.is_unique for index in own.indexes.values()), own.size, own.ndim))
    places = [name for name in widest.dims if name != axis.name]
    size = math.prod(dataset.sizes[name] for name in places)
    limits.require_at_most("Rows", size * len(axis.dates), limits.TABLE_ROWS, "Cut out the points that you need.")
    shape, notes = {name: dataset.sizes[name] for name in (*places, axis.name)}, list(axis.notes)
    if others := [str(own.name) for own in series if not set(own.dims) <= set(shape)]:
        notes.append(f"Not read, for their other dimensions: {listing(others)}.")
    series = [own for own in series if set(own.dims) <= set(shape)]

    own_dates = {own.name: axis.dates - _DAY * _is_total_of_day_before(own, axis) for own in series}
    if earlier := [str(own.name) for own in series if _is_total_of_day_before(own, axis)]:
        notes.append(f"Taken as ERA5-Land's totals at 00:00, and dated to the day before: {listing(earlier)}.")
    dates, variables = np.unique(np.concatenate(list(own_dates.values()))), []
    for array in series:
        values = np.full((size, len(dates)), np.nan)
        values[:, np.searchsorted(dates, own_dates[array.name])] = _values(array, shape).reshape(size, -1)
        standard, unit, objection = _meaning(array, axis, str(dataset.attrs.get("history", "")))
        if objection:
            notes.append(f"{array.name} is left as it is, since {objection}.")
        variables.append(WeatherVariable(str(array.name), values.ravel(), None if objection else standard, unit))
    stations = pd.Series(np.repeat(_stations(dataset, places), len(dates)))
    return Download(np.tile(dates, size), stations if places else None, variables, axis.is_monthly, notes=notes)


def _values(array: "xr.DataArray", shape: dict) -> Array:
    values = array.variable.set_dims(shape).transpose(*shape).to_numpy()
    # A float32 stands for the shortest decimal that gives it.
    values = values.astype(str).astype(float) if values.dtype == np.float32 else values.astype(float)
    return np.where(np.abs(values) > 1e30, np.nan, values)  # netCDF's default fill value need not be declared


def _is_total_of_day_before(array: "xr.DataArray", axis: NetcdfTimes) -> bool:
    """ERA5-Land accumulates from one midnight to the next, and ERA5 over an hour. Only the grid tells them apart."""
    is_land = np.isclose(array.attrs.get("GRIB_iDirectionIncrementInDegrees", 0.1), 0.1)
    return bool(axis.is_sampled and axis.is_at_midnight and array.attrs.get("GRIB_stepType") == "accum" and is_land)


def _meaning(array: "xr.DataArray", axis: NetcdfTimes, history: str) -> tuple[str | None, str, str]:
    """The standard variable that it is named as; its unit; and why it is not that variable, if it is not."""
    standard, unit = USUAL_NAMES.get(str(array.name).casefold()), str(array.attrs.get("units", ""))
    if standard is None:
        return None, unit, ""
    for key in ("standard_name", "long_name"):
        if _NOT_OF_THE_AIR.search(described := str(array.attrs.get(key, ""))):
            return standard, unit, f"it is described as {described!r}"
    step_type = array.attrs.get("GRIB_stepType")
    if step_type == "avgad" and unit == "m":  # a month's mean of daily accumulations
        return standard, "m/day", ""
    is_hours_mean = step_type in ("avgua", "avgas") and not axis.is_at_midnight and not axis.bounds
    if is_hours_mean or (axis.is_sampled and not _is_total_of_day_before(array, axis)):
        return standard, unit, "it covers one hour, or part of a day. Download the daily or monthly statistics"
    methods = _time_methods(array, axis.name, history)
    last = methods[-1] if methods else ""
    if standard == "tmean" and methods and methods[0][:3] in _EXTREMES:
        standard = _EXTREMES[methods[0][:3]]
    if standard == "precip" and axis.is_monthly and last.endswith("over days"):
        unit = {("sum", "mm/day"): "mm", ("mean", "mm"): "mm/day"}.get((last.split()[0], unit), unit)
    objection = f"its method over time is {last!r}, and its unit {unit!r}"
    return standard, unit, objection if _contradicts(last.partition(" ")[0], standard, unit, axis) else ""


def _time_methods(array: "xr.DataArray", time: str, history: str) -> list[str]:
    """Such as ["maximum within days", "mean over days"]. ECMWF's daily statistics say theirs only in the history."""
    pattern = rf"\b(?:time|{re.escape(time)}): (?:\w+: )*(\w+(?: (?:within|over) \w+)?)"
    cell_methods = re.sub(r" *\([^)]*\)", "", str(array.attrs.get("cell_methods", "")))
    return re.findall(pattern, cell_methods) or re.findall(r"daily_reduce\(.*how=(\w+)", history)


def _contradicts(method: str, standard: str, unit: str, axis: NetcdfTimes) -> bool:
    """Whether a step's value, made by this method, is something other than the standard variable."""
    if method in ("", "mid_range") or (method[:3] in _EXTREMES and not axis.is_monthly and standard != "precip"):
        return False
    if standard != "precip":
        return method != "mean"
    if method == "sum":
        return axis.is_monthly and is_rate(unit)
    # The mean of amounts is not their sum. But E-OBS calls a day's amount a mean, that of its ensemble.
    is_amount = not is_rate(unit) and "/mo" not in unit
    return method != "mean" or (is_amount and (axis.is_monthly or unit == "m"))


def _stations(dataset: "xr.Dataset", places: list) -> list[str]:
    """The names of the series, or else each one's coordinates."""
    ids = [own for own in dataset.variables.values() if own.attrs.get("cf_role") == "timeseries_id"]
    named = {own.dims[0]: own for own in ids if own.ndim == 1}
    axes = [named.get(name, dataset[name]).to_numpy() for name in places]
    # ECMWF's coordinates are sums of steps, such as 77.39999999999985, whose error depends on the area ordered.
    axes = [(own.round(9) + 0.0 if own.dtype == np.float64 else own).astype(str) for own in axes]
    return [", ".join(map(label, point)) for point in pd.MultiIndex.from_product(axes)] if axes else [""]
