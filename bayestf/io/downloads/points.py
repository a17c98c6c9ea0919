"""netCDF files of one or several places, by the CF conventions: their variables and their time axis."""

import io
import math
import re
import warnings
from dataclasses import dataclass
from datetime import timedelta

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from bayestf.core import limits
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing
from bayestf.io.calendars import from_360_days
from bayestf.io.columns import label
from bayestf.io.dates import from_parts
from bayestf.io.downloads.download import HOURLY, YEARLY, Download, WeatherFile, WeatherVariable
from bayestf.io.downloads.units import USUAL_NAMES, is_rate

_NOT_OF_THE_AIR = re.compile(r"(?i)anomal|\bsea[ _]|soil|\bnoon\b")
"""Words in the description of a variable that only shares a usual name."""
_EXTREMES = {"max": "tmax", "min": "tmin"}
_DAY = np.timedelta64(1, "D")
_OF_DAMAGE = (OSError, RuntimeError, LookupError, ValueError, TypeError, OverflowError)
"""What h5py, SciPy, xarray and cftime raise for a damaged file. They have no class of their own for it."""
_HOURLY_STEP_TYPES = {"instant", "accum", "max", "min"}
_MONTHLY_STEP_TYPES = {"avgad", "avgid", "avgua", "avgas"}
"""Values of GRIB_stepType in ECMWF's hourly and monthly products."""


@dataclass(frozen=True)
class _TimeAxis:
    name: str
    bounds: str | None
    """The name of the variable that holds them."""
    dates: Array
    is_monthly: bool
    is_sampled: bool
    """Whether its times are single hours, picked from an hourly product."""
    is_at_midnight: bool
    notes: list[str]


def read_netcdf(file: WeatherFile) -> Download:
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


def _download(dataset: xr.Dataset) -> Download:
    axis = _time_axis(dataset)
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


def _values(array: xr.DataArray, shape: dict) -> Array:
    values = array.variable.set_dims(shape).transpose(*shape).to_numpy()
    # A float32 stands for the shortest decimal that gives it.
    values = values.astype(str).astype(float) if values.dtype == np.float32 else values.astype(float)
    return np.where(np.abs(values) > 1e30, np.nan, values)  # netCDF's default fill value need not be declared


def _is_total_of_day_before(array: xr.DataArray, axis: _TimeAxis) -> bool:
    """ERA5-Land accumulates from one midnight to the next, and ERA5 over an hour. Only the grid tells them apart."""
    is_land = np.isclose(array.attrs.get("GRIB_iDirectionIncrementInDegrees", 0.1), 0.1)
    return bool(axis.is_sampled and axis.is_at_midnight and array.attrs.get("GRIB_stepType") == "accum" and is_land)


def _meaning(array: xr.DataArray, axis: _TimeAxis, history: str) -> tuple[str | None, str, str]:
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


def _time_methods(array: xr.DataArray, time: str, history: str) -> list[str]:
    """Such as ["maximum within days", "mean over days"]. ECMWF's daily statistics say theirs only in the history."""
    pattern = rf"\b(?:time|{re.escape(time)}): (?:\w+: )*(\w+(?: (?:within|over) \w+)?)"
    cell_methods = re.sub(r" *\([^)]*\)", "", str(array.attrs.get("cell_methods", "")))
    return re.findall(pattern, cell_methods) or re.findall(r"daily_reduce\(.*how=(\w+)", history)


def _contradicts(method: str, standard: str, unit: str, axis: _TimeAxis) -> bool:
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


def _stations(dataset: xr.Dataset, places: list) -> list[str]:
    """The names of the series, or else each one's coordinates."""
    ids = [own for own in dataset.variables.values() if own.attrs.get("cf_role") == "timeseries_id"]
    named = {own.dims[0]: own for own in ids if own.ndim == 1}
    axes = [named.get(name, dataset[name]).to_numpy() for name in places]
    # ECMWF's coordinates are sums of steps, such as 77.39999999999985, whose error depends on the area ordered.
    axes = [(own.round(9) + 0.0 if own.dtype == np.float64 else own).astype(str) for own in axes]
    return [", ".join(map(label, point)) for point in pd.MultiIndex.from_product(axes)] if axes else [""]


def _time_axis(dataset: xr.Dataset) -> _TimeAxis:
    """Of a dataset whose times have not been decoded."""
    names = [name for name in dataset.indexes if " since " in str(dataset[name].attrs.get("units")) or name == "date"]
    if len(names) != 1:
        raise BayestfError("It needs one dimension of times, with units such as 'days since 1950-01-01'.")
    name, attrs = str(names[0]), dataset[names[0]].attrs
    times = _decoded(dataset[name].to_numpy(), attrs)
    if not len(times):
        raise BayestfError("It has no times.")
    named = (attrs.get("bounds"), attrs.get("climatology"), f"{name}_bnds")
    bounds = next((own for own in named if own in dataset.variables and dataset[own].shape == (len(times), 2)), None)
    is_at_midnight, is_sampled = all((time.hour, time.minute) == (0, 0) for time in times), False
    if bounds:
        times, is_monthly = _within_bounds(times, _decoded(dataset[bounds].to_numpy(), attrs))
    else:
        is_sampled = _is_sampled(dataset, str(attrs.get("units")), times, is_at_midnight)
        is_monthly = _is_monthly(dataset, str(attrs.get("units")), times, is_sampled)

    index, notes = xr.CFTimeIndex(times), []
    if index.calendar == "360_day" and not is_monthly:
        dates, note = from_360_days(index.year, 30 * (index.month - 1) + index.day)
        notes.append(note)
    else:
        dates = from_parts(index.year, index.month, 1 if is_monthly else index.day)
    if np.isnat(dates).any():
        raise BayestfError(f"Its time {times[np.isnat(dates)][0]} is not a real date.")
    if len(np.unique(dates)) < len(dates):
        raise BayestfError(f"It has several times in one {'month' if is_monthly else 'day'}.")
    return _TimeAxis(name, bounds, dates, is_monthly, is_sampled, is_at_midnight, notes)


def _decoded(numbers: Array, attrs: dict) -> Array:
    """As cftime's dates. Months are calendar months, as the archives that count in them intend."""
    units = str(attrs.get("units"))
    if " since " not in units:  # 20010325, as in some of ECMWF's monthly files
        return np.vectorize(cftime.datetime, [object])(numbers // 10_000, numbers // 100 % 100, numbers % 100)
    if origin := re.match(r"(month|year)s? since +([0-9]+)-([0-9]+)", units):
        elapsed = np.floor(numbers * (12 if origin[1] == "year" else 1) + 0.01).astype(int)
        months = 12 * int(origin[2]) + int(origin[3]) - 1 + elapsed
        return np.vectorize(cftime.datetime, [object])(months // 12, months % 12 + 1, 1)
    flat = xr.Variable("time", numbers.ravel(), {key: attrs[key] for key in ("units", "calendar") if key in attrs})
    return xr.coders.CFDatetimeCoder(use_cftime=True).decode(flat).to_numpy().reshape(numbers.shape)


def _refusal(days: float) -> BayestfError:
    if days < 1:
        return BayestfError(HOURLY)
    if 359 <= days <= 366:
        return BayestfError(YEARLY)
    return BayestfError(f"Its steps are of {days:.0f} days. Only days and months are read.")


def _within_bounds(times: Array, bounds: Array) -> tuple[Array, bool]:
    """The middle of each step, and whether they are months. Some bounds end at the step's last hour or day."""
    lower, upper = bounds.min(axis=1), bounds.max(axis=1)
    days = float(np.median((upper - lower) / timedelta(days=1)))
    is_monthly = 27 <= days <= 31
    if not (is_monthly or 0.5 <= days <= 1.05 or days == 0):
        raise _refusal(days)
    middle = lower + (upper - lower) / 2
    # From noon to noon, the file's own time says which of the two days is meant.
    return middle + (times - middle) / 10_000, is_monthly


def _step_types(dataset: xr.Dataset) -> set[str]:
    return {str(own.attrs.get("GRIB_stepType")) for own in dataset.data_vars.values()}


def _is_sampled(dataset: xr.Dataset, units: str, times: Array, is_at_midnight: bool) -> bool:
    """ECMWF's daily statistics, and xarray's, keep the hourly product's attributes, but count whole days."""
    if any("cell_methods" in own.attrs for own in dataset.data_vars.values()):
        return False
    if _step_types(dataset) & _HOURLY_STEP_TYPES:
        return not (units.startswith("days") and is_at_midnight) and "daily_reduce" not in str(dataset.attrs)
    # ERA5's files from before 2024 have no GRIB attributes.
    is_era5 = units.startswith("hours since 1900-01-01") and {"t2m", "mx2t", "mn2t", "tp"} & set(dataset.data_vars)
    return bool(is_era5) and any(time.day != 1 for time in times)


def _is_monthly(dataset: xr.Dataset, units: str, times: Array, is_sampled: bool) -> bool:
    """Without bounds, the step is the least distance between two times, unless the file says that it is a month."""
    days = float((np.diff(np.unique(times)) / timedelta(days=1)).min(initial=np.inf))
    if days < 0.9:
        raise _refusal(days)
    if is_sampled:
        return False
    if _step_types(dataset) & _MONTHLY_STEP_TYPES or dataset.attrs.get("frequency") == "mon":
        return True
    if len(times) == 1:
        return units.startswith("month")
    if not (days <= 1.1 or 27 <= days <= 31):
        raise _refusal(days)
    return days > 1.1
