"""When a curve acts: the features that its band sets apart from zero, and from its draws, probabilities and dates."""

import itertools
from typing import NamedTuple

import numpy as np

from bayestf.core.arrays import Array, Index
from bayestf.inference.uncertainty import Band

_EFFECT = 0.1
"""The share of a curve's largest value from which a position has an effect."""
_REACH = 0.25
"""A window reaches as far as the curve keeps this share of its peak."""
LIKELY = 0.8
"""A window beyond the first is listed if some position of it has this probability."""


def _signs(band: Band) -> Array:
    return (band.lower > 0).astype(int) - (band.upper < 0)


def stretches(band: Band) -> list[slice]:
    """The runs of positions where the band lies on one side of zero."""
    return runs(_signs(band))


def runs(signs: Array) -> list[slice]:
    """Of equal signs, other than zero."""
    edges = [0, *(np.flatnonzero(np.diff(signs)) + 1), len(signs)]
    return [slice(int(first), int(last)) for first, last in itertools.pairwise(edges) if signs[first]]


def modes(band: Band) -> list[int]:
    """The peaks above zero and the troughs below it, where the band excludes zero."""
    signs, curve = _signs(band), band.estimate
    higher_than_before = np.append(True, signs[1:] * np.diff(curve) > 0)
    not_lower_than_next = np.append(signs[:-1] * np.diff(curve) <= 0, True)
    return np.flatnonzero((signs != 0) & higher_than_before & not_lower_than_next).tolist()


def carrying(curve: Array, sign: int, within: slice | None = None) -> slice:
    """The shortest stretch that holds nine tenths of the largest sum that any stretch has, of this sign."""
    first, last, _ = (within or slice(None)).indices(len(curve))
    sums = np.append(0, np.cumsum(sign * curve[first:last]))
    gains = np.triu(sums - sums[:, None])
    starts, stops = np.nonzero(gains >= 0.9 * gains.max())
    best = np.lexsort((-gains[starts, stops], stops - starts))[0]
    return slice(first + int(starts[best]), first + int(stops[best]))


def run_around(curve: Array, place: int) -> slice:
    """The positions around this one at which the curve keeps its sign."""
    others = np.flatnonzero(np.sign(curve) != np.sign(curve[place]))
    return slice(int(others[others < place].max(initial=-1)) + 1, int(others[others > place].min(initial=len(curve))))


class Place(NamedTuple):
    """Counted in positions."""

    estimate: int
    se: float
    lower: int
    upper: int

    @classmethod
    def of(cls, estimate: int, draws: Index, level: float, last: Index | None = None) -> "Place":
        """A draw that spans several positions has its `last` one too. The interval holds the estimate."""
        last = draws if last is None else last
        lower = int(np.quantile(draws, (1 - level) / 2, method="lower"))
        upper = int(np.quantile(last, (1 + level) / 2, method="higher"))
        return cls(estimate, float(np.std((draws + last) / 2)), min(lower, estimate), max(upper, estimate))

    def among(self, known: Array) -> "Place":
        """From a count of the `known` positions to one of all. The interval takes in any unknown ones beside it."""
        places = np.concatenate([[-1], np.flatnonzero(known), [len(known)]]).tolist()
        return Place(places[self.estimate + 1], self.se, places[self.lower] + 1, places[self.upper + 2] - 1)


class DatedWindow(NamedTuple):
    sign: int
    probability: float
    """The highest of its positions'."""
    start: Place
    peak: Place
    end: Place


def probabilities(draws: Array) -> Array:
    """(2, positions): of a positive effect, and of a negative one."""
    least = _EFFECT * np.abs(draws).max(axis=1, keepdims=True)
    return np.array([((sign * draws >= least) & (least > 0)).mean(axis=0) for sign in (1, -1)])


def discoveries(chances: Array, fdr: float) -> Index:
    """Signs on the largest set of days in which the expected proportion without an effect is below `fdr`; else zero.

    Sure positions leave room for some false ones. It is not spent on any that more likely has no effect.
    """
    best = chances.max(axis=0)
    order = np.argsort(-best, kind="stable")
    false_share = np.cumsum(1 - best[order]) / np.arange(1, len(best) + 1)
    flagged = order[(false_share < fdr) & (best[order] > 0.5)]
    signs = np.zeros(len(best), int)
    signs[flagged] = np.sign(chances[0] - chances[1])[flagged]
    return signs


def dated_windows(mean: Array, draws: Array, level: float) -> list[DatedWindow]:
    """Those of the mean curve, the highest first. Each draw's own window there gives the intervals."""
    chances, found = probabilities(draws), []
    listed: list[tuple[int, float, int, int, int]] = []
    for sign, start, peak, end in _windows_of(mean):
        probability = float(chances[int(sign < 0), start : end + 1].max())
        if not listed or probability >= LIKELY:
            listed.append((sign, probability, start, peak, end))
    for sign, probability, start, peak, end in listed:
        rivals = [other for own, _, _, other, _ in listed if own == sign and other != peak]
        starts, first_peaks, last_peaks, ends = _matched(sign * draws, start, end, _ground(sign * mean, peak, rivals))
        places = (
            Place.of(start, starts, level),
            Place.of(peak, first_peaks, level, last_peaks),
            Place.of(end, ends, level),
        )
        found.append(DatedWindow(sign, probability, *places))
    return found


def _windows_of(curve: Array) -> list[tuple[int, int, int, int]]:
    """The sign, start, peak and end of each. The shoulder of a higher window is none."""
    free, found = np.abs(curve) >= _EFFECT * np.abs(curve).max(), []
    while (curve * free).any():
        peak = int(np.abs(curve * free).argmax())
        sign = int(np.sign(curve[peak]))
        start, end = (int(own[0]) for own in _extents(sign * curve[None], np.array([peak])))
        if (sign * curve[start : end + 1]).max() <= sign * curve[peak]:
            level = start + np.flatnonzero(curve[start : end + 1] == curve[peak])
            found.append((sign, start, int(level[len(level) // 2]), end))
        free[start : end + 1] &= np.abs(curve[start : end + 1]) < _REACH * abs(curve[peak])
    return found


def _extents(curves: Array, peaks: Index) -> tuple[Index, Index]:
    places = np.arange(curves.shape[1])
    low = curves < _REACH * curves[np.arange(len(curves)), peaks][:, None]
    before = np.where(low & (places < peaks[:, None]), places, -1).max(axis=1)
    return before + 1, np.where(low & (places > peaks[:, None]), places, len(places)).min(axis=1) - 1


def _ground(curve: Array, peak: int, rivals: list[int]) -> Array:
    """Which positions belong to a peak: those up to the lowest point between it and each rival."""
    own = np.ones(len(curve), bool)
    for rival in rivals:
        first, last = sorted((peak, rival))
        valley = first + int(curve[first : last + 1].argmin())
        own[slice(valley + 1, None) if rival > peak else slice(valley)] = False
    return own


def _matched(draws: Array, start: int, end: int, ground: Array) -> tuple[Index, Index, Index, Index]:
    """The start, first and last highest position, and end of the positive window that each draw has at this stretch.

    A draw that has no effect there gives its highest window on the same ground, and failing that, nothing.
    """
    places, least = np.arange(draws.shape[1]), _EFFECT * np.abs(draws).max(axis=1)
    has_any = ((draws * ground).max(axis=1) >= least) & (least > 0)
    if not has_any.any():
        return (np.array([0, len(places) - 1]),) * 4
    draws, least = draws[has_any], least[has_any]
    searched = ((places >= start) & (places <= end)) | (draws[:, start : end + 1].max(axis=1) < least)[:, None]
    for _ in range(3):
        heights = draws * (searched & ground)
        peaks = heights.argmax(axis=1)
        starts, ends = _extents(draws, peaks)
        searched = (places >= starts[:, None]) & (places <= ends[:, None])
    highest = searched & (heights == heights.max(axis=1, keepdims=True))
    return starts, peaks, np.where(highest, places, 0).max(axis=1), ends


def quantile_places(weights: Array, share: float, level: float) -> Place:
    """The first position by which weights (draws, positions) have summed to this share."""
    places = np.minimum((weights.cumsum(axis=1) < share).sum(axis=1), weights.shape[1] - 1)
    return Place.of(int(np.quantile(places, 0.5, method="lower")), places, level)


def peak_stretches(weights: Array) -> list[tuple[int, slice]]:
    """Each peak with its positions, in order. A peak has a tenth of the highest, and a dip of a third on both sides."""
    from scipy.signal import find_peaks

    padded = np.pad(weights, 1)
    peaks = (find_peaks(padded, height=_EFFECT * weights.max(), prominence=padded / 3)[0] - 1).tolist()
    valleys = [first + int(weights[first:last].argmin()) for first, last in itertools.pairwise(peaks)]
    return [
        (peak, slice(*ends)) for peak, ends in zip(peaks, itertools.pairwise([0, *valleys, len(weights)]), strict=True)
    ]
