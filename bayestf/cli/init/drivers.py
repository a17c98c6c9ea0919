"""A section [[drivers]]: its files, its stations, its window and its gaps."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayestf.cli.build import build_driver
from bayestf.cli.init.columns import is_site
from bayestf.cli.init.request import AS_WRITTEN, Request
from bayestf.cli.init.responses import DraftResponses
from bayestf.cli.init.section import DraftSection, literal
from bayestf.cli.init.weather import CandidateDriver, by_site
from bayestf.cli.spec import LagsSpec
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, collected_warnings, listing
from bayestf.data.drivers.filling import climatology
from bayestf.data.drivers.kinds import DEFAULT_MAX_GAP
from bayestf.data.drivers.reach import calendar_dates, day_of_year
from bayestf.data.drivers.record import DAYS_BEFORE_MONTH, Record, Status, without_outages
from bayestf.data.formula.parser import quoted
from bayestf.io.cells import missing_codes
from bayestf.io.columns import folded, matches, places, to_labels
from bayestf.io.dates import date_columns, month_day, year_of
from bayestf.io.table import as_list

_LAGS = {"day": 90, "week": 26, "month": 12}
_LAGS_OF_EVENTS = {"day": 90, "week": 13, "month": 3}


@dataclass(frozen=True)
class DraftDriver:
    section: DraftSection
    sites: str | None
    """The responses' column that names each row's station."""
    has_station: Array
    """For each response."""
    is_covered: Array
    """For each response: whether the record has the first and last days of its window, or all of an event's."""


def guess_driver(variable: CandidateDriver, responses: DraftResponses, request: Request) -> DraftDriver:
    section = _reading(variable, request)
    record = _record(section, request)
    if record.step == "year":
        raise BayestfError(
            f"The weather needs daily, weekly or monthly readings, and {variable.name!r} has one a year."
        )
    sites = _stations(section, record, responses)
    record = _record(section, request) if "where" in section.keys else record
    key = np.zeros(len(responses.table.rows), int)
    if sites:
        codes, labels = to_labels(responses.table.rows[sites])
        key = places(labels, record.keys)[codes]
    known = without_outages(record, variable.name, _longest_filled(record))
    first, last = _window(section, known, responses, request)
    if record.step == "day" and not responses.events:
        section.put("form", "Adaptive()")
    _gaps(section, record, known)

    is_outside = np.pad(known.states == Status.OUTSIDE, ((0, 0), (1, 1)), constant_values=True)
    lowest, highest = (np.clip(record.place_of(own) + 1, 0, len(record.times) + 1) for own in (first, last))
    if responses.events:
        lacking = np.cumsum(is_outside, axis=1)
        is_covered = ~is_outside[key, lowest] & (lacking[key, highest] == lacking[key, lowest])
    else:
        is_covered = ~is_outside[key, lowest] & ~is_outside[key, highest]
    is_covered &= (key >= 0) & ~responses.times.missing
    if not is_covered.any():
        years, read = responses.years, record.times[(record.states == Status.READ).any(axis=0)].astype("datetime64[D]")
        raise BayestfError(
            f"The responses run from {np.nanmin(years):.0f} to {np.nanmax(years):.0f}, and {variable.name!r} from "
            f"{read[0]} to {read[-1]}. They need years in common, or else a shorter window from --start to --end."
        )
    return DraftDriver(section, sites, key >= 0, is_covered)


def _reading(variable: CandidateDriver, request: Request) -> DraftSection:
    """The keys that say how to read the variable, with any stations as series."""
    sources, section = variable.sources, DraftSection("[[drivers]]", guesses=dict(AS_WRITTEN))
    if len(sources) > 1 and any(source.is_download for source in sources):
        raise BayestfError(
            f"{sources[0].table.title} and {sources[1].table.title} both have {variable.name!r}, in layouts that "
            "cannot be joined. Give only one of the two."
        )
    keys: list[dict[str, Any]] = [source.table.keys | source.keys for source in sources]
    section.keys |= {key: value for own in keys for key, value in own.items()}
    station = next((source.station for source in sources if source.station), None)
    if len(sources) > 1:
        sites = [None if station else source.site for source in sources]
        files = by_site([own["file"] for own in keys], sites)
        is_named = isinstance(files, dict)
        section.put("file", files, "each file is named after its site." if is_named else "these make one record.")
        station = "station" if is_named else station
        if len({folded(own.get("date")) for own in keys}) > 1:
            del section.keys["date"]
            for source in (source for source in sources if source.cells is None):
                date_columns(source.table.rows, "date", f"The files name their dates differently: {source.table.title}")
    section.put("column", variable.column, "" if request.drivers else f"{variable.name} is a driver.")
    if variable.name != variable.column:
        section.put("name", variable.name)
    given = [code for code in request.codes if not isinstance(code, str)] if sources[0].is_download else []
    if codes := list(dict.fromkeys([*given, *missing_codes(variable.values())])):
        section.put("missing", [*section.keys.get("missing", ()), *codes], "these stand for missing values.")
    if "leap_days" in section.keys:
        section.put("leap_days", False, "the numbered days skip 29 February.")
    if station:
        section.put("series", station)
    return section


def _record(section: DraftSection, request: Request) -> Record:
    try:
        with collected_warnings():
            return build_driver(LagsSpec(type="lags", lags=1, **section.keys), request.folder).record
    except BayestfError as error:
        is_unnamed = isinstance(section.keys["file"], list) and "several values" in str(error)
        advice = " For init, name each station's file after its site." if is_unnamed else ""
        raise BayestfError(f"{listing(as_list(section.keys['file']), 3)}: {error}{advice}") from error


def _stations(section: DraftSection, record: Record, responses: DraftResponses) -> str | None:
    """The responses' column that names their stations. Without one, the section keeps one station for all."""
    if (station := section.keys.pop("series", None)) is None or len(record.keys) == 1:
        return None
    rows = responses.table.rows
    sites = next(map(str, matches(rows, station)), responses.series)
    labels = to_labels(rows[sites])[1] if sites else ()
    spellings = {_loosely(key): key for key in record.keys}
    for site in (site for site in labels if site not in record.keys and _loosely(site) in spellings):
        raise BayestfError(
            f"The responses have the site {site!r}, and the weather the station {spellings[_loosely(site)]!r}. "
            "Write each name one way."
        )
    if set(labels) & set(record.keys):
        section.put("series", station, f"each row has the weather of the station that its {sites} names.")
        return sites
    lone = (to_labels(own)[1][0] for name, own in rows.items() if is_site(name) and own.nunique() == 1)
    if named := next((site for site in lone if site in record.keys), None):
        section.put("where", f"{quoted(station)} == {literal(named)}", "this is the responses' site.")
        return None
    in_years = np.isin(year_of(record.times.astype("datetime64[D]")), responses.years)
    fullest = record.keys[int((record.states[:, in_years] == Status.READ).sum(axis=1).argmax())]
    guess = f"no site is named as a station is, so all have the fullest record among {listing(record.keys)}."
    section.put("where", f"{quoted(station)} == {literal(fullest)}", guess)
    return None


def _loosely(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name).casefold().lstrip("0")


def _season(record: Record) -> tuple[int, int] | None:
    """The first and last days of the year, from 0, of a record that most years have for only a part of the year."""
    size = {"day": 365, "week": 52, "month": 12}[record.step]
    years = np.bincount(record.season(), (record.states != Status.OUTSIDE).sum(axis=0), size)
    is_read = years >= years.max() / 2
    starts, ends = (np.flatnonzero(is_read & ~np.roll(is_read, shift)) for shift in (1, -1))
    if len(starts) != 1 or (~is_read).mean() < 1 / 12:
        return None
    if record.step == "month":
        days = np.append(DAYS_BEFORE_MONTH, 365)
        return int(days[starts[0]]), int(days[ends[0] + 1] - 1)
    if record.step == "week":  # whose first and last move from year to year
        return 7 * int(starts[0] + 1), 7 * int(ends[0]) - 1
    return int(starts[0]), int(ends[0])


def _month_day(day: int) -> str:
    return f"{pd.Timestamp('2001-01-01') + pd.Timedelta(days=day % 365):%m-%d}"


def _window(section: DraftSection, record: Record, responses: DraftResponses, request: Request) -> tuple[Array, Array]:
    """The first and last dates that each response needs."""
    events, season, times = responses.events, _season(record), responses.times
    years = np.where(times.missing, 1970, times.years().values)
    if events:
        latest = np.where(np.isnan(events.seen), events.first, events.seen).astype(int)
    if not (request.start or request.end) and (events or times.kind == "date"):
        lags = (_LAGS_OF_EVENTS if events else _LAGS)[record.step]
        if season:
            room = day_of_year("start", events.start) if events else season[0] + (season[1] - season[0]) % 365 // 4
            lags = min(lags, max((room - season[0]) % 365 // record.longest_step, 1))
        until = "each day on which the event could come" if events else "each response's date"
        section.put("lags", lags, f"the {lags} {record.step}s up to {until} can matter.")
        reach = lags * record.longest_step
        return (events.first - reach, latest) if events else (times.values - reach, times.values)

    start, end, words = "01-01", "12-31", "the response's own year. End it before the response is measured"
    if season:
        start, end, words = _month_day(season[0]), _month_day(season[1]), "the part of the year that has readings"
    elif responses.is_rings:
        start, end, words = "10-01", "09-30", "a northern growing season and the winter before it"
    guess = f"the window is {words}. Choose it from what you know, and not from the results."
    start, end = request.start or start, request.end or end
    section.put("start", start, "" if request.start else guess)
    section.put("end", end, guess if request.start and not request.end else "")
    first, last = day_of_year("--start", start), day_of_year("--end", end)
    first -= 365 * (first > last)
    # A season of events may lie in the year after its row's, and its window with it.
    if events and (ahead := int(np.median(latest - calendar_dates(years, first).astype(int)) // 365)):
        section.put("end_year", ahead, "the window begins in the year up to the events.")
        years = years + ahead
    lowest, highest = (calendar_dates(years, day).astype(int) for day in (first, last))
    return lowest, np.clip(latest, lowest, highest) if events else highest


def _longest_filled(record: Record) -> int:
    """A month, in steps."""
    return max(31 // record.longest_step, 1)


def _gaps(section: DraftSection, record: Record, known: Record) -> None:
    """`known` is the record without its outages."""
    month, day = month_day(record.times.astype("datetime64[D]"))
    is_needed = record.has_leap_days | (month != 2) | (day != 29) | ("lags" in section.keys)
    gaps, has_outages = known.gaps & is_needed, known is not record
    if not gaps.any():
        if has_outages:
            section.put("gaps", "drop", "responses whose window has a gap are left out.")
    elif not has_outages and np.isfinite(record.interpolation(DEFAULT_MAX_GAP)[gaps]).all():
        section.put("gaps", "interpolate", "missing readings are filled by a straight line.")
    elif np.isfinite(climatology(record, record)[gaps]).all():
        section.put("gaps", "climatology", "missing readings are filled by the date's mean in other years.")
        section.put("max_gap", _longest_filled(record), "responses whose window has a longer gap are left out.")
    else:
        section.put("gaps", "drop", "responses whose window has a gap are left out.")
