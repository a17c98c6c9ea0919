"""Simulated weather, as each service lays it out. On `FLAGGED` a reading failed, and on `ABSENT` none was made."""

import numpy as np
import pandas as pd
import xarray as xr

FLAGGED, ABSENT = pd.Timestamp("2004-02-29"), pd.Timestamp("2003-07-04")


def weather(first=2003, last=2004, seed=0):
    rng, dates = np.random.default_rng(seed), pd.date_range(f"{first}-01-01", f"{last}-12-31", name="date")
    warmth = 9 - 11 * np.cos(2 * np.pi * np.arange(len(dates)) / 365.25) + rng.normal(0, 3, len(dates))
    return pd.DataFrame({"t": warmth, "r": rng.gamma(0.5, 6, len(dates))}, dates).round(1)


DAILY = weather()
MONTHLY = DAILY.resample("MS").agg({"t": "mean", "r": "sum"}).round(1)


def days(table=DAILY):
    return table.itertuples()


def tenths(value, date=None):
    return -9999 if date == ABSENT else round(10 * value)


def flag(date, mark, otherwise=""):
    return mark if date == FLAGGED else otherwise


def years(form):
    return [f" {year}" + "".join(map(form.format, own["t"])) for year, own in MONTHLY.groupby(MONTHLY.index.year)]


def ghcn_access(table=DAILY, station="USC00000001"):
    yield '"STATION","DATE","LATITUDE","LONGITUDE","ELEVATION","NAME","PRCP","PRCP_ATTRIBUTES","TMAX","TMAX_ATTRIBUTES"'
    for date, t, r in days(table):
        warmth = "," if date == ABSENT else f'"{tenths(t):5}",",{flag(date, "I")},7"'
        yield f'"{station}","{date:%F}","44.1","-90.2","301.0","A PLACE, WI US","{tenths(r):5}","T,,7,0700",{warmth}'


def ghcn_order_metric():
    yield '"STATION","NAME","DATE","PRCP","TMAX"'
    yield from (f'"USC00000001","A PLACE, WI US","{date:%F}","{r:.1f}","{t:.1f}"' for date, t, r in days())


def ghcn_order_standard():
    yield '"STATION","NAME","DATE","PRCP","TMAX"'
    yield from (f'"USC00000001","A PLACE","{date:%F}","{r / 25.4:.2f}","{1.8 * t + 32:.0f}"' for date, t, r in days())


def ghcn_by_station():
    for date, t, r in days():
        if date != ABSENT:
            yield f"USC00000001,{date:%Y%m%d},TMAX,{tenths(t)},,{flag(date, 'O')},7,0700"
        yield f"USC00000001,{date:%Y%m%d},PRCP,{tenths(r)},,,7,"


def ghcn_by_year():
    yield "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME"
    yield from ghcn_by_station()


def ghcn_dly():
    for month, own in DAILY.resample("MS"):
        warmth = "".join(f"{tenths(t, date):5} {flag(date, 'G', ' ')}7" for date, t, _ in days(own))
        rain = "".join(f"{tenths(r):5}T 7" for r in own["r"])
        for element, cells in (("TMAX", warmth), ("PRCP", rain)):
            yield f"USC00000001{month:%Y%m}{element}{cells}" + "-9999   " * (31 - len(own))


def ecad():
    yield from ["EUROPEAN CLIMATE ASSESSMENT & DATASET (ECA&D)", "", "24-28 TG   : mean temperature in 0.1 &#176;C", ""]
    yield "STAID, SOUID,    DATE,   TG, Q_TG"
    for date, t, _ in days():
        yield f"{162:6},{100522:6},{date:%Y%m%d},{tenths(t, date):5},{9 if date == ABSENT else flag(date, 1, 0):5}"


def dwd_daily():
    yield "STATIONS_ID;MESS_DATUM;QN_3;  FX;QN_4; RSK;RSKF; TMK;eor"
    for date, t, r in days():
        yield f"{44:11};{date:%Y%m%d};-999;-999;    3;{r:6};   6;{-999 if date == ABSENT else t:7};eor"


def dwd_monthly():
    yield "STATIONS_ID;MESS_DATUM_BEGINN;MESS_DATUM_ENDE;QN_4;MO_TT;MX_TX;QN_6;MO_RR;eor"
    yield from (f"44;{d:%Y%m%d};{d:%Y%m}{d.days_in_month};5;{t};31.0;9;{r};eor" for d, t, r in days(MONTHLY))


def canada():
    place = '"Longitude (x)","Latitude (y)","Station Name","Climate ID","Date/Time","Year","Month","Day","Data Quality"'
    readings = '"Mean Temp (°C)","Mean Temp Flag","Total Precip (mm)","Total Precip Flag","Spd of Max Gust (km/h)"'
    yield f"\ufeff{place},{readings}"
    for d, t, r in days():
        warmth = '"","M"' if d == ABSENT else f'"{t}","{flag(d, "^", "E")}"'
        yield f'"-75.6","45.3","A PLACE","610A001","{d:%F}","{d:%Y}","{d:%m}","{d:%d}","",{warmth},"{r}","T","<31"'


def met_office():
    yield from ["A place", "Location 450900E 207200N, Lat 51.761 Lon -1.262, 63 metres amsl"]
    yield from [
        "   yyyy  mm   tmax    tmin      af    rain     sun",
        "              degC    degC    days      mm   hours",
    ]
    for d, t, r in days(MONTHLY):
        end = {1: "", 12: "    52.1#  Provisional"}.get(d.month, "     ---")
        yield f"   {d:%Y}{d.month:4}{t:7}*{t - 6:7.1f}     ---{r:8}{end}"
    yield "Site closed"


def daymet():
    yield from ["Latitude: 43.1  Longitude: -85.3", "Tile: 11928", "Elevation: 247 meters"]
    yield "year,yday,prcp (mm/day),swe (kg/m^2),tmax (deg c)"
    yield from (f"{d:%Y},{int(f'{d:%j}')},{r:.2f},0.00,{t:.2f}" for d, t, r in days(DAILY[:-1]))


def _power_header():
    yield from ["-BEGIN HEADER-", "Location: Latitude  -33.9   Longitude -60.6 "]
    yield "The value for missing source data that cannot be computed: -999 "
    yield from ["T2M     MERRA-2 Temperature at 2 Meters (C) ", "PRECTOTCORR  MERRA-2 Precipitation (mm/day) "]
    yield "-END HEADER-"


def power_daily():
    yield from [*_power_header(), "YEAR,MO,DY,T2M,PRECTOTCORR"]
    yield from (f"{d.year},{d.month},{d.day},{-999.0 if d == ABSENT else t},{r}" for d, t, r in days())


def power_monthly():
    yield from [*_power_header(), "PARAMETER,YEAR,JAN,FEB,MAR,APR,MAY,JUN,JUL,AUG,SEP,OCT,NOV,DEC,ANN"]
    for name, values in (("T2M", MONTHLY["t"]), ("PRECTOTCORR", MONTHLY["r"] / MONTHLY.index.days_in_month)):
        for year, own in values.groupby(values.index.year):
            yield f"{name},{year}," + ",".join(f"{value:.4f}" for value in [*own, own.mean()])


def open_meteo():
    yield from ["latitude,longitude,elevation,utc_offset_seconds,timezone", "52.5,13.4,38.0,0,GMT", ""]
    yield "time,temperature_2m_mean (°F),precipitation_sum (inch)"
    yield from (f"{d:%F},{'NaN' if d == ABSENT else round(1.8 * t + 32, 2)},{r / 25.4:.5f}" for d, t, r in days())


def prism():
    yield from [
        "PRISM Time Series Data",
        "Location:  Lat: 42.0   Lon: -93.7   Elev: 325m",
        '"Climate variables: ppt,tmean"',
    ]
    yield "Date,ppt (mm),tmean (degrees C)"
    yield from (f"{d:%Y-%m},{r:.2f},{t}" for d, t, r in days(MONTHLY))


def psl():
    yield from [" 2003 2004", *years("{:7.2f}"), "  -99.9", "  A simulated index"]


def explorer_monthly():
    yield from ["# title :: simulated", "# NAO [1] an index", *years("{:9.3f}")]


def explorer_daily():
    yield from ["# station_code :: 260", "# tx [Celsius] daily maximum temperature"]
    yield from (f" {d.year}{d.month:3}{d.day:3}{-999.9 if d == ABSENT else t:10.2f}" for d, t, _ in days())


def explorer_decimal_years():
    yield "# tas [K] near-surface air temperature"
    yield from (f"{d.year + (d.month - 1) / 12:.4f} {t + 273.15:.2f}" for d, t, _ in days(MONTHLY))


def dataset(dates=DAILY.index, values=DAILY):
    variables = {
        "tas": ("time", values["t"].to_numpy() + 273.15, {"units": "K"}),
        "pr": ("time", values["r"].to_numpy() / 86_400, {"units": "kg m-2 s-1"}),
    }
    return xr.Dataset(variables, {"time": np.asarray(dates)})


def write(folder, lines, name="download.txt", **options):
    (folder / name).write_text("\n".join(lines) + "\n", **{"encoding": "utf-8"} | options)
    return folder / name


def ring_lines(name, first, values, mark):
    years, cells = np.arange(first, first + len(values) + 1), np.array([*values, mark])
    for decade in np.unique(years // 10):
        own, start = years // 10 == decade, years[years // 10 == decade][0]
        yield f"{name:<{7 if start < -999 else 8}}{start:4}" + "".join(f"{cell:6}" for cell in cells[own])


def chronology_lines(first, indices, kind=""):
    cells = ["9990  0"] * (first % 10) + [f"{index:4}{12:3}" for index in indices]
    cells += ["9990  0"] * (-len(cells) % 10)
    for i in range(0, len(cells), 10):
        yield f"ABC001{max(first, first - first % 10 + i):4}{''.join(cells[i : i + 10])}  {kind}".rstrip()
