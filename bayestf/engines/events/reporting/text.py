"""A model of events, and the shifts that it finds, in words."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayestf.core.errors import capitalized, count, listing
from bayestf.core.version import __version__
from bayestf.core.wording import worded
from bayestf.data.drivers.kinds import Matrix, Window, step_word
from bayestf.engines.events.alignment import HazardAlignment
from bayestf.engines.regression.model.regression import Regression
from bayestf.engines.regression.reporting import text as regression_text
from bayestf.reporting.evidence import Evidence

_TEMPERATURE = re.compile(r"temp|\bt_?(mean|avg|min|max|air|2m)|°", re.IGNORECASE)


def describe(alignment: HazardAlignment, model: Regression) -> list[tuple[str, str]]:
    """That of the regression, with the events in the place of its rows."""
    events, lines = alignment.events, []
    for heading, statement in regression_text.describe(alignment, model):
        if heading == "Family":
            statement = (
                f"the date of an event ({events.column}), possible from {events.season}; complementary log-log link"
            )
        if heading == "Data":
            statement = sizes(alignment)
        if heading != "Errors":
            lines.append((heading, statement))
        if heading == "Data":
            lines += [("", note) for note in _notes(alignment)]
    return lines


def sizes(alignment: HazardAlignment) -> str:
    events, series = alignment.events, alignment.series_labels
    said = f"{count(int(events.counts @ ~events.censored), 'event')}"
    said += f" and {int(events.counts @ events.censored):,} censored" if events.censored.any() else ""
    said += f" in {count(len(alignment.period_values), 'year')} ({events.years.min()} to {events.years.max()})"
    return said + (f" and {len(series)} series ({listing(series)})" if events.description.series else "")


def _notes(alignment: HazardAlignment) -> Iterator[str]:
    events, season = alignment.events, alignment.events.season
    first, last = events.seen[~events.censored].min(), events.seen[~events.censored].max()
    yield (
        f"They fall on days {first} to {last} ({season.date_words(first)} to {season.date_words(last)}), after "
        f"{alignment.days_at_risk:,} days at risk in all."
    )
    if events.has_visits:
        gaps = (events.seen - events.absent)[events.seen - events.absent > 1]
        yield f"The visits are typically {np.median(gaps):g} days apart, in {count(len(gaps), 'row')}."
    for driver in events.description.drivers:
        if isinstance(driver, Matrix):
            yield f"{driver.name} has no dates, so it all counts from the first day, and must end before that."
        elif isinstance(driver, Window) or driver.anchor:
            yield f"Each {step_word(driver)} of {driver.name} counts once it has passed."


def shift_words(name: str, column: str, shift: pd.Series) -> str:
    """Such as "Flowering comes 5.0 days earlier for each degree of temp (95% interval 3.9 to 6.2)"."""
    each, name = (
        f"for each {'degree' if _TEMPERATURE.search(column) else 'unit'} more of {worded(column)}",
        worded(name),
    )
    estimate, lower, upper = shift[["estimate", "lower", "upper"]]
    name = name if "_" in name else capitalized(name)
    if lower <= 0 <= upper:
        span = f"from {-lower:.2g} days earlier to {upper:.2g} days later"
        return f"{name} shows no clear shift {each}: {span} (95% interval)."
    least, most = sorted([abs(lower), abs(upper)])
    direction = "earlier" if estimate < 0 else "later"
    return f"{name} comes {abs(estimate):.2g} days {direction} {each} (95% interval {least:.2g} to {most:.2g})."


def shift_findings(name: str, shifts: pd.DataFrame, of_columns: Mapping[str, Evidence]) -> list[list[str]]:
    meaning, found = "That is with every reading higher by one, on average over the data's years.", []
    for column, shift in shifts.iterrows():
        sentences, claim = [shift_words(name, str(column), shift), meaning], f"the date shifts with {worded(column)}"
        evidence = of_columns[str(column)].and_estimate(shift["estimate"], shift["se"])
        found.append(evidence.stated(claim, sentences) if shift["lower"] * shift["upper"] > 0 else sentences)
    return found


def methods(alignment: HazardAlignment) -> str:
    """The opening of the paragraph."""
    events = alignment.events
    said = (
        f"We modelled the date of {events.event.name or events.column} ({sizes(alignment)}) as a daily hazard from "
        f"{events.season} on, in bayestf {__version__}. Each day's hazard saw only the readings up to that day. Shifts "
        "in days are differences between the mean dates that the model predicts for changed and for observed readings."
    )
    if events.has_visits:
        said += " Events between two visits entered through the hazard summed over the days between them."
    if alignment.spells.is_sampled.any():
        said += " Days without an event were sampled, and weighted by the days that they stood for."
    return said
