"""The services' other products and older layouts: each is read as what it is, or refused by name. All are made up."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import bayestf as bt
from bayestf.io.table import NOTES
from tests.io.downloads import layouts
from tests.io.downloads.layouts import DAILY, MONTHLY, write

FILES = Path(__file__).parent / "weather_files"
POWER = ["-BEGIN HEADER-", "missing: -99", "T2M  At 2 m (C)", "PRECTOTCORR  Rain (mm/day)", "-END HEADER-"]
MONTHS = "JAN,FEB,MAR,APR,MAY,JUN,JUL,AUG,SEP,OCT,NOV,DEC,ANN"
OPEN_METEO = ["latitude,longitude,elevation,utc_offset_seconds", "52.5,13.4,38.0,0", ""]
HOURS = ["time,temperature_2m (°C)", *(f"{time:%FT%R},1.0" for time in pd.date_range("2001", periods=2400, freq="h"))]
PRISM = ["PRISM Time Series Data", "Location:  Lat: 42.0   Lon: -93.7"]
EXPLORER = "# tas [Celsius] near-surface temperature"


def days(table):
    return table["date"].dt.strftime("%F").tolist()


@pytest.mark.parametrize(
    ("name", "expected", "note"),
    [
        ("gsom_standard.csv", {"tmean": [-2.5, 2.5, 7.5], "precip": [31.75, 50.8, 19.05]}, "read as GSOM"),
        ("gsom_attributes.csv", {"tmean": [-2.55, 2.45, 7.55], "precip": [31.5, 0, 19.1]}, "read as GSOM"),
        ("power_monthly.csv", {"tmean": [10] * 12, "T2M_MAX": range(20, 32)}, "the month's extreme"),
        ("open_meteo_sunrise.csv", {"tmax": [4.5, 5.5], "precip": [1.2, 0], "sunrise (h)": [7.25, 7.25]}, ""),
        (
            "open_meteo_models.csv",
            {"temperature_2m_max_MODEL_A (°F)": [41, 32], "temperature_2m_max_MODEL_B (°F)": [50, 59]},
            "Not converted",
        ),
        (
            "met_office_note.txt",
            {"tmin": [1.5, 2.5], "tmax": [7.5, 8.5], "precip": [50.5, 40.5], "af": [9, 7], "sun": [60, 70]},
            "",
        ),
        ("explorer_raw.txt", {"tmean": [1.5, 2.5, 3.5]}, ""),
        ("dwd_before_2017.txt", {"tmean": [1.5, 2.5], "precip": [0.5, 0]}, ""),
    ],
)
def test_a_product_gives_its_values(name, expected, note):
    table = bt.read_weather(FILES / name)
    assert list(table) == ["date", *expected]
    assert_allclose(table[list(expected)].T, list(expected.values()))
    assert note in " ".join(table.attrs[NOTES])


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["STATION,DATE,TEMP,MAX,MIN,PRCP,FRSHTT", "01001099999,2001-01-01,30.1,33.0,28.0,99.99,0"], "GSOD"),
        (["STATION,DATE,MAX,PRCP", "01001099999,2001-01-01,33.0,0.12"], "GSOD"),
        (["STATION,DATE,REPORT_TYPE,HourlyPrecipitation", "72503014732,2001-01-01T00:51:00,FM-15,0.01"], "LCD"),
        (["STATION,DATE,DLY-TMAX-NORMAL", "USW00000001,01-01,39.5"], "NOAA's normals"),
        (["STATION,DATE,MLY-PRCP-NORMAL", "GHCND:USW00000001,201001,3.65"], "NOAA's normals"),
        (["STATION,DATE,PRCP,TAVG", "USW00000001,2001,905.5,9.55", "USW00000001,2002,805.1,9.25"], "one value a year"),
        (["STATION,DATE,TMAX", "North,2001-01-01,41.5", "North,2001-01-02,39.2"], "units cannot be told"),
        (["STATION,DATE,TAVG", "USW00000001,2001-01,27.5", "USW00000001,2001-02,29.5"], "units cannot be told"),
        (["STATION,DATE,TMAX,PRCP", "USW00000001,2001-01-01,41.5,0.12"], "units cannot be told"),
        ([*POWER, f"PARAMETER,{MONTHS}", "T2M" + ",1.0" * 13], "climatology"),
        ([*POWER, "YEAR,MO,DY,HR,T2M", "2001,1,1,12,1.0", "2001,1,2,12,1.0"], "hourly"),
        (["STATIONS_ID;MESS_DATUM;QN_4;TT_TER;eor", "1;2001010107;3;1.5;eor", "1;2001010207;3;1.5;eor"], "hourly"),
        (["STATIONS_ID;MESS_DATUM_BEGINN;MESS_DATUM_ENDE;RS_01", "1;200101010000;200101010001;0.1"], "hourly"),
        (["STATIONS_ID;MESS_DATUM_BEGINN;MESS_DATUM_ENDE;LUFTTEMPERATUR", "1;20010101;20011231;9.5"], "a year"),
        (
            ["Date/Time (LST),Year,Month,Day,Time (LST),Temp (°C),Temp Flag", "2001-01-01 00:00,2001,1,1,00:00"],
            "hourly",
        ),
        ([*OPEN_METEO, *HOURS[:3]], "hourly"),
        ([*OPEN_METEO, "time,temperature_2m_mean (°C)", "2001-01-01,1.5", "2001-02-01,2.5"], "weekly or monthly"),
        ([*PRISM, "Date,ppt (mm)", "2001,900.5", "2002,800.5"], "one value a year"),
        ([*PRISM, "Dataset: Norm91m", "Date,ppt (mm)", "January,90.5"], "PRISM's normals"),
        ([EXPLORER, " 2001.0000 1.5", " 2001.2500 2.5", " 2001.5000 3.5"], "4 steps a year"),
        ([EXPLORER, " 2001 1.5", " 2003 2.5"], "one value a year"),
    ],
)
def test_a_product_that_only_resembles_a_layout_is_named(lines, cause, tmp_path):
    with pytest.raises(bt.BayestfError, match=cause):
        bt.read_weather(write(tmp_path, lines))


def test_a_lookalike_is_a_plain_table_without_a_warning(tmp_path):
    table = bt.read_table(write(tmp_path, ["STATION,DATE,MAX,PRCP", "A,2001-01-01,33.0,0.12"]))
    assert list(table["MAX"]) == [33]
    assert NOTES not in table.attrs


@pytest.mark.parametrize("form", ["%Y-%m", "%F", "%d.%m.%Y"])
def test_gsom_is_monthly_however_a_spreadsheet_dates_it(form, tmp_path):
    lines = [
        f'USC00000001,{date:{form}},{r},{t},",,{"X" * (date.month == 2)},W"' for date, t, r in MONTHLY.itertuples()
    ]
    path = write(tmp_path, ["STATION,DATE,PRCP,TMAX,TMAX_ATTRIBUTES", *lines], "months.csv")
    table = bt.read_weather(path, dayfirst=True)
    assert_allclose(table["tmax"], MONTHLY["t"].mask(MONTHLY.index.month == 2))
    assert_allclose(table["precip"], MONTHLY["r"])
    with pytest.raises(bt.BayestfError, match=r"months\.csv is monthly"):
        bt.read_weather([path, write(tmp_path, layouts.ghcn_access())], dayfirst=True)


def test_an_older_order_has_9999_for_no_reading(tmp_path):
    rows = ["GHCND:USC00000001,A PLACE,20100101,-178,9999", "GHCND:USC00000001,A PLACE,20100102,-244,15"]
    table = bt.read_weather(write(tmp_path, ["STATION,STATION_NAME,DATE,TMAX,PRCP", *rows]))
    assert_allclose(table[["tmax", "precip"]], [[-17.8, np.nan], [-24.4, 1.5]])


def test_dwds_older_monthly_file(tmp_path):
    header = "Stations_ID; Mess_Datum_Beginn; Mess_Datum_Ende; ART; LUFTTEMPERATUR_MAXIMUM; ART; NIEDERSCHLAGSHOEHE"
    lines = [f"{header}; max(LUFTTEMPERATUR_MAXIMUM);eor", "1;18930101;18930131;1;-4.7;2;27.7;6.5;eor"]
    table = bt.read_weather(write(tmp_path, lines)).drop(columns="date")
    assert table.to_dict("list") == {"tmax": [-4.7], "precip": [27.7], "max(LUFTTEMPERATUR_MAXIMUM)": [6.5]}


def test_a_met_office_row_may_end_with_missing_rain(tmp_path):
    lines = [*list(layouts.met_office())[:4], "   1968  12    5.7     1.5       9    ---"]
    assert_allclose(bt.read_weather(write(tmp_path, lines))[["tmax", "precip", "sun"]], [[5.7, np.nan, np.nan]])


def test_powers_sum_is_preferred_to_its_rate(tmp_path):
    lines = [
        *POWER,
        f"PARAMETER,YEAR,{MONTHS}",
        "PRECTOTCORR,2001" + ",0.0" * 13,
        "PRECTOTCORR_SUM,2001" + ",31.6" * 13,
    ]
    assert list(bt.read_weather(write(tmp_path, lines))["precip"]) == [31.6] * 12


def test_powers_usual_code_is_missing_whatever_the_header_says(tmp_path):
    lines = [*POWER, "YEAR,DOY,T2M", "2001,1,-999", "2001,2,-99", "2001,3,1.5"]
    assert_allclose(bt.read_weather(write(tmp_path, lines))["tmean"], [np.nan, np.nan, 1.5])


def test_open_meteos_daily_table_is_found_among_the_others(tmp_path):
    daily = ["time,temperature_2m_max (°C)", "2001-01-01,4.5", "2001-01-02,5.5"]
    lines = [*OPEN_METEO, *HOURS[:2], "", *HOURS, "", *daily, "", "time,temperature_2m_mean (°C)", "2001-01-01,2.5"]
    assert bt.read_weather(write(tmp_path, lines)).drop(columns="date").to_dict("list") == {"tmax": [4.5, 5.5]}


@pytest.mark.parametrize("size", [2, 1000])
def test_open_meteos_locations_are_stations(size, tmp_path):
    places = ["location_id,latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation"]
    places += [f"{i},50.123456,10.123456,200.0,3600,Europe/Berlin,GMT+1" for i in range(size)]
    hours = ["location_id,time,rain (mm)", *(f"{i},2001-01-01T00:00,0.1" for i in range(size))]
    daily = ["location_id,time,precipitation_sum (mm)"]
    daily += [f"{i},2001-01-0{day},{i + day}.00" for i in range(size) for day in (1, 2)]
    rain = bt.read_weather(write(tmp_path, [*places, "", *hours, "", *daily])).groupby("station", observed=True)
    assert rain["precip"].agg(list).to_dict() == {str(i): [i + 1, i + 2] for i in range(size)}
    for lines, cause in ((hours, "hourly"), ([], "No line names its columns")):
        with pytest.raises(bt.BayestfError, match=cause):
            bt.read_weather(write(tmp_path, [*places, "", *lines]))


def test_prisms_places_that_share_a_name_are_told_apart():
    table = bt.read_weather(FILES / "prism_cut_names.csv")
    assert table.groupby("station", observed=True)["precip"].agg(list).to_dict() == {
        "Long-site-na (40.0, -100.0)": [10, 20],
        "Long-site-na (41.0, -101.0)": [30, 40],
    }


def test_explorers_360_days_are_spread_over_the_year(tmp_path):
    packed = [f"2001{month:02}{day:02} {30 * month + day}" for month in range(1, 13) for day in range(1, 31)]
    table = bt.read_weather(write(tmp_path, [EXPLORER, *packed]))
    assert list(table["tmean"]) == list(range(31, 391))
    assert days(table)[::359] == ["2001-01-01", "2001-12-31"]
    fractions = [f"{2001 + day / 360:.4f} 1.5" for day in range(360)]
    assert days(bt.read_weather(write(tmp_path, [EXPLORER, *fractions]))) == days(table)


def test_explorers_fractions_of_a_year_may_be_days(tmp_path):
    lines = [f"{d.year + (d.day_of_year - 1) / (365 + d.is_leap_year):.4f} {t}" for d, t, _ in DAILY.itertuples()]
    table = bt.read_weather(write(tmp_path, [EXPLORER, *lines]))
    assert list(table["date"]) == list(DAILY.index)
    assert_allclose(table["tmean"], DAILY["t"])


@pytest.mark.parametrize("comment", ["# history :: plotdat anom tas.dat", "# monthly max of daily tas"])
def test_explorers_derived_series_are_values(comment, tmp_path):
    lines = [comment, EXPLORER, " 2001.0000 1.5", " 2001.0833 2.5"]
    assert list(bt.read_weather(write(tmp_path, lines))) == ["date", "value"]


def test_a_spreadsheets_number_for_sunrise_is_its_hour(tmp_path):
    lines = [*OPEN_METEO, "time,sunrise (iso8601)", "2001-01-01,36892.25", "2001-01-02,"]
    assert_allclose(bt.read_weather(write(tmp_path, lines))["sunrise (h)"], [6, np.nan])


def test_a_line_for_each_reading_loses_none(tmp_path):
    first, *rest = list(layouts.ghcn_by_station())[:6]
    table = bt.read_weather(write(tmp_path, [f"{line}," for line in (first.replace("TMAX", "tmax"), *rest)]))
    assert_allclose(table[["tmax", "precip"]], DAILY[:3])
    for fault in (first.replace("TMAX", "TMAX."), first.replace(",2003", ",about 2003")):
        with pytest.raises(bt.BayestfError, match=r"[Ll]ine 1\b"):
            bt.read_weather(write(tmp_path, [fault, *rest]))


@pytest.mark.parametrize("layout", [layouts.ecad, layouts.dwd_daily, layouts.ghcn_by_station])
def test_padded_cells_may_be_in_quotes(layout, tmp_path):
    quoted = [re.sub(r"[^,;]+", r'"\g<0> "', line) for line in layout()]
    assert_frame_equal(bt.read_weather(write(tmp_path, quoted)), bt.read_weather(write(tmp_path, layout())))
