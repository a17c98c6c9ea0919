"""The predicted, summed and simulated days of events, and the fitted ones beside the observed."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse

from bayestf.core import limits
from bayestf.core.arrays import Array, Index
from bayestf.core.errors import collected_warnings, distinct_warnings, warn
from bayestf.engines.events.alignment import HazardAlignment
from bayestf.engines.events.dates import Dates, HazardPredictor, pieces
from bayestf.engines.events.outlook import Outlook
from bayestf.engines.events.table import Events
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.predictive import normal_scores
from bayestf.engines.regression.fitted.residuals import rows_table
from bayestf.engines.regression.prediction.linear import warn_of_extrapolation
from bayestf.engines.regression.prediction.rows import NewRows, rows_of
from bayestf.engines.requests import PredictOptions
from bayestf.inference.uncertainty import Band, SampledUncertainty, fixed_rng
from bayestf.io.columns import find_column

_DOUBTFUL = 0.05
"""A chance from which a prediction says what it rests on."""


def hazard_of(fitted: Fitted) -> HazardAlignment:
    assert isinstance(fitted.alignment, HazardAlignment)
    return fitted.alignment


def dates_of(
    fitted: Fitted, variants: Sequence[NewRows], after: object = None, size: int | None = None, seed: int | None = 0
) -> list[Dates]:
    """All from the same draws. It warns of what is doubtful about them."""
    found, seeds = [], np.random.SeedSequence(seed)
    alignment = hazard_of(fitted)
    with distinct_warnings(), fitted.model.threads():
        for new, tables in variants:
            outlook = Outlook(alignment, new, tables, after)
            size = size or int(np.clip(100_000 // len(outlook.first), 200, 2000))
            found.append(Dates.of(outlook, HazardPredictor.of(fitted, outlook, size, np.random.default_rng(seeds))))
            _warn_of_doubts(fitted, found[-1])
    return found


def _warn_of_doubts(fitted: Fitted, dates: Dates) -> None:
    outlook, of_row = dates.outlook, dates.outlook.strata.of_row

    def say(strata: Array, text: str) -> None:
        if strata.any():
            warn(text.replace("ROWS", outlook.rows.account(np.flatnonzero(strata[of_row]))))

    end = outlook.season.date_words(outlook.first[0] + outlook.length - 1)
    say(dates.waiting[:, -1] > _DOUBTFUL, f"The event may not have come by {end}, and counts as coming then, in ROWS.")
    say(
        (dates.waiting[:, 0] < 1 - _DOUBTFUL) & (outlook.after < outlook.first),
        f"The event would come before the start, {outlook.season}, and counts as coming then, in ROWS. Give the Event "
        "an earlier start.",
    )
    say(dates.was_waiting < 0.01, "The model expects the event before after=, so it cannot say much about ROWS.")
    for name, days, is_unexpected in outlook.guesses():
        matters = is_unexpected & _rests_on(dates, days)
        say(matters, f"{name!r} lacks readings, which are guessed from its other years, for ROWS.")
    days = np.minimum(np.rint(dates.means[0]).astype(int), outlook.first + outlook.length - 1)
    warn_of_extrapolation(fitted, outlook.design(np.arange(len(days)), days).take(of_row), None)


def _rests_on(dates: Dates, days: Index) -> Array:
    """Whether each stratum's event may well come on that day or later."""
    return (days < dates.outlook.first + dates.outlook.length) & (dates.chance_after(days - 1) > _DOUBTFUL)


def predict_dates(fitted: Fitted, asked: PredictOptions) -> pd.DataFrame:
    new, interval, level = rows_of(fitted, asked.new), asked.interval, asked.level
    (dates,) = dates_of(fitted, [NewRows(new, asked.drivers)], asked.after)
    outlook, of_row = dates.outlook, dates.outlook.strata.of_row
    band = dates.of_mean(level) if interval == "confidence" else dates.of_new_event(level)
    table = Band(*(part[of_row] for part in band)).table(new.index)
    for name, column in {"date": "estimate", "earliest": "lower", "latest": "upper"}.items():
        days = np.floor(table[column].to_numpy() + 0.5).astype(int)
        table[name] = outlook.season.dates(outlook.strata.years[of_row], days).astype("datetime64[D]")

    subject = "mean day of the event" if interval == "confidence" else "day of a new event"
    said = f"{100 * level:g}% {interval} intervals for the {subject}, as a day of the year. They allow for "
    said += "the scatter of single events, and for " if interval == "prediction" else ""
    said += f"uncertainty in the {fitted.allows_for}."
    if any(_rests_on(dates, days).any() for _, days, _ in outlook.guesses()):
        said += " Weather that has not come yet is drawn from other years."
    table.attrs["uncertainty"] = said
    return table


def summed_days(fitted: Fitted, variants: Sequence[NewRows], sums: scipy.sparse.csc_array, level: float) -> Band:
    """`sums` (groups, rows) times the first variant's mean days, less any second one's."""
    totals, entries = [], sums.tocoo()
    for dates in dates_of(fitted, variants):
        of_strata = scipy.sparse.csr_array((entries.data, (entries.row, dates.outlook.strata.of_row[entries.col])))
        totals.append((of_strata @ dates.means.T).T)
    total = totals[0] - sum(totals[1:])
    return SampledUncertainty(total[1:]).band(level)._replace(estimate=total[0])


def simulated_days(fitted: Fitted, size: int, seed: int | None) -> pd.DataFrame:
    """Each set has its own draw of the parameters, and new effects of the years. None is censored."""
    alignment = hazard_of(fitted)
    new, rng = rows_of(fitted), np.random.default_rng(seed)
    limits.require_memory(f"{size:,} simulations", 32.0 * size * len(new), "Ask for fewer.")
    outlook = Outlook(alignment, new)
    predictor, of_row = HazardPredictor.of(fitted, outlook, size, rng), outlook.strata.of_row
    variances = {
        coding: fitted.model.state(fitted.hyper_draws.mean(axis=0)).errors.random[term.name][0, 0]
        for coding, term in zip(alignment.effects, fitted.model.effects, strict=True)
        if term.term in alignment.unseen_effects
    }
    # The event comes when the summed hazard passes an exponential threshold.
    thresholds = np.log(rng.exponential(size=(size, len(new))))
    for coding, variance in variances.items():
        level = coding.levels_of(partial(find_column, outlook.strata.table, what="The data"), of_row)[0]
        effects = rng.normal(0, np.sqrt(variance / sum(variances.values())), (size, level.max() + 1))
        thresholds -= predictor.year_sd[1:] * effects[:, level]
    days = np.empty(thresholds.shape)
    for strata, first, log_sums, _ in pieces(outlook, outlook.stretches(), predictor):
        for stratum, start, sums in zip(strata, first, log_sums[-size:].swapaxes(0, 1), strict=True):
            waits = (sums[:, None] < thresholds[:, of_row == stratum, None]).sum(axis=2)
            days[:, of_row == stratum] = outlook.first[stratum] + start + waits
    return pd.DataFrame(days.T, new.index, pd.RangeIndex(1, size + 1, name="simulation"))


def residuals_table(fitted: Fitted) -> pd.DataFrame:
    """A standardized residual places the day among those of a new event."""
    with collected_warnings():
        (dates,) = dates_of(fitted, [NewRows(rows_of(fitted))], size=200)
    events, of_row = dates.outlook.alignment.events, dates.outlook.strata.of_row
    before = dates.chance_after(events.absent, of_row)
    after = np.where(events.censored, 0, dates.chance_after(events.seen, of_row))
    scores = -normal_scores(after + fixed_rng().random(len(of_row)) * (before - after))
    days = dates.means[0, of_row]
    columns = {"observed": events.observed, "fitted": days, "residual": events.observed - days, "standardized": scores}
    return rows_table(fitted, columns)


def r_squared(events: Events, residuals: pd.DataFrame) -> float:
    """The share of the days' variance within series that the fit explains, without the years' own effects."""
    observed = residuals["observed"]
    within = observed - observed.groupby(events.rows.series_labels[0][events.used]).transform("mean")
    return float(1 - (events.counts * residuals["residual"] ** 2).sum() / (events.counts * within**2).sum())
