"""The features of a curve that its band sets apart from zero."""

import itertools

import numpy as np

from bayestf.core.arrays import Array
from bayestf.inference.uncertainty import Band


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
