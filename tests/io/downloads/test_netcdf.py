"""Made-up netCDF files, with the attributes that real archives give theirs."""

from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayestf as bt
from bayestf.io.table import NOTES
from tests.io.downloads import layouts
from tests.io.downloads.layouts import DAILY

DAYS, HOURS = "days since 2001-01-01", "hours since 2001-01-01"
MONTH_BOUNDS = [[0, 31], [31, 59]]
RAIN = {"units": "m", "GRIB_stepType": "accum"}
WARMTH = {"units": "K", "GRIB_stepType": "instant"}


@pytest.fixture
def read(tmp_path):
    def read(times, units, bounds=None, history="", **variables):
        dataset = xr.Dataset(
            {name: ("time", values, attrs) for name, (values, attrs) in variables.items()},
            {"time": ("time", times, {"units": units})},
            {"history": history},
        )
        if bounds is not None:
            dataset["edges"] = (("time", "two"), bounds)
            dataset["time"].attrs["bounds"] = "edges"
        dataset.to_netcdf(tmp_path / "weather.nc", engine="h5netcdf")
        table = bt.read_weather(tmp_path / "weather.nc")
        return table.set_index(table.pop("date").dt.strftime("%F"))

    return read


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_points(engine, tmp_path):
    one = layouts.dataset()
    one.expand_dims(lat=[52.5], lon=[13.25]).to_netcdf(path := tmp_path / "points.nc", engine=engine)
    assert_allclose(bt.read_weather(path)[["tmean", "precip"]], DAILY, atol=1e-9)
    xr.concat([one, one], pd.Index(["a", "b"], name="site")).to_netcdf(path, engine=engine)
    assert bt.read_weather(path)["station"].value_counts().to_dict() == {"a": len(DAILY), "b": len(DAILY)}
    path.write_bytes(path.read_bytes()[:600])
    with pytest.raises(bt.BayestfError, match="not a netCDF file that can be read"):
        bt.read_weather(path)


@pytest.mark.parametrize(
    ("times", "units", "attrs"),
    [([0, 1], "days since then", {}), ([1e300, 2e300], DAYS, {}), ([0, 1], DAYS, {"scale_factor": "x"})],
)
def test_what_cannot_be_decoded_is_refused(times, units, attrs, read):
    with pytest.raises(bt.BayestfError, match="not a netCDF file that can be read"):
        read(times, units, tas=([1.0, 2.0], attrs))


def test_a_missing_library_is_not_blamed_on_the_file(read, monkeypatch):
    monkeypatch.setattr(xr, "open_dataset", Mock(side_effect=ImportError("h5py")))
    with pytest.raises(ImportError):
        read([0, 1], DAYS, tas=([1.0, 2.0], {}))


@pytest.mark.parametrize(("calendar", "days"), [("noleap", 365), ("360_day", 360)])
def test_netcdf_calendars_are_xarrays(calendar, days, tmp_path):
    dates = xr.date_range("2003-01-01", periods=2 * days, calendar=calendar, use_cftime=True)
    (dataset := layouts.dataset(dates, DAILY[: 2 * days])).to_netcdf(tmp_path / "model.nc")
    table, theirs = bt.read_weather(tmp_path / "model.nc"), dataset.convert_calendar("noleap", align_on="year")
    assert list(table["date"].dt.strftime("%F")) == list(theirs["time"].dt.strftime("%Y-%m-%d").values)
    assert_allclose(table["tmean"], DAILY["t"][: 2 * days], atol=1e-9)


@pytest.mark.parametrize(
    ("times", "units", "bounds", "dates"),
    [
        ([31, 59], DAYS, MONTH_BOUNDS, ["2001-01-01", "2001-02-01"]),
        ([15, 45], DAYS, [[0, 30], [31, 58]], ["2001-01-01", "2001-02-01"]),
        ([105, 470], DAYS, [[90, 120], [455, 485]], ["2001-04-01", "2002-04-01"]),
        ([45], DAYS, [[31, 59]], ["2001-02-01"]),
        ([1, 2], DAYS, [[0, 1], [1, 2]], ["2001-01-01", "2001-01-02"]),
        ([33, 57], HOURS, [[9, 33], [33, 57]], ["2001-01-01", "2001-01-02"]),
        ([12, 36], HOURS, [[12, 36], [36, 60]], ["2001-01-01", "2001-01-02"]),
        ([36, 60], HOURS, [[12, 36], [36, 60]], ["2001-01-02", "2001-01-03"]),
        ([0, 1, 2], "months since 1901-01-15", None, ["1901-01-01", "1901-02-01", "1901-03-01"]),
        ([11.5, 12.5], "months since 1960-01-01", None, ["1960-12-01", "1961-01-01"]),
    ],
)
def test_a_step_is_dated_by_its_bounds_or_its_month(times, units, bounds, dates, read):
    table = read(times, units, bounds, pre=(np.arange(len(times)) + 40.0, {"units": "mm"}))
    assert table["precip"].to_dict() == {date: 40 + i for i, date in enumerate(dates)}
    assert list(table) == ["precip"]


@pytest.mark.parametrize(
    ("times", "bounds", "cause"),
    [
        ([0, 0.25], None, "hourly"),
        ([0.5, 1.5], [[0.45, 0.5], [1.45, 1.5]], "hourly"),
        ([0, 365], None, "one value a year"),
        ([182], [[0, 365]], "one value a year"),
        ([0, 5], None, "steps are of 5 days"),
        ([45, 135], [[0, 90], [90, 181]], "steps are of 90 days"),
        ([15, 45], [[0, 10_623], [31, 10_651]], "Only days and months"),
    ],
)
def test_other_steps_are_refused(times, bounds, cause, read):
    with pytest.raises(bt.BayestfError, match=cause):
        read(times, DAYS, bounds, pr=(np.ones(len(times)), {"units": "mm"}))


@pytest.mark.parametrize(
    ("name", "units", "methods", "expected"),
    [
        ("tas", "degC", "area: time: mean", {"tmean": [2, 3]}),
        ("tas", "degC", "time: maximum (interval: 1 hour) within days time: mean over days", {"tmax": [2, 3]}),
        ("tasmax", "degC", "time: maximum within days time: maximum over days", {"tasmax": [2, 3]}),
        ("tmin", "degC", "time: minimum", {"tmin (degC)": [2, 3]}),
        ("tas", "degC", "time: point", {"tas": [2, 3]}),
        ("pr", "mm/day", "time: mean", {"precip": [62, 84]}),
        ("pr", "mm", "time: sum", {"precip": [2, 3]}),
        ("pr", "mm/day", "time: sum within days time: sum over days", {"precip": [2, 3]}),
        ("pr", "mm", "time: sum within days time: mean over days", {"precip": [62, 84]}),
        ("pr", "mm", "time: mean", {"pr": [2, 3]}),
        ("pr", "mm/day", "time: sum", {"pr": [2, 3]}),
        ("precip", "mm/day", "time: maximum", {"precip (mm/day)": [2, 3]}),
    ],
)
def test_cell_methods_say_what_a_month_holds(name, units, methods, expected, read):
    table = read([15, 45], DAYS, MONTH_BOUNDS, **{name: ([2.0, 3.0], {"units": units, "cell_methods": methods})})
    assert table.to_dict("list") == expected
    assert ("left as it is" in str(table.attrs[NOTES])) == (next(iter(expected)).split(" ")[0] == name)


def test_a_usual_name_for_another_thing_is_not_converted(read):
    sea = {"units": "degC", "standard_name": "sea_water_temperature"}
    anomaly = {"units": "mm", "long_name": "precipitation anomaly"}
    assert list(read([0, 1], DAYS, temp=([8.0, 9.0], sea), pr=([-1.0, 1.0], anomaly))) == ["temp", "pr"]


@pytest.mark.parametrize(
    ("times", "units", "rain"),
    [
        ([12, 36], HOURS, RAIN),
        ([0.0, 1.0], "days since 2001-01-01 12:00", RAIN),
        ([12, 756], HOURS, RAIN),
        ([24, 48], HOURS, RAIN | {"GRIB_iDirectionIncrementInDegrees": 0.25}),
        ([885_372, 885_396], "hours since 1900-01-01 00:00:00.0", {"units": "m"}),
    ],
)
def test_one_hour_of_era5_is_not_a_day_or_a_month(times, units, rain, read):
    table = read(times, units, tp=([0.001, 0.002], rain), t2m=([280.0, 281.0], rain | {"units": "K"}))
    assert table.to_dict("list") == {"tp": [0.001, 0.002], "t2m": [280, 281]}
    assert "tp is left as it is, since it covers one hour" in str(table.attrs[NOTES])


def test_era5_lands_total_at_midnight_is_the_day_befores(read):
    table = read([24, 48, 72], HOURS, tp=([0.005, 0, 0.002], RAIN))
    assert table["precip"].to_dict() == {"2001-01-01": 5, "2001-01-02": 0, "2001-01-03": 2}
    table = read([24, 48], HOURS, tp=([0.005, 0], RAIN), t2m=([280.0, 281.0], WARMTH))
    assert table["precip"].dropna().to_dict() == {"2001-01-01": 5, "2001-01-02": 0}
    assert table["t2m"].dropna().to_dict() == {"2001-01-02": 280, "2001-01-03": 281}


def test_a_point_of_era5_land_has_one_name_whatever_the_area_ordered(tmp_path):
    for day, (north, east) in enumerate([(40.300000000000004, -1e-14), (40.29999999999985, 0.0)], 1):
        times = ("valid_time", [86_400 * day], {"units": "seconds since 1970-01-01"})
        rain = (("valid_time", "latitude", "longitude"), [[[day / 1000, 0]]], RAIN)
        places = {"latitude": [north], "longitude": [east, east + 0.1]}
        xr.Dataset({"tp": rain}, {"valid_time": times, **places}).to_netcdf(tmp_path / f"{day}.nc")
    rain = bt.read_weather(tmp_path / "*.nc").groupby("station", observed=True)["precip"]
    assert rain.agg(list).to_dict() == {"40.3, 0.0": [1, 2], "40.3, 0.1": [0, 0]}


@pytest.mark.parametrize(
    ("how", "name", "expected"),
    [
        ("mean", "t2m", {"tmean": [1, 2]}),
        ("max", "t2m", {"tmax": [1, 2]}),
        ("min", "t2m", {"tmin": [1, 2]}),
        ("sum", "tp", {"precip": [1, 2]}),
        ("mean", "tp", {"tp": [0.001, 0.002]}),
    ],
)
def test_era5s_daily_statistics_are_named_in_the_history(how, name, expected, read):
    history = f"earthkit.transforms.aggregate.temporal.daily_reduce(a_variable, how={how}, **{{}})"
    variable = {"t2m": ([274.15, 275.15], WARMTH), "tp": ([0.001, 0.002], RAIN)}[name]
    table = read([0, 1], DAYS, history=history, **{name: variable})
    assert table.to_dict("list") == expected
    assert list(table.index) == ["2001-01-01", "2001-01-02"]


def test_era5s_monthly_rain_is_per_day(read, tmp_path):
    rain = {"units": "m", "GRIB_stepType": "avgad"}
    assert read([6, 750], HOURS, tp=([0.002, 0.001], rain))["precip"].to_dict() == {"2001-01-01": 62, "2001-02-01": 28}
    xr.Dataset({"tp": ("date", [0.002, 0.001], rain)}, {"date": [20010401, 20020401]}).to_netcdf(tmp_path / "april.nc")
    assert list(bt.read_weather(tmp_path / "april.nc")["precip"]) == [60, 30]


def test_a_table_of_date_parts_does_not_make_stations(tmp_path):
    dataset = layouts.dataset().assign_coords(part=[np.nan] * 3)
    dataset.assign(time_vectors=(("time", "part"), np.ones((len(DAILY), 3)))).to_netcdf(tmp_path / "model.nc")
    table = bt.read_weather(tmp_path / "model.nc")
    assert_allclose(table[["tmean", "precip"]], DAILY, atol=1e-9)
    assert "Not read, for their other dimensions: time_vectors" in str(table.attrs[NOTES])
