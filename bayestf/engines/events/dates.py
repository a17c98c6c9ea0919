"""From daily hazards to dates. The chance of waiting beyond a day is exp(-H), for the sum H of the hazards so far.

A year's effect multiplies H, so the mean over good and bad years is a function of log H alone, which is tabulated. An
event on a day counts as anywhere within half a day of it, which makes quantiles smooth.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.special import logsumexp, softmax

from bayestf.core.arrays import Array, Index, in_pieces
from bayestf.engines.events.outlook import Outlook, Stretch
from bayestf.engines.regression.fitted.base import Fitted
from bayestf.engines.regression.fitted.draws import estimate_and_draws
from bayestf.engines.regression.prediction.linear import random_parts
from bayestf.engines.regression.prediction.random_draws import NewLevels
from bayestf.inference.uncertainty import Band, SampledUncertainty
from bayestf.terms.design import Design

_NEGLIGIBLE = 1e-4
_VALUES_AT_ONCE = 2_000_000
_LOG_SUMS = np.linspace(-40, 40, 3201)
_LARGEST_LOG = 600
"""Where a year's events all come within a day, years differ by a hundred in the log hazard."""

Linear = Callable[[Design, Index, Index], Array]
"""The log hazards (draws, rows) of a design, given each row's stratum and the wanted draws. Draw 0 is the estimate."""


class HazardPredictor(NamedTuple):
    linear: Linear
    year_sd: Array
    """Of the effects that a date is averaged over: (1 + draws, strata or 1)."""
    is_exact: bool = False
    """Whether the draws are the posterior's own. Far from any event the data only show that the hazard is low, and a
    normal draw of it can be anything there. So other draws move all days alike, by what matters to the mean date."""

    @classmethod
    def of(cls, fitted: Fitted, outlook: Outlook, size: int, rng: np.random.Generator) -> "HazardPredictor":
        fitted, unseen = fitted.for_means, outlook.alignment.unseen_effects
        names = [term.name for term in fitted.model.effects if term.term in unseen]
        vectors, hypers = estimate_and_draws(
            fitted, size, rng, needs_effects=len(fitted.model.grouped_terms) > len(names)
        )
        every = np.arange(len(outlook.first))
        first_days = outlook.strata.on_days(outlook.season, every, outlook.first)
        new_levels = NewLevels(fitted, first_days, outlook.design(every, outlook.first), vectors, hypers, rng)

        def linear(design: Design, strata: Index, draws: Index) -> Array:
            random = {name: part for name, part in random_parts(fitted, design).items() if name not in names}
            values = fitted.applied(vectors[draws], design.dense(), random) + design.offset
            if np.ndim(added := new_levels.on(design, strata)):
                values[draws > 0] += np.asarray(added)[draws[draws > 0] - 1]
            return values

        def variance(z: Array) -> float:
            return sum(float(fitted.model.state(z).errors.random[name][0, 0]) for name in names)

        distinct, of_draw = np.unique(hypers, return_inverse=True)
        variances = np.array([variance(z) for z in fitted.hyper_draws[distinct]])[of_draw]
        return cls(linear, np.sqrt(np.append(np.median(variances), variances))[:, None], fitted.is_posterior)


class Piece(NamedTuple):
    """Some strata, over the days on which their events could well fall."""

    strata: Index
    first: Index
    """The first of those days, counted from the season's start."""
    log_sums: Array
    """log H: (estimates and then draws, strata, days). There is an estimate for each year of stand-in weather."""
    draws: Index


def pieces(outlook: Outlook, stretches: Iterable[Stretch], predictor: HazardPredictor) -> Iterator[Piece]:
    size, length = len(predictor.year_sd) - 1, outlook.length
    for strata, designs in stretches:
        of_row, zero = strata.repeat(length), np.zeros(1, int)
        estimates = np.vstack([predictor.linear(own, of_row, zero) for own in designs]).reshape(-1, len(strata), length)
        draws = np.append(np.zeros(len(designs), int), np.arange(1, size + 1))
        lowest, highest = _likely_days(outlook, strata, _log_sums(estimates), predictor.year_sd[:1])
        width = int((highest - lowest).max()) + 1
        for own in in_pieces(np.arange(len(strata)), _VALUES_AT_ONCE, len(draws) * width):
            days = lowest[own, None] + np.arange(width)
            rows = (own[:, None] * length + np.minimum(days, length - 1)).ravel()
            log_hazards = np.empty((len(draws), len(own), width))
            for i, design in enumerate(designs):
                chosen, part = draws[i :: len(designs)], design.take(rows)
                if predictor.is_exact:
                    drawn = predictor.linear(part, of_row[rows], chosen).reshape(-1, len(own), width)
                else:
                    estimate = estimates[i].ravel()[rows].reshape(days.shape)
                    is_open = outlook.first[strata[own], None] + days > outlook.after[strata[own], None]
                    weights = _influence(estimate, is_open, _of_strata(predictor.year_sd[:1], strata[own]))
                    drawn = estimate + _levels(predictor, part, strata[own], weights, chosen)[..., None]
                log_hazards[i :: len(designs)] = drawn
            log_hazards[:, days > highest[own, None]] = np.inf
            yield Piece(strata[own], lowest[own], _log_sums(log_hazards), draws)


def _influence(log_hazards: Array, is_open: Array, year_sd: Array) -> Array:
    """(strata, days): each day's share in the slope of the mean date, among the days that are still open."""
    log_sums = _log_sums(log_hazards)[None]
    fall = (np.exp(log_survival(log_sums, year_sd)) - np.exp(log_survival(log_sums + 0.01, year_sd)))[0]
    later = np.cumsum((fall * np.exp(-log_sums[0]))[:, ::-1], axis=1)[:, ::-1]
    slopes = _hazards(log_hazards) * later * is_open + 1e-300
    return slopes / slopes.sum(axis=1, keepdims=True)


def _levels(predictor: HazardPredictor, design: Design, strata: Index, weights: Array, draws: Index) -> Array:
    """(draws, strata): how far each draw lies from the estimate, on the weighted mean of each stratum's days."""
    starts = np.arange(0, weights.size + 1, weights.shape[1])
    of_days = scipy.sparse.csr_array((weights.ravel(), np.arange(weights.size), starts))
    values = predictor.linear(design.averaged(of_days, starts[:-1]), strata, draws)
    return values - values[0]


def _likely_days(outlook: Outlook, strata: Index, log_sums: Array, year_sd: Array) -> tuple[Index, Index]:
    """Twice the stretch in which the estimates leave the event a chance."""
    log_waiting = log_survival(log_sums, _of_strata(year_sd, strata))
    first = (log_waiting > -_NEGLIGIBLE).all(axis=0).sum(axis=1)
    after = np.clip(outlook.after[strata] - outlook.first[strata], 0, outlook.length - 1).astype(int)
    so_far = log_waiting[:, np.arange(len(strata)), after, None]
    last = (log_waiting > so_far + np.log(_NEGLIGIBLE)).any(axis=0).sum(axis=1)
    margin = (last - first) // 2 + 2
    return np.clip(first - margin, 0, outlook.length - 1), np.minimum(last + margin, outlook.length - 1)


def _of_strata(year_sd: Array, strata: Index) -> Array:
    return year_sd[:, strata] if year_sd.shape[1] > 1 else year_sd


def _hazards(log_hazards: Array) -> Array:
    return np.exp(np.clip(log_hazards, -_LARGEST_LOG, _LARGEST_LOG))


def _log_sums(log_hazards: Array) -> Array:
    sums = np.cumsum(_hazards(log_hazards), axis=-1)
    return np.log(sums, out=sums)


def log_survival(log_sums: Array, year_sd: Array) -> Array:
    """(draws, strata, days), for standard deviations (draws or 1, strata or 1). Those are rounded to steps of 2%."""
    steps = np.broadcast_to(np.rint(np.log1p(year_sd) / 0.02).astype(int), log_sums.shape[:2])
    found = np.empty_like(log_sums)
    for step in np.unique(steps):
        own = log_sums[steps == step]
        found[steps == step] = -np.exp(_log_of_mean_sum(int(step), own) if step else own)
    return found


def _log_of_mean_sum(step: int, log_sums: Array) -> Array:
    grid, table = _table(step)
    places = (np.clip(log_sums, grid[0], grid[-2]) - grid[0]) / (grid[1] - grid[0])
    below = places.astype(int)
    return table[below] + (places - below) * np.diff(table)[below]


@lru_cache(maxsize=256)
def _table(step: int) -> tuple[Array, Array]:
    """A grid of log H, and log(-log(survival)) on it."""
    scores, year_sd = np.linspace(-9, 9, 181), np.expm1(0.02 * step)
    grid = _LOG_SUMS * max(1, year_sd / 4)
    sums = _hazards(grid[:, None] + year_sd * scores)
    weights = softmax(-(scores**2) / 2)
    chances = -np.expm1(-sums) @ weights
    early, late = -np.log1p(-np.minimum(chances, 0.5)), -logsumexp(-sums, b=weights, axis=1)
    return grid, np.log(np.where(chances < 0.5, early, late))


@dataclass(frozen=True, eq=False)
class Dates:
    """Of the strata of an outlook."""

    outlook: Outlook
    means: Array
    """(1 + draws, strata): the mean day over good and bad years."""
    waiting: Array
    """(strata, days): the chance that a new event comes after each day, with all that is uncertain."""
    was_waiting: Array
    """That chance for the day `after`, before it was known to be so."""

    @classmethod
    def of(cls, outlook: Outlook, predictor: HazardPredictor, stretches: Iterable[Stretch] | None = None) -> "Dates":
        size, length = len(outlook.first), outlook.length
        means, waiting = np.full((len(predictor.year_sd), size), np.nan), np.ones((size, length))
        was_waiting = np.ones(size)
        for strata, first, log_sums, draws in pieces(outlook, stretches or outlook.stretches(), predictor):
            logs = log_survival(log_sums, _of_strata(predictor.year_sd[draws], strata))
            after = np.clip(outlook.after[strata] - outlook.first[strata] - first, -1, logs.shape[2] - 1).astype(int)
            so_far = logs[:, np.arange(len(strata)), after] * (after >= 0)
            chances = np.exp(np.minimum(logs - so_far[..., None], 0))
            days = outlook.first[strata] + first + chances.sum(axis=2)
            means[0, strata], means[1:, strata] = days[draws == 0].mean(axis=0), days[draws > 0]
            was_waiting[strata] = np.exp(so_far).mean(axis=0)
            mean = np.pad(chances[draws >= min(draws[-1], 1)].mean(axis=0), ((0, 0), (1, 1)), constant_values=(1, 0))
            places = np.clip(np.arange(length) - first[:, None] + 1, 0, mean.shape[1] - 1)
            waiting[strata] = np.take_along_axis(mean, places, axis=1)
        return cls(outlook, means, waiting, was_waiting)

    def chance_after(self, days: Array, strata: Index | None = None) -> Array:
        """That the event comes after these days."""
        strata = np.arange(len(days)) if strata is None else strata
        places = np.clip(days - self.outlook.first[strata], -1, self.outlook.length - 1).astype(int)
        return np.where(places < 0, 1, self.waiting[strata, places])

    def of_mean(self, level: float) -> Band:
        return SampledUncertainty(self.means[1:]).band(level)._replace(estimate=self.means[0])

    def of_new_event(self, level: float) -> Band:
        waiting = np.pad(self.waiting, ((0, 0), (1, 1)), constant_values=(1, 0))
        chances, days = -np.diff(waiting, axis=1), np.arange(waiting.shape[1] - 1)
        variances = chances @ days**2 - (chances @ days) ** 2

        def quantile(tail: float) -> Array:
            day = (waiting[:, 1:] > tail).sum(axis=1)[:, None]
            within = (np.take_along_axis(waiting, day, 1) - tail) / np.take_along_axis(chances, day, 1)
            return self.outlook.first + (day + within)[:, 0] - 0.5

        return Band(
            self.means[0], np.sqrt(np.maximum(variances, 0)), quantile((1 + level) / 2), quantile((1 - level) / 2)
        )
