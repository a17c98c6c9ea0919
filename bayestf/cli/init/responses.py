"""The sections [data] and [model]: the response, its family, its time and its sites."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from bayestf.cli.files import reader_of
from bayestf.cli.init import columns
from bayestf.cli.init.request import AS_WRITTEN, InputTable, Request
from bayestf.cli.init.section import DraftSection, literal, passed_over
from bayestf.core.arrays import Array
from bayestf.core.errors import BayestfError, listing
from bayestf.data.formula.expression import Source
from bayestf.data.formula.parser import quoted
from bayestf.data.rows import Times
from bayestf.engines.events.season import new_year
from bayestf.io.cells import is_code, missing_codes, row_name
from bayestf.io.columns import find_column, matches
from bayestf.io.dates import month_day
from bayestf.io.opened import named_in_errors

_COVARIATE = r"t?temp\w*|tm(ean|in|ax)|tavg|sst|rain\w*|prec\w*|prcp|gdd|nao|soi|pdo|age|^n$"
_COUNT = r"counts?|deaths?|cases|captures|abundance|^(n|num|number)|chicks|eggs|fledglings|offspring"
_RINGS = r"ring width|rwi|trw"
_MEASURE = "other measures, which --response can choose"
_CARRY_OVER = "a ring carries over some of the year before."
_MOST_INTERCEPTS = 100
"""More sites than these are fitted far sooner with random intercepts, and without `ar1`."""
_LONGEST_PAUSE = 500
"""In years, between those of two responses."""
_LEAD = 21
"""An event is possible from at least so many days before the earliest one."""


@dataclass(frozen=True)
class EventDates:
    start: str
    first: Array
    """The start of each row's season, in days since 1970."""
    seen: Array
    """NaN for a row without a date."""


@dataclass(frozen=True)
class DraftResponses:
    table: InputTable
    data: DraftSection
    model: DraftSection
    used: tuple[str, ...]
    """The columns that the response is made of."""
    time: list[str]
    times: Times
    series: str | None
    is_rings: bool = False
    events: EventDates | None = None

    @property
    def years(self) -> Array:
        """NaN where a row has none."""
        return np.where(self.times.missing, np.nan, self.times.years().values)

    @property
    def year(self) -> str:
        """An expression for it."""
        name = quoted(self.time[0])
        is_year = self.times.kind != "date" or len(self.time) > 1
        return name if is_year else f"2000 + round(years({name}) - doy({name}) / 365.25)"


def guess_responses(path: Path, request: Request) -> DraftResponses:
    if (reader := reader_of(request.folder / request.relative(path))) == "weather":
        raise BayestfError(f"{path.name} is a weather download. Give the responses first, and then the weather.")
    table = request.read(file=request.relative(path)) if reader == "rings" else request.read_plain(path)
    with named_in_errors(path):
        return _of_rings(table, request) if reader == "rings" else _of_table(table, request)


def _of_rings(table: InputTable, request: Request) -> DraftResponses:
    rows, model = table.rows, DraftSection("[model]")
    column = str(find_column(rows, request.response or ("width" if "width" in rows else "index"), "It").name)
    series = "series" if "series" in rows and rows["series"].nunique() > 1 else None
    if column == "width":
        guess = "s(age) takes out the age trend, and the square root allows for absent rings"
        model.put("formula", "sqrt(width) ~ s(age)", f"{guess} (docs/guides/tree-rings.md).")
        model.put("errors", "exchangeable" if series else "independent")
    else:
        model.put("formula", f"{column} ~ year", f"{column} is the response, and may have a trend in time.")
    model.keys |= {"time": "year"} | ({"series": series} if series else {})
    model.put("ar1", True, _CARRY_OVER)
    data, times = DraftSection("[data]", table.keys), request.times([rows["year"]])[0]
    return DraftResponses(table, data, model, (column,), ["year"], times, series, is_rings=True)


def _of_table(table: InputTable, request: Request) -> DraftResponses:
    rows = table.rows
    time, year = columns.time_columns(rows, years_suffice=True), columns.year_column(rows)
    years = None if year is None else columns.rough_numbers(rows[year])
    asked = _asked(rows, request.response)
    series = columns.series_column(rows, [year] if year and len(time) == 1 else time, but=[*asked, *time])
    reasons = {
        str(name): columns.why_no_measure(column, rows[series] if series else None, years)
        for name, column in rows.items()
        if name != series
    }
    used = asked or [_response(rows, reasons, time)]
    expression = request.response if request.response and not matches(rows, request.response) else None
    is_event = not expression and (columns.holds_dates(rows[used[0]]) or columns.holds_days(rows[used[0]]))
    if is_event:
        dates = [name for name in (*used, *reasons) if columns.holds_dates(rows[name])]
        time = [year] if year else dates[:1] or time[:1]
    if any("`" in name for name in (*used, time[0])):
        raise BayestfError(f"A formula cannot name a column with a backtick. Rename it: {listing([*used, time[0]])}.")

    times, dayfirst = request.times([table.rows[name] for name in time])
    data = DraftSection("[data]", dict(table.keys), dict(AS_WRITTEN))
    found = DraftResponses(table, data, DraftSection("[model]"), tuple(used), time, times, series)
    _require_plausible_years(found)
    found = _with_event(found, request) if is_event else _with_measure(found, expression)
    is_open = reasons.get(time[-1]) == "days of the year"
    guess = f"{time[-1]} is the day of each measurement. If it is the response, say so with --response."
    found.model.put("time", time[0] if len(time) == 1 else time, guess if is_open else "")
    found.model.keys |= dayfirst
    if series:
        found.model.put("series", series, "this column names the sites.")
    rest = {name: reason or _MEASURE for name, reason in reasons.items() if name not in (*found.used, *time)}
    found.data.remarks += passed_over("the response", rest)
    return found


def _require_plausible_years(responses: DraftResponses) -> None:
    """A mistyped one would otherwise be left out with those that the weather does not cover."""
    years, name = responses.years, responses.time[0]
    if not (distinct := np.unique(years[~np.isnan(years)])).size:
        raise BayestfError(f"Column {name!r} is empty, and the responses need their years or dates.")
    if np.diff(distinct, prepend=distinct[0]).max() > _LONGEST_PAUSE:
        is_far = years == max(distinct[[0, -1]], key=lambda year: abs(year - np.nanmedian(years)))
        row = row_name(is_far, responses.table.rows.index)
        raise BayestfError(f"Column {name!r}, {row}: the year {years[is_far][0]:.0f} lies far from all the others.")


def _with_measure(responses: DraftResponses, expression: str | None) -> DraftResponses:
    rows, model, times, name = responses.table.rows, responses.model, responses.times, responses.used[0]
    family: tuple[str, str] | None
    if not expression and (yes := columns.yes_word(rows[name])):
        expression, family = f"I({quoted(name)} == {literal(yes)})", ("binomial", "the response is yes or no.")
    else:
        values, *_ = (_values(rows[own], responses.data) for own in responses.used)
        family = None if expression else _family(name, values)
    response = expression or (f"log({quoted(name)})" if not family and _is_skewed(values) else quoted(name))
    terms, allowed, time = quoted(responses.time[0]), "a trend in time", responses.time
    if times.kind == "date":
        is_all_year = len(set(month_day(times.dates[~times.missing])[0])) == 12
        cycle = f"s(doy({terms}), period=365)" if len(time) == 1 else _cycle(rows[time[1]])
        terms = f"years({terms})" if len(time) == 1 else terms
        if is_all_year and cycle:
            terms, allowed = f"{terms} + {cycle}", f"{allowed} and a cycle in the year"
    has_many_sites = responses.series is not None and rows[responses.series].nunique() > _MOST_INTERCEPTS
    terms += f" + (1 | {quoted(str(responses.series))})" if has_many_sites else ""
    model.put("formula", f"{response} ~ {terms}", f"{response} is the response, and may have {allowed}.")
    if family:
        model.put("family", *family)
    is_rings = columns.is_named(name, _RINGS) or bool(matches(rows, "samp.depth"))
    if is_rings:
        model.put("ar1", True, _CARRY_OVER)
    elif times.kind == "date" and not has_many_sites and _is_time_series(responses):
        model.put("ar1", True, "a response is like the one before it.")
    return replace(responses, is_rings=is_rings)


def _cycle(part: pd.Series) -> str:
    """Of a column of months, weeks or days of the year."""
    if not columns.holds_numbers(part):
        return f"C({quoted(str(part.name))})"
    period = next((size for size in (12, 53) if np.nanmax(columns.rough_numbers(part)) <= size), 366)
    return f"s({quoted(str(part.name))}, period={period})"


def _is_time_series(responses: DraftResponses) -> bool:
    """One row a step at each site, a month apart or less."""
    steps = np.diff(np.unique(responses.times.values[~responses.times.missing]))
    keys = [*responses.time, *filter(None, [responses.series])]
    is_even = len(steps) > 1 and np.quantile(steps, 0.9) <= min(31, 1.2 * np.median(steps))
    return bool(is_even and not responses.table.rows.duplicated(keys).any())


def _asked(rows: pd.DataFrame, response: str | None) -> list[str]:
    """The columns of --response, which is one of them or an expression such as log(R / S)."""
    if response is None:
        return []
    names = [response]
    if not matches(rows, response) and response.endswith(")"):
        source = Source.of(response)
        names = source.columns(source.parse(source.code)) or names
    return [str(find_column(rows, name, "For --response, it").name) for name in names]


def _response(rows: pd.DataFrame, reasons: dict[str, str | None], time: list[str]) -> str:
    """The first measure. Failing that a date, and last a column that is named as covariates are."""
    measures = [name for name, reason in reasons.items() if reason is None and name not in time]
    plain = [name for name in measures if not columns.is_named(name, _COVARIATE)]
    dates = [name for name, reason in reasons.items() if reason in ("dates", "days of the year")]
    events = [name for name in dates if columns.is_event(name)]
    days = [name for name in dates if reasons[name] != "dates" and measures != ["n"]]
    order = list(reasons)
    if plain and events and order.index(events[0]) < order.index(plain[0]):
        raise BayestfError(
            f"The response could be a date ({listing(events)}) or a measure ({listing(plain)}). "
            "Say which with --response."
        )
    if len(time) == 3 and not (measures or dates):
        raise BayestfError(f"If the response is the date in {listing(time)}, write it in one column, as 2001-04-25.")
    answers = [name for name, reason in reasons.items() if reason == columns.YES_OR_NO]
    if not (found := plain or events or days or answers or measures or dates):
        passed = "; ".join(f"{name!r} is {reason}" for name, reason in reasons.items() if name not in time and reason)
        raise BayestfError(f"No column looks like a response{passed and ': '}{passed}. Name one with --response.")
    return found[0]


def _values(column: pd.Series, data: DraftSection) -> Array:
    """NaN for any code that stands for a missing value, which the section then declares."""
    if columns.holds_dates(column):
        return np.full(len(column), np.nan)
    values = columns.numbers(column)
    if codes := missing_codes(values):
        data.put("missing", [*data.keys.get("missing", ()), *codes], "these stand for missing values.")
    if np.isnan(values).all():
        raise BayestfError(f"The response {column.name!r} is empty. Name another with --response.")
    return np.where(is_code(values, codes), np.nan, values)


def _family(name: str, values: Array) -> tuple[str, str] | None:
    values = values[~np.isnan(values)]
    if set(values) == {0, 1}:
        return "binomial", "the response is 0 or 1."
    is_count = values.min() == 0 or (values.min() > 0 and columns.is_named(name, _COUNT))
    return ("negative_binomial", "the response is a count.") if is_count and not (values % 1).any() else None


def _is_skewed(values: Array) -> bool:
    low, high = np.nanquantile(values, [0.1, 0.9])
    return bool(np.nanmin(values) > 0 and high > 20 * low)


def _dated_twin(rows: pd.DataFrame, name: str, times: Times, request: Request) -> str | None:
    """A column of dates which shows that these days of the year lie in another year than their rows."""
    if columns.holds_dates(rows[name]):
        return None
    for other in (str(other) for other, column in rows.items() if columns.holds_dates(column)):
        try:
            dates = request.times([rows[other]])[0]
        except BayestfError:
            continue  # a spare column, which need not be clean
        years = dates.years().values
        is_same = dates.values - new_year(years) + 1 == columns.rough_numbers(rows[name])
        if is_same.mean() > 0.5 and (years != times.years().values)[is_same].any():
            return other
    return None


def _with_event(responses: DraftResponses, request: Request) -> DraftResponses:
    rows, times, model = responses.table.rows, responses.times, responses.model
    name = _dated_twin(rows, responses.used[0], times, request) or responses.used[0]
    origin, option = new_year(np.where(times.missing, 1970, times.years().values)), ""
    guess = "the response is a date, and start is the first day on which it is possible (docs/reference/events.md)."
    if columns.holds_dates(rows[name]):
        dates, dayfirst = request.times([rows[name]])
        days = np.where(dates.missing, np.nan, dates.values - origin)
    else:
        days, dayfirst = _values(rows[name], responses.data) - 1, {}
    days = np.where(times.missing, np.nan, days)
    if not (ordered := np.unique(days[~np.isnan(days)])).size:
        raise BayestfError(f"No row has both a year and a date in {name!r}.")
    if len(ordered) > 1 and (steps := np.diff(ordered)).max() > 183 and ordered[0] >= 0 and ordered[-1] < 366:
        if columns.holds_dates(rows[name]):
            raise BayestfError(
                f"The dates in {name!r} lie on both sides of New Year, or one is mistyped. Give the table a column "
                "year, with one year for all the dates of a season."
            )
        days, option = np.where(days <= ordered[steps.argmax()], days + 365, days), ", start_year=0"
        guess += " The season runs past New Year: make start_year -1 if each row has the year in which it ends."
    month = (np.datetime64("2001-01-01") + int(np.nanmin(days)) - _LEAD).astype("datetime64[M]")
    first = origin + (month.astype("datetime64[D]") - np.datetime64("2001-01-01")).astype(int)
    start, trend = f"{str(month)[-2:]}-01", "1" if times.kind == "date" else quoted(responses.time[0])
    allowed = "" if trend == "1" else ", and may have a trend in time"
    model.put("formula", f"{quoted(name)} ~ {trend}", f"{name} is the response{allowed}.")
    model.put("family", f"Event(start='{start}'{option})", guess)
    model.keys |= dayfirst
    return replace(responses, used=(name,), events=EventDates(start, first, origin + days))
